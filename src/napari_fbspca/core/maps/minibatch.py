"""EM on mini-batches, for one coarse density or for a mixture of several.

Particles that are sure of their poses in a wrong shape trap the search in it. So the likelihood is
tempered: until the last iterations the noise is overstated, which keeps the poses uncertain.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_fbspca.core.classes.expectation import ClassSums
from napari_fbspca.core.maps.maximisation import Likelihood
from napari_fbspca.core.maps.reference import Reference
from napari_fbspca.core.maps.volume import SHELLS_PER_CYCLE, distances, low_passed, positive
from napari_fbspca.core.matching.matches import softmax
from napari_fbspca.core.matching.particles import Particles
from napari_fbspca.core.matching.search import Matcher
from napari_fbspca.core.matching.templates import Templates
from napari_fbspca.core.types import Array, Mapper, Volume

# So many iterations at the end are not tempered. Tuned.
SETTLING_ITERATIONS = 4
# Bounds the iterations that a start does before it waits for the others, and can be cancelled.
_ITERATIONS_PER_TASK = 4
# Particles in each E-step, for each density. Tuned.
_MINIBATCH_SIZE = 64
# The log-likelihood that tempering leaves a particle to tell its pose, in nats. Derived: about the
# logarithm of the number of poses, so that no pose is sure.
_TEMPERED_NATS = 7
# The factor by which the sums of earlier mini-batches decay in each iteration. Tuned.
_MEMORY = 0.5
# The prior's signal-to-noise ratio in every shell. Tuned: a weak prior, as the band is narrow.
_SSNR = 10
# The low-pass limit of a random start, in cycles per radius. Tuned: it leaves a few lumps.
_LUMP_CYCLES = 2
# The radius at which a random start fades out, as a fraction of the particle's. Tuned.
_START_RADIUS = 0.7


@dataclass(frozen=True, eq=False)
class Start:
    """Densities that share some bright particles between them, at one stage of their EM."""

    particles: Particles
    references: Sequence[Reference]
    sums: Sequence[ClassSums] = ()  # by density: those of the earlier mini-batches, decayed

    def minibatch(self, rng: np.random.Generator) -> Array:
        """Return the rows of a random mini-batch."""
        return rng.permutation(len(self.particles))[: _MINIBATCH_SIZE * len(self.references)]

    def iterated(self, rows: Array, is_tempered: bool) -> Self:
        """Do one E-step on the particles in `rows`, and one M-step with positivity.

        All densities have the same prior. A learnt one would starve those that start slowly.
        """
        minibatch, all_templates = self.particles[rows], [own.templates for own in self.references]
        nats = np.mean([_nats_for_poses(templates, minibatch) for templates in all_templates])
        temperature = max(1, float(nats) / _TEMPERED_NATS) if is_tempered else 1
        tempered = [replace(own, noise=temperature * own.noise) for own in all_templates]
        matches = [Matcher.of(templates).quick()(minibatch) for templates in tempered]
        memberships = softmax(np.column_stack([own.log_evidence for own in matches])).T
        sums = [
            ClassSums.of(minibatch, *own).scaled(temperature)
            for own in zip(tempered, matches, memberships, strict=True)
        ]
        for number, earlier in enumerate(self.sums):
            sums[number] = earlier.scaled(_MEMORY) + sums[number]
        return replace(self, references=list(map(_maximised, self.references, sums)), sums=sums)


def learnt(
    starts: Sequence[Start],
    iterations: int,
    rng: np.random.Generator,
    mapper: Mapper,
    on_iteration: Callable[[Volume], object],
) -> Sequence[Start]:
    """Run the EM from several starts side by side. `on_iteration` gets the first density."""
    is_tempered = np.arange(iterations) < iterations - SETTLING_ITERATIONS
    for flags in np.array_split(is_tempered, math.ceil(iterations / _ITERATIONS_PER_TASK)):
        steps = [[(own.minibatch(rng), flag) for own in starts] for flag in flags]
        work = list(zip(starts, zip(*steps, strict=True), strict=True))
        stages = list(mapper(_stages, work))
        for stage in stages[0]:
            on_iteration(stage.references[0].volume)
        starts = [own[-1] for own in stages]
    return starts


def random_shape(like: Reference, sample: Particles, rng: np.random.Generator) -> Reference:
    """Return a random start: a few lumps, just dense enough to give a particle a vague pose."""
    radii = distances(like.projector.side)
    lumps = low_passed(rng.standard_normal(radii.shape, np.float32), _LUMP_CYCLES)
    volume = positive(lumps) * np.exp(-((radii.clip(0, 1) / _START_RADIUS) ** 4))
    return scaled_for_vague_poses(replace(like, volume=volume), sample)


def scaled_for_vague_poses(start: Reference, sample: Particles) -> Reference:
    """Scale a density so that a particle of the sample gains `_TEMPERED_NATS` by its true pose."""
    nats = max(_nats_for_poses(start.templates, sample), 1e-20)
    return replace(start, volume=start.volume * np.float32(np.sqrt(_TEMPERED_NATS / nats)))


def _stages(work: tuple[Start, Sequence[tuple[Array, bool]]]) -> list[Start]:
    """Return a start after each of some iterations, given by the arguments of `Start.iterated`."""
    start, steps = work
    return [start := start.iterated(*step) for step in steps]


def _maximised(reference: Reference, sums: ClassSums) -> Reference:
    ssnr = np.full(int(SHELLS_PER_CYCLE * reference.projector.band.cycles) + 1, _SSNR)
    volume = Likelihood.of(reference, sums).maximum(ssnr, reference.volume, is_positive=True)
    return replace(reference, volume=volume)


def _nats_for_poses(templates: Templates, particles: Particles) -> float:
    """Return the log-likelihood that a particle gains by its true pose over the mean template."""
    weighted = particles.weighted(templates.band, templates.noise)
    variances = templates.class_priors @ np.abs(templates.expansions - templates.mean) ** 2
    return float(variances @ templates.band.precisions(weighted.precisions.mean(axis=0)) / 2)
