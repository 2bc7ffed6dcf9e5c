"""Each stage's time on one core and on two, and what that predicts for more.

python -m benchmarks.cores [SET ...]    β-galactosidase and TRPV1 by default; about 5 minutes

Idle is the share of the two cores' time in which no thread of ours ran, for the GIL, a barrier or
the disk. The predictions follow Amdahl's law by stage. They count as serial whatever the two cores
cost each other, such as a shared cache.
"""

import json
import sys

import numpy as np
import psutil

from benchmarks.datasets import DATA, ROOT
from benchmarks.measure import measure
from benchmarks.reliability import SETS

PREDICTED = np.array([8, 16])
SMALLEST_SHARE = 0.03  # Shorter stages are summed in one row.


def stages_on(cores, *words):
    """Return the seconds and the CPU seconds of each stage, with the process on so many cores."""
    allowed = (process := psutil.Process()).cpu_affinity()
    process.cpu_affinity(allowed[:cores])
    try:
        cost = measure(sys.executable, ROOT / "benchmarks/stages.py", "time", *words, "--overwrite")
    finally:
        process.cpu_affinity(allowed)
    rows = json.loads(cost.output.splitlines()[-1])
    stages = {label: np.take(row, [0, 3]) for label, row in rows.items()}
    return {
        "Starting": np.subtract([cost.seconds, cost.cpu_seconds], sum(stages.values()))
    } | stages


def figures(one, two):
    """Return the seconds on one core and two, the CPU seconds on two, and the predictions."""
    serial = np.clip(2 * two[0] - one[0], 0, two[0])
    return np.array([one[0], *two, *(serial + 2 * (two[0] - serial) / PREDICTED)])


def table(title, repeats, *words):
    runs = [[stages_on(cores, *words) for cores in (1, 2)] for _ in range(repeats)]
    one, two = (
        {label: np.median([run[label] for run in own], axis=0) for label in own[0]}
        for own in zip(*runs, strict=True)
    )
    rows = {label: figures(one[label], two[label]) for label in one}
    total = sum(rows.values())
    rows = {label: row for label, row in rows.items() if row[1] > SMALLEST_SHARE * total[1]}
    rows |= {"the rest": total - sum(rows.values()), "all": total}
    print(f"| {title} | one core, s | two, s | ratio | idle | predicted for 8, 16 cores, s |")
    for label, (single, double, busy, *more) in rows.items():
        if double > 0:
            print(
                f"| {label} | {single:.2f} | {double:.2f} | {single / double:.2f} | "
                f"{1 - busy / double / 2:.0%} | {', '.join(f'{t:.1f}' for t in more)} |",
                flush=True,
            )


def main(names):
    for name in names:
        folder, box, symmetry, *_ = SETS[name]
        given = DATA / folder / "particles.star", *(("--box", box) if box else ())
        table(f"{name}, denoising", 3, "denoise", *given, "-o", "ours.mrcs")
        table(f"{name}, classes", 3, "classify", *given, "-o", "ours.npz")
        table(f"{name}, map", 1, "reconstruct", *given, "-o", "ours.mrc", "--symmetry", symmetry)


if __name__ == "__main__":
    main(sys.argv[1:] or ["betagal", "trpv1"])
