"""The pass over all particles: each one's class and pose, and the sums of the final averages."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_fbspca.core.classes.averages import Averages
from napari_fbspca.core.classes.confidence import JunkFeatures, score_particles
from napari_fbspca.core.classes.embedding import Embedding
from napari_fbspca.core.classes.expectation import ClassMembers, ClassSums
from napari_fbspca.core.classes.halves import (
    ROUGH_CYCLES,
    HalfSums,
    cycles_of,
    full_averages,
    orders_of,
    resolutions,
    ring_correlations,
)
from napari_fbspca.core.classes.learning import maximised
from napari_fbspca.core.matching.band import Band
from napari_fbspca.core.matching.search import Matcher
from napari_fbspca.core.matching.templates import Templates
from napari_fbspca.core.types import Array, Coefficients, Expansions
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes.classification import Assignments, unwhitened
from napari_fbspca.pipeline.pca.denoise import Denoiser
from napari_fbspca.pipeline.preprocessing.geometry import Geometry
from napari_fbspca.pipeline.preprocessing.preprocessor import Preprocessor


@dataclass(frozen=True, eq=False)
class AssignmentSums:
    """The results of assigning some batches. `+` adds the sums and concatenates the lists."""

    sums: ClassSums
    halves: HalfSums  # on the full band, at the final poses
    coarsely_posed: HalfSums  # at the poses from the coarse band, for an unbiased FRC
    roughly_posed: HalfSums  # at the poses from the rough band, likewise
    assignments: list[Assignments]
    junk_features: list[JunkFeatures]

    def __add__(self, other: Self) -> Self:
        return type(self)(*(mine + vars(other)[name] for name, mine in vars(self).items()))


@dataclass(frozen=True, eq=False)
class Assigner:
    """The final E-step, which matches batches of a stack against the learnt classes."""

    denoiser: Denoiser  # the plain one, on the band of the averages
    matcher: Matcher
    rough_matcher: Matcher  # on the band up to `ROUGH_CYCLES`
    embedding: Embedding
    sites: Array | None  # of every particle in the stack, if they are known; see `Particles.sites`
    halves: Array  # the half set of every particle in the stack

    @classmethod
    def of(
        cls,
        denoiser: Denoiser,
        templates: Templates,
        embedding: Embedding,
        sites: Array | None,
        halves: Array,
    ) -> Self:
        matcher = Matcher.of(templates)
        rough = Matcher.of(templates.within(denoiser.preprocessor.geometry.band(ROUGH_CYCLES)))
        return cls(denoiser, matcher, rough.quick(), embedding, sites, halves)

    @property
    def preprocessor(self) -> Preprocessor:
        return self.denoiser.preprocessor

    def __call__(self, stack: Stack, start: int) -> AssignmentSums:
        """Assign one batch. `start` is its first row in the whole stack."""
        templates, batch = self.matcher.templates, self.preprocessor.prepare(stack)
        particles = self.preprocessor.particles(batch, templates.band)
        sites = None if self.sites is None else self.sites[start : start + len(stack)]
        coarse = self.matcher.coarsely(replace(particles, sites=sites))
        matches = self.matcher.refined(particles, coarse)
        coarse, matches = (own.without(~batch.usable) for own in (coarse, matches))
        halves = self.halves[start : start + len(stack)]
        presence = self.denoiser.presence(batch)
        batch = self.preprocessor.moved(batch, matches.shifts[:, 0] * matches.presence[:, None])
        assert batch.shifts is not None
        assignments = Assignments(
            labels=matches.templates[:, 0].astype(np.int32),
            angles=np.degrees(matches.radians[:, 0]).astype(np.float32),
            mirrored=matches.mirrored[:, 0],
            shifts=(batch.shifts * self.preprocessor.geometry.binning).astype(np.float32),
            confidence=matches.presence,
            coordinates=self.embedding(matches),
            presence=presence,
        )
        centred = self.preprocessor.expand(batch)
        return AssignmentSums(
            ClassSums.of(particles, templates, matches),
            HalfSums.of(centred, matches, halves, len(templates)),
            HalfSums.within(particles, templates, coarse, halves),
            HalfSums.within(particles, templates, self.rough_matcher(particles), halves),
            [assignments],
            [JunkFeatures.of(ClassMembers.of(particles, templates, matches), templates)],
        )


def final_classes(
    preprocessor: Preprocessor,
    templates: Templates,
    axes: Expansions,
    assigned: AssignmentSums,
    symmetry: int,
) -> tuple[Averages, Assignments]:
    """Return the final averages, best first, and each particle's class, pose and confidence."""
    templates, coefficients, sizes = summed_averages(preprocessor, templates, assigned, symmetry)
    stabilised, cycles = preprocessor.counts is not None, preprocessor.geometry.cycles
    averages = Averages(templates, coefficients, axes, sizes, stabilised, cycles)
    averages, found = _best_first(averages, _scored(assigned))
    return _in_majority_handedness(averages, found) if averages.stabilised else (averages, found)


