"""From a path to a stack, whatever the format."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import is_
from pathlib import Path
from typing import TypeAlias

import numpy as np

from napari_fbspca.errors import InputError, about
from napari_fbspca.io.channels import (
    as_fields,
    channel_count,
    check_channel,
    in_one_channel,
    projection_of,
)
from napari_fbspca.io.colours import on_one_scale
from napari_fbspca.io.formats import LIST_FORMATS, Files, Format, are_one_list, read_as
from napari_fbspca.io.images.files import (
    has_suffix,
    images_in,
    in_natural_order,
    open_images,
)
from napari_fbspca.io.lists.columns import TEXT_SUFFIXES
from napari_fbspca.io.lists.cryodrgn import read_stack_names
from napari_fbspca.io.lists.locating import locate
from napari_fbspca.io.lists.molecules import hold_localisations
from napari_fbspca.io.lists.relion import RelionList
from napari_fbspca.io.localisations import open_localisations
from napari_fbspca.io.metadata import ParticleList
from napari_fbspca.io.notes import Doubt, notes_of_files, summarise_files, warn_of_doubts
from napari_fbspca.io.optics import Optics, settle_metadata, settle_pixel_size
from napari_fbspca.io.picks import project
from napari_fbspca.io.picks.micrographs import (
    are_micrographs,
    joined_images,
    micrograph_list_for,
    open_micrographs,
    stack_of_micrographs,
)
from napari_fbspca.io.picks.opening import has_only_coordinates, open_picks
from napari_fbspca.io.picks.picks import Picks, check_box
from napari_fbspca.io.picks.project import as_relion_reads, micrograph_table
from napari_fbspca.io.plausibility import doubts_of_content, doubts_of_sign
from napari_fbspca.io.source import padded_alike, reading, unpadded
from napari_fbspca.io.stack import Opened, Stack
from napari_fbspca.kinds import kind_named

PathLike: TypeAlias = str | os.PathLike[str]


def open_stack(
    path: PathLike | Sequence[PathLike],
    *,
    data_dir: PathLike | None = None,
    signed_bytes: bool | None = None,
    pixel_size: float | None = None,
    voltage: float | None = None,
    cs: float | None = None,
    amplitude_contrast: float | None = None,
    box: int | None = None,
    channel: int | None = None,
    projection: str | None = None,
    fix_coordinates: bool = False,
    remove_duplicates: bool = False,
    kind: str = "auto",
    series: int | Sequence[int] | None = None,
    level: bool = True,
) -> Stack:
    """Open particles or micrographs from files. The images are read when they are asked for.

    Parameters
    ----------
    path : str or path-like, or a sequence of them
        An MRC or TIFF file, or an instrument's own (ND2, CZI, LIF, DM3, DM4, Bruker, JPK or
        Gwyddion); a folder or a list of them, joined in natural order (p2 before p10);
        a STAR file of RELION or cisTEM; cryoSPARC's .csg, or one or two .cs; cryoDRGN's .txt.
        Or coordinates in whole images: .star, .cs, .box, .cbox, .json or .csv files, or a
        folder of them. Tables of localisations open as images of counts.
        A list of micrographs opens as their stack, which `pick` and `extract` take.
    data_dir : str or path-like, optional
        Where else to look for the stacks that a list names, or the images of coordinates.
    signed_bytes : bool, optional
        Whether 8-bit MRC pixels are signed. By default the header decides.
    pixel_size : float, optional
        The pixel size in Å. Like the next three, it supplies what the files lack, or overrides it.
    voltage : float, optional
        The accelerating voltage, in kV.
    cs : float, optional
        The spherical aberration, in mm.
    amplitude_contrast : float, optional
        The fraction of amplitude contrast.
    box : int, optional
        The side in pixels of the boxes to cut around coordinates; see `extract`.
    channel : int, optional
        The channel to read, from 0. `Classes.average` applies its poses to the other channels.
    projection : {'auto', 'sum', 'max', 'off'} or str, optional
        "sum" or "max" projects the frames or focal planes of whole images. "auto" sums them if
        they show one field, which is the default for coordinates. "off" keeps them apart. A number
        from 0 as text, such as "3", takes that plane of each file.
    fix_coordinates : bool, default False
        Whether to apply the scale, flip, swap or unit that puts coordinates on the particles,
        if they miss them as they are.
    remove_duplicates : bool, default False
        Whether to leave out coordinates within a sixth of the box of an earlier one.
    kind : {'auto', 'cryo', 'stain', 'fluorescence', 'localisations', 'afm', 'materials'}, optional
        The kind of images, for `pick`, `extract` and `fit`. By default each guesses it.
    series : int or sequence of int, optional
        Which series of an instrument's file to read, from 0: a LIF's images, a CZI's scenes, or an
        AFM's signals. By default these are the most that are alike, or the AFM's first height.
    level : bool, default True
        Whether to take the tilt and the offsets of the scan lines out of an AFM file's heights.

    Returns
    -------
    Stack
        The images, shape (n, y, x), with any pixel size, CTFs and origins that the files give.

    Raises
    ------
    ValueError
        With the file, the cause and the remedy, if the stack cannot be read.

    Warns
    -----
    UserWarning
        If the files contradict each other, or do not look like particles.

    Examples
    --------
    >>> stack = open_stack("particles.star")
    >>> stack.shape, stack.pixel_size
    ((240, 24, 24), 4.0)
    >>> open_stack("second_channel.mrcs", pixel_size=4.1).pixel_size
    4.1
    """
    paths = [Path(p).absolute() for p in ([path] if isinstance(path, str | os.PathLike) else path)]
    if not paths:
        raise InputError("no file was given. Choose at least one.")
    with reading(paths[0]):
        optics = Optics(pixel_size, voltage, cs, amplitude_contrast)
        given = kind_named(kind)
    numbers = None if series is None else tuple(np.ravel(series).tolist())
    folder = Path(data_dir).absolute() if data_dir else None
    frames = None if projection is None else str(projection)
    choices = channel, frames, fix_coordinates, remove_duplicates, given, numbers, bool(level)
    stack = open_again(Opened(tuple(paths), folder, signed_bytes, box, *choices), optics)
    warn_of_doubts(stack.name, stack.notes)
    return stack


def with_optics(stack: Stack, optics: Optics) -> Stack:
    """Return the stack as if it had been opened with these optics."""
    if stack.opened is not None:
        again = open_again(stack.opened, optics)
        if stack.is_selection:
            again = replace(again.select(np.asarray(stack.numbers)), round=stack.round)
        found = stack.metadata.new_origins
        return again if found is None else again.with_origins(found)
    metadata, size = stack.metadata, optics.pixel_size or stack.pixel_size
    if metadata.ctf is not None:
        records = metadata.ctf.copy()
        for name, values in optics.parameters(len(stack)).items():
            records[name] = values
        metadata = replace(metadata, ctf=records)
    return replace(stack, pixel_size=size, metadata=metadata, given=optics)


def arranged(stack: Stack, channel: int | None, projection: str | None) -> Stack:
    """Return a stack in another channel, or whole images in another projection."""
    if projection is None and channel is not None and channel_count(stack.sources[0]):
        return stack.in_channel(channel)
    stored = [unpadded(source) for source in stack.sources]
    with about(stack.name):
        sources = (
            in_one_channel(stored, channel)
            if projection is None
            else as_fields(stored, channel, projection)
        )
    if len(sources) == len(stored) and all(map(is_, sources, stored)):
        return stack
    # A file with a single frame has no projection, whatever is chosen.
    shown = projection and next((p for s in sources if (p := projection_of(s)) != "off"), "off")
    opened = stack.opened and replace(stack.opened, channel=sources[0].channel, projection=shown)
    fields = Stack.of(padded_alike(sources), stack.name, stack.path)
    notes = tuple(notes_of_files(sources))
    return replace(
        fields,
        pixel_size=stack.pixel_size,
        given=stack.given,
        kind=stack.kind,
        opened=opened,
        notes=notes,
    )


def open_stack_or_picks(opened: Opened, optics: Optics) -> Stack | Picks:
    """Open the files as a stack of images, or as picks around which no boxes are cut yet."""
    found = read_as(FORMATS, _Request(opened.paths, opened, optics))
    if isinstance(found, Picks):
        return found
    notes = [*notes_of_files(found.sources), *found.notes]
    if opened.signed_bytes is None:
        notes += doubts_of_sign(found.sources)
    return replace(found, opened=opened, given=optics, notes=tuple(dict.fromkeys(notes)))


def open_again(opened: Opened, optics: Optics) -> Stack:
    """Open the files as a stack. If they hold coordinates, cut the boxes around them."""
    if isinstance(found := open_stack_or_picks(opened, optics), Stack):
        return replace(found, kind=opened.kind)
    if (box := found.box if opened.box is None else opened.box) is None:
        raise InputError(
            f"{found.name}: it has coordinates in whole images, but no box to cut around them. "
            "Give one in pixels, about one and a half times the particle, under Pick > Box "
            "(--box)."
        )
    if opened.remove_duplicates:
        check_box(found.name, box)
        found = found.without_duplicates(box)
    return replace(found.boxed(box), opened=replace(opened, box=box))


@dataclass(frozen=True)
class _Request(Files):
    """The files to open, with the user's choices."""

    opened: Opened
    optics: Optics

    @property
    def origin(self) -> Path:
        """The path after which their stack is named: the one file, or the folder of several."""
        return self.first.parent if self.paths[1:] else self.first

    @property
    def is_folder(self) -> bool:
        return all(path.is_dir() for path in self.paths)


