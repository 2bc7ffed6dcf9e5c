"""Screening the micrographs of a folder as they arrive.

Each gets its CTF and the figures of its faults from its own pixels. The picker and the classes are
learnt on the first ones, and anew whenever those have tripled, until there are enough particles.
From then on a micrograph is picked alike, and its particles are added to the sums.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_fbspca.core.blas import single_threaded_blas
from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.notes import Doubt
from napari_fbspca.io.picks.micrographs import Micrograph, open_micrographs, stack_of_micrographs
from napari_fbspca.io.picks.picks import Picks, box_for
from napari_fbspca.io.source import Stamp, stamp_of
from napari_fbspca.io.stack import Opened, Stack
from napari_fbspca.io.watching import QUIET_SECONDS, FolderWatch
from napari_fbspca.pipeline.classes.growing import grown
from napari_fbspca.pipeline.micrographs.ctf_estimation import (
    check_micrographs,
    estimate_ctfs,
    known_optics,
    lacking_optics,
)
from napari_fbspca.pipeline.picking.candidates import Candidates
from napari_fbspca.pipeline.picking.pickers import SMALLEST_DIAMETER
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.project.fingerprint import fingerprint_of, rows_of
from napari_fbspca.project.picking import CtfSettings, Picking
from napari_fbspca.project.rounds import Selection
from napari_fbspca.project.screening import limited
from napari_fbspca.project.state import Project
from napari_fbspca.project.steps import CLASSIFY, FIT, RECONSTRUCT, SEPARATE

# The classes are learnt anew until they come from so many particles, which gives about 40 of them.
_ENOUGH_PARTICLES = 1500
# They are learnt anew when the micrographs have grown by this factor. All the earlier learning then
# costs half as much as the last.
_GROWTH = 3
_FEWEST_PICKS = 20  # No classes are learnt from fewer.
_SAME_PIXEL = 0.01  # Pixel sizes within this fraction are the same.
_PATIENCE_SECONDS = 10  # A file that cannot be read is called bad once it has stood for so long.


@dataclass(frozen=True)
class FollowSettings:
    """Where micrographs arrive, how they are read, and what is known of them."""

    opened: Opened  # its paths are the folders
    ctf: CtfSettings
    diameter: int | None = None  # in pixels; None to measure it
    box: int | None = None


class Follower:
    """Finds new micrographs, and brings a project up to date with them. It keeps no project."""

    def __init__(self, settings: FollowSettings, patience: float = _PATIENCE_SECONDS) -> None:
        self.settings, self._patience = settings, patience
        self.skipped: dict[Path, Doubt] = {}  # why each bad file was left out
        self.pending: dict[Path, Micrograph] = {}  # with their CTFs, but in no project yet
        self.is_waiting = False  # whether some file is still being written
        self._watch = FolderWatch(settings.opened.paths)
        self._failed: dict[Path, tuple[Stamp | None, Doubt]] = {}

    def look(self, project: Project | None, runner: Runner) -> list[Micrograph]:
        """Estimate the CTFs of the files that are new and written, and return their micrographs.

        They stay `pending` until a project has them.
        """
        present = project.picking.micrographs if project and project.picking else ()
        # One whose CTF was never estimated is taken as new.
        known = _stamps([m for m in present if m.row.has_ctf or m.row.measured])
        self.pending = {
            path: m for path, m in self.pending.items() if _stamps([m])[path] != known.get(path)
        }
        ages = self._watch.ages(known | _stamps([*self.pending.values()]))
        self._failed = {p: why for p, why in self._failed.items() if why[0] == stamp_of(p)}
        due = [p for p, age in ages.items() if age >= QUIET_SECONDS and p not in self._failed]
        first = next(iter([*present, *self.pending.values()]), None)
        opened = [m for path in due if (m := self._opened(path, first)) and (first := first or m)]
        found = (
            [*filter(None, runner.each("Estimating the CTFs", self._estimated, opened))]
            if opened
            else []
        )
        self.pending |= {m.source.path: m for m in found if m.source.path}
        self.skipped = {
            p: why for p, (_, why) in self._failed.items() if ages.get(p, 0) >= self._patience
        }
        self.is_waiting = bool(ages.keys() - self.pending.keys() - self.skipped.keys())
        return found

    def _opened(self, path: Path, first: Micrograph | None) -> Micrograph | None:
        """Open a file. Raise `InputError` only if the first one lacks what the user must give."""
        optics, stamp = self.settings.ctf.optics, stamp_of(path)
        try:
            micrographs = open_micrographs(replace(self.settings.opened, paths=(path,)), optics)[0]
            if first is not None or not lacking_optics(micrographs, optics):
                check_micrographs(micrographs, optics)
                _check_alike(micrographs, first or micrographs[0], self.settings)
        except InputError as error:
            self._fail(path, stamp, error)
            return None
        check_micrographs(micrographs, optics)
        return micrographs[0]

    def _estimated(self, micrograph: Micrograph) -> Micrograph | None:
        settings = self.settings.ctf
        try:
            (row,), _ = estimate_ctfs(
                [micrograph], settings.optics, Runner(), with_phase_shift=settings.has_phase_plate
            )
        except InputError as error:
            for path, stamp in micrograph.source.stamps.items():
                self._fail(path, stamp, error)
            return None
        return replace(micrograph, row=row)

    def _fail(self, path: Path, stamp: Stamp | None, error: InputError) -> None:
        reason = str(error).removeprefix(f"{path}: ")
        self._failed[path] = stamp, Doubt(f"{path.name} is skipped: {reason}")

    @staticmethod
    def is_behind(project: Project) -> bool:
        """Tell whether a project's own micrographs are still to be picked or classified."""
        matched = project.rounds[0].match_of(CLASSIFY.name)
        has_classes = matched and project.rounds[0].results[CLASSIFY.name].value.averages
        return _should_learn(replace(project, current=0), _picking(project)) or bool(
            has_classes and matched and matched.new
        )

    def with_pending(self, project: Project | None) -> Project:
        """Return the project with the pending micrographs, which are not picked yet."""
        images, picking = self._inputs(project)
        return (project or Project(images)).with_inputs(images, picking)

    def _inputs(self, project: Project | None) -> tuple[Stack, Picking]:
        """Return the project's images and picks, with the pending micrographs added."""
        arrivals, settings = [*self.pending.values()], self.settings
        if project is None or project.picking is None:
            nothing = np.zeros(0, int), np.zeros((0, 2))
            known = Picks(str(settings.opened.paths[0]), (), *nothing, kind=settings.opened.kind)
            picking = Picking(
                replace(known, optics=settings.ctf.optics), settings.diameter or SMALLEST_DIAMETER
            )
        else:
            picking = project.picking
        picking = replace(picking.with_micrographs(arrivals), ctf=settings.ctf)
        files = tuple(dict.fromkeys(filter(None, (m.source.path for m in picking.micrographs))))
        images = replace(
            stack_of_micrographs(picking.micrographs, settings.opened.paths[0]),
            pixel_size=known_optics(picking.micrographs[0], settings.ctf.optics).pixel_size,
            opened=replace(settings.opened, paths=files),
            given=settings.ctf.optics,
            kind=settings.opened.kind,
        )
        return images, picking

    def updated(self, project: Project | None, runner: Runner) -> Project:
        """Return the project with the pending micrographs, their picks and their classes."""
        arrived, (images, picking) = {*self.pending}, self._inputs(project)
        project = project or Project(images)
        current, project = project.current, project.switched(0)
        is_new = np.array([m.source.path in arrived for m in picking.micrographs])
        if _should_learn(project, picking):
            project = _learnt(project.with_inputs(images, picking), self.settings, runner)
            is_new[:] = True
        else:
            project = project.with_inputs(images, _picked(picking, np.flatnonzero(is_new), runner))
        project = limited(_caught_up(project, runner), picking.limits, is_new)
        with suppress(InputError):  # The limits may have dropped all particles of that round.
            return project.switched(current)
        return project


