"""From raw images to coefficients, and from coefficients back to images in the input's units."""

from dataclasses import dataclass

import numpy as np

from napari_fbspca.core import background
from napari_fbspca.core.grid import central_square, embed, radii
from napari_fbspca.core.transform import Transform
from napari_fbspca.core.types import Array, Coefficients
from napari_fbspca.errors import InputError
from napari_fbspca.io.stack import Stack


@dataclass(frozen=True, eq=False)
class Batch:
    """Prepared images, and what it takes to undo the preparation."""

    images: Array  # (n, side, side), around zero and of order one
    levels: Array  # the background that was taken off each, in the input's units


@dataclass(frozen=True, eq=False)
class Preparation:
    """What is done to every image, as decided by the survey."""

    shape: tuple[int, int]
    radius: float
    least_squares: bool
    level: float
    level_varies: bool
    scale: float

    @property
    def side(self) -> int:
        return min(self.shape)

    def prepare(self, stack: Stack) -> Batch:
        images = read_squares(stack)
        images -= np.float32(self.level)
        images *= np.float32(1 / self.scale)
        offsets = np.zeros(len(images), np.float32)
        if self.level_varies:
            offsets = background.levels(images, radii(self.side) >= self.radius)
            images -= offsets[:, None, None]
        return Batch(images, self.level + self.scale * offsets)

    def expand(self, batch: Batch, transform: Transform, blocks: int | None = None) -> Coefficients:
        """Algorithm 1, step 3."""
        if self.least_squares:
            return transform.least_squares(batch.images)[:blocks]
        return transform.analyse(batch.images, blocks)

    def restore(self, images: Array, batch: Batch) -> Array:
        """Give prepared images, which are changed in place, the batch's box, scale and level."""
        images *= np.float32(self.scale)
        images = embed(images, self.shape)
        images += batch.levels[:, None, None]
        return images


def read_squares(stack: Stack) -> Array:
    """The central square of each image, all of whose pixels must be numbers."""
    images = stack[:]
    finite = np.isfinite(images.min(axis=(1, 2))) & np.isfinite(images.max(axis=(1, 2)))
    if not finite.all():
        raise InputError(
            f"{stack.name}: image {stack.numbers[int(finite.argmin())]} (counting from 0) has "
            "NaN or infinite pixels. Remove that image, or extract it again."
        )
    return np.ascontiguousarray(images[:, *central_square(stack.shape)])
