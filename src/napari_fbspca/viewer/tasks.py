"""Work that the steps leave to worker threads. Each function takes a progress callback last."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from napari_fbspca.core.maps.volume import ball_of
from napari_fbspca.core.types import Array, Volume
from napari_fbspca.errors import InputError
from napari_fbspca.io.channels import has_frames
from napari_fbspca.io.kinds import kind_of_micrographs
from napari_fbspca.io.layout import Channel
from napari_fbspca.io.picks.picks import box_for
from napari_fbspca.io.sheets import overlay
from napari_fbspca.io.stack import Stack
from napari_fbspca.kinds import Kind
from napari_fbspca.pipeline.classes.classification import Classification
from napari_fbspca.pipeline.classes.exports import aligned_channels
from napari_fbspca.pipeline.pca.fitted import FittedPCA
from napari_fbspca.pipeline.picking.candidates import Candidates, Mask
from napari_fbspca.pipeline.picking.in_place import denoised_in_place
from napari_fbspca.pipeline.picking.pickers import pick_by_averages
from napari_fbspca.pipeline.preprocessing.preprocessor import Preprocessor
from napari_fbspca.pipeline.preprocessing.sample import read_sample
from napari_fbspca.pipeline.preprocessing.settings import FitSettings
from napari_fbspca.pipeline.preprocessing.size_images import SizeImages
from napari_fbspca.pipeline.preprocessing.survey import kind_in_pixels, survey, varied_images
from napari_fbspca.pipeline.running.runner import EarlyStop, Progress, Runner
from napari_fbspca.project.fingerprint import fingerprint_of
from napari_fbspca.project.picking import Picking
from napari_fbspca.project.rounds import Result
from napari_fbspca.project.state import Project
from napari_fbspca.project.steps import FIT
from napari_fbspca.viewer.circles import MOST_PARTICLES, SizeSheet
from napari_fbspca.viewer.class_sheet import average_tiles
from napari_fbspca.viewer.pair_sheet import PairContrast, PairSheet, Rows
from napari_fbspca.viewer.pictures import EXAMPLES, VOXELS, View, draw_ahead
from napari_fbspca.viewer.tiling import Tiling

# In binned pixels. Up to this radius the basis tables, some 30 MB, are built before Run is pressed.
_SMALL_RADIUS = 80
# The most of its time that a job waits for interim pictures to be drawn.
_DRAWING_TIME_FRACTION = 0.2


class Reporter(Protocol):
    """A `Progress` that can also have an interim result shown, which the user may want to keep."""

    stop: EarlyStop

    def __call__(self, label: str, done: int, total: int) -> None: ...

    def publish(self, interim: object) -> None: ...


class Provisional(NamedTuple):
    """The result of a fit to a part of the stack."""

    result: Result


def look_ahead(stack: Stack, settings: FitSettings, progress: Reporter) -> SizeSheet:
    """Work ahead while the user looks at a new stack, and return the sheet to judge its radius on.

    The survey is published first. It has the radius to propose, and gives Run a head start.
    """
    surveyed = survey(stack, settings, Runner(progress))
    if surveyed.preprocessor.geometry.binned_radius <= _SMALL_RADIUS:
        surveyed.preprocessor.geometry.sampling.transform(Runner(progress))
    progress.publish(surveyed)
    fingerprint_of(stack)
    return size_sheet(stack, surveyed.preprocessor, progress)


def look_at_images(picking: Picking, progress: Reporter) -> Kind | None:
    """Work ahead while the user looks at new whole images, and return a guess of their kind.

    First it publishes the particles' diameter, and whether the images are frames of one field.
    """
    runner, first = Runner(progress), picking.micrographs[0]
    diameter = picking.measured_diameter(runner)
    progress.publish((diameter, has_frames(first.source)))
    if kind := picking.known.kind or kind_of_micrographs(picking.micrographs):
        return kind
    trial = replace(picking, known=replace(picking.known, micrographs=(first,)), diameter=diameter)
    with suppress(InputError):  # There may be too few particles. Run says so.
        boxes = trial.with_candidates(trial.search(runner)).picks.boxed(box_for(diameter), None)
        # The CTF step looks for Thon rings, which takes longer than all of this.
        return kind_in_pixels(varied_images(read_sample(boxes, runner)), boxes, lambda: False)
    return None


def size_sheet(stack: Stack, preprocessor: Preprocessor, progress: Progress) -> SizeSheet:
    """Return the average and a few low-pass filtered particles, to judge the radius on."""
    filtered = SizeImages.of(stack, preprocessor, MOST_PARTICLES, Runner(progress))
    return SizeSheet.of(filtered, stack.shape[1:])


def previews(project: Project, progress: Reporter) -> Callable[[FittedPCA], None]:
    """Return a callback that publishes provisional fits, with their pictures drawn."""

    def publish(fitted: FittedPCA) -> None:
        result = FIT.result(project, fitted)
        draw_ahead(FIT.put(project, result), is_provisional=True)
        progress.publish(Provisional(result))

    return publish


def interim_averages(project: Project, progress: Reporter) -> Callable[[Array, Array], None]:
    """Return a callback that publishes the tiles of class averages that are being learnt."""
    radius = project.fitted.geometry.binned_radius
    return _paced(lambda averages, counts: average_tiles(averages, counts, radius), progress)


def interim_maps(progress: Reporter) -> Callable[[Volume], None]:
    """Return a callback that publishes the voxels of a growing map."""
    return _paced(lambda volume: ball_of(volume, VOXELS), progress)


def _paced(draw: Callable[..., object], progress: Reporter) -> Callable[..., None]:
    """Return a callback that publishes a picture of its arguments, as often as time allows."""
    due = 0.0

    def publish(*interim: object) -> None:
        nonlocal due
        if (started := time.monotonic()) > due:
            progress.publish(draw(*interim))
            due = started + (time.monotonic() - started) / _DRAWING_TIME_FRACTION

    return publish


def pick_again(project: Project, mask: Mask | None, progress: Progress) -> Candidates:
    """Pick with the kept class averages as templates. A class is kept if any member is."""
    classes, picking, labels = project.classes, project.picking, project.classes.assignments.labels
    assert picking is not None
    kept = (
        np.bincount(labels[project.round.mask & (labels >= 0)], minlength=len(classes.counts)) > 0
    )
    return pick_by_averages(
        picking.known, project.stack, classes, kept, picking.diameter, Runner(progress), mask
    )


def in_place(project: Project, number: int, progress: Progress) -> Array:
    """Return a whole image with only its kept particles, denoised."""
    own, stack = project.round, project.stack.select(project.round.mask)
    shifts = own.classes.assignments.shifts[own.mask] if own.classes else np.zeros((len(stack), 2))
    return denoised_in_place(stack, shifts, own.denoiser, number, Runner(progress))


def page_of(view: View, rows: Rows, tiling: Tiling, progress: Progress) -> PairSheet:
    """Draw these particles of the analysed stack, raw beside denoised."""
    part = view.project.stack.select(rows)
    raw = part[:]
    if len(part):
        denoised = view.round.denoiser.to_array(part, Runner(progress))
        return PairSheet.of(*view.fit.contrast.stretched(raw, denoised), rows, tiling)
    return PairSheet.of(raw, raw, rows, tiling)


def page_of_members(
    classes: Classification, stack: Stack, rows: Rows, tiling: Tiling, progress: Progress
) -> PairSheet:
    """Draw these particles aligned to their class, raw beside individually denoised.

    With channels, the one that aligned them stands beside the overlay of all.
    """
    if not len(rows):
        raise InputError("No particle is in this class.")
    if stack.channels:
        images = aligned_channels(stack.select(rows), classes.assignments[np.asarray(rows)])
        own = images[:, stack.channel] if stack.channel is not None else images.mean(axis=1)
        grey = overlay(own[:, None], [Channel("grey", (1, 1, 1))])
        page = PairSheet.of(grey, overlay(images, stack.channels), rows, tiling)
        return replace(page, titles=("aligned by", "all channels"))
    # These images are preprocessed to one grey scale, so the raw stack's contrast does not fit.
    examples = np.linspace(0, len(stack) - 1, EXAMPLES).astype(int)
    contrast = PairContrast.of(*classes.in_register(stack, np.unique(examples)), is_absolute=True)
    pairs = contrast.stretched(*classes.in_register(stack, np.asarray(rows)))
    return PairSheet.of(*pairs, rows, tiling)
