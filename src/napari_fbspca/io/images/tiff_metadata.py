"""What ImageJ, OME and tifffile write about a TIFF's images: their scale, count and axes."""

import json
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from xml.etree import ElementTree

import tifffile

from napari_fbspca.io.notes import Doubt, flattened
from napari_fbspca.io.source import known_size

_ANGSTROMS = {
    "pm": 0.01, "å": 1.0, "\\u00c5": 1.0, "\\u212b": 1.0, "a": 1.0, "angstrom": 1.0, "nm": 10.0,
    "µm": 1e4, "μm": 1e4, "\\u00b5m": 1e4, "um": 1e4, "micron": 1e4, "microns": 1e4, "mm": 1e7,
}  # fmt: skip
_MOST_CHANNELS = 5


def pixel_size(tiff: tifffile.TiffFile) -> float | None:
    try:
        if tiff.is_ome:
            pixels = ElementTree.fromstring(tiff.ome_metadata or "").findall(".//{*}Pixels")[0]
            unit = pixels.get("PhysicalSizeXUnit", "µm")
            size = float(pixels.attrib["PhysicalSizeX"])
        else:
            unit, size = (tiff.imagej_metadata or {})["unit"], 1 / tiff.pages.first.resolution[0]
        return known_size(float(f"{size * _ANGSTROMS[str(unit).lower()]:.7g}"))
    except (LookupError, ValueError, ZeroDivisionError, ElementTree.ParseError):
        return None


def imagej_count(tiff: tifffile.TiffFile) -> int:
    stated = tiff.imagej_metadata or {}
    by_axes = math.prod(int(stated.get(axis, 1)) for axis in ("channels", "slices", "frames"))
    return int(stated.get("images", by_axes))


def names_other_files(tiff: tifffile.TiffFile) -> bool:
    return len(set(re.findall(r'FileName="([^"]*)"', tiff.ome_metadata or ""))) > 1


def is_just_pages(tiff: tifffile.TiffFile) -> bool:
    """Whether there is no need for `tiff.series`, which takes long for many appended pages."""
    has_planes = tiff.pages.first.samplesperpixel > 1
    if tiff.is_ome or tiff.is_imagej or has_planes or len(tiff.pages) == 1:
        return False
    with suppress(ValueError, LookupError, TypeError):
        stated = json.loads(tiff.pages.first.description)
        says_more = "truncated" in stated or "C" in stated.get("axes", "")
        return len(stated["shape"]) < 4 and not says_more
    return True


def doubts_of_series(tiff: tifffile.TiffFile) -> tuple[Doubt, ...]:
    if not tiff.is_ome:
        return _doubts_of_axes(zip(tiff.series[0].axes, tiff.series[0].shape, strict=True))
    # Without `series`, which opens every file of a set.
    images = re.findall(r"<(?:\w+:)?Pixels\b[^>]*", tiff.ome_metadata or "")
    axes = (re.findall(r'\sSize([ZCT])="(\d+)"', image) for image in images)
    doubts = [d for sizes in axes for d in _doubts_of_axes((a, int(n)) for a, n in sizes)][:1]
    if len({tuple(re.findall(r'PhysicalSizeX\w*="[^"]*"', image)) for image in images}) > 1:
        doubts.append(Doubt("the series differ in pixel size. Save each in a file of its own."))
    return tuple(doubts)


def _doubts_of_axes(pairs: Iterable[tuple[str, int]]) -> tuple[Doubt, ...]:
    axes = [(axis, length) for axis, length in pairs if axis not in "YX" and length > 1]
    channels = math.prod(length for axis, length in axes if axis == "C")
    # tifffile calls the images of a plain stack channels, so many alone mean nothing.
    if channels > 1 and (axes[1:] or channels <= _MOST_CHANNELS):
        return (
            Doubt(
                f"there are {channels} channels, and the images of all count as particles. Save "
                "one channel, as with Image > Color > Split Channels in Fiji."
            ),
        )
    return (Doubt(flattened([length for _, length in axes])),) if axes[1:] else ()
