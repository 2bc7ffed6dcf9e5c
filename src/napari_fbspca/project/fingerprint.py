"""Recognising particles, so that a result is only ever applied to those it was made from.

Each particle has a key of 64 bits. It comes from a checksum of the particle's file and its place in
that file. So it stays the same when files are moved or renamed, or a list's rows are reordered.
"""

import zlib
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from pathlib import Path

import numpy as np

from napari_fbspca.core.caching import remembered
from napari_fbspca.core.imaging.ctf import phase
from napari_fbspca.core.types import Array
from napari_fbspca.io.arrays import ArraySource
from napari_fbspca.io.channels import Multichannel, projection_of
from napari_fbspca.io.picks.boxes import Boxes
from napari_fbspca.io.source import Source, Stamp, reading, unpadded
from napari_fbspca.io.stack import Stack

# A file's checksum covers so many blocks of so many bytes, spread from its start to its end.
_BLOCKS, _BLOCK_BYTES = 4, 4096
# The rows and the columns of two frequencies at which CTFs are compared, in cycles per pixel.
_FREQUENCIES = np.array([[0.05, 0.23], [0.11, -0.07]])
# Optics count as the same within this many radians, pixels or percent. That is more than the
# rounding of a STAR file.
_TOLERANCE = 0.02
_MOST_SUMMED_BYTES = 2**30  # A larger array may lie on disk, and is not read whole for its keys.
_PIXELS_ACROSS = (
    8  # The key of an image in memory comes from a grid of about so many pixels a side.
)


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """Which particles a stack has, and what was known of how they were imaged."""

    keys: Array  # (n,) of uint64, all different
    # (n, 6): the CTF's phase at two frequencies, the origin, the contrast and the pixel size. It is
    # None for a file from before version 7.
    optics: Array | None = None
    numbers: Array | None = None  # (n,) in the file that was opened; None in the first round

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def has_only_rows(self) -> bool:
        """Whether the keys are mere row numbers, as for a file from before version 7."""
        return self.optics is None

    def at(self, mask: Array, after: "Fingerprint | None") -> "Fingerprint":
        """Return the fingerprint of some of a first round's particles, placed after any others."""
        assert self.optics is not None
        if after is None or after.optics is None:
            return Fingerprint(self.keys[mask], self.optics[mask])
        keys, optics = np.append(after.keys, self.keys[mask]), self.optics[mask]
        return Fingerprint(keys, np.vstack([after.optics, optics]))

    def rescaled(self, pixel_size: float | None) -> "Fingerprint":
        """Return the fingerprint that these particles have with another pixel size."""
        if self.optics is None:
            return self
        optics = self.optics.copy()
        optics[:, 5] = _in_percent(pixel_size)
        return Fingerprint(self.keys, optics, self.numbers)


@dataclass(frozen=True, eq=False)
class Match:
    """How the particles of a stack relate to those that a result was made from."""

    rows: Array  # (n,) each particle's row in the result, or −1 if it has none
    is_in_order: bool  # whether they are the result's particles, in its order
    has_other_optics: bool

    @cached_property
    def new(self) -> int:
        """The number of particles that the result does not know."""
        return int(np.sum(self.rows < 0))

    @property
    def is_any(self) -> bool:
        return self.new < len(self.rows)


@remembered
def match(known: Fingerprint, present: Fingerprint) -> Match:
    """Look the `present` particles up among the `known` ones."""
    is_in_order = np.array_equal(known.keys, present.keys)
    rows = np.arange(len(known)) if is_in_order else rows_of(present.keys, known.keys)
    differs = False
    if known.optics is not None and present.optics is not None:
        gaps = known.optics[rows[rows >= 0]] - present.optics[rows >= 0]
        differs = bool(np.any(np.abs(gaps) > _TOLERANCE))
    return Match(rows, is_in_order, differs)


def rows_of(keys: Array, among: Array) -> Array:
    """Return the index of each key among others, or −1 where it is not there."""
    if not len(among):
        return np.full(len(keys), -1)
    order = np.argsort(among)
    rows = order[np.searchsorted(among, keys, sorter=order).clip(max=len(among) - 1)]
    return np.where(among[rows] == keys, rows, -1)


