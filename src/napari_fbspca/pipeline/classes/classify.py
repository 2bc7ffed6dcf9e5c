"""Classifying a stack: learn on a spread-out sample, then assign every particle in one pass."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from operator import add

import numpy as np

from napari_fbspca.core.blas import single_threaded_blas
from napari_fbspca.core.classes.confidence import (
    DETAIL_CYCLES,
    MIN_CONFIDENCE,
    JunkFeatures,
    sharpness,
)
from napari_fbspca.core.classes.embedding import Embedding
from napari_fbspca.core.classes.learning import (
    COARSE_ITERATIONS,
    FINE_ITERATIONS,
    SMALLEST_CLASS,
    Learner,
    cold_start,
)
from napari_fbspca.core.classes.likeness import distinct
from napari_fbspca.core.matching.matches import POSE_NATS
from napari_fbspca.core.matching.particles import Particles
from napari_fbspca.core.matching.search import COARSE_CYCLES, FINE_CYCLES
from napari_fbspca.core.matching.templates import Templates
from napari_fbspca.core.pca.spectrum import Spectrum
from napari_fbspca.core.types import Array, Expansions
from napari_fbspca.errors import InputError, about
from napari_fbspca.io.stack import Stack
from napari_fbspca.kinds import LOCALISATIONS
from napari_fbspca.pipeline.classes.assigning import Assigner, final_classes
from napari_fbspca.pipeline.classes.checks import Checker
from napari_fbspca.pipeline.classes.classification import (
    Assignments,
    ClassDenoiser,
    Classification,
    drawn,
    preprocessor_for_averages,
)
from napari_fbspca.pipeline.classes.deviations import measured_deviations
from napari_fbspca.pipeline.classes.settings import ClassSettings
from napari_fbspca.pipeline.pca.calibration import recalibrate
from napari_fbspca.pipeline.pca.denoise import Denoiser
from napari_fbspca.pipeline.pca.fitted import FittedPCA
from napari_fbspca.pipeline.preprocessing.centre_search import first_shift_prior, read_particles
from napari_fbspca.pipeline.preprocessing.half_sets import LOOKING_FOR_COPIES, HalfSets
from napari_fbspca.pipeline.running.runner import Iterations, Runner

_FEWEST_PARTICLES = 20  # Derived: two halves of 10, and 3 particles to hold out for the test.
_TRAINING_PARTICLES = 20_000  # Bounds the sample, held in memory, from which classes are learnt.
_CALIBRATING_PARTICLES = 512  # Bounds the samples for the embedding and the leftover variance.
_PARTICLES_PER_CLASS = 20  # Tuned: the least mean class size, by default.
# Tuned: the same for photon counts. Fluorescent labels mark a random part of each particle, and a
# small class would collect those with the same part.
_PHOTON_PARTICLES_PER_CLASS = 150
# Tuned: the variance that the Wiener filter must recover per particle, in units of the noise.
_LEAST_SIGNAL = 3
# Tuned: the recovered variance that a class needs, summed over its members. That is about ten for
# each of its coefficients on the coarse band.
_SIGNAL_PER_CLASS = 1000
# From this recovered variance on, in units of the noise, a single particle's detail is clear. It is
# then worth several times what a search for its pose costs, so a sound class must show it.
_CLEAR_DETAIL = 5 * POSE_NATS
# Bounds the shift search, as a fraction of the box. Further off, a particle wraps around the edge.
_LARGEST_REACH = 0.25
_BLURRED = "The classes may be blurred, and too few."

OnIteration = Callable[[Array, Array], object]
"""A callback that gets the class images and their expected sizes after each EM iteration."""


def classify(
    stack: Stack,
    fitted: FittedPCA,
    settings: ClassSettings,
    runner: Runner,
    on_iteration: OnIteration | None = None,
) -> Classification:
    """Learn 2D classes, and give every particle a class, a pose and a confidence.

    With too few particles or too little signal, the result has no averages and its summary says
    why.
    """
    preprocessor, sample = preprocessor_for_averages(fitted), stack.spread(_TRAINING_PARTICLES)
    check_settings(settings := settings.settled_for(stack, fitted.kind), stack)
    none = Classification(fitted, settings, Assignments.none(len(stack)), "")

    def without_classes(summary: str, confidence: float = 0) -> Classification:
        confidences = np.full(len(stack), confidence, np.float32)
        presence = Denoiser.of(fitted).presences(stack, runner)
        found = replace(none.assignments, confidence=confidences, presence=presence)
        return replace(none, assignments=found, summary=f"No classes: {summary}")

    variation, mean = recovered_signal(fitted.spectrum)
    if max(variation, mean) < _LEAST_SIGNAL:
        return without_classes("these images differ by nothing but noise.")
    if len(stack) < _FEWEST_PARTICLES:
        return without_classes(f"it takes at least {_FEWEST_PARTICLES} particles. All are kept.", 1)

    particles = read_particles(
        preprocessor, preprocessor.geometry.band(FINE_CYCLES), sample, runner, "Reading"
    )
    if not (is_live := particles.is_live).all():
        particles = particles[is_live]
    if len(particles) < _FEWEST_PARTICLES:
        return without_classes("nearly all of these images are blank or damaged.")
    are_counts = preprocessor.counts is not None
    count = settings.classes or _default_count(len(particles), variation, are_counts)
    learner = _learner(fitted, settings, len(particles), runner, on_iteration)
    with runner.beside() as start:
        split = partial(HalfSets.of, preprocessor, stack, settings.seed, least=len(sample))
        await_half_sets = start(LOOKING_FOR_COPIES, split)
        learnt = _learn(learner, particles, fitted, settings, count)
        blur, half_sets = _BLURRED * runner.stop.is_requested, await_half_sets()
    if learnt is None:
        runner.stop.count = None  # What follows takes the whole stack.
        early = " It was stopped early." * bool(blur)
        return without_classes(f"no group of particles looks alike.{early}")
    with single_threaded_blas():
        templates, axes, sites = learnt
        calibration_sample = particles[:: 1 + len(particles) // _CALIBRATING_PARTICLES]
        sites = sites if len(particles) == len(stack) else None
        assigner = Assigner.of(
            replace(Denoiser.of(fitted), preprocessor=preprocessor),
            templates,
            Embedding.of(templates, calibration_sample, runner.mapper("Assigning")),
            sites,
            half_sets.halves,
        )
        del particles
        assigned = runner.total("Assigning", assigner, runner.stop.kept(stack), len(sample))
        averages, assignments = final_classes(
            preprocessor, templates, axes, assigned, settings.symmetry
        )
    notes, stack = [*half_sets.notes(), *runner.stop.notes(stack, blur)], runner.stop.kept(stack)
    summary = " ".join([assignments.describe(len(averages)), *notes])
    if len(averages) == 1 and settings.classes is None:
        summary += " The particles differ too little to be told apart."
    if fitted.kind.name == LOCALISATIONS.name and settings.symmetry == 1:
        summary += " Aligning lines up the brightest labels, so a bright spot may be false."
    found = replace(none, averages=averages, assignments=assignments, summary=summary)
    if not fitted.kind.is_embedded and _has_clear_detail(fitted):
        found = _doubting_smears(found, JunkFeatures.joined(assigned.junk_features))
    found = _examined(found, Checker(stack, half_sets.halves, learner, runner))
    confident = stack.select(assignments.confidence >= MIN_CONFIDENCE)
    found = replace(found, leftover=leftover_variance(found.denoiser(), confident, runner))
    return replace(found, calibration=recalibrate(found.denoiser(), fitted, stack, runner))


def _doubting_smears(classes: Classification, features: JunkFeatures) -> Classification:
    """Lower the confidence in each class that lacks its members' detail, and say so."""
    found, count = classes.assignments, len(classes.counts)
    ratings = sharpness(found.labels, features, count)
    factors = np.where(found.labels >= 0, ratings[found.labels.clip(0)], 1)
    summary, smears = classes.summary, np.flatnonzero(ratings < MIN_CONFIDENCE)
    if smears.size:
        which = f"class {', '.join(map(str, smears))}" if count > 1 else "the average"
        summary += (
            f" The particles' detail does not line up in {which}, which may be a smear, so the "
            "confidence is low. Try more particles, more classes or a symmetry."
        )
    assignments = replace(found, confidence=found.confidence * factors)
    return replace(classes, assignments=assignments, summary=summary)


