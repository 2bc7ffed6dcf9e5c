"""Learning the particles' radial profile from the images themselves.

A disk and a ring, each bright and dark, are the starts. Each is replaced a few times by the mean of
what it picks, and the one whose picks explain the most wins.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from napari_fbspca.core.picking.field import Field
from napari_fbspca.core.picking.peaks import NOISE_LIMIT, Peaks, pooled, propose_threshold
from napari_fbspca.core.types import Array, Mapper

_ROUNDS = 3
_FEWEST_PICKS = 8  # the mean of fewer is mostly their own noise
_ALIKE = 0.55  # a correlation with the start; under it, a profile has slid to a particle's lump
# In diameters.
_DISK_RADIUS, _DISK_EDGE, _RING_RADIUS, _RING_WIDTH = 0.42, 0.06, 0.38, 0.1


def learn_profile(fields: Sequence[Field], mapper: Mapper = map) -> Array:
    distances = fields[0].distances
    disk = 1 / (1 + np.exp((distances - _DISK_RADIUS) / _DISK_EDGE))
    ring = np.exp(-0.5 * ((distances - _RING_RADIUS) / _RING_WIDTH) ** 2)
    results = list(mapper(partial(_refined, fields), [disk, -disk, ring, -ring]))
    best: Array = max(results, key=lambda result: result[1])[0]
    return best


def peaks_of(field: Field, profile: Array) -> Peaks:
    return Peaks.of(field.scores(field.round_template(profile)), field.diameter)


def _refined(fields: Sequence[Field], start: Array) -> tuple[Array, float]:
    """The profile, and how much more it explains than its negative does."""
    profile, peaks = start, [peaks_of(field, start) for field in fields]
    for _ in range(_ROUNDS):
        threshold = propose_threshold(pooled(peaks))
        if np.sum(pooled(peaks) >= threshold) < _FEWEST_PICKS:
            break
        pairs = zip(fields, peaks, strict=True)
        mean = np.sum([field.radial_sum(own.above(threshold)) for field, own in pairs], axis=0)
        if _correlation(mean, start) < _ALIKE:
            break
        profile, peaks = mean, [peaks_of(field, mean) for field in fields]
    decoys = [peaks_of(field, -profile) for field in fields]
    return profile, _explained(peaks) - _explained(decoys)


def _explained(peaks: Sequence[Peaks]) -> float:
    return float(np.sum((pooled(peaks) ** 2 - NOISE_LIMIT**2).clip(0)))


def _correlation(profile: Array, other: Array) -> float:
    """As images, in which a ring counts by its length."""
    (first, joint), (_, second) = np.cov(profile, other, aweights=np.arange(len(profile)) + 0.25)
    return float(joint / np.sqrt(first * second))
