"""Experimental particles, with no option set: scores, times, and RELION beside them.

python -m benchmarks.real            scores and times on β-galactosidase
python -m benchmarks.real large      the same particles in a box of 256 px
python -m benchmarks.real centres    how much the fixed seed of the search for centres matters
python -m benchmarks.real relion     about half an hour
"""

import runpy
import shutil
import sys
from functools import cache
from unittest.mock import patch

import mrcfile
import numpy as np
from scipy import fft

from benchmarks.datasets import DATA, OUT
from benchmarks.measure import measure
from napari_fbspca import fit, open_stack
from napari_fbspca.io.sheets import write_sheet

BETAGAL = DATA / "betagal" / "particles.star"
SEEDS = range(3)
CLASS_2D = """--iter 25 --K 20 --ctf --tau2_fudge 2 --particle_diameter 200 --flatten_solvent
    --zero_mask --oversampling 1 --psi_step 12 --offset_range 5 --offset_step 2 --norm --scale
    --pad 2 --pool 30 --preread_images --dont_combine_weights_via_disc --j 2 --random_seed 1"""


@cache
def yardstick():
    """The scoring script that comes with the data."""
    return runpy.run_path(str(DATA.parent / "score.py"))


def resized(images, side):
    """By Fourier cropping or padding of even boxes, short of the smaller one's Nyquist."""
    half = min(side, images.shape[-1]) // 2
    spectra = fft.rfft2(images, norm="forward")
    result = np.zeros((len(images), side, side // 2 + 1), spectra.dtype)
    for rows in slice(half), slice(1 - half, None):
        result[:, rows, :half] = spectra[:, rows, :half]
    return fft.irfft2(result, norm="forward")


def scores(path=BETAGAL):
    def row(name, denoiser, auc=""):
        shape, detail = yardstick()["stack_scores"](resized(denoiser.denoise(stack), 64))
        print(f"| {name} | {shape:.2f} | {detail:.3f} | {auc} |", flush=True)

    stack = open_stack(path)
    model = fit(stack)
    print(*model.notes, "| | shape, dB | detail | junk AUC |", sep="\n")
    row("Wiener filter", model)
    for seed in SEEDS:
        classes = model.classify(stack, seed=seed)
        row(
            f"classes, seed {seed}", classes, f"{yardstick()['junk_score'](classes.confidence):.3f}"
        )
    draw(f"{path.stem}-averages.png", classes)


def centres():
    stack, found = open_stack(BETAGAL), []
    for rng in map(np.random.default_rng, range(1, 9)):
        with patch.object(np.random, "default_rng", return_value=rng):
            found.append(yardstick()["stack_scores"](fit(stack).denoise(stack)))
    for name, values in zip(("shape", "detail"), np.transpose(found), strict=True):
        print(f"{name}: {values.mean():.3f}, with a standard deviation of {values.std(ddof=1):.3f}")


def draw(name, classes):
    captions = (f"{np.sum(classes.labels == c)}; {r:.0f}" for c, r in enumerate(classes.resolution))
    write_sheet(OUT / name, list(zip(captions, classes.averages, strict=True)), columns=10)
    print(classes.summary, f"The averages are in {OUT / name}.")


def ours(command, output, *options):
    """The median of three whole processes."""
    words = "-m", "napari_fbspca.cli", command, BETAGAL, "-o", output, "--overwrite", *options
    return sorted(measure(sys.executable, *words) for _ in range(3))[1]


def times():
    on, off = (ours("denoise", "ours.mrcs", "--centre", mode).seconds for mode in ("auto", "off"))
    print(f"denoise: {on:.1f} s; with --centre off {off:.1f} s; ratio {on / off:.1f}")
    cost = ours("classify", "ours.npz")
    print(f"classify: {cost.seconds:.1f} s, {cost.cpu_seconds:.1f} CPU s, {cost.gigabytes:.2f} GB")


def copy_of_betagal(name, images, pixel_size):
    """The list, pointing at one float32 stack of these images."""
    with mrcfile.new(OUT / f"{name}.mrcs", images.astype(np.float32), overwrite=True) as file:
        file.set_image_stack()
        file.voxel_size = pixel_size
    lines, numbers = [], iter(range(1, len(images) + 1))
    for line in BETAGAL.read_text().splitlines():
        if "@" in line:
            line = f"{next(numbers)}@{name}.mrcs {line.split(maxsplit=1)[1]}"
        lines.append(line.replace(" 3.54 64 ", f" {pixel_size} {images.shape[-1]} "))
    (OUT / f"{name}.star").write_text("\n".join(lines) + "\n")
    return OUT / f"{name}.star"


def large():
    scores(enlarged())


def enlarged():
    """Padded in Fourier space with white noise, as strong as their own finest."""
    images = open_stack(BETAGAL)[:]
    finest = np.mean(np.abs(fft.rfft2(images, norm="ortho")[:, 26:32, 26:32]) ** 2)
    noise = np.random.default_rng(0).standard_normal((len(images), 256, 256), np.float32)
    noise *= 4 * np.sqrt(finest)
    return copy_of_betagal("large", noise + resized(images - resized(noise, 64), 256), 0.885)


def relion():
    if not shutil.which("relion_refine"):
        raise SystemExit("RELION is missing. On Debian, run: apt-get install relion")
    path = copy_of_betagal("float32", open_stack(BETAGAL)[:], 3.54)  # it reads no float16
    (OUT / "relion").mkdir(exist_ok=True)
    before = ours("classify", "ours.npz").cpu_seconds
    theirs = measure("relion_refine", "--o", "relion/run", "--i", path.name, *CLASS_2D.split())
    mine = before, ours("classify", "ours.npz").cpu_seconds
    print(f"RELION's Class2D: {theirs.seconds:.0f} s, {theirs.cpu_seconds:.0f} CPU s")
    print(f"ours, before and after it: {mine[0]:.1f} and {mine[1]:.1f} CPU s")
    print(f"ratio to the slower: {theirs.cpu_seconds / max(mine):.0f}")


if __name__ == "__main__":
    OUT.mkdir(exist_ok=True)
    for part in sys.argv[1:] or ["scores", "times"]:
        globals()[part]()
