"""The eigenvalues and eigenvectors of the block covariance (Algorithm 1, steps 6 and 8)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np

from napari_fbspca.core.moments import Moments
from napari_fbspca.core.rank import noise_and_ranks, wiener_weights
from napari_fbspca.core.types import Array, Mapper
from napari_fbspca.errors import InputError

Component: TypeAlias = tuple[int, int]
"""(k, l), with l counted from 1."""


@dataclass(frozen=True, eq=False)
class Block:
    """The principal components of one k."""

    eigenvalues: Array  # descending
    vectors: Array  # in columns
    weights: Array  # Wiener weights; zero under the noise edge
    rank: int  # how many count as signal
    samples: int


@dataclass(frozen=True, eq=False)
class Spectrum:
    """What a fit learns, in the units of the prepared images."""

    blocks: tuple[Block, ...]
    mean: Array  # coefficients of k = 0
    noise_variance: float

    @classmethod
    def of(cls, moments: Moments, mapper: Mapper = map) -> Self:
        orders = range(len(moments.products))
        samples = [moments.samples(k) for k in orders]
        pairs = list(mapper(lambda k: principal_axes(moments.covariance(k)), orders))
        if not any(values[0] > 0 for values, _ in pairs):
            raise InputError("nothing varies inside the disk. Choose a larger radius.")
        variance, ranks = noise_and_ranks([values for values, _ in pairs], samples)
        blocks = tuple(
            Block(
                values,
                vectors.astype(np.float32),
                wiener_weights(values / variance, len(values) / count),
                int(rank),
                count,
            )
            for (values, vectors), rank, count in zip(pairs, ranks, samples, strict=True)
        )
        return cls(blocks, moments.mean(), variance)

    @cached_property
    def ranking(self) -> tuple[Component, ...]:
        """Every component: the kept ones, then the rest, each group strongest first."""
        k = np.concatenate([np.full(len(b.eigenvalues), k) for k, b in enumerate(self.blocks)])
        place = np.concatenate([np.arange(len(block.eigenvalues)) for block in self.blocks])
        dropped = place >= np.array([block.rank for block in self.blocks])[k]
        order = np.lexsort((-np.concatenate([b.eigenvalues for b in self.blocks]), dropped))
        return tuple(zip(k[order].tolist(), (place[order] + 1).tolist(), strict=True))

    @property
    def kept(self) -> tuple[Component, ...]:
        return self.ranking[: sum(block.rank for block in self.blocks)]

    def block(self, k: int, l: int = 1) -> Block:
        """The block of a component, which must exist."""
        if not 0 <= k < len(self.blocks):
            raise InputError(f"there is no k = {k}. Choose 0 to {len(self.blocks) - 1}.")
        size = len(self.blocks[k].eigenvalues)
        if not 1 <= l <= size:
            raise InputError(f"there is no l = {l} for k = {k}. Choose 1 to {size}.")
        return self.blocks[k]


def principal_axes(covariance: Array) -> tuple[Array, Array]:
    """Descending eigenvalues, and eigenvectors whose largest entry is positive."""
    values, vectors = np.linalg.eigh(covariance)
    largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))]
    return values[::-1].clip(0), (vectors * np.sign(largest))[:, ::-1]
