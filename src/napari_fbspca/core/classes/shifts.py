"""Small shifts as orthogonal matrices on the kept coordinates, so that no image is read again."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_fbspca.core.classes.points import as_complex, as_real
from napari_fbspca.core.types import Array

_STEPS = np.linspace(-1, 1, 7)


@dataclass(frozen=True, eq=False)
class ShiftSearch:
    """A grid of shifts by which a particle may be off centre."""

    generators: Array  # from `Space.shift_generators`
    reach: float  # in pixels, along each axis

    @cached_property
    def grid(self) -> Array:
        """(shifts, 2): right and down."""
        steps = self.reach * _STEPS
        return np.array([(right, down) for right in steps for down in steps])

    @cached_property
    def _matrices(self) -> Array:
        """(dimensions, shifts · dimensions)."""
        rights, downs = (
            _exponentials(generator, self.reach * _STEPS) for generator in self.generators
        )
        return np.hstack([(right @ down + down @ right) / 2 for right in rights for down in downs])

    def undone(self, values: Array) -> Array:
        """(n, shifts, dimensions): each particle with each of the shifts taken back."""
        return as_complex(as_real(values) @ self._matrices).reshape(len(values), len(self.grid), -1)

    def redone(self, values: Array, odds: Array) -> Array:
        """Centred particles moved back, on average over the (n, shifts) probabilities."""
        weighted = odds[:, :, None] * as_real(values)[:, None]
        return as_complex(weighted.reshape(len(values), -1) @ self._matrices.T)

    def odds(self, log_likelihoods: Array, spread: float) -> Array:
        """Probabilities of the shifts, given a Gaussian prior of this standard deviation."""
        scores = log_likelihoods - np.sum(self.grid**2, axis=1) / (2 * spread**2)
        odds = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), -30))
        normalised: Array = (odds / odds.sum(axis=1, keepdims=True)).astype(np.float32)
        return normalised


def _exponentials(generator: Array, distances: Array) -> list[Array]:
    rates, modes = np.linalg.eigh(1j * generator)
    return [
        ((modes * np.exp(-1j * rates * d)) @ modes.conj().T).real.astype(np.float32)
        for d in distances
    ]
