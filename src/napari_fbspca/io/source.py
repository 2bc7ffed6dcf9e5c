"""What a stack reads its images from."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError, about

LARGEST_SIDE = 16_384
MOST_IMAGES = 100_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Source(ABC):
    """Images of one size. A source keeps no file open, so there can be thousands."""

    shape: tuple[int, int, int]
    description: str
    path: Path | None = None
    pixel_size: float | None = None
    warnings: tuple[str, ...] = ()

    @property
    def is_shared(self) -> bool:
        """Whether a pickled copy on another machine reads the images by itself."""
        return True

    @abstractmethod
    def read(self, indices: Array) -> Array:
        """A new float32 (len(indices), y, x) array."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ArraySource(Source):
    """Anything that slices like an array: NumPy, Dask, Zarr. Leading axes count as one."""

    array: Any

    @property
    def is_shared(self) -> bool:
        return type(self.array).__module__.startswith("zarr")

    def read(self, indices: Array) -> Array:
        if (
            hasattr(self.array, "chunks")
            and len(self.array.shape) == 3
            and np.any(np.diff(indices) != 1)
        ):
            # In one request, so that a chunk is not computed again for each of its images.
            distinct, order = np.unique(indices, return_inverse=True)
            return np.asarray(self.array[distinct], np.float32)[order]
        images = np.empty((len(indices), *self.shape[1:]), np.float32)
        *outer, length = self.array.shape[:-2]
        for places, first in runs(indices, break_every=length):
            prefix = tuple(map(int, np.unravel_index(first // length, outer))) if outer else ()
            start = first % length
            with np.errstate(over="ignore"):  # too large for float32 is reported as infinite
                images[places] = self.array[*prefix, start : start + places.stop - places.start]
        return images


def runs(indices: Array, break_every: int = MOST_IMAGES) -> Iterator[tuple[slice, int]]:
    """Stretches of consecutive indices: where each lies in `indices`, and its first value."""
    if len(indices) == 1:
        yield slice(0, 1), int(indices[0])
        return
    breaks = np.flatnonzero((np.diff(indices) != 1) | (indices[1:] % break_every == 0)) + 1
    bounds = [0, *breaks.tolist(), len(indices)]
    for start, stop in zip(bounds, bounds[1:] if len(indices) else [], strict=False):
        yield slice(start, stop), int(indices[start])


def check_size(shape: tuple[int, ...]) -> None:
    """Refuse a header's sizes before anything is allocated for them."""
    count, height, width = shape
    if min(shape) < 1 or max(height, width) > LARGEST_SIDE or count > MOST_IMAGES:
        raise InputError(
            f"it claims {count:,} images of {width:,} × {height:,} px, but a stack has 1 to "
            f"{MOST_IMAGES:,} images of at most {LARGEST_SIDE:,} px a side. "
            "The file is empty or damaged: export it again."
        )


def known_size(pixel_size: float) -> float | None:
    """A pixel size, or None for the zeros and worse that stand for 'unknown'."""
    return float(pixel_size) if np.isfinite(pixel_size) and pixel_size > 0 else None


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in every error, the operating system's included."""
    with about(path):
        try:
            yield
        except OSError as error:
            raise InputError(
                f"cannot be read ({error.strerror or error}). "
                "Check the path, and that you may read the file."
            ) from error
