"""The HTML report: its layout, and its sections on the particles, the PCA and the classes."""

from collections.abc import Iterator, Sequence
from importlib.metadata import version
from pathlib import Path

import numpy as np

from napari_fbspca.core.pca.spectrum import Component
from napari_fbspca.errors import InputError
from napari_fbspca.io.atomic import replacing
from napari_fbspca.io.channels import title_of
from napari_fbspca.io.images.files import has_suffix
from napari_fbspca.io.optics import QUANTITIES
from napari_fbspca.io.sheets import thumbnail
from napari_fbspca.io.stack import Stack
from napari_fbspca.lengths import Ruler
from napari_fbspca.options import Option, options_of
from napari_fbspca.pipeline.classes.classification import BORROWS, ClassDenoiser
from napari_fbspca.pipeline.classes.exports import class_pictures
from napari_fbspca.pipeline.pca import describing
from napari_fbspca.pipeline.pca.denoise import Denoiser
from napari_fbspca.pipeline.pca.fitted import FittedPCA
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.project.mixture import MixtureRounds
from napari_fbspca.project.report.charts import shares_chart, spectrum_chart
from napari_fbspca.project.report.markup import Markup, figure, sheet, table, tag
from napari_fbspca.project.report.overview import micrographs_table, overview
from napari_fbspca.project.report.sections import (
    ctf_section,
    map_section,
    measurements_section,
    methods_section,
    variability_section,
    warning_of_map,
)
from napari_fbspca.project.screening import screening_of
from napari_fbspca.project.state import Project
from napari_fbspca.wording import counted

REPORT_SUFFIXES = ".html", ".htm"
_THUMBNAIL_SIDE = 112  # The side of each small picture, in pixels.
_EXAMPLES = 8  # The number of particles that are shown raw and denoised.
_MOST_EIGENIMAGES = 32  # The most eigenimages that are shown.
# The page may load nothing from outside itself, and runs no scripts.
_CONTENT_SECURITY_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = Markup("""
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2128; background: white;
       max-width: 980px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #d0d7de; margin-top: 1.6em }
th { text-align: left; font-weight: normal; color: #57606a; padding-right: 1.5em;
     white-space: nowrap; vertical-align: top }
.sheet { display: flex; flex-wrap: wrap; gap: 10px; margin: 10px 0 }
figure { margin: 0; width: 112px; font-size: 12px; text-align: center; break-inside: avoid }
.large { width: 234px } .wide { width: 600px; image-rendering: pixelated }
img { display: block; width: 100% }
.dropped { color: #cf222e } .dropped img { opacity: 0.4 }
svg { width: 480px; max-width: 100%; font-size: 12px }
.signal { fill: #3d8fe0 } .noise { fill: #b4bac2 } .outstanding { fill: #e08a1e }
.flagged { fill: #cf222e } .faulty { fill: #f3c0c4 }
.figures { font-size: 13px } .figures th { white-space: normal; padding-right: 0.8em }
.figures td { overflow-wrap: normal; padding-right: 0.8em }
.grid { stroke: #e4e7eb } polyline { fill: none; stroke: #e08a1e }
.curve { stroke: #3d8fe0; stroke-width: 2 } .observed { stroke: #8a8f98 }
""")


def check_report_name(path: Path) -> None:
    if not has_suffix(path, REPORT_SUFFIXES):
        raise InputError(f"{path}: a report is a web page. End the name in .html.")


def write_report(
    path: Path,
    project: Project,
    runner: Runner,
    denoiser: Denoiser | None = None,
    skipped: Sequence[str] = (),
) -> None:
    """Write the report on the current round as one self-contained file, atomically.

    Its examples are denoised by the round's own denoiser, unless another is given. `skipped` has
    a note on each file that screening has left out.
    """
    stack, fitted, own = project.stack, project.fitted, project.round
    title = f"FBsPCA of {stack.path.name if stack.path else stack.name}"
    found, mixture = screening_of(project), MixtureRounds.around(project.rounds, project.current)
    screening = found if found and np.isfinite(found.columns["defocus"]).any() else None
    body = [
        *(overview(project, screening, skipped) if screening else ()),
        *(warning_of_map(own.map) if own.map else ()),
        tag("p", describing.headline(fitted), " ", describing.describe_symmetry(fitted.spectrum)),
        tag("h2", "Particles and settings"),
        table(_particles(stack, project.ruler) | _settings(project)),
        tag("h2", "Notes"),
        tag("ul", *(tag("li", note) for note in project.notes)),
        *(ctf_section(screening, runner) if screening else ()),
        *_eigenimages(fitted, runner),
        *_spectrum(fitted),
        *_examples(stack, denoiser or own.denoiser, runner),
        *(_classes(project, runner) if own.classes else ()),
        *([tag("h2", "Mixture"), tag("p", mixture.summary)] if mixture else ()),
        *(map_section(own.map) if own.map else ()),
        *(() if own.modes is None else variability_section(own.modes)),
        *(measurements_section(project) if own.measurements else ()),
        *methods_section(project),
    ]
    _write_page(path, title, body)