def _are_localisations(request: _Request) -> bool:
    if request.opened.box and request.end_in(*TEXT_SUFFIXES):
        return False  # With a box, a table marks particles in an image.
    return hold_localisations(request.paths, request.opened.kind)


def _open_counts(request: _Request) -> Stack:
    """Open tables of localisations as images, or their picked groups as particles."""
    opened, origin = request.opened, request.origin
    if opened.box is not None:
        check_box(str(origin), opened.box)
    sources = open_localisations(opened.paths, request.optics.pixel_size, box=opened.box)
    return Stack.of(padded_alike(in_one_channel(sources, opened.channel)), str(origin), origin)


def _are_coordinates(request: _Request) -> bool:
    # With a box, a list of extracted particles is cut anew from its micrographs.
    return request.opened.box is not None or has_only_coordinates(request)


def _list_micrographs(request: _Request) -> bool:
    if request.first.is_dir():
        return micrograph_list_for(request.first) is not None
    return micrograph_table(request.tables) is not None


def _open_whole(request: _Request) -> Stack:
    """Open a list of micrographs as the stack of those."""
    micrographs, notes = open_micrographs(request.opened, request.optics)
    with reading(request.first):
        stack = stack_of_micrographs(micrographs, request.first)
    size = request.optics.pixel_size or micrographs[0].pixel_size
    return replace(stack, pixel_size=size, notes=tuple(notes))


