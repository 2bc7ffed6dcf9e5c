"""A first, coarse density from random ones, by expectation-maximisation on handfuls of particles.

A particle that is sure of its pose in a wrong shape holds that shape fast. So the noise is
overstated until the last rounds, which keeps poses loose. A start may end in a wrong shape all
the same. So there are several, and particles that were held out choose among them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from napari_fbspca.core.classes.expectation import expectation
from napari_fbspca.core.classes.learning import explains
from napari_fbspca.core.classes.sums import ClassSums
from napari_fbspca.core.maps.axes import on_its_axes
from napari_fbspca.core.maps.maximisation import Likelihood, positive
from napari_fbspca.core.maps.projector import Projector
from napari_fbspca.core.maps.reference import Reference
from napari_fbspca.core.maps.volume import SHELLS_PER_CYCLE, distances, low_passed
from napari_fbspca.core.matching.particles import Particles
from napari_fbspca.core.matching.search import Matcher
from napari_fbspca.core.matching.templates import ShiftPrior, Templates
from napari_fbspca.core.types import Array, Mapper, Volume

FIRST_CYCLES = 3.5
"""Per radius. The fewer details a shape has, the fewer wrong ones there are."""

STARTS, SYMMETRIC_STARTS, ROUNDS = 6, 4, 40
_HANDFUL, _SETTLING_ROUNDS = 64, 4
_LOOSE_NATS = 7  # that tell poses apart: about the logarithm of their number, so none is sure
_MEMORY = 0.5  # the weight of earlier rounds' sums
_SSNR = 10  # a weak prior, since the band is narrow already
_HELD_OUT = 256  # at most, and an eighth of the particles
_LUMP_CYCLES, _START_RADIUS = 2, 0.7


@dataclass(frozen=True, eq=False)
class Candidate:
    reference: Reference
    log_evidence: Array  # of the held-out particles

    @property
    def score(self) -> float:
        """In nats. A box that fits badly counts as empty, so junk has little say."""
        return float(np.mean(np.logaddexp(0, self.log_evidence)))


@dataclass(frozen=True, eq=False)
class AbInitio:
    """For bright particles. `on_round` is given one of the densities after each round."""

    training: Particles
    held_out: Particles
    rng: np.random.Generator
    mapper: Mapper
    on_round: Callable[[Volume], object]

    @classmethod
    def of(
        cls,
        particles: Particles,
        rng: np.random.Generator,
        mapper: Mapper,
        on_round: Callable[[Volume], object],
    ) -> Self:
        order = rng.permutation(len(particles))
        held_out, rest = np.split(order, [min(_HELD_OUT, 1 + len(order) // 8)])
        return cls(particles[rest], particles[held_out], rng, mapper, on_round)

    def asymmetric(self, projector: Projector, shifts: ShiftPrior) -> Candidate | None:
        """None if it explains no particle that it has not seen."""
        # All of the particles' power counts as noise, which tames the ice and softens the poses.
        noise = self.training[:1000].power(projector.band).mean(axis=0)
        blank = Reference(projector, np.zeros((projector.side,) * 3, np.float32), noise, shifts)
        best = self._best([self._random(blank) for _ in range(STARTS)])
        return best if explains(best.log_evidence) else None

    def symmetric(self, projector: Projector, asymmetric: Reference) -> Candidate:
        """From the axes of the asymmetric density; and afresh, as that may be too round."""
        volume = on_its_axes(asymmetric.volume, projector.views.group, self.rng)
        upright = replace(asymmetric, projector=projector, volume=volume)
        return self._best([upright, *(self._random(upright) for _ in range(SYMMETRIC_STARTS - 1))])

    def _best(self, starts: list[Reference]) -> Candidate:
        runs = [_Run(start, None) for start in starts]
        for left in reversed(range(ROUNDS)):
            rows = (self.rng.permutation(len(self.training))[:_HANDFUL] for _ in runs)
            work = [(run, self.training[some]) for run, some in zip(runs, rows, strict=True)]
            runs = list(self.mapper(partial(_advanced, left >= _SETTLING_ROUNDS), work))
            self.on_round(runs[0].reference.volume)
        return max((self._judged(run.reference) for run in runs), key=lambda one: one.score)

    def _judged(self, reference: Reference) -> Candidate:
        _, unseen = expectation(self.held_out, reference.matcher, self.mapper)
        return Candidate(reference, unseen.log_evidence)

    def _random(self, like: Reference) -> Reference:
        """A few lumps, just dense enough for a particle to have a pose against them."""
        radii = distances(like.projector.side)
        lumps = low_passed(self.rng.standard_normal(radii.shape, np.float32), _LUMP_CYCLES)
        volume = positive(lumps) * np.exp(-((radii.clip(0, 1) / _START_RADIUS) ** 4))
        nats = _nats_for_poses(replace(like, volume=volume).templates, self.held_out)
        return replace(like, volume=volume * np.float32(np.sqrt(_LOOSE_NATS / nats)))


class _Run(NamedTuple):
    reference: Reference
    sums: ClassSums | None  # of its earlier rounds


def _advanced(is_loose: bool, work: tuple[_Run, Particles]) -> _Run:
    (reference, earlier), handful = work
    projector, templates = reference.projector, reference.templates
    heat = max(1, _nats_for_poses(templates, handful) / _LOOSE_NATS) if is_loose else 1
    heated = replace(templates, noise=heat * templates.noise)
    sums = ClassSums.of(handful, heated, Matcher.of(heated)(handful)).scaled(heat)
    sums = sums if earlier is None else earlier.scaled(_MEMORY) + sums
    ssnr = np.full(int(SHELLS_PER_CYCLE * projector.band.cycles) + 1, _SSNR)
    likelihood = Likelihood.of(projector, sums, reference.volume)
    volume = likelihood.maximum(ssnr, reference.volume, positive)
    return _Run(replace(reference, volume=volume), sums)


def _nats_for_poses(templates: Templates, particles: Particles) -> float:
    """The log-likelihood that a particle gains by its true pose, over the mean of all poses."""
    weighted = particles.weighted(templates.band, templates.noise)
    variances = templates.shares @ np.abs(templates.expansions - templates.mean) ** 2
    return float(variances @ templates.band.precisions(weighted.precisions.mean(axis=0)) / 2)
