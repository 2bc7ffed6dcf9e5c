"""`Stack`: a sequence of images from any number of files or arrays, read when asked for."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import EllipsisType
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from napari_fbspca.core.statistics import spread_rows
from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError, about
from napari_fbspca.io.arrays import ArraySource
from napari_fbspca.io.channels import Concatenated, Multichannel, as_colours
from napari_fbspca.io.colours import as_values, map_of_array
from napari_fbspca.io.images.files import open_images
from napari_fbspca.io.layout import RGB, Channel, Layout
from napari_fbspca.io.metadata import Metadata
from napari_fbspca.io.notes import ChannelDoubt, flattened
from napari_fbspca.io.optics import Optics
from napari_fbspca.io.source import Source, has_channels_last, stamp_of
from napari_fbspca.kinds import Kind

_Index: TypeAlias = int | np.integer | slice | EllipsisType | Sequence[int] | Array


@dataclass(frozen=True)
class Opened:
    """The arguments with which `open_stack` opened a stack, so that it can be opened again."""

    paths: tuple[Path, ...]
    data_dir: Path | None
    signed_bytes: bool | None
    box: int | None = None  # the side of the boxes cut around coordinates, in pixels
    channel: int | None = None
    projection: str | None = None  # one of `PROJECTIONS` or a plane's number, for whole images
    fix_coordinates: bool = False
    remove_duplicates: bool = False
    kind: Kind | None = None
    series: tuple[int, ...] | None = None  # of an instrument's file
    level: bool = True  # whether an AFM's heights are levelled

    def images_in(self, path: Path, *, alone: bool, listed: bool = False) -> list[Source]:
        """Open one file of images with these choices; see `open_images`."""
        signed, series, level = self.signed_bytes, self.series, self.level
        return open_images(path, signed, alone=alone, listed=listed, series=series, level=level)


@dataclass(frozen=True, eq=False, repr=False)
class Stack:
    """Particle images with their CTFs and origins. The images are read when they are asked for.

    Get a stack from `open_stack` or `extract`. It is immutable. Indexing reads images as a float32
    array, and `select` gives a smaller stack. Besides these, only `shape`, `pixel_size`, `len`,
    iteration and `numpy.asarray` are public.

    Attributes
    ----------
    pixel_size : float or None
        The pixel size in Å, or None if it is unknown.

    Examples
    --------
    >>> len(stack), stack.shape, stack.pixel_size
    (240, (240, 24, 24), 4.0)
    >>> stack[0].shape, stack[:10].dtype
    ((24, 24), dtype('float32'))
    """

    name: str  # for messages
    pixel_size: float | None
    sources: tuple[Source, ...]
    starts: Array  # where each source begins, with their images laid end to end
    positions: range | Array  # each image's index among the sources' images, laid end to end
    numbers: range | Array  # each image's index in the file that the user opened
    path: Path | None = None
    metadata: Metadata = field(default_factory=Metadata)
    companions: tuple[Path, ...] = ()  # further files that the metadata came from
    opened: Opened | None = None
    given: Optics = field(default_factory=Optics)  # what the user said about the microscope
    round: int = 1  # the selection round; each later one has a selection from the one before
    list_checksum: int | None = None  # to notice if the list changes before an export
    notes: tuple[str, ...] = ()  # what the readers have to tell the user
    kind: Kind | None = None  # as the user gave it

    @classmethod
    def of(cls, sources: Sequence[Source], name: str, path: Path | None = None) -> Self:
        """Return a stack of all images of the sources, in order. They must have one size."""
        first = sources[0]
        for source in sources:
            if source.shape[1:] != first.shape[1:]:
                raise InputError(
                    f"{source.path} has images of {source.shape[2]} × {source.shape[1]} px, but "
                    f"{first.path} of {first.shape[2]} × {first.shape[1]} px. "
                    "Analyse one box size at a time."
                )
        bounds = np.cumsum([0] + [source.shape[0] for source in sources])
        every = range(bounds[-1])
        return cls(name, first.pixel_size, tuple(sources), bounds[:-1], every, every, path)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of images, and their height and width in pixels: (n, y, x)."""
        return len(self), *self.sources[0].shape[1:]

    @property
    def files(self) -> list[Path]:
        """Every file that the stack depends on."""
        paths = [self.path, *self.companions, *(f for source in self.sources for f in source.files)]
        return [path for path in paths if path is not None]

    @property
    def is_selection(self) -> bool:
        """Whether this stack is the input of a later selection round, and not of the first."""
        return self.round > 1

    @property
    def channel(self) -> int | None:
        """The channel that is read, if one was chosen."""
        return self.sources[0].channel

    @property
    def channels(self) -> tuple[Channel, ...]:
        """The channels that all images have; none if the images are grey or their files differ.

        The first call on an RGB file reads an image, to see whether it is grey.
        """
        first = self.sources[0]
        are_alike = all(len(source.channels) == len(first.channels) for source in self.sources)
        return first.channels if are_alike and not first.is_grey else ()

    def in_channel(self, channel: int) -> "Stack":
        """Return the same images in another of the `channels`."""
        sources = tuple(source.in_channel(channel) for source in self.sources)
        opened = self.opened and replace(self.opened, channel=channel)
        notes = tuple(note for note in self.notes if not isinstance(note, ChannelDoubt))
        return replace(self, sources=sources, opened=opened, notes=notes)

    def check_unchanged(self) -> None:
        """Raise `InputError` if a file of images has been written to since it was opened."""
        stamps = {file: stamp for source in self.sources for file, stamp in source.stamps.items()}
        for file, stamp in stamps.items():
            if stamp_of(file) not in (stamp, None):  # Reading reports a file that is gone.
                raise InputError(
                    f"{file}: it has changed on disk since it was opened, so the results may be "
                    "of other images. Open it again, or put the earlier file back."
                )

    def image_files(self) -> list[Path]:
        """Return the file that each image is in, for a stack that is read from files."""
        paths = [source.path for source in self.sources if source.path]
        return [paths[number] for number in self.locate()[0].tolist()]

    def __len__(self) -> int:
        return len(self.positions)

    def __repr__(self) -> str:
        return f"<Stack {self.name!r} of shape {self.shape}>"

    def __getitem__(self, key: _Index | tuple[_Index, ...]) -> Array:
        """Read some images, indexed like a NumPy array of shape (n, y, x).

        Parameters
        ----------
        key : int, slice, sequence of int, boolean mask, or tuple
            The images to read. Further entries of a tuple index their rows and columns.

        Returns
        -------
        ndarray of float32
            The pixels, without the CTFs and origins; `select` keeps those.

        Raises
        ------
        IndexError
            If an index is out of range, or a mask does not have the stack's length.
        ValueError
            If a file cannot be read.

        Examples
        --------
        >>> stack[-1].shape, stack[[0, 5, 7]].shape, stack[:10, 4:20, 4:20].shape
        ((24, 24), (3, 24, 24), (10, 16, 16))
        """
        which, *within = key if isinstance(key, tuple) else (key,)
        if which is Ellipsis:
            return np.asarray(self._read()[key])
        if isinstance(which, int | np.integer):
            return np.asarray(self.select([int(which)])._read()[0, *within])
        return np.asarray(self.select(which)._read()[:, *within])

    def __iter__(self) -> Iterator[Array]:
        return (self[index] for index in range(len(self)))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        """Read all images into memory, for `numpy.asarray`.

        Parameters
        ----------
        dtype : data-type, optional
            The type of the result; float32 by default.
        copy : bool, optional
            Ignored. It is part of NumPy's protocol.

        Returns
        -------
        ndarray of shape (n, y, x)
            The pixels.

        Examples
        --------
        >>> np.asarray(stack).shape
        (240, 24, 24)
        """
        return np.asarray(self._read(), dtype)

    def select(self, which: slice | Sequence[int] | Array) -> "Stack":
        """Return a stack of some of the images, with their CTFs and origins. No image is read.

        Parameters
        ----------
        which : slice, sequence of int, or boolean mask of shape (n,)
            The images to keep. Indices count from 0, and give the order of the result.

        Returns
        -------
        Stack
            The chosen particles. `save_selection` writes them for other programs.

        Raises
        ------
        IndexError
            If an index is out of range, or a mask does not have the stack's length.

        Examples
        --------
        >>> stack.select(slice(10)).shape
        (10, 24, 24)
        >>> len(stack.select([3, 1, 4]))
        3
        >>> good = stack.select(classes.confidence > 0.5)
        """
        if not isinstance(which, slice):
            which = self._indices(np.asarray(which))
        positions, numbers = _pick(self.positions, which), _pick(self.numbers, which)
        metadata = self.metadata.select(which)
        return replace(self, positions=positions, numbers=numbers, metadata=metadata)

    def holding(self, images: Array) -> "Stack":
        """Return this stack with its pixels taken from `images`, shape (n, y, x), already read."""
        sources, starts = as_stack(images).sources, np.zeros(1, int)
        metadata, every = replace(self.metadata, inverted=None), range(len(self))
        return replace(self, sources=sources, starts=starts, positions=every, metadata=metadata)

    def with_origins(self, origins: Array, found: Mapping[str, Array] | None = None) -> "Stack":
        """Return this stack with other origins, and with further columns by RELION's labels.

        A list that is written from it carries both.
        """
        metadata = replace(self.metadata, origins=origins, origins_are_new=True, found=found or {})
        return replace(self, metadata=metadata)

    def spread(self, count: int) -> "Stack":
        """Return a stack of at most `count` images, drawn evenly from all over this one."""
        return self if count >= len(self) else self.select(spread_rows(len(self), count))

    def portable(self) -> "Stack":
        """Return this stack in the form that pickles smallest, for a worker on a cluster.

        It names only the files that it uses. If a worker cannot open them, it holds the images.
        """
        source, index = self.locate()
        used, place = np.unique(source, return_inverse=True)
        sources = [shared for number in used.tolist() if (shared := self.sources[number].shared())]
        if len(sources) < len(used):
            return self.holding(self[:])
        joined = Stack.of(sources, self.name)
        positions = joined.starts[place] + index
        return replace(self, sources=joined.sources, starts=joined.starts, positions=positions)

    def dask_images(self) -> Any:
        """Return the images as a Dask array if they come from one, and otherwise None."""
        source, *others = self.sources
        array = source.dask_array if isinstance(source, ArraySource) and not others else None
        return None if array is None else array[np.asarray(self.positions)]

    def without_images(self) -> "Stack":
        """Return only the names, numbers and metadata. `holding` gives the images back."""
        return replace(self, sources=())

    def _indices(self, which: Array) -> Array:
        """Return a mask or a list of indices as checked, non-negative indices."""
        if which.dtype == bool and which.shape == (len(self),):
            return np.flatnonzero(which)
        if which.ndim != 1 or (which.size and which.dtype.kind not in "iu"):
            raise IndexError("choose images by slice, whole numbers or a mask over the stack")
        indices = which.astype(np.intp)
        if np.any((indices < -len(self)) | (indices >= len(self))):
            raise IndexError(f"index out of range for a stack of {len(self)} images")
        return np.where(indices < 0, indices + len(self), indices)

    def locate(self) -> tuple[Array, Array]:
        """Return each image's index in `sources`, and its index within that source; both (n,)."""
        positions = np.asarray(self.positions, np.intp)
        source = np.searchsorted(self.starts, positions, side="right") - 1
        return source, positions - self.starts[source]

    def _read(self) -> Array:
        images = self._read_as_stored()
        if self.metadata.inverted is not None:
            images *= np.where(self.metadata.inverted, np.float32(-1), np.float32(1))[:, None, None]
        return images

    def _read_as_stored(self) -> Array:
        source, index = self.locate()
        used = np.unique(source)
        if len(used) == 1:
            return self.sources[int(used[0])].read(index)
        images: Array = np.empty(self.shape, np.float32)
        for number in used.tolist():
            places = np.flatnonzero(source == number)
            images[places] = self.sources[number].read(index[places])
        return images


