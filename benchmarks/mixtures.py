"""Mixtures of molecules, with no class clicked and no option set but the number of maps.

python -m benchmarks.mixtures real       β-galactosidase with apoferritin, beside each alone
python -m benchmarks.mixtures simulated  two molecules of one size, 65 to 35
"""

import sys
import time
import warnings

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks import datasets
from benchmarks.datasets import DATA, OUT
from benchmarks.real import BETAGAL, resized, yardstick
from napari_fbspca import fit, open_stack
from napari_fbspca.core.phantom import Molecule, Protein

PIXEL, BOX, APOFERRITINS = 3.54, 64, 1500
# The columns of RELION 3.0 for the first fields of a CTF's parameters.
CTF_LABELS = "DefocusU DefocusV DefocusAngle Voltage SphericalAberration AmplitudeContrast"


def real_stacks():
    """β-galactosidase, apoferritin in the same boxes, both shuffled, and the truth of the last."""
    betagal = open_stack(BETAGAL)
    wide = open_stack(DATA / "apoferritin_map" / "particles.star", box=152).spread(APOFERRITINS)
    rim, parts = ~datasets.disk(BOX, 0.45 * BOX), [betagal[:], resized(wide[:], BOX)]
    parts = [(own - own[:, rim].mean(axis=1)[:, None, None]) / own[:, rim].std() for own in parts]
    datasets.save("two.mrcs", np.concatenate(parts, dtype=np.float32), PIXEL)
    ctfs = np.concatenate([own.metadata.ctf for own in (betagal, wide)]).tolist()
    truth = np.repeat([0, 1], [len(own) for own in parts])
    order = np.random.default_rng(0).permutation(len(truth))
    stacks = []
    for name, rows in enumerate([np.flatnonzero(truth == 0), np.flatnonzero(truth == 1), order]):
        lines = [
            "data_",
            "loop_",
            *(f"_rln{label}" for label in ["ImageName", *CTF_LABELS.split()]),
        ]
        lines += [f"{row + 1}@two.mrcs " + " ".join(map(str, ctfs[row][:6])) for row in rows]
        (OUT / f"two-{name}.star").write_text("\n".join(lines) + "\n")
        stacks.append(open_stack(OUT / f"two-{name}.star"))
    return *stacks, truth[order]


def own_shares(maps, truth):
    """The map of each molecule, and the share of all particles that went to their own."""
    labels = maps[0].table["map"] - 1
    owners = [np.bincount(labels[truth == molecule]).argmax() for molecule in (0, 1)]
    return owners, np.mean(labels == np.take(owners, truth)) * (owners[0] != owners[1])


def outside_score(molecule, solid):
    """In Å, against the outside map. Without O, apoferritin is scored with its spherical mean."""
    score, path = yardstick(), OUT / "part.mrc"
    solid.save(path, overwrite=True)
    if molecule == "apoferritin, O":
        return score["apoferritin_scores"](path)[1]
    if molecule == "apoferritin":
        atoms = score["resampled"](*score["read_map"](DATA / "apoferritin_map" / "map.mrc"), PIXEL)
        return score["map_score"](path, atoms)
    return score["map_score"](path)


def real():
    *pure, mixed, truth = real_stacks()
    model = fit(mixed)
    print("One map:", model.reconstruct(mixed).summary)
    started, maps = time.perf_counter(), model.separate(mixed)
    owners, share = own_shares(maps, truth)
    print(f"Two maps in {time.perf_counter() - started:.0f} s: {share:.1%} go to their own.")
    own = mixed.select(maps[0].table["map"] == 1 + owners[1])  # as in that map's round
    parts = {
        "β-galactosidase": (maps[owners[0]], pure[0], "C1"),
        "apoferritin": (maps[owners[1]], pure[1], "C1"),
        "apoferritin, O": (fit(own).reconstruct(own, symmetry="O"), pure[1], "O"),
    }
    print("| | from the mixture, Å | reliable | pure, Å | reliable |")
    for name, (solid, stack, symmetry) in parts.items():
        both = solid, fit(stack).reconstruct(stack, symmetry=symmetry)
        figures = " | ".join(f"{outside_score(name, one):.1f} | {one.reliable}" for one in both)
        print(f"| {name} | {figures} |", flush=True)


def simulated(counts=(1950, 1050), side=48):
    """Pairs that the method was not developed on, with a CTF and shifts."""
    print("| | to their own map | both reliable | the single map says mixed | reliable |")
    for seed, (family, snr) in enumerate([(Molecule, 0.1), (Molecule, 0.05), (Protein, 0.1)] * 2):
        rng, molecules = (
            np.random.default_rng(seed),
            [family.grow(100 + 2 * seed + n) for n in (0, 1)],
        )
        truth = rng.permutation(np.repeat([0, 1], counts))
        clean = np.empty((len(truth), side, side), np.float32)
        for label, (molecule, count) in enumerate(zip(molecules, counts, strict=True)):
            turns = Rotation.random(count, rng).as_matrix()
            clean[truth == label] = molecule.project(turns, side, 0.4 * side)
        stack = open_stack(datasets.with_ctf("pair", datasets.shifted(clean, 2), snr, pixel_size=4))
        model = fit(stack)
        classes = model.classify(stack)
        single, maps = (
            model.reconstruct(stack, classes=classes),
            model.separate(stack, classes=classes),
        )
        figures = (
            f"{own_shares(maps, truth)[1]:.1%} | {all(solid.reliable for solid in maps)} | "
            f"{'look mixed' in single.summary} | {single.reliable}"
        )
        print(f"| {family.__name__}, SNR {snr} | {figures} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    OUT.mkdir(exist_ok=True)
    for part in sys.argv[1:] or ["real", "simulated"]:
        globals()[part]()
