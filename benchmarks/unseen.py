"""Both rates of error of a map's verdict, on simulated cases that no threshold was chosen on.

python -m benchmarks.unseen [FIRST_SEED [COUNT]]    66 cases from seed 2000; about 15 minutes

A map is right if, in the better hand, it correlates with the truth at 0.8 or more in real space,
and its mean FSC from 1.5 to 4.5 cycles per radius is 0.7 or more without the spherical mean. One
map of a mixture is wrong whatever it looks like. The verdict was developed on seeds under 2000.
"""

import sys
import warnings
from collections import Counter

import numpy as np
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from benchmarks import datasets
from benchmarks.datasets import OUT
from napari_fbspca import fit, open_stack
from napari_fbspca.core.maps.superposition import superposition
from napari_fbspca.core.maps.symmetry import point_group
from napari_fbspca.core.phantom import Molecule, Protein

SIDE, RADIUS, CUBE = 48, 19, 56  # The cube on which maps are compared spans four radii.
PLAIN = ["lumps"] * 3 + ["helices"] * 2 + ["C2", "C3", "C5", "D2", "D7", "T", "O", "I"]
SPOILT = ["mixed", "mixed", "mixed", "wrong symmetry", "wrong symmetry", "small radius", "no CTF",
          "cone of views", "wrong reference"]  # fmt: skip
CASES = PLAIN + SPOILT


def assembly(name, rng):
    """Copies of a cluster of lumps under a point group, with about 150 lumps in all."""
    group = point_group(name)
    count, direction = max(4, 150 // len(group)), Rotation.random(rng=rng).as_matrix()[0]
    unit = 0.6 * direction + rng.normal(0, 0.17, (count, 3))
    centres = (unit @ group).reshape(-1, 3)
    centres -= centres.mean(axis=0)
    centres *= 0.85 / np.linalg.norm(centres, axis=1).max()
    return Molecule(centres, np.full(len(centres), 0.055))


def density(molecule):
    places, widths = (np.arange(CUBE) - CUBE // 2) * 4 / CUBE, molecule.widths[:, None]
    x, y, z = np.exp(-0.5 * ((places - molecule.centres.T[..., None]) / widths) ** 2)
    return np.einsum("lz,ly,lx->zyx", z, y, x, optimize=True).astype(np.float32)


def scores(solid, molecule, symmetry):
    """The correlation in real space, and the mean FSC without the spherical mean."""
    places = (np.indices((CUBE,) * 3) - CUBE // 2) * 4 / CUBE * RADIUS + len(solid.density) // 2
    found, truth = ndimage.map_coordinates(solid.density, places), density(molecule)
    # The yardstick's superposition starts from principal axes, which a high symmetry lacks.
    found = superposition(found, truth, point_group(symmetry)).moved(found, 7)
    distance = np.linalg.norm(np.indices(truth.shape) - CUBE // 2, axis=0)
    inside, layer = distance < CUBE / 4, np.rint(4 * distance).astype(int)
    likeness = np.corrcoef(*(ndimage.gaussian_filter(v, 0.7)[inside] for v in (found, truth)))[0, 1]
    a, b = (
        fft.fftshift(
            fft.fftn(
                v
                - (np.bincount(layer.ravel(), v.ravel()) / np.bincount(layer.ravel()).clip(1))[
                    layer
                ]
            )
        )
        for v in (found, truth)
    )
    shell = np.rint(distance / 2).astype(int).ravel()  # in half cycles per radius
    cross, left, right = (
        np.bincount(shell, (x * y.conj()).real.ravel()) for x, y in ((a, b), (a, a), (b, b))
    )
    return likeness, np.mean((cross / np.sqrt(left * right))[3:10])


def case(seed):
    """Return a title, the stack, the keywords of `fit` and `reconstruct`, and the truth."""
    rng, kind = np.random.default_rng(seed), CASES[seed % len(CASES)]
    count, snr = rng.choice([400, 800, 1500, 3000]), rng.choice([0.03, 0.06, 0.12, 0.3])
    symmetry = kind if kind[0].isupper() else "C1"
    family = Protein if kind == "helices" or (kind in SPOILT and rng.random() < 0.4) else Molecule
    molecule = family.grow(seed) if symmetry == "C1" else assembly(symmetry, rng)
    turns, fitting, options = Rotation.random(count, rng).as_matrix(), {}, {"symmetry": symmetry}
    if kind == "cone of views":
        angles = rng.uniform(0, [360, 25, 360], (count, 3))
        turns = Rotation.from_euler("ZYZ", angles, degrees=True).as_matrix().mT
    clean = molecule.project(turns, SIDE, RADIUS)
    if kind == "mixed":
        is_other = rng.random(count) < (share := rng.choice([0.2, 0.35, 0.5]))
        clean[is_other] = family.grow(seed + 10_000).project(turns[is_other], SIDE, RADIUS)
        kind = f"mixed, {share:.0%}"
    elif kind == "wrong symmetry":
        options["symmetry"] = rng.choice(["C2", "C3", "D2", "T"])
    elif kind == "wrong reference":
        other = density(Molecule.grow(seed + 10_000))
        options["reference"] = datasets.save("other.mrc", other, 4 * 4 * RADIUS / CUBE)
    fitting = {"small radius": {"radius": 11}, "no CTF": {"ctf": "off"}}.get(kind, {})
    path = datasets.with_ctf(f"unseen-{seed}", datasets.shifted(clean, 2, seed), snr, pixel_size=4)
    return f"{seed}: {kind}, {count}, SNR {snr}", path, fitting, options, molecule, symmetry


def main(first=2000, count=66):
    tally = Counter()
    print("| case | likeness | FSC | right | reliable | first doubt |")
    for seed in range(first, first + count):
        title, path, fitting, options, molecule, symmetry = case(seed)
        stack = open_stack(path)
        solid = fit(stack, **fitting).reconstruct(stack, **options)
        likeness, fsc = scores(solid, molecule, symmetry) if solid.density.size else (0, 0)
        is_right = likeness >= 0.8 and fsc >= 0.7 and "mixed" not in title
        tally[is_right, solid.reliable] += 1
        doubt = [*solid._found.doubts[1:], solid.summary * (not solid.reliable)][0][:50]
        print(
            f"| {title} | {likeness:.2f} | {fsc:.2f} | {is_right} | {solid.reliable} | {doubt} |",
            flush=True,
        )
        for file in path, path.with_suffix(".mrcs"):
            file.unlink()
    for is_right, name in (
        (False, "Wrong maps called reliable"),
        (True, "Right maps called unreliable"),
    ):
        errors = tally[is_right, not is_right]
        print(f"{name}: {errors} of {errors + tally[is_right, is_right]}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    OUT.mkdir(exist_ok=True)
    main(*map(int, sys.argv[1:]))
