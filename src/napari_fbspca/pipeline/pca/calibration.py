"""Measuring a denoiser's error on a sample of the user's images, to settle its remainder's filter.

The sample is denoised twice: as it is, and with a probe of fresh noise. See `core.remainder.blend`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Self

import numpy as np

from napari_fbspca.core import fourier
from napari_fbspca.core.grid import central_square, ring_means
from napari_fbspca.core.imaging.noise import FREQUENCIES
from napari_fbspca.core.pca.wiener import own_influence
from napari_fbspca.core.remainder.blend import BANDS, Products, best_weights, gains_of
from napari_fbspca.core.remainder.cosines import cosine_frequencies, to_cosines
from napari_fbspca.core.remainder.filter import (
    CountingNoise,
    NoiseModel,
    RemainderFilter,
    StationaryNoise,
    by_patches,
    has_outstanding,
)
from napari_fbspca.core.remainder.patches import SIDE, PatchMixture
from napari_fbspca.core.types import Array
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.pca.denoise import Denoiser
from napari_fbspca.pipeline.pca.fitted import Calibration, FittedPCA
from napari_fbspca.pipeline.preprocessing.batch import Batch
from napari_fbspca.pipeline.preprocessing.centring import Centring
from napari_fbspca.pipeline.running.runner import Runner

_LABEL = "Measuring the error"
# Bound the sample, in pixels and in images.
_SAMPLE_PIXELS = 2**20
_SAMPLE_IMAGES = 8, 512
_PARTS = 8  # The sample is split into so many parts, whose differences show the role of chance.
# The probe's strength, relative to the noise. It is weak enough for a derivative, and strong enough
# that float32 resolves it.
_STEP = 0.25
# The noise is taken to be this much stronger when weights are chosen. Its spectrum is known to 2%,
# and the few percent of noise that would otherwise pass can outweigh a faint particle.
_NOISE_MARGIN = 1.05
# A further estimate costs time, and is used only if it takes this share off the error: 0.1 dB.
_WORTHWHILE = 0.023
# With a CTF the remainder doubles the time of denoising, and must take off more: 0.5 dB. What
# stands out in single images is then mostly ice, and does not count.
_WORTHWHILE_WITH_CTF = 0.11
# Noise with under this share of the images' variance is hard to see on a screen.
_CLEAN = 1e-3
# With fewer functions for each image than this (the paper's γ), an image's own noise in the
# eigenimages changes the error by under 1%.
_NEGLIGIBLE_RATIO = 0.02


def calibrate(denoiser: Denoiser, stack: Stack, runner: Runner) -> Calibration:
    """Choose the filter for what a denoiser leaves of the stack that it was fitted on.

    If the denoiser has such a filter already, the noise model and the patches are taken from it.
    """
    earlier, sample = denoiser.remainder, _sample_of(stack)
    noise = earlier.noise if earlier else _noise_model(denoiser, sample)
    probed = _probed(denoiser, noise, sample, runner)
    products, weights = _blended(list(runner.map(_LABEL, _Probed.products, probed)))
    alone = np.outer([0, 1], np.ones(len(BANDS)))
    found = RemainderFilter(noise, weights)
    gain = _gain(products, alone, weights)
    if denoiser.preprocessor.ctf.mode == "off":
        is_needed = gain >= _WORTHWHILE or _leaves_features(noise, probed, runner)
    else:
        is_needed = gain >= _WORTHWHILE_WITH_CTF
    if not is_needed:
        return Calibration(None, *_decibels(products, alone))
    if products.noise < _CLEAN * products.mutual[0, 0].sum():
        return Calibration(found, over_raw=0, over_blur=0)
    patches = earlier.patches if earlier else _learn_patches(denoiser, noise, probed, runner)
    if patches is not None:
        parts = runner.map(
            _LABEL, lambda part: part.with_patches(patches, noise).products(), probed
        )
        products, weights = _blended(list(parts))
        if _gain(products, found.weights, weights) >= _WORTHWHILE:
            found = RemainderFilter(noise, weights, patches)
    return Calibration(found, *_decibels(products, found.weights))


def recalibrate(
    denoiser: Denoiser, fitted: FittedPCA, stack: Stack, runner: Runner
) -> Calibration | None:
    """Calibrate a denoiser that uses classes or a map, if the plain one leaves a remainder."""
    if fitted.calibration is None:
        return None
    if fitted.calibration.remainder is None:  # Its gain is at least the plain one's.
        return fitted.calibration
    return calibrate(replace(denoiser, calibration=fitted.calibration), stack, runner)


def estimated_errors(denoisers: Sequence[Denoiser], stack: Stack, runner: Runner) -> list[float]:
    """Return the squared error of each denoiser's best blend with the noisy images.

    All have the same unknown offset, so they only serve to be compared.
    """
    sample, errors = _sample_of(stack), []
    noise = _noise_model(denoisers[0], sample)
    for denoiser in denoisers:
        parts = list(runner.map(_LABEL, _Probed.products, _probed(denoiser, noise, sample, runner)))
        errors.append(_errors(*_blended(parts))[0])
    return errors


@dataclass(frozen=True, eq=False)
class _Probed:
    """A batch's noisy images and its estimates, with their derivatives along a probe of noise."""

    estimates: list[Array]  # each (n, y, x); the noisy images come first
    responses: list[Array]  # likewise; the probe comes first

    def with_patches(self, patches: PatchMixture, noise: NoiseModel) -> Self:
        noisy, probe = self.estimates[0], self.responses[0]
        plain, probed = (by_patches(patches, noise, x) for x in (noisy, noisy + _STEP * probe))
        return type(self)([*self.estimates, plain], [*self.responses, (probed - plain) / _STEP])

    def products(self) -> Products:
        return Products.of(*(to_cosines(np.array(x)) for x in (self.estimates, self.responses)))


