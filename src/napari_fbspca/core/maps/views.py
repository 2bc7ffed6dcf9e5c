"""The viewing directions that are searched, and how evenly particles cover them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_fbspca.core.matching.half_plane import unit_phases
from napari_fbspca.core.matching.matches import Matches
from napari_fbspca.core.matching.search import COARSE_CYCLES, FINE_CYCLES, Neighbourhoods
from napari_fbspca.core.types import Array, Expansions, Rotations

COARSE_VIEWS = 100
"""Views on a hemisphere. Tuned: they are 14° apart, which suffices for the coarse band."""

# Views on a hemisphere for the fine band. Tuned: they are 4.5° apart, and noise leaves a particle's
# direction about as uncertain.
_MOST_VIEWS = 1000
# Bounds from below the views in an asymmetric unit, however high the symmetry.
_FEWEST = 12
# An arbitrary direction that lies on no symmetry axis of any group.
GENERIC_DIRECTION = np.array([0.211, 0.097, 0.973])
# Turns a view into the opposite one, whose image is the same but upside down.
FROM_BEHIND = np.diag([1, -1, -1])
# A neighbourhood holds at least so many times the views per centre. Tuned: neighbourhoods overlap,
# so that a view near a border is not missed.
_OVERLAP = 1.5
# Bounds the directions on a hemisphere at which the sampling is counted.
_DIRECTIONS = 400
# A slice samples the directions within this angle of it, in radians. Derived: the angle that one
# cycle per diameter spans at six cycles per radius.
_THICKNESS = 0.08


@dataclass(frozen=True, eq=False)
class Views:
    """The projection directions in one asymmetric unit of a point group, as rotations."""

    rotations: Rotations
    group: Rotations

    @classmethod
    def spread(cls, count: int, group: Rotations) -> Self:
        """Return evenly spread views, as dense as `count` views on a hemisphere."""
        directions = even_directions(2 * max(count, _FEWEST * len(group)))
        poles = np.concatenate([GENERIC_DIRECTION @ group, -GENERIC_DIRECTION @ group])
        beams = directions[(directions @ poles.T).argmax(axis=1) == _identity(group)]
        rights = np.cross([0, 0, 1], beams)
        rights /= np.linalg.norm(rights, axis=1, keepdims=True)
        return cls(np.stack([rights, np.cross(beams, rights), beams], axis=1), group)

    @classmethod
    def for_band(cls, cycles: float, group: Rotations) -> Self:
        """Return the views for a band of `cycles` per radius.

        Their number grows with the square of the band. Past the coarse band they are denser still,
        since the matcher does not try every one there.
        """
        count = COARSE_VIEWS * (cycles / COARSE_CYCLES) ** 2
        if cycles > COARSE_CYCLES:
            count = _MOST_VIEWS * min(1, cycles / FINE_CYCLES) ** 2
        return cls.spread(round(count), group)

    def __len__(self) -> int:
        return len(self.rotations)

    def nearness(self, directions: Array) -> Array:
        """Return the cosine from each direction to the nearest symmetry copy of each view.

        The shape is (directions, 2·views): first the views, then their mirror images.
        """
        beams = self.rotations[:, 2]
        cosines = directions @ self.group @ np.concatenate([beams, -beams]).T
        nearest: Array = cosines.max(axis=0)
        return nearest

    def nearest(self, directions: Array) -> Array:
        """Return the index of the view nearest to each (n, 3) direction, or to its opposite."""
        views: Array = self.nearness(directions).argmax(axis=1) % len(self)
        return views

    def neighbourhoods(self, count: int) -> Neighbourhoods:
        """Group the views around centres that are as dense as `count` views on a hemisphere."""
        centres = np.unique(self.nearest(self.spread(count, self.group).rotations[:, 2]))
        beams = self.rotations[centres, 2]
        nearness = self.nearness(np.concatenate([beams, -beams]))
        leads = nearness - nearness.max(axis=0)  # zero at each view's nearest centre
        size = max(np.sum(leads == 0, axis=1).max(), round(_OVERLAP * len(self) / len(centres)))
        return Neighbourhoods(centres, np.argsort(-leads, axis=1, kind="stable")[:, :size])

    def poses(self, matches: Matches) -> Rotations:
        """Return the (n, 3, 3) rotation of each particle's best match."""
        views = self.rotations[matches.templates[:, 0]]
        views = np.where(matches.mirrored[:, :1, None], FROM_BEHIND @ views, views)
        return turned(views, matches.radians[:, 0])

    def located(self, rotations: Rotations) -> tuple[Array, Array, Array]:
        """Return the nearest view, whether it is mirrored, and the in-plane angle in radians.

        This is the inverse of `poses`, up to the symmetry and the spacing of the views.
        """
        both = np.concatenate([self.rotations, FROM_BEHIND @ self.rotations])
        copies = (both[:, None] @ self.group).reshape(-1, 3, 3)
        best = (rotations[:, 2] @ copies[:, 2].T).argmax(axis=1)
        (a, b), (c, d) = np.moveaxis(rotations[:, :2] @ copies[best, :2].mT, 0, -1)
        mirrored, views = np.divmod(best // len(self.group), len(self))
        return views, mirrored > 0, np.arctan2(b - c, a + d)

    def in_their_frames(
        self, expansions: Expansions, orders: Array, rotations: Rotations
    ) -> tuple[Array, Expansions]:
        """Return each particle's nearest view, and its (n, ..., functions) expansions in its frame.

        `orders` has the k of each function.
        """
        views, *in_plane = self.located(rotations)
        mirrored, radians = (v.reshape(-1, *[1] * (expansions.ndim - 1)) for v in in_plane)
        upright = expansions * unit_phases(-radians * orders)
        return views, np.where(mirrored, upright.conj(), upright)


def turned(rotations: Rotations, radians: Array | float) -> Rotations:
    """Add an in-plane angle to rotations, so that their images turn counter-clockwise on screen."""
    right, down, beam = np.moveaxis(rotations, -2, 0)
    cos, sin = np.cos(radians)[..., None], np.sin(radians)[..., None]
    return np.stack([cos * right + sin * down, cos * down - sin * right, beam], axis=-2)


def even_directions(count: int) -> Array:
    """Return (count, 3) unit vectors that cover the sphere evenly, on a Fibonacci spiral."""
    steps = np.arange(count) + 0.5
    z, azimuths = 1 - 2 * steps / count, np.pi * (3 - np.sqrt(5)) * steps
    rings = np.sqrt(1 - z**2)
    return np.column_stack([rings * np.cos(azimuths), rings * np.sin(azimuths), z])


def _identity(group: Rotations) -> int:
    return int(np.trace(group, axis1=1, axis2=2).argmax())


def evenness(poses: Rotations, group: Rotations) -> float:
    """Return the sampling compensation factor (SCF) of Baldwin and Lyumkis (2020).

    It is the share of the particles that uniform views would need for as little noise: 1 for
    those, 0.81 for side views alone, and near 0 if no slice passes through some directions.
    """
    beams = (poses[:, 2] @ group).reshape(-1, 3).astype(np.float32)
    directions = even_directions(2 * _DIRECTIONS)[:_DIRECTIONS].astype(np.float32)
    sampling = np.count_nonzero(np.abs(directions @ beams.T) < _THICKNESS, axis=1).clip(0.5)
    return float(1 / (sampling.mean() * np.mean(1 / sampling)))
