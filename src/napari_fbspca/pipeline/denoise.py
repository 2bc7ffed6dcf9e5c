"""Denoising stacks with a fitted model, into memory or into a file."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from napari_fbspca.core.types import Array
from napari_fbspca.core.wiener import Filter
from napari_fbspca.errors import InputError
from napari_fbspca.io.stack import Stack
from napari_fbspca.io.writing import Draft, Statistics, write_stack
from napari_fbspca.pipeline.execution import Runner
from napari_fbspca.pipeline.fitted import Fitted
from napari_fbspca.pipeline.preparation import Preparation
from napari_fbspca.pipeline.transforms import transform_for


@dataclass(frozen=True, eq=False)
class Denoiser:
    """A model's filter, ready to run on batches."""

    preparation: Preparation
    filter: Filter

    @classmethod
    def of(cls, fitted: Fitted) -> Self:
        return cls(fitted.preparation, Filter.of(fitted.spectrum))

    def __call__(self, stack: Stack) -> Array:
        """Denoise one batch."""
        transform = transform_for(self.preparation.radius)
        batch = self.preparation.prepare(stack)
        noisy = self.preparation.expand(batch, transform, len(self.filter.vectors))
        clean = self.filter.combine(self.filter.shrink(self.filter.project(noisy)))
        return self.preparation.restore(transform.synthesise(clean, self.preparation.side), batch)

    def to_array(self, stack: Stack, runner: Runner) -> Array:
        self._check(stack)
        denoised = np.empty(stack.shape, np.float32)

        def fill(part: Stack, start: int) -> None:
            denoised[start : start + len(part)] = self(part)

        list(runner.batches("Denoising", fill, stack))
        return denoised

    def to_file(self, stack: Stack, path: Path, runner: Runner) -> None:
        self._check(stack)

        def fill(draft: Draft) -> list[Statistics]:
            return [runner.total("Denoising", partial(self._put, draft), stack)]

        write_stack(path, stack.shape, stack.pixel_size, fill)

    def _put(self, draft: Draft, stack: Stack, start: int) -> Statistics:
        return draft.put(start, self(stack))

    def _check(self, stack: Stack) -> None:
        if stack.shape[1:] != self.preparation.shape:
            raise InputError(
                f"{stack.name}: its images have the size {stack.shape[1:]}, but the model is for "
                f"{self.preparation.shape}. Fit a model to this stack."
            )
