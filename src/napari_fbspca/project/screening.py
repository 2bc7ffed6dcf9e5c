"""The verdicts on a project's micrographs, and dropping micrographs by them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_fbspca.core.caching import remembered
from napari_fbspca.core.classes.confidence import MIN_CONFIDENCE
from napari_fbspca.core.types import Array
from napari_fbspca.io.picks.picks import Picks
from napari_fbspca.pipeline.micrographs.screening import Limit, Screening
from napari_fbspca.project.fingerprint import fingerprint_of, image_keys, rows_of
from napari_fbspca.project.picking import Picking
from napari_fbspca.project.rounds import Result
from napari_fbspca.project.state import Project


def screening_of(project: Project) -> Screening | None:
    """Return the verdicts, or None if the particles were not cut from micrographs."""
    result, picking = project.rounds[0].results.get("classes"), project.picking
    if picking is not None:
        return _with_classes(picking, result) if result and picking.box else _unclassified(picking)
    if (picks := Picks.of(project.particles)) is None:
        return None
    return _screening(picks, result, fingerprint_of(project.particles).keys)


def limited(project: Project, limits: Sequence[Limit], among: Array | None = None) -> Project:
    """Drop the micrographs past any limit, of all or of a mask, and keep the limits for later."""
    picking, screening = project.picking, screening_of(project)
    assert picking is not None
    assert screening is not None
    is_past = np.zeros(len(picking.micrographs), bool)
    for limit in limits:
        is_past |= limit.drops(screening.columns) & screening.is_kept
    numbers = np.flatnonzero(is_past if among is None else is_past & among).tolist()
    if not numbers and {*limits} <= {*picking.limits}:
        return project
    # A new limit takes the place of an earlier one on the same side of its column.
    sides = {(limit.key, limit.is_upper): limit for limit in (*picking.limits, *limits)}
    picking = replace(picking.keeping(numbers, kept=False), limits=tuple(sides.values()))
    return project.with_picking(picking)


@remembered
def _unclassified(picking: Picking) -> Screening:
    found = _screening(picking.picks, None, picking.placed)
    if len(picking.points) or picking.candidates:
        return found
    return replace(found, columns={**found.columns, "picks": found.columns["good"]})


@remembered
def _with_classes(picking: Picking, result: Result) -> Screening:
    """Look up all picks in the classes, also those of micrographs that have been dropped since."""
    assert picking.box is not None
    return _screening(picking.picks, result, image_keys(picking.picks.bare_boxes(picking.box)))


def _screening(picks: Picks, result: Result | None, keys: Array) -> Screening:
    count = len(picks.micrographs)
    totals, good = np.bincount(picks.owners, minlength=count).astype(float), np.full(count, np.nan)
    if result is not None:
        rows = rows_of(keys, result.particles.keys)
        is_good = (result.value.assignments.confidence[rows] >= MIN_CONFIDENCE) & (rows >= 0)
        known = np.bincount(picks.owners, rows >= 0, count)
        is_empty = (totals == 0) & [not m.row.is_dropped for m in picks.micrographs]
        # A few picks that were added since do not leave a micrograph unjudged.
        good = np.where(
            (2 * known > totals) | is_empty, np.bincount(picks.owners, is_good, count), good
        )
    return Screening.of(picks.micrographs, totals, good)
