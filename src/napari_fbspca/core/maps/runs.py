"""Independent runs that refine ab initio shapes, and the test of whether two of them agree.

A run sees one half of the particles, and shares no start with another. The likelihood cannot always
tell a wrong shape from the right one, but wrong runs seldom agree, and right ones do.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from napari_fbspca.core.classes.expectation import ClassMembers, ClassSums, expectations
from napari_fbspca.core.maps.ab_initio import AbInitio, Candidate, is_high_symmetry
from napari_fbspca.core.maps.halves import FSC, masked, shell_correlations
from napari_fbspca.core.maps.projector import Projector
from napari_fbspca.core.maps.reference import Reference
from napari_fbspca.core.maps.refinement import HalfMaps
from napari_fbspca.core.maps.superposition import superposition
from napari_fbspca.core.maps.volume import forward, positions, sampled, without_spherical_mean
from napari_fbspca.core.matching.search import COARSE_CYCLES, FINE_CYCLES, Matcher
from napari_fbspca.core.types import Array, Mapper, Rotations, Volume

# The band of each iteration of a run, in cycles per radius. Tuned.
_BANDS = COARSE_CYCLES, 6.0, 6.0, 7.5, 7.5
# The bands for a high symmetry. Tuned: a nearly spherical molecule shows its detail late and
# slowly, and it has few views, so its iterations are cheap.
_BANDS_OF_HIGH_SYMMETRY = 6.0, *[FINE_CYCLES] * 7
# The fraction of its last step that a map of high symmetry takes again. Tuned: with vague poses,
# each EM iteration goes only a little way, and in the same direction.
_MOMENTUM = 0.9
# Bounds the particles in one E-step of a run.
_MOST_PER_ITERATION = 1000
# Runs are compared from this frequency on, in cycles per radius. Tuned: in longer waves all
# molecules are alike.
_OUTLINE_CYCLES = 1.5
# Runs are compared up to the shell in which the internal FSC of either falls to this. Tuned.
_LEAST_INTERNAL_FSC = 0.5
# Two runs with fewer shells to compare have a likeness of zero. Tuned.
_FEWEST_SHELLS = 3
# Two runs agree from this likeness on: their mutual FSC over their internal FSC. Tuned on TRPV1,
# the faintest of four real molecules: two right runs reach 0.73 to 0.86 there, and a wrong one 0.72
# at most.
SAME_SHAPE = 0.75


def bands_for(group: Rotations) -> Sequence[float]:
    """Return the band of each iteration of a run, in cycles per radius."""
    return _BANDS_OF_HIGH_SYMMETRY if is_high_symmetry(group) else _BANDS


@dataclass(frozen=True, eq=False)
class Run(Candidate):
    """An ab initio shape that was refined on its half set, and scored on its last band."""

    # The internal FSC, between two parts of the half set; it is optimistic, since both were aligned
    # to one reference.
    internal_fsc: FSC


def refined_runs(
    shapes: Sequence[Candidate],
    search: AbInitio,
    noise: Array,
    projectors: Callable[[float], Projector],
) -> list[Run]:
    """Refine each ab initio shape by EM on its own half set, and return the runs.

    `noise` is the noise power by shell, and must reach as far as the last band. `projectors`
    returns the projector for a band in cycles per radius.
    """
    group, mapper = shapes[0].reference.projector.views.group, search.mapper
    references = [replace(shape.reference, noise=noise) for shape in shapes]
    earlier = references
    for cycles in bands_for(group):
        ahead = partial(_with_momentum, projectors(cycles), _MOMENTUM * is_high_symmetry(group))
        starts = list(mapper(ahead, list(zip(references, earlier, strict=True))))
        earlier = references
        work = []
        for shape, (_, matcher) in zip(shapes, starts, strict=True):
            particles = search.halves[shape.half]
            rows = search.rng.permutation(len(particles))[:_MOST_PER_ITERATION]
            work += [(particles[rows[part::2]], matcher) for part in range(2)]
        parts = expectations(work, mapper)
        by_run = [(start, parts[2 * n : 2 * n + 2]) for n, (start, _) in enumerate(starts)]
        results = list(mapper(_m_step, by_run))
        references = [reference for reference, _ in results]
        search.on_iteration(references[0].volume)
    # All runs are judged with the same noise and prior, to make their evidence comparable.
    plain = [
        replace(reference, noise=noise, shifts=shape.reference.shifts)
        for shape, reference in zip(shapes, references, strict=True)
    ]
    return [
        Run(shape.half, reference, evidence, fsc)
        for shape, (reference, fsc), evidence in zip(
            shapes, results, search.evidence(plain), strict=True
        )
    ]


def _with_momentum(
    projector: Projector, momentum: float, steps: tuple[Reference, Reference]
) -> tuple[Reference, Matcher]:
    """Return the reference for the next iteration on this projector, and its matcher.

    `steps` holds the current reference and the one before. If that one was on this projector
    already, the density moves on by `momentum` times their difference.
    """
    reference, earlier = steps
    if momentum and earlier.projector is projector:
        step = reference.volume - earlier.volume
        reference = replace(reference, volume=reference.volume + momentum * step)
    reference = reference.through(projector)
    return reference, reference.matcher.quick()


def _m_step(
    work: tuple[Reference, Sequence[tuple[ClassSums, ClassMembers]]],
) -> tuple[Reference, FSC]:
    """Do the M-step on the E-steps of two parts of a half set. Return the new map and their FSC."""
    maps, (sums, members) = HalfMaps([work[0]] * 2), zip(*work[1], strict=True)
    joined = maps.joined(sums, map)
    reference = maps.with_residuals(ClassMembers.joined(members)).mean
    return replace(reference, volume=joined.whole()), joined.fsc


@dataclass(frozen=True, eq=False)
class Pair:
    """Two runs on different half sets, with the second aligned to the first."""

    runs: tuple[Run, Run]
    moved: Volume  # the second run's density, after the alignment
    fsc: FSC  # between the two runs
    likeness: float  # their mean mutual FSC, over the mean of the lower internal FSC

    @classmethod
    def of(cls, first: Run, second: Run, shared_cycles: float = 0, mapper: Mapper = map) -> Self:
        """Align and compare two runs.

        If both started from one reference, only shells from `shared_cycles` per radius on count.
        """
        fixed, moving = first.reference.volume, second.reference.volume
        group = first.reference.projector.views.group
        moving = sampled(moving, positions(len(fixed)))
        moved = superposition(moving, fixed, group, mapper).moved(moving, FINE_CYCLES)
        own = np.minimum(first.internal_fsc.with_mean, second.internal_fsc.with_mean)
        spectra = (forward(without_spherical_mean(masked(v))) for v in (fixed, moved))
        correlations, cycles = shell_correlations(*spectra)[: len(own)], first.internal_fsc.cycles
        is_resolved = np.minimum.accumulate(own > _LEAST_INTERNAL_FSC)
        counted = is_resolved & (cycles >= max(_OUTLINE_CYCLES, shared_cycles))
        likeness = correlations[counted].sum() / own[counted].sum() if counted.any() else 0
        shared = np.where(cycles < _OUTLINE_CYCLES, 1, correlations * is_resolved)
        fsc = replace(first.internal_fsc, correlations=shared)
        return cls((first, second), moved, fsc, likeness * (counted.sum() >= _FEWEST_SHELLS))

    @property
    def agrees(self) -> bool:
        return self.likeness >= SAME_SHAPE

    @property
    def score(self) -> float:
        """The mean of the two runs' scores on the held-out particles, in nats."""
        return float(np.mean([run.score for run in self.runs]))

    def as_halves(self) -> HalfMaps:
        """Return the two runs as half maps, which are independent at every frequency."""
        first, second = self.runs
        references = [first.reference, replace(first.reference, volume=self.moved)]
        return HalfMaps(references if first.half < second.half else references[::-1])


def likenesses(runs: Sequence[Run], pairs: Sequence[Pair]) -> Array:
    """Return each run's greatest likeness to a run on the other half."""
    return np.array([max(p.likeness for p in pairs if run in p.runs) for run in runs])