def _names_stacks(request: _Request) -> bool:
    return has_suffix(request.origin, (".txt",)) and not request.origin.is_dir()


def _open_named(request: _Request) -> Stack:
    """Open the stacks that cryoDRGN's .txt file names, in its order."""
    with reading(request.first):
        paths, notes = locate(
            read_stack_names(request.first), request.first, request.opened.data_dir
        )
        return _joined_files(request, paths, [*notes])


def _open_plain(request: _Request) -> Stack:
    """Open image files, or folders of them, in natural order."""
    with reading(request.origin):
        given = [
            f for path in request.paths for f in (images_in(path) if path.is_dir() else [path])
        ]
        return _joined_files(request, *project.without_by_products(in_natural_order(given)))


def _joined_files(request: _Request, paths: list[Path], notes: list[str]) -> Stack:
    """Return the stack of image files that come with no list of particles, and add to its notes."""
    opened, optics = request.opened, request.optics
    origin, is_folder = request.origin, request.is_folder
    alone = paths == [origin]
    sources = [s for path in paths for s in opened.images_in(path, alone=alone)]
    if 0 < len(ours := [source.path for source in sources if source.is_ours]) < len(sources):
        fate = "is left out. Open it alone to see it" if is_folder else "counts as particles too"
        notes.append(Doubt(f"{summarise_files(ours)} is an output of napari-fbspca, and {fate}."))
        sources = [source for source in sources if not (is_folder and source.is_ours)]
    elif is_folder and len(set(ours)) > 1:
        notes.append(
            Doubt("All its files are outputs of napari-fbspca, and all count as particles.")
        )
    if opened.channel is None:
        sources = on_one_scale(sources)
    if opened.projection is not None:
        sources = as_fields(sources, opened.channel, opened.projection)
    elif opened.channel is not None:
        sources = in_one_channel(sources, opened.channel)
    stack = joined_images(sources, str(origin), origin)
    pixel_size, on_size = settle_pixel_size(sources, optics)
    if are_micrographs(stack):
        stack = replace(stack, sources=tuple(project.with_project_rows(stack.sources)))
        listed = stack.sources[0].row
        pixel_size = optics.pixel_size or (listed and listed.pixel_size) or pixel_size
    notes += [*on_size, *doubts_of_content(sources)]
    return replace(stack, pixel_size=pixel_size, notes=tuple(notes))


