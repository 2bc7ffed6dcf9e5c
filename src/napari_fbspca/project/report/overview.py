"""The report's first screen on micrographs, and its table of them. Neither reads an image."""

from collections.abc import Iterator, Sequence

import numpy as np

from napari_fbspca.core.maps.views import evenness
from napari_fbspca.io.sheets import thumbnail
from napari_fbspca.pipeline.maps.describing import LEAST_EVENNESS
from napari_fbspca.pipeline.micrographs.screening import COLUMNS, Screening
from napari_fbspca.project.report.charts import micrographs_chart
from napari_fbspca.project.report.markup import Markup, figure, sheet, tag
from napari_fbspca.project.rounds import Round
from napari_fbspca.project.state import Project
from napari_fbspca.wording import counted

_BEST_CLASSES = 8  # One row of the page holds them.
_THUMBNAIL_SIDE = 112  # In pixels.
_NEARLY_EVEN = 0.81  # Derived: the sampling compensation factor of side views alone.


def overview(project: Project, screening: Screening, skipped: Sequence[str]) -> Iterator[Markup]:
    """Yield the usable micrographs, their good particles, the best classes and the views."""
    lines = [screening.summary(), describe_good(screening), describe_views(project.round)]
    yield tag(
        "ul",
        *(tag("li", line) for line in lines),
        *(tag("li", t, class_="dropped") for t in skipped),
    )
    if np.isfinite(screening.columns["picks"]).any():
        yield micrographs_chart(screening)
    if (classes := project.round.classes) is None or classes.averages is None:
        return
    is_kept = np.bincount(
        classes.assignments.labels.clip(0),
        project.round.good & (classes.assignments.labels >= 0),
        len(classes.counts),
    )
    best = [
        n
        for n in np.argsort(classes.resolutions, kind="stable")
        if 2 * is_kept[n] > classes.counts[n]
    ]
    images, labels = classes.images(), classes.resolution_labels(project.ruler)
    if classes.sharpening and classes.fitted.kind.is_sharpened:
        images = classes.sharpening(images)
    radius = classes.fitted.geometry.binned_radius
    yield sheet(
        figure(
            thumbnail(images[n], radius, _THUMBNAIL_SIDE),
            f"class {n}, n {classes.counts[n]:,}",
            labels[n],
        )
        for n in best[:_BEST_CLASSES]
    )


def describe_good(screening: Screening) -> str:
    good = screening.columns["good"][screening.is_usable]
    if not (good := good[np.isfinite(good)]).size:
        return "Good particles: not known, since no usable micrograph has been classified."
    return (
        f"Good particles: {good.sum():,.0f} in the usable micrographs; typically "
        f"{np.median(good):,.0f} in each, from {good.min():,.0f} to {good.max():,.0f}."
    )


def describe_views(own: Round) -> str:
    """Return the sampling compensation factor of the map's views, and what it means."""
    if (found := own.map) is None or found.density is None or not found.selected.any():
        return "Evenness of the views: not known yet, since it takes a 3D map."
    factor = evenness(found.confident_rotations, found.settings.group)
    meaning = "That is even enough." if factor >= _NEARLY_EVEN else "Some views are preferred."
    if factor < LEAST_EVENNESS:
        meaning = "That is too uneven for a map: tilt the grid, or change the sample."
    doubt = " The map is not reliable, so this is only a hint." * (not found.is_reliable)
    count = counted(int(found.selected.sum()), "particle")
    return (
        f"Evenness of the views: {factor:.2f} of 1, among {count}. A map takes {1 / factor:.1f} "
        f"times as many particles as with uniform views. {meaning}{doubt}"
    )


def micrographs_table(screening: Screening) -> Iterator[Markup]:
    """Yield a row for each micrograph with its verdict, and what each column means."""
    keys = screening.shown
    titles = "Micrograph", "Verdict", *(COLUMNS[key].title for key in keys)
    lines = [tag("tr", *(tag("th", title) for title in titles))]
    for number, micrograph in enumerate(screening.micrographs):
        verdict = screening.verdict(number) + ", dropped" * micrograph.row.is_dropped
        texts = micrograph.stem, verdict, *(screening.text(key, number) for key in keys)
        kind = "" if screening.is_usable[number] else "dropped"
        lines.append(tag("tr", *(tag("td", text) for text in texts), class_=kind))
    yield tag("table", *lines, class_="figures")
    yield tag(
        "p", tag("small", " ".join(f"{COLUMNS[k].title}: {COLUMNS[k].meaning}" for k in keys))
    )
