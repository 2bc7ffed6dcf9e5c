"""A whole image as the picker sees it, and its correlation with a template.

A score is the product with a template of zero mean and unit norm, over the image's typical standard
deviation. So white noise scores like a standard normal number. The busiest parts of the image are
turned down to the level of the rest, so that dirt gains nothing by its contrast.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from napari_fbspca.core.grid import binned, coordinates, radii, ring_means
from napari_fbspca.core.types import Array, Points

_PIXELS_ACROSS = 18  # at least, after binning; finer detail does not survive a radial mean
# In diameters.
_BACKGROUND = 0.5  # the width of the Gaussian that is taken off
_REACH = 0.65  # of a template: the particle, and the gap around it
_LEAST_REACH = 11  # pixels, over which a standard deviation is measured
_BUSIEST = 0.05  # of the image
_FAR = 3  # standard deviations
_QUIETEST = 0.1  # of the mean variance: on no background, one stray photon must not be a particle


@dataclass(frozen=True, eq=False)
class Field:
    binning: int
    diameter: float  # in binned pixels, as all else here
    _padded: Array  # binned, without background, and mirrored past its edges
    _spectrum: Array
    _deviations: Array

    @classmethod
    def of(cls, image: Array, diameter: float) -> Self:
        binning = binning_for(diameter)
        pixels, diameter = binned(image, binning), diameter / binning
        known = _known(pixels)
        pixels = _without_background(pixels, known, _BACKGROUND * diameter)
        margin = max(_LEAST_REACH, _reach(diameter))
        padded = np.pad(pixels, margin, "reflect")
        shape = [scipy.fft.next_fast_len(length, real=True) for length in padded.shape]
        spectrum, squares = scipy.fft.rfft2(padded, shape), scipy.fft.rfft2(padded**2, shape)
        disk = radii(2 * margin + 1) <= margin
        means, energies = (
            _filtered(s, disk / disk.sum(), padded.shape) for s in (spectrum, squares)
        )
        variances = energies - means**2
        middle, busy = np.quantile(variances[known], [0.5, 1 - _BUSIEST]) if known.any() else (1, 1)
        typical = max(middle, _QUIETEST * variances.mean(), 1e-12)
        excess = variances / max(busy, typical)
        return cls(binning, diameter, padded, spectrum, np.sqrt(typical * excess.clip(1)))

    @property
    def distances(self) -> Array:
        """From the centre, at which a radial profile has its values; in diameters."""
        return np.arange(_reach(self.diameter) + 1) / self.diameter

    def round_template(self, profile: Array) -> Array:
        template: Array = np.interp(self._radii, np.arange(len(profile)), profile)
        return template

    def template_from(self, image: Array, pixel: float) -> Array:
        """From a smooth, square image whose pixel is so many of the input's."""
        x, y = np.broadcast_arrays(*coordinates(len(self._radii)))
        places = np.array([-y, x]) * (self.binning / pixel) + len(image) // 2
        return scipy.ndimage.map_coordinates(image, places, order=1)

    def scores(self, template: Array) -> Array:
        """With the template centred on each pixel."""
        inside = self._radii <= _reach(self.diameter)
        template = inside * (template - template[inside].mean())
        template /= np.linalg.norm(template) or 1
        scores: Array = _filtered(self._spectrum, template, self._padded.shape) / self._deviations
        return scores

    def radial_sum(self, points: Points) -> Array:
        """Of the profiles around these points, each in units of its local standard deviation."""
        side, (rows, columns) = len(self._radii), np.rint(points).astype(int).T
        windows = np.lib.stride_tricks.sliding_window_view(self._padded, (side, side))
        total = np.tensordot(1 / self._deviations[rows, columns], windows[rows, columns], 1)
        return ring_means(total, np.rint(self._radii).astype(int))[: len(self.distances)]

    def in_input(self, points: Points) -> Points:
        return (points + 0.5) * self.binning - 0.5

    @property
    def _radii(self) -> Array:
        """Of a template's pixels."""
        return radii(len(self._padded) - len(self._deviations) + 1)


def binning_for(diameter: float) -> int:
    return max(1, int(diameter / _PIXELS_ACROSS))


def _reach(diameter: float) -> int:
    return round(_REACH * diameter)


def _known(pixels: Array) -> Array:
    """Not NaN, and not in the blank border that aligning or stitching leaves."""
    known = np.isfinite(pixels)
    level = np.where(known, pixels, 0)
    is_flat = scipy.ndimage.maximum_filter(level, 3) == scipy.ndimage.minimum_filter(level, 3)
    if not 0 < is_flat.mean() < 0.5:  # more is the dark background of photon counts
        return known
    rest = level[known & ~scipy.ndimage.maximum_filter(is_flat, 5)].astype(float)
    is_blank = is_flat & (np.abs(level - rest.mean()) > _FAR * rest.std()) if rest.size else False
    return np.asarray(known & ~scipy.ndimage.maximum_filter(is_flat & is_blank, 5))


def _without_background(pixels: Array, known: Array, width: float) -> Array:
    """Of order one, where float32 holds their squares; and zero where they are not known."""
    values = pixels[known].astype(float) if known.any() else np.zeros(1)
    pixels = np.where(known, (pixels - values.mean()) / (values.std() or 1), 0).astype(np.float32)
    shares = (
        1 if known.all() else scipy.ndimage.gaussian_filter(np.float32(known), width).clip(1e-3)
    )
    return np.asarray(known * (pixels - scipy.ndimage.gaussian_filter(pixels, width) / shares))


def _filtered(spectrum: Array, kernel: Array, padded: tuple[int, ...]) -> Array:
    """A padded image's product with a kernel, at each pixel of the image itself."""
    shape = [scipy.fft.next_fast_len(length, real=True) for length in padded]
    product = scipy.fft.irfft2(
        spectrum * scipy.fft.rfft2(np.flip(kernel).astype(np.float32), shape), shape
    )
    return product[len(kernel) - 1 : padded[0], len(kernel) - 1 : padded[1]]
