"""Aligning one density to another, over both hands and whatever their symmetry leaves free.

Without symmetry that is any rotation and shift. Cn leaves a rotation about its axis, a shift along
it, and turning it upside down. The other groups leave only a few rotations that map their axes onto
each other.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from napari_fbspca.core.maps.symmetry import point_group
from napari_fbspca.core.maps.volume import (
    distances,
    low_passed,
    positions,
    sampled,
    without_spherical_mean,
)
from napari_fbspca.core.types import Array, Mapper, Rotations, Volume

# Bounds the cube on which a density is interpolated: its half side, in radii.
_REACH = 1.2
# Voxels in the shortest wave. Derived: linear interpolation then keeps about 90% of it.
_VOXELS_PER_WAVE = 5
# The band of the global search, in cycles per radius. Tuned: the outline suffices there.
_SEARCH_CYCLES = 3.0
# The band of the local fit, in cycles per radius. Tuned: finer detail is too noisy to improve it.
_FIT_CYCLES = 6.0
# Random rotations that are tried without symmetry. Derived: the nearest of so many is about 10°
# off, which the search's band tolerates.
_TURNS = 2500
# Rotations about a Cn axis that are tried within one asymmetric unit. Tuned: finer than the above.
_TURNS_ABOUT_AN_AXIS = 72
# Bounds the points at which the densities are compared: in the search, and in the fit.
_PROBES = 300, 3000
_TASKS = 8  # The search is split into so many parts, for as many cores.
# Bounds the rotations that go on from the search to the fit.
_FINALISTS = 6
# Bounds the Gauss-Newton steps of a fit.
_STEPS = 6
# The step of the finite differences, in radians and in radii. Tuned: well under a voxel.
_DIFFERENCE_STEP = 1e-2


@dataclass(frozen=True, eq=False)
class _Interpolator:
    """A density that can be interpolated at any (..., 3) places: x, y and z, in radii."""

    voxels: Volume

    @classmethod
    def of(cls, volume: Volume, cycles: float) -> Self:
        count = int(2 * _REACH * cycles * _VOXELS_PER_WAVE) + 1
        return cls(sampled(volume, np.linspace(-_REACH, _REACH, count)))

    def at(self, places: Array) -> Array:
        indices = (np.moveaxis(places, -1, 0)[::-1] / _REACH + 1) * (len(self.voxels) - 1) / 2
        return np.asarray(scipy.ndimage.map_coordinates(self.voxels, indices, order=1))


@dataclass(frozen=True, eq=False)
class Placement:
    """A rigid motion of a density, with or without a change of hand.

    The moved density has at x what the original has at `matrix @ x + shift`.
    """

    matrix: Array  # a rotation, or a rotation times −1 for the other hand
    shift: Array  # in radii

    def __call__(self, places: Array) -> Array:
        return np.asarray(places @ self.matrix.T + self.shift)

    def moved(self, volume: Volume, cycles: float) -> Volume:
        """Move a density that has no detail past so many cycles per radius."""
        inside, result = distances(len(volume)) < 1, np.zeros_like(volume)
        places = positions(len(volume))[np.argwhere(inside)[:, ::-1]]
        result[inside] = _Interpolator.of(volume, cycles).at(self(places))
        return result

    def nudged(self, change: Array) -> Self:
        """Return this placement after a small change: a rotation vector and a shift, shape (6,)."""
        rotation = scipy.spatial.transform.Rotation.from_rotvec(change[:3]).as_matrix()
        return replace(
            self, matrix=self.matrix @ rotation, shift=self.shift + self.matrix @ change[3:]
        )


def superposition(
    moving: Volume, fixed: Volume, group: Rotations, mapper: Mapper = map
) -> Placement:
    """Return the placement of `moving` that correlates best with `fixed`.

    Both densities must be brighter than their solvent.
    """
    rng, axes = np.random.default_rng(0), np.mean(group, axis=0)
    free = np.eye(3)[np.diag(axes) > 0.5]  # the directions that the group leaves in place
    rotations = _free_rotations(group, len(free), rng)
    matrices = np.concatenate([rotations, -rotations])
    shifts = axes @ _centre(moving) - matrices @ axes @ _centre(fixed)
    finalists = np.arange(len(matrices))
    if len(free):
        outline, probes, wanted = _compared(moving, fixed, _SEARCH_CYCLES, _PROBES[0], rng)
        places = np.array_split(probes @ matrices.mT + shifts[:, None], _TASKS)
        found = np.concatenate(list(mapper(outline.at, places)))
        finalists = _best_distinct(matrices, _correlation(found, wanted), group)
    interpolator, probes, wanted = _compared(
        moving, fixed, _FIT_CYCLES if len(free) else 9, _PROBES[1], rng
    )
    changes = scipy.linalg.block_diag(free, free)
    starts = [Placement(matrices[n], shifts[n]) for n in finalists]
    fits = list[Placement](
        mapper(lambda start: _fitted(start, interpolator, probes, wanted, changes), starts)
    )
    return max(fits, key=lambda fit: float(_correlation(interpolator.at(fit(probes)), wanted)))


def _free_rotations(group: Rotations, free_axes: int, rng: np.random.Generator) -> Rotations:
    """Return the rotations to try: those that keep the group's symmetry axes where they are.

    `free_axes` counts the directions that the group leaves in place: 3 for C1, 1 for Cn, else 0.
    """
    rotation = scipy.spatial.transform.Rotation
    if free_axes == 3:
        return np.asarray(rotation.random(_TURNS, rng).as_matrix())
    if free_axes == 1:
        angles = np.arange(_TURNS_ABOUT_AN_AXIS) * 2 * np.pi / _TURNS_ABOUT_AN_AXIS / len(group)
        about_z = rotation.from_rotvec(np.outer(angles, [0, 0, 1])).as_matrix()
        return np.concatenate([about_z, about_z * [1, -1, -1]])
    halved = rotation.from_rotvec(rotation.from_matrix(group).as_rotvec() / 2).as_matrix()
    rotations = [np.eye(3)]
    for trial in np.concatenate([point_group("O"), halved]):
        keeps_group = _cosines(trial @ group @ trial.T, group).min() > 0.999
        if keeps_group and _cosines(trial.T @ np.array(rotations), group).max() < 0.999:
            rotations.append(trial)
    return np.array(rotations)


def _cosines(matrices: Array, group: Rotations) -> Array:
    """Return the cosine of each matrix's angle to the nearest rotation of the group."""
    return np.asarray((np.einsum("mij,gij->mg", matrices, group).max(axis=1) - 1) / 2)


