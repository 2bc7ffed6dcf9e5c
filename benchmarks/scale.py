"""How time and memory grow with the stack and the box, and how long starting takes."""

import random
import sys
import time

from benchmarks.datasets import OUT
from benchmarks.measure import measure
from benchmarks.speed import ours
from napari_fbspca import fit
from napari_fbspca.io.images.writing import write_images, write_stack
from napari_fbspca.io.samples import sample_stack
from napari_fbspca.pipeline.running.runner import Runner


def cost_of(count, side):
    stack, path = sample_stack(count, side, 1 / 10), OUT / "scale.mrcs"

    def fill(draft):
        return Runner().batches("", lambda batch, start: draft.put(start, batch[:]), stack)

    write_stack(path, stack.shape, 1, fill)
    cost = ours(path, side // 2)
    path.unlink()
    return cost


def growth():
    for count, side in (5000, 128), (50_000, 128), (2000, 256), (500, 512):
        seconds, gigabytes, *_ = cost_of(count, side)
        print(f"{count:,} images of {side} px: {seconds:.1f} s, {gigabytes:.2f} GB", flush=True)


def shuffled():
    """A STAR file over a thousand stacks, in order and not."""
    stack = sample_stack(10_000)
    (OUT / "many").mkdir(exist_ok=True)
    for number in range(1000):
        write_images(OUT / "many" / f"{number}.mrcs", stack[10 * number : 10 * number + 10], 1)
    rows = [f"{image + 1}@many/{file}.mrcs\n" for file in range(1000) for image in range(10)]
    for name in "sorted", "shuffled":
        (OUT / f"{name}.star").write_text("data_\nloop_\n_rlnImageName\n" + "".join(rows))
        random.Random(0).shuffle(rows)
        seconds = min(ours(OUT / f"{name}.star", 42).seconds for _ in range(3))
        print(f"10,000 particles in 1,000 files, {name}: {seconds:.1f} s")


def start():
    commands = {
        "bare Python": ("-c", "pass"),
        "import napari_fbspca": ("-c", "import napari_fbspca"),
        "fbspca --help": ("-m", "napari_fbspca.cli", "--help"),
    }
    for name, command in commands.items():
        print(f"{name}: {min(measure(sys.executable, *command).seconds for _ in range(5)):.2f} s")


def million():
    """Generated on the fly by the workers of a cluster on this machine."""
    from distributed import Client, LocalCluster

    stack = sample_stack(1_000_000, 64, 1 / 10)
    started = time.perf_counter()
    Runner().total("", lambda batch, _: len(batch[:]), stack.select(slice(50_000)))
    generating = 20 * (time.perf_counter() - started)
    options = {"host": "127.0.0.1", "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        started = time.perf_counter()
        model = fit(stack, radius=32, client=client)
        seconds = time.perf_counter() - started
        memory = client.run(lambda dask_worker: max(dask_worker.monitor.quantities["memory"]))
    print(f"a million particles of 64 px on {len(memory)} workers: {seconds:.0f} s, {model}")
    print(f"of that, generating them: about {generating:.0f} s (from 50,000)")
    print(f"peak resident memory of a worker: {max(memory.values()) / 1e9:.2f} GB")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["start", "growth", "shuffled", "million"]:
        globals()[part]()
