"""A whole image as the picker sees it, and its correlation with a template.

An amplitude is the product with a template of zero mean and unit norm, over the image's typical
standard deviation. So in white noise it is a standard normal number.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from napari_fbspca.core.grid import binned, coordinates, radii, ring_means
from napari_fbspca.core.picking.cleaning import without_hot_pixels, without_stripes
from napari_fbspca.core.types import Array, Points

# The fewest pixels that binning leaves across a particle. Tuned: finer detail does not survive a
# radial mean.
_PIXELS_ACROSS = 18
# The σ of the Gaussian blur that is subtracted as background, in diameters. Tuned.
_BACKGROUND = 0.5
# A template's radius, in diameters. Tuned: it covers the particle and the gap around it.
_REACH = 0.65
# Bounds from below the radius of the disk in which a variance is measured, in binned pixels.
_LEAST_REACH = 11
# The fraction of the image whose variances are clipped before their mean is taken. Tuned.
_BUSIEST = 0.05
# The quantile of the local variances that stands for the image's calmest parts. Tuned.
_CALMEST = 0.1
# The floor under the noise variance, as a fraction of the mean variance. Tuned: on an empty
# background, one stray photon must not count as a particle.
_QUIETEST = 0.1
# Bounds the noise variance from below, where the whole image has a variance of one.
_FLOOR = 1e-6
# Hot pixels are removed only above this diameter, in binned pixels. Tuned: a smaller particle could
# be taken for one.
_SHARPEST_PARTICLE = 8
# A flat area is a blank border if it is so many standard deviations from the image's mean. Tuned.
_FAR = 3
# The side of the window for the local noise level, in diameters. Tuned: particles fill too little
# of it to raise its median.
_NOISE_WINDOW = 5
# An area counts as noisier from so many times the typical variance. Tuned: less is within the
# scatter of the estimate.
_NOISIER = 1.3
# An area is empty under this fraction of the usual roughness. Tuned: any noise leaves far more.
_EMPTY = 0.01


@dataclass(frozen=True, eq=False)
class PickingImage:
    """A micrograph that is binned and cleaned for template matching, with its noise levels."""

    binning: int
    diameter: float  # of a particle; like all lengths here, in binned pixels
    allowed: Array  # a mask of the pixels in which a particle may have its centre
    variances: Array  # of the disk around each pixel, in units of the noise's
    noise_ratios: Array  # the noise's variance at each pixel, over that of the whole image
    calm_variance: float  # of the calmest parts, over the typical noise variance
    _padded: Array  # binned, without background, and mirrored past its edges
    _spectrum: Array  # the real FFT of `_padded`
    _deviations: Array  # the noise's standard deviation at each pixel

    @classmethod
    def of(cls, image: Array, diameter: float, mask: Array | None = None) -> Self:
        """Prepare an image. A `mask` of its shape is True where particles may be."""
        binning = binning_for(diameter)
        pixels, diameter = binned(image, binning), diameter / binning
        if diameter > _SHARPEST_PARTICLE:
            pixels = without_hot_pixels(pixels)
        known = _known(pixels)
        allowed = (
            known if mask is None else known & (binned(mask.astype(np.float32), binning) >= 0.5)
        )
        pixels = known * without_stripes(_without_background(pixels, known, _BACKGROUND * diameter))
        margin = max(_LEAST_REACH, _reach(diameter))
        padded = np.pad(pixels, margin, "reflect")
        shape = [scipy.fft.next_fast_len(length, real=True) for length in padded.shape]
        spectrum, squares = scipy.fft.rfft2(padded, shape), scipy.fft.rfft2(padded**2, shape)
        disk = radii(2 * margin + 1) <= margin
        means, energies = (
            _filtered(s, disk / disk.sum(), padded.shape) for s in (spectrum, squares)
        )
        variances = (energies - means**2).clip(0)
        sample = variances[::3, ::3][allowed[::3, ::3]]
        calm, middle = np.quantile(sample, [_CALMEST, 0.5]) if sample.size else (1, 1)
        busy = np.quantile(sample, 1 - _BUSIEST) if sample.size else 1
        typical = max(
            middle, _QUIETEST * np.minimum(sample, busy).mean() if sample.size else 1, _FLOOR
        )
        noise = typical * (ratios := _noise_ratios(pixels, allowed, diameter))
        facts = allowed, variances / noise, ratios, float(calm / typical)
        return cls(binning, diameter, *facts, padded, spectrum, np.sqrt(noise))

    @property
    def template_area(self) -> int:
        return int(np.sum(self._radii <= len(self._radii) // 2))

    @property
    def distances(self) -> Array:
        """The distances from the centre at which a radial profile is sampled, in diameters."""
        return np.arange(_reach(self.diameter) + 1) / self.diameter

    def round_template(self, profile: Array) -> Array:
        """Return the rotationally symmetric template that has this radial profile."""
        template: Array = np.interp(self._radii, np.arange(len(profile)), profile)
        return template

    def template_from(self, image: Array, pixel: float) -> Array:
        """Resample a smooth, square image as a template. `pixel` is its pixel in input pixels."""
        x, y = np.broadcast_arrays(*coordinates(len(self._radii)))
        places = np.array([-y, x]) * (self.binning / pixel) + len(image) // 2
        return scipy.ndimage.map_coordinates(image, places, order=1)

    def amplitudes(self, template: Array) -> Array:
        """Return the cross-correlation with a template by pixel, in units of the noise's σ."""
        inside = self._radii <= _reach(self.diameter)
        template = inside * (template - template[inside].mean())
        template /= np.linalg.norm(template) or 1
        return np.asarray(
            _filtered(self._spectrum, template, self._padded.shape) / self._deviations
        )

    def radial_sum(self, points: Points) -> Array:
        """Add up the radial profiles around points, each in units of its own disk's deviation."""
        side, (rows, columns) = len(self._radii), np.rint(points).astype(int).T
        windows = np.lib.stride_tricks.sliding_window_view(self._padded, (side, side))
        deviations = self._deviations[rows, columns] * np.sqrt(
            self.variances[rows, columns].clip(1)
        )
        total = np.tensordot(1 / deviations, windows[rows, columns], 1)
        return ring_means(total, np.rint(self._radii).astype(int))[: len(self.distances)]

    def in_input(self, points: Points) -> Points:
        """Convert points from binned pixels to those of the input image."""
        return (points + 0.5) * self.binning - 0.5

    @property
    def _radii(self) -> Array:
        """The distance of each pixel of a template from its centre, in binned pixels."""
        return radii(len(self._padded) - len(self._deviations) + 1)


