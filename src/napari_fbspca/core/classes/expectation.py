"""The E-step: match particles against the classes, and collect what an EM iteration needs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Self

import numpy as np

from napari_fbspca.core.classes.sums import ClassSums
from napari_fbspca.core.matching.matches import Matches
from napari_fbspca.core.matching.particles import Particles
from napari_fbspca.core.matching.search import Matcher
from napari_fbspca.core.matching.templates import Templates
from napari_fbspca.core.types import Array, Expansions, Mapper

_PARTICLES_PER_TASK = 96  # Bounds how many particles one thread matches at a time.
_TASKS_PER_ROUND = 4  # Tasks come in multiples of this, so that two or four cores end together.


@dataclass(frozen=True, eq=False)
class ClassMembers:
    """Each particle's likeliest class, and its residual against that class's posed average."""

    labels: Array  # (n,)
    weights: Array  # (n,) the probability that the box is not empty
    deviations: Expansions  # (n, functions): the residual times CTF / noise, in the class's frame
    precisions: Array  # (n, functions): the variance that noise gives the deviations
    misfits: Array  # (n, shells): the power of the residual
    squared_shifts: Array  # (n,) the posterior mean of the squared shift, in pixels²
    log_evidence: Array  # (n,) the log-likelihood ratio against an empty box, over all poses
    explained: Array  # (n, shells): the log-likelihood ratio at the best pose

    @classmethod
    def of(cls, particles: Particles, templates: Templates, matches: Matches) -> Self:
        band, best, weights = templates.band, matches.best(1), matches.presence
        own = particles.within(band)
        centred = replace(own, spectra=own.spectra * band.ramps(best.shifts[:, 0]))
        posed = best.posed(templates.expansions[best.templates], band.orders)[:, 0]
        recorded = own.transfer * band.render(posed * weights[:, None])
        residuals = replace(own, spectra=centred.spectra - recorded)
        weighted, misfits = residuals.weighted(band, templates.noise), residuals.power(band)
        explained = (centred.power(band) - misfits) * band.shell_sizes / templates.noise
        return cls(
            labels=best.templates[:, 0],
            weights=weights,
            deviations=best.upright(band.expand(weighted.spectra)[:, None], band.orders)[:, 0],
            precisions=band.precisions(weighted.precisions),
            misfits=misfits,
            squared_shifts=np.vecdot(matches.responsibilities, np.sum(matches.shifts**2, axis=-1)),
            log_evidence=matches.log_evidence,
            explained=explained / particles.temperature,
        )

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def expectation(
    particles: Particles, matcher: Matcher, mapper: Mapper
) -> tuple[ClassSums, ClassMembers]:
    """Run the E-step in chunks. Return the sums by class, and the results by particle."""
    sums, members = zip(*mapper(partial(_of_chunk, matcher), chunks(particles)), strict=True)
    return reduce(add, sums), ClassMembers.joined(members)


def chunks(particles: Particles) -> list[Particles]:
    """Split particles into equal tasks. The split is the same on any machine, and so are sums."""
    count = _TASKS_PER_ROUND * math.ceil(len(particles) / (_TASKS_PER_ROUND * _PARTICLES_PER_TASK))
    size = math.ceil(len(particles) / count)
    return [particles[start : start + size] for start in range(0, len(particles), size)]


def _of_chunk(matcher: Matcher, particles: Particles) -> tuple[ClassSums, ClassMembers]:
    matches = matcher(particles)
    templates = matcher.templates
    return ClassSums.of(particles, templates, matches), ClassMembers.of(
        particles, templates, matches
    )
