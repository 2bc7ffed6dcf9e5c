"""Writing some of a stack's particles as a list that RELION or cryoSPARC reads."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from napari_fbspca.errors import InputError
from napari_fbspca.io.atomic import replacing
from napari_fbspca.io.images import mrc
from napari_fbspca.io.lists import cryosparc, star
from napari_fbspca.io.lists.star_tables import Table, read_tables, split, unquote
from napari_fbspca.io.opening import has_suffix
from napari_fbspca.io.source import reading
from napari_fbspca.io.stack import Stack


def write_star(path: Path, stack: Stack) -> None:
    """The stack's rows of its STAR file, with all else that is in it; or a new, plain one."""
    references = _references(path, stack)
    if stack.path is not None and has_suffix(stack.path, (".star",)):
        with reading(stack.path):
            tables = read_tables(stack.path)
            _keep_rows(star.particle_table(tables), stack, references)
            if (origins := stack.metadata.new_origins) is not None:
                star.put_origins(tables, origins)
    else:
        tables = star.new_tables(stack, [_image_name(*reference) for reference in references])
    with (
        replacing(path) as draft,
        draft.open("w", encoding="utf-8", errors="surrogateescape", newline="\n") as file,
    ):
        file.writelines(f"{line}\n" for table in tables for line in _lines(table))


def write_cs(path: Path, stack: Stack) -> None:
    """The stack's rows of its .cs file and of that file's companion, uids and all."""
    if stack.path is None or not has_suffix(stack.path, (".cs",)):
        raise InputError(
            f"{path}: these particles came from no .cs file, so they have no uids. Save as .star."
        )
    references, rows = _references(path, stack), np.asarray(stack.numbers)
    with reading(stack.path):
        fields = cryosparc.joined_fields(stack.path)[0]
        if rows.max() >= len(fields["blob/idx"]):
            raise _changed()
        fields = {name: values[rows] for name, values in fields.items()}
        named = [os.fsdecode(name) for name in fields["blob/path"].tolist()]
        _check_unchanged(list(zip(fields["blob/idx"] + 1, named, strict=True)), references)
        if (origins := stack.metadata.new_origins) is not None:
            cryosparc.put_origins(fields, origins, stack.pixel_size)
    # cryoSPARC wants paths relative to its project, so they stay wherever they still work.
    works = {
        old: _reaches(path, old, new)
        for old, new in {(n, r[1]) for n, r in zip(named, references, strict=True)}
    }
    paths = [old if works[old] else new for old, (_, new) in zip(named, references, strict=True)]
    fields["blob/path"] = np.array(list(map(os.fsencode, paths)))
    records = np.zeros(len(rows), [(name, v.dtype, v.shape[1:]) for name, v in fields.items()])
    for name, values in fields.items():
        records[name] = values
    with replacing(path) as draft, draft.open("wb") as file:
        np.save(file, records)


def _references(path: Path, stack: Stack) -> list[tuple[int, str]]:
    """Each image's number, from 1, and its file's full path, which every program can follow."""
    sources, indices = stack.locate()
    files = {}
    for number in np.unique(sources).tolist():
        file = stack.sources[number].path
        if file is None or not has_suffix(file, mrc.SUFFIXES):
            raise InputError(
                f"{path}: a list can only point at plain MRC files, which these images are not "
                "in. Save the selection as a stack."
            )
        files[number] = os.path.realpath(file) if ".." in file.parts else str(file)
    return [(i + 1, files[s]) for s, i in zip(sources.tolist(), indices.tolist(), strict=True)]


def _keep_rows(table: Table, stack: Stack, references: list[tuple[int, str]]) -> None:
    if np.max(stack.numbers) >= len(table.rows):
        raise _changed()
    rows, place = (
        [split(table.rows[number]) for number in stack.numbers],
        table.place(star.IMAGE_NAME),
    )
    listed = [star.parse_reference(unquote(row[place])) for row in rows]
    _check_unchanged([(number or 1, file) for number, file in listed], references)
    for row, reference in zip(rows, references, strict=True):
        row[place] = _image_name(*reference)
    table.lines = [table.lines[number] for number in stack.numbers]
    table.rows, table.is_loop = [" ".join(row) for row in rows], True


def _check_unchanged(listed: list[tuple[int, str]], references: list[tuple[int, str]]) -> None:
    def short(reference: tuple[int, str]) -> tuple[int, str]:
        return reference[0], reference[1].replace("\\", "/").lstrip(">").rpartition("/")[2]

    if list(map(short, listed)) != list(map(short, references)):
        raise _changed()


def _changed() -> InputError:
    return InputError("it has changed since it was opened. Open it again.")


def _reaches(listing: Path, name: str, file: str) -> bool:
    places = (folder / name.removeprefix(">") for folder in listing.absolute().parents)
    found = next((place for place in places if place.is_file()), None)
    return found is not None and found.samefile(file)


def _image_name(number: int, file: str) -> str:
    name = f"{number:06}@{file}"
    return f'"{name}"' if any(c.isspace() or c in "#'" for c in name) else name


def _lines(table: Table) -> Iterator[str]:
    # RELION takes a file without this comment for one of version 3.0.
    yield from ["", "# version 30001"] if table.name in ("optics", "particles", "general") else []
    yield from ["", f"data_{table.name}", ""]
    if table.is_loop:
        yield "loop_"
        yield from (f"_{label} #{place}" for place, label in enumerate(table.labels, start=1))
        yield from table.rows
    elif table.rows:
        pairs = zip(table.labels, split(table.rows[0]), strict=False)
        yield from (f"_{label} {value}" for label, value in pairs)
