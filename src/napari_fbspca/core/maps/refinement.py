"""Refining a first density, in two halves that never see each other's particles.

Each round widens the band by a step, if the halves agree up to its edge.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Self

import numpy as np

from napari_fbspca.core.classes.expectation import Members, expectation
from napari_fbspca.core.classes.learning import learnt_shifts
from napari_fbspca.core.classes.sums import ClassSums
from napari_fbspca.core.maps.ab_initio import FIRST_CYCLES
from napari_fbspca.core.maps.halves import Agreement
from napari_fbspca.core.maps.maximisation import Likelihood, within_ball
from napari_fbspca.core.maps.projector import Projector
from napari_fbspca.core.maps.reference import Reference
from napari_fbspca.core.maps.volume import low_passed
from napari_fbspca.core.matching.band import band_of
from napari_fbspca.core.matching.particles import Particles
from napari_fbspca.core.matching.search import COARSE_CYCLES, FINE_CYCLES, Matcher
from napari_fbspca.core.types import Array, Mapper, Volume

WIDEST_CYCLES = 13.0
"""Per radius: as far as poses from the fine band, on views 4.5° apart, keep a map sharp."""

SHARED_CYCLES = FIRST_CYCLES + 0.5
"""Per radius: the halves start from one shape, which fades out just before this."""

ROUNDS = 5
_BANDS = COARSE_CYCLES, 6.0, 7.5, FINE_CYCLES
_MOST_PER_ROUND = 1500  # of each half


@dataclass(frozen=True, eq=False)
class HalfMaps:
    """Two references with one projector, noise and prior of shifts."""

    references: Sequence[Reference]
    agreement: Agreement | None = None

    @classmethod
    def from_common(cls, start: Reference) -> Self:
        """Positivity has added detail past the first band, which the halves must not share."""
        return cls([replace(start, volume=low_passed(start.volume, SHARED_CYCLES))] * 2)

    @property
    def mean(self) -> Reference:
        first, second = self.references
        return replace(first, volume=(first.volume + second.volume) / 2)

    def matchers(self, mapper: Mapper) -> list[Matcher]:
        return list(mapper(attrgetter("matcher"), self.references))

    def widened(self, steps: Sequence[float]) -> Self:
        """To the next of these bands, unless the halves part before the edge of their own."""
        projector = self.references[0].projector
        band, agreement = projector.band, self.agreement
        wider = [band_of(band.side, band.radius, c) for c in steps if c > band.cycles][:1]
        is_held = agreement is not None and agreement.limit < agreement.cycles[-1]
        if is_held or not wider or wider[0].cycles == band.cycles:
            return self
        projector = Projector.for_band(wider[0], projector.views.group)
        return replace(self, references=[half.through(projector) for half in self.references])

    def maximised(self, sums: Sequence[ClassSums], mapper: Mapper) -> Self:
        """Each from its own sums."""
        likelihoods, agreement = self._likelihoods(sums, mapper)

        def maximum(half: int) -> Reference:
            return _maximum(likelihoods[half], agreement.ssnr(), self.references[half])

        return type(self)(list(mapper(maximum, range(2))), agreement)

    def joined(self, sums: Sequence[ClassSums], mapper: Mapper) -> tuple[Reference, Agreement]:
        """The map of both halves' sums together."""
        (first, second), agreement = self._likelihoods(sums, mapper)
        return _maximum(first + second, agreement.ssnr(halves=2), self.mean), agreement

    def _likelihoods(
        self, sums: Sequence[ClassSums], mapper: Mapper
    ) -> tuple[list[Likelihood], Agreement]:
        projector = self.references[0].projector

        def likelihood(half: int) -> Likelihood:
            return Likelihood.of(projector, sums[half], self.references[half].volume)

        first, second = mapper(likelihood, range(2))
        return [first, second], Agreement.of(first, second, projector.band.cycles)

    def with_residuals(self, members: Members) -> Self:
        """The noise and the shifts' spread that these matches leave."""
        first, misfits = self.references[0], members.misfits.mean(axis=0)
        noise, shifts = np.append(misfits, first.noise[len(misfits) :]), first.shifts
        shifts = learnt_shifts(shifts, members)
        references = [replace(half, noise=noise, shifts=shifts) for half in self.references]
        return replace(self, references=references)


def _maximum(likelihood: Likelihood, ssnr: Array, last: Reference) -> Reference:
    return replace(last, volume=likelihood.maximum(ssnr, last.volume, within_ball))


def refine(
    start: Reference,
    halves: Sequence[Particles],
    rng: np.random.Generator,
    mapper: Mapper,
    on_round: Callable[[Volume], object],
) -> HalfMaps:
    """The start's noise must reach as far as the band may widen."""
    maps = HalfMaps.from_common(start)
    for _ in range(ROUNDS):
        maps = maps.widened(_BANDS)
        found = [
            expectation(half[rng.permutation(len(half))[:_MOST_PER_ROUND]], own, mapper)
            for half, own in zip(halves, maps.matchers(mapper), strict=True)
        ]
        sums, members = zip(*found, strict=True)
        maps = maps.maximised(sums, mapper).with_residuals(Members.joined(members))
        on_round(maps.mean.volume)
    return maps.widened([WIDEST_CYCLES])