def binning_for(diameter: float) -> int:
    return max(1, int(diameter / _PIXELS_ACROSS))


def _reach(diameter: float) -> int:
    return round(_REACH * diameter)


def _noise_ratios(pixels: Array, allowed: Array, diameter: float) -> Array:
    """Return by pixel how much noisier than usual the image is there, as inside a bright cell."""
    side = max(4, round(diameter))
    steps = np.pad(np.diff(np.diff(pixels, axis=0), axis=1), ((0, 1), (0, 1)), "edge")
    roughness = binned(steps**2, side)
    local = scipy.ndimage.median_filter(roughness, _NOISE_WINDOW, mode="reflect")
    is_used = binned(allowed.astype(np.float32), side) > 0.5
    usual = np.median(local[is_used]) if is_used.any() else 0
    # On an empty background, as among localisations, the roughness is the particles' own.
    is_empty = usual <= _FLOOR or np.quantile(roughness[is_used], _CALMEST) < _EMPTY * usual
    if is_empty or local.max() < _NOISIER * usual:
        return np.ones(pixels.shape, np.float32)
    # The noisier side of a border counts for the blocks that lie on it.
    ratios = scipy.ndimage.maximum_filter(np.where(local > _NOISIER * usual, local / usual, 1), 2)
    blocks = (
        np.minimum(np.arange(n) // side, m - 1)
        for n, m in zip(pixels.shape, local.shape, strict=True)
    )
    return np.asarray(scipy.ndimage.uniform_filter(ratios[np.ix_(*blocks)], side))


def _known(pixels: Array) -> Array:
    """Return a mask of the valid pixels: finite, and not in a blank border.

    Aligning or stitching frames leaves such borders.
    """
    known = np.isfinite(pixels)
    level = np.where(known, pixels, 0)
    if not np.any((level[1:, 1:] == level[:-1, 1:]) & (level[1:, 1:] == level[1:, :-1])):
        return known
    is_flat = scipy.ndimage.maximum_filter(level, 3) == scipy.ndimage.minimum_filter(level, 3)
    if not 0 < is_flat.mean() < 0.5:  # more is the dark background of photon counts
        return known
    rest = level[known & ~scipy.ndimage.maximum_filter(is_flat, 5)].astype(float)
    is_blank = is_flat & (np.abs(level - rest.mean()) > _FAR * rest.std()) if rest.size else False
    return np.asarray(known & ~scipy.ndimage.maximum_filter(is_flat & is_blank, 5))


def _without_background(pixels: Array, known: Array, width: float) -> Array:
    """Standardise an image, and subtract its Gaussian blur of σ = `width` pixels.

    The result is of order one, so float32 holds its squares. It is zero outside `known`.
    """
    values = pixels[known].astype(float) if known.any() else np.zeros(1)
    pixels = np.where(known, (pixels - values.mean()) / (values.std() or 1), 0).astype(np.float32)
    known_fractions = (
        1 if known.all() else scipy.ndimage.gaussian_filter(np.float32(known), width).clip(1e-3)
    )
    return np.asarray(
        known * (pixels - scipy.ndimage.gaussian_filter(pixels, width) / known_fractions)
    )


def _filtered(spectrum: Array, kernel: Array, padded: tuple[int, ...]) -> Array:
    """Cross-correlate a padded image, given by its spectrum, with a kernel, and unpad it."""
    shape = [scipy.fft.next_fast_len(length, real=True) for length in padded]
    product = scipy.fft.irfft2(
        spectrum * scipy.fft.rfft2(np.flip(kernel).astype(np.float32), shape), shape
    )
    return product[len(kernel) - 1 : padded[0], len(kernel) - 1 : padded[1]]
