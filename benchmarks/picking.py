"""Picking apoferritin with only its diameter, beside RELION's Laplacian picker.

python -m benchmarks.picking
python -m benchmarks.picking others   seven other specimens, and the time for large tables
python -m benchmarks.picking proposed   all of them and the rings, with the proposed diameter
"""

import shutil
import sys
import time
import warnings
from contextlib import suppress

import mrcfile
import numpy as np
import tifffile
from PIL import Image
from scipy import ndimage
from scipy.spatial import KDTree

from benchmarks.datasets import DATA, OUT
from benchmarks.measure import measure
from benchmarks.real import draw, yardstick
from napari_fbspca import fit, open_stack, pick
from napari_fbspca.io.kinds import are_bright
from napari_fbspca.io.picks.micrographs import micrographs_of
from napari_fbspca.io.picks.picks import Picks
from napari_fbspca.io.picks.tables import read_table
from napari_fbspca.io.ring_field import ring_field
from napari_fbspca.io.stack import as_stack
from napari_fbspca.pipeline.picking.pickers import (
    pick_by_averages,
    pick_by_diameter,
    proposed_diameter,
)
from napari_fbspca.pipeline.running.runner import Runner

FILES = sorted((DATA / "apoferritin").glob("*.png"))
DIAMETER, PIXEL_SIZE, TOLERANCE, EDGE = 85, 1.5, 20, 64


def agreement(owners, points):
    """F1, precision and recall, for the picks that are half a box from the edges."""
    hits = np.zeros((2, 2))
    for number, file in enumerate(FILES):
        both = points[owners == number], np.loadtxt(f"{file}-points.csv", delimiter=",")[:, ::-1]
        far = np.array(Image.open(file).size[::-1]) - EDGE
        for counts, own, others in zip(hits, both, both[::-1], strict=True):
            own = own[np.all((own >= EDGE) & (own < far), axis=1)]
            counts += np.sum(KDTree(others).query(own)[0] <= TOLERANCE), len(own)
    precision, recall = hits[:, 0] / hits[:, 1].clip(1)
    return 2 * precision * recall / (precision + recall or 1), precision, recall


def show(name, picks, seconds):
    print(f"| {name} |", *(f"{value:.3f} |" for value in agreement(*picks)), f"{seconds:.1f} |")


def picks_in(path):
    picks = Picks.of(open_stack(path, box=128, data_dir=OUT / "micrographs"))
    return picks.owners, picks.points


def ours():
    words = "pick", "micrographs", "--diameter", DIAMETER, "-o", "picks.star", "--overwrite"
    cost = sorted(measure(sys.executable, "-m", "napari_fbspca.cli", *words) for _ in range(3))[1]
    show("fbspca pick", picks_in(OUT / "picks.star"), cost.seconds)
    stack = open_stack(OUT / "picks.star")
    classes = fit(stack).classify(stack)
    started, kept = time.perf_counter(), np.ones(len(classes.averages), bool)
    found = pick_by_averages(Picks.of(stack), stack, classes._found, kept, DIAMETER, Runner())
    show("again, with the averages", found.above(), time.perf_counter() - started)
    draw("apoferritin-averages.png", classes)