@remembered
def fingerprint_of(stack: Stack) -> Fingerprint:
    """Return a stack's fingerprint. It reads a few kB of each file, however large that is."""
    optics, metadata = np.zeros((len(stack), 6), np.float32), stack.metadata
    if metadata.ctf is not None:
        optics[:, :2] = phase(metadata.ctf, *_FREQUENCIES)
    optics[:, 2:4] = 0 if metadata.origins is None else metadata.origins
    optics[:, 4] = 0 if metadata.inverted is None else metadata.inverted
    optics[:, 5] = _in_percent(stack.pixel_size)
    numbers = np.asarray(stack.numbers) if stack.is_selection else None
    return Fingerprint(_made_distinct(image_keys(stack)), optics, numbers)


def _in_percent(pixel_size: float | None) -> float:
    """Return a number that grows by one for each percent of the pixel size."""
    return float(100 * np.log(pixel_size or 1))


def image_keys(stack: Stack) -> Array:
    """Return a key for each image of a stack. Copies of one image have the same."""
    keys = np.concatenate([_keys_of(source) for source in stack.sources])
    return np.asarray(keys[np.asarray(stack.positions, int)])


@remembered
def pixel_checksum(stack: Stack) -> int:
    """Return a checksum of eight images, which recognises a stack in another format too."""
    steps = np.diff(stack.spread(8)[:, ::5, ::5], axis=2)
    return zlib.crc32(np.sign(np.nan_to_num(steps)).astype(np.int8).tobytes())


@dataclass(frozen=True, eq=False, kw_only=True)
class Embedded(ArraySource):
    """Images that were saved inside a project, with the `image_keys` that they had."""

    keys: Array


def _content_keys(source: Source) -> Array:
    """Return a key for each image of a source, whichever channel is read."""
    source = source.parts[0] if isinstance(source, Multichannel) else source
    count, array = source.shape[0], getattr(source, "array", None)
    if stamps := [(file, stamp) for file, stamp in source.stamps.items() if stamp]:
        content = [_file_checksum(*pair) for pair in stamps]
    elif type(array) is np.ndarray:
        step = max(1, min(source.shape[1:]) // _PIXELS_ACROSS)
        bits = np.array(array[..., ::step, ::step], np.float32).reshape(count, -1).view(np.uint32)
        columns = [*bits.T]
        if array.nbytes <= _MOST_SUMMED_BYTES and array.itemsize <= 8:
            # The grid alone would miss what tells sparse images apart.
            columns.append(array.view(f"u{array.itemsize}").sum((-2, -1), np.uint64).ravel())
        return reduce(_mixed, columns, np.full(count, source.shape[-1], np.uint64))
    else:
        content = [pixel_checksum(Stack.of([source], ""))]
    if (about := source.acquisition) is not None:
        content += [about.series, bool(about.is_levelled)]
    whole = zlib.crc32(repr([content, [*map(int, source.shape)], projection_of(source)]).encode())
    return _mixed(_mixed(np.zeros(count, np.uint64), whole), np.arange(count))


@remembered
def _keys_of(source: Source) -> Array:
    if isinstance(source, Boxes):
        image = _keys_of(source.micrograph.source)[source.micrograph.index]
        return reduce(
            _mixed, [source.shape[-1], *source.centres.T], np.full(source.shape[0], image)
        )
    if isinstance(shown := source.shown if isinstance(source, Multichannel) else source, Embedded):
        return shown.keys
    return _mixed(_content_keys(unpadded(source)), -1 if source.channel is None else source.channel)


@lru_cache(2**16)
def _file_checksum(path: Path, stamp: Stamp) -> int:
    """Return a checksum of a few blocks of a file. The stamp is a part of the cache's key."""
    checksum = stamp[0] % 2**32
    if not path.is_dir():
        with reading(path), path.open("rb", buffering=0) as file:
            for block in range(_BLOCKS):
                file.seek(max(0, stamp[0] - _BLOCK_BYTES) * block // (_BLOCKS - 1))
                checksum = zlib.crc32(file.read(_BLOCK_BYTES), checksum)
    return checksum


def _mixed(keys: Array, numbers: Array | int) -> Array:
    """Hash whole numbers into keys. The odd factor is 2⁶⁴ over the golden ratio."""
    mixed = (keys + np.asarray(numbers).astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
    return np.asarray(mixed ^ (mixed >> np.uint64(29)))


def _made_distinct(keys: Array) -> Array:
    """Give the second and later copies of a particle keys of their own."""
    order, places = np.argsort(keys, kind="stable"), np.arange(len(keys))
    is_first = np.ones(len(keys), bool)
    is_first[1:] = np.diff(keys[order]) != 0
    copies = np.empty(len(keys), int)
    copies[order] = places - np.maximum.accumulate(places * is_first)
    return np.where(copies > 0, _mixed(keys, copies), keys)
