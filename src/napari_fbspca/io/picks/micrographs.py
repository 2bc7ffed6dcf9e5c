"""Whole images with many particles, of any microscope. They stay on disk until they are needed."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from natsort import natsorted, ns

from napari_fbspca.core.types import Array
from napari_fbspca.io.images.files import images_in, open_images
from napari_fbspca.io.source import Source
from napari_fbspca.io.stack import Stack

WIDEST_BOX = 1024
"""Particles come in larger boxes very rarely, and the detectors of cryo-EM are never smaller."""

_SMALLEST_CAMERA, _FEWEST_PARTICLES = 512, 100


@dataclass(frozen=True, eq=False)
class Micrograph:
    source: Source
    index: int
    title: str  # of its file or its array

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[1:]

    @property
    def stem(self) -> str:
        """Without a suffix, and with its number if its file has several."""
        name = self.title.removesuffix(".gz").removesuffix(".bz2")
        stem = Path(name).stem if self.source.path else name
        return f"{stem}_{self.index + 1:04}" if self.source.shape[0] > 1 else stem

    def read(self) -> Array:
        pixels: Array = self.source.read(np.array([self.index]))[0]
        return pixels


def micrographs_of(stack: Stack) -> tuple[Micrograph, ...]:
    sources, indices = (numbers.tolist() for numbers in stack.locate())
    pairs = zip((stack.sources[number] for number in sources), indices, strict=True)
    return tuple(Micrograph(s, index, s.path.name if s.path else stack.name) for s, index in pairs)


def stack_of_micrographs(micrographs: Sequence[Micrograph], path: Path) -> Stack:
    """They are all images of their sources."""
    return Stack.of([m.source for m in micrographs if not m.index], str(path), path)


def are_micrographs(stack: Stack) -> bool:
    """As far as their size tells. A list is always one of particles."""
    side, is_plain = max(stack.shape[1:]), stack.list_checksum is None and not stack.is_selection
    is_large = side > WIDEST_BOX or (side >= _SMALLEST_CAMERA and len(stack) < _FEWEST_PARTICLES)
    is_cut = hasattr(stack.sources[0], "micrograph")
    return is_plain and not is_cut and (is_large or len(stack) == 1)


def in_file(sources: Sequence[Source]) -> list[Micrograph]:
    return [
        Micrograph(source, index, source.path.name if source.path else "")
        for source in sources
        for index in range(source.shape[0])
    ]


def open_micrographs(paths: Sequence[Path], signed_bytes: bool | None) -> tuple[Micrograph, ...]:
    """All images of these files and folders, in natural order. Their sizes may differ."""
    files = [file for path in paths for file in (images_in(path) if path.is_dir() else [path])]
    ordered = natsorted(dict.fromkeys(files), alg=ns.PATH | ns.IGNORECASE)
    return tuple(one for file in ordered for one in in_file(open_images(file, signed_bytes)))
