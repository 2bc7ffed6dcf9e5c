"""Whether a map is right, or says that it is not.

python -m benchmarks.reliability apoferritin trpv1 ribosome   over seeds, with only the symmetry
python -m benchmarks.reliability spoilt      the real sets without their CTF, too small a radius,
                                             or a wrong symmetry
python -m benchmarks.reliability traps       mixtures, a cone of views, double picks, and noise
"""

import os
import sys
import warnings

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks import datasets
from benchmarks.datasets import DATA, OUT
from benchmarks.real import yardstick
from napari_fbspca import fit, open_stack
from napari_fbspca.core.phantom import Molecule
from napari_fbspca.pipeline.maps.describing import fits_of_sharp_classes
from napari_fbspca.pipeline.maps.pictures import ClassComparison

# The folder, the box and the symmetry; then a radius that is too small, and a wrong symmetry.
SETS = {
    "apoferritin": ("apoferritin_map", 128, "O", 43, "I"),
    "trpv1": ("trpv1", 48, "C4", 13, "C3"),
    "ribosome": ("ribosome", 80, "C1", 22, "C2"),
    "betagal": ("betagal", None, "C1", 19, "C3"),
}


def truth(name, solid):
    path, score = OUT / f"reliability-{os.getpid()}.mrc", yardstick()
    solid.save(path, overwrite=True)
    if name == "apoferritin":
        return "mean FSC {:.2f}, {:.1f} Å".format(*score["apoferritin_scores"](path))
    if name == "betagal":
        return f"{score['map_score'](path):.1f} Å"
    return f"likeness {score['likeness'](path, name):.2f}"


def report(title, solid, figure=""):
    if not solid.density.size:
        print(f"| {title} | {solid.summary} |", flush=True)
        return
    found = solid._found
    runs, fit_of_classes = (
        len(found.verdict.likenesses),
        np.dot(*fits_of_sharp_classes(ClassComparison.of(found), found.radius)),
    )
    doubts = "; ".join(doubt[:32] for doubt in found.doubts[not solid.reliable :])
    figures = f"{solid.resolution:.1f} | {figure} | {runs} runs | classes {fit_of_classes:.2f}"
    print(f"| {title} | reliable: {solid.reliable} | {figures} | {doubts} |", flush=True)


def real(name, fitting=None, **options):
    folder, box, symmetry, *_ = SETS[name]
    stack = open_stack(DATA / folder / "particles.star", box=box)
    solid = fit(stack, **fitting or {}).reconstruct(stack, **{"symmetry": symmetry} | options)
    given = ", ".join(f"{key} {value}"[:24] for key, value in (options | (fitting or {})).items())
    report(f"{name}, {given}", solid, truth(name, solid) if solid.density.size else "")


def apoferritin():
    for seed in range(10):
        real("apoferritin", seed=seed)
    real("apoferritin", reference=DATA / "apoferritin_map" / "map.mrc")


def trpv1():
    for seed in range(5):
        real("trpv1", seed=seed)


def ribosome():
    for seed in range(5):
        real("ribosome", seed=seed)


def spoilt():
    for name, (*_, radius, symmetry) in SETS.items():
        real(name, {"ctf": "off"})
        real(name, {"radius": radius})
        real(name, symmetry=symmetry)


def traps(count=2000, side=48):
    def of(title, images, **options):
        report(title, fit(images).reconstruct(images, **options))

    def views(seed, turns):
        return Molecule.grow(seed).project(turns, side, 0.42 * side)

    turns, rng = datasets.rotations(count), np.random.default_rng(0)
    for kinds in 2, 4, 16:
        parts = [views(seed, part) for seed, part in enumerate(np.split(turns, kinds))]
        mixed = rng.permutation(np.concatenate(parts))
        of(f"{kinds} molecules", datasets.with_noise(mixed, 0.1))
    angles = rng.uniform(0, [360, 20, 360], (count, 3))
    cone = Rotation.from_euler("ZYZ", angles, degrees=True).as_matrix()
    of("views within 20°", datasets.with_noise(views(8, cone), 0.1))
    once = datasets.with_noise(views(8, turns[:1000]), 0.1)
    of("1,000 particles", once)
    of(
        "each picked twice",
        np.stack([once, np.roll(once, (2, -3), (1, 2))], 1).reshape(-1, side, side),
    )
    noise = rng.standard_normal((count, 65, 65), np.float32)
    of("noise, from a ribosome", noise, reference=datasets.RIBOSOME)
    of("another molecule, from a ribosome", once, reference=datasets.RIBOSOME)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    OUT.mkdir(exist_ok=True)
    for part in sys.argv[1:] or ["apoferritin", "trpv1", "ribosome", "spoilt", "traps"]:
        globals()[part]()
