"""Images that lie one after another in a file, as in MRC and in plain TIFF."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.source import Source, reading, runs

# A window's rows are read whole, in one call, up to this many bytes each. Tuned: a call for each
# row costs more than copying so many.
_LONGEST_WHOLE_ROW = 2**15


@dataclass(frozen=True, eq=False, kw_only=True)
class RawImages(Source):
    """Uncompressed images that follow each other in a file, from byte `offset` on.

    They are read, never memory-mapped: a mapped file that shrinks or goes offline kills the
    process.
    """

    path: Path
    offset: int
    dtype: np.dtype
    four_bit: bool = False
    sign_is_unsure: bool = False  # MRC's bytes are signed or not, by the program that wrote them
    wraps_in_relion: bool = False  # unsigned integers that RELION 3.1 reads as signed

    @property
    def stored_at(self) -> Path:
        return self.path

    @property
    def end(self) -> int:
        """The offset in bytes just past the last image, and so the least size of the file."""
        return self.offset + self.shape[0] * self._image_bytes

    def check_length(self, length: int) -> None:
        if length < self.end:
            raise InputError(
                f"its header promises {self.end:,} bytes, but it has {length:,}. "
                "The file was cut short: copy or export it again."
            )

    def read(self, indices: Array) -> Array:
        stored = np.empty((len(indices), self.shape[1], self._row_items), self.dtype)
        self._fill((first * self._image_bytes, stored[places]) for places, first in runs(indices))
        if self.four_bit:
            nibbles = np.stack([stored & 15, stored >> 4], axis=-1)
            stored = nibbles.reshape(*stored.shape[:2], -1)[..., : self.shape[2]]
        return _as_float(stored)

    @property
    def has_windows(self) -> bool:
        return not self.four_bit

    def window(self, index: int, rows: slice, columns: slice) -> Array:
        lines = index * self.shape[1] + np.arange(rows.start, rows.stop)
        if (row_bytes := self.shape[2] * self.dtype.itemsize) <= _LONGEST_WHOLE_ROW:
            stored = np.empty((len(lines), self.shape[2]), self.dtype)
            self._fill([(int(lines[0]) * row_bytes, stored)])
            return _as_float(stored[:, columns])
        stored = np.empty((len(lines), columns.stop - columns.start), self.dtype)
        starts = lines * row_bytes + columns.start * self.dtype.itemsize
        self._fill(zip(starts.tolist(), stored, strict=True))
        return _as_float(stored)

    def _fill(self, pieces: Iterable[tuple[int, Array]]) -> None:
        """Fill each array of the (start, array) pairs from `start` bytes after the first pixel."""
        # Unbuffered: a shuffled list opens a file for every image.
        with reading(self.path), self.stored_at.open("rb", buffering=0) as file:
            for start, target in pieces:
                file.seek(self.offset + start)
                missing = target.reshape(-1).view(np.uint8).data
                while missing := missing[(count := file.readinto(missing) or 0) :]:
                    if not count:
                        self.check_length(min(file.tell(), file.seek(0, os.SEEK_END)))

    @property
    def _row_items(self) -> int:
        return (self.shape[2] + 1) // 2 if self.four_bit else self.shape[2]

    @property
    def _image_bytes(self) -> int:
        return self.shape[1] * self._row_items * self.dtype.itemsize


def _as_float(stored: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):  # The fit reports non-finite images.
        return stored.astype(np.float32, copy=False)
