"""Sorting the particles of a mixture by their molecule, and telling whether they are a mixture."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from napari_fbspca.core.classes.confidence import MIN_CONFIDENCE, JunkFeatures, score_particles
from napari_fbspca.core.classes.expectation import ClassMembers
from napari_fbspca.core.maps import ab_initio, mixture
from napari_fbspca.core.maps.ab_initio import AbInitio
from napari_fbspca.core.maps.mixture import Mixture, evidence_of, posteriors
from napari_fbspca.core.maps.runs import Pair, bands_for
from napari_fbspca.core.maps.symmetry import point_group
from napari_fbspca.core.matching.particles import Particles
from napari_fbspca.core.matching.search import FINE_CYCLES, Matcher
from napari_fbspca.core.types import Array, Volume
from napari_fbspca.errors import InputError
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes.classification import Classification
from napari_fbspca.pipeline.maps.consensus import ConsensusSearch, TrainingSet, shown, times
from napari_fbspca.pipeline.maps.settings import FEWEST_PARTICLES, MixtureSettings
from napari_fbspca.pipeline.particle_table import Column, ParticleTable, quantity
from napari_fbspca.pipeline.pca.fitted import FittedPCA
from napari_fbspca.pipeline.preprocessing.geometry import LARGEST_RADIUS
from napari_fbspca.pipeline.preprocessing.preprocessor import Preprocessor
from napari_fbspca.pipeline.running.runner import Iterations, Runner

# The factor on an estimated radius. That is the average particle's, and would cut the largest
# molecule. Derived: it leaves room for one with twice the volume.
_ROOM = 2 ** (1 / 3)
# Bounds the particles that choose among the starts. They need not be held out, since a start
# remembers only its last few mini-batches.
_JUDGES = 400
# A map may be junk if the classes doubt over this share of its particles, and twice as many as of
# the others. Of unsorted picks of four real molecules, they doubt up to a fifth.
_LEAST_JUNK = 0.25
_SEPARATING = "Separating the molecules"


@dataclass(frozen=True, eq=False)
class Memberships(ParticleTable):
    """Each particle's map, counted from 1 or 0 for none, and the probability that it is its own."""

    maps: Array = quantity(Column("map"), is_required=True)
    probability: Array = quantity(Column("probability"), is_required=True)

    @classmethod
    def none(cls, count: int) -> Self:
        return cls(np.zeros(count, np.int32), np.zeros(count, np.float32))


@dataclass(frozen=True, eq=False)
class Separation:
    """The particles of each map, and for each map in turn whether it seems to be junk."""

    memberships: Memberships
    are_junk: tuple[bool, ...]

    def at(self, rows: Array) -> Self:
        """Return the same maps with some of the particles; see `ParticleTable.at`."""
        return replace(self, memberships=self.memberships.at(rows))


def separate(
    stack: Stack,
    classes: Classification,
    offered: Array,
    settings: MixtureSettings,
    runner: Runner,
    on_iteration: Callable[[Volume], object] = id,
) -> Separation:
    """Deal the particles in the mask `offered` out to the maps, of which the largest is first.

    If there are fewer molecules than maps, one spare map gets the particles that their own molecule
    explains badly.
    """
    is_confident = classes.assignments.confidence >= MIN_CONFIDENCE
    if classes.averages is None:
        raise InputError(f"{stack.name}: there is nothing to separate. {classes.summary}")
    if (count := np.sum(offered & is_confident)) < FEWEST_PARTICLES:
        raise InputError(
            f"{stack.name}: a map takes {FEWEST_PARTICLES} good particles, but there are {count}. "
            "Pick or select more."
        )
    steps, rng = _with_room(classes.fitted), np.random.default_rng(settings.seed)
    training = TrainingSet.read(
        steps, stack, [np.flatnonzero(offered & is_confident)], classes, runner
    )
    found = _mixture(training, settings.maps, rng, runner, on_iteration)
    dealer = _Dealer(
        steps.up_to(FINE_CYCLES), training.sign, [run.reference.matcher for run in found.runs]
    )
    evidence, features = zip(*runner.batches("Sorting", dealer, stack), strict=True)
    odds = posteriors(np.concatenate(evidence), classes.assignments.labels)
    labels, probability, molecules = odds.argmax(axis=1), odds.max(axis=1), len(found.runs)
    if molecules < settings.maps:
        confidence = _confidence(
            labels, [JunkFeatures.joined([*own]) for own in zip(*features, strict=True)]
        )
        is_junk = confidence < MIN_CONFIDENCE
        labels[is_junk], probability[is_junk] = molecules, 1 - confidence[is_junk]
    order = np.argsort(-np.bincount(labels[offered], minlength=settings.maps), kind="stable")
    maps = (1 + np.argsort(order)[labels]) * offered
    are_junk = [_is_mostly_junk(maps == n + 1, offered, ~is_confident) for n in range(len(order))]
    table = Memberships(maps.astype(np.int32), (probability * offered).astype(np.float32))
    return Separation(table, tuple(((order >= molecules) | are_junk).tolist()))