def _open_list(request: _Request) -> Stack:
    with reading(request.first):
        return _listed_stack(read_as(LIST_FORMATS, request), request.opened, request.optics)


def _listed_stack(listed: ParticleList, opened: Opened, optics: Optics) -> Stack:
    """Open the images that a list of particles names, in its order and with its metadata."""
    check_channel(opened.channel or 0, 1)
    number_of = {name: number for number, name in enumerate(dict.fromkeys(listed.files))}
    paths, on_paths = locate([*number_of], listed.path, opened.data_dir, listed.roots)
    # The origins and astigmatism of RELION's lists are in the frame in which it reads a TIFF.
    read = as_relion_reads if isinstance(listed, RelionList) else partial(open_images, listed=True)
    by_file = [read(path, opened.signed_bytes) for path in paths]
    sources = [source for of_file in by_file for source in of_file]
    whole = Stack.of(sources, str(opened.paths[0]), opened.paths[0])

    lengths = np.array([sum(source.shape[0] for source in of_file) for of_file in by_file])
    file = np.fromiter(map(number_of.get, listed.files), int, len(listed.files))
    indices = np.where((listed.indices == -1) & (lengths[file] == 1), 0, listed.indices)
    if (bad := np.flatnonzero((indices < 0) | (indices >= lengths[file]))).size:
        row = int(bad[0])
        raise _outside(row, int(indices[row]), paths[file[row]], lengths[file[row]])

    pixel_size, on_size = settle_pixel_size(sources, optics, listed)
    metadata, on_ctf = settle_metadata(listed, optics, pixel_size)
    return replace(
        whole,
        pixel_size=pixel_size,
        positions=(np.cumsum(lengths) - lengths)[file] + indices,
        numbers=range(len(file)),
        metadata=metadata,
        list_checksum=listed.checksum(),
        companions=tuple(p for p in (listed.path, *listed.companions) if p != whole.path),
        notes=(*listed.notes, *on_paths, *_doubts_of_box(listed, whole), *on_size, *on_ctf),
    )


def _outside(row: int, index: int, path: Path, length: int) -> InputError:
    """Return the error for a row of a list whose image `index` is not among a file's `length`."""
    if index == -1:
        return InputError(
            f"particle {row + 1} is the whole of {path}, which has {length} images: a subtomogram "
            "or a tilt stack from tomography. For 2D particles, name each image as N@file; or "
            "project each subtomogram with relion_project."
        )
    return InputError(
        f"particle {row + 1} is image {index + 1} of {path}, which has {length} images. "
        "Check that the list and the stack belong together."
    )


def _doubts_of_box(listed: ParticleList, stack: Stack) -> Iterator[Doubt]:
    """Yield a doubt if the box size that the list states is not that of its images."""
    if listed.box is None:
        return
    if (others := listed.box[(listed.box > 0) & (listed.box != stack.shape[2])]).size:
        yield Doubt(
            f"The list says that the box has {others[0]:g} px, but its stacks have "
            f"{stack.shape[2]} px. If they were binned since, the list's pixel size is wrong too."
        )


FORMATS: Sequence[Format[_Request, Stack | Picks]] = (
    Format(_are_localisations, _open_counts),
    Format(_are_coordinates, lambda request: open_picks(request.opened, request.optics, request)),
    Format(_list_micrographs, _open_whole),
    Format(are_one_list, _open_list),
    Format(_names_stacks, _open_named),
    Format(lambda _: True, _open_plain),
)
"""All that can be opened. The first format that recognises the files reads them."""
