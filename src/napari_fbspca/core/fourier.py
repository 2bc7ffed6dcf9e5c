"""Batches of square images in Fourier space: (n, side, side // 2 + 1) complex64."""

import numpy as np

from napari_fbspca.core.types import Array


def forward(images: Array) -> Array:
    """Scaled so that cropping or padding the spectrum keeps the pixel values."""
    from scipy import fft  # slow to import, and white, centred stacks never need it

    return fft.rfft2(images, norm="forward")


def backward(spectra: Array) -> Array:
    """The images; `spectra` may be overwritten."""
    from scipy import fft

    side = spectra.shape[-2]
    return fft.irfft2(spectra, (side, side), norm="forward", overwrite_x=True)


def frequencies(side: int) -> tuple[Array, Array]:
    """Of a spectrum's rows (a column) and of its columns (a row), in cycles per pixel."""
    return np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)


def magnitudes(side: int) -> Array:
    distance: Array = np.hypot(*frequencies(side))
    return distance


def resize(spectra: Array, side: int) -> Array:
    """Crop or pad to another box. Pixel N // 2 stays the centre."""
    old = spectra.shape[-2]
    if side == old:
        return spectra
    common = min(side, old)
    positive, negative, columns = (common + 1) // 2, common // 2, common // 2 + 1
    resized = np.zeros((len(spectra), side, side // 2 + 1), spectra.dtype)
    resized[:, :positive, :columns] = spectra[:, :positive, :columns]
    resized[:, -negative:, :columns] = spectra[:, -negative:, :columns]
    if offset := side // 2 - old // 2 * side / old:
        shift(resized, np.array([[offset, offset]]))
    return resized


def shift(spectra: Array, shifts: Array) -> None:
    """Move each image, in place, by its (right, down) in pixels."""
    rows, columns = frequencies(spectra.shape[-2])
    spectra *= np.exp(-2j * np.pi * np.outer(shifts[:, 1], rows)).astype(np.complex64)[:, :, None]
    spectra *= np.exp(-2j * np.pi * np.outer(shifts[:, 0], columns)).astype(np.complex64)[:, None]
