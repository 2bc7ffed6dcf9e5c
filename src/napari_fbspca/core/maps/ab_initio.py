"""Ab initio reconstruction: a coarse density from random starts, by EM on mini-batches.

A start may end in a wrong shape, so there are several, and held-out particles choose the best.

Without poses, projections fix a density's spherical harmonics of each degree only up to an
orthogonal matrix. Where a symmetry leaves a degree only one harmonic, that is a sign: a cube
and an octahedron look alike. Independent runs take the wrong sign half of the time, and then agree.
So a run is also tried from its sibling, which is its shape with that sign reversed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from napari_fbspca.core.classes.learning import explains
from napari_fbspca.core.maps.minibatch import (
    SETTLING_ITERATIONS,
    Start,
    learnt,
    random_shape,
    scaled_for_vague_poses,
)
from napari_fbspca.core.maps.projector import Projector
from napari_fbspca.core.maps.reference import Reference
from napari_fbspca.core.maps.views import GENERIC_DIRECTION
from napari_fbspca.core.maps.volume import (
    SPAN,
    distances,
    low_passed,
    positions,
    positive,
    sampled,
    without_spherical_mean,
)
from napari_fbspca.core.matching.particles import Particles
from napari_fbspca.core.matching.templates import ShiftPrior
from napari_fbspca.core.types import Array, Mapper, Rotations, Volume

# Random orientations that are tried. Derived: a group looks the same in at least 8 orientations, so
# the best is off by some 4°.
_FRAMES = 4000
# Bounds the points of the molecule at which an orientation is scored.
_PROBES = 200
# Bounds the symmetry operations that are tested.
_OPERATIONS = 6
# The level at which a blurred molecule ends, as a fraction of its highest density. Tuned.
_DENSE = 0.3
# Spherical layers per voxel of radius, in each of which the harmonic is fitted. Tuned.
_LAYERS_PER_VOXEL = 4
# In asymmetric units. Derived: the order of T, the smallest group with no harmonic of degree 2.
_HIGH_SYMMETRY = 12
FIRST_CYCLES = 3.5
"""The band of the ab initio search, in cycles per radius.

Tuned: the fewer details a shape has, the fewer wrong ones there are.
"""

# Random starts for each half set. Tuned on a ribosome, which nearly half of all starts find.
STARTS = 3
# Starts for each half set with the symmetry imposed. Tuned: one is the C1 shape, and one is random.
SYMMETRIC_STARTS = 2
# EM iterations from a random start. Tuned.
ITERATIONS = 40
# EM iterations from a sibling. Tuned: it starts from a learnt shape.
SIBLING_ITERATIONS = 12
# A reference is on its symmetry axes if it correlates so well with its rotated copies. Tuned.
_SYMMETRIC_ENOUGH = 0.9
# Bounds the held-out particles, which are also at most about an eighth of all.
_HELD_OUT = 256
# One shape beats another only by more than so many standard errors of its gain in evidence. Tuned.
_STANDARD_ERRORS = 2.5
# The gain must also exceed this fraction of the evidence. Tuned: right runs differ by as much.
_LEAST_RELATIVE_GAIN = 0.03


def on_its_axes(
    volume: Volume, group: Rotations, rng: np.random.Generator, mapper: Mapper = map
) -> Volume:
    """Return the density, centred and rotated so that its symmetry axes are those of the group.

    All axes pass through its centre of mass, so only the rotation is searched for.
    """
    dense = np.argwhere(volume > _DENSE * volume.max())
    masses = volume[tuple(dense.T)].astype(float)
    centre = masses @ dense / masses.sum()
    probes = rng.choice(dense, _PROBES, p=masses / masses.sum()) - centre
    frames = scipy.spatial.transform.Rotation.random(_FRAMES, rng).as_matrix()
    operations = [*rng.permutation(group[:, ::-1, ::-1])[:_OPERATIONS]]  # as (z, y, x)
    overlaps = sum(
        mapper(lambda g: _density_at(volume, centre + probes @ frames @ g @ frames.mT), operations)
    )
    frame = frames[np.argmax(overlaps)]
    offset = centre - frame @ np.full(3, len(volume) // 2)
    upright: Volume = scipy.ndimage.affine_transform(volume, frame, offset).clip(0)
    return upright


def asymmetry(volume: Volume, group: Rotations) -> float:
    """Return 1 minus the lowest correlation of a density with its copies under the group.

    The spherical mean is left out, and a few operations from all over the group are tested.
    """
    middle, inside = len(volume) // 2, np.argwhere(distances(len(volume)) < 1)
    tested = np.linspace(0, len(group) - 1, _OPERATIONS).round().astype(int)
    detail, rotations = without_spherical_mean(volume), group[tested, ::-1, ::-1]
    places = np.moveaxis(middle + (inside - middle) @ rotations, -1, 0)
    copies, own = scipy.ndimage.map_coordinates(detail, places), detail[tuple(inside.T)]
    return float(1 - np.min(copies @ own) / max(own @ own, 1e-30))


def _density_at(volume: Volume, points: Array) -> Array:
    """Return the summed density at each frame's points, which have shape (frames, probes, 3)."""
    sums: Array = scipy.ndimage.map_coordinates(volume, np.moveaxis(points, -1, 0), order=1).sum(
        axis=1
    )
    return sums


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


