"""Classifying a stack: learn on a spread-out sample, then assign every particle in one pass."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_fbspca.core.classes import confidence
from napari_fbspca.core.classes.embedding import Embedding
from napari_fbspca.core.classes.mixture import Mixture
from napari_fbspca.core.classes.points import Points
from napari_fbspca.core.classes.shifts import ShiftSearch
from napari_fbspca.core.classes.space import Space
from napari_fbspca.core.classes.training import ROUNDS, SMALLEST_CLASS, train
from napari_fbspca.core.types import Array, Mapper
from napari_fbspca.errors import InputError, about
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes.classification import (
    Assignments,
    Classification,
    class_images,
    fingerprint,
)
from napari_fbspca.pipeline.classes.settings import ClassSettings
from napari_fbspca.pipeline.pca.fitted import Fitted
from napari_fbspca.pipeline.pca.preparation import Preparation
from napari_fbspca.pipeline.running.runner import Runner, single_threaded_blas
from napari_fbspca.pipeline.running.transforms import transform_for

FEWEST_PARTICLES = 200
_TRAINING_PARTICLES = 20_000
_LEAST_SIGNAL = 3  # variance that the filter recovers per particle, in units of the noise
_DEFAULT_REACH = 0.03  # of the box
_CHUNK = 256


def classify(
    stack: Stack,
    fitted: Fitted,
    settings: ClassSettings,
    runner: Runner,
    on_round: Callable[[Array, Array], object] | None = None,
) -> Classification:
    """`on_round` is given the averages and their counts as they sharpen."""
    plan, space, sample = (
        fitted.preparation,
        Space.of(fitted.spectrum),
        stack.spread(_TRAINING_PARTICLES),
    )
    with about(stack.name):
        _check(settings, len(sample), min(plan.shape))
    none = Classification(
        fitted, settings, None, Assignments.none(len(stack)), fingerprint(stack), ""
    )
    if reason := _why_no_classes(space, len(stack)):
        return replace(none, summary=f"No classes: {reason}")

    parts = list(runner.batches("Projecting", partial(_project, plan, space), sample))
    points = Points.joined([p for p, _ in parts], shared=not plan.corrects_amplitudes)
    shifts = np.concatenate([shifts for _, shifts in parts])
    del parts
    with single_threaded_blas():
        mixture = _learn(points, space, fitted, settings, runner, on_round)
        if mixture is None:
            return replace(none, summary="No classes: no group of particles looks alike.")
        fine = confidence.fine_dimensions(space.frequencies(fitted.transform), space.variances)
        assign = _Assigner(plan, space, mixture, Embedding.of(points, space), fine)

    if len(sample) == len(stack):
        chunks = [slice(start, start + _CHUNK) for start in range(0, len(points), _CHUNK)]
        found = list(runner.map("Assigning", lambda c: assign.points(points[c], shifts[c]), chunks))
    else:
        found = runner.total("Assigning", assign, stack)
    assignments = Assignments.joined([assignments for assignments, _ in found])
    rating = confidence.rate(
        assignments.confidence,
        assignments.labels,
        np.concatenate([symptoms for _, symptoms in found]),
    )
    assignments = replace(assignments, confidence=rating)
    return replace(
        none,
        mixture=mixture,
        assignments=assignments,
        summary=assignments.describe(len(mixture.means)),
    )


def _check(settings: ClassSettings, sample: int, side: int) -> None:
    most = min(1000, max(1, sample // (2 * SMALLEST_CLASS)))
    if settings.classes is not None and not 1 <= settings.classes <= most:
        raise InputError(f"{settings.classes} classes cannot be filled. Choose 1 to {most}.")
    if settings.max_shift is not None and not 0 <= settings.max_shift <= side / 16:
        raise InputError(
            f"a shift of {settings.max_shift:g} px is not small. Choose 0 to {side / 16:g} px, "
            "and let the fit's centring search for larger ones."
        )
    if settings.seed < 0:
        raise InputError(f"the seed is {settings.seed}. Choose 0 or more.")


def _why_no_classes(space: Space, count: int) -> str | None:
    if np.sum(space.variances**2 / (1 + space.variances)) < _LEAST_SIGNAL:
        return "these images differ by nothing but noise."
    if count < FEWEST_PARTICLES:
        return f"it takes at least {FEWEST_PARTICLES} particles."
    return None


def _project(plan: Preparation, space: Space, stack: Stack, start: int) -> tuple[Points, Array]:
    """A batch's points, and the shifts that have centred it already."""
    batch = plan.prepare(stack)
    batch.images[~batch.usable] = 0  # a dead frame is an empty box
    observed = plan.expand(batch, transform_for(plan.binned_radius), len(space.filter.vectors))
    return space.points(observed), np.zeros(
        (len(stack), 2)
    ) if batch.shifts is None else batch.shifts


def _learn(
    points: Points,
    space: Space,
    fitted: Fitted,
    settings: ClassSettings,
    runner: Runner,
    on_round: Callable[[Array, Array], object] | None,
) -> Mixture | None:
    plan, search = fitted.preparation, None
    reach = _DEFAULT_REACH * min(plan.shape) if settings.max_shift is None else settings.max_shift
    if reach:
        search = ShiftSearch(
            space.shift_generators(fitted.transform, plan.side), reach / plan.binning
        )

    def mapper_for(round_: int) -> Mapper:
        within = Runner(lambda *_: runner.progress("Classifying", round_, ROUNDS))
        return within.mapper("")

    def show(means: Array, counts: Array) -> None:
        if on_round is not None:
            order = np.argsort(-counts)
            on_round(class_images(fitted, space, means[order]), counts[order])

    classes = settings.classes or min(round(np.sqrt(len(points))), len(points) // 20)
    return train(points, space, search, classes, settings.seed, mapper_for, show)


@dataclass(frozen=True, eq=False)
class _Assigner:
    plan: Preparation
    space: Space
    mixture: Mixture
    embedding: Embedding
    fine: Array

    def __call__(self, stack: Stack, start: int) -> list[tuple[Assignments, Array]]:
        """A list of one, so that the results of batches add."""
        return [self.points(*_project(self.plan, self.space, stack, start))]

    def points(self, points: Points, shifts: Array) -> tuple[Assignments, Array]:
        found = self.mixture.explain(points, self.space)
        assignments = Assignments(
            labels=found.labels.astype(np.int32),
            angles=found.degrees.astype(np.float32),
            mirrored=found.mirrored,
            shifts=((shifts + found.shifts) * self.plan.binning).astype(np.float32),
            confidence=found.in_class,
            coordinates=self.embedding(points, self.space),
        )
        return assignments, confidence.symptoms(found, self.fine)
