"""Gold-standard refinement: two half maps, each of which sees only its own half set.

Each iteration widens the band by a step, if the FSC of the halves stays high up to its edge.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Self

import numpy as np

from napari_fbspca.core.classes.expectation import ClassMembers, ClassSums, expectations
from napari_fbspca.core.classes.learning import least_spread, updated_shift_prior
from napari_fbspca.core.maps.ab_initio import FIRST_CYCLES
from napari_fbspca.core.maps.halves import FSC, unfiltered
from napari_fbspca.core.maps.maximisation import Likelihood
from napari_fbspca.core.maps.projector import Projector
from napari_fbspca.core.maps.reference import Reference
from napari_fbspca.core.maps.volume import low_passed
from napari_fbspca.core.matching.band import band_of
from napari_fbspca.core.matching.particles import Particles
from napari_fbspca.core.matching.search import COARSE_CYCLES, FINE_CYCLES, Matcher
from napari_fbspca.core.types import Mapper, Volume

WIDEST_CYCLES = 13.0
"""The band of the pass over all particles, in cycles per radius.

Tuned: as far as poses from the fine band, on views 4.5° apart, keep a map sharp.
"""

SHARED_CYCLES = FIRST_CYCLES + 0.5
"""The low-pass limit of a start that both halves share, in cycles per radius.

Derived: one shell past the ab initio band. Beyond it, the halves are independent.
"""

ITERATIONS = 3
"""EM iterations for half maps that come from two independent runs.

Tuned: few are needed, since the runs have refined them already.
"""

# EM iterations for half maps that start from one low-passed shape. Tuned.
ITERATIONS_FROM_COMMON = 5
# The steps by which the band widens, in cycles per radius. Tuned.
_BANDS = COARSE_CYCLES, 6.0, 7.5, FINE_CYCLES
# Bounds the particles of each half set in one E-step.
_MOST_PER_ITERATION = 1500


@dataclass(frozen=True, eq=False)
class HalfMapSums:
    """The likelihoods of both half sets, and their FSC. The M-steps are done on demand."""

    likelihoods: Sequence[Likelihood]
    starts: Sequence[Volume]  # by half: the density from which its M-step starts
    fsc: FSC
    unfiltered: Sequence[Volume]  # by half, without a prior or a mask

    @classmethod
    def of(
        cls,
        likelihoods: Sequence[Likelihood],
        starts: Sequence[Volume],
        cycles: float,
        copies: int,
        mapper: Mapper,
    ) -> Self:
        first, second = halves = list(mapper(lambda own: unfiltered(own, cycles), likelihoods))
        return cls(likelihoods, starts, FSC.of(first, second, cycles, copies), halves)

    def half(self, number: int) -> Volume:
        """Return the likeliest density of one half, under the prior that the FSC gives."""
        return self.likelihoods[number].maximum(self.fsc.ssnr(), self.starts[number])

    def whole(self) -> Volume:
        """Return the likeliest density of both halves together, under the FSC's prior."""
        (first, second), start = self.likelihoods, (self.starts[0] + self.starts[1]) / 2
        return (first + second).maximum(self.fsc.ssnr(halves=2), start)


@dataclass(frozen=True, eq=False)
class HalfMaps:
    """The references of the two half sets, which share a projector, noise and shift prior."""

    references: Sequence[Reference]
    fsc: FSC | None = None

    @classmethod
    def from_common(cls, start: Reference) -> Self:
        """Start both halves from one reference, low-passed to `SHARED_CYCLES`.

        Positivity has added detail past the ab initio band, which the halves must not share.
        """
        return cls([replace(start, volume=low_passed(start.volume, SHARED_CYCLES))] * 2)

    @property
    def mean(self) -> Reference:
        first, second = self.references
        return replace(first, volume=(first.volume + second.volume) / 2)

    def matchers(self, mapper: Mapper) -> list[Matcher]:
        return list(mapper(attrgetter("matcher"), self.references))

    def widened(self, steps: Sequence[float], mapper: Mapper) -> Self:
        """Return the maps on the next wider band of `steps`, which are in cycles per radius.

        They stay as they are if there is none, or if the FSC falls off within the present band.
        """
        projector = self.references[0].projector
        band, fsc = projector.band, self.fsc
        wider = [band_of(band.side, band.radius, c) for c in steps if c > band.cycles][:1]
        is_held = fsc is not None and fsc.signal_limit < fsc.cycles[-1]
        if is_held or not wider or wider[0].cycles == band.cycles:
            return self
        projector = Projector.for_band(wider[0], projector.views.group, mapper)
        return replace(self, references=[half.through(projector) for half in self.references])

    def joined(self, sums: Sequence[ClassSums], mapper: Mapper) -> HalfMapSums:
        """Back-project the E-step sums of each half set, and compute the FSC between them."""
        projector, volumes = self.references[0].projector, [half.volume for half in self.references]

        def likelihood(half: int) -> Likelihood:
            return Likelihood.of(self.references[half], sums[half])

        cycles, copies = projector.band.cycles, len(projector.views.group)
        return HalfMapSums.of(list(mapper(likelihood, range(2))), volumes, cycles, copies, mapper)

    def with_volumes(self, volumes: Iterable[Volume]) -> Self:
        pairs = zip(self.references, volumes, strict=True)
        return replace(self, references=[replace(half, volume=new) for half, new in pairs])

    def with_residuals(self, members: ClassMembers) -> Self:
        """Return the maps with the noise power and the shift prior estimated from these matches."""
        first, misfits = self.references[0], members.misfits.mean(axis=0)
        noise = np.append(misfits, first.noise[len(misfits) :])
        shifts = updated_shift_prior(first.shifts, members, least_spread(first.projector.band))
        references = [replace(half, noise=noise, shifts=shifts) for half in self.references]
        return replace(self, references=references)


def refine(
    maps: HalfMaps,
    halves: Sequence[Particles],
    iterations: int,
    rng: np.random.Generator,
    mapper: Mapper,
    on_iteration: Callable[[Volume], object],
) -> HalfMaps:
    """Refine two half maps by EM, and return them on the band for the pass over all particles.

    The maps' noise power must reach as far as `WIDEST_CYCLES`.
    """
    for left in reversed(range(iterations)):
        maps = maps.widened(_BANDS, mapper)
        # The last iteration is thorough, since a missed pose would count as noise from then on.
        matchers = [own.quick() if left else own for own in maps.matchers(mapper)]
        samples = [half[rng.permutation(len(half))[:_MOST_PER_ITERATION]] for half in halves]
        found = expectations(list(zip(samples, matchers, strict=True)), mapper)
        sums, members = zip(*found, strict=True)
        joined = maps.joined(sums, mapper)
        maps = replace(maps.with_volumes(mapper(joined.half, range(2))), fsc=joined.fsc)
        maps = maps.with_residuals(ClassMembers.joined(members))
        on_iteration(maps.mean.volume)
    return maps.widened([WIDEST_CYCLES], mapper)
