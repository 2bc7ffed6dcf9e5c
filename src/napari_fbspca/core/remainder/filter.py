"""Filtering what a denoiser leaves: the model of its noise, and what stands out of that.

Filters that are learnt from a stack serve its usual features. A rare one, such as a protein that is
bound to a few particles, hardly counts in the mean error, and would be weakened. So whatever is
significant in the residual is put back.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from napari_fbspca.core.imaging.noise import interpolate_radial_filter
from napari_fbspca.core.remainder.blend import gains_of
from napari_fbspca.core.remainder.cosines import (
    cosine_frequencies,
    cosine_matrix,
    from_cosines,
    to_cosines,
)
from napari_fbspca.core.remainder.patches import PatchMixture
from napari_fbspca.core.types import Array, Mapper

_ANSCOMBE = 3 / 8  # Added to a count, this gives its square root the most even variance.
# The share of the images of pure noise in which something may stand out by chance. Each such blob
# can outweigh the whole error of a faint particle.
_FALSE_ALARMS = 0.001


@dataclass(frozen=True, eq=False)
class StationaryNoise:
    """Gaussian noise that is as strong everywhere, and has a radial power spectrum."""

    power: Array  # the variance of a cosine's coefficient, at `noise.FREQUENCIES`

    def draw(self, images: Array, rng: np.random.Generator) -> Array:
        """Return a new sample of the noise that these images have."""
        white = rng.standard_normal(images.shape, np.float32)
        return from_cosines(white * self._deviations(images))

    def stabilised(self, images: Array) -> Array:
        """Return the images in a form whose noise is white, with a variance of one."""
        return from_cosines(to_cosines(images) / self._deviations(images))

    def destabilised(self, images: Array) -> Array:
        """Take denoised images from the form of `stabilised` back to the original one."""
        return from_cosines(to_cosines(images) * self._deviations(images))

    def standardised(self, residuals: Array, estimates: Array) -> Array:
        """Return the residuals about these estimates as white noise with a variance of one."""
        return self.stabilised(residuals)

    def destandardised(self, residuals: Array, estimates: Array) -> Array:
        """Take residuals from the form of `standardised` back to the original one."""
        return self.destabilised(residuals)

    def _deviations(self, images: Array) -> Array:
        return np.sqrt(interpolate_radial_filter(self.power, cosine_frequencies(images.shape)))


@dataclass(frozen=True)
class CountingNoise:
    """Shot noise, whose variance follows each pixel's light. See `StationaryNoise` for its uses."""

    photon: float  # the value of one photon
    pedestal: float  # the background light that has been subtracted

    def draw(self, images: Array, rng: np.random.Generator) -> Array:
        deviations = self.photon * np.sqrt(self._counts(images))
        return np.asarray(deviations * rng.standard_normal(images.shape, np.float32))

    def stabilised(self, images: Array) -> Array:
        return np.asarray(2 * np.sqrt(self._counts(images) + _ANSCOMBE))

    def destabilised(self, images: Array) -> Array:
        # Denoising estimates the mean of the roots, which is not the root of the mean count.
        roots, means = _mean_roots()
        counts = np.where(
            images < roots[-1], np.interp(images, roots, means), images**2 / 4 - 1 / 8
        )
        return np.asarray(counts * self.photon - self.pedestal, np.float32)

    def standardised(self, residuals: Array, estimates: Array) -> Array:
        return np.asarray(residuals / self._deviations(estimates))

    def destandardised(self, residuals: Array, estimates: Array) -> Array:
        return np.asarray(residuals * self._deviations(estimates))

    def _counts(self, images: Array) -> Array:
        return np.asarray(((images + self.pedestal) / self.photon).clip(0))

    def _deviations(self, estimates: Array) -> Array:
        """Return each pixel's standard deviation. It is at least that of one stray photon."""
        return np.asarray(self.photon * np.sqrt(self._counts(estimates) + 1))


NoiseModel = StationaryNoise | CountingNoise


@cache
def _mean_roots() -> tuple[Array, Array]:
    """Return the mean of Anscombe's root of Poisson counts, and the mean counts up to 10."""
    means, counts = np.linspace(0, 10, 101), np.arange(40)
    ratios = np.where(counts > 0, means[:, None] / counts.clip(1), np.exp(-means)[:, None])
    return np.cumprod(ratios, axis=1) @ (2 * np.sqrt(counts + _ANSCOMBE)), means