def check_can_follow(picking: Picking) -> None:
    """Refuse picks that further micrographs could not get alike, and images that are in no file."""
    if picking.known.listed or picking.labels is not None:
        raise InputError(
            "These picks come from a file, so new micrographs cannot be picked alike. Open the "
            "folder itself."
        )
    if not all(m.source.path and m.source.shape[0] == 1 for m in picking.micrographs):
        raise InputError("Only a folder with a file for each micrograph can be followed. Open one.")


def _stamps(micrographs: Sequence[Micrograph]) -> dict[Path, Stamp | None]:
    return {path: stamp for m in micrographs for path, stamp in m.source.stamps.items()}


def _check_alike(own: Sequence[Micrograph], first: Micrograph, settings: FollowSettings) -> None:
    if len(own) > 1:
        raise InputError(f"it has {len(own):,} images that are not summed. Save each on its own.")
    size, wanted = (known_optics(m, settings.ctf.optics).pixel_size or 1 for m in (own[0], first))
    if not math.isclose(size, wanted, rel_tol=_SAME_PIXEL):
        raise InputError(
            f"its pixels have {size:g} Å, and the others {wanted:g} Å. Screen it apart."
        )
    if min(own[0].shape) < min(first.shape) / 2:
        raise InputError("it is under half as wide as the others. Screen it apart.")