def _sample_of(stack: Stack) -> Stack:
    return stack.spread(int(np.clip(_SAMPLE_PIXELS // np.prod(stack.shape[1:]), *_SAMPLE_IMAGES)))


def _probed(denoiser: Denoiser, noise: NoiseModel, sample: Stack, runner: Runner) -> list[_Probed]:
    """Denoise a sample with and without a probe, in parts."""
    parts = [rows for rows in np.array_split(np.arange(len(sample)), _PARTS) if len(rows)]
    return list(runner.map(_LABEL, partial(_probe, denoiser, noise, sample), parts))


def _probe(denoiser: Denoiser, noise: NoiseModel, sample: Stack, rows: Array) -> _Probed:
    steps, stack = denoiser.preprocessor, sample.select(rows)
    normal = steps.normalise(stack)
    noisy = steps.noisy(stack, normal)
    probe = noise.draw(noisy, np.random.default_rng(int(rows[0])))
    square = fourier.resized(probe[:, *central_square(probe.shape)], normal.images.shape[-1])

    def estimated(own: Stack, batch: Batch) -> Array:
        batch = steps.prepared(own, batch)
        return steps.recorded(denoiser.draw(denoiser.coefficients(batch)), batch, noisy.shape)

    plain, images = estimated(stack, normal), normal.images + _STEP * square
    # Held anew, the images are not mistaken for those whose centres are known.
    response = (estimated(stack.holding(images), replace(normal, images=images)) - plain) / _STEP
    if denoiser.filter.spectrum.blocks[0].ratio > _NEGLIGIBLE_RATIO:
        batch = replace(steps, centring=Centring()).prepared(stack, replace(normal, images=square))
        own = own_influence(denoiser.filter.spectrum, denoiser.observe(batch).coefficients)
        response += steps.recorded(denoiser.draw(own), batch, noisy.shape)
    sound = normal.usable & (~normal.streaked | normal.streaked.all())  # blanked rows lack noise
    return _Probed([noisy[sound], plain[sound]], [probe[sound], response[sound]])


def _noise_model(denoiser: Denoiser, sample: Stack) -> NoiseModel:
    """Return the noise that the fit has found, in the normalised, binned images."""
    steps, binning = denoiser.preprocessor, denoiser.preprocessor.geometry.binning
    if steps.counts:
        return CountingNoise(*steps.counts.in_normalised_units(steps.grey_scale, binning))
    power = denoiser.filter.spectrum.noise_variance / steps.whitening.at(FREQUENCIES) ** 2
    power = power * steps.ctf.noise_power(sample.metadata.ctf, binning)
    # The whitening filter leaves out a band that the images lack, which has no noise either. The
    # bound has a wide margin, since it comes from only a few images.
    few = sample.spread(_SAMPLE_IMAGES[0])
    seen = np.mean(to_cosines(steps.noisy(few, steps.normalise(few))) ** 2, axis=0)
    frequencies = cosine_frequencies(seen.shape)
    ring = np.unique(np.rint(frequencies * min(seen.shape) / 2), return_inverse=True)[1]
    most = 4 * np.interp(FREQUENCIES, ring_means(frequencies, ring), ring_means(seen, ring))
    return StationaryNoise(np.clip(most, np.finfo(np.float32).eps * power, power))


def _learn_patches(
    denoiser: Denoiser, noise: NoiseModel, probed: list[_Probed], runner: Runner
) -> PatchMixture | None:
    """Learn the sample's patches, unless a CTF spreads each edge beyond a patch."""
    noisy = np.concatenate([part.estimates[0] for part in probed])
    if denoiser.preprocessor.ctf.mode != "off" or min(noisy.shape[1:]) < SIDE or not len(noisy):
        return None
    learn = partial(PatchMixture.learn, noise.stabilised(noisy))
    (patches,) = runner.map("Learning the patches", learn, [np.random.default_rng(0)])
    return patches


def _blended(parts: list[Products]) -> tuple[Products, Array]:
    """Return the products of the whole sample, and the weights of its best blend."""
    return reduce(add, parts), best_weights(list(map(_cautious, parts)))


def _cautious(products: Products) -> Products:
    return replace(products, with_noise=_NOISE_MARGIN * products.with_noise)


def _errors(products: Products, weights: Array) -> tuple[float, float]:
    """Return a blend's `Products.error`, and the same raised to the least that it can be."""
    own, gains = products.first(len(weights)), gains_of(weights, products.with_noise.shape)
    return own.error(gains), max(own.error(gains), own.passed_noise(gains))


def _gain(products: Products, weights: Array, better: Array) -> float:
    """Return the share of the error that the `better` weights surely take off."""
    (before, size), (after, _) = (_errors(_cautious(products), w) for w in (weights, better))
    return (before - after) / max(size, 1e-30)


def _leaves_features(noise: NoiseModel, probed: list[_Probed], runner: Runner) -> bool:
    """Tell whether anything stands out from the noise in what the estimates leave."""
    pairs = (part.estimates for part in probed if len(part.estimates[0]))
    residuals = [noise.standardised(noisy - plain, plain) for noisy, plain in pairs]
    return has_outstanding(residuals, runner.mapper(_LABEL))


def _decibels(products: Products, weights: Array) -> tuple[float, float]:
    """Return by how many dB a blend beats the noisy images, and their best Gaussian blur."""
    error, size = _errors(products, weights)
    rivals = products.noise, min(products.noise, size + products.blur_error() - error)
    over_raw, over_blur = (10 * np.log10(max(rival, 1e-30) / max(size, 1e-30)) for rival in rivals)
    return float(over_raw), float(over_blur)
