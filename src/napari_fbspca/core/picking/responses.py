"""The peaks of an image's correlation with a template or its negative, and their features."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from napari_fbspca.core.grid import binned
from napari_fbspca.core.picking.peaks import LOWEST_SCORE, NOISE_LIMIT, Peaks
from napari_fbspca.core.picking.picking_image import PickingImage
from napari_fbspca.core.types import Array, Points

# The distances from a peak at which a ridge is tested, in diameters. Tuned: a particle ends before
# the last of them.
_ALONG_A_RIDGE = np.array([0.35, 0.7, 1.05, 1.4])
# The directions in which a ridge is looked for, in radians. Tuned.
_DIRECTIONS = np.linspace(0, 2 * np.pi, 48, endpoint=False)
# An area is rough if its RMS amplitude is so many times that of the image's calmest fifth. Tuned:
# uneven ice differs less.
_ROUGH = 2
# A ridge stays above this fraction of its peak's amplitude. Tuned.
_RIDGE = 0.5


@dataclass(frozen=True, eq=False)
class Responses:
    """The correlation peaks of one image, with the features by which they are scored.

    Peaks of the template's negative are "decoys": they show how high noise and texture score. Each
    array has one entry for each peak.
    """

    points: Points  # in binned pixels
    amplitudes: Array  # in standard deviations of the noise; positive for decoys too
    is_decoy: Array
    variances: Array  # of the disk around each, in units of the noise's
    noise_ratios: Array  # the local noise variance, over that of the whole image
    is_on_ridge: Array  # an edge, a stripe or a scale bar
    is_in_rough_area: Array  # where amplitudes are high all around, as on carbon or in a crowd
    diameter: float  # of a particle, in binned pixels
    template_area: int  # in binned pixels
    calm_variance: float  # of the image's calmest parts, in units of the noise's

    @classmethod
    def of(cls, picking_image: PickingImage, template: Array, least: float = LOWEST_SCORE) -> Self:
        """Find the peaks and decoys with an amplitude over `least`, where particles are allowed."""
        amplitudes = picking_image.amplitudes(template)
        picks = Peaks.of(amplitudes, picking_image.diameter, least=least)
        decoys = Peaks.of(-amplitudes, picking_image.diameter, least=max(least, 0.7 * NOISE_LIMIT))
        points = np.vstack([picks.points, decoys.points])
        heights = np.append(picks.scores, -decoys.scores)
        pixels = tuple(np.rint(points).astype(int).T)
        kept = picking_image.allowed[pixels]
        points, heights = points[kept], heights[kept]
        return cls(
            points,
            np.abs(heights),
            heights < 0,
            picking_image.variances[pixels][kept],
            picking_image.noise_ratios[pixels][kept],
            _are_on_ridges(amplitudes, points, heights, picking_image.diameter),
            _are_in_rough_areas(amplitudes, points, picking_image),
            picking_image.diameter,
            picking_image.template_area,
            picking_image.calm_variance,
        )

    @property
    def correlations(self) -> Array:
        """The normalised cross-correlation with the template at each peak, from 0 to 1."""
        return np.asarray(self.amplitudes / np.sqrt(self.template_area * self.variances.clip(1e-9)))


def _are_on_ridges(amplitudes: Array, points: Points, heights: Array, diameter: float) -> Array:
    """Return whether the amplitude stays high all along some line from each peak."""
    steps = np.stack([np.sin(_DIRECTIONS), np.cos(_DIRECTIONS)]) * diameter
    lowest = np.ones((len(points), len(_DIRECTIONS)))
    for distance in _ALONG_A_RIDGE:
        places = np.rint(points[:, :, None] + distance * steps).astype(int)
        rows, columns = np.moveaxis(places, 1, 0)
        inside = (
            (rows >= 0)
            & (rows < len(amplitudes))
            & (columns >= 0)
            & (columns < amplitudes.shape[1])
        )
        lowest = np.minimum(
            lowest, amplitudes[rows * inside, columns * inside] * inside / heights[:, None]
        )
    return np.asarray(lowest.max(axis=1, initial=0) > _RIDGE)


def _are_in_rough_areas(amplitudes: Array, points: Points, picking_image: PickingImage) -> Array:
    """Return whether each point lies in or next to an area where all amplitudes are high."""
    side = round(picking_image.diameter)
    blocks = scipy.ndimage.median_filter(binned(amplitudes**2, side), 3)
    allowed = blocks[binned(picking_image.allowed.astype(np.float32), side) > 0.5]
    calm = max(1, np.quantile(allowed, 0.2)) if allowed.size else np.inf
    is_rough = scipy.ndimage.binary_dilation(blocks > _ROUGH**2 * calm)
    return np.asarray(
        is_rough[*np.minimum(points // side, np.subtract(blocks.shape, 1)).astype(int).T]
    )