def _picking(project: Project) -> Picking:
    assert project.picking is not None
    return project.picking


def _should_learn(project: Project, picking: Picking) -> bool:
    """Tell whether to pick and classify anew. That is never done over the user's own work."""
    own = project.round
    rows = [m.row for m in picking.micrographs if not m.row.is_dropped]
    if not (kept := len(rows)) or not all(row.has_ctf for row in rows):
        return False
    if (matched := own.match_of(CLASSIFY.name)) and matched.has_other_optics:
        return True
    if own.classes is None or own.classes.averages is None:
        return kept >= _GROWTH * picking.learnt_from
    learnt = len(project.particles) * picking.learnt_from / kept
    is_due = 0 < _GROWTH * picking.learnt_from <= kept and learnt < _ENOUGH_PARTICLES
    is_own = own.is_sorted_by_hand or len(project.rounds) > 1 or len(own.results) > 2
    return is_due and not is_own


def _learnt(project: Project, settings: FollowSettings, runner: Runner) -> Project:
    """Pick, fit and classify all micrographs that are kept."""
    picking = _picking(project)
    kept = [n for n, m in enumerate(picking.micrographs) if not m.row.is_dropped]
    found = picking.candidates
    is_edited = (
        any(picking.edits) or picking.by_averages or (found and picking.threshold != found.proposed)
    )
    if is_edited:
        unpicked = np.setdiff1d(kept, found.owners if found else picking.owners)
        picking = _picked(picking, unpicked, runner)
    else:
        diameter = settings.diameter or picking.measured_diameter(runner)
        picking = replace(picking, diameter=diameter, box=None)
        picking = picking.with_candidates(picking.search(runner))
    picking = replace(picking, learnt_from=len(kept))
    if len(picking.boxed_points) < _FEWEST_PICKS:
        return project.with_picking(picking)
    if picking.box is None:
        picking = picking.extracted(settings.box or box_for(picking.diameter))
    project = CLASSIFY(FIT(project.with_picking(picking), runner), runner)
    return project.edited(selection=Selection.proposed(project.classes.assignments))


def _picked(picking: Picking, numbers: Array, runner: Runner) -> Picking:
    """Pick some micrographs like the others. Nothing is picked before the first learning."""
    if not len(numbers) or not (picking.candidates or len(picking.points)):
        return picking
    picker = picking.candidates.picker if picking.candidates else None
    if picker is None or picker.diameter != picking.diameter:
        picker = picking.search(runner).picker
    assert picker is not None
    micrographs = [picking.micrographs[number] for number in numbers]
    found = Candidates.of([*runner.each("Picking", picker, micrographs)], picker.threshold)
    return picking.with_more(replace(found, owners=numbers[found.owners], picker=picker))


def _caught_up(project: Project, runner: Runner) -> Project:
    """Add the particles that the classes do not know yet to them and to their model."""
    own, matched = project.round, project.round.match_of(CLASSIFY.name)
    if matched is None or (old := own.results[CLASSIFY.name]).value.averages is None:
        return project
    present = fingerprint_of(project.stack)
    is_new = matched.rows < 0 if old.sums else np.ones(len(present), bool)
    if not is_new.any():
        return project
    with single_threaded_blas():
        classes, sums = grown(old.value, old.sums, project.stack.select(is_new), runner)
    particles = present.at(is_new, after=old.particles if old.sums else None)
    rows = rows_of(particles.keys, old.particles.keys)
    values: dict[str, Any] = {FIT.name: classes.fitted, CLASSIFY.name: classes}
    for name in own.results.keys() & {RECONSTRUCT.name, SEPARATE.name}:
        values[name] = own.results[name].value.at(
            rows_of(particles.keys, own.results[name].particles.keys)
        )
    if RECONSTRUCT.name in values:
        values[RECONSTRUCT.name] = replace(values[RECONSTRUCT.name], classes=classes, leftover=None)
    results = {
        name: replace(own.results[name], value=value, particles=particles, skipped=0)
        for name, value in values.items()
    }
    results[CLASSIFY.name] = replace(results[CLASSIFY.name], sums=sums)
    chosen = own.selection and own.selection.at(rows)
    if chosen and not own.is_sorted_by_hand and not chosen.threshold:
        chosen = Selection.proposed(classes.assignments)
    return project.edited(results={**own.results, **results}, selection=chosen)
