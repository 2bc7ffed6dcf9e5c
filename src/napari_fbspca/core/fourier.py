"""Batches of square images in Fourier space: (n, side, side // 2 + 1) complex64."""

import itertools
import math
from functools import lru_cache

import numpy as np
import scipy

from napari_fbspca.core.types import Array


def forward(images: Array) -> Array:
    """Return the real 2D FFT, scaled so that cropping or padding it keeps the pixel values."""
    return scipy.fft.rfft2(images, norm="forward")


def backward(spectra: Array) -> Array:
    """Return the (..., side, side) images of these spectra."""
    side = spectra.shape[-2]
    return scipy.fft.irfft2(spectra, (side, side), norm="forward")


def frequencies(side: int) -> tuple[Array, Array]:
    """Return a spectrum's row and column frequencies, in cycles per pixel.

    Their shapes are (side, 1) and (side // 2 + 1,), so that they broadcast.
    """
    return np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)


def magnitudes(side: int) -> Array:
    """Return the radial frequency in cycles per pixel, with the shape (side, side // 2 + 1)."""
    distance: Array = np.hypot(*frequencies(side))
    return distance


def resized(images: Array, side: int, factor: float = 1) -> Array:
    """Resize (n, old, old) images to (n, side, side) by Fourier cropping or padding.

    Resized images are multiplied by `factor`; those that already have this side are returned
    untouched. Pixel N // 2 stays the centre. Two matrix products are faster than the FFTs at these
    sizes.
    """
    count, old = images.shape[:2]
    if side == old:
        return images
    matrix = _resampling(old, side)
    if side < old:
        return np.asarray(
            np.float32(factor)
            * matrix
            @ (images.reshape(-1, old) @ matrix.T).reshape(count, old, side)
        )
    tall = np.float32(factor) * matrix @ images
    return np.asarray(tall.reshape(-1, old) @ matrix.T).reshape(count, side, side)


def fast_fft_side(least: float) -> int:
    """Return the smallest even side ≥ `least` with no prime factor over 5, for fast FFTs."""
    side = 2 * math.ceil(least / 2)
    return next(n for n in itertools.count(side, 2) if 30**12 % n == 0)


@lru_cache(maxsize=16)
def _resampling(old: int, new: int) -> Array:
    """Return the (new, old) matrix that Fourier-resamples one axis.

    An even box's Nyquist wave is a cosine, which is counted once.
    """
    common = min(old, new)
    waves = np.arange(common // 2 + 1)
    weights = np.where((waves == 0) | (2 * waves == common), 1, 2) / old
    before, after = (
        np.exp(2j * np.pi * np.outer((np.arange(n) - n // 2) / n, waves)) for n in (old, new)
    )
    return np.ascontiguousarray((after * weights @ before.conj().T).real, np.float32)


def shift(spectra: Array, shifts: Array) -> None:
    """Shift each image by its (right, down) in pixels, as a phase ramp applied in place."""
    rows, columns = frequencies(spectra.shape[-2])
    spectra *= np.exp(-2j * np.pi * np.outer(shifts[:, 1], rows)).astype(np.complex64)[:, :, None]
    spectra *= np.exp(-2j * np.pi * np.outer(shifts[:, 0], columns)).astype(np.complex64)[:, None]
