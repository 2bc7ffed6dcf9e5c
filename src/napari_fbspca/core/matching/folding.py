"""The matrix from spectra to expansions, folded by the symmetries of the Fourier-Bessel functions.

Even k have real spectra, and odd k imaginary ones. Under the mirror that takes the frequency
(u, v) to (u, −v), a cos part is symmetric and a sin part antisymmetric. So each of these four parts
needs only one quadrant of the plane, and the products take a quarter of the operations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_fbspca.core.types import Array, Expansions, Spectra


@dataclass(frozen=True, eq=False)
class FoldedMatrix:
    """The expansion of (n, frequencies) spectra to (n, functions), and its transpose."""

    # (2, quadrant) indices of the frequencies with v ≥ 0, and of their mirror images.
    _pairs: Array
    _on_axes: int  # so many pairs come first whose mirror image is not another frequency
    _places: Array  # (frequencies,) where each one stands in the flattened `_pairs`
    # For even k and for odd k: the cos and the sin parts, shape (2, quadrant, functions).
    _matrices: tuple[Array, Array]

    @classmethod
    def of(cls, waves: Array, rows: Callable[[Array], Array], evens: int) -> Self:
        """Fold the matrix of a half plane's (frequencies, 2) waves.

        `rows` returns the complex rows (waves, functions) of some waves. The first `evens`
        functions have even k, and multiply the real part of a spectrum; the others multiply its
        imaginary part.
        """
        right, down = waves.T
        index = np.zeros((right.max() + 1, 2 * np.abs(down).max() + 1), np.intp)
        index[right, down] = np.arange(len(waves))
        on_axes = np.flatnonzero(right * down == 0)
        paired = np.flatnonzero(right * down > 0)
        mirrored = index[right[paired], -down[paired]]
        pairs = np.array([np.append(on_axes, paired), np.append(on_axes, mirrored)])
        matrix = rows(waves[pairs[0]])
        parts = np.stack([matrix.real, matrix.imag], dtype=np.float32)
        places = np.unique(pairs, return_index=True)[1]
        return cls(
            pairs, len(on_axes), places, (parts[..., :evens].copy(), parts[..., evens:].copy())
        )

    def expand(self, spectra: Spectra) -> Expansions:
        pairs = spectra.astype(np.complex64, copy=False).take(self._pairs, axis=1, mode="clip")
        upper, lower = pairs.swapaxes(0, 1)
        lower[:, : self._on_axes] = 0
        even, odd = self._matrices
        expansions = np.empty((len(spectra), even.shape[-1] + odd.shape[-1]), np.complex64)
        for part, (cos, sin), own in zip(
            (np.real, np.imag), self._matrices, self._by_parity(expansions), strict=True
        ):
            own.real = (part(upper) + part(lower)) @ cos
            own.imag = (part(upper) - part(lower)) @ sin
        return expansions

    def render(self, expansions: Expansions) -> Spectra:
        pairs = np.empty((len(expansions), *self._pairs.shape), np.complex64)
        for part, (cos, sin), own in zip(
            (pairs.real, pairs.imag), self._matrices, self._by_parity(expansions), strict=True
        ):
            symmetric = np.ascontiguousarray(own.real, np.float32) @ cos.T
            antisymmetric = np.ascontiguousarray(own.imag, np.float32) @ sin.T
            np.add(symmetric, antisymmetric, out=part[:, 0])
            np.subtract(symmetric, antisymmetric, out=part[:, 1])
        return pairs.reshape(-1, self._pairs.size).take(self._places, axis=1, mode="clip")

    def _by_parity(self, expansions: Expansions) -> tuple[Expansions, Expansions]:
        evens = self._matrices[0].shape[-1]
        return expansions[:, :evens], expansions[:, evens:]
