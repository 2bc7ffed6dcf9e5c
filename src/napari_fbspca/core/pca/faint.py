"""What particles differ by below the rank test, in a stack of counts.

Such stacks are small, and random labelling spreads their signal over hundreds of directions, each
too faint to be found. Together they can be measured: as a random texture of one radial spectrum S,
which multiplies the mean particle. With shot noise of the colour A divided out, a block of its
covariance is A·S·A.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_fbspca.core.types import Array

_SMOOTHING = 0.5  # in cycles per radius: the spectrum of what fits a disk changes no faster


@dataclass(frozen=True, eq=False)
class Rest:
    """The eigenvectors of one k that do not count as signal."""

    vectors: Array
    excess: Array  # of their eigenvalues over the noise, in units of it
    colour: Array
    cycles: Array  # by q, per radius


def faint_filters(rests: Sequence[Rest], count: int) -> list[Array]:
    """By k, the Wiener filter within those eigenvectors, as a (q, q) matrix."""
    grid, texture = _texture(rests, count)
    filters = []
    for rest in rests:
        coloured = rest.colour @ rest.vectors
        prior = coloured.T * np.interp(rest.cycles, grid, texture) @ coloured
        weights = np.linalg.solve(prior + np.eye(len(prior)), prior)
        filters.append((rest.vectors @ weights @ rest.vectors.T).astype(np.float32))
    return filters


def _texture(rests: Sequence[Rest], count: int) -> tuple[Array, Array]:
    """Frequencies, and S at them by least squares over all k, less its standard error."""
    coloured = [rest.colour @ rest.vectors for rest in rests]
    seen = np.concatenate([c**2 @ rest.excess for c, rest in zip(coloured, rests, strict=True)])
    unit = np.concatenate([np.sum((c @ c.T) ** 2, axis=1) for c in coloured])
    cycles = np.concatenate([rest.cycles for rest in rests])
    grid = np.arange(0, cycles.max() + _SMOOTHING, _SMOOTHING)
    nearby = np.exp(-((grid[:, None] - cycles) ** 2) / (2 * _SMOOTHING**2))
    error = np.sqrt(nearby**2 @ unit / count)
    return grid, (nearby @ seen - error).clip(0) / (nearby @ unit).clip(1e-12)
