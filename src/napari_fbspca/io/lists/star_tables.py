"""The syntax of STAR files.

The starfile library is not used: it cannot name a bad line or a doubled column, changes
apostrophes in paths, and does not keep the values' text for writing them back.
"""

import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from pathlib import Path

import numpy as np

from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.lists.text import content_lines

_VALUE = re.compile(r"""'.*?'(?=\s|$)|".*?"(?=\s|$)|\S+""")
_TRUTH = {"true": 1.0, "false": 0.0}  # flags, as Python's STAR writers spell them


@dataclass(eq=False)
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

    def drop(self, labels: Sequence[str]) -> None:
        kept = sorted(set(range(len(self.labels))) - set(map(self.place, labels)))
        self.labels = [self.labels[place] for place in kept]
        self.rows = [" ".join(row[place] for place in kept) for row in map(split, self.rows)]

    def keep(self, rows: Iterable[int]) -> None:
        chosen = [(self.rows[row], self.lines[row]) for row in rows]
        self.rows, self.lines = [row for row, _ in chosen], [line for _, line in chosen]
        self.is_loop = True

    def as_lines(self) -> Iterator[str]:
        yield from ["", f"data_{self.name}", ""]
        if self.is_loop:
            yield "loop_"
            yield from (f"_{label} #{place}" for place, label in enumerate(self.labels, start=1))
            yield from self.rows
        elif self.rows:
            pairs = zip(self.labels, split(self.rows[0]), strict=False)
            yield from (f"_{label} {value}" for label, value in pairs)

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
    for line, text in content_lines(path):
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


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return _TRUTH.get(text.lower(), np.nan)
