"""What an exported list calls its stacks, so that other programs find them, and we do too."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from urllib.parse import quote, unquote

from napari_fbspca.io.lists.locating import as_path, first_file, project_folders, relion_project
from napari_fbspca.io.notes import Doubt

_UNREADABLE = "%#:"  # RELION gives these a meaning wherever they stand in a path
_ROOT_COMMENT = "# stacks are named from "
_MOST_ROOTS = 64


@dataclass(frozen=True)
class Name:
    text: str
    start: Path | None = None  # where RELION must be started, if the user cannot know that


def reaches(folders: list[Path], name: str, file: Path) -> bool:
    """Whether a name, looked up in these folders in turn, finds this file."""
    found = first_file([folder / as_path(name) for folder in folders])
    return found is not None and found.samefile(file)


def full_path(file: Path) -> Path:
    return Path(os.path.realpath(file)) if ".." in file.parts else file


def name_for_relion(file: Path, written: str | None, listing: Path) -> Name:
    """The best name that RELION can read, and that leads to the file."""
    file, as_written = full_path(file), [as_path(written)] if written else []
    for name, folders, start in _possible_names(file, as_written, listing):
        if _is_readable(name) and reaches(folders, str(name), file):
            return Name(name.as_posix(), start)
    return Name(file.as_posix())


def _possible_names(
    file: Path, as_written: list[Path], listing: Path
) -> Iterator[tuple[Path, list[Path], Path | None]]:
    """Best first: a name, the folders that it is looked up in, and its `Name.start`."""
    project, here = relion_project(listing), listing.absolute().parent
    folders = project + project_folders(listing)
    relative = [name for name in as_written if not name.is_absolute()]
    for root in project:
        inside = [file.relative_to(root)] if file.is_relative_to(root) else []
        yield from ((name, project, None) for name in relative + inside)
    yield from ((name, folders, None) for name in as_written)
    # A relative name with folders tells where the project is, and the list's folder need not be it.
    if file.is_relative_to(here) and not any(name.parts[1:] for name in relative):
        yield file.relative_to(here), folders, here
    yield file, folders, None
    # The way to the stack is barred, but RELION can start from further down it.
    starts = {file.relative_to(parent): parent for parent in reversed(file.parents)}
    for tail in [name for name in relative if name in starts] + [*starts]:
        yield tail, [starts[tail]], starts[tail]


def notes_on_names(names: Iterable[Name]) -> Iterator[str]:
    for name in names:
        if not _is_readable(Path(name.text)):
            yield Doubt(
                f"RELION cannot open {Path(name.text).name}, since the name has %, # or : in it. "
                "Rename the stack, or save the selection as a stack."
            )
            return
        if name.start is not None:
            yield f"Start RELION in {name.start}, since the stacks are named from there."
            return


def _is_readable(name: Path) -> bool:
    return not any(mark in part for part in name.parts[bool(name.anchor) :] for mark in _UNREADABLE)


def root_comments(names: Iterable[Name], listing: Path) -> list[str]:
    """For the folders that the names start from, and that we would not search."""
    folders = project_folders(listing)
    # RELION takes any line with "data_" in it for the start of a table.
    roots = dict.fromkeys(name.start for name in names if name.start not in (None, *folders))
    return [_ROOT_COMMENT + quote(os.fsencode(str(root))).replace("_", "%5F") for root in roots]


def read_roots(path: Path) -> tuple[Path, ...]:
    """From the `root_comments` at the top of a list."""
    with path.open(encoding="ascii", errors="replace") as file:
        lines = list(islice(iter(lambda: file.readline(2**14), ""), _MOST_ROOTS))
    found = [line[len(_ROOT_COMMENT) :].strip() for line in lines if line.startswith(_ROOT_COMMENT)]
    return tuple(Path(unquote(root, errors="surrogateescape")) for root in found)
