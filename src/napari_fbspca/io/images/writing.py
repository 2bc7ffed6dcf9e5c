"""Writing maps, and stacks in batches that may arrive in any order and from any process."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from pathlib import Path
from typing import Self

import numpy as np

from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.atomic import flushing, replacing
from napari_fbspca.io.images import mrc
from napari_fbspca.io.images.files import TIFF_SUFFIXES, has_suffix
from napari_fbspca.io.layout import Channel

STACK_SUFFIXES = ".mrcs", ".mrc", *TIFF_SUFFIXES
MAP_SUFFIXES = ".mrc", ".map"
_CACHED_PIXELS = 2**18  # Bounds the pixels whose statistics are taken at once, to fit the cache.


@dataclass(frozen=True)
class Statistics:
    """Pixel statistics for the MRC header. Those of separate batches can be added."""

    count: int
    low: float
    high: float
    mean: float
    squared_deviations: float  # the sum of (pixel − mean)²

    @classmethod
    def of(cls, images: Array) -> Self:
        mean = images.mean()
        deviations = (images - mean).reshape(len(images), -1)
        squares = np.vecdot(deviations, deviations).sum(dtype=float)
        return cls(images.size, float(images.min()), float(images.max()), float(mean), squares)

    @property
    def for_header(self) -> tuple[float, ...]:
        """The minimum, maximum, mean and standard deviation (the header's rms)."""
        return self.low, self.high, self.mean, np.sqrt(self.squared_deviations / self.count)

    def __add__(self, other: "Statistics") -> "Statistics":
        count, gap = self.count + other.count, other.mean - self.mean
        between = gap**2 * self.count * other.count / count
        return Statistics(
            count,
            min(self.low, other.low),
            max(self.high, other.high),
            self.mean + gap * other.count / count,
            self.squared_deviations + other.squared_deviations + between,
        )


@dataclass(frozen=True)
class Draft:
    """A stack file that is being filled."""

    path: Path
    offset: int  # bytes before the first pixel

    def put(self, start: int, images: Array) -> Statistics:
        """Write images (n, y, x) from index `start` on, and return their statistics.

        Writing a batch twice does no harm.
        """
        pixels = np.ascontiguousarray(images, "<f4")
        with self.path.open("r+b") as file:
            file.seek(self.offset + start * pixels[0].nbytes)
            file.write(pixels.data)
            # Start the write to disk, so that the output does not evict the input from the cache.
            if hasattr(os, "posix_fadvise"):
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        parts = np.array_split(pixels, min(len(pixels), 1 + pixels.size // _CACHED_PIXELS))
        return reduce(add, map(Statistics.of, parts))


def check_stack_name(path: Path) -> None:
    if not has_suffix(path, STACK_SUFFIXES):
        raise InputError(
            f"{path}: stacks are written as MRC or TIFF. End the name in .mrcs or .tif."
        )


def write_stack(
    path: Path,
    shape: tuple[int, int, int],
    pixel_size: float | None,
    fill: Callable[[Draft], Iterable[Statistics]],
    channels: Sequence[Channel] = (),
    channel: int | None = None,
) -> None:
    """Write a float32 stack of shape (images, y, x) atomically, as MRC or TIFF by the suffix.

    `fill` must put every image into the draft, and return the statistics of its batches.
    `pixel_size` is in Å. A TIFF may have `channels`, which vary fastest; `channel` is the chosen
    one.
    """
    check_stack_name(path)
    is_tiff = has_suffix(path, TIFF_SUFFIXES)
    with replacing(path) as draft:
        offset = mrc.HEADER_BYTES
        if is_tiff:
            from napari_fbspca.io.images.tiff import start_stack

            offset = start_stack(draft, shape, pixel_size, channels, channel)
        with flushing(draft):
            total = reduce(add, fill(Draft(draft, offset)))
        if not is_tiff:
            with draft.open("r+b") as file:
                file.write(mrc.new_header(shape, pixel_size, total.for_header))


def write_images(path: Path, images: Array, pixel_size: float | None) -> None:
    """Write images of shape (n, y, x) that are all in memory as an MRC or TIFF stack."""
    write_stack(path, images.shape, pixel_size, lambda draft: [draft.put(0, images)])


def write_composite(
    path: Path,
    images: Array,
    pixel_size: float | None,
    channels: Sequence[Channel],
    channel: int | None,
) -> None:
    """Write images of shape (n, channels, y, x) as a TIFF that Fiji shows in their colours."""
    flat = images.reshape(-1, *images.shape[-2:])
    write_stack(path, flat.shape, pixel_size, lambda draft: [draft.put(0, flat)], channels, channel)


def check_map_name(path: Path) -> None:
    if not has_suffix(path, MAP_SUFFIXES):
        raise InputError(f"{path}: a map is written as one MRC volume. End the name in .mrc.")


def write_map(path: Path, side: int, sections: Iterable[Array], pixel_size: float | None) -> None:
    """Write a cube of `side` voxels atomically, as a float32 MRC volume.

    `sections` yields slabs of shape (a few, side, side), in the order of z. `pixel_size` is in Å.
    """
    check_map_name(path)
    write_maps(path, (1, side, side, side), sections, pixel_size)


def write_maps(
    path: Path, shape: tuple[int, ...], sections: Iterable[Array], pixel_size: float | None
) -> None:
    """Write volumes of the shape (volumes, z, y, x) atomically to one MRC file; see `write_map`."""
    volumes, depth, height, width = shape
    with replacing(path) as draft:
        start, parts = 0, []
        for slab in sections:
            parts.append(Draft(draft, mrc.HEADER_BYTES).put(start, slab))
            start += len(slab)
        statistics, flat = reduce(add, parts).for_header, (volumes * depth, height, width)
        with draft.open("r+b") as file:
            file.write(mrc.new_header(flat, pixel_size, statistics, volumes=volumes))