def write_screening(path: Path, project: Project, skipped: Sequence[str]) -> None:
    """Write only the report's first screen and its table of micrographs, which takes no time."""
    screening = screening_of(project)
    assert screening is not None
    body = [*overview(project, screening, skipped), *micrographs_table(screening)]
    _write_page(path, f"Screening of {Path(project.images.name).name}", body)


def _write_page(path: Path, title: str, content: list[Markup]) -> None:
    credit = tag("p", tag("small", f"Written by napari-fbspca {version('napari-fbspca')}."))
    body = [tag("h1", title), *content, credit]
    head = [
        tag("meta", charset="utf-8"),
        tag("meta", name_="viewport", content="width=device-width"),
        tag("meta", http_equiv="Content-Security-Policy", content=_CONTENT_SECURITY_POLICY),
        tag("title", title),
        tag("style", _STYLE),
    ]
    page = tag("html", tag("head", *head), tag("body", *body), lang="en")
    with replacing(path) as draft:
        draft.write_text(f"<!DOCTYPE html>\n{page}", encoding="utf-8", errors="backslashreplace")


def _particles(stack: Stack, ruler: Ruler) -> dict[str, object]:
    count, height, width = stack.shape
    selected = ", selected in an earlier round" if stack.is_selection else ""
    return {
        "File": stack.name,
        "Particles": f"{count:,} of {width} × {height} px{selected}",
        "Pixel size": f"{ruler.length(1):g} {ruler.unit}" if stack.pixel_size else "unknown",
        "CTF in the file": stack.metadata.describe_ctf(),
    } | (
        {}
        if stack.channel is None
        else {"Channel": title_of(stack.channel, stack.sources[0].channels)}
    )


def _settings(project: Project) -> dict[str, object]:
    """Return the options of each step that was run, and any optics given, by their titles."""
    later = project.round.classes, project.round.map
    all_settings = [project.fitted.settings, *(step.settings for step in later if step)]

    def spelt(value: object, declared: Option) -> object:
        if isinstance(value, bool):
            return "yes" if value else "no"
        return declared.unset if value in (None, "auto") else value

    rows = {
        declared.title: spelt(getattr(settings, name), declared)
        for settings in all_settings
        for name, declared in options_of(settings).items()
    }
    given = project.stack.given.stated.items()
    return rows | {f"{QUANTITIES[n].title}, as given": QUANTITIES[n].spelt(v) for n, v in given}


def _eigenimages(fitted: FittedPCA, runner: Runner) -> Iterator[Markup]:
    def draw(component: Component) -> Markup:
        image, radius = fitted.eigenimage(*component).real, fitted.geometry.binned_radius
        picture = thumbnail(image, radius, _THUMBNAIL_SIDE, signed=True)
        return figure(
            picture,
            "k = {}, l = {}".format(*component),
            describing.describe_share(fitted, component),
        )

    shown = fitted.spectrum.by_share[:_MOST_EIGENIMAGES]
    yield tag("h2", "Eigenimages")
    yield tag(
        "p",
        f"The {len(shown)} strongest, with their share of the signal. k is how often a pattern "
        "repeats in one turn, and l its rank within that k. For k > 0, a turned copy has the "
        "same share again."
        if shown
        else "None stands out from the noise.",
    )
    yield sheet(runner.map("Drawing eigenimages", draw, shown))


def _spectrum(fitted: FittedPCA) -> Iterator[Markup]:
    yield tag("h2", "Spectrum")
    yield tag(
        "p",
        "The eigenvalues above the orange noise edge are kept as signal. The bars are each k's "
        "share of that signal; the coloured part is its first eigenimage.",
    )
    yield sheet([spectrum_chart(fitted.spectrum), shares_chart(fitted.spectrum)])


def _examples(stack: Stack, denoiser: Denoiser, runner: Runner) -> Iterator[Markup]:
    few = stack.spread(_EXAMPLES)
    by_classes = isinstance(denoiser, ClassDenoiser)
    yield tag("h2", "Raw and denoised")
    how = BORROWS if by_classes else describing.describe_choice(denoiser.filter)
    yield tag("p", f"Particles from all over the stack, counted from 0. {how}")
    for kind, images in ("raw", few[:]), ("denoised", denoiser.to_array(few, runner)):
        pictures = (thumbnail(image, min(image.shape) / 2, _THUMBNAIL_SIDE) for image in images)
        yield sheet(figure(p, f"{n}, {kind}") for n, p in zip(few.numbers, pictures, strict=True))


def _classes(project: Project, runner: Runner) -> Iterator[Markup]:
    classes, mask = project.classes, project.round.mask
    yield tag("h2", "Class averages")
    yield tag("p", f"{classes.summary} Selected: {mask.sum():,} of {len(mask):,}.")
    labels = classes.assignments.labels
    pictures = class_pictures(classes, project.stack, _THUMBNAIL_SIDE, runner)
    selected = np.bincount(labels[mask & (labels >= 0)], minlength=len(classes.counts))
    facts = zip(
        pictures, classes.counts, classes.resolution_labels(project.ruler), selected, strict=True
    )
    yield sheet(
        figure(
            picture,
            ", ".join(filter(None, [f"class {label}", resolution])),
            counted(count, "particle"),
            f"{kept:,} selected" if kept else "dropped",
            kind="" if kept else "dropped",
        )
        for label, (picture, count, resolution, kept) in enumerate(facts)
    )
