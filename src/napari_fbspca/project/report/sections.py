"""The report's sections on the CTFs, the map, the modes and the sizes, and its methods."""

import re
from collections.abc import Iterator
from importlib.metadata import version

import numpy as np

from napari_fbspca.io.notes import Doubt
from napari_fbspca.io.sheets import grey, thumbnail
from napari_fbspca.pipeline.maps import pictures
from napari_fbspca.pipeline.maps.pictures import ClassComparison, KamCheck
from napari_fbspca.pipeline.maps.reconstruction import Reconstruction
from napari_fbspca.pipeline.micrographs.rings import RingView
from napari_fbspca.pipeline.micrographs.screening import Screening
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.pipeline.variability.exports import pictures_along
from napari_fbspca.pipeline.variability.modes import Modes
from napari_fbspca.project.report.charts import fsc_chart, rings_chart
from napari_fbspca.project.report.markup import Markup, figure, sheet, table, tag
from napari_fbspca.project.report.overview import micrographs_table
from napari_fbspca.project.rounds import Method
from napari_fbspca.project.state import Project, lineage
from napari_fbspca.project.steps import STEPS
from napari_fbspca.project.study.comparison import Study
from napari_fbspca.project.study.describing import (
    describe_study,
)
from napari_fbspca.wording import counted

_VOXELS = 160  # The side of the map as it is rendered, in voxels.
_THUMBNAIL_SIDE = 112  # The side of a class average or a projection, in pixels.
_PICTURES = 4  # Along each mode; one row of the page holds them.
_PERCENTILES = 5, 25, 50, 75, 95
# By the keys that the steps cite. docs/references.md says what was seen of each source.
_SOURCES = {
    "pca": "Z. Zhao and A. Singer, J. Opt. Soc. Am. A 30(5), 871–877 (2013).",
    "rank": "S. Kritchman and B. Nadler, Chemometr. Intell. Lab. Syst. 94, 19–32 (2008).",
    "covariance": "T. Bhamre, T. Zhang and A. Singer, arXiv:1602.06632 (2016).",
    "counts": "Z. Zhao, L. T. Liu and A. Singer, IEEE Trans. Image Process. 29, 6069 (2020).",
    "ctf": "A. Rohou and N. Grigorieff, J. Struct. Biol. 192(2), 216–221 (2015).",
    "bayes": "S. H. W. Scheres, J. Mol. Biol. 415(2), 406–418 (2012).",
    "ab initio": "M. A. Brubaker, A. Punjani and D. J. Fleet, arXiv:1504.03573 (2015).",
    "fsc": "S. H. W. Scheres and S. Chen, Prevention of overfitting in cryo-EM structure "
    "determination (2012).",
    "images": "S. J. Lord, K. B. Velle, R. D. Mullins and L. K. Fritz-Laylin, J. Cell Biol. "
    "219(6), e202001064 (2020).",
}
_DENOISING = {
    Method.WIENER: "each on its own, by a Wiener filter [pca]",
    Method.CLASSES: "with the help of their class averages",
    Method.MAP: "with the help of the map's projections",
}


def ctf_section(screening: Screening, runner: Runner) -> Iterator[Markup]:
    """Yield the best and the worst CTF fit of the micrographs in use, and a table of all."""
    micrographs, used = (
        screening.micrographs,
        np.flatnonzero(screening.is_kept & (screening.columns["picks"] > 0)),
    )
    ranked = used[np.argsort(screening.columns["fit"][used], kind="stable")]
    shown = [micrographs[n] for n in dict.fromkeys(ranked[[0, -1]].tolist())]
    yield tag("h2", "Micrographs and their CTFs")
    yield tag(
        "p",
        "The best and the worst fit of the micrographs in use. Each spectrum has the fitted rings "
        "on its left. The plot has the spectrum in grey, the fit in orange, and their correlation "
        "in blue.",
    )
    for micrograph, view in zip(shown, runner.map("Drawing", RingView.of, shown), strict=True):
        charts = [rings_chart(view)] if len(view.frequencies) else []
        yield sheet([figure(view.picture, micrograph.stem, kind="large"), *charts])
    yield from micrographs_table(screening)


def warning_of_map(found: Reconstruction) -> Iterator[Markup]:
    """Yield the line that opens a report whose map is not reliable."""
    if found.is_rejected:
        yield tag("p", "The 3D map is not reliable. Its section says why.", class_="dropped")