def _pick(values: range | Array, which: slice | Array) -> range | Array:
    """Return `values[which]`, without turning a long range into an array."""
    if isinstance(which, slice):
        return values[which]
    if isinstance(values, range):
        return np.asarray(values.start + values.step * which)
    return values[which]


def colour_stack(images: Any, name: str, pixel_size: float | None = None) -> Stack:
    """Return an array of shape (..., y, x, 3 or 4) as images with three channels.

    Grey or false colours give one image of values and no channels. Only the first call on an array
    reads any of its images.
    """
    parts = [as_stack(images[..., colour], name, pixel_size).sources[0] for colour in range(3)]
    picture = mean_of_colours(parts)
    found = map_of_array(images, picture)
    return Stack.of([picture if found is None else as_values(picture, found)], name)


def mean_of_colours(parts: Sequence[Source]) -> Multichannel:
    """Join red, green and blue in one source with three channels, which is read as their mean."""
    layout = Layout({"C": 3} | parts[0].layout.lengths, RGB)
    return as_colours(replace(Concatenated.of(parts), stated_layout=layout))


def is_colour(shape: tuple[int, ...]) -> bool:
    """Return whether an array of this shape is taken for RGB or RGBA: (..., y, x, 3 or 4)."""
    return len(shape) > 2 and shape[-1] in (3, 4) and shape[-2] > 4


