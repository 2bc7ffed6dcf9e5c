"""The "sibling" of a map of high symmetry: the wrong shape that it is most easily mistaken for.

Without poses, projections fix a density's spherical harmonics of each degree only up to an
orthogonal matrix. Where a symmetry leaves a degree only one harmonic, that is a sign: a cube
and an octahedron look alike. Independent runs take the wrong sign half of the time, and then agree.
"""

import numpy as np
import scipy

from napari_fbspca.core.maps.views import GENERIC_DIRECTION
from napari_fbspca.core.maps.volume import (
    SPAN,
    distances,
    positions,
    positive,
    without_spherical_mean,
)
from napari_fbspca.core.types import Array, Rotations, Volume

# Spherical layers per voxel of radius, in each of which the harmonic is fitted. Tuned.
_LAYERS_PER_VOXEL = 4
# In asymmetric units. Derived: the order of T, the smallest group with no harmonic of degree 2.
_HIGH_SYMMETRY = 12


def is_high_symmetry(group: Rotations) -> bool:
    """Return whether the group makes a molecule so round that its outline tells little."""
    return len(group) >= _HIGH_SYMMETRY


def sibling(volume: Volume, group: Rotations) -> Volume:
    """Return a bright density with the sign of one spherical harmonic reversed.

    The harmonic is of the lowest degree, of 2, 4 and 6, that the symmetry allows.
    """
    side, degree = len(volume), next(d for d in (2, 4, 6) if _harmonics(d, group) > 0.5)
    inside = (distances(side) < 1) & (distances(side) > 0)
    directions = positions(side)[np.argwhere(inside)[:, ::-1]] / distances(side)[inside, None]
    poles = GENERIC_DIRECTION / np.linalg.norm(GENERIC_DIRECTION) @ group
    harmonic = scipy.special.eval_legendre(degree, directions @ poles.T).mean(axis=1)
    layer = np.rint(_LAYERS_PER_VOXEL * side / SPAN * distances(side)[inside]).astype(np.intp)
    detail, result = without_spherical_mean(volume)[inside], volume.copy()
    energies = np.bincount(layer, harmonic**2).clip(1e-12)
    result[inside] -= 2 * (np.bincount(layer, detail * harmonic) / energies)[layer] * harmonic
    return positive(result)


def _harmonics(degree: int, group: Rotations) -> Array:
    """Return how many spherical harmonics of a degree are invariant under the group.

    That is the mean over the group of the character of that degree.
    """
    angles = np.arccos(((np.trace(group, axis1=1, axis2=2) - 1) / 2).clip(-1, 1))
    return np.asarray(np.cos(np.outer(angles, np.arange(-degree, degree + 1))).sum(axis=1).mean())