def outstanding(residuals: Array, added: Array | None = None) -> Array:
    """Return the significant part of (n, y, x) residuals in white noise of variance one.

    `added` is what the blend has added to the eigenimages' estimate. A spot that it has kept in
    part is judged as a whole, and then the rest of it is returned too.
    """
    shape, found = residuals.shape[1:], np.zeros_like(residuals)
    squares, cosines = cosine_frequencies(shape) ** 2, to_cosines(residuals)
    of_added = None if added is None else to_cosines(added)
    for width in 2.0 ** np.arange(-1, np.log2(min(shape) / 8) + 0.5):
        blur = np.exp(-2 * (np.pi * width) ** 2 * squares).astype(np.float32)
        scores = from_cosines(cosines * blur) / _deviations(width, shape)
        is_there = np.abs(scores) > _limit(shape, _FALSE_ALARMS)
        if of_added is not None:
            spot = blur - blur**9  # less a blur three times as wide, so that plateaus do not count
            kept = from_cosines(of_added * (spot / np.sqrt(np.mean(spot**2))))
            lost = scores * np.sign(kept)
            is_there |= (np.abs(kept) + lost > _limit(shape, 1)) & (
                np.minimum(np.abs(kept), lost) > 1
            )
        if len(rows := np.flatnonzero(is_there.any(axis=(1, 2)))):
            # A feature's flanks are under the limit, so the support reaches a little past it.
            support = from_cosines(to_cosines(is_there[rows].astype(np.float32)) * blur)
            # Half the width keeps the feature's peak, which the width that finds it would halve.
            found[rows] += (4 * support).clip(0, 1) * from_cosines(cosines[rows] * blur**0.25)
            cosines[rows] = to_cosines(residuals[rows] - found[rows])
    return found


def has_outstanding(batches: Sequence[Array], mapper: Mapper = map) -> bool:
    """Tell whether more stands out in batches of residuals than false alarms would explain."""
    expected = _FALSE_ALARMS * sum(map(len, batches))

    def alarms(residuals: Array) -> float:
        limit = _limit(residuals.shape[1:], _FALSE_ALARMS)
        return float(np.vdot(outstanding(residuals), residuals)) / limit**2

    return bool(sum(mapper(alarms, batches)) > expected + 3 * np.sqrt(expected + 1))


def _limit(shape: tuple[int, ...], alarms: float) -> float:
    """Return the standard deviations that noise passes under so many times in an image."""
    return float(np.sqrt(2 * np.log(np.prod(shape) / alarms)))


def _deviations(width: float, shape: tuple[int, ...]) -> Array:
    """Return the standard deviation of blurred white noise at each pixel; it rises at the edges."""

    def along(length: int) -> Array:
        power = np.exp(-((np.pi * width * np.arange(length) / length) ** 2))
        return np.asarray(np.sqrt(power @ cosine_matrix(length) ** 2))

    return np.asarray(np.outer(along(shape[0]), along(shape[1])), np.float32)


@dataclass(frozen=True, eq=False)
class RemainderFilter:
    """A blend of the noisy image, its estimate from the eigenimages, and one from its patches."""

    noise: NoiseModel
    weights: Array  # (2 or 3, bands) of those three, at `blend.BANDS`
    patches: PatchMixture | None = None

    def __call__(self, noisy: Array, estimates: Array) -> Array:
        """Return what is to be added to the (n, y, x) estimates of these noisy images."""
        blended = self.blended(noisy, estimates)
        rare = outstanding(
            *(self.noise.standardised(x, blended) for x in (noisy - blended, blended - estimates))
        )
        if len(rows := np.flatnonzero(rare.any(axis=(1, 2)))):
            blended[rows] += self.noise.destandardised(rare[rows], blended[rows])
        return np.asarray(blended - estimates)

    def blended(self, noisy: Array, estimates: Array) -> Array:
        parts = [noisy, estimates]
        if self.patches is not None:
            parts.append(by_patches(self.patches, self.noise, noisy))
        pairs = zip(gains_of(self.weights, noisy.shape), parts, strict=True)
        return from_cosines(np.sum([gains * to_cosines(part) for gains, part in pairs], axis=0))


def by_patches(patches: PatchMixture, noise: NoiseModel, noisy: Array) -> Array:
    """Denoise (n, y, x) images by a mixture that was learnt from `noise.stabilised` ones."""
    return noise.destabilised(patches.denoise(noise.stabilised(noisy)))