def laplacian():
    """With the diameter ± 10%, and with the best of 20 settings."""
    labels = "OpticsGroupName OpticsGroup MicrographPixelSize Voltage SphericalAberration"
    lines = ["data_optics", "loop_", *(f"_rln{label}" for label in labels.split())]
    lines += [f"one 1 {PIXEL_SIZE} 300 2.7", "", "data_micrographs", "loop_", "_rlnMicrographName"]
    lines += ["_rlnOpticsGroup", *(f"micrographs/{file.stem}.mrc 1" for file in FILES)]
    (OUT / "micrographs.star").write_text("\n".join(lines) + "\n")

    def run(share, threshold):
        shutil.rmtree(OUT / "log", ignore_errors=True)
        low, high = (share * DIAMETER * PIXEL_SIZE * factor for factor in (0.9, 1.1))
        options = f"--LoG_diam_min {low} --LoG_diam_max {high} --LoG_adjust_threshold {threshold}"
        words = f"--i micrographs.star --odir log/ --LoG --shrink 0 --lowpass 20 {options}"
        seconds = measure("relion_autopick", *words.split()).seconds
        return picks_in(OUT / "log" / "micrographs"), seconds

    show("RELION's Laplacian picker", *run(1, 0))
    runs = {(s, t): run(s, t) for s in (0.7, 0.8, 0.9, 1) for t in (-2, -1.5, -1, 0, 1)}
    best = max(runs, key=lambda settings: agreement(*runs[settings][0]))
    show(f"the same, at {best[0]} of the diameter and a threshold of {best[1]}", *runs[best])


def grey(path):
    """A file's one image, with any colours read as one value."""
    with warnings.catch_warnings(action="ignore"):
        return open_stack(path)[0]


def whole(source, **options):
    with warnings.catch_warnings(action="ignore"):
        return micrographs_of(open_stack(source, **options))


def known(diameter, micrographs):
    return diameter


def proposed(diameter, micrographs):
    """Print and return the diameter that the panel proposes, in place of the known one."""
    is_bright, started = are_bright(micrographs, None) or None, time.process_time()
    found = proposed_diameter(micrographs, Runner(), is_bright=is_bright)
    seconds = time.process_time() - started
    print(f"{micrographs[0].title}: {found} px for {diameter}, in {seconds:.1f} s of CPU")
    return found


def are_near(points, others, tolerance):
    return KDTree(others).query(points)[0] <= tolerance


def inside(points, image, margin):
    return points[np.all((points >= margin) & (points < np.subtract(image.shape, margin)), axis=1)]


def report(name, count, precision, recall):
    print(f"| {name} | {count:,} picks | {precision:.3f} | {recall:.3f} |", flush=True)


def lattice(choose=known):
    """Print and return how many of the lattice's listed cells are picked, and the precision."""
    cells = np.loadtxt(DATA / "afm" / "lattice.csv", delimiter=",", skiprows=1)[:, ::-1]
    path = DATA / "afm" / "lattice.png"
    picks = pick(grey(path), choose(24, whole(path)))
    found, precision = int(are_near(cells, picks, 4).sum()), are_near(picks, cells, 4).mean()
    report(f"lattice, {found} of {len(cells):,} cells", len(picks), precision, found / len(cells))
    return found, float(precision)


def holes(image):
    """The centres of the enclosed dark areas that are as large as a triangle's hole."""
    labels, count = ndimage.label(ndimage.gaussian_filter(image, 1.5) < 50)
    areas = np.bincount(labels.ravel())[1:]
    centres = np.array(ndimage.center_of_mass(labels > 0, labels, range(1, count + 1)))
    is_in_a_letter = centres[:, 0] > 950
    is_in_a_letter &= ndimage.maximum_filter(image, 25)[*centres.astype(int).T] >= 250
    centres = centres[(areas > 120) & (areas < 750) & ~is_in_a_letter]
    return centres, centres


def rods(image):
    """The pixels of the dark objects except the scale bar, and the centres of the single rods."""
    background = ndimage.zoom(ndimage.median_filter(image[::16, ::16], 15), 16, order=1)
    is_dark = ndimage.gaussian_filter(image, 3) < 0.75 * background[: len(image), : image.shape[1]]
    labels, _ = ndimage.label(is_dark)
    areas = np.bincount(labels.ravel())
    lengths = np.array([0, *(max(labels[box].shape) for box in ndimage.find_objects(labels))])
    is_object = (areas > 150) & (lengths > 0) & (lengths < 200)
    is_single = is_object & (np.abs(areas / np.median(areas[is_object]) - 1) < 0.5)
    centres = ndimage.center_of_mass(is_dark, labels, np.flatnonzero(is_single))
    return np.argwhere(is_object[labels]), np.array(centres)


