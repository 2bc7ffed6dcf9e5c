"""The denoising filter: project on the chosen components, weight them, and put them together."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_fbspca.core.spectrum import Spectrum
from napari_fbspca.core.types import Array, Coefficients


@dataclass(frozen=True, eq=False)
class Filter:
    """The kept components, up to the highest k that has any."""

    spectrum: Spectrum
    vectors: tuple[Array, ...]
    weights: tuple[Array, ...]

    @classmethod
    def of(cls, spectrum: Spectrum) -> Self:
        blocks = spectrum.blocks[: max((k for k, _ in spectrum.kept), default=0) + 1]
        vectors = tuple(np.ascontiguousarray(b.vectors[:, : b.rank]) for b in blocks)
        return cls(spectrum, vectors, tuple(b.weights[: b.rank].astype(np.float32) for b in blocks))

    def project(self, coefficients: Coefficients) -> Coefficients:
        """Coordinates along the components, about the mean."""
        centred = [coefficients[0].copy(), *coefficients[1:]]
        centred[0][:, 0] -= self.spectrum.mean[:, None]
        return [_apply(v.T, block) for v, block in zip(self.vectors, centred, strict=True)]

    def shrink(self, coordinates: Coefficients) -> Coefficients:
        """The Wiener estimate of the clean coordinates."""
        return [w[:, None, None] * c for w, c in zip(self.weights, coordinates, strict=True)]

    def combine(self, coordinates: Coefficients) -> Coefficients:
        """Fourier-Bessel coefficients of the clean images."""
        clean = [_apply(v, block) for v, block in zip(self.vectors, coordinates, strict=True)]
        clean[0][:, 0] += self.spectrum.mean[:, None]
        return clean


def _apply(matrix: Array, block: Array) -> Array:
    count = block.shape[-1]
    product: Array = matrix @ block.reshape(len(block), 2 * count)
    return product.reshape(len(matrix), 2, count)