@dataclass(frozen=True, eq=False)
class Candidate:
    """A density that was learnt from one half set, with its evidence on the held-out particles."""

    half: int  # the half set that it was learnt from: 0 or 1
    reference: Reference
    log_evidence: Array  # of each held-out particle against an empty box, in nats

    def beats(self, other: Self) -> bool:
        """Return whether this explains the held-out particles significantly better than `other`."""
        gains = np.logaddexp(0, self.log_evidence) - np.logaddexp(0, other.log_evidence)
        chance = _STANDARD_ERRORS * gains.std() / np.sqrt(len(gains))
        return bool(gains.mean() > max(chance, _LEAST_RELATIVE_GAIN * other.score))

    @property
    def score(self) -> float:
        """The mean log evidence of the held-out particles, in nats.

        A box that fits badly counts as empty, so junk has little weight.
        """
        return float(np.mean(np.logaddexp(0, self.log_evidence)))

    @property
    def explains_held_out(self) -> bool:
        """Whether the density explains the held-out particles better than noise alone."""
        return explains(self.log_evidence)


@dataclass(frozen=True, eq=False)
class AbInitio:
    """The ab initio search on two half sets of bright particles, which are kept apart.

    Each way of starting it returns one candidate for each half set.
    """

    halves: Sequence[Particles]
    held_out: Particles  # from both halves, so that all shapes are judged alike
    rng: np.random.Generator
    mapper: Mapper = map
    on_iteration: Callable[[Volume], object] = id  # gets one density after each iteration

    @classmethod
    def of(cls, halves: Sequence[Particles], rng: np.random.Generator) -> Self:
        """Prepare a search, holding out some random particles of each half set."""
        shuffled = [half[rng.permutation(len(half))] for half in halves]
        count = min(_HELD_OUT // 2, 1 + min(map(len, halves)) // 8)
        held_out = Particles.joined([half[:count] for half in shuffled])
        return cls([half[count:] for half in shuffled], held_out, rng)

    def shown_by(self, mapper: Mapper, on_iteration: Callable[[Volume], object]) -> Self:
        """Return this search with another mapper and callback, through which it shows progress."""
        return replace(self, mapper=mapper, on_iteration=on_iteration)

    def from_random(self, projector: Projector, shifts: ShiftPrior, count: int) -> list[Candidate]:
        """Return the best of `count` random starts for each half set."""
        blank = self.blank(projector, shifts)
        return self._best(
            [[self.random(blank) for _ in range(count)] for _ in self.halves], ITERATIONS
        )

    def symmetric(self, projector: Projector, asymmetric: Sequence[Candidate]) -> list[Candidate]:
        """Search with the symmetry imposed, starting from the C1 shapes turned onto their axes.

        Random starts are tried too, since a C1 shape may be too round to show its axes.
        """
        starts = []
        for shape in asymmetric:
            volume = on_its_axes(
                shape.reference.volume, projector.views.group, self.rng, self.mapper
            )
            upright = replace(shape.reference, projector=projector, volume=volume)
            starts.append([upright, *(self.random(upright) for _ in range(SYMMETRIC_STARTS - 1))])
        return self._best(starts, ITERATIONS)

    def siblings(self, shapes: Sequence[Candidate]) -> list[Candidate]:
        """Search from each shape's sibling, which a high symmetry makes easy to mistake for it."""
        group = shapes[0].reference.projector.views.group
        starts = [replace(s.reference, volume=sibling(s.reference.volume, group)) for s in shapes]
        return self._best([[start] for start in starts], SIBLING_ITERATIONS)

    def from_reference(
        self, projector: Projector, shifts: ShiftPrior, volume: Volume
    ) -> list[Candidate]:
        """Search from a given density. A few iterations adapt its scale to the particles."""
        volume = positive(sampled(low_passed(volume, FIRST_CYCLES), positions(projector.side)))
        if asymmetry(volume, projector.views.group) > 1 - _SYMMETRIC_ENOUGH:
            volume = on_its_axes(volume, projector.views.group, self.rng, self.mapper)
        start = scaled_for_vague_poses(
            replace(self.blank(projector, shifts), volume=volume), self.held_out
        )
        return self._best([[start] for _ in self.halves], 2 * SETTLING_ITERATIONS)

    def blank(self, projector: Projector, shifts: ShiftPrior) -> Reference:
        """Return a reference with a density of zero and the initial noise model."""
        # All of the particles' power counts as noise, which down-weights ice and blurs poses.
        noise = Particles.joined([h[:500] for h in self.halves]).power(projector.band).mean(axis=0)
        return Reference(projector, np.zeros((projector.side,) * 3, np.float32), noise, shifts)

    def _best(self, starts: Sequence[Sequence[Reference]], iterations: int) -> list[Candidate]:
        """Run mini-batch EM from each half set's starts, and return the likeliest of each half."""
        owners = [half for half, own in enumerate(starts) for _ in own]
        flat = [Start(self.halves[half], [one]) for half, own in enumerate(starts) for one in own]
        ends = learnt(flat, iterations, self.rng, self.mapper, self.on_iteration)
        shapes = [end.references[0] for end in ends]
        judged = list(map(Candidate, owners, shapes, self.evidence(shapes)))
        by_half = ([one for one in judged if one.half == half] for half in range(len(starts)))
        return [max(own, key=lambda one: one.score) for own in by_half]

    def evidence(self, references: Sequence[Reference]) -> list[Array]:
        """Return, for each reference, the log evidence of each held-out particle in nats."""
        return list(
            self.mapper(lambda own: own.matcher.quick()(self.held_out).log_evidence, references)
        )

    def random(self, like: Reference) -> Reference:
        """Return a random start with the projector, noise and shift prior of `like`."""
        return random_shape(like, self.held_out, self.rng)
