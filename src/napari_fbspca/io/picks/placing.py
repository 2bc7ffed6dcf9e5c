"""Converting a file's coordinates to pixels, where their unit, origin or axes are ambiguous."""

from dataclasses import replace

import numpy as np

from napari_fbspca.core.types import Array, Points
from napari_fbspca.errors import InputError
from napari_fbspca.io.notes import Doubt
from napari_fbspca.io.optics import QUANTITIES
from napari_fbspca.io.picks.checking import CoordinateJudge
from napari_fbspca.io.picks.coordinates import Convention, Coordinates
from napari_fbspca.io.picks.picks import Picks

# In standard deviations from chance. Tuned: the less usual of two readings of the coordinates is
# taken only if its points stand out by this much.
_MIN_Z_OTHER_READING = 4
# Tuned: the fraction of points that may lie outside their image in the right reading.
_MAX_OUTSIDE = 0.02
_ROUNDING = 0.2  # In pixels. Tuned: allows for Fiji's rounding of lengths to three decimals.
_FIJI_UNITS = {"µm": 1e4, "nm": 10, "Å": 1}  # in Å


def settled(picks: Picks, written: Coordinates) -> Picks:
    """Convert picks from the numbers in their file to (row, column) in pixels.

    Where the file's convention leaves a choice, a note says which reading was taken.
    """
    if written.unit_angstrom:
        from_centre = 0.5 * (written.convention is Convention.TRACKMATE)
        return replace(picks, points=_in_pixels(picks, written.unit_angstrom) + from_centre)
    if written.convention in (Convention.FIJI, Convention.FIJI_POINTS, Convention.TRACKMATE):
        return _from_fiji(picks, are_points=written.convention is not Convention.FIJI)
    if written.convention is Convention.CRYOSPARC:
        shapes = np.array([micrograph.shape for micrograph in picks.micrographs])
        picks = replace(picks, points=picks.points * shapes[picks.owners])
    if written.convention is Convention.UNNAMED:
        usual = "Coordinates: taken as x, y (column, row), since the file does not say."
        other = "Coordinates: taken as row, column, and not as x, y"
        return _likelier_reading(picks, usual, picks.points[:, ::-1], other)
    kinds = [micrograph.source.description[:3] for micrograph in picks.micrographs]
    is_converted = written.convention is Convention.EMAN and set(kinds) - {"MRC", "arr"}
    if is_converted or written.convention is Convention.CRYOSPARC:
        usual = "Coordinates: y counts from the top."
        other = "Coordinates: y counts from the bottom"
        return _likelier_reading(picks, usual, _upside_down(picks), other)
    return picks


def _likelier_reading(picks: Picks, usual_note: str, points: Points, other_note: str) -> Picks:
    """Keep the usual reading, unless only the other fits the images or finds particles in them.

    `picks` has the usual reading of the coordinates, and `points` the other.
    """
    other, reason = replace(picks, points=points), ""
    strays = picks.outside.mean(), other.outside.mean()
    if strays[0] > strays[1] + _MAX_OUTSIDE:
        reason = "since only so do they fit the image"
    elif strays[1] <= strays[0] + _MAX_OUTSIDE:
        judge = CoordinateJudge(picks)
        if judge(points[judge.rows]).beats(judge(picks.points[judge.rows]), _MIN_Z_OTHER_READING):
            reason = "since the particles lie there"
    if not reason:
        return replace(picks, notes=(*picks.notes, usual_note))
    return replace(other, notes=(*picks.notes, Doubt(f"{other_note}, {reason}.")))


def _upside_down(picks: Picks) -> Points:
    heights = np.array([micrograph.shape[0] for micrograph in picks.micrographs])
    return np.column_stack([heights[picks.owners] - 1 - picks.points[:, 0], picks.points[:, 1]])


def _from_fiji(picks: Picks, *, are_points: bool) -> Picks:
    """Convert Fiji's coordinates to pixels.

    For a calibrated image Fiji writes lengths, but not their unit. The largest unit with which the
    points fit in the image is taken.
    """
    if not np.isnan(_pixel_sizes(picks)).any():
        for name, unit in _FIJI_UNITS.items():
            scaled = replace(picks, points=_in_pixels(picks, unit))
            is_finer = np.ptp(scaled.points) > np.ptp(picks.points)
            if scaled.outside.mean() <= _MAX_OUTSIDE and (
                is_finer or picks.outside.mean() > _MAX_OUTSIDE
            ):
                note = Doubt(f"Coordinates: taken as {name}, since the image is calibrated.")
                points = _fiji_pixels(scaled.points + 0.5, are_points=are_points)
                return replace(scaled, points=points, notes=(*picks.notes, note))
    return replace(picks, points=_fiji_pixels(picks.points, are_points=are_points))


def _fiji_pixels(places: Points, *, are_points: bool) -> Points:
    """Return the pixels that Fiji means: points are rounded, and areas' centres rounded down.

    Whole numbers are taken for points, even if the table has no column of areas to say so.
    """
    are_whole = np.abs(places - np.rint(places)).max() < _ROUNDING
    return np.rint(places) if are_points or are_whole else np.floor(places)


def _in_pixels(picks: Picks, unit_angstrom: float) -> Points:
    """Convert lengths, which count from the first pixel's corner, to pixel coordinates."""
    if np.isnan(sizes := _pixel_sizes(picks)).any():
        raise InputError(
            "its coordinates are lengths, but their image has no pixel size. "
            f"Give one: {QUANTITIES['pixel_size'].remedy}."
        )
    points: Points = picks.points * unit_angstrom / sizes[picks.owners, None] - 0.5
    return points


def _pixel_sizes(picks: Picks) -> Array:
    """Return each micrograph's pixel size in Å, or NaN where it is unknown."""
    given = picks.optics.pixel_size
    return np.array([given or m.source.pixel_size or np.nan for m in picks.micrographs])
