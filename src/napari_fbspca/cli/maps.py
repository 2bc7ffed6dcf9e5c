"""The command that makes one 3D map, or one for each molecule of a mixture."""

import time
from argparse import Namespace
from pathlib import Path
from typing import Any

from napari_fbspca.cli import inputs, outputs
from napari_fbspca.cli.jobs import least_confidence, running, save_work, write_selection
from napari_fbspca.errors import InputError, about
from napari_fbspca.io.images.writing import check_map_name
from napari_fbspca.io.notes import warn_of_doubts
from napari_fbspca.pipeline.classes.exports import export_table, selection_files
from napari_fbspca.pipeline.maps.files import (
    export_both_maps,
    export_half_maps,
    half_map_files,
    sharpened_file,
)
from napari_fbspca.pipeline.maps.settings import MixtureSettings
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.project.mixture import MixtureRounds
from napari_fbspca.project.rounds import Method
from napari_fbspca.project.state import Project
from napari_fbspca.project.steps import CLASSIFY, RECONSTRUCT, SEPARATE


def reconstruct(arguments: Namespace) -> None:
    started, project = time.perf_counter(), inputs.open_input(arguments)
    check_map_name(arguments.output)
    outputs.warn_of_misleading_suffix(arguments.save_model, ".npz")
    if vars(arguments).get("maps", 1) != 1:
        _reconstruct_several(arguments, project, started)
        return
    halves = half_map_files(arguments.output) if arguments.half_maps else []
    outputs.check_particle_outputs(arguments, project, arguments.save_model, *halves)
    inputs.check_options(arguments, project.stack)
    with running(arguments) as runner:
        saved = inputs.load_model(arguments, runner)
        project = inputs.configured(arguments, project, saved, RECONSTRUCT)
        project = RECONSTRUCT.ensured(project, runner)
        if project.map.density is None:
            raise InputError(f"{project.stack.name}: {project.map.summary}")
        project = _finished(arguments, project)
        remarks, figures = _write_map(
            arguments, project, arguments.output, arguments.select, runner
        )
        save_work(arguments, arguments.save_model, project, project.map.poses, runner)
    outputs.summarise(arguments, started, project, remarks, has_output=True, **figures)


def _reconstruct_several(arguments: Namespace, project: Project, started: float) -> None:
    """Separate a mixture, and write the files of each map with its number in their names."""
    with about(project.stack.name):
        count = MixtureSettings(**inputs.given_options(arguments, MixtureSettings)).maps
    names = {
        n: (_numbered(arguments.output, n), _numbered(arguments.select, n))
        for n in range(1, count + 1)
    }
    files = {n: _files_of_map(arguments, project, *own) for n, own in names.items()}
    unnumbered = Namespace(**vars(arguments) | {"output": None, "select": None})
    every = [path for own in files.values() for path in own]
    outputs.check_particle_outputs(unnumbered, project, arguments.save_model, *every)
    inputs.check_options(arguments, project.stack)
    with running(arguments) as runner:
        saved = inputs.load_model(arguments, runner)
        whole = CLASSIFY.ensured(inputs.configured(arguments, project, saved, SEPARATE), runner)
        project = SEPARATE(whole, runner)
        largest, mixture = project.current, MixtureRounds(project.rounds, whole.current)
        remarks, maps = [*mixture.lines], []
        for number, (path, selection) in names.items():
            own = project.switched(mixture.by_map.get(number, whole.current))
            if number in mixture.by_map and own.map.density is not None:
                project = _finished(arguments, own)
                notes, figures = _write_map(arguments, project, path, selection, runner)
                remarks += [f"{path.name}: {' '.join(notes)}"]
                maps.append({"output": str(path), **figures})
            else:
                remarks += [f"So {path.name} was not written."]
                earlier = [sharpened_file(path)] * arguments.overwrite
                remarks += outputs.remove_earlier(files[number] + earlier)
        if not maps:
            raise InputError(f"{whole.stack.name}: No map. {mixture.summary}")
        table = MixtureRounds(project.rounds, whole.current)
        save_work(arguments, arguments.save_model, project.switched(largest), None, runner)
        if arguments.table:
            export_table(arguments.table, table, whole.stack)
    first = Namespace(**vars(arguments) | {"output": maps[0]["output"]})
    outputs.summarise(first, started, whole, remarks, has_output=True, **maps[0], maps=maps)


def _numbered(path: Path, number: int) -> Path:
    return path and path.with_name(f"{path.stem}_{number}{path.suffix}")


def _files_of_map(
    arguments: Namespace, project: Project, path: Path, selection: Path | None
) -> list[Path]:
    halves = half_map_files(path) if arguments.half_maps else []
    return [path, *halves, *(selection_files(selection, project.stack) if selection else [])]


def _finished(arguments: Namespace, project: Project) -> Project:
    """Return the project with its map in the hand that is asked for, and set to denoise by it."""
    if arguments.flip_hand:
        project = RECONSTRUCT.put(project, RECONSTRUCT.flipped(project))
    return project.edited(method=Method.MAP)


def _write_map(
    arguments: Namespace, project: Project, path: Path, selection: Path | None, runner: Runner
) -> tuple[list[str], dict[str, Any]]:
    """Write the current round's map and what goes with it. Return notes, and figures for JSON."""
    found, stack = project.map, project.stack
    named = [*project.files, *arguments.file]
    notes = [
        *found.notes,
        *export_both_maps(path, found, overwrite=arguments.overwrite, inputs=named),
    ]
    number = project.round.map_number
    warn_of_doubts(f"{stack.name}, map {number}" if number else stack.name, notes)
    if arguments.half_maps:
        export_half_maps(half_map_files(path), found)
    chosen = found.posed(stack).select(found.poses.confidence >= least_confidence(arguments))
    figures = {
        "resolution": found.resolution,
        "reliable": found.is_reliable,
        "selected": len(chosen),
    }
    return [*notes, *write_selection(arguments, selection, chosen, runner)], figures
