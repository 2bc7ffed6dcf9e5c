"""Doing again what a project's steps have done: on other files, or from the command line."""

import os
import shlex
import subprocess
from dataclasses import replace
from pathlib import Path

from napari_fbspca.core.pca.choice import FilterChoice
from napari_fbspca.errors import InputError
from napari_fbspca.io.notes import Doubt
from napari_fbspca.io.opening import open_again
from napari_fbspca.io.optics import Optics
from napari_fbspca.io.picks.micrographs import are_micrographs
from napari_fbspca.io.stack import Opened
from napari_fbspca.options import flags_for
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.project.mixture import MixtureRounds
from napari_fbspca.project.picking import Picking
from napari_fbspca.project.rounds import Method, Round, Selection
from napari_fbspca.project.saved import SavedProject
from napari_fbspca.project.state import Project, lineage
from napari_fbspca.project.steps import CLASSIFY, FIND_MODES, FIT, STEPS


def repeat(
    done: SavedProject, opened: Opened, optics: Optics, runner: Runner
) -> tuple[Project, list[str]]:
    """Apply the steps that led to a project's current round to other files.

    The files are read as the project's were, unless `opened` and `optics` say otherwise. What the
    user did to single picks, particles or classes cannot carry over; the notes say what was done.
    """
    project = _opened_like(done, opened, done.optics | optics)
    notes: list[str] = []
    then, first = done.picking and done.picking.bare, done.rounds[0].results.get(FIT.name)
    if then and then.box and (project.picking or are_micrographs(project.images)):
        project = project.with_picking(_picked_like(then, project, runner, notes))
    elif project.picking and first:  # Coordinates, for a project on extracted particles.
        box = project.picking.known.box or min(first.value.geometry.shape)
        project = project.with_picking(project.picking.extracted(box))
    elif (
        are_micrographs(project.images)
        and first
        and first.value.geometry.shape != project.images.shape[1:]
    ):
        raise InputError(
            f"{project.images.name}: these are whole images, but the project has picked none. "
            "Give particles or coordinates."
        )
    for place, own in enumerate(lineage(done.rounds, done.current)):
        project = (_gone_on(project, own) if place else project).edited(name=own.name)
        number = project.current
        if len(own.left_out):
            notes.append(Doubt(f"In {own.name}, a lasso had dropped particles. Draw it again."))
        for name, step in STEPS.items():
            if (result := own.results.get(name)) is None:
                continue
            if result.model_file is not None:
                project = FIT.borrowed(project, result.value, result.model_file)
                continue
            settings = result.settings
            settings = replace(settings, labels=None) if step is FIND_MODES else settings
            project = step.ensured(step.configured(project, settings), runner).switched(number)
            if step is CLASSIFY and own.selection:
                project = project.edited(selection=_selected_like(own, project, notes))
        project = project.edited(choice=own.choice, method=own.method)
        project = project.edited(conditions=own.conditions, cuts=own.cuts)
    return project, notes


def _gone_on(project: Project, like: Round) -> Project:
    """Go to the round that stands for one of another project: a map's, or the selection's."""
    if like.map_number is None:
        return project.continued() if project.round.has_selection else project
    mixture = MixtureRounds(project.rounds, project.current)
    if project.round.mixture is None:  # The other project has been classified again since.
        raise InputError(f"{like.name}: its separation is gone. Repeat from its parent's round.")
    if like.map_number not in mixture.by_map:
        raise InputError(f"{project.images.name}: {mixture.summary}")
    return project.switched(mixture.by_map[like.map_number])


def _opened_like(done: SavedProject, opened: Opened, optics: Optics) -> Project:
    if (then := done.inputs.opened or next(iter(done.inputs.parts), None)) is not None:
        unset = {name for name, value in vars(opened).items() if value is None or value is False}
        opened = replace(opened, **{name: getattr(then, name) for name in unset - {"data_dir"}})
    return Project(open_again(opened, optics)) if opened.box else Project.opening(opened, optics)


def _picked_like(then: Picking, project: Project, runner: Runner, notes: list[str]) -> Picking:
    """Estimate the CTFs, pick and extract, as far as the files do not bring CTFs and picks."""
    assert then.box is not None
    picking = replace(project.picking or Picking.of(project.images), diameter=then.diameter)
    picking = picking.with_kind(then.known.kind)
    if then.ctf and not picking.has_ctf:
        optics = then.ctf.optics | project.images.given
        picking, remarks = picking.with_ctfs(replace(then.ctf, optics=optics), runner)
        notes += remarks
    if not len(picking.points):
        picking = picking.with_candidates(picking.search(runner))
        if then.candidates and not then.by_averages:
            is_moved = then.threshold != then.candidates.proposed
            picking = picking.at_threshold(then.threshold) if is_moved else picking
        else:
            notes.append(
                Doubt("The particles were picked by their diameter, unlike the project's.")
            )
    return picking.extracted(then.box, then.is_inverted)


def _selected_like(own: Round, project: Project, notes: list[str]) -> Selection:
    """Return a round's selection for other classes. Classes of junk stand for the dropped ones."""
    assert own.selection is not None
    then, proposed = own.selection, Selection.proposed(project.classes.assignments)
    if not (then.dropped or then.region is not None or then.saved is not None):
        return Selection(threshold=then.threshold)
    notes.append(
        f"In {own.name}, the classes of junk were dropped, in place of those chosen in the "
        "project. Look through them."
    )
    return replace(proposed, threshold=then.threshold)


def command_for(project: Project, scheduler: str, file: Path | None) -> str:
    """Return the command that writes the denoised stack, quoted for this system's shell.

    Where flags cannot say how the result was made, it reads the project from its `file`.
    """
    own, method = project.round, project.round.method_in_use
    reading = _reading_flags(project)
    if reading is None or method is Method.MAP:  # No flag can give a map's selection.
        words = [str(file or "SAVE-THE-PROJECT-FIRST.npz")]
    elif (model := own.results[FIT.name].model_file) is not None:
        words = [*reading, "--model", str(model)]
    else:
        settings = replace(project.fitted.settings, radius=project.fitted.geometry.radius)
        words = reading + flags_for(settings, FIT.default)
    words = ["fbspca", "denoise", *words, "-o", "denoised.mrcs"]
    words += (
        flags_for(own.choice, FilterChoice()) if method is Method.WIENER else ["--method", method]
    )
    if method is Method.CLASSES and reading is not None:
        # Without any of these flags, a saved model's own classes would be used.
        flags = flags_for(project.classes.settings, CLASSIFY.settled(CLASSIFY.default, project))
        words += flags or ["--seed", str(project.classes.settings.seed)]
    words += ["--scheduler", scheduler] * bool(scheduler)
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def _reading_flags(project: Project) -> list[str] | None:
    """Return the arguments that open the round's particles, or None if none can."""
    stack = project.stack
    if stack is not project.images or not (stack.opened or stack.path):
        return None
    assert stack.path is not None
    opened = stack.opened or Opened((stack.path,), None, None, channel=stack.channel)
    words = [str(path) for path in opened.paths]
    for name, value in (vars(opened) | stack.given.stated).items():
        if name == "signed_bytes":
            words += [] if value is None else ["--bytes", "signed" if value else "unsigned"]
        elif name == "series":
            words += ["--series", ",".join(map(str, opened.series))] if opened.series else []
        elif name == "level":
            words += ["--no-level"] * (not value)
        elif name not in ("paths", "kind") and value is not None and value is not False:
            words += [f"--{name.replace('_', '-')}", *[str(value)] * (value is not True)]
    return words
