"""Time on the GUI thread, with a 256 px stack and with real particles. Needs a display.

"Ours" leaves out the time inside napari's own layer updates, and its drawing of the canvas.
"""

import itertools
import time
from collections import Counter
from functools import cache, wraps
from unittest.mock import patch

import napari
import numpy as np
from qtpy.QtCore import QEventLoop, QTimer
from qtpy.QtWidgets import QFileDialog, QWidget
from vispy.scene import SceneCanvas

from benchmarks import datasets
from benchmarks.datasets import DATA, OUT
from benchmarks.picking import FILES
from benchmarks.real import enlarged
from benchmarks.reliability import SETS
from benchmarks.sizes import large_picks
from napari_fbspca import open_stack
from napari_fbspca.io.images.mrc import HEADER_BYTES, new_header
from napari_fbspca.plugin.reader import read
from napari_fbspca.project import recovery
from napari_fbspca.viewer.layers import stack_layer
from napari_fbspca.viewer.lazy import LazyImages
from napari_fbspca.viewer.result_layers import ResultLayers
from napari_fbspca.widgets.job_bar import JobBar
from napari_fbspca.widgets.launch import open_viewer

spent = Counter()


def count_time(owner, name, account):
    original = getattr(owner, name)

    @wraps(original)
    def timed(*args, **kwargs):
        started = time.perf_counter()
        try:
            return original(*args, **kwargs)
        finally:
            spent[account] += time.perf_counter() - started

    setattr(owner, name, timed)


def measure(label, step, *, called_by_napari=False):
    ours, totals = [], []
    for index in range(41):
        spent.clear()
        started = time.perf_counter()
        step(index)
        totals.append(time.perf_counter() - started)
        ours.append(spent["render"] + (0 if called_by_napari else totals[-1] - spent["napari"]))
        idle(20)
    median, slow = 1000 * np.percentile(ours[1:], [50, 95])
    print(f"| {label} | {median:.1f} | {slow:.1f} | {1000 * np.median(totals):.1f} |")


def idle(milliseconds):
    loop = QEventLoop()
    QTimer.singleShot(milliseconds, loop.quit)
    loop.exec()


def longest_stall(window):
    """The longest gap between ticks of a fast timer until all jobs end: ours, and in all."""
    ticks, timer = [], QTimer()
    timer.timeout.connect(
        lambda: ticks.append((time.perf_counter(), spent["napari"] - spent["render"]))
    )
    timer.start(5)
    idle(20)
    bars = window.findChildren(JobBar)
    while any(bar.busy for bar in bars):
        idle(20)
    gaps, in_napari = 1000 * np.diff(ticks, axis=0).T
    return f"ours {np.max(gaps - in_napari):.0f} ms, in all {gaps.max():.0f} ms"


def open_ten_gigabytes(viewer):
    shape, path = (40_000, 256, 256), OUT / "sparse.mrcs"
    with path.open("wb") as file:
        file.write(new_header(shape, 1.4, (0, 0, 0, 0)))
        file.truncate(HEADER_BYTES + 4 * np.prod(shape))
    started = time.perf_counter()
    ((data, options, _),) = read(str(path))
    ours = time.perf_counter() - started
    viewer.add_image(data, **options)
    print(f"opening 10 GB: ours {ours:.2f} s, in all {time.perf_counter() - started:.2f} s")
    viewer.layers.clear()
    idle(500)
    path.unlink()


def until_drawn(viewer, control, name):
    """Press Run, and return the seconds until the canvas has drawn a result."""
    started = time.perf_counter()
    control("run").click()
    while f"{name} explorer" not in viewer.layers:
        idle(10)
    idle(1)
    return time.perf_counter() - started


def real_particles(viewer, control, window):
    """The first picture of 2,000 and of 100,000, the stalls up to a map, and the later sliders."""
    for name in "betagal", "trpv1":
        folder, box, symmetry, *_ = SETS[name]
        stack = open_stack(DATA / folder / "particles.star", box=box)
        for count in 2000, 100_000, len(stack):
            data, options, _ = stack_layer(stack.select(np.arange(count) % len(stack)))
            viewer.layers.clear()
            idle(1000)
            viewer.add_image(data, **options | {"name": name})
            idle(3000)
            print(f"first picture of {count} of {name}: {until_drawn(viewer, control, name):.2f} s")
            print("longest stall in the rest of the fit:", longest_stall(window))
        control("point_group").setCurrentText(symmetry)
        sliders = {
            "classify": ("threshold", "sharpen_classes"),
            "reconstruct": ("level", "sharpen_map"),
            "find_modes": ("position",) * (name == "trpv1"),  # β-galactosidase has no mode.
        }
        for button, names in sliders.items():
            control(button).click()
            print(f"longest stall after {button}:", longest_stall(window))
            idle(1000)
            for slider in names:
                measure(slider, lambda i, own=slider: control(own).setValue(20 + i))


