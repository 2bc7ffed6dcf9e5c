"""Which eigenvalues are signal, and how strong the noise is (Algorithm 1, step 8).

The test is Kritchman and Nadler's (2008), with one noise variance shared by all blocks.
"""

from collections.abc import Sequence

import numpy as np

from napari_fbspca.core.types import Array

_TRACY_WIDOM_QUANTILE = 3.2722  # noise passes the test in 0.1% of the blocks
_ROUND_OFF = 1e-9  # of the largest eigenvalue: no noise is taken to be weaker


def noise_edge(size: int, samples: int) -> float:
    """The upper Marchenko-Pastur edge for unit noise, (1 + √γ)². The paper misprints it."""
    return float((1 + np.sqrt(size / samples)) ** 2)


def marchenko_pastur(x: Array, ratio: float) -> Array:
    """The density of unit noise's eigenvalues at x > 0, for γ = `ratio`."""
    low, high = (1 - np.sqrt(ratio)) ** 2, (1 + np.sqrt(ratio)) ** 2
    density: Array = np.sqrt(((high - x) * (x - low)).clip(0)) / (2 * np.pi * ratio * x)
    return density


def spike_strength(x: Array, ratio: Array | float) -> Array:
    """The true signal variance behind a sample eigenvalue x; both in units of the noise."""
    excess = x - 1 - ratio
    root = np.sqrt((excess**2 - 4 * ratio).clip(0))
    return np.where(excess > 2 * np.sqrt(ratio), (excess + root) / 2, 0)


def noise_and_ranks(
    eigenvalues: Sequence[Array], samples: Sequence[int], known: float | None = None
) -> tuple[float, Array]:
    """Estimate the noise variance and every block's rank, each from the other.

    `eigenvalues` holds one descending array per block, and `samples` the blocks' N_k.
    A `known` variance is kept.
    """
    sizes = np.array([len(block) for block in eigenvalues])
    starts = np.cumsum(sizes) - sizes
    values, count = np.concatenate(eigenvalues), np.repeat(samples, sizes).astype(float)
    place = np.arange(len(values)) - np.repeat(starts, sizes)
    threshold = _threshold(np.repeat(sizes, sizes) - place, count)
    floor = _ROUND_OFF * values.max()

    variance = known or np.average(values, weights=count)
    for _ in range(200):
        first_failure = np.where(values > variance * threshold, np.repeat(sizes, sizes), place)
        ranks = np.minimum.reduceat(first_failure, starts)
        if known:
            break
        signal = place < np.repeat(ranks, sizes)
        # A signal eigenvalue has soaked up some noise, which is given back to the rest.
        ratio = np.repeat(sizes - ranks, sizes) / count
        soaked = values - variance * (1 + spike_strength(values / variance, ratio))
        noise_energy = count @ np.where(signal, soaked, values)
        variance, previous = max(noise_energy / max(count @ ~signal, 1), floor), variance
        if abs(variance - previous) < 1e-9 * variance:
            break
    return float(variance), ranks


def _threshold(size: Array, samples: Array) -> Array:
    """What the largest eigenvalue of unit noise stays under, by the Tracy-Widom law."""
    rows, columns = np.sqrt(samples - 0.5), np.sqrt(size - 0.5)
    width = (rows + columns) * np.cbrt(1 / rows + 1 / columns)
    threshold: Array = ((rows + columns) ** 2 + _TRACY_WIDOM_QUANTILE * width) / samples
    return threshold


def wiener_weights(x: Array, ratio: float) -> Array:
    """The asymptotically optimal weights for sample eigenvalues x, in units of the noise.

    Beside the usual e/(1 + e) they carry c², the squared cosine between the sample
    eigenvector and the true one.
    """
    strength = np.maximum(spike_strength(x, ratio), np.sqrt(ratio))  # at the edge, c² = 0
    cosine_squared = (1 - ratio / strength**2).clip(0) / (1 + ratio / strength)
    weights: Array = strength * cosine_squared / (1 + strength)
    return weights
