"""A look at a few hundred images from all over the stack, to decide how to prepare them all."""

import numpy as np

from napari_fbspca.core import background
from napari_fbspca.core.extent import SMALLEST_RADIUS, particle_radius
from napari_fbspca.core.grid import radii
from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.execution import Runner
from napari_fbspca.pipeline.preparation import Preparation, read_squares
from napari_fbspca.pipeline.settings import Settings

SMALLEST_BOX = 8
LARGEST_BOX = 2048
LARGEST_RADIUS = 320  # its tables take 2 GB
_SAMPLE_PIXELS = 2**23


def survey(stack: Stack, settings: Settings, runner: Runner) -> Preparation:
    _check_stack(stack)
    side = min(stack.shape[1:])
    if settings.radius is not None:
        _check_radius(settings.radius, side)
    images = _read_sample(stack, runner)
    level, scale = _normalise(images)
    radius = settings.radius or min(particle_radius(images), LARGEST_RADIUS)
    outside = radii(side) >= radius
    return Preparation(
        shape=stack.shape[1:],
        radius=float(radius),
        least_squares=settings.least_squares,
        level=float(np.float32(level + scale * background.levels(images, outside).mean())),
        level_varies=background.level_varies(images, outside),
        scale=scale,
    )


def estimate_radius(stack: Stack, runner: Runner) -> float:
    """The radius that a fit would choose."""
    return survey(stack, Settings(), runner).radius


def _check_stack(stack: Stack) -> None:
    count, height, width = stack.shape
    if count < 2:
        raise InputError(
            f"it holds {'a single image' if count else 'no image'}, and the method learns from "
            "many. Open a stack of at least 2 particles, or better some hundreds."
        )
    if min(height, width) < SMALLEST_BOX or max(height, width) > LARGEST_BOX:
        raise InputError(
            f"its images are {width} × {height} px, but a box must have {SMALLEST_BOX} to "
            f"{LARGEST_BOX} px a side. Extract the particles into such boxes."
        )


def _check_radius(radius: float, side: int) -> None:
    largest = min(side / 2, LARGEST_RADIUS)
    if not SMALLEST_RADIUS <= radius <= largest:
        raise InputError(
            f"a radius of {radius:g} px does not fit its {side} px box. "
            f"Choose {SMALLEST_RADIUS} to {largest:g} px."
        )


def _read_sample(stack: Stack, runner: Runner) -> Array:
    sample = stack.spread(int(np.clip(_SAMPLE_PIXELS // min(stack.shape[1:]) ** 2, 16, 512)))
    batches = runner.batches("Looking at the stack", lambda part, _: read_squares(part), sample)
    return np.concatenate(list(batches))


def _normalise(images: Array) -> tuple[float, float]:
    """Bring the images to order one, in place, so that float32 holds their squares."""
    low, high = images.min(axis=(1, 2)), images.max(axis=(1, 2))
    if np.all(low == high):
        raise InputError(
            "its images are constant: every pixel has the same value. "
            "Check that the particles were extracted properly."
        )
    level = np.float32(np.median(images[:, ::4, ::4]))
    scale = float(np.median((high - low)[low < high])) / 8
    images -= level
    images *= np.float32(1 / scale)
    return float(level), scale
