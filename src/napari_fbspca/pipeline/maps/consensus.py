"""Making independent runs until two have found the same shape, or the attempts are spent."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import combinations
from typing import Self

import numpy as np

from napari_fbspca.core.maps import ab_initio
from napari_fbspca.core.maps.ab_initio import FIRST_CYCLES, AbInitio, Candidate, is_high_symmetry
from napari_fbspca.core.maps.projector import Projector
from napari_fbspca.core.maps.refinement import SHARED_CYCLES
from napari_fbspca.core.maps.runs import Pair, Run, bands_for, refined_runs
from napari_fbspca.core.maps.symmetry import point_group
from napari_fbspca.core.matching.half_plane import HalfPlane
from napari_fbspca.core.matching.particles import Particles
from napari_fbspca.core.matching.search import FINE_CYCLES
from napari_fbspca.core.matching.templates import ShiftPrior
from napari_fbspca.core.statistics import spread_rows
from napari_fbspca.core.types import Array, Rotations, Volume
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes.classification import Classification
from napari_fbspca.pipeline.maps.posing import FINEST_CYCLES
from napari_fbspca.pipeline.preprocessing.centre_search import read_particles
from napari_fbspca.pipeline.preprocessing.geometry import Geometry
from napari_fbspca.pipeline.preprocessing.preprocessor import Preprocessor
from napari_fbspca.pipeline.running.runner import Iterations, Runner

LATER_STARTS = 4, 8, 12, 12
"""The random starts for each half set in each further attempt.

