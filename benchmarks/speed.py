"""The whole process, from a file to a denoised file, beside ASPIRE and the machine's limits.

With FBSPCA_BESIDE set to the src folder of another commit, a last column has the ratio of that.
"""

import os
import shutil
import sys
import timeit

import numpy as np

from benchmarks import datasets, peers
from benchmarks.datasets import OUT, SCORED, ribosome, score, with_noise
from benchmarks.measure import measure
from benchmarks.waits import VERSIONS
from napari_fbspca import open_stack

DEFOCUS_GROUPS = 50  # ASPIRE's cost grows with them; we treat every particle's CTF as its own


def ours(path, radius, **version):
    (OUT / "ours.mrcs").unlink(missing_ok=True)
    os.sync()
    command = "-m", "napari_fbspca.cli", "denoise", path, "-o", "ours.mrcs", "--radius", radius
    return measure(sys.executable, *command, **version)


def limits(path):
    """Operations and bytes per second: sgemm on all cores, and a synced copy. The best of three."""
    matrix, copy = np.ones((4000, 4000), np.float32), OUT / "copy.mrcs"

    def copying():
        with shutil.copy(path, copy).open("r+b") as file:
            os.fsync(file.fileno())

    def afresh():
        copy.unlink(missing_ok=True)
        os.sync()

    sgemm = 2 * 4000**3 / min(timeit.repeat(lambda: matrix @ matrix, repeat=3, number=1))
    copied = path.stat().st_size / min(timeit.repeat(copying, afresh, repeat=3, number=1))
    afresh()
    print(f"sgemm: {sgemm / 1e9:.0f} GFLOP/s; file copy: {copied / 1e6:.0f} MB/s")
    return sgemm, copied


def main():
    small, large, second = ribosome(), ribosome(2000, 256), datasets.sample_molecule(side=129)
    cases = {
        "129 px, 10,000": (datasets.save("ribosome.mrcs", with_noise(small, 1 / 20)), small, 55),
        "sample, 129 px, 10,000": (
            datasets.save("second.mrcs", with_noise(second, 1 / 20)),
            second,
            55,
        ),
        "256 px, 2,000": (datasets.save("wide.mrcs", with_noise(large, 1 / 20)), large, 109),
        "129 px, 10,000, CTF": (
            datasets.with_ctf("grouped", small, 1 / 20, DEFOCUS_GROUPS),
            small,
            64,
        ),
    }
    limits(OUT / "ribosome.mrcs")
    trial = datasets.save("trial.mrcs", with_noise(small[:1024], 1 / 20))
    threads = peers.best_threads("aspire_denoise", trial, "aspire.mrcs")
    print(f"ASPIRE is fastest with OMP_NUM_THREADS={threads}")
    print("| stack | ours: s, GB, dB | ASPIRE: s, GB, dB | ratio |")
    for name, (path, clean, radius) in cases.items():
        # The machine's speed drifts, so our runs stand on both sides of the long one.
        before = [[ours(path, radius, **own) for own in VERSIONS[::-1]] for _ in range(3)]
        theirs = peers.run("aspire_denoise", path, "aspire.mrcs", threads=threads)[1]
        after = [[ours(path, radius, **own) for own in VERSIONS[::-1]] for _ in range(4)]
        *others, mine = (sorted(runs)[3] for runs in zip(*before, *after, strict=True))
        cells = [
            f"{cost.seconds:.1f}, {cost.gigabytes:.2f}, "
            f"{score(open_stack(OUT / result)[:SCORED], clean, radius):.2f}"
            for cost, result in [(mine, "ours.mrcs"), (theirs, "aspire.mrcs")]
        ]
        cells += [f"{theirs.seconds / own.seconds:.1f}" for own in (mine, *others)]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