def _best_distinct(matrices: Array, scores: Array, group: Rotations) -> Array:
    """Return the indices of the best few matrices that are at least 30° from each other."""
    best = [int(scores.argmax())]
    for number in np.argsort(-scores)[: 20 * _FINALISTS]:
        if _cosines(matrices[number].T @ matrices[best], group).max() < np.cos(np.pi / 6):
            best.append(number)
    return np.array(best[:_FINALISTS])


def _centre(volume: Volume) -> Array:
    """Return the centre of the molecule as x, y and z. Squaring suppresses the noise."""
    masses = low_passed(volume, _SEARCH_CYCLES).clip(0).astype(float) ** 2
    sums = [masses.sum(axis=axes) for axes in ((0, 1), (0, 2), (1, 2))]
    return np.asarray(np.array(sums) @ positions(len(volume)) / (masses.sum() or 1))


def _compared(
    moving: Volume, fixed: Volume, cycles: float, count: int, rng: np.random.Generator
) -> tuple[_Interpolator, Array, Array]:
    """Band-pass both densities, and choose `count` probe points where `fixed` is strong.

    Return the filtered `moving`, the (count, 3) probes, and the filtered `fixed` at the probes.
    """
    details = (low_passed(v, cycles) - low_passed(v, cycles / 3) for v in (moving, fixed))
    own, other = (_Interpolator.of(without_spherical_mean(detail), cycles) for detail in details)
    places = rng.uniform(-1, 1, (8 * count, 3))
    values = other.at(places) * (np.linalg.norm(places, axis=1) < 1)
    chosen = np.argsort(-np.abs(values))[: 2 * count : 2]
    return own, places[chosen], values[chosen]


def _correlation(found: Array, wanted: Array) -> Array:
    lengths = np.linalg.norm(found, axis=-1) * np.linalg.norm(wanted)
    return np.asarray(found @ wanted / np.maximum(lengths, 1e-30))


def _fitted(
    placement: Placement, interpolator: _Interpolator, probes: Array, wanted: Array, changes: Array
) -> Placement:
    """Improve a placement by Gauss-Newton steps, so that the density at `probes` matches `wanted`.

    Each row of `changes`, shape (directions, 6), is a rotation vector and a shift that is free.
    """
    for _ in range(_STEPS * bool(changes.size)):
        found = interpolator.at(placement(probes))
        slopes = [
            interpolator.at(placement.nudged(_DIFFERENCE_STEP * row)(probes)) - found
            for row in changes
        ]
        gain, *steps = np.linalg.lstsq(np.column_stack([found, *slopes]), wanted)[0]
        if gain <= 0:
            break
        placement = placement.nudged(
            (_DIFFERENCE_STEP * np.array(steps) / gain).clip(-0.15, 0.15) @ changes
        )
    return placement
