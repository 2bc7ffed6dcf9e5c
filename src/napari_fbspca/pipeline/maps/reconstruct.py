"""Reconstructing a map: learn on a spread-out sample, then pose every particle in one pass."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from napari_fbspca.core.blas import single_threaded_blas
from napari_fbspca.core.classes.confidence import MIN_CONFIDENCE
from napari_fbspca.core.maps import refinement
from napari_fbspca.core.maps.halves import masked
from napari_fbspca.core.maps.refinement import HalfMaps, refine
from napari_fbspca.core.maps.superposition import superposition
from napari_fbspca.core.maps.volume import inverted, positions, sampled
from napari_fbspca.core.types import Array, Volume
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes.classification import Classification
from napari_fbspca.pipeline.classes.classify import leftover_variance
from napari_fbspca.pipeline.maps.consensus import (
    Consensus,
    ConsensusSearch,
    TrainingSet,
    showing,
    times,
)
from napari_fbspca.pipeline.maps.describing import judged
from napari_fbspca.pipeline.maps.posing import (
    Poser,
    PoseRefinement,
)
from napari_fbspca.pipeline.maps.reconstruction import Density, Poses, Reconstruction
from napari_fbspca.pipeline.maps.separation import second_shape
from napari_fbspca.pipeline.maps.settings import FEWEST_PARTICLES, MapSettings
from napari_fbspca.pipeline.maps.user_reference import UserReference
from napari_fbspca.pipeline.pca.calibration import recalibrate
from napari_fbspca.pipeline.preprocessing.half_sets import HalfSets, split
from napari_fbspca.pipeline.running.runner import Iterations, Runner

_POSING = "Finding the poses"
_UNFINISHED = "A full run may give a sharper map, or a reliable one."
_REMEDY = "Check the picks and the radius."

OnIteration = Callable[[Volume], object]
"""A callback that gets the current density after each iteration."""


def confident(classes: Classification) -> Array:
    """Return a mask of the particles to make a map of, if the user has selected none."""
    return classes.assignments.confidence >= MIN_CONFIDENCE


def reconstruct(
    stack: Stack,
    classes: Classification,
    selected: Array,
    settings: MapSettings,
    runner: Runner,
    on_iteration: OnIteration = id,
    *,
    persists: bool = True,
) -> Reconstruction:
    """Reconstruct a map from the particles in the mask `selected`, and pose the whole stack.

    If no map can be made, the result has no density, and its notes say why. Without `persists`,
    runs that disagree are not followed by more. Neither are they if the runner stops early; the
    map is then that of the first particles, and their poses are not refined.
    """
    remarks: list[str] = []

    def nothing(reason: str) -> Reconstruction:
        notes = (f"No map: {reason}", *remarks, *classes.fitted.ctf_warnings)
        return Reconstruction(classes, settings, selected, Poses.none(len(stack)), notes)

    if len(stack) < FEWEST_PARTICLES:
        return nothing(f"it takes {FEWEST_PARTICLES} particles, not {len(stack)}. Pick more.")
    if classes.averages is None:
        return nothing(f"these images form no classes, so they may be only noise. {_REMEDY}")
    if (count := selected.sum()) < FEWEST_PARTICLES:
        return nothing(f"it takes {FEWEST_PARTICLES} good particles, not {count}. Select more.")

    fitted, path = classes.fitted, settings.reference
    given = UserReference.open(Path(path)) if path else None
    reference = given.volume(fitted) if given else None
    remarks += given.doubts(fitted) if given else []
    preprocessor = fitted.preprocessor
    chosen = HalfSets.of(preprocessor, stack.select(selected), settings.seed, runner)
    # The others go into no map, but each needs a half to be posed by.
    half_sets = split(np.asarray(stack.numbers), np.arange(len(stack)), settings.seed)
    half_sets[selected], is_original = chosen.halves, selected.copy()
    is_original[selected] = ~chosen.is_copy
    remarks += chosen.notes()
    rows = [np.flatnonzero(selected & (half_sets == half)) for half in range(2)]
    # A run judges itself by its own two parts, which must not hold copies either.
    halves = [own[is_original[own]] for own in rows]
    if min(map(len, halves)) < FEWEST_PARTICLES // 4:
        return nothing("nearly all of these particles are copies of each other. Pick others.")
    rng = np.random.default_rng(settings.seed)
    with single_threaded_blas():
        training = TrainingSet.read(preprocessor, stack, halves, classes, runner)
        search = ConsensusSearch(training, settings.group, rng, runner, on_iteration)
        if (consensus := search.consensus(reference, persists=persists)) is None:
            return nothing(f"no shape explains particles that it was not made from. {_REMEDY}")
        maps = _refined_halves(search, consensus, reference)
        poser = Poser.of(preprocessor, maps, selected, half_sets, runner.mapper(_POSING))
        # An early stop leaves about as many particles as the map on show was learnt from.
        least = np.flatnonzero(selected)[: sum(map(len, training.halves))][-1] + 1
        posed, whole = runner.total(_POSING, poser, stack, least), stack
        if (end := runner.stop.count) is not None:
            stack, classes = runner.stop.kept(stack), classes.at(np.arange(end))
            selected, half_sets = selected[:end], half_sets[:end]
        joined = maps.joined(posed.sums, runner.mapper("Adding up"))
        poses = replace(posed.poses(classes.assignments.confidence), half_sets=half_sets)
        last = maps.mean
        if consensus.agreeing_pair and not runner.stop.is_requested:
            refine_poses = PoseRefinement(
                preprocessor, stack, rows, settings.group, last.noise, runner
            )
            joined, poses = refine_poses(joined, poses)
        remarks += runner.stop.notes(whole, _UNFINISHED * runner.stop.is_requested)
        masked_halves = list(map(masked, joined.unfiltered))
        density = Density.of(fitted, joined.whole(), last, joined.fsc, masked_halves)
        found = Reconstruction(classes, settings, selected, poses, (), density)
        found = judged(found, consensus, stack, partial(second_shape, training, rng, runner))
    found = replace(found, notes=(*found.notes, *remarks))
    if not found.is_reliable:
        found = replace(found, poses=replace(poses, confidence=classes.assignments.confidence))
    else:
        sound = stack.select(poses.confidence >= MIN_CONFIDENCE)
        found = replace(found, leftover=leftover_variance(found.denoiser(), sound, runner))
    return replace(found, calibration=recalibrate(found.denoiser(), found.fitted, stack, runner))


def _refined_halves(
    search: ConsensusSearch, consensus: Consensus, reference: Volume | None
) -> HalfMaps:
    """Refine half maps on the training set: the two runs that agree, or else the likeliest one."""
    if pair := consensus.agreeing_pair:
        maps, count = pair.as_halves(), refinement.ITERATIONS
    else:
        maps = HalfMaps.from_common(consensus.runs[0].reference)
        count = refinement.ITERATIONS_FROM_COMMON
    if reference is not None:
        maps = _in_the_hand_of(maps, reference)
    sign, iterations = search.training.sign, Iterations(search.runner, "Refining two halves", count)
    maps = maps.with_volumes(sign * half.volume for half in maps.references)
    halves = [times(sign, half) for half in search.training.halves]
    show = showing(iterations, search.on_iteration)
    return refine(maps, halves, count, search.rng, iterations.map, show)


def _in_the_hand_of(maps: HalfMaps, reference: Volume) -> HalfMaps:
    """Invert the half maps if their hand is not the reference's.

    With a high symmetry, the low-passed reference that they started from has no hand to pass on.
    """
    own, group = maps.mean.volume, maps.mean.projector.views.group
    placement = superposition(own, sampled(reference, positions(len(own))), group)
    if np.linalg.det(placement.matrix) > 0:
        return maps
    return HalfMaps([replace(half, volume=inverted(half.volume)) for half in maps.references])
