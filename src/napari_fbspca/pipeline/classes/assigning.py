"""The pass over all particles: each one's class and pose, and the sums of the final averages."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_fbspca.core import fourier
from napari_fbspca.core.classes import confidence
from napari_fbspca.core.classes.embedding import Embedding
from napari_fbspca.core.classes.expectation import Members
from napari_fbspca.core.classes.halves import ROUGH_CYCLES, HalfSums
from napari_fbspca.core.classes.sums import ClassSums
from napari_fbspca.core.matching.particles import Particles
from napari_fbspca.core.matching.search import Matcher
from napari_fbspca.core.matching.templates import Templates
from napari_fbspca.core.types import Array
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes.classification import Assignments
from napari_fbspca.pipeline.pca.preparation import Preparation
from napari_fbspca.pipeline.running.transforms import transform_for


@dataclass(frozen=True, eq=False)
class Assigned:
    """Of some batches. The sums add, and the lists join."""

    sums: ClassSums
    halves: HalfSums
    coarsely_posed: HalfSums
    roughly_posed: HalfSums
    assignments: list[Assignments]
    symptoms: list[Array]

    def __add__(self, other: Self) -> Self:
        return type(self)(*(mine + vars(other)[name] for name, mine in vars(self).items()))


@dataclass(frozen=True, eq=False)
class Assigner:
    plan: Preparation
    matcher: Matcher
    rough_matcher: Matcher
    embedding: Embedding

    @classmethod
    def of(cls, plan: Preparation, templates: Templates, sample: Particles) -> Self:
        matcher, rough = Matcher.of(templates), templates.within(plan.band(ROUGH_CYCLES))
        return cls(plan, matcher, Matcher.of(rough), Embedding.of(templates, matcher(sample)))

    def __call__(self, stack: Stack, start: int) -> Assigned:
        templates, batch = self.matcher.templates, self.plan.prepare(stack)
        spectra = fourier.forward(batch.images)
        particles = self.plan.particles(batch, spectra, templates.band)
        coarse = self.matcher.coarsely(particles)
        matches, halves = (
            self.matcher.refined(particles, coarse),
            (start + np.arange(len(stack))) % 2,
        )
        batch = batch.moved(spectra, matches.shifts[:, 0] * matches.presence[:, None])
        assert batch.shifts is not None
        assignments = Assignments(
            labels=matches.templates[:, 0].astype(np.int32),
            angles=np.degrees(matches.radians[:, 0]).astype(np.float32),
            mirrored=matches.mirrored[:, 0],
            shifts=(batch.shifts * self.plan.binning).astype(np.float32),
            confidence=matches.presence,
            coordinates=self.embedding(matches),
        )
        batch.images[~batch.usable] = 0
        centred = self.plan.expand(batch, transform_for(self.plan.binned_radius))
        return Assigned(
            ClassSums.of(particles, templates, matches),
            HalfSums.of(centred, matches, halves, len(templates)),
            HalfSums.within(particles, templates, coarse, halves),
            HalfSums.within(particles, templates, self.rough_matcher(particles), halves),
            [assignments],
            [confidence.symptoms(Members.of(particles, templates, matches), templates)],
        )