def _is_sorting(fitted: FittedPCA, settings: ClassSettings) -> bool:
    """Tell whether the job is to sort many noisy views, and not to make averages to publish."""
    return fitted.kind.is_embedded and settings.classes != 1


def _examined(classes: Classification, checker: Checker) -> Classification:
    """Add what takes further passes over the particles, as far as it pays."""
    settings = classes.settings
    if settings.symmetry > 1:
        classes = checker.with_averages_without_symmetry(classes)
    if _is_sorting(classes.fitted, settings):
        return classes
    if len(classes.counts) == 1:
        classes = checker.with_independent_resolution(classes)
    if classes.preprocessor.ctf.mode != "off":
        return classes
    deviations = measured_deviations(classes, checker.stack, checker.runner)
    return replace(classes, measured_deviations=deviations)


def check_settings(settings: ClassSettings, stack: Stack) -> None:
    """Raise an `InputError` if the number of classes, the shift or the seed is out of range."""
    with about(stack.name):
        _check(settings, min(len(stack), _TRAINING_PARTICLES), min(stack.shape[1:]))


def _check(settings: ClassSettings, sample: int, side: int) -> None:
    most = min(1000, max(1, sample // (2 * SMALLEST_CLASS)))
    if settings.classes is not None and not 1 <= settings.classes <= most:
        raise InputError(f"{settings.classes} classes cannot be filled. Choose 1 to {most}.")
    if settings.max_shift is not None and not 0 <= settings.max_shift <= _LARGEST_REACH * side:
        raise InputError(
            f"a shift of {settings.max_shift:g} px cannot be searched in its {side} px box. "
            f"Choose 0 to {_LARGEST_REACH * side:g} px, or extract larger boxes."
        )
    if settings.seed < 0:
        raise InputError(f"the seed is {settings.seed}. Choose 0 or more.")


def recovered_signal(spectrum: Spectrum) -> tuple[float, float]:
    """Return the variance that the filter recovers, and the mean's energy, in noise units."""
    weights = np.concatenate([block.weights[: block.rank] for block in spectrum.blocks])
    variation = np.sum(weights**2 / (1 - weights).clip(1e-9))
    return float(variation), float(np.sum(spectrum.denoised_mean**2) / spectrum.noise_variance)


def _has_clear_detail(fitted: FittedPCA) -> bool:
    """Tell whether the filter recovers much variance past `DETAIL_CYCLES` from one particle."""
    total = 0.0
    for block, cycles in zip(fitted.spectrum.blocks, fitted.basis.cycles, strict=False):
        weights, vectors = block.weights[: block.rank], block.vectors[:, : block.rank]
        shares = np.sum(vectors[cycles[: len(vectors)] > DETAIL_CYCLES] ** 2, axis=0)
        total += shares @ (weights**2 / (1 - weights).clip(1e-9))
    return bool(total > _CLEAR_DETAIL)


def _default_count(particles: int, variation: float, are_counts: bool) -> int:
    """Return about √n classes, or fewer if each would have too few members or too little signal."""
    if variation < _LEAST_SIGNAL:
        return 1
    members = _PHOTON_PARTICLES_PER_CLASS if are_counts else _PARTICLES_PER_CLASS
    affordable = particles * min(1 / members, variation / _SIGNAL_PER_CLASS)
    return max(1, round(min(particles**0.5, affordable)))


def _learner(
    fitted: FittedPCA,
    settings: ClassSettings,
    particles: int,
    runner: Runner,
    on_iteration: OnIteration | None,
) -> Learner:
    """Return the EM for so many particles, which reports its progress and its interim classes."""
    preprocessor = fitted.preprocessor
    iterations = Iterations(runner, "Classifying", COARSE_ITERATIONS + FINE_ITERATIONS)

    def show(templates: Templates) -> None:
        iterations.advance()
        if on_iteration is not None:
            order = np.argsort(-templates.class_priors)
            images = preprocessor.in_input_units(
                drawn(preprocessor, templates.band, templates.expansions[order])
            )
            on_iteration(images, particles * templates.class_priors[order])

    return Learner(
        np.random.default_rng(settings.seed),
        iterations.map,
        show,
        may_be_centred=preprocessor.centring.search is None,
        finds_sites=True,
        # Only counts are tempered. Faint ones would just align their noise in the cold.
        first_temperature=1 if preprocessor.counts and _has_clear_detail(fitted) else None,
        symmetry=settings.symmetry,
        is_stopping=lambda: runner.stop.is_requested,
    )


def _learn(
    learner: Learner, particles: Particles, fitted: FittedPCA, settings: ClassSettings, count: int
) -> tuple[Templates, Expansions, Array | None] | None:
    """Run the coarse and fine EM, and return None if it finds no classes.

    Otherwise return the classes, their axes of variation, and the particles' sites.
    """
    geometry = fitted.geometry
    if count == 1 and not _is_sorting(fitted, settings):
        learner = replace(learner, first_temperature=cold_start(particles))
    shifts = first_shift_prior(geometry, settings.max_shift)
    templates, particles = learner.coarse(
        particles, geometry.band(COARSE_CYCLES), count, shifts, bool(settings.mirror)
    )
    if templates is None:
        return None
    # Classes of localisations differ even if the objects do not, by which of their labels blinked.
    if fitted.kind.name == LOCALISATIONS.name and settings.classes is None:
        shapes = distinct(templates)
        if len(shapes) < len(templates):  # The sites are those in the frames of the old classes.
            templates, particles = shapes, replace(particles, sites=None)
    templates, axes = learner.fine(particles, templates, geometry.band(FINE_CYCLES))
    return templates, axes, particles.sites


def leftover_variance(denoiser: Denoiser, confident: Stack, runner: Runner) -> Array | None:
    """Estimate the variance of good particles about their templates, along each eigenimage.

    It is in units of the noise. Return None if there are no such particles or no templates.
    """
    if not len(confident) or not isinstance(denoiser, ClassDenoiser):
        return None
    sample = confident.spread(_CALIBRATING_PARTICLES)
    excess, weight = reduce(add, runner.batches("Calibrating", denoiser.leftover_sums, sample))
    leftover: Array = excess / weight.clip(1e-12)
    return leftover
