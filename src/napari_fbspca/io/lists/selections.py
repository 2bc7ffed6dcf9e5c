"""Writing some of a stack's particles as a list that points at the original images."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.formats import CRYOSPARC_SUFFIXES, LIST_FORMATS, Files, are_one_list, read_as
from napari_fbspca.io.images import mrc
from napari_fbspca.io.images.files import has_suffix
from napari_fbspca.io.images.raw import RawImages
from napari_fbspca.io.lists.cryosparc import CryosparcList, write_cs
from napari_fbspca.io.lists.relion_writing import write_star
from napari_fbspca.io.metadata import ParticleList
from napari_fbspca.io.notes import Doubt, summarise_files
from napari_fbspca.io.picks.picks import Picks
from napari_fbspca.io.picks.writing import write_picks
from napari_fbspca.io.source import BottomUp, Source, reading
from napari_fbspca.io.stack import Stack


def check_list(path: Path, stack: Stack) -> None:
    """Refuse a .star or .cs list that these particles cannot be written as."""
    is_cs = has_suffix(path, (".cs",))
    if is_cs and not (stack.opened and has_suffix(stack.opened.paths[0], CRYOSPARC_SUFFIXES)):
        raise InputError(
            f"{path}: these particles came from no .cs file, so they have no uids. Save as .star."
        )
    if Picks.of(stack) is not None:
        if is_cs:
            raise InputError(
                f"{path}: these particles are cut from micrographs, and a .cs list of them would "
                "point at no images. Save as .star, which cryoSPARC imports too."
            )
        return
    if not all(map(_can_be_listed, _used_sources(stack))):
        raise InputError(
            f"{path}: a list can only point at plain MRC files, which these images are not in. "
            "Save the selection as a stack."
        )
    if not is_cs and (inverted := stack.metadata.inverted) is not None and 0 < inverted.mean() < 1:
        raise InputError(
            f"{path}: these particles are stored in both contrasts, which a STAR file cannot say. "
            "Save the selection as .cs, or as a stack."
        )


def write_list(path: Path, stack: Stack) -> list[str]:
    """Write a .star or .cs list, and return notes for the user. Call `check_list` first."""
    if (picks := Picks.of(stack)) is not None:
        return write_picks(path, stack, picks)
    listed = _read_again(stack)
    if has_suffix(path, (".cs",)):
        assert isinstance(listed, CryosparcList)
        write_cs(path, stack, listed)
        lacks_angles = "rlnAngleRot" in stack.metadata.found
        return ["A .cs list gets the map's centres, but only a .star its angles."] * lacks_angles
    return [*write_star(path, stack, listed), *_unsigned_pixel_warnings(stack)]


def micrograph_numbers(stack: Stack) -> Array:
    """Return a number for each particle's micrograph: by its list's column, or else by its file."""
    if stack.list_checksum is not None and Picks.of(stack) is None:
        with suppress(InputError):
            if (listed := _read_again(stack)) and (names := listed.micrograph_names()):
                return np.unique(np.array(names)[np.asarray(stack.numbers)], return_inverse=True)[1]
    return stack.locate()[0]


def _used_sources(stack: Stack) -> list[Source]:
    return [stack.sources[number] for number in np.unique(stack.locate()[0]).tolist()]


def _can_be_listed(source: Source) -> bool:
    """Tell whether a list may point at this source: a plain MRC file, or a TIFF read bottom up.

    RELION reads a TIFF bottom up, as is done here only if a RELION list named it.
    """
    return isinstance(source, BottomUp) or mrc.is_plain(source)


def _unsigned_pixel_warnings(stack: Stack) -> Iterator[Doubt]:
    sources = [source for source in _used_sources(stack) if isinstance(source, RawImages)]
    if wrapped := [source.path for source in sources if source.wraps_in_relion]:
        yield Doubt(
            f"RELION may take the pixels of {summarise_files(wrapped)} as signed, which they "
            "are not. Save the selection as a stack."
        )


def _read_again(stack: Stack) -> ParticleList | None:
    """Read the list that the stack came from, if any, and refuse it if it has changed.

    Lists are not kept in memory after they were opened.
    """
    if stack.opened is None or not are_one_list(files := Files(stack.opened.paths)):
        return None
    with reading(files.first):
        if stack.list_checksum is None:
            raise InputError("it lists whole micrographs. Pick particles in them first.")
        listed = read_as(LIST_FORMATS, files)
        if listed.checksum() != stack.list_checksum:
            raise InputError("it has changed since it was opened. Open it again.")
    return listed
