"""Giving every particle its pose in a map, and refining those poses.

In the refinement, each half set is posed by its own map alone. The band stays a step ahead of the
FSC resolution. This is not RELION's "polishing", which corrects the motion in movies.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_fbspca.core.classes.confidence import JunkFeatures, score_particles
from napari_fbspca.core.classes.expectation import ClassMembers, ClassSums
from napari_fbspca.core.maps.local_refinement import Insertion, LocalSearch
from napari_fbspca.core.maps.maximisation import Likelihood
from napari_fbspca.core.maps.refinement import HalfMaps, HalfMapSums
from napari_fbspca.core.maps.views import Views
from napari_fbspca.core.matching.search import Matcher
from napari_fbspca.core.matching.templates import Templates
from napari_fbspca.core.types import Array, Mapper, Rotations, Shifts
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.maps.reconstruction import Poses
from napari_fbspca.pipeline.preprocessing.centring import Centring
from napari_fbspca.pipeline.preprocessing.preprocessor import Preprocessor
from napari_fbspca.pipeline.running.runner import Runner

# The matches of each particle that are back-projected. Tuned: the others hold little of the
# probability, and each is costly on a wide band.
_SUMMED_CANDIDATES = 3
FINEST_CYCLES = 24.0
"""Bounds the band, in cycles per radius: a map of 200 voxels a side, and about 1.5 GB of memory."""

# The resolution from which poses are refined, in cycles per radius. Tuned: a coarser map is not
# limited by the grid of views.
_FIRST_CYCLES = 7.0
# The band of a pass, over the resolution of the last one in cycles per radius. Tuned.
_WIDENING = 1.3
# The passes stop when one improves the resolution by less than this factor. Tuned.
_LEAST_GAIN = 1.05
# Poses are fitted on the shells with a higher FSC. Tuned: further shells are mostly noise.
_MIN_FSC = 0.5
_LABEL = "Refining the poses"


@dataclass(frozen=True, eq=False)
class PosedBatch:
    """The poses and junk features of the particles in some rows of the stack."""

    rows: Array
    rotations: Array
    shifts: Array  # (n, 2): right and down, in input pixels
    junk_features: JunkFeatures


@dataclass(frozen=True, eq=False)
class PosingSums:
    """The back-projection sums and the poses of some batches. Adding two merges them."""

    sums: Sequence[ClassSums]  # by half, over the selected particles
    found: list[PosedBatch]

    def __add__(self, other: Self) -> Self:
        sums = [mine + theirs for mine, theirs in zip(self.sums, other.sums, strict=True)]
        return type(self)(sums, self.found + other.found)

    def poses(self, by_classes: Array) -> Poses:
        """Return the poses of all particles, in the order of the stack.

        The confidence is the geometric mean of that from the map and `by_classes`, from the
        classes.
        """
        rows = np.concatenate([part.rows for part in self.found])
        _, by_map = score_particles(
            np.zeros_like(rows), JunkFeatures.joined([p.junk_features for p in self.found])
        )
        rotations = np.concatenate([part.rotations for part in self.found], dtype=np.float32)
        shifts = np.concatenate([part.shifts for part in self.found], dtype=np.float32)
        order = np.argsort(rows)
        return Poses(rotations[order], shifts[order], np.sqrt(by_map[order] * by_classes))


@dataclass(frozen=True, eq=False)
class Poser:
    """Projection matching of one batch against the two half maps.

    A particle is posed by its own half's map, so that the halves stay independent. Its confidence
    comes from the other half's map, which cannot have learnt its noise.
    """

    preprocessor: Preprocessor
    views: Views
    matchers: Sequence[Matcher]  # by half
    wide: Templates  # gives the band and the noise power of the sums
    selected: Array  # a mask of the stack's particles that go into the map
    halves: Array  # each particle's half set, 0 or 1

    @classmethod
    def of(
        cls,
        preprocessor: Preprocessor,
        maps: HalfMaps,
        selected: Array,
        halves: Array,
        mapper: Mapper,
    ) -> Self:
        first, matchers = maps.references[0], maps.matchers(mapper)
        preprocessor = preprocessor.up_to(first.templates.band.cycles)
        return cls(
            preprocessor,
            first.projector.views,
            matchers,
            first.templates,
            selected,
            halves,
        )

    def __call__(self, stack: Stack, start: int) -> PosingSums:
        batch = self.preprocessor.prepare(stack)
        everyone = self.preprocessor.particles(batch, self.wide.band, linear=True)
        centring = np.zeros((len(stack), 2)) if batch.shifts is None else batch.shifts
        sums, found = [], []
        for half, (own, other) in enumerate([self.matchers, self.matchers[::-1]]):
            rows = np.flatnonzero(self.halves[start : start + len(stack)] == half)
            if not len(rows):
                sums.append(ClassSums.none(self.wide))
                continue
            particles = everyone[rows]
            coarse = own.coarsely(particles)
            matches, unbiased = own.refined(particles, coarse), other.refined(particles, coarse)
            summed = matches.best(_SUMMED_CANDIDATES).widened(self.wide, particles)
            sums.append(ClassSums.of(particles, self.wide, summed, self.selected[start + rows]))
            shifts = centring[rows] + matches.shifts[:, 0] * matches.presence[:, None]
            junk_features = JunkFeatures.of(
                ClassMembers.of(particles, other.templates, unbiased), other.templates
            )
            rotations = self.views.poses(matches)
            found.append(
                PosedBatch(
                    start + rows,
                    rotations,
                    shifts * self.preprocessor.geometry.binning,
                    junk_features,
                )
            )
        return PosingSums(sums, found)


@dataclass(frozen=True, eq=False)
class PoseRefinement:
    """Local refinement of the selected particles' poses, with a new pair of half maps each pass."""

    preprocessor: Preprocessor
    stack: Stack
    halves: Sequence[Array]  # the stack's rows in each half set
    group: Rotations
    noise: Array  # noise power by shell, up to `FINEST_CYCLES`
    runner: Runner

    def __call__(self, joined: HalfMapSums, poses: Poses) -> tuple[HalfMapSums, Poses]:
        """Make passes until the FSC falls off within the band, or the resolution stops improving.

        Halves that were posed on one grid of views share its artefacts. So a pass may lower their
        FSC, and its figure is then the truer one.
        """
        least = _FIRST_CYCLES
        while joined.fsc.limit >= least:
            least = _LEAST_GAIN * joined.fsc.limit
            joined, poses = self._pass(joined, poses)
            if not joined.fsc.is_band_limited:
                break
        return joined, poses

    def _pass(self, joined: HalfMapSums, poses: Poses) -> tuple[HalfMapSums, Poses]:
        """Refine each pose by one step against its half map, and back-project on a wider band."""
        geometry, fsc = self.preprocessor.geometry, joined.fsc
        plane = geometry.half_plane(min(_WIDENING * fsc.limit, FINEST_CYCLES))
        sure = geometry.half_plane(min(fsc.crossing(fsc.with_mean - _MIN_FSC), plane.cycles))
        steps = replace(self.preprocessor.up_to(plane.cycles), centring=Centring())

        def task_for(half: int) -> _Task:
            volume, rows = joined.half(half), self.halves[half]
            search = LocalSearch.of(volume, sure, self.noise)
            insertion = Insertion.of(volume, plane, self.noise)
            return _Task(steps, search, insertion, poses.rotations[rows], poses.shifts[rows])

        tasks = list(self.runner.map(_LABEL, task_for, range(2)))
        rotations, shifts, sums = poses.rotations.copy(), poses.shifts.copy(), []
        for task, rows in zip(tasks, self.halves, strict=True):
            result = self.runner.total(_LABEL, task, self.stack.select(rows))
            rotations[rows[result.rows]] = result.rotations
            shifts[rows[result.rows]] = result.shifts
            sums.append(result.sums)

        def likelihood(half: int) -> Likelihood:
            return tasks[half].insertion.likelihood(sums[half], self.group)

        likelihoods = list(self.runner.map(_LABEL, likelihood, range(2)))
        starts = [task.insertion.near for task in tasks]
        trial = HalfMapSums.of(
            likelihoods, starts, plane.cycles, len(self.group), self.runner.mapper(_LABEL)
        )
        return trial, replace(poses, rotations=rotations, shifts=shifts)