Tuned on TRPV1, which one start in eight finds.
"""

# A sibling (see `core/maps/ab_initio.py`) is refined if it has this fraction of the best shape's
# evidence. Tuned.
_PLAUSIBLE = 0.9
# Bounds the particles of each half set that are held in memory for learning.
_TRAINING_PER_HALF = 4000
# Bounds the particles from which the initial noise power is estimated.
_NOISE_PARTICLES = 256
# The floor under the initial spread of the shift prior, in radii. Tuned: each class has a centre of
# its own, which is about so far from the molecule's.
_LEAST_SPREAD = 0.06


@dataclass(frozen=True, eq=False)
class Consensus:
    """The runs that were made, the likeliest first, and every pair of them on different halves."""

    runs: list[Run]
    pairs: list[Pair]
    symmetry_fit: float  # the evidence with the symmetry, as a share of that without

    @property
    def agreeing_pair(self) -> Pair | None:
        """The likeliest pair that agrees, unless another shape explains the particles better."""
        agreeing = [pair for pair in self.pairs if pair.agrees]
        if not agreeing:
            return None
        best, rival = max(agreeing, key=lambda pair: pair.score), self.runs[0]
        return None if all(rival.beats(run) for run in best.runs) else best

    @property
    def closest(self) -> Pair:
        """The pair of the likeliest run and the run that is most like it."""
        return max((p for p in self.pairs if self.runs[0] in p.runs), key=lambda p: p.likeness)


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """Particles of both half sets in memory, with the models of noise and shifts to start from."""

    geometry: Geometry
    halves: Sequence[Particles]  # multiplied by `sign`, since the search needs bright particles
    labels: Sequence[Array]  # each particle's class, by half
    sign: int  # −1 if the particles are darker than their disk's rim
    noise: Array  # noise power by shell, as far as any band will reach
    shifts: ShiftPrior

    @classmethod
    def read(
        cls,
        preprocessor: Preprocessor,
        stack: Stack,
        rows: Sequence[Array],
        classification: Classification,
        runner: Runner,
    ) -> Self:
        """Read particles from all over the `rows` of each half set."""
        assert classification.averages is not None
        geometry, classes = preprocessor.geometry, classification.averages.templates

        def sample(own: Array, band: HalfPlane) -> Particles:
            part = stack.select(own)
            return read_particles(preprocessor, band, part, runner, "Reading", linear=True)

        fine, finest = geometry.band(FINE_CYCLES), geometry.half_plane(FINEST_CYCLES)
        few = rows[0][spread_rows(len(rows[0]), _NOISE_PARTICLES)]
        noise = sample(few, finest).power(finest).mean(axis=0)
        rows = [own[spread_rows(len(own), _TRAINING_PER_HALF)] for own in rows]
        sign = -1 if classes.mean.real[0] < 0 else 1
        width = max(classes.shifts.spread, _LEAST_SPREAD * geometry.binned_radius)
        halves = [times(sign, sample(own, fine)) for own in rows]
        labels = [classification.assignments.labels[own] for own in rows]
        return cls(geometry, halves, labels, sign, noise, replace(classes.shifts, spread=width))

    def only(self, mask: Array) -> Self:
        """Return the particles in a mask over both halves, the first before the second."""
        parts = list(
            zip(self.halves, self.labels, np.split(mask, [len(self.halves[0])]), strict=True)
        )
        halves, labels = [half[own] for half, _, own in parts], [k[own] for _, k, own in parts]
        return replace(self, halves=halves, labels=labels)

    def projectors(self, group: Rotations) -> Callable[[float], Projector]:
        """Return a function that gives one projector for each band, in cycles per radius."""
        return cache(lambda cycles: Projector.for_band(self.geometry.band(cycles), group))


def times(sign: int, particles: Particles) -> Particles:
    return particles if sign > 0 else replace(particles, spectra=-particles.spectra)


@dataclass(frozen=True, eq=False)
class ConsensusSearch:
    """The search for a shape that independent runs on both half sets agree on.

    `on_iteration` gets a current density after each iteration.
    """

    training: TrainingSet
    group: Rotations
    rng: np.random.Generator
    runner: Runner
    on_iteration: Callable[[Volume], object]
    _runs: list[Run] = field(default_factory=list)
    _pairs: list[Pair] = field(default_factory=list)

    def consensus(self, reference: Volume | None, *, persists: bool) -> Consensus | None:
        """Make runs, from random starts or the reference. With `persists`, try until two agree.

        Return None if no ab initio shape explains the held-out particles.
        """
        projectors, shifts = self.training.projectors(self.group), self.training.shifts
        search, first = AbInitio.of(self.training.halves, self.rng), projectors(FIRST_CYCLES)
        free, shapes = self._first_shapes(search, first, shifts, reference)
        if not any(shape.explains_held_out for shape in (*free, *shapes)):
            return None
        symmetric_score = max(shape.score for shape in shapes)
        free_score = max((shape.score for shape in free), default=symmetric_score)
        later = LATER_STARTS if persists and reference is None else ()
        for attempt, starts in enumerate([0, *later], 1):
            if starts:
                label = f"The runs disagree: attempt {attempt}"
                shapes = self._shown(search, label, ab_initio.ITERATIONS).from_random(
                    first, shifts, starts
                )
            if reference is None and is_high_symmetry(self.group):
                others = self._shown(
                    search, "Trying a similar shape", ab_initio.SIBLING_ITERATIONS
                ).siblings(shapes)
                least = _PLAUSIBLE * max(shape.score for shape in shapes)
                shapes = [*shapes, *(other for other in others if other.score > least)]
            symmetric_score = max(symmetric_score, *(shape.score for shape in shapes))
            self._add(shapes, search, projectors, SHARED_CYCLES * (reference is not None))
            ranked = sorted(self._runs, key=lambda run: -run.score)
            found = Consensus(ranked, [*self._pairs], symmetric_score / free_score)
            if found.agreeing_pair or self.runner.stop.is_requested:
                break
        return found

    def _first_shapes(
        self, search: AbInitio, projector: Projector, shifts: ShiftPrior, reference: Volume | None
    ) -> tuple[list[Candidate], list[Candidate]]:
        """Return each half set's ab initio shape in C1, and its shape with the symmetry imposed.

        The C1 shapes serve to check the symmetry. A reference in C1 needs none.
        """
        is_symmetric, free = len(self.group) > 1, []
        search = self._shown(
            search, "Finding a first shape", (1 + is_symmetric) * ab_initio.ITERATIONS
        )
        if reference is None or is_symmetric:
            unsymmetric = Projector.for_band(projector.band, point_group("C1"))
            free = search.from_random(unsymmetric, shifts, ab_initio.STARTS)
        if reference is not None:
            return free, search.from_reference(projector, shifts, reference)
        return free, search.symmetric(projector, free) if is_symmetric else free

    def _add(
        self,
        shapes: Sequence[Candidate],
        search: AbInitio,
        projectors: Callable[[float], Projector],
        shared_cycles: float,
    ) -> None:
        """Refine first shapes, and compare each new run with all on the other half."""
        search = self._shown(search, "Refining independent runs", len(bands_for(self.group)))
        self._runs.extend(refined_runs(shapes, search, self.training.noise, projectors))
        known, mapper = [set(p.runs) for p in self._pairs], self.runner.mapper("Comparing the runs")
        couples = [
            (first, second)
            for first, second in combinations(self._runs, 2)
            if first.half != second.half and {first, second} not in known
        ]
        ranked = [sorted(couple, key=lambda run: -run.score) for couple in couples]
        if len(ranked) == 1:  # The cores then share the one comparison.
            first, second = ranked[0]
            self._pairs.append(Pair.of(first, second, shared_cycles, mapper))
        else:
            self._pairs.extend(mapper(lambda own: Pair.of(own[0], own[1], shared_cycles), ranked))

    def _shown(self, search: AbInitio, label: str, count: int) -> AbInitio:
        return shown(search, Iterations(self.runner, label, count), self.on_iteration)


def shown(
    search: AbInitio, iterations: Iterations, on_iteration: Callable[[Volume], object]
) -> AbInitio:
    """Return the search, set to report its progress and to pass its densities on."""
    return search.shown_by(iterations.map, showing(iterations, on_iteration))


def showing(
    iterations: Iterations, on_iteration: Callable[[Volume], object]
) -> Callable[[Volume], None]:
    """Return a callback that reports an iteration's progress, and passes its density on."""

    def show(volume: Volume) -> None:
        iterations.advance()
        on_iteration(volume)

    return show
