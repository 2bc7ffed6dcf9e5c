"""Learning the particles' radial profile from the images themselves.

A disk and a ring, each bright and dark, are the starts. Each is replaced a few times by the mean of
what it picks, and the one whose picks have the most merit wins.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from napari_fbspca.core.picking.picking_image import PickingImage
from napari_fbspca.core.picking.responses import Responses
from napari_fbspca.core.picking.scoring import Scored
from napari_fbspca.core.types import Array, Mapper

# Bounds how often a start is replaced by the mean of its picks.
_ITERATIONS = 3
# A profile has converged if it correlates so well with the last. Tuned: another iteration then
# changes nothing.
_SETTLED = 0.98
# Lower peaks are skipped, in standard deviations of the noise. Tuned: they are many, and are never
# picked.
_LEAST_AMPLITUDE = 3.2
# The fewest picks that are averaged. Tuned: the mean of fewer is mostly their own noise.
_FEWEST_PICKS = 8
# The least correlation of a profile with its start. Tuned: under it, the profile has drifted to one
# lump of a particle.
_ALIKE = 0.55
# The radius of the starting disk, in diameters. Tuned.
_DISK_RADIUS = 0.42
# The width of the disk's soft edge, in diameters. Tuned.
_DISK_EDGE = 0.06
# The radius of the starting ring, in diameters. Tuned.
_RING_RADIUS = 0.38
# The σ of the ring's Gaussian cross-section, in diameters. Tuned.
_RING_WIDTH = 0.1


def learn_profile(picking_images: Sequence[PickingImage], mapper: Mapper = map) -> Array:
    """Return the radial profile that picks best in these images, sampled at their `distances`."""
    distances = picking_images[0].distances
    disk = 1 / (1 + np.exp((distances - _DISK_RADIUS) / _DISK_EDGE))
    ring = np.exp(-0.5 * ((distances - _RING_RADIUS) / _RING_WIDTH) ** 2)
    results = list(mapper(partial(_refined, picking_images), [disk, -disk, ring, -ring]))
    results.sort(key=lambda result: -result[1].merit)
    # Specks win by their number, so a profile that finds something brighter among them goes first.
    if results[0][1].typical.is_speck:
        results.sort(key=lambda result: not result[1].typical.is_among_specks)
    best: Array = results[0][0]
    return best


def is_bright(profile: Array) -> bool:
    """Return whether a profile is brighter within the particle than in the gap around it."""
    weights = np.arange(len(profile))
    is_inside = weights < 0.75 * (len(profile) - 1)
    return bool(
        np.average(profile, weights=weights * is_inside) > np.average(profile, weights=weights)
    )


def _scored(picking_images: Sequence[PickingImage], profile: Array) -> Scored:
    responses_by_image = [
        Responses.of(picking_image, picking_image.round_template(profile), _LEAST_AMPLITUDE)
        for picking_image in picking_images
    ]
    return Scored.of(responses_by_image, is_bright=is_bright(profile))


def _refined(picking_images: Sequence[PickingImage], start: Array) -> tuple[Array, Scored]:
    """Return the profile that a start leads to, and its picks."""
    profile, scored = start, _scored(picking_images, start)
    for _ in range(_ITERATIONS):
        picks = [peaks.above(scored.threshold) for peaks in scored.peaks]
        if sum(map(len, picks)) < _FEWEST_PICKS:
            break
        mean = np.sum(
            [
                picking_image.radial_sum(own)
                for picking_image, own in zip(picking_images, picks, strict=True)
            ],
            axis=0,
        )
        if _correlation(mean, start) < _ALIKE:
            break
        has_settled = _correlation(mean, profile) > _SETTLED
        profile, scored = mean, _scored(picking_images, mean)
        if has_settled:
            break
    return profile, scored


def _correlation(profile: Array, other: Array) -> float:
    """Return the correlation of two radial profiles as images: rings count by their length."""
    (first, joint), (_, second) = np.cov(profile, other, aweights=np.arange(len(profile)) + 0.25)
    return float(joint / np.sqrt(first * second))
