"""The report's plots, as SVG."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from napari_fbspca.core.maps.halves import FSC
from napari_fbspca.core.pca.spectrum import Spectrum
from napari_fbspca.core.pca.symmetry import symmetry_order, variance_fractions_by_k
from napari_fbspca.pipeline.micrographs.rings import RingView
from napari_fbspca.pipeline.micrographs.screening import Screening
from napari_fbspca.project.report.markup import Markup, tag

_WIDTH = 480  # A chart's width, in CSS pixels.
_HEIGHT = 280  # A chart's height, in CSS pixels.
_MARGIN = 52  # The room for the labels of the axes, in CSS pixels.
_RING_STEPS = 100  # The length of the frequency axis of the Thon rings, in units of `_Axes`.
_NOISE_SHOWN = 3  # The most eigenvalues below the noise edge that are plotted for each k.


@dataclass(frozen=True)
class _Axes:
    """The axes of a chart, which map data to SVG coordinates.

    The horizontal axis runs from 0 to `count` − 1, and the vertical one from `low` to `high`.
    """

    count: int
    low: float
    high: float
    x_title: str = "k"
    x_ticks: Mapping[float, str] | None = None  # labels by position; whole numbers by default

    def x(self, k: float) -> float:
        return round(_MARGIN + float(k + 0.5) / self.count * (_WIDTH - _MARGIN - 10), 1)

    def y(self, value: float) -> float:
        height = (max(value, self.low) - self.low) / (self.high - self.low)
        return round(10 + float(1 - height) * (_HEIGHT - _MARGIN), 1)

    def chart(self, title: str, ticks: Mapping[float, str], marks: Iterable[Markup]) -> Markup:
        """Return the SVG element with these marks. `title` and `ticks` label the vertical axis."""
        left, right, bottom = self.x(-0.5), self.x(self.count - 0.5), self.y(self.low)
        frame = [
            tag("text", self.x_title, x=(left + right) / 2, y=_HEIGHT - 6, text_anchor="middle"),
            tag(
                "text",
                title,
                transform=f"translate(12 {bottom / 2}) rotate(-90)",
                text_anchor="middle",
            ),
        ]
        for value, label in ticks.items():
            frame.append(tag("path", d=f"M{left} {self.y(value)}H{right}", class_="grid"))
            frame.append(tag("text", label, x=left - 4, y=self.y(value) + 4, text_anchor="end"))
        x_ticks = self.x_ticks or {k: str(k) for k in range(0, self.count, 1 + self.count // 16)}
        for k, label in x_ticks.items():
            frame.append(tag("text", label, x=self.x(k), y=bottom + 16, text_anchor="middle"))
        box, name = f"0 0 {_WIDTH} {_HEIGHT}", f"{title} by {self.x_title}"
        return tag("svg", *frame, *marks, viewBox=box, role="img", aria_label=name)

    def bar(self, k: int, height: float, kind: str) -> Markup:
        outline = f"M{self.x(k - 0.4)} {self.y(0)}V{self.y(height)}H{self.x(k + 0.4)}V{self.y(0)}Z"
        return tag("path", d=outline, class_=kind)

    def line(self, points: Iterable[tuple[float, float]], kind: str = "") -> Markup:
        places = " ".join(f"{self.x(k)},{self.y(value)}" for k, value in points)
        return tag("polyline", points=places, class_=kind)


def spectrum_chart(spectrum: Spectrum) -> Markup:
    """Plot the eigenvalues over the noise variance by k, on a log scale, with the noise edge."""
    blocks = spectrum.blocks[: len(variance_fractions_by_k(spectrum)[0]) + 8]
    heights = [
        np.log10((b.eigenvalues[: b.rank + _NOISE_SHOWN] / spectrum.noise_variance).clip(0.1))
        for b in blocks
    ]
    edges = np.log10([block.edge for block in blocks])
    axes = _Axes(len(blocks), -0.15, max(0.3, *edges, *map(max, heights)) + 0.1)
    points = [
        tag("circle", cx=axes.x(k), cy=axes.y(h), r=2.5, class_="signal" if l < b.rank else "noise")
        for k, b in enumerate(blocks)
        for l, h in enumerate(heights[k])
    ]
    steps = (1, 2, 5) if axes.high < 2 else (1,)
    values = [step * 10**power for power in range(int(axes.high) + 1) for step in steps]
    ticks = {float(np.log10(v)): f"{v:.4g}" for v in values if np.log10(v) < axes.high}
    return axes.chart("eigenvalue / noise", ticks, [*points, axes.line(enumerate(edges))])


def shares_chart(spectrum: Spectrum) -> Markup:
    """Plot each k's share of the signal's variance, and that of its first eigenimage, as bars."""
    (total, first), outstanding = variance_fractions_by_k(spectrum), symmetry_order(spectrum)
    axes = _Axes(len(total), 0, 1.05 * total.max() or 1)

    bars = [axes.bar(k, share, "noise") for k, share in enumerate(total)]
    bars += [
        axes.bar(k, s, "outstanding" if k == outstanding else "signal") for k, s in enumerate(first)
    ]
    step = next(step for step in (0.005, 0.01, 0.02, 0.05, 0.1, 0.2) if 6 * step > axes.high)
    ticks = {float(share): f"{100 * share:g}%" for share in np.arange(0, axes.high, step)}
    return axes.chart("share of the signal", ticks, bars)


def fsc_chart(fsc: FSC, radius: float, unit: str) -> Markup:
    """Plot the Fourier shell correlation (FSC) and its threshold. `radius` is in `unit`."""
    last = float(fsc.cycles[-1])
    axes = _Axes(int(last) + 2, 0, 1.02, f"resolution, {unit}", fsc.wavelengths(radius))
    curve = axes.line(zip(fsc.cycles, fsc.correlations, strict=True), "curve")
    marks = [axes.line(zip(fsc.cycles, fsc.thresholds, strict=True)), curve]
    return axes.chart("shell correlation", {0: "0", 0.5: "0.5", 1: "1"}, marks)


def rings_chart(view: RingView) -> Markup:
    """Plot the observed Thon rings, the fitted CTF² and their correlation against resolution."""
    steps = _RING_STEPS / view.frequencies[-1]
    x_ticks = {steps * frequency: label for frequency, label in view.resolutions.items()}
    axes = _Axes(_RING_STEPS + 1, -0.1, 1.15, "resolution, Å", x_ticks)
    curves = {"observed": view.observed, "": view.fitted, "curve": view.correlations}
    marks = [
        axes.line(zip(steps * view.frequencies, curve.clip(max=axes.high), strict=True), kind)
        for kind, curve in curves.items()
    ]
    return axes.chart("Thon rings", {0: "0", 1: "1"}, marks)


def micrographs_chart(screening: Screening) -> Markup:
    """Plot each micrograph's picks in grey, and its good ones in blue; red if it is not usable."""
    picks, good = (np.nan_to_num(screening.columns[key]) for key in ("picks", "good"))
    x_ticks: dict[float, str] = {n: str(n + 1) for n in range(0, len(picks), 1 + len(picks) // 12)}
    axes = _Axes(len(picks), 0, 1.05 * picks.max() or 1, "micrograph", x_ticks)
    bars = []
    for number, is_usable in enumerate(screening.is_usable):
        bars += [axes.bar(number, picks[number], "noise" if is_usable else "faulty")]
        bars += [axes.bar(number, good[number], "signal" if is_usable else "flagged")]
    step = max(1, float(f"{axes.high / 4:.1g}"))
    ticks = {float(count): f"{count:,.0f}" for count in np.arange(0, axes.high, step)}
    return axes.chart("good particles, of all picks", ticks, bars)