@dataclass(frozen=True, eq=False)
class _Refined:
    """The new poses and the inserted sums of some particles. Adding two merges them."""

    rows: Array
    rotations: Rotations
    shifts: Shifts
    sums: Array

    def __add__(self, other: Self) -> Self:
        pairs = (
            (self.rows, other.rows),
            (self.rotations, other.rotations),
            (self.shifts, other.shifts),
        )
        rows, rotations, shifts = map(np.concatenate, pairs)
        return type(self)(rows, rotations, shifts, self.sums + other.sums)


@dataclass(frozen=True, eq=False)
class _Task:
    """The refinement and insertion of one half set, called on each of its batches."""

    preprocessor: Preprocessor
    search: LocalSearch
    insertion: Insertion
    rotations: Rotations
    shifts: Shifts  # from the box's centre, in input pixels

    def __call__(self, stack: Stack, start: int) -> _Refined:
        steps, rows = self.preprocessor, start + np.arange(len(stack))
        batch = steps.moved(steps.prepare(stack), self.shifts[rows] / steps.geometry.binning)
        particles = steps.particles(batch, self.insertion.plane, linear=True)
        rotations, change = self.search(particles, self.rotations[rows])
        sums = self.insertion(particles, rotations, change)
        return _Refined(rows, rotations, self.shifts[rows] + change * steps.geometry.binning, sums)
