"""Averaging over a point group, with as little interpolation as it allows.

Some rotations of a group take voxels to voxels: in C4, D2 and O, all do. These form a subgroup, and
averaging over it only rearranges values. One rotation of each coset is left to interpolate.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np

from napari_fbspca.core.types import Array, Rotations


@dataclass(frozen=True, eq=False)
class GridSymmetry:
    """A point group, split for a periodic grid whose origin is voxel 0 or the central voxel.

    The mean of f(x @ g) over the group is the mean of `averaged(f)` at x @ c over the `cosets`.
    """

    cosets: Rotations
    # Of each voxel: the lowest flat index among its copies, and 1 / their number. None in C1.
    _orbits: tuple[Array, Array] | None

    @classmethod
    def of(cls, group: Rotations, side: int) -> Self:
        on_grid = group[np.abs(group - group.round()).max(axis=(1, 2)) < 1e-6].round()
        # Two rotations lie in one coset if one of those on the grid leads from one to the other.
        traces = np.einsum("cij,hjk,gik->gch", group, on_grid, group, optimize=True)
        cosets = group[np.unique((traces.max(axis=-1) > 3 - 1e-6).argmax(axis=1))]
        if len(on_grid) == 1:
            return cls(cosets, None)
        lowest = reduce(np.minimum, (_images(turn, side) for turn in on_grid)).ravel()
        return cls(cosets, (lowest, (1 / np.bincount(lowest)[lowest]).astype(np.float32)))

    def averaged(self, cube: Array) -> Array:
        """Return the mean of a real cube over the rotations that take voxels to voxels."""
        if self._orbits is None:
            return cube
        lowest, shares = self._orbits
        means: Array = np.bincount(lowest, cube.ravel()).astype(np.float32)[lowest] * shares
        return means.reshape(cube.shape)


def _images(rotation: Array, side: int) -> Array:
    """Return the flat index to which a rotation of whole numbers takes each (z, y, x) voxel."""
    axes = np.abs(rotation).argmax(axis=1)
    signs = rotation.sum(axis=1).astype(int)
    x, y, z = signs[:, None] * np.arange(side) % side * side ** axes[:, None]
    images: Array = z[:, None, None] + (y[:, None] + x)
    return images
