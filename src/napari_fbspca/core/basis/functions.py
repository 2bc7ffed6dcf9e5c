"""The Fourier-Bessel basis of a disk, truncated at the pixels' Nyquist frequency.

The functions are ψ_kq(r, θ) = N_kq·J_k(R_kq·r/L)·exp(ikθ), as in eq. 1 of Zhao and Singer,
"Fourier-Bessel rotational invariant eigenimages". L is the disk's radius in pixels, k the angular
frequency and q the radial index. The functions that share one k form a block.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from napari_fbspca.core.basis.bessel import BesselTable
from napari_fbspca.core.basis.rings import NODES_PER_RING, Rings
from napari_fbspca.core.caching import unlocked_cache
from napari_fbspca.core.grid import coordinates
from napari_fbspca.core.types import Array, Coefficients

# Tuned: inner rings where |J_k| stays under this are skipped. Its peak is about 0.1 to 1.
_NEGLIGIBLE = 3e-5


@dataclass(frozen=True, eq=False)
class RadialFunctions:
    """The radial parts of the basis functions that share one angular frequency k.

    They are tabulated on first use, since a large basis is mostly used on a narrow band.
    """

    frequencies: Array  # (functions,) R_kq / 2πL, in cycles per pixel
    _tabulate: Callable[[], tuple[int, Array]]

    @property
    def first_ring(self) -> int:
        """The innermost ring in which any of these functions is more than negligible."""
        return self._table[0]

    @property
    def at_nodes(self) -> Array:
        """The (functions, nodes) values at `Rings.nodes`, from the first ring on."""
        return self._table[1]

    @unlocked_cache
    def _table(self) -> tuple[int, Array]:
        return self._tabulate()


@dataclass(frozen=True, eq=False)
class Basis:
    """Every ψ_kq that meets the sampling criterion R_kq ≤ πL (eq. 8; Algorithm 1, step 1)."""

    radius: float  # the paper's L, in pixels
    rings: Rings
    radial: tuple[RadialFunctions, ...]  # by k

    @classmethod
    def build(cls, radius: float, cycles: float = np.inf, *, orthonormal: bool = True) -> Self:
        """Find the basis up to Nyquist, or up to `cycles` per radius if that is lower.

        On pixels the paper's functions are not quite orthonormal: white noise has the block
        covariance σ²·G_k, for the Gram matrix G_k, which a large stack takes for signal. With
        `orthonormal`, each block is multiplied by G_k^(−1/2). That leaves its span as it is, and
        makes the noise white.
        """
        rings = Rings.of_disk(radius)
        highest = np.pi * min(radius, 2 * cycles)
        bessel = BesselTable.up_to(highest)
        overlaps = rings.node_overlaps() if orthonormal else None
        tabulate = partial(_tabulated, bessel, highest, radius, rings, overlaps)
        radial = [
            RadialFunctions(roots / (2 * np.pi * radius), partial(tabulate, k, roots))
            for k in range(int(highest))
            if (roots := bessel.roots(k, highest)).size
        ]
        return cls(radius, rings, tuple(radial))

    @property
    def sizes(self) -> list[int]:
        """The number of functions for each k: the paper's p_k."""
        return [len(block.frequencies) for block in self.radial]

    @property
    def cycles(self) -> list[Array]:
        """The radial frequencies of the basis functions in cycles per radius, one array per k.

        In that unit they do not depend on the number of pixels.
        """
        return [self.radius * block.frequencies for block in self.radial]

    def sizes_up_to(self, cycles: float) -> list[int]:
        """Return the block sizes p_k of this basis when truncated at `cycles` per radius."""
        return [size for own in self.cycles if (size := int(np.sum(own <= cycles)))]

    def zeros(self, count: int, blocks: int | None = None) -> Coefficients:
        """Return the coefficients of `count` blank images; only for k < `blocks`, if given."""
        return [np.zeros((size, 2, count), np.float32) for size in self.sizes[:blocks]]

    def image(self, k: int, vector: Array, side: int) -> Array:
        """Return Σ_q vector[q]·ψ_kq as a complex (side, side) image (Algorithm 1, step 7)."""
        block = self.radial[k]
        at_nodes = np.pad(vector @ block.at_nodes, (block.first_ring * NODES_PER_RING, 0))
        x, y = coordinates(side)
        phase = (k * np.arctan2(y, x) % (2 * np.pi)).astype(np.float32)
        image: Array = self.rings.paint(at_nodes, side) * (np.cos(phase) + 1j * np.sin(phase))
        if k:
            image[side // 2, side // 2] = 0  # exactly, since θ means nothing there
        return image


def _tabulated(
    bessel: BesselTable,
    highest: float,
    radius: float,
    rings: Rings,
    overlaps: Array | None,
    k: int,
    roots: Array,
) -> tuple[int, Array]:
    """Return the first ring and the values of N_kq·J_k, for the roots R_kq ≤ `highest`.

    With `overlaps`, from `Rings.node_overlaps`, the functions are orthonormalised on the pixels.
    """
    largest = np.abs(bessel(k, highest / radius * rings.nodes)).max(axis=1)
    first_ring = int(np.argmax(largest > _NEGLIGIBLE))
    norms = 1 / (np.sqrt(np.pi) * radius * np.abs(bessel(k + 1, roots)))  # eq. 4, per pixel
    at_nodes = norms[:, None] * bessel(k, np.outer(roots / radius, rings.nodes[first_ring:]))
    if overlaps is not None:
        at_nodes = gram_power(at_nodes, overlaps[first_ring:], -0.5) @ at_nodes
    return first_ring, at_nodes.astype(np.float32)


def gram_power(at_nodes: Array, overlaps: Array, exponent: float) -> Array:
    """Return a matrix power of one block's (functions, functions) Gram matrix.

    `overlaps` comes from `Rings.node_overlaps`, and defines the inner product.
    """
    by_ring = at_nodes.T.reshape(len(overlaps), NODES_PER_RING, -1)
    values, vectors = np.linalg.eigh(at_nodes @ (overlaps @ by_ring).reshape(-1, len(at_nodes)))
    power: Array = (vectors * values**exponent) @ vectors.T
    return power
