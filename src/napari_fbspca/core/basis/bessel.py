"""Bessel functions of every order at once, and their roots."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_fbspca.core.types import Array

# Derived: cubic interpolation with this spacing in x is good to step⁴/384, which is under 1e-6.
_STEP = 0.125
# In a quarter period. Derived: the whole period needs over two for each order, or orders alias.
_SAMPLES_PER_ORDER = 0.55
_SPARE_SAMPLES = 32  # Derived: J_k(x) fades only some orders past k = x.


@dataclass(frozen=True, eq=False)
class BesselTable:
    """J_k(x) on a grid in x. A look-up costs a hundredth of `scipy.special.jv`."""

    values: Array  # (orders, grid points)

    @classmethod
    def up_to(cls, limit: float) -> Self:
        """Tabulate 0 ≤ x ≤ limit, for every order that has a root there and a few more.

        By the Jacobi-Anger identity (the paper's eq. 7), J_k(x) is the k-th Fourier coefficient
        of exp(i·x·sin t). The even orders come from its real part and the odd ones from its
        imaginary part. By symmetry, a quarter of the period holds all of either.
        """
        x, orders = np.arange(int(limit / _STEP) + 3) * _STEP, np.arange(int(limit) + 4)
        samples = int(_SAMPLES_PER_ORDER * limit) + _SPARE_SAMPLES
        angles = (np.arange(samples) + 0.5) * (np.pi / 2 / samples)
        phases, values = np.outer(np.sin(angles), x), np.empty((len(orders), len(x)))
        for parity, wave in enumerate([np.cos, np.sin]):
            values[parity::2] = wave(np.outer(orders[parity::2], angles)) / samples @ wave(phases)
        return cls(values)

    def __call__(self, k: int, x: Array) -> Array:
        """Return J_k(x), by cubic Hermite interpolation."""
        value, slope = self.values[k], self._derivative(k) * _STEP
        rise = np.diff(value)
        square = 3 * rise - 2 * slope[:-1] - slope[1:]
        cube = slope[:-1] + slope[1:] - 2 * rise
        position = x / _STEP
        cell = position.astype(np.intp)
        t = position - cell
        result: Array = value[cell] + t * (slope[cell] + t * (square[cell] + t * cube[cell]))
        return result

    def roots(self, k: int, limit: float) -> Array:
        """Return the positive roots R_kq ≤ limit of J_k in ascending order (the paper's eq. 2)."""
        first = int(k / _STEP) + 1  # no root lies below k, but round-off changes sign there
        value = self.values[k, first:]
        cell = np.flatnonzero(np.signbit(value[:-1]) != np.signbit(value[1:]))
        x = (first + cell + value[cell] / (value[cell] - value[cell + 1])) * _STEP
        x = x[x < limit + _STEP / 2]
        x += self(k, x) / self(k + 1, x)  # a Newton step: J_k' = −J_(k+1) at a root
        roots: Array = x[x <= limit]
        return roots

    def _derivative(self, k: int) -> Array:
        """Return J_k' on the grid, as (J_(k−1) − J_(k+1)) / 2."""
        below = self.values[k - 1] if k else -self.values[1]
        derivative: Array = (below - self.values[k + 1]) / 2
        return derivative
