"""Whether particles are centred, told at next to no cost and before any search.

To first order, a shift adds the mean particle's gradient to an image, and that lies at k = 1. One
half of the particles gives the linear estimate of a shift that their own shapes disturb least.
The other half shows how much that estimate varies.

Its noise is not subtracted. A picker centres each box on the particle plus the noise, so picks
are off centre by just that much, and look as steady as noise alone would.
"""

import numpy as np

from napari_fbspca.core.matching.band import Band
from napari_fbspca.core.types import Array, Spectra

_RIDGE = 1e-3  # of the mean variance: a direction in which nothing varies is no ruler


def largest_spread(band: Band, spectra: Spectra) -> float:
    """An upper bound on the shifts' standard deviation along an axis, in pixels."""
    dipoles = band.expand(spectra)[:, band.orders == 1].astype(complex)
    halves = slice(0, None, 2), slice(1, None, 2)
    shifts = [
        dipoles[held_out] @ _estimator(_gradient(band, spectra[own]), dipoles[own])
        for own, held_out in (halves, halves[::-1])
    ]
    return float(np.sqrt(np.mean(np.abs(np.concatenate(shifts)) ** 2) / 2))


def _gradient(band: Band, spectra: Spectra) -> Array:
    """By q: what a pixel's shift to the right adds to the radial mean, at k = 1."""
    mean = band.sum_by_shell(spectra.real.mean(axis=0)) / band.shell_sizes
    slope = -2j * np.pi * band.waves[:, 0] / band.side * mean[band.shells]
    gradient: Array = band.expand(slope.astype(np.complex64))[band.orders == 1].real
    return gradient


def _estimator(gradient: Array, dipoles: Array) -> Array:
    """Unbiased, and of the least variance. Without any gradient there is nothing to centre."""
    scatter = (dipoles.conj().T @ dipoles).real
    ridge = _RIDGE * np.trace(scatter) / len(scatter) + 1e-20
    weights = np.linalg.solve(scatter + ridge * np.eye(len(scatter)), gradient)
    estimator: Array = weights / (weights @ gradient or 1)
    return estimator
