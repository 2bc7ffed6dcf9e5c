"""Class averages as one picture for the canvas, on which a click finds its class."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum, auto
from functools import cached_property
from string import ascii_uppercase
from typing import Self

import numpy as np
from PIL import Image, ImageDraw

from napari_fbspca.core.classes.confidence import EMPTY, NO_CLASS
from napari_fbspca.core.types import Array
from napari_fbspca.io.sheets import thumbnail, thumbnail_from_zero
from napari_fbspca.io.stack import Stack
from napari_fbspca.lengths import Ruler
from napari_fbspca.pipeline.classes.classification import Classification
from napari_fbspca.pipeline.classes.exports import class_pictures
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.viewer.plates import Label, Plate
from napari_fbspca.viewer.tiling import Size, Tiling

_SMALLEST = 128  # The least side of a tile's picture, in pixels. It keeps the caption legible.
_LARGEST = 256  # The greatest side of a tile's picture, in pixels.
# Tiles shrink, down to the least side, to keep a sheet within this many pixels.
_SHEET_PIXELS = 2**23
_KEPT, _DROPPED, _UNDECIDED = (46, 160, 67), (229, 72, 77), (90, 90, 90)
_DROPPED_BRIGHTNESS = 0.55  # The factor by which the average of a dropped class is dimmed.


class Order(StrEnum):
    """What the class averages are sorted by."""

    RESOLUTION = auto()
    COUNT = auto()
    LIKENESS = auto()


@dataclass(frozen=True, eq=False)
class ClassTile:
    """One entry of the sheet: a class average, the empty boxes, or the particles in no class."""

    label: int
    count: int
    picture: Array  # (side, side, 3) bytes; or several such squares, side by side
    remark: str = ""  # the caption's right part: the resolution, "empty" or "no class"
    titles: Sequence[str] = ()  # of the picture's squares, in a line above them
    group: str = ""  # the letter of the classes that can show one molecule, if there are others
    rank: int = 0  # its place in the order of likeness

    def cell(self, *, dropped: bool | None) -> Plate:
        """Return the picture with its frame, its class number and its caption.

        The frame is green if the class is kept, and red if it is dropped. It is grey for None, and
        for a class without particles.
        """
        dropped = dropped if self.count else None
        if dropped not in self._cells:
            self._cells[dropped] = self._draw(dropped)
        return self._cells[dropped]

    @property
    def cell_size(self) -> Size:
        height, width = self.cell(dropped=None).picture.shape[:2]
        return height, width

    @cached_property
    def _cells(self) -> dict[bool | None, Plate]:
        return {}

    def _draw(self, dropped: bool | None) -> Plate:
        side, width = self.picture.shape[:2]
        unit, colour = side // 32, {None: _UNDECIDED, False: _KEPT, True: _DROPPED}[dropped]
        top = (7 if self.titles else 2) * unit
        cell = Image.new("RGB", (width + 4 * unit, top + side + 7 * unit))
        pen = ImageDraw.Draw(cell)
        pen.rectangle((unit, unit, cell.width - unit - 1, cell.height - unit - 1), colour)
        shown = (self.picture * _DROPPED_BRIGHTNESS).astype(np.uint8) if dropped else self.picture
        cell.paste(Image.fromarray(shown), (2 * unit, top))
        if dropped:  # for those who cannot tell the colours apart
            near, far = 3 * unit, 9 * unit
            for line in (near, near, far, far), (near, far, far, near):
                pen.line(line, colour, unit)
        y, size = top + side + 3 * unit, 3.4 * unit
        labels = [
            Label(f"n {self.count:,}", y, 2.5 * unit, size, "left"),
            Label(self.remark, y, width + 1.5 * unit, size, "right"),
        ]
        if self.label >= 0:  # It has the number by which the tables know it.
            number = Label(
                f"{self.group} {self.label}".strip(),
                top + 3 * unit,
                width + unit,
                size,
                "right",
                "yellow",
            )
            labels.append(number)
        for place, title in enumerate(self.titles):
            labels.append(Label(title, 4 * unit, 2 * unit + (place + 0.5) * side, 0.8 * size))
        return Plate(np.asarray(cell), labels)


def average_tiles(averages: Array, counts: Array, radius: float) -> list[ClassTile]:
    """Return a tile without a resolution for each of the (classes, y, x) averages.

    `radius` is the particle's, in the pixels of the averages.
    """
    side = _side_for(len(averages), radius)
    return [
        ClassTile(label, round(count), thumbnail(image, radius, side))
        for label, (image, count) in enumerate(zip(averages, counts.tolist(), strict=True))
    ]


def _side_for(count: int, radius: float) -> int:
    """Return the side in pixels of each picture on a sheet of `count` tiles."""
    affordable = math.sqrt(_SHEET_PIXELS / max(1, count))
    return int(np.clip(min(2 * radius, affordable), _SMALLEST, _LARGEST))


def tiles_of(
    classes: Classification, stack: Stack, ruler: Ruler, runner: Runner
) -> list[ClassTile]:
    """Return a tile for each class, the sharpest first, and for the particles in none."""
    side = _side_for(len(classes.counts), classes.fitted.geometry.binned_radius)
    pictures = class_pictures(classes, stack, side, runner)
    facts = zip(classes.counts.tolist(), pictures, classes.resolution_labels(ruler), strict=True)
    tiles = [ClassTile(label, *own) for label, own in enumerate(facts)]
    letters = ascii_uppercase if len(classes.groups) > 1 else [""]
    members = [(letters[n], label) for n, group in enumerate(classes.groups) for label in group]
    for rank, (letter, label) in enumerate(members):
        tiles[label] = replace(tiles[label], group=letter, rank=rank)
    blank = np.full(tiles[0].picture.shape if tiles else (_SMALLEST, _SMALLEST, 3), 70, np.uint8)
    for label, name in (EMPTY, "empty"), (NO_CLASS, "no class"):
        if count := int(np.sum(classes.assignments.labels == label)):
            tiles.append(ClassTile(label, count, blank, name))
    return tiles


def with_pictures(tiles: Sequence[ClassTile], averages: Array, radius: float) -> list[ClassTile]:
    """Return the tiles with other (classes, y, x) averages on them."""
    return [
        replace(tile, picture=thumbnail(averages[tile.label], radius, len(tile.picture)))
        if tile.label >= 0
        else tile
        for tile in tiles
    ]


def deviation_tiles(
    classes: Classification, stack: Stack, ruler: Ruler, runner: Runner
) -> list[ClassTile]:
    """Return a wide tile for each class: its average, that without symmetry, and its deviations."""
    radius, symmetry = classes.fitted.geometry.binned_radius, classes.settings.symmetry
    side = _side_for(3 * len(classes.counts), _LARGEST)
    averages = {"average": class_pictures(classes, stack, side, runner)}
    if symmetry > 1:
        free = class_pictures(classes, stack, side, runner, with_symmetry=False)
        averages = {f"{symmetry}-fold average": averages["average"], "without symmetry": free}
    tiles, remarks = [], classes.resolution_labels(ruler)
    for label, deviations in enumerate(classes.deviations()):
        squares = [own[label] for own in averages.values()]
        squares.append(thumbnail_from_zero(deviations, radius, side))
        titles = *averages, f"s.d., 0 to {deviations.max():.3g}"
        count = int(classes.counts[label])
        tiles.append(ClassTile(label, count, np.hstack(squares), remarks[label], titles))
    return tiles


@dataclass(frozen=True, eq=False)
class ClassSheet:
    """The class tiles and the grid in which they lie on the canvas."""

    tiles: Sequence[ClassTile]  # row by row
    tiling: Tiling

    @classmethod
    def of(cls, tiles: Sequence[ClassTile], order: Order, room: Size) -> Self:
        """Lay the tiles out in as many columns as show them largest in this room."""
        if order is Order.COUNT:
            tiles = sorted(tiles, key=lambda tile: (tile.label < 0, -tile.count))
        elif order is Order.LIKENESS:
            tiles = sorted(tiles, key=lambda tile: (tile.label < 0, tile.rank))
        return cls(tiles, Tiling.holding(len(tiles), tiles[0].cell_size, room))

    @property
    def side(self) -> int:
        return len(self.tiles[0].picture)

    def plate(self, dropped: Collection[int] | None, spacing: float) -> Plate:
        """Return the sheet. `dropped` holds labels; None draws grey frames."""
        states = (None if dropped is None else tile.label in dropped for tile in self.tiles)
        cells = [tile.cell(dropped=state) for tile, state in zip(self.tiles, states, strict=True)]
        return Plate.tiled(cells, self.tiling, spacing)

    def label_at(self, y: float, x: float) -> int | None:
        """Return the label of the class at a point of the picture, if there is one."""
        place = self.tiling.place_at(y, x, self.tiles[0].cell_size)
        return None if place is None or place >= len(self.tiles) else self.tiles[place].label
