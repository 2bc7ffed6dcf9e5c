"""Particles as short complex vectors, with all that their noise and their CTFs imply."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_fbspca.core.types import Array


@dataclass(frozen=True, eq=False)
class Points:
    """The log-likelihood of a clean particle x, against an empty box, is ⟨u, x⟩ − ⟨x, A·x⟩/2.

    A coordinate is its cos part plus i times its sin part. A is real, has a block for each k,
    and so does not change when the particle is turned or mirrored.
    """

    values: Array  # u: (n, dimensions) complex64
    overlaps: tuple[Array, ...]  # A, by block: (n, r, r), or (1, r, r) where all share it
    blocks: tuple[slice, ...]  # of the dimensions
    orders: Array  # each block's k

    @classmethod
    def joined(cls, parts: Sequence[Self], *, shared: bool) -> Self:
        by_block = zip(*(part.overlaps for part in parts), strict=True)
        overlaps = parts[0].overlaps if shared else tuple(map(np.concatenate, by_block))
        return replace(
            parts[0], values=np.concatenate([p.values for p in parts]), overlaps=overlaps
        )

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, which: slice | Array) -> Self:
        overlaps = tuple(block if len(block) == 1 else block[which] for block in self.overlaps)
        return replace(self, values=self.values[which], overlaps=overlaps)

    def per_dimension(self, by_block: Array) -> Array:
        """Spread (..., blocks) to (..., dimensions)."""
        return np.repeat(by_block, [block.stop - block.start for block in self.blocks], axis=-1)

    def phases(self, radians: Array) -> Array:
        """(..., dimensions) factors that turn counter-clockwise."""
        return self.per_dimension(
            np.exp(1j * radians[..., None] * self.orders).astype(np.complex64)
        )

    def times(self, vectors: Array) -> Array:
        """A·v for (n, m, dimensions) vectors."""
        result = np.empty(
            np.broadcast_shapes(vectors.shape, (len(self.overlaps[0]), 1, 1)), np.complex64
        )
        for overlap, block in zip(self.overlaps, self.blocks, strict=True):
            result[..., block] = _real_product(overlap, vectors[..., block])
        return result

    def energies(self, templates: Array) -> Array:
        """⟨x, A·x⟩ as (n or 1, templates)."""
        outer = [(templates[:, b, None] * templates[:, None, b].conj()).real for b in self.blocks]
        energies: Array = _flattened(self.overlaps) @ _flattened(outer).T
        return energies

    def loosened(self, variances: Array) -> tuple[Self, Array]:
        """Allow x to differ from a template by these variances.

        Returns points that give the likelihood of templates by the same formula, and the
        constant to add to it. The expected x is template + variances·(u − A·template).
        """
        values, overlaps, volume = np.empty_like(self.values), [], np.zeros(1)
        for overlap, block, k in zip(self.overlaps, self.blocks, self.orders, strict=True):
            system = np.eye(overlap.shape[1]) + overlap * variances[block]
            inverse = np.linalg.inv(system).astype(np.float32)
            values[:, block] = _real_product(inverse, self.values[:, None, block])[:, 0]
            overlaps.append(inverse @ overlap)
            volume = volume + (2 if k else 1) * np.linalg.slogdet(system)[1]
        constant = (dot(self.values * variances, values) - volume) / 2
        return replace(self, values=values, overlaps=tuple(overlaps)), constant

    def expected(self, templates: Array, variances: Array) -> Array:
        """For loosened points: the expected clean particles, given (n or 1) templates."""
        residual = self.values - self.times(templates[:, None])[:, 0]
        expected: Array = (templates + variances * residual).astype(np.complex64)
        return expected


def dot(left: Array, right: Array) -> Array:
    """The real inner product along the last axis."""
    products: Array = np.vecdot(left, right).real
    return products


def as_real(values: Array) -> Array:
    return np.ascontiguousarray(values, np.complex64).view(np.float32)


def as_complex(values: Array) -> Array:
    return np.ascontiguousarray(values, np.float32).view(np.complex64)


def _real_product(matrices: Array, vectors: Array) -> Array:
    if len(matrices) == 1:  # one large product, instead of a small one for each particle
        flat = np.ascontiguousarray(vectors).reshape(-1, vectors.shape[-1])
        return np.asarray(flat @ matrices[0].T.astype(np.complex64)).reshape(vectors.shape)
    product: Array = vectors.real @ matrices.mT + 1j * (vectors.imag @ matrices.mT)
    return product


def _flattened(blocks: Sequence[Array]) -> Array:
    return np.hstack([block.reshape(len(block), -1) for block in blocks])
