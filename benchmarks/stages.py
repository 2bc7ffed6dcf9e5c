"""Each stage's share of a command's time, and its distance from the machine's limits.

A command runs once to be timed, and once more with its matrix products counted. A stage begins
where the progress bar gets its label. Its limit is the longer of two times: that of its products
at the sgemm rate, and that of its reading and writing at the rate of a file copy.
"""

import ast
import atexit
import gc
import json
import math
import sys
import threading
import time
from collections import defaultdict
from functools import partial
from importlib.machinery import SourceFileLoader
from itertools import pairwise
from unittest.mock import patch

import numpy as np
import psutil

_matmul, _tensordot, operations = np.matmul, np.tensordot, []


def counted(product, left, right, length):
    parts = math.prod(2 if np.iscomplexobj(factor) else 1 for factor in (left, right))
    operations.append(2 * parts * np.size(product) * length)
    return product


def matmul(left, right, **out):
    if hasattr(left, "nnz") or hasattr(right, "nnz"):  # sparse products have another limit
        return left @ right
    return counted(_matmul(left, right, **out), left, right, np.shape(left)[-1])


def tensordot(left, right, axes):
    return counted(_tensordot(left, right, axes), left, right, left.shape[-1 if axes == 1 else 0])


class SpeltOut(ast.NodeTransformer):
    """Turns `a @ b` into a call, since an operator cannot be patched."""

    def visit_BinOp(self, node):
        self.generic_visit(node)
        if not isinstance(node.op, ast.MatMult):
            return node
        function = ast.parse("__import__('numpy').matmul", mode="eval").body
        return ast.Call(function, [node.left, node.right], [])


def count_products():
    plain = SourceFileLoader.get_code

    def get_code(loader, name):
        if not name.startswith("napari_fbspca"):
            return plain(loader, name)
        tree = SpeltOut().visit(ast.parse(loader.get_source(name)))
        return compile(ast.fix_missing_locations(tree), loader.path, "exec")

    SourceFileLoader.get_code, np.matmul, np.tensordot = get_code, matmul, tensordot


class Tasks:
    """Counts the running tasks, and sums the seconds in which there are fewer than two."""

    def __init__(self):
        self.alone, self._running, self._since, self._lock = 0, 0, time.time(), threading.Lock()

    def change(self, step):
        with self._lock:
            now = time.time()
            self.alone += (now - self._since) * (self._running < 2)
            self._running, self._since = self._running + step, now
        return self.alone

    def run(self, function, item):
        self.change(1)
        try:
            return function(item)
        finally:
            self.change(-1)


def run(mode, *words):
    """Prints by stage: seconds, operations, bytes, CPU seconds, and seconds without two tasks.

    The mode is "time", "count", or a number of cores to pretend to have.
    """
    if mode == "count":
        count_products()
    from napari_fbspca.cli import main
    from napari_fbspca.pipeline.running import capacity
    from napari_fbspca.pipeline.running.runner import Runner

    atexit.register(gc.freeze)  # as the command does in a process of its own
    if mode.isdecimal():
        capacity.usable_cores = lambda: int(mode)
    process, mapped, marks, tasks = psutil.Process(), Runner.map, [], Tasks()

    def mark(label):
        if not marks or marks[-1][0] != label:
            moved = process.io_counters()
            done = sum(operations), moved.read_chars + moved.write_chars
            marks.append((label, time.time(), *done, time.process_time(), tasks.change(0)))

    def marking(runner, label, function, *arguments, **options):
        if threading.current_thread() is threading.main_thread():
            mark(label)
        return mapped(runner, label, partial(tasks.run, function), *arguments, **options)

    with patch.object(Runner, "map", marking):
        main(words)
    mark(None)
    totals = defaultdict(lambda: np.zeros(5))
    for (label, *before), (_, *after) in pairwise(marks):
        totals[label] += np.subtract(after, before)
    print(json.dumps({label: total.tolist() for label, total in totals.items()}))


def table(name, rates, *words):
    from benchmarks.datasets import ROOT
    from benchmarks.measure import measure

    command = sys.executable, ROOT / "benchmarks" / "stages.py"
    cost = sorted(measure(*command, "time", *words, "--overwrite") for _ in range(3))[1]
    timed, counts = (
        json.loads(each.output.splitlines()[-1])
        for each in (cost, measure(*command, "count", *words, "--overwrite"))
    )
    print(f"{name}: {cost.seconds:.1f} s", "| stage | share | times the limit |", sep="\n")
    print(f"| starting | {1 - sum(row[0] for row in timed.values()) / cost.seconds:.0%} | |")
    for label, (seconds, _, moved, *_) in timed.items():
        limits = {"sgemm": counts[label][1] / rates[0], "copy": moved / 2 / rates[1]}
        kind = max(limits, key=limits.get)
        distance = f"{seconds / limits[kind]:.1f}, {kind}" if seconds < 100 * limits[kind] else ""
        print(f"| {label} | {seconds / cost.seconds:.0%} | {distance or 'over 100'} |")


def tables():
    from benchmarks import datasets, real, sizes, speed

    clean = datasets.ribosome()
    plain = datasets.save("ribosome.mrcs", datasets.with_noise(clean, 1 / 20))
    rates, denoise = speed.limits(plain), ("denoise", "-o", "ours.mrcs")
    table("ribosome", rates, *denoise, plain, "--radius", 55)
    table("256 px", rates, *denoise, sizes.large_picks())
    table("map of β-galactosidase", rates, "reconstruct", real.BETAGAL, "-o", "ours.mrc")


if __name__ == "__main__":
    run(*sys.argv[1:]) if sys.argv[1:] else tables()
