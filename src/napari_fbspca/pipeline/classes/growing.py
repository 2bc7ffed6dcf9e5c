"""Adding particles to a model and its classes, without reading the earlier ones again.

The moments and the sums of each class add. The preparation of the images stays as it was, and so do
the classes' numbers.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_fbspca.core.classes.confidence import JunkFeatures, score_particles
from napari_fbspca.core.classes.embedding import Embedding
from napari_fbspca.core.classes.expectation import ClassSums
from napari_fbspca.core.classes.halves import HalfSums
from napari_fbspca.core.pca.moments import Moments
from napari_fbspca.core.types import Array
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes.assigning import Assigner, AssignmentSums, summed_averages
from napari_fbspca.pipeline.classes.classification import Assignments, Classification
from napari_fbspca.pipeline.pca.covariance import sum_moments
from napari_fbspca.pipeline.pca.denoise import Denoiser
from napari_fbspca.pipeline.pca.fit import with_moments
from napari_fbspca.pipeline.preprocessing.centre_search import read_particles
from napari_fbspca.pipeline.preprocessing.half_sets import split
from napari_fbspca.pipeline.running.runner import Runner

_EMBEDDED_PARTICLES = 512  # Bounds the sample from which the scatter plot gets its axes.
_ASSIGNING = "Assigning"


@dataclass(frozen=True, eq=False)
class RunningSums:
    """All that is needed of the particles so far to add more."""

    moments: Moments
    classes: ClassSums
    halves: tuple[HalfSums, HalfSums, HalfSums]  # as in `AssignmentSums`
    labels: Array  # each particle's likeliest class, even if its box seems empty
    junk_features: JunkFeatures
    embedding: tuple[Array, Array, Array]  # the arrays of an `Embedding`

    def __add__(self, other: Self) -> Self:
        first, second, third = (a + b for a, b in zip(self.halves, other.halves, strict=True))
        return replace(
            self,
            moments=self.moments + other.moments,
            classes=self.classes + other.classes,
            halves=(first, second, third),
            labels=np.append(self.labels, other.labels),
            junk_features=JunkFeatures.joined([self.junk_features, other.junk_features]),
        )


def grown(
    classes: Classification, earlier: RunningSums | None, new: Stack, runner: Runner
) -> tuple[Classification, RunningSums]:
    """Return the classes, with their model, after `new` particles have joined the `earlier` ones.

    Their rows come last. Without earlier sums, `new` must have all the particles.
    """
    assert classes.averages is not None
    found, sums = _summed(classes, earlier, new, runner)
    if earlier is not None:
        found, sums = Assignments.joined([classes.assignments, found]), earlier + sums
    labels, confidence = score_particles(sums.labels, sums.junk_features)
    found = replace(found, labels=labels, confidence=confidence)
    totals = AssignmentSums(sums.classes, *sums.halves, [], [])
    templates, coefficients, resolutions = summed_averages(
        classes.preprocessor, classes.averages.templates, totals, classes.settings.symmetry
    )
    averages = replace(
        classes.averages, templates=templates, coefficients=coefficients, resolutions=resolutions
    )
    return replace(
        classes,
        fitted=with_moments(classes.fitted, sums.moments, runner),
        assignments=found,
        summary=found.describe(len(averages)),
        averages=averages,
        leftover=None,  # It was along the earlier eigenimages.
    ), sums


def _summed(
    classes: Classification, earlier: RunningSums | None, new: Stack, runner: Runner
) -> tuple[Assignments, RunningSums]:
    assert classes.averages is not None
    templates, steps = classes.averages.templates, classes.preprocessor
    halves = split(np.asarray(new.numbers), np.arange(len(new)), classes.settings.seed)
    if earlier is None:
        sample = read_particles(
            steps, templates.band, new.spread(_EMBEDDED_PARTICLES), runner, "Reading"
        )
        embedding = Embedding.of(templates, sample, runner.mapper(_ASSIGNING))
    else:
        embedding = Embedding(templates.band, *earlier.embedding)
    denoiser = replace(Denoiser.of(classes.fitted), preprocessor=steps)
    assigned = runner.total(
        _ASSIGNING, Assigner.of(denoiser, templates, embedding, None, halves), new
    )
    found = Assignments.joined(assigned.assignments)
    return found, RunningSums(
        sum_moments(new, classes.fitted.preprocessor, runner, is_part=True).moments,
        assigned.sums,
        (assigned.halves, assigned.coarsely_posed, assigned.roughly_posed),
        found.labels,
        JunkFeatures.joined(assigned.junk_features),
        (embedding.gains, embedding.mean, embedding.axes),
    )
