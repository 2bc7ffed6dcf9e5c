"""Copies of real micrographs with one fault each."""

import numpy as np
from scipy import fft, ndimage


def drifted(image, rng, pixels=7):
    """Smeared along a random direction, with as much fresh white noise as the smear removes."""
    ky, kx = fft.fftfreq(len(image))[:, None], fft.rfftfreq(image.shape[1])
    angle, spectrum = rng.uniform(0, np.pi), fft.rfft2(image, norm="ortho")
    kept = np.sinc(pixels * (kx * np.cos(angle) + ky * np.sin(angle)))
    floor = np.sqrt(np.mean(np.abs(spectrum[np.hypot(ky, kx) > 0.45]) ** 2))
    noise = fft.rfft2(rng.standard_normal(image.shape), norm="ortho") * floor
    return fft.irfft2(spectrum * kept + noise * np.sqrt(1 - kept**2), image.shape, norm="ortho")


def emptied(image, rng):
    """With random phases: the same Thon rings and the same contrast, but no particles."""
    phases = np.exp(1j * np.angle(fft.rfft2(rng.standard_normal(image.shape))))
    return image.mean() + fft.irfft2(np.abs(fft.rfft2(image - image.mean())) * phases, image.shape)


def contaminated(image, rng, count=12):
    """With dark lumps of frost, each a tenth to a fifth of the image across."""
    rows, columns = np.indices(image.shape) / min(image.shape)
    depth = np.zeros(image.shape)
    for y, x, radius in zip(*rng.random((2, count)), rng.uniform(0.05, 0.1, count), strict=True):
        depth += np.sqrt((1 - ((rows - y) ** 2 + (columns - x) ** 2) / radius**2).clip(0))
    return image - 1.5 * image.std() * ndimage.gaussian_filter(depth, 2)


def with_ice(image, rng, pixel_size, strength=1.0):
    """With a ring at 3.66 Å, whose peak adds `strength` times the power that is there."""
    k = np.hypot(
        fft.fftfreq(len(image), pixel_size)[:, None], fft.rfftfreq(image.shape[1], pixel_size)
    )
    ring, spectrum = np.exp(-0.5 * ((k - 1 / 3.66) / 0.003) ** 2), fft.rfft2(image, norm="ortho")
    power = strength * np.average(np.abs(spectrum) ** 2, weights=ring)
    noise = fft.rfft2(rng.standard_normal(image.shape), norm="ortho")
    return fft.irfft2(spectrum + noise * np.sqrt(power * ring), image.shape, norm="ortho")