def against_rule(name, paths, diameter, rule, tolerance, margin, choose):
    """Pick in each image alone. `rule` gives the places that may be picked, and those that must."""
    count, right, found = 0, [], []
    for path in sorted(paths):
        # The rules' thresholds are of luma, whatever the reader makes of the colours.
        image = np.asarray(Image.open(path).convert("F"))
        picks, (allowed, wanted) = pick(grey(path), choose(diameter, whole(path))), rule(image)
        count += len(picks)
        right.extend(are_near(inside(picks, image, margin), allowed, tolerance))
        found.extend(are_near(inside(wanted, image, margin), picks, tolerance))
    report(name, count, np.mean(right), np.mean(found))


def against_labels(name, path, diameter, choose):
    """Pick in all images together. A pick counts within half a diameter of a label."""
    labels = Picks.of(open_stack(path, box=64))
    chosen = choose(diameter, labels.micrographs)
    found = pick_by_diameter(labels.micrographs, chosen, Runner()).above()
    ours, theirs = (
        np.column_stack([1e5 * o, p]) for o, p in (found, (labels.owners, labels.points))
    )
    shares = (are_near(a, b, diameter / 2).mean() for a, b in ((ours, theirs), (theirs, ours)))
    report(name, len(ours), *shares)


def others(choose):
    """Score seven specimens. `choose` takes the known diameter and the images, and gives one."""
    print("| | picks | precision | recall |")
    lattice(choose)
    against_rule("triangles", (DATA / "afm").glob("triangles_*.png"), 110, holes, 12, 45, choose)
    against_rule("nanorods", (DATA / "nanorods").glob("*.jpg"), 45, rods, 10, 23, choose)
    for path in sorted((DATA / "centrioles").glob("*.tif")):
        found = pick(open_stack(path, channel=1), choose(14, whole(path, channel=1)))
        report(path.name, len(found), *yardstick()["centriole_score"](tifffile.imread(path), found))
    against_labels("hinges", DATA / "hinges" / "picks.csv", 40, choose)
    against_labels("ribosome", DATA / "ribosome" / "particles.star", 52, choose)
    against_labels("TRPV1", DATA / "trpv1" / "particles.star", 26, choose)


def with_proposals():
    others(proposed)
    micrographs = [whole(file)[0] for file in FILES]
    found = pick_by_diameter(micrographs, proposed(DIAMETER, micrographs), Runner()).above()
    report("apoferritin", len(found[0]), *agreement(*found)[1:])
    image, truth = ring_field()
    centres = truth.centres
    picks = pick(image, proposed(32, micrographs_of(as_stack(image, "the rings"))))
    shares = are_near(picks, centres, 6).mean(), are_near(centres, picks, 6).mean()
    report("the sample's rings", len(picks), *shares)


def tables():
    rows = "".join(
        f"{x:.1f},{y:.1f}\n" for x, y in np.random.default_rng(0).uniform(0, 4e3, (10**5, 2))
    )
    for count in 1, 10, 60:
        (path := OUT / "table.csv").write_text("x,y\n" + count * rows)
        started = time.perf_counter()
        with suppress(ValueError):
            read_table(path)
        print(f"{count * 10**5:,} rows: {time.perf_counter() - started:.2f} s")


if __name__ == "__main__" and sys.argv[1:] == ["others"]:
    OUT.mkdir(exist_ok=True)
    others(known)
    tables()
elif __name__ == "__main__" and sys.argv[1:] == ["proposed"]:
    with_proposals()
elif __name__ == "__main__":
    (OUT / "micrographs").mkdir(parents=True, exist_ok=True)
    for file in FILES:
        pixels = np.asarray(Image.open(file), np.float32)
        mrcfile.write(OUT / "micrographs" / f"{file.stem}.mrc", pixels, True, PIXEL_SIZE)
    print("| | F1 | precision | recall | seconds |")
    ours()
    laplacian()
