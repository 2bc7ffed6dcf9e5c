"""A first, coarse density from random ones, by expectation-maximisation on handfuls of particles.

Now and then a start ends in a wrong shape, which explains particles less well than the right one.
So there are several, and particles that were held out choose among them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_fbspca.core.classes.expectation import expectation
from napari_fbspca.core.classes.learning import explains
from napari_fbspca.core.maps.axes import on_its_axes
from napari_fbspca.core.maps.maximisation import Likelihood, positive
from napari_fbspca.core.maps.projector import Projector
from napari_fbspca.core.maps.reference import Reference
from napari_fbspca.core.maps.volume import SHELLS_PER_CYCLE, distances, low_passed
from napari_fbspca.core.matching.matches import POSE_NATS
from napari_fbspca.core.matching.particles import Particles
from napari_fbspca.core.matching.templates import ShiftPrior
from napari_fbspca.core.types import Array, Mapper, Volume

FIRST_CYCLES = 3.5
"""Per radius. The fewer details a shape has, the fewer wrong ones there are."""

STARTS, SYMMETRIC_STARTS, ROUNDS = 4, 3, 24
_HANDFUL = 128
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
    """For bright particles. `on_round` is given the density after each round."""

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
        return max(map(self._learnt, starts), key=lambda candidate: candidate.score)

    def _learnt(self, reference: Reference) -> Candidate:
        projector, sums = reference.projector, None
        ssnr = np.full(int(SHELLS_PER_CYCLE * projector.band.cycles) + 1, _SSNR)
        for _ in range(ROUNDS):
            handful = self.training[self.rng.permutation(len(self.training))[:_HANDFUL]]
            latest, _ = expectation(handful, reference.matcher, self.mapper)
            sums = latest if sums is None else sums.scaled(_MEMORY) + latest
            likelihood = Likelihood.of(projector, sums, reference.volume)
            volume = likelihood.maximum(ssnr, reference.volume, positive)
            reference = replace(reference, volume=volume)
            self.on_round(volume)
        _, unseen = expectation(self.held_out, reference.matcher, self.mapper)
        return Candidate(reference, unseen.log_evidence)

    def _random(self, like: Reference) -> Reference:
        """A few lumps, just dense enough for a particle to have a pose against them."""
        band, radii = like.projector.band, distances(like.projector.side)
        lumps = low_passed(self.rng.standard_normal(radii.shape, np.float32), _LUMP_CYCLES)
        volume = positive(lumps) * np.exp(-((radii.clip(0, 1) / _START_RADIUS) ** 4))
        precisions = self.held_out.weighted(band, like.noise).precisions.mean(axis=0)
        power = replace(like, volume=volume).templates.power.mean(axis=0)
        nats = band.sum_by_shell(precisions) @ power / 2
        return replace(like, volume=volume * np.float32(np.sqrt(POSE_NATS / nats)))
