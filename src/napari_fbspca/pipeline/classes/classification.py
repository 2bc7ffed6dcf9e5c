"""The result of a classification, and what can be drawn from it."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from napari_fbspca.core import fourier
from napari_fbspca.core.basis.steering import steer
from napari_fbspca.core.classes.mixture import NO_CLASS, NOTHING, Mixture
from napari_fbspca.core.classes.space import Space
from napari_fbspca.core.grid import embed
from napari_fbspca.core.types import Array
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes.settings import ClassSettings
from napari_fbspca.pipeline.pca.denoise import ClassDenoiser, Denoiser
from napari_fbspca.pipeline.pca.fitted import Fitted


@dataclass(frozen=True, eq=False)
class Assignments:
    """By particle; `Classes` documents them."""

    labels: Array
    angles: Array
    mirrored: Array
    shifts: Array
    confidence: Array
    coordinates: Array

    @classmethod
    def none(cls, count: int) -> Self:
        one, two = np.zeros(count, np.float32), np.zeros((count, 2), np.float32)
        return cls(np.full(count, NO_CLASS, np.int32), one, one > 0, two, one, two)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def describe(self, classes: int) -> str:
        return (
            f"{classes} classes hold {np.sum(self.labels >= 0):,} particles. "
            f"Empty boxes: {np.sum(self.labels == NOTHING):,}. "
            f"In no class: {np.sum(self.labels == NO_CLASS):,}."
        )


@dataclass(frozen=True, eq=False)
class Classification:
    """What the public `Classes` wraps."""

    fitted: Fitted
    settings: ClassSettings
    mixture: Mixture | None  # None if there are no classes
    assignments: Assignments
    fingerprint: int
    summary: str

    @cached_property
    def space(self) -> Space:
        return Space.of(self.fitted.spectrum)

    @property
    def counts(self) -> Array:
        labels = self.assignments.labels
        return np.bincount(
            labels[labels >= 0], minlength=len(self.mixture.means) if self.mixture else 0
        )

    def averages(self) -> Array:
        if self.mixture is None:
            return np.zeros((0, *self.fitted.preparation.binned_shape), np.float32)
        return class_images(self.fitted, self.space, self.mixture.means)

    def denoiser(self) -> Denoiser:
        plain = Denoiser.of(self.fitted)
        if self.mixture is None:
            return plain
        return ClassDenoiser(plain.preparation, plain.filter, self.space, self.mixture)

    def belongs_to(self, stack: Stack) -> bool:
        return len(stack) == len(self.assignments.labels) and fingerprint(stack) == self.fingerprint

    def in_register(self, stack: Stack, rows: Array) -> tuple[Array, Array]:
        """Some particles, raw and Wiener-filtered, each steered onto its class's average."""
        plan, found, denoiser = self.fitted.preparation, self.assignments, Denoiser.of(self.fitted)
        estimate = denoiser.estimate(stack.select(rows))
        done = 0 if estimate.batch.shifts is None else estimate.batch.shifts
        results = []
        for images in estimate.batch.images, denoiser.draw(estimate.coefficients):
            spectra = fourier.forward(images)
            fourier.shift(spectra, found.shifts[rows] / plan.binning - done)
            upright = steer(
                self.fitted.transform.analyse(fourier.backward(spectra)), -found.angles[rows]
            )
            for block in upright:
                block[:, 1, found.mirrored[rows]] *= -1
            results.append(denoiser.draw(upright))
        return results[0], results[1]


def class_images(fitted: Fitted, space: Space, means: Array) -> Array:
    """In the input's units, binned like the eigenimages."""
    plan = fitted.preparation
    parts = np.array_split(means, -(-len(means) // 64))
    squares = np.concatenate(
        [fitted.transform.synthesise(space.coefficients(p), plan.side) for p in parts]
    )
    return embed(squares * np.float32(plan.scale), plan.binned_shape) + np.float32(plan.level)


def fingerprint(stack: Stack) -> int:
    """Tells a stack from another of the same size, wherever its files have moved."""
    return zlib.crc32(
        np.sign(np.diff(stack.spread(8)[:, ::5, ::5], axis=2)).astype(np.int8).tobytes()
    )
