"""Picking with nothing but a diameter: learn a round template from a few images, then try all."""

from collections.abc import Sequence
from functools import partial
from numbers import Real

import numpy as np

from napari_fbspca.core.picking.field import Field, binning_for
from napari_fbspca.core.picking.peaks import (
    Peaks,
    coloured_noise_limit,
    contested,
    pooled,
    propose_threshold,
)
from napari_fbspca.core.picking.profile import learn_profile
from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.picks.micrographs import Micrograph
from napari_fbspca.io.source import LARGEST_SIDE
from napari_fbspca.pipeline.picking.candidates import Candidates
from napari_fbspca.pipeline.running.runner import Runner, threads_for

SMALLEST_DIAMETER = 4
_LEARNT_IMAGES, _LEARNT_SIDE = 3, 1200  # binned pixels: room for a thousand particles in each


def pick_by_diameter(
    micrographs: Sequence[Micrograph], diameter: float, runner: Runner
) -> Candidates:
    _check(micrographs, diameter)
    threads = threads_for(max(micrographs[0].shape))
    few = micrographs[:: -(-len(micrographs) // _LEARNT_IMAGES)]
    fields = list(runner.map("Reading", partial(_middle, diameter), few, threads))
    profile = learn_profile(fields, runner.mapper("Learning the particles' profile"))
    find = partial(_find, diameter, profile)
    peaks, winners = zip(*runner.map("Picking", find, micrographs, threads), strict=True)
    least = coloured_noise_limit(np.concatenate(winners))
    return Candidates.of(peaks, propose_threshold(pooled(peaks), least))


def _middle(diameter: float, micrograph: Micrograph) -> Field:
    side = _LEARNT_SIDE * binning_for(diameter)
    top, left = (max(0, (length - side) // 2) for length in micrograph.shape)
    return Field.of(micrograph.read()[top : top + side, left : left + side], diameter)


def _find(diameter: float, profile: Array, micrograph: Micrograph) -> tuple[Peaks, Array]:
    field = Field.of(micrograph.read(), diameter)
    scores = field.scores(field.round_template(profile))
    peaks, decoys = Peaks.of(scores, field.diameter), Peaks.of(-scores, field.diameter)
    return Peaks(field.in_input(peaks.points), peaks.scores), contested(
        peaks, decoys, field.diameter
    )


def _check(micrographs: Sequence[Micrograph], diameter: float) -> None:
    for micrograph in micrographs:
        (height, width), name = micrograph.shape, micrograph.source.path or micrograph.title
        if max(height, width) > LARGEST_SIDE:
            raise InputError(
                f"{name}: it has {width:,} × {height:,} px, but the limit for picking is "
                f"{LARGEST_SIDE:,} px a side. Crop it, or bin it."
            )
        largest = min(height, width) // 2
        if not (isinstance(diameter, Real) and SMALLEST_DIAMETER <= diameter <= largest):
            raise InputError(
                f"{name}: a diameter of {diameter} px does not suit its {width:,} × {height:,} px. "
                f"Give it in pixels, from {SMALLEST_DIAMETER} to half the image."
            )
