"""Checking a class by learning it anew: from each half of its members, or without its symmetry."""

from dataclasses import dataclass, replace

import numpy as np

from napari_fbspca.core.classes.embedding import Embedding
from napari_fbspca.core.classes.halves import HalfSums, resolutions
from napari_fbspca.core.classes.learning import (
    COARSE_ITERATIONS,
    FINE_ITERATIONS,
    Learner,
    cold_start,
)
from napari_fbspca.core.classes.likeness import registered, symmetric_share
from napari_fbspca.core.matching.search import COARSE_CYCLES
from napari_fbspca.core.matching.templates import Templates
from napari_fbspca.core.types import Array
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes.assigning import (
    Assigner,
    AssignmentSums,
    full_band_frc,
    summed_averages,
)
from napari_fbspca.pipeline.classes.classification import (
    Assignments,
    Classification,
    class_images,
)
from napari_fbspca.pipeline.pca.denoise import Denoiser
from napari_fbspca.pipeline.preprocessing.centre_search import first_shift_prior, read_particles
from napari_fbspca.pipeline.running.runner import Iterations, Runner

_TRAINING_PARTICLES = 500  # Bounds the members from which one average is learnt. All are summed.
_FEWEST_MEMBERS = 2  # Derived: fewer particles cannot be aligned to each other.


@dataclass(frozen=True, eq=False)
class Checker:
    """Learns single averages from scratch, and puts them into the frames of a stack's classes."""

    stack: Stack
    halves: Array  # each particle's half set
    learner: Learner  # the one that has learnt the classes
    runner: Runner

    def with_independent_resolution(self, classes: Classification) -> Classification:
        """Give a single class the resolution of two halves that share nothing but their frame."""
        assert classes.averages is not None
        rows, symmetry = np.flatnonzero(classes.assignments.labels == 0), classes.settings.symmetry
        members = [rows[self.halves[rows] == half] for half in range(2)]
        if min(map(len, members)) < _FEWEST_MEMBERS:
            return classes
        halves = [
            self._relearnt(classes, 0, half, symmetry, "Aligning a half")[1].halves
            for half in members
        ]
        geometry = classes.preprocessor.geometry
        curves = full_band_frc(HalfSums.of_two(*halves), geometry, symmetry, with_round=False)
        found = resolutions(curves, geometry.binned_radius, symmetry)
        summary = f"{classes.summary} The resolution is that of two halves that were aligned apart."
        averages = replace(classes.averages, resolutions=found)
        return replace(classes, averages=averages, summary=summary)

    def with_averages_without_symmetry(self, classes: Classification) -> Classification:
        """Align each class's members freely, and say whether they show the symmetry.

        Of the angles that the symmetry makes equal, each member gets the nearest to its free one.
        """
        found, symmetry = classes.assignments, classes.settings.symmetry
        images, angles, step = classes.images(), found.angles.copy(), 360 / symmetry
        shares = np.full(len(images), np.nan)
        for label in np.flatnonzero(classes.counts >= _FEWEST_MEMBERS).tolist():
            rows = np.flatnonzero(found.labels == label)
            templates, assigned = self._relearnt(classes, label, rows, 1, "Aligning freely")
            free, coefficients, _ = summed_averages(classes.preprocessor, templates, assigned, 1)
            images[label] = class_images(classes.preprocessor, coefficients)[0]
            shares[label] = symmetric_share(free, symmetry)[0]
            turns = np.rint((Assignments.joined(assigned.assignments).angles - angles[rows]) / step)
            angles[rows] = (angles[rows] + step * turns) % 360
        return replace(
            classes,
            assignments=replace(found, angles=angles),
            without_symmetry=images,
            summary=f"{classes.summary} {_describe_symmetry(shares, symmetry)}",
        )

    def _relearnt(
        self, classes: Classification, label: int, rows: Array, symmetry: int, stage: str
    ) -> tuple[Templates, AssignmentSums]:
        """Learn one template from the particles at `rows`, and sum them in the frame of a class."""
        assert classes.averages is not None
        like, members = classes.averages.templates[np.array([label])], self.stack.select(rows)
        preprocessor, geometry = classes.preprocessor, classes.preprocessor.geometry
        sample = members.spread(_TRAINING_PARTICLES)
        particles = read_particles(preprocessor, like.band, sample, self.runner, stage)
        iterations = Iterations(self.runner, stage, COARSE_ITERATIONS + FINE_ITERATIONS)
        learner = replace(
            self.learner,
            mapper=iterations.map,
            on_iteration=lambda _: iterations.advance(),
            symmetry=symmetry,
            first_temperature=cold_start(particles),
            holds_out=False,
            is_stopping=bool,
        )
        shifts = first_shift_prior(geometry, classes.settings.max_shift)
        coarse, particles = learner.coarse(
            particles, geometry.band(COARSE_CYCLES), 1, shifts, like.mirror
        )
        assert coarse is not None
        templates = learner.fine(particles, coarse, like.band)[0]
        # The move into the class's frame is one that the members' own shifts must make too.
        spread = max(templates.shifts.spread, like.shifts.spread)
        templates = replace(
            templates,
            expansions=registered(templates.expansions, like),
            shifts=replace(shifts, spread=spread),
        )
        denoiser = replace(Denoiser.of(classes.fitted), preprocessor=preprocessor)
        embedding = Embedding.of(templates, particles, iterations.map)
        assigner = Assigner.of(denoiser, templates, embedding, None, self.halves[rows])
        return templates, self.runner.total(stage, assigner, members)


def _describe_symmetry(shares: Array, symmetry: int) -> str:
    """Say how far the averages that were learnt without a symmetry bear it out.

    By chance, 1/n of a pattern is n-fold. A share is doubted if its ratio to that is smaller than
    the ratio of the whole to it.
    """
    said = f"The imposed symmetry is {symmetry}-fold."
    if len(shares) == 1 and np.isfinite(shares[0]):
        said += f" Without it, {shares[0]:.0%} of the average's pattern is {symmetry}-fold."
    if (doubtful := np.flatnonzero(shares < symmetry**-0.5)).size:
        where = f" in class {', '.join(map(str, doubtful))}" * (len(shares) > 1)
        said += f" The symmetry may be wrong{where}: compare the average without it."
    return said