def whole_images(viewer, control, window):
    viewer.layers.clear()
    with patch.object(QFileDialog, "getOpenFileNames", return_value=([*map(str, FILES)], "")):
        control("open").click()
    idle(3000)
    control("pick").click()
    print("longest stall in picking:", longest_stall(window))
    first = control("pick_threshold").value() - 20
    measure("pick_threshold", lambda i: control("pick_threshold").setValue(first + i))
    measure("image", lambda i: control("image").setValue(i % len(FILES)), called_by_napari=True)
    viewer.layers.clear()
    idle(1000)


def first_preview(viewer, control):
    """From the click on Run until the canvas has drawn a result."""
    picks = large_picks()
    head, rows = picks.read_text().split("\n1@")
    (OUT / "million256.star").write_text(f"{head}\n" + 100 * f"1@{rows}")
    paths = picks, OUT / "million256.star", enlarged()
    for path, radius in itertools.product(paths, [None, 105]):
        viewer.open(path, plugin="napari-fbspca")
        idle(4000)
        if radius:
            control("radius").setValue(radius)
            idle(300)  # the way of the mouse to the button
        seconds = until_drawn(viewer, control, path.stem)
        print(f"first picture of {path.name}, radius {radius or 'as proposed'}: {seconds:.2f} s")
        viewer.layers.clear()
        idle(1000)


def main():
    recovery.folder = lambda: datasets.OUT / "recovery"
    noisy = datasets.with_noise(datasets.ribosome(2000, 256), 1 / 20)
    count_time(SceneCanvas, "on_draw", "napari")
    viewer = open_viewer(open_stack(datasets.save("gui.mrcs", noisy, 1.4)))
    window = next(iter(viewer.window.dock_widgets.values())).window()
    for name in "put", "remove", "_arrange", "tidy":
        count_time(ResultLayers, name, "napari")
    count_time(LazyImages, "__getitem__", "render")

    @cache  # the search would count as our time
    def control(name):
        return window.findChild(QWidget, name)

    idle(3000)
    control("radius").setValue(128)
    idle(500)
    control("run").click()
    print("longest stall in a fit:", longest_stall(window))
    idle(2000)
    with patch.object(QFileDialog, "getSaveFileName", return_value=(str(OUT / "gui-out.mrcs"), "")):
        control("export").click()
    print("longest stall in an export:", longest_stall(window))

    print("| step | ours, median ms | ours, 95th percentile | with napari's updates, median |")
    control("step_denoise").click()
    idle(2000)
    counts = itertools.cycle(range(60, 140, 7))
    measure("filter, on the sheet", lambda _: control("components").setValue(next(counts)))
    measure("page", lambda i: control("page").setValue(2 + i))
    control("automatic").click()
    idle(1000)
    control("step_eigenimages").click()
    idle(2000)
    measure("steering", lambda i: control("angle").setValue(3 * i + 1))
    measure("adding to the mean", lambda i: control("amount").setValue(i - 20))
    measure("building up", lambda i: control("built").setValue(i + 2))
    for index, tab in {0: "gallery", 3: "spectrum", 4: "histogram"}.items():
        control("views").setCurrentIndex(index)
        measure(f"k, with the {tab}", lambda i: control("k").setValue(i))
    measure("l", lambda i: control("l").setValue(2 + i))
    measure("particle", lambda i: viewer.dims.set_current_step(0, i))
    control("view").setCurrentText("raw and denoised")
    idle(1000)
    measure("filter", lambda _: control("components").setValue(next(counts)))
    open_ten_gigabytes(viewer)
    first_preview(viewer, control)
    real_particles(viewer, control, window)
    whole_images(viewer, control, window)
    napari.Viewer.close_all()


if __name__ == "__main__":
    main()