def map_section(found: Reconstruction) -> Iterator[Markup]:
    """Yield the map's notes, surfaces, runs, FSC, views, Kam's check and class comparison."""
    yield tag("h2", "3D map")
    for note in found.notes:
        yield tag("p", note, class_="dropped" if note in found.doubts else "")
    if found.density is None:
        return
    if is_sharpened := found.fitted.kind.is_sharpened and found.sharpening.b_factor:
        yield tag("p", f"The map is shown sharpened, with {found.sharpening.text()}.")
    density = found.sharpened().density if is_sharpened else None
    voxels = (density or found.density).to_view(_VOXELS)
    yield sheet(
        [
            figure(picture, f"surface, along {axis}", kind="large")
            for axis, picture in pictures.surface_pictures(voxels).items()
        ]
        + [figure(grey(voxels[_VOXELS // 2]), "central slice", kind="large")]
    )
    if found.verdict is not None:
        yield tag("p", pictures.RUNS_LEGEND)
        runs = zip(found.verdict.volumes(_VOXELS), found.verdict.titles, strict=True)
        yield sheet(figure(pictures.surface_picture(run), title) for run, title in runs)
    yield tag("p", f"{pictures.FSC_LEGEND} {pictures.VIEWS_LEGEND}")
    views = figure(pictures.views_picture(found), "views", kind="large")
    yield sheet([fsc_chart(found.density.fsc, found.radius, found.unit), views])
    check = KamCheck.of(found)
    yield tag("p", pictures.describe_kam(check))
    if check is not None:
        yield sheet([figure(pictures.kam_picture(check), "Kam's check", kind="wide")])
    yield tag("p", "Each selected class's average, and to its right the projection most like it.")
    yield sheet(_pairs(ClassComparison.of(found), found.fitted.geometry.binned_radius))


def _pairs(comparison: ClassComparison, radius: float) -> Iterator[Markup]:
    """Yield a figure of each class average beside the map's most similar projection."""
    facts = zip(comparison.labels, comparison.pairs(), comparison.correlations, strict=True)
    for label, pair, correlation in facts:
        picture = np.hstack([thumbnail(image, radius, _THUMBNAIL_SIDE) for image in pair])
        yield figure(picture, f"class {label}, correlation {correlation:.2f}", kind="large")


def variability_section(found: Modes) -> Iterator[Markup]:
    """Yield the notes, and for each mode some averages and the spread of its coordinate."""
    yield tag("h2", f"Variability in {3 if found.is_3d else 2}D")
    for note in found.notes:
        yield tag("p", note, class_="dropped" if note in found.doubts else "")
    for mode, values in enumerate(found.coordinates[found.analysed].T):
        yield tag("h3", f"Mode {mode + 1}")
        places = (found.coordinate_at(mode, position) for position in np.linspace(0, 1, _PICTURES))
        pairs = zip(pictures_along(found, mode, _PICTURES), places, strict=True)
        yield sheet(figure(p, f"particles near {place:+.1f}", kind="large") for p, place in pairs)
        spread = ", ".join(f"{value:+.1f}" for value in np.percentile(values, _PERCENTILES))
        yield table({f"Percentiles {', '.join(map(str, _PERCENTILES))} of the coordinate": spread})


def measurements_section(project: Project) -> Iterator[Markup]:
    """Yield each measure and each class's share by condition, and then any doubts."""
    yield tag("h2", "Measurements")
    lines = describe_study(Study(project))
    yield tag("ul", *(tag("li", t, class_="dropped" * isinstance(t, Doubt)) for t in lines))


def methods_section(project: Project) -> Iterator[Markup]:
    """Yield a paragraph on all that led to the current round's results, and its sources."""
    rounds = lineage(project.rounds, project.current)
    used = {result.version for own in rounds for result in own.results.values()} - {""}
    software = ", ".join(sorted(used)) or version("napari-fbspca")
    sentences = [f"The images were analysed with napari-fbspca {software}."]
    if project.picking and project.picking.particles:
        sentences.append(project.picking.methods())
    for own in rounds:
        count = counted(len(project.stack_of(own)), "particle")
        sentences.append(f"{'A further' if own.members else 'The first'} round had {count}.")
        sentences += [step.methods(own) for name, step in STEPS.items() if own.match_of(name)]
    sentences.append(f"The particles were denoised {_DENOISING[project.round.method_in_use]}.")
    cited: list[str] = []

    def number(citation: re.Match[str]) -> str:
        cited.extend({citation[1]} - {*cited})
        return f"[{cited.index(citation[1]) + 1}]"

    yield tag("h2", "Methods")
    yield tag("p", re.sub(rf"\[({'|'.join(_SOURCES)})\]", number, " ".join(sentences)))
    yield tag("ol", *(tag("li", _SOURCES[key]) for key in cited))
