"""The pixel grid of a box: the centre is pixel N // 2, and y points up the screen."""

from functools import reduce
from operator import add

import numpy as np

from napari_fbspca.core.types import Array


def coordinates(side: int) -> tuple[Array, Array]:
    """Return the x and y of a square box's pixels, with the shapes (1, side) and (side, 1)."""
    offsets = np.arange(side) - side // 2
    return offsets[None, :], -offsets[:, None]


def radii(side: int) -> Array:
    """Return every pixel's distance from the centre in pixels, with the shape (side, side)."""
    x, y = coordinates(side)
    distance: Array = np.sqrt(x**2 + y**2)  # several times as fast as hypot
    return distance


def central_square(shape: tuple[int, ...]) -> tuple[slice, slice]:
    """Return the slices of the largest square that shares its centre with a (..., y, x) box."""
    side = min(shape[-2:])
    top, left = (length // 2 - side // 2 for length in shape[-2:])
    return slice(top, top + side), slice(left, left + side)


def embed(squares: Array, shape: tuple[int, ...]) -> Array:
    """Pad (..., side, side) with zeros to (..., y, x); the inverse of `central_square`."""
    if squares.shape[-2:] == shape:
        return squares
    boxes = np.zeros(squares.shape[:-2] + shape, squares.dtype)
    boxes[..., *central_square(shape)] = squares
    return boxes


def blank_wrapped(images: Array, shifts: Array) -> None:
    """Zero, in place, the pixels that circular shifts by (right, down) have wrapped around."""
    side = images.shape[-1]
    origins = np.arange(side) - shifts[:, :, None]
    has_wrapped = (origins < -0.5) | (origins > side - 0.5)
    images.swapaxes(1, 2)[has_wrapped[:, 0]] = 0
    images[has_wrapped[:, 1]] = 0


def binned(images: Array, factor: int) -> Array:
    """Average (..., y, x) images over squares of `factor` pixels, dropping any remainder."""
    height, width = (length // factor * factor for length in images.shape[-2:])
    rows = reduce(add, (images[..., start:height:factor, :width] for start in range(factor)))
    means: Array = reduce(add, (rows[..., start::factor] for start in range(factor))) / factor**2
    return means


def ring_means(values: Array, ring: Array) -> Array:
    """Return the mean of `values` for each ring index in `ring`; zero for an empty ring."""
    means: Array = np.bincount(ring.ravel(), values.ravel()) / np.bincount(ring.ravel()).clip(1)
    return means