def _in_majority_handedness(averages: Averages, found: Assignments) -> tuple[Averages, Assignments]:
    """Flip each class in which most members are mirrored, and update their mirror flags.

    In light microscopy, flat objects have a handedness, which the average should show.
    """
    belongs, labels = found.labels >= 0, found.labels.clip(0)
    mostly_mirrored = np.bincount(labels, belongs * (found.mirrored - 0.5), len(averages)) > 0
    mirrored = found.mirrored ^ (belongs & mostly_mirrored[labels])
    return averages.flipped(mostly_mirrored), replace(found, mirrored=mirrored)


def summed_averages(
    preprocessor: Preprocessor, templates: Templates, assigned: AssignmentSums, symmetry: int
) -> tuple[Templates, Coefficients, Array]:
    """Return the updated templates, the whole averages, and their resolutions in binned pixels.

    An average is the M-step's in the matched band, and an FRC-weighted sum beyond it. Photon counts
    are matched by their square root, so their whole average comes from the sums.
    """
    geometry, stabilised = preprocessor.geometry, preprocessor.counts is not None
    templates = maximised(templates, assigned.sums, symmetry)
    trusted, without_round = (
        _frc(assigned, geometry, templates.band, symmetry, with_round=r) for r in (True, False)
    )
    # For photon counts the lowest ring is not damped, so that a class keeps its brightness.
    trusted[0] = np.maximum(trusted[0], stabilised)
    sums = full_averages(assigned.halves, geometry.sampling.basis(), trusted, symmetry)
    coefficients = unwhitened(preprocessor, sums)
    if not stabilised:
        templates.band.into_coefficients(templates.expansions, coefficients)
    return templates, coefficients, resolutions(without_round, geometry.binned_radius, symmetry)


def full_band_frc(sums: HalfSums, geometry: Geometry, symmetry: int, *, with_round: bool) -> Array:
    """Return the FRC of sums on a geometry's whole basis; see `HalfSums.correlations`."""
    basis = geometry.sampling.basis()
    return sums.correlations(cycles_of(basis), orders_of(basis), symmetry, with_round=with_round)


def _frc(
    assigned: AssignmentSums, geometry: Geometry, band: Band, symmetry: int, *, with_round: bool
) -> Array:
    """Return the FRC, shape (rings, classes), with or without the functions of k = 0."""
    coarse, rough = (
        sums.correlations(band.frequencies, band.orders, symmetry, with_round=with_round)
        for sums in (assigned.coarsely_posed, assigned.roughly_posed)
    )
    full = full_band_frc(assigned.halves, geometry, symmetry, with_round=with_round)
    return ring_correlations(full, coarse, rough)


def _scored(assigned: AssignmentSums) -> Assignments:
    """Join the batches' assignments, and fill in the confidence and the labels of junk."""
    found = Assignments.joined(assigned.assignments)
    labels, confidence = score_particles(found.labels, JunkFeatures.joined(assigned.junk_features))
    return replace(found, labels=labels, confidence=confidence)


def _best_first(averages: Averages, found: Assignments) -> tuple[Averages, Assignments]:
    """Sort the classes by resolution and then by size, and renumber the labels to match."""
    order = np.lexsort((-found.counts(len(averages)), averages.resolutions))
    labels = np.where(found.labels >= 0, np.argsort(order)[found.labels.clip(0)], found.labels)
    return averages[order], replace(found, labels=labels.astype(np.int32))
