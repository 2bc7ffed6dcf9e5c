"""Pictures of images, for people to look at."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from napari_fbspca.core.types import Array
from napari_fbspca.io.atomic import replacing

_TILE, _CAPTION, _GAP = 160, 20, 6
_BLUE_WHITE_RED = np.array(
    [(5, 48, 97), (67, 147, 195), (247, 247, 247), (214, 96, 77), (103, 0, 31)]
)


def grey(image: Array) -> Array:
    """(y, x, 3) bytes, from black at the lowest value to white at the highest."""
    levels = (image - image.min()) / (np.ptp(image) or 1)
    return np.repeat((255 * levels).astype(np.uint8)[..., None], 3, axis=-1)


def diverging(image: Array) -> Array:
    """(y, x, 3) bytes: blue below zero, red above."""
    levels = image / (np.abs(image).max() or 1)
    stops = np.linspace(-1, 1, len(_BLUE_WHITE_RED))
    channels = [np.interp(levels, stops, channel) for channel in _BLUE_WHITE_RED.T]
    return np.stack(channels, axis=-1).astype(np.uint8)


def thumbnail(image: Array, radius: float, side: int, *, signed: bool = False) -> Array:
    """The disk of an image, as a square of RGB bytes."""
    y, x = (length // 2 + 0.5 for length in image.shape)
    box = (
        max(0, x - radius),
        max(0, y - radius),
        min(image.shape[1], x + radius),
        min(len(image), y + radius),
    )
    picture = Image.fromarray(image.astype(np.float32))
    small = np.asarray(picture.resize((side, side), Image.Resampling.BICUBIC, box))
    return diverging(small) if signed else grey(small)


def write_sheet(
    path: Path, tiles: Sequence[tuple[str, Array]], columns: int, *, signed: bool = False
) -> None:
    """A PNG of captioned images."""
    width, height = _TILE + _GAP, _TILE + _CAPTION + _GAP
    rows = -(-len(tiles) // columns)
    sheet = Image.new("RGB", (columns * width + _GAP, rows * height + _GAP), "white")
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(13)
    for place, (caption, image) in enumerate(tiles):
        left, top = place % columns * width + _GAP, place // columns * height + _GAP
        picture = Image.fromarray(diverging(image) if signed else grey(image))
        size = [max(1, length * _TILE // max(picture.size)) for length in picture.size]
        sheet.paste(picture.resize((size[0], size[1])), (left, top))
        pen.text((left, top + _TILE + 2), caption, "black", font)
    with replacing(path) as draft:
        sheet.save(draft, "PNG")
