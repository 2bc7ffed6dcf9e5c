"""Sums over images: the only state of a fit. They add, so batches can come from anywhere."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_fbspca.core.types import Array, Coefficients


@dataclass(frozen=True, eq=False)
class Moments:
    """Float64 sums of coefficients and of their products."""

    count: int
    total: Array  # of the k = 0 coefficients, which alone have a mean
    products: tuple[Array, ...]  # by k, with the cos and sin parts taken together

    @classmethod
    def of(cls, coefficients: Coefficients) -> Self:
        # The mean is taken out of this block later, which float32 products would not survive.
        radial = coefficients[0][:, 0].astype(np.float64)
        samples = [radial] + [block.reshape(len(block), -1) for block in coefficients[1:]]
        return cls(radial.shape[1], radial.sum(axis=1), _products(samples))

    def __add__(self, other: "Moments") -> "Moments":
        products = tuple(map(np.add, self.products, other.products))
        return Moments(self.count + other.count, self.total + other.total, products)

    def samples(self, k: int) -> int:
        """N_k: every image gives a cos and a sin sample. At k = 0 the mean uses one up."""
        return 2 * self.count if k else self.count - 1

    def mean(self) -> Array:
        """The radial mean's coefficients (Algorithm 1, step 4)."""
        return self.total / self.count

    def covariance(self, k: int) -> Array:
        """C^(k), which no rotation or reflection of the images changes (step 5)."""
        if k:
            return self.products[k] / (2 * self.count)
        covariance: Array = self.products[0] / self.count - np.outer(self.mean(), self.mean())
        return covariance


def _products(samples: list[Array]) -> tuple[Array, ...]:
    return tuple((block @ block.T).astype(np.float64) for block in samples)
