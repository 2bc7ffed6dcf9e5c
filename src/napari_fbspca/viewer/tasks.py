"""What the docks have their workers do."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError, about
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes.class_file import load_saved, saved_stack
from napari_fbspca.pipeline.classes.classification import Classification
from napari_fbspca.pipeline.classes.classify import classify
from napari_fbspca.pipeline.classes.settings import ClassSettings
from napari_fbspca.pipeline.pca.compatibility import check_saved_model
from napari_fbspca.pipeline.pca.denoise import Denoiser
from napari_fbspca.pipeline.pca.fit import fit_surveyed, preview_subset, with_centring
from napari_fbspca.pipeline.pca.settings import Settings
from napari_fbspca.pipeline.pca.survey import Survey, survey
from napari_fbspca.pipeline.running.cluster import runner_at
from napari_fbspca.pipeline.running.runner import Progress, Runner
from napari_fbspca.pipeline.running.transforms import transform_for
from napari_fbspca.viewer.analysis import Analysis
from napari_fbspca.viewer.class_sheet import learning_tiles
from napari_fbspca.viewer.layers import Layer, stack_of
from napari_fbspca.viewer.preview import PAGE_SIZE, mosaic
from napari_fbspca.viewer.selection import ParticleSelection

_SMALL_RADIUS = 80  # its tables take some 30 MB, which may be spent on a guess


class Reporter(Protocol):
    """A `Progress` that can also have an interim result shown."""

    def __call__(self, label: str, done: int, total: int) -> None: ...

    def publish(self, interim: object) -> None: ...


def look_ahead(source: Layer, settings: Settings, progress: Progress) -> Survey:
    """While the user looks at the stack: the radius to propose, and a head start for Run."""
    surveyed = survey(stack_of(source), settings, Runner(progress))
    if surveyed.preparation.binned_radius <= _SMALL_RADIUS:
        transform_for(surveyed.preparation.binned_radius, Runner(progress))
    return surveyed


def analyse(plan: Settings | Survey, scheduler: str, stack: Stack, progress: Reporter) -> Analysis:
    here = Runner(progress)

    def preview(surveyed: Survey) -> None:
        if (subset := preview_subset(stack, surveyed)) is not None:
            analysis = Analysis.of(stack, fit_surveyed(subset, surveyed, here), here)
            progress.publish(replace(analysis, provisional=True))

    with runner_at(scheduler, progress) as runner, about(stack.name):
        surveyed = plan if isinstance(plan, Survey) else survey(stack, plan, here)
        preview(surveyed)
        if surveyed.needs_centring:  # the first picture does not wait for the centres
            surveyed = with_centring(stack, surveyed, here)
            preview(surveyed)
        return Analysis.of(stack, fit_surveyed(stack, surveyed, runner), here)


def apply_model(path: Path, stack: Stack, original: Stack, progress: Progress) -> Analysis:
    """To `stack`; but saved classes go to their own round, made from the `original`."""
    runner = Runner(progress)
    fitted, saved = load_saved(path, runner)
    is_first = not original.is_selection  # which it is not, if the user has closed that
    if (
        saved
        and is_first
        and (own := saved_stack(path, original)) is not None
        and saved[0].belongs_to(own)
    ):
        stack = own
    notes, selection = [f"Model: {path.name}.", *check_saved_model(fitted, stack)], None
    if saved is not None and saved[0].belongs_to(stack):
        selection = ParticleSelection(saved[0], saved=saved[1])
    elif saved is not None:
        notes.append("Its classes belong to another stack, and are left out.")
    distinct = tuple(dict.fromkeys([*notes, *stack.notes, *fitted.notes]))
    analysis = Analysis.of(stack, replace(fitted, notes=distinct), runner, path)
    return replace(analysis, selection=selection)


def find_classes(
    analysis: Analysis, settings: ClassSettings, scheduler: str, progress: Reporter
) -> ParticleSelection:
    def show(averages: Array, counts: Array) -> None:
        progress.publish(
            learning_tiles(averages, counts, analysis.fitted.preparation.binned_radius)
        )

    with runner_at(scheduler, progress) as runner:
        return ParticleSelection(classify(analysis.stack, analysis.fitted, settings, runner, show))


def page_of(
    denoiser: Denoiser, stack: Stack, rows: Sequence[int] | Array, page: int, runner: Runner
) -> Array:
    part = stack.select(rows[page * PAGE_SIZE : (page + 1) * PAGE_SIZE])
    return mosaic(part[:], denoiser.to_array(part, runner))


def page_of_members(
    classes: Classification, stack: Stack, rows: Array, page: int, runner: Runner
) -> Array:
    """In register with their class. They are filtered alone, borrowing nothing."""
    if not rows.size:
        raise InputError("No particle is in this class.")
    return mosaic(*classes.in_register(stack, rows[page * PAGE_SIZE : (page + 1) * PAGE_SIZE]))
