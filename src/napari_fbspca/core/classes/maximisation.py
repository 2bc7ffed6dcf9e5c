"""The M-step: each class average as a Wiener estimate (the posterior mean) from its sums.

A class is one particle seen many times. Its average x solves (A + C⁻¹)·x = b, for the sum b of its
weighted, aligned members, their summed precision A, and a prior covariance C. No rotation changes A
or C, so there is one small system for each k. The prior is half the steerable covariance of the
averages themselves, which knows where the molecule ends, and half a smooth radial spectrum, which
lets the averages change.
"""

import numpy as np

from napari_fbspca.core.classes.sums import ClassSums
from napari_fbspca.core.matching.band import Band
from napari_fbspca.core.matching.half_plane import as_complex
from napari_fbspca.core.types import Array, Expansions

# Tuned: the width of the Gaussian that smooths the radial spectrum, in cycles per radius. The
# spectrum of an object within the disk changes no faster.
_SMOOTHING = 0.35
# Tuned: the floor on the prior variance, as a fraction of an average's noise variance. Without it,
# new detail could never appear.
_FAINTEST = 0.01


def class_averages(band: Band, sums: ClassSums) -> Expansions:
    """Return the posterior mean of each class, shape (classes, functions)."""
    spectrum, class_priors = radial_spectrum(band, sums), sums.members / sums.members.sum()
    parts = np.stack([sums.values.real, sums.values.imag], axis=-1)
    for own in band.by_order:
        profiles, smooth = band.profiles[:, own].astype(float), np.diag(spectrum[own])
        precisions = (profiles.T * sums.precisions[:, None]) @ profiles
        first = _posterior_mean(smooth, precisions, parts[:, own])
        # These are the second moments over all rotations. For k > 0, each part is a sample.
        steerable = np.tensordot(class_priors, first @ first.mT, 1) / band.degrees_of_freedom[own]
        parts[:, own] = _posterior_mean((smooth + steerable) / 2, precisions, parts[:, own])
    return as_complex(parts)[..., 0]


def radial_spectrum(band: Band, sums: ClassSums) -> Array:
    """Estimate the clean classes' variance s by function, smoothed over nearby frequencies.

    This is the method of moments: where A is diagonal with entries a, b² has the mean a + a²·s.
    """
    precisions = (sums.precisions @ band.profiles**2).astype(float)
    excess = np.sum(np.abs(sums.values) ** 2 / band.degrees_of_freedom - precisions, axis=0)
    gaps = (band.frequencies[:, None] - band.frequencies) / _SMOOTHING
    nearby = np.exp(-(gaps**2) / 2) * band.degrees_of_freedom
    pooled = np.maximum(nearby @ excess, _FAINTEST * nearby @ precisions.sum(axis=0))
    spectrum: Array = pooled / (nearby @ np.sum(precisions**2, axis=0))
    return spectrum


def _posterior_mean(prior: Array, precisions: Array, values: Array) -> Array:
    """Solve (A + C⁻¹)·x = b without inverting the prior C. Return shape (classes, q, 2)."""
    return np.linalg.solve(np.eye(prior.shape[-1]) + prior @ precisions, prior @ values)
