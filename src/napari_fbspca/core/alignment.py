"""Centring without metadata, by iterative alignment to the radial mean.

The mean alone, as in the paper, pulls each view's densest part to the centre, and denoises
worse than no centring. So the leading eigenimages join it: they say how a particle may differ
from the mean without having moved. All of this works on coarsely binned images.
"""

from dataclasses import dataclass
from functools import cache, reduce
from operator import add
from typing import Self

import numpy as np

from napari_fbspca.core import fourier
from napari_fbspca.core.basis.functions import Basis
from napari_fbspca.core.basis.transform import Transform
from napari_fbspca.core.imaging.extent import SMALLEST_RADIUS
from napari_fbspca.core.pca.moments import Moments, Observed
from napari_fbspca.core.pca.spectrum import Spectrum
from napari_fbspca.core.types import Array, Mapper

COARSE_SIDE = 48
_REACH = 4  # coarse pixels: a twelfth of the box
_FINE_SHIFTS = np.linspace(-_REACH, _REACH, 16 * _REACH + 1)
_COMPONENTS = 50
_ROUNDS = 4
_CHUNK = 128


@dataclass(frozen=True, eq=False)
class Aligner:
    """A Gaussian model of centred particles."""

    mean: Array  # (side, side)
    patterns: Array  # (count, side, side) eigenimages, scaled by the root of their weights
    noise_variance: float
    spread: float  # the shifts' standard deviation, in coarse pixels

    @classmethod
    def learn(cls, spectra: Array, relative_radius: float, mapper: Mapper = map) -> "Aligner":
        """Alternate between fitting the model to coarse `spectra` and aligning them to it."""
        side = spectra.shape[1]
        transform = Transform.build(Basis.build(max(relative_radius * side, SMALLEST_RADIUS)))
        chunks = [spectra[start : start + _CHUNK] for start in range(0, len(spectra), _CHUNK)]
        shifts = [np.zeros((len(chunk), 2)) for chunk in chunks]

        def moments(index: int) -> Moments:
            centred = chunks[index].copy()
            fourier.shift(centred, shifts[index])
            return Moments.of(Observed(transform.analyse(fourier.backward(centred))))

        def refit(spread: float) -> Aligner:
            total = reduce(add, mapper(moments, range(len(chunks))))
            return cls._of(total, transform.basis, side, spread)

        aligner = refit(spread=_REACH / 3)
        for _ in range(_ROUNDS):
            shifts = list(mapper(aligner.find, chunks))
            # Estimates are drawn towards zero, so the true shifts spread further than they do.
            aligner = refit(1.3 * float(np.concatenate(shifts).std()) + 0.05)
        return aligner

    @classmethod
    def _of(cls, moments: Moments, basis: Basis, side: int, spread: float) -> Self:
        spectrum = Spectrum.of(moments, [np.ones(size) for size in basis.sizes])
        used, unused = spectrum.kept[:_COMPONENTS], spectrum.kept[_COMPONENTS:]
        # What the patterns leave unexplained acts as noise.
        values = [spectrum.blocks[k].eigenvalues[l - 1] for k, l in unused[:1]]
        variance = float(max([spectrum.noise_variance, *values]))
        patterns = []
        for k, l in used:
            block = spectrum.blocks[k]
            weight = min(block.weights[l - 1], 1 - variance / block.eigenvalues[l - 1])
            image = basis.image(k, block.vectors[:, l - 1], side) * np.sqrt(max(weight, 0))
            patterns += [np.sqrt(2) * image.real, np.sqrt(2) * image.imag] if k else [image.real]
        mean = basis.image(0, spectrum.mean, side).real.astype(np.float32)
        return cls(mean, np.array(patterns, np.float32).reshape(-1, side, side), variance, spread)

    def find(self, spectra: Array) -> Array:
        """The expected (right, down) that centres each image, in that image's pixels."""
        side = len(self.mean)
        images = fourier.backward(fourier.resize(spectra, side).copy())
        upsample = _upsampler()
        log_odds = upsample @ self._log_likelihoods(images) @ upsample.T
        log_odds -= np.add.outer(_FINE_SHIFTS**2, _FINE_SHIFTS**2) / (2 * self.spread**2)
        odds = np.exp(log_odds - log_odds.max(axis=(1, 2), keepdims=True))
        odds /= odds.sum(axis=(1, 2), keepdims=True)
        shifts: Array = np.column_stack([odds.sum(axis=axis) @ _FINE_SHIFTS for axis in (1, 2)])
        return shifts * float(spectra.shape[1] / side)

    def _log_likelihoods(self, images: Array) -> Array:
        """(images, down, right), for whole coarse pixels."""
        templates = np.concatenate([self.mean[None], self.patterns]).reshape(-1, self.mean.size)
        of_mean = templates[1:] @ templates[0]
        scores = np.empty((len(images), 2 * _REACH + 1, 2 * _REACH + 1))
        for down, right in np.ndindex(scores.shape[1:]):
            moved = np.roll(images, (down - _REACH, right - _REACH), axis=(1, 2))
            along = moved.reshape(len(images), -1) @ templates.T
            scores[:, down, right] = along[:, 0] + np.sum((along[:, 1:] - of_mean) ** 2, axis=1) / 2
        return scores / self.noise_variance


@cache
def _upsampler() -> Array:
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    whole = np.arange(-_REACH, _REACH + 1)
    return CubicSpline(whole, np.eye(len(whole)))(_FINE_SHIFTS)
