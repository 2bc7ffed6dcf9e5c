"""What an exported list calls its stacks, so that other programs find them, and we do too."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from urllib.parse import quote, unquote

from napari_fbspca.io.lists.locating import as_path, first_file, project_folders
from napari_fbspca.io.notes import Doubt

_UNREADABLE = "%#:"  # RELION gives these a meaning wherever they stand in a path
_PROJECT_MARKS = "default_pipeline.star", ".gui_projectdir"
_ROOT_COMMENT = "# stacks are named from "
_MOST_ROOTS = 64


@dataclass(frozen=True)
class Name:
    text: str
    root: Path | None = None  # what it is relative to, if that is no parent of the list


def reaches(folders: list[Path], name: str, file: Path) -> bool:
    """Whether a name, looked up in these folders in turn, finds this file."""
    found = first_file([folder / as_path(name) for folder in folders])
    return found is not None and found.samefile(file)


def full_path(file: Path) -> Path:
    return Path(os.path.realpath(file)) if ".." in file.parts else file


def name_for_relion(file: Path, written: str | None, listing: Path) -> Name:
    """As it was written if that still works; else from the project; else the full path."""
    file, folders = full_path(file), project_folders(listing)
    marked = [f for f in folders if any(os.path.lexists(f / mark) for mark in _PROJECT_MARKS)]
    names = [as_path(written)] if written else []
    # A relative name with folders tells where the project is, and the list's folder need not be it.
    has_project = any(name.parts[1:] and not name.is_absolute() for name in names)
    guesses = marked[:1] + folders[:1] * (not has_project)
    projects = [project for project in guesses if file.is_relative_to(project)]
    for name in *names, *(file.relative_to(project) for project in projects), file:
        if _is_readable(name) and reaches(folders, str(name), file):
            return Name(name.as_posix())
    # The way to the stack is barred, but RELION can start from further down it.
    tails = [Path(*file.parts[start:]) for start in range(1, len(file.parts))]
    for tail in filter(_is_readable, [name for name in names if name in tails] + tails):
        return Name(tail.as_posix(), file.parents[len(tail.parts) - 1])
    return Name(file.as_posix())


def notes_on_names(names: Iterable[Name]) -> Iterator[str]:
    for name in names:
        if not _is_readable(Path(name.text)):
            yield Doubt(
                f"RELION cannot open {Path(name.text).name}, since the name has %, # or : in it. "
                "Rename the stack, or save the selection as a stack."
            )
            return
        if name.root is not None:
            yield f"Start RELION in {name.root}, since it cannot follow a path with %, # or :."
            return


def _is_readable(name: Path) -> bool:
    return not any(mark in part for part in name.parts[bool(name.anchor) :] for mark in _UNREADABLE)


def root_comments(names: Iterable[Name]) -> list[str]:
    # RELION takes any line with "data_" in it for the start of a table.
    roots = dict.fromkeys(name.root for name in names if name.root is not None)
    return [_ROOT_COMMENT + quote(os.fsencode(root)).replace("_", "%5F") for root in roots]


def read_roots(path: Path) -> tuple[Path, ...]:
    """From the `root_comments` at the top of a list."""
    with path.open(encoding="ascii", errors="replace") as file:
        lines = list(islice(iter(lambda: file.readline(2**14), ""), _MOST_ROOTS))
    found = [line[len(_ROOT_COMMENT) :].strip() for line in lines if line.startswith(_ROOT_COMMENT)]
    return tuple(Path(unquote(root, errors="surrogateescape")) for root in found)
