"""The syntax of STAR files.

The starfile library is not used: it cannot name a bad line or a doubled column, changes
apostrophes in paths, and does not keep the values' text for writing them back.
"""

import codecs
import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from pathlib import Path

import numpy as np

from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError

LARGEST_FILE = 2**32
_LONGEST_LINE = 2**16
_VALUE = re.compile(r"""'.*?'(?=\s|$)|".*?"(?=\s|$)|\S+""")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))


@dataclass
class Table:
    """One data block. Rows stay text, which takes a tenth of the memory of their values."""

    name: str
    labels: list[str] = field(default_factory=list)
    rows: list[str] = field(default_factory=list)
    lines: Sequence[int] = field(default_factory=lambda: array("q"))
    is_loop: bool = False

    def __contains__(self, label: str) -> bool:
        return label.lower() in map(str.lower, self.labels)

    def place(self, label: str) -> int:
        return [known.lower() for known in self.labels].index(label.lower())

    def put(self, label: str, values: Sequence[str]) -> None:
        """Replace a column, or add it."""
        if label not in self:
            self.labels.append(label)
        place, rows = self.place(label), map(split, self.rows)
        pairs = zip(rows, values, strict=True)
        self.rows = [" ".join([*row[:place], value, *row[place + 1 :]]) for row, value in pairs]

    def columns(self, labels: Sequence[str]) -> dict[str, Sequence[str]]:
        """Those of the labelled columns that exist, unquoted. Every row must be complete."""
        labels = [label for label in labels if label in self]
        pick = itemgetter(0, 0, *map(self.place, labels))  # a tuple, however few the labels
        picked = []
        for row, line in zip(self.rows, self.lines, strict=True):
            quoted = "'" in row or '"' in row or "#" in row
            values = list(map(unquote, split(row))) if quoted else row.split()
            if len(values) != len(self.labels):
                raise InputError(
                    f"line {line} has {len(values)} values, but data_{self.name} has "
                    f"{len(self.labels)} columns. Mend the line; a path with spaces needs quotes."
                )
            picked.append(pick(values))
        return {label: [row[i] for row in picked] for i, label in enumerate(labels, start=2)}

    def numbers(self, label: str, values: Sequence[str]) -> Array:
        numbers = np.fromiter(map(_number, values), float, len(values))
        if (bad := np.flatnonzero(~np.isfinite(numbers))).size:
            raise InputError(
                f"line {self.lines[bad[0]]} has {values[bad[0]]!r} as {label}. "
                "Write a number there, with a point for decimals."
            )
        return numbers


def split(row: str) -> list[str]:
    """A row's values, quotes and all, up to a comment."""
    values = _VALUE.findall(row)
    return values[: next((i for i, value in enumerate(values) if value[0] == "#"), len(values))]


def unquote(value: str) -> str:
    return value[1:-1] if len(value) > 1 and value[0] == value[-1] in "'\"" else value


def read_tables(path: Path) -> list[Table]:
    tables: list[Table] = []
    for line, text in _lines(path):
        if text[:5].lower() == "data_" and len(split(text)) == 1:
            tables.append(Table(split(text)[0][5:]))
        elif tables:
            _add_line(tables[-1], line, text)
    if not tables:
        raise InputError("it has no data_ block, so it is not a STAR file. Export it again.")
    return tables


def _add_line(table: Table, line: int, text: str) -> None:
    assert isinstance(table.lines, array)
    if text[:5].lower() == "loop_" and len(split(text)) == 1 and not table.is_loop:
        table.labels, table.rows, table.lines, table.is_loop = [], [], array("q"), True
    elif text[0] != "_" or (table.is_loop and table.rows):
        table.rows.append(text)
        table.lines.append(line)
    else:
        label, *rest = split(text)
        if label[1:] in table:
            raise InputError(f"line {line} repeats the column {label[1:]}. Remove one of the two.")
        table.labels.append(label[1:])
        if not table.is_loop:  # pairs of label and value are a table of one row
            table.rows, table.lines = [" ".join(table.rows + rest)], array("q", [line])


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """The lines that are neither blank nor comments, with their numbers."""
    if (size := path.stat().st_size) > LARGEST_FILE:
        raise InputError(f"it has {size:,} bytes, but the limit is {LARGEST_FILE:,}. Split it.")
    with path.open("rb") as file:
        encoding = _encoding(file.read(4))
    # Bytes that are not UTF-8 pass through to the file system, as they do in RELION.
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    with path.open(encoding=encoding, errors=errors) as file:
        for line, text in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), start=1):
            if len(text) == _LONGEST_LINE or "\0" in text:
                raise InputError(
                    f"line {line} is not text, or is over {_LONGEST_LINE:,} characters long. "
                    "The file is damaged: export it again."
                )
            text = (
                text if text.isascii() and "\x1a" not in text else text.translate(_INVISIBLE)
            ).strip()
            if text and text[0] != "#":
                yield line, text


def _encoding(start: bytes) -> str:
    if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if start.startswith(codecs.BOM_UTF16_LE) or start[1::2] == b"\0\0":
        return "utf-16-le"
    if start.startswith(codecs.BOM_UTF16_BE) or start[::2] == b"\0\0":
        return "utf-16-be"
    return "utf-8"


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan
