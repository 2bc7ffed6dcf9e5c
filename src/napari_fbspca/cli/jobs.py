"""The commands that analyse particles and write files."""

import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_fbspca.cli import inputs, outputs
from napari_fbspca.cli.outputs import ProgressBar
from napari_fbspca.core.classes.confidence import MIN_CONFIDENCE
from napari_fbspca.core.pca.choice import FilterChoice
from napari_fbspca.errors import InputError, about
from napari_fbspca.io.images.writing import check_stack_name
from napari_fbspca.io.notes import warn_of_doubts
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes.classification import Classification
from napari_fbspca.pipeline.classes.exports import (
    export_aligned,
    export_averages,
    export_deviations,
    export_selection,
    export_table,
)
from napari_fbspca.pipeline.classes.settings import ClassSettings
from napari_fbspca.pipeline.maps.reconstruction import Reconstruction
from napari_fbspca.pipeline.maps.settings import MapSettings
from napari_fbspca.pipeline.particle_table import HasColumns
from napari_fbspca.pipeline.pca.denoise import KeptBatches
from napari_fbspca.pipeline.pca.model_file import save_model
from napari_fbspca.pipeline.running.cluster import runner_at
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.pipeline.variability.exports import export_series, series_files
from napari_fbspca.pipeline.variability.masks import read_mask
from napari_fbspca.pipeline.variability.modes import ModeSettings
from napari_fbspca.project import repeating
from napari_fbspca.project.report.page import write_report
from napari_fbspca.project.rounds import Method, Round, Selection
from napari_fbspca.project.saved import SavedProject, is_project_file
from napari_fbspca.project.state import Project
from napari_fbspca.project.steps import CLASSIFY, FIND_MODES, FIT, STEPS, Step
from napari_fbspca.wording import counted


@contextmanager
def running(arguments: Namespace) -> Iterator[Runner]:
    with ProgressBar() as progress, runner_at(arguments.scheduler, progress) as runner:
        yield runner


def denoise(arguments: Namespace) -> None:
    started, project = time.perf_counter(), inputs.open_input(arguments)
    stack = project.stack
    check_stack_name(arguments.output)
    outputs.check_outputs(arguments, project, arguments.save_model)
    outputs.warn_of_misleading_suffix(arguments.save_model, ".npz")
    method, choice = _chosen_denoising(arguments, project.round)
    inputs.check_options(arguments, stack)
    with running(arguments) as runner:
        saved, last = inputs.load_model(arguments, runner), STEPS.get(method, FIT)
        if saved and saved.round.members:  # All of FILE is denoised, not a round's selection.
            saved = replace(saved, rounds={0: saved.round.alone()}, current=0)
        project = inputs.configured(arguments, project, saved, last)
        kept = KeptBatches() if method is Method.WIENER else None
        project = FIT.ensured(project, runner, wanted=choice.include | choice.exclude, kept=kept)
        if method is not Method.MAP:  # A map's notes include the CTF warnings.
            warn_of_doubts(stack.name, project.fitted.ctf_warnings)
        if arguments.save_model:
            save_model(arguments.save_model, project.fitted)
        found, remarks = _from_another_stack(arguments, saved, project, last), list[str]()
        if found is not None:
            denoiser, remarks = found.denoiser(), ["Learnt from another stack:"]
        else:
            project = last.ensured(project, runner).edited(method=method, choice=choice)
            with about(stack.name):
                denoiser, found = project.round.denoiser, project.round.value(method)
        remarks += _describe_borrowing(stack, found)
        denoiser.to_file(project.stack, arguments.output, runner, kept)
        if arguments.report:
            write_report(arguments.report, project, runner, denoiser)
    outputs.summarise(arguments, started, project, remarks)


def _chosen_denoising(arguments: Namespace, own: Round) -> tuple[Method, FilterChoice]:
    """Return the method and the Wiener filter's options. Refuse options that would be ignored."""
    given = inputs.given_options(arguments, FilterChoice)
    method = Method(arguments.method or (Method.WIENER if given else own.method_in_use))
    is_filtered = FilterChoice(**given) != FilterChoice()
    unused = {
        Method.WIENER: _has_class_or_map_options(arguments),
        Method.CLASSES: is_filtered or "symmetry" in arguments or "reference" in arguments,
        Method.MAP: is_filtered,
    }
    if unused[method]:
        raise InputError(f"some options do not apply to --method {method}. Leave them out.")
    return method, FilterChoice(**given) if given else own.choice


def _has_class_or_map_options(arguments: Namespace) -> bool:
    return any(inputs.given_options(arguments, kind) for kind in (ClassSettings, MapSettings))


def _from_another_stack(
    arguments: Namespace, saved: SavedProject | None, project: Project, step: Step[Any]
) -> Classification | Reconstruction | None:
    """Return the classes or the map of --model that are to denoise other particles, if any."""
    if saved is None or step.holds(project) or _has_class_or_map_options(arguments):
        return None
    result = saved.round.results.get(step.name)
    return result.value if result else None


def _describe_borrowing(stack: Stack, found: Classification | Reconstruction | None) -> list[str]:
    """Return remarks on the classes or the map that denoise, and warn of a map's doubts."""
    if not isinstance(found, Reconstruction):
        return [found.summary] if found else []
    warn_of_doubts(stack.name, found.notes)
    if found.density is None:
        return [found.summary, "So the Wiener filter is used."]
    return [found.summary, *["So the classes denoise in its place."] * found.is_rejected]


def classify(arguments: Namespace) -> None:
    started, project = time.perf_counter(), inputs.open_input(arguments)
    outputs.check_project_name(arguments.output, " For averages, use --averages.")
    stacks = arguments.averages, arguments.without_symmetry, arguments.deviations, arguments.aligned
    for path in filter(None, stacks):
        check_stack_name(path)
    outputs.check_particle_outputs(arguments, project, *stacks)
    inputs.check_options(arguments, project.stack)
    with running(arguments) as runner:
        saved = inputs.load_model(arguments, runner)
        project = FIT.ensured(inputs.configured(arguments, project, saved, CLASSIFY), runner)
        warn_of_doubts(project.stack.name, project.fitted.ctf_warnings)
        project = CLASSIFY.ensured(project, runner)
        if arguments.min_confidence is not None or project.round.selection is None:
            project = project.edited(selection=Selection(threshold=least_confidence(arguments)))
        classes, stack = project.classes, project.stack
        save_work(arguments, arguments.output, project, classes.assignments, runner)
        remarks = [classes.summary]
        if arguments.averages:
            remarks += export_averages(arguments.averages, classes, stack, runner)
        if path := arguments.without_symmetry:
            remarks += export_averages(path, classes, stack, runner, with_symmetry=False)
        if arguments.deviations:
            export_deviations(arguments.deviations, classes)
        if arguments.aligned:
            remarks += export_aligned(arguments.aligned, classes, stack, runner)
        remarks += write_selection(arguments, arguments.select, project.selected, runner)
    counts = {"classes": len(classes.counts), "selected": int(project.round.mask.sum())}
    outputs.summarise(arguments, started, project, remarks, has_output=True, **counts)


def variability(arguments: Namespace) -> None:
    started, project = time.perf_counter(), inputs.open_input(arguments)
    series = series_files(arguments.output, arguments.steps, is_3d=arguments.in_3d)
    outputs.check_outputs(arguments, project, arguments.table, arguments.save_model, *series[1:])
    outputs.warn_of_misleading_suffix(arguments.table, ".csv")
    outputs.warn_of_misleading_suffix(arguments.save_model, ".npz")
    inputs.check_options(arguments, project.stack)
    if arguments.mode < 1:
        raise InputError(f"--mode is {arguments.mode}, but modes count from 1.")
    if arguments.labels if arguments.in_3d else {"symmetry", "reference"} & {*vars(arguments)}:
        raise InputError("--labels is for 2D; --symmetry and --reference need --3d. Leave one out.")
    mask = arguments.mask and read_mask(arguments.mask, is_3d=arguments.in_3d)
    settings = ModeSettings(arguments.in_3d, arguments.labels and tuple(arguments.labels))
    with running(arguments) as runner:
        saved, basis = inputs.load_model(arguments, runner), FIND_MODES.needs(settings)
        project = basis.ensured(inputs.configured(arguments, project, saved, basis), runner)
        if project.round.selection is None:
            project = project.selecting(threshold=MIN_CONFIDENCE)
        with about(project.stack.name):
            if settings.is_3d and not project.map.is_reliable:
                raise InputError(f"modes in 3D need a reliable map. {project.map.summary}")
            project = FIND_MODES(FIND_MODES.configured(project, settings), runner, mask=mask)
        found, name, remarks = project.modes, project.stack.name, [*project.modes.notes]
        warn_of_doubts(name, found.notes)
        save_work(arguments, arguments.save_model, project, found, runner)
        if arguments.mode > max(1, len(found)):
            raise InputError(f"{name}: there is no mode {arguments.mode}. {found.summary}")
        if len(found):
            remarks += export_series(arguments.output, found, arguments.mode - 1, arguments.steps)
        else:
            remarks += outputs.remove_earlier(series)
    outputs.summarise(
        arguments, started, project, remarks, has_output=len(found) > 0, modes=len(found)
    )


def repeat(arguments: Namespace) -> None:
    started, opened = time.perf_counter(), inputs.opened_files(arguments)
    outputs.check_project_name(arguments.output)
    outputs.check_outputs(arguments, None)
    with running(arguments) as runner:
        done = SavedProject.load(arguments.project, runner)
        if FIT.name not in done.round.results:
            raise InputError(f"{arguments.project}: it has no result to repeat. Press Run first.")
        if is_project_file(opened.paths):
            if (images := inputs.open_input(arguments).images).opened is None:
                raise InputError(f"{opened.paths[0]}: its images are in no file. Save them first.")
            opened = images.opened
        project, remarks = repeating.repeat(done, opened, inputs.given_optics(arguments), runner)
        warn_of_doubts(project.stack.name, remarks)
        outputs.check_outputs(arguments, project)
        save_work(arguments, arguments.output, project, None, runner)
    remarks += [found.summary for found in (project.round.classes, project.round.map) if found]
    outputs.summarise(arguments, started, project, remarks)


def least_confidence(arguments: Namespace) -> float:
    return float(MIN_CONFIDENCE if arguments.min_confidence is None else arguments.min_confidence)


def save_work(
    arguments: Namespace,
    path: Path | None,
    project: Project,
    table: HasColumns | None,
    runner: Runner,
) -> None:
    """Write the project to `path`, the table and the report, as far as they are asked for."""
    project.stack.check_unchanged()
    if path is not None:
        SavedProject.of(project).save(path)
    if table is not None and arguments.table:
        export_table(arguments.table, table, project.stack)
    if arguments.report:
        write_report(arguments.report, project, runner)


def write_selection(
    arguments: Namespace, path: Path | None, chosen: Stack, runner: Runner
) -> list[str]:
    """Write the chosen particles if there is a path, and return remarks for the user."""
    remarks = [f"Selected: {counted(len(chosen), 'particle')}."]
    if path:
        remarks += export_selection(path, chosen, runner, overwrite=arguments.overwrite)
    return remarks
