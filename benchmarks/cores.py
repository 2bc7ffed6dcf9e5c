"""Each stage's time on one core and on two, what that predicts for more, and a thread's memory.

python -m benchmarks.cores times     β-galactosidase and TRPV1; about 10 minutes
python -m benchmarks.cores memory    the peak with 16 threads against that with 2

Of the two cores' time, "serial" is the share that is idle since fewer than two tasks exist, as at a
barrier. "Waiting" is the rest of the idle time, in which a task waits for the GIL or the disk.

The predictions follow Amdahl's law by stage. They count as serial whatever the two cores cost each
other, such as a shared cache. None is less than the time for which py-spy finds the GIL held.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil

from benchmarks import sizes, waits
from benchmarks.datasets import DATA, OUT, ROOT
from benchmarks.measure import measure
from benchmarks.reliability import SETS

PREDICTED = np.array([8, 16])
SMALLEST_SHARE = 0.03  # Shorter stages are summed in one row.
SAMPLES_PER_SECOND = 200
COMMAND = sys.executable, "-m", "napari_fbspca.cli"
BY_STAGE = sys.executable, ROOT / "benchmarks/stages.py"


def on_cores(cores, *command, **environment):
    allowed = (process := psutil.Process()).cpu_affinity()
    process.cpu_affinity(allowed[:cores])
    try:
        return measure(*command, "--overwrite", **environment)
    finally:
        process.cpu_affinity(allowed)


def stages_on(cores, *words):
    """Return each stage's seconds, CPU seconds, and seconds with fewer than two tasks."""
    # The command sets this itself, unless NumPy is loaded before it.
    cost = on_cores(cores, *BY_STAGE, "time", *words, OPENBLAS_NUM_THREADS="1")
    rows = json.loads(cost.output.splitlines()[-1])
    stages = {label: np.take(row, [0, 3, 4]) for label, row in rows.items()}
    seconds, busy = np.subtract([cost.seconds, cost.cpu_seconds], sum(stages.values())[:2])
    return {"Starting": np.array([seconds, busy, seconds])} | stages


def seconds_with_the_gil(*words):
    spy = shutil.which("py-spy", path=Path(sys.executable).parent)
    options = "--gil", "--nonblocking", "--format=raw", f"--rate={SAMPLES_PER_SECOND}"
    # py-spy may fail to see its child end, after it has written all samples.
    command = spy, "record", *options, "--output=gil.txt", "--", *COMMAND, *words, "--overwrite"
    (OUT / "gil.txt").unlink(missing_ok=True)
    subprocess.run([*map(str, command)], cwd=OUT, capture_output=True)
    lines = (OUT / "gil.txt").read_text().splitlines()
    return sum(int(line.split()[-1]) for line in lines) / SAMPLES_PER_SECOND


def figures(one, two):
    """Return the seconds on one core, the three figures on two, and the predictions."""
    serial = np.clip(2 * two[0] - one[0], 0, two[0])
    return np.array([one[0], *two, *(serial + 2 * (two[0] - serial) / PREDICTED)])


def table(title, repeats, *words):
    runs = [[stages_on(cores, *words) for cores in (1, 2)] for _ in range(repeats)]
    one, two = (
        {label: np.median([run[label] for run in own], axis=0) for label in own[0]}
        for own in zip(*runs, strict=True)
    )
    rows = {label: figures(one[label], two[label]) for label in one}
    total, held = sum(rows.values()), seconds_with_the_gil(*words)
    rows = {label: row for label, row in rows.items() if row[1] > SMALLEST_SHARE * total[1]}
    rows |= {"the rest": total - sum(rows.values()), "all": total}
    total[-len(PREDICTED) :] = total[-len(PREDICTED) :].clip(held)
    print(f"| {title} | one core, s | two, s | ratio | serial | waiting | predicted for 8, 16, s |")
    for label, (single, double, busy, alone, *more) in rows.items():
        if double > 0:
            idle = max(0, 1 - busy / double / 2)
            serial = min(idle, alone / double / 2)
            print(
                f"| {label} | {single:.2f} | {double:.2f} | {single / double:.2f} | {serial:.0%} | "
                f"{idle - serial:.0%} | {', '.join(f'{t:.1f}' for t in more)} |"
            )
    print(f"The GIL is held for {held:.1f} s.", flush=True)


def times():
    for name in "betagal", "trpv1":
        folder, box, symmetry, *_ = SETS[name]
        given = DATA / folder / "particles.star", *(("--box", box) if box else ())
        table(f"{name}, denoising", 5, "denoise", *given, "-o", "ours.mrcs")
        table(f"{name}, classes", 5, "classify", *given, "-o", "ours.npz")
        table(f"{name}, map", 3, "reconstruct", *given, "-o", "ours.mrc", "--symmetry", symmetry)


def memory():
    betagal, images = DATA / "betagal" / "particles.star", waits.session(20)
    jobs = {
        "denoising, 64 px": ("denoise", betagal, "-o", "ours.mrcs"),
        "denoising, 256 px": ("denoise", sizes.large_picks(), "-o", "ours.mrcs"),
        "classes, 64 px": ("classify", betagal, "-o", "ours.npz"),
        "a map, 64 px": ("reconstruct", betagal, "-o", "ours.mrc"),
        "CTFs, 4,096 px": ("ctf", images, "-o", "session.star", "--voltage", 300, "--cs", 2.7),
        "picking, 4,096 px": ("pick", images, "--diameter", waits.DIAMETER, "-o", "picks.star"),
    }
    print("| job | GB with 2 threads | with 16 | MB for each further one |")
    for title, words in jobs.items():
        few, many = (measure(*BY_STAGE, n, *words, "--overwrite").gigabytes for n in (2, 16))
        print(f"| {title} | {few:.2f} | {many:.2f} | {1000 * (many - few) / 14:.0f} |", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["times", "memory"]:
        globals()[part]()