def _is_mostly_junk(own: Array, offered: Array, is_doubtful: Array) -> bool:
    """Tell whether a map has gathered the particles that the classes doubt."""
    if not own.any() or not (rest := offered & ~own).any():
        return False
    return bool(is_doubtful[own].mean() > max(_LEAST_JUNK, 2 * is_doubtful[rest].mean()))


class SecondShape(NamedTuple):
    """The smaller of two shapes that share the particles."""

    share: float = 0  # of the particles; zero if both shapes came out the same
    is_molecule: bool = False  # whether independent runs on its particles have found it twice


def second_shape(training: TrainingSet, rng: np.random.Generator, runner: Runner) -> SecondShape:
    """Learn two densities, and tell whether the smaller one shows another molecule.

    They also differ for junk, or if each takes some of the views, but no such shape is found twice.
    """
    found = _mixture(training, 2, rng, runner, id)
    if len(found.runs) < 2:
        return SecondShape()
    minor = int(np.bincount(found.labels, minlength=2).argmin())
    own, share = training.only(found.labels == minor), float(np.mean(found.labels == minor))
    if min(map(len, own.halves)) < FEWEST_PARTICLES // 4:
        return SecondShape(share)
    search = ConsensusSearch(own, point_group("C1"), rng, runner, id)
    if not (consensus := search.consensus(None, persists=False)) or not consensus.agreeing_pair:
        return SecondShape(share)
    is_the_same = Pair.of(found.runs[1 - minor], consensus.agreeing_pair.runs[0]).agrees
    return SecondShape() if is_the_same else SecondShape(share, True)


def _with_room(fitted: FittedPCA) -> Preprocessor:
    """Return the fit's preprocessor, with a larger radius unless the user has given one."""
    geometry = fitted.geometry
    largest = min(geometry.side / 2, LARGEST_RADIUS) * geometry.binning
    radius = geometry.radius if fitted.settings.radius else min(_ROOM * geometry.radius, largest)
    return fitted.preprocessor.with_geometry(radius=radius)


def _mixture(
    training: TrainingSet,
    count: int,
    rng: np.random.Generator,
    runner: Runner,
    on_iteration: Callable[[Volume], object],
) -> Mixture:
    """Learn up to `count` densities. They have no symmetry, since each molecule has its own."""
    group = point_group("C1")
    total = ab_initio.ITERATIONS + mixture.ROUNDS * len(bands_for(group))
    iterations = Iterations(runner, _SEPARATING, total)
    particles, classes = Particles.joined(training.halves), np.concatenate(training.labels)
    judges = particles[rng.permutation(len(particles))[:_JUDGES]]
    search = shown(AbInitio([particles], judges, rng), iterations, on_iteration)
    projectors = training.projectors(group)
    return Mixture.learnt(search, classes, count, training.shifts, training.noise, projectors)


@dataclass(frozen=True, eq=False)
class _Dealer:
    """Matches a batch against each density, for its evidence and its junk features."""

    preprocessor: Preprocessor
    sign: int
    matchers: list[Matcher]

    def __call__(self, stack: Stack, start: int) -> tuple[Array, list[JunkFeatures]]:
        steps, band = self.preprocessor, self.matchers[0].templates.band
        particles = times(self.sign, steps.particles(steps.prepare(stack), band, linear=True))
        matches = [matcher(particles) for matcher in self.matchers]
        features = [
            JunkFeatures.of(ClassMembers.of(particles, matcher.templates, own), matcher.templates)
            for matcher, own in zip(self.matchers, matches, strict=True)
        ]
        return evidence_of(matches), features


def _confidence(labels: Array, by_molecule: list[JunkFeatures]) -> Array:
    """Rate each particle beside those of its own molecule. Among all, a light one is junk."""
    confidence = np.zeros(len(labels), np.float32)
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        own = JunkFeatures(*(values[rows] for values in vars(by_molecule[label]).values()))
        confidence[rows] = score_particles(np.zeros_like(rows), own)[1]
    return confidence
