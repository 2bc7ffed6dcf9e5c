"""Whole images with many particles, of any microscope. They stay on disk until they are needed."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np

from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.channels import as_fields
from napari_fbspca.io.colours import on_one_scale
from napari_fbspca.io.images.files import has_suffix, images_in, in_natural_order
from napari_fbspca.io.lists.molecules import hold_localisations
from napari_fbspca.io.localisations import open_localisations
from napari_fbspca.io.metadata import MicrographRow
from napari_fbspca.io.notes import notes_of_files
from napari_fbspca.io.optics import Optics
from napari_fbspca.io.picks.project import (
    list_in,
    open_listed,
    with_project_rows,
    without_by_products,
)
from napari_fbspca.io.source import Padded, Source, padded_alike, unpadded
from napari_fbspca.io.stack import Opened, Stack, as_stack

WIDEST_BOX = 1024
"""Images with a longer side, in pixels, are taken for micrographs.

Tuned: particles come in larger boxes very rarely, and cryo-EM detectors are never smaller.
"""

# In pixels. Tuned: images from this side up are taken for micrographs if there are fewer than
# `_FEWEST_PARTICLES` of them.
_SMALLEST_CAMERA = 512
# In pixels. Tuned: single images from this side up may differ in size, as particles never do.
_SMALLEST_FIELD = 256
_FEWEST_PARTICLES = 100  # Tuned: a stack of particles seldom has fewer images.


@dataclass(frozen=True, eq=False)
class Micrograph:
    """One whole image of a source, with what a list of micrographs says about it."""

    source: Source
    index: int  # the image's index in `source`
    title: str  # the name of its file or its array
    row: MicrographRow = field(default_factory=MicrographRow)

    @classmethod
    def of(cls, source: Source, index: int, array_name: str = "") -> Self:
        source, row = unpadded(source), source.row or MicrographRow()
        return cls(source, index, source.path.name if source.path else row.name or array_name, row)

    @property
    def pixel_size(self) -> float | None:
        """The pixel size in Å, from the micrograph's list or else from its header."""
        return self.row.pixel_size or self.source.pixel_size

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[1:]

    @property
    def stem(self) -> str:
        """The title without its suffix, and with the image's number if its file has several."""
        name = self.title.removesuffix(".gz").removesuffix(".bz2")
        stem = Path(name).stem if self.source.path else name
        if (about := self.source.acquisition) and about.series:
            stem += f"_series{about.series}"
        return f"{stem}_{self.index + 1:04}" if self.source.shape[0] > 1 else stem

    def in_channel(self, channel: int) -> Self:
        return replace(self, source=self.source.in_channel(channel))

    def read(self) -> Array:
        pixels: Array = self.source.read(np.array([self.index]))[0]
        return pixels

    def portable(self) -> Self:
        """Return a copy to send to a worker: with a shared source, or else with its pixels."""
        if (shared := self.source.shared()) is not None:
            return replace(self, source=shared)
        (source,) = as_stack(self.read(), self.title, self.source.pixel_size).sources
        return replace(self, source=source, index=0)


def micrographs_of(stack: Stack) -> tuple[Micrograph, ...]:
    sources, indices = (numbers.tolist() for numbers in stack.locate())
    pairs = zip((stack.sources[number] for number in sources), indices, strict=True)
    return tuple(Micrograph.of(source, index, stack.name) for source, index in pairs)


def stack_of_micrographs(micrographs: Sequence[Micrograph], path: Path) -> Stack:
    """Return micrographs as a padded stack. They must include every image of their sources."""
    return Stack.of(padded_alike([m.source for m in micrographs if not m.index]), str(path), path)


def joined_images(sources: Sequence[Source], name: str, path: Path | None = None) -> Stack:
    """Return a stack of these sources. Whole images may differ in size, but particles may not."""
    are_whole = all(
        s.acquisition or (s.shape[0] == 1 and min(s.shape[1:]) >= _SMALLEST_FIELD) for s in sources
    )
    return Stack.of(padded_alike(sources) if are_whole else sources, name, path)


def are_micrographs(stack: Stack) -> bool:
    """Guess from its size and origin whether a stack holds micrographs, and not particles."""
    side, is_plain = max(stack.shape[1:]), stack.list_checksum is None and not stack.is_selection
    is_large = side > WIDEST_BOX or (side >= _SMALLEST_CAMERA and len(stack) < _FEWEST_PARTICLES)
    is_large |= any(isinstance(source, Padded) for source in stack.sources)
    is_large |= stack.sources[0].acquisition is not None  # No microscope writes particles.
    is_cut = hasattr(stack.sources[0], "micrograph")
    return is_plain and not is_cut and (is_large or len(stack) == 1 or bool(stack.sources[0].row))


def micrographs_in(sources: Sequence[Source]) -> list[Micrograph]:
    return [Micrograph.of(source, index) for source in sources for index in range(source.shape[0])]


def open_micrographs(opened: Opened, optics: Optics) -> tuple[tuple[Micrograph, ...], list[str]]:
    """Open image files, folders and lists of micrographs, with notes. Their sizes may differ."""
    paths, signed_bytes, data_dir = opened.paths, opened.signed_bytes, opened.data_dir
    lists = [found for path in paths if (found := micrograph_list_for(path))]
    others = [path for path in paths if not micrograph_list_for(path)]
    files = [file for path in others for file in (images_in(path) if path.is_dir() else [path])]
    files, notes = without_by_products(in_natural_order(dict.fromkeys(files)))
    if hold_localisations(files, opened.kind):
        sources = open_localisations(files, optics.pixel_size, as_groups=False)
    else:
        sources = [s for file in files for s in opened.images_in(file, alone=not files[1:])]
    if opened.channel is None:
        sources = on_one_scale(sources)
    sources = with_project_rows(as_fields(sources, opened.channel, opened.projection or "auto"))
    sources += [source for path in lists for source in open_listed(path, data_dir, signed_bytes)]
    return tuple(micrographs_in(sources)), [*notes, *notes_of_files(sources)]


def micrograph_list_for(path: Path) -> Path | None:
    """Return the STAR file that a path stands for, or None.

    That is the path itself, or the list of micrographs in a job's folder that has no images.
    """
    if not path.is_dir():
        return path if has_suffix(path, (".star",)) else None
    with suppress(InputError):
        images_in(path)
        return None
    return list_in(path)
