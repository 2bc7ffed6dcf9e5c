"""What users wait for, as whole processes with no option set but the symmetry.

python -m benchmarks.waits real          classes and maps of the four real cryo-EM sets
python -m benchmarks.waits micrographs   from 10 and 100 micrographs of 4k to class averages

With FBSPCA_BESIDE set to the src folder of another commit, each command runs in turn with that too.
"""

import os
import shutil
import sys
from functools import cache

import mrcfile
import numpy as np
from scipy import fft

from benchmarks import datasets
from benchmarks.datasets import DATA, OUT
from benchmarks.measure import measure
from benchmarks.reliability import SETS

VERSIONS = [{}] + [{"PYTHONPATH": path} for path in [os.environ.get("FBSPCA_BESIDE")] if path]
SIDE, PIXEL_SIZE, BOX, DIAMETER = 4096, 1.4, 256, 190


def compare(title, *commands, repeats=1):
    """Print the median seconds of each command, and the peak memory, for each version."""
    words = sys.executable, "-m", "napari_fbspca.cli"
    rounds = [
        [[measure(*words, *c, "--overwrite", **version) for c in commands] for version in VERSIONS]
        for _ in range(repeats)
    ]
    costs = np.median([[[c[:2] for c in own] for own in each] for each in rounds], axis=0)
    cells = [
        f"{' + '.join(f'{s:.1f}' for s in own[:, 0])} s, {own[:, 1].max():.2f} GB" for own in costs
    ]
    ratios = [f"{costs[0, :, 0].sum() / other[:, 0].sum():.2f}" for other in costs[1:]]
    print(f"| {title} | {' | '.join(cells + ratios)} |", flush=True)


def real():
    for name, (folder, box, symmetry, *_) in SETS.items():
        given = DATA / folder / "particles.star", *(("--box", box) if box else ())
        compare(f"{name}, classes", ("classify", *given, "-o", "ours.npz"), repeats=3)
        to_a_map = "reconstruct", *given, "-o", "ours.mrc", "--symmetry", symmetry
        compare(f"{name}, maps by three seeds", *((*to_a_map, "--seed", n) for n in range(3)))


@cache
def transfer(defocus):
    return datasets.ctf(SIDE, defocus, defocus + 500, 30, PIXEL_SIZE).astype(np.float32)


def micrograph(seed):
    """144 ribosomes on a jittered grid in amorphous ice, with a CTF and white noise."""
    rng, views = np.random.default_rng(seed), datasets.ribosome(2000, BOX)
    ice, noise = 2.5 * rng.standard_normal((2, SIDE, SIDE), np.float32)
    corners = np.mgrid[:12, :12].reshape(2, -1).T * 335 + rng.integers(0, 110, (144, 2))
    for top, left in corners:
        ice[top : top + BOX, left : left + BOX] -= views[rng.integers(len(views))]
    return fft.irfft2(fft.rfft2(ice) * transfer(10_000 + 1500 * (seed % 10))) + noise


def session(count):
    """A folder with links to the first `count` micrographs, which take 67 MB each."""
    shutil.rmtree(folder := OUT / f"session{count}", ignore_errors=True)
    folder.mkdir()
    for number in range(count):
        if not (path := OUT / f"ribosomes4k-{number}.mrc").exists():
            mrcfile.write(path, micrograph(number), voxel_size=PIXEL_SIZE)
        (folder / f"{number}.mrc").hardlink_to(path)
    return folder


def micrographs():
    for count in 10, 100:
        compare(
            f"{count} micrographs: ctf, pick, classify",
            ("ctf", session(count), "-o", "session.star", "--voltage", 300, "--cs", 2.7),
            ("pick", "session.star", "--diameter", DIAMETER, "-o", "session_picks.star"),
            ("classify", "session_picks.star", "-o", "ours.npz"),
        )


if __name__ == "__main__":
    OUT.mkdir(exist_ok=True)
    for part in sys.argv[1:] or ["real", "micrographs"]:
        globals()[part]()
