"""The E-step of 2D classification, and the sums that it gives."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import reduce
from itertools import chain, islice
from operator import add
from typing import Self

import numpy as np
import scipy

from napari_fbspca.core.matching.band import Band
from napari_fbspca.core.matching.half_plane import as_complex, as_real
from napari_fbspca.core.matching.matches import Matches
from napari_fbspca.core.matching.particles import Particles
from napari_fbspca.core.matching.search import Matcher
from napari_fbspca.core.matching.templates import Templates
from napari_fbspca.core.types import Array, Expansions, Mapper

# Tuned: a pseudo-count, in particles, that shrinks a class's mean offset towards zero. The mean of
# a few picks is uncertain, and would move the class in every iteration.
_OFFSET_PSEUDO_COUNT = 40
# Bounds how many particles one thread matches at a time. Tuned: a task of any size holds the GIL
# for about as long, so that smaller ones mostly wait for each other.
_PARTICLES_PER_TASK = 192
_TASKS_PER_ROUND = 2  # Tasks come in multiples of this, so that two cores end together.


@dataclass(frozen=True, eq=False)
class ClassSums:
    """Sums over each class's members, weighted by responsibility. Those of batches can be added."""

    members: Array  # (classes,) the expected number of members
    values: Expansions  # (classes, functions): the aligned particles, times CTF / noise
    precisions: Array  # (classes, shells): CTF² / noise, summed over each shell
    offsets: Array  # (classes,) the class's place in its members' boxes, as right + i·up in pixels

    @classmethod
    def of(
        cls, particles: Particles, templates: Templates, matches: Matches, mask: Array | None = None
    ) -> Self:
        """Sum all matched particles, or only those that `mask` marks."""
        band, weights = templates.band, matches.responsibilities
        weights = weights if mask is None else weights * mask[:, None]
        entries = weights.ravel(), matches.templates.ravel(), np.arange(weights.size + 1)
        membership = scipy.sparse.csc_array(entries, shape=(len(templates), weights.size))
        aligned = as_real(matches.aligned(matches.expansions, band.orders))
        precisions = band.sum_by_shell(particles.weighted(band, templates.noise).precisions)
        right, down = np.moveaxis(matches.shifts, -1, 0)
        # A point in the plane rotates and mirrors like a function of k = 1.
        offsets = matches.aligned((-right + 1j * down)[..., None], np.array([1]))[..., 0]
        return cls(
            membership.sum(axis=1),
            as_complex(membership @ aligned.reshape(weights.size, -1)),
            membership @ np.repeat(precisions, weights.shape[1], axis=0),
            membership @ offsets.ravel(),
        )

    @classmethod
    def none(cls, templates: Templates) -> Self:
        """Return sums of zero for these templates."""
        zeros = np.zeros(len(templates), np.float32)
        precisions = np.zeros((len(templates), len(templates.noise)), np.float32)
        return cls(zeros, 0 * templates.expansions, precisions, 0j * zeros)

    @classmethod
    def of_single_particles(cls, particles: Particles, band: Band, noise: Array) -> Self:
        """Return sums in which each particle, as it lies, is a class of its own."""
        weighted, ones = particles.weighted(band, noise), np.ones(len(particles), np.float32)
        precisions = band.sum_by_shell(weighted.precisions)
        return cls(ones, band.expand(weighted.spectra), precisions, 0j * ones)

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(np.add, self._arrays, other._arrays))

    def __getitem__(self, classes: Array) -> Self:
        return type(self)(*(array[classes] for array in self._arrays))

    def scaled(self, factors: Array | float) -> Self:
        """Return the sums multiplied by one factor, or by one for each class."""
        return type(self)(*((array.T * np.float32(factors)).T for array in self._arrays))

    def recentred(self, band: Band) -> Self:
        """Shift each class to the mean position at which its members were picked.

        Nothing else fixes a class's centre, so without this it would drift over the iterations.
        """
        mean = self.offsets / (self.members + _OFFSET_PSEUDO_COUNT)
        values = band.moved(self.values, np.column_stack([mean.real, -mean.imag]))
        return replace(self, values=values, offsets=0 * mean)

    @property
    def _arrays(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)]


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
    return expectations([(particles, matcher)], mapper)[0]


def expectations(
    work: Sequence[tuple[Particles, Matcher]], mapper: Mapper
) -> list[tuple[ClassSums, ClassMembers]]:
    """Run several independent E-steps side by side, and return each one's `expectation`."""
    tasks = [[(chunk, matcher) for chunk in chunks(particles)] for particles, matcher in work]
    results = iter(list(mapper(_of_chunk, [*chain.from_iterable(tasks)])))
    by_step = (zip(*islice(results, len(own)), strict=True) for own in tasks)
    return [(reduce(add, sums), ClassMembers.joined(members)) for sums, members in by_step]


def chunks(particles: Particles) -> list[Particles]:
    """Split particles into equal tasks. The split is the same on any machine, and so are sums."""
    count = _TASKS_PER_ROUND * math.ceil(len(particles) / (_TASKS_PER_ROUND * _PARTICLES_PER_TASK))
    size = math.ceil(len(particles) / count)
    return [particles[start : start + size] for start in range(0, len(particles), size)]


def _of_chunk(task: tuple[Particles, Matcher]) -> tuple[ClassSums, ClassMembers]:
    particles, matcher = task
    matches = matcher(particles)
    templates = matcher.templates
    return ClassSums.of(particles, templates, matches), ClassMembers.of(
        particles, templates, matches
    )