def as_stack(images: Any, name: str = "the images", pixel_size: float | None = None) -> Stack:
    """Return a stack as it is, or an array of shape (..., y, x) as one."""
    if isinstance(images, Stack):
        return images
    if isinstance(images, str | Path):
        raise InputError(f"{images}: this is a path, not images. Pass it to open_stack first.")
    with about(name):
        try:
            array = images if hasattr(images, "shape") else np.asarray(images)
        except ValueError:
            raise InputError("they differ in size. Give images of one size at a time.") from None
        if len(array.shape) == 2:
            array = np.asarray(array)[None]
        if len(array.shape) < 2 or np.dtype(array.dtype).kind not in "biuf":
            raise InputError(
                f"the shape is {array.shape} and the type {array.dtype}. "
                "Give real numbers of shape (images, y, x)."
            )
        if is_colour(array.shape):
            raise InputError(
                f"the shape {array.shape} looks like RGB colour. Give one colour, or grey levels."
            )
        if has_channels_last(array.shape):
            raise InputError(
                f"in the shape {array.shape}, the channels seem to come last. Give one channel, "
                "or open their TIFF file with this plugin."
            )
    shape = math.prod(array.shape[:-2]), int(array.shape[-2]), int(array.shape[-1])
    layout = Layout.of("Q" * (len(array.shape) - 2), tuple(map(int, array.shape[:-2])))
    source = ArraySource(
        shape=shape, description="array", pixel_size=pixel_size, stated_layout=layout, array=array
    )
    stack = Stack.of([source], name)
    if sum(length > 1 for length in array.shape[:-2]) < 2:
        return stack
    return replace(stack, notes=(f"In this array, {flattened(array.shape[:-2])}",))
