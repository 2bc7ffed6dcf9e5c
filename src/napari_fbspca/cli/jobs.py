"""The commands that analyse particles and write files: `denoise`, `classify` and `reconstruct`."""

import time
from argparse import Namespace
from dataclasses import replace

import numpy as np

from napari_fbspca.cli import inputs, outputs
from napari_fbspca.cli.progress import ProgressBar
from napari_fbspca.errors import InputError, about
from napari_fbspca.io.images.files import has_suffix
from napari_fbspca.io.images.writing import check_map_name, check_stack_name
from napari_fbspca.io.notes import warn_of_doubts
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes.exports import export_averages, export_table
from napari_fbspca.pipeline.classes.in_register import export_aligned
from napari_fbspca.pipeline.classes.selection import export_selection
from napari_fbspca.pipeline.maps.exports import (
    export_half_maps,
    export_map,
    half_map_files,
)
from napari_fbspca.pipeline.pca.denoise import Denoiser
from napari_fbspca.pipeline.pca.kept_batches import KeptBatches
from napari_fbspca.pipeline.pca.model_file import save_model
from napari_fbspca.pipeline.report.page import write_report
from napari_fbspca.pipeline.running.cluster import runner_at
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.pipeline.snapshot import ResultSnapshot
from napari_fbspca.pipeline.work_file import SavedWork
from napari_fbspca.wording import counted


def denoise(arguments: Namespace) -> None:
    started, stack = time.perf_counter(), inputs.open_input(arguments)
    check_stack_name(arguments.output)
    outputs.check_outputs(arguments, stack, arguments.save_model)
    outputs.warn_of_misleading_suffix(arguments.save_model, ".npz")
    choice = inputs.chosen_filter(arguments)
    inputs.check_options(arguments, stack)
    with ProgressBar() as progress, runner_at(arguments.scheduler, progress) as runner:
        kept = KeptBatches() if arguments.method == "wiener" else None
        work = inputs.fit_or_load(arguments, stack, runner, choice.include | choice.exclude, kept)
        with about(stack.name):
            snapshot = ResultSnapshot(stack, work.fitted, Denoiser.of(work.fitted, choice))
            remarks = list[str]()
        if arguments.method != "map":  # A map's notes include the CTF warnings.
            warn_of_doubts(stack.name, work.fitted.ctf_warnings)
        if arguments.save_model:
            save_model(arguments.save_model, work.fitted)
        if arguments.method != "wiener":
            snapshot, remarks = _with_class_or_map_denoiser(arguments, snapshot, work, runner)
        snapshot.denoiser.to_file(stack, arguments.output, runner, kept)
        if arguments.report:
            write_report(arguments.report, snapshot, runner)
    outputs.summarise(arguments, started, snapshot, remarks)


def _with_class_or_map_denoiser(
    arguments: Namespace, plain: ResultSnapshot, work: SavedWork, runner: Runner
) -> tuple[ResultSnapshot, list[str]]:
    """Return the snapshot with the denoiser of --method classes or map, and remarks for the user.

    Saved classes or a saved map may come from another stack. They then only denoise, and are not
    put into the snapshot.
    """
    stack, found = plain.stack, None
    if arguments.method == "map":
        found = inputs.map_for(arguments, stack, work, runner, of_any_stack=True)
        warn_of_doubts(stack.name, found.notes)
        classes, mask = found.classes, found.selected
    else:
        classes = inputs.classes_for(arguments, stack, work, runner, of_any_stack=True)
        mask = np.ones(len(stack), bool)
    snapshot = replace(plain, denoiser=(found or classes).denoiser())
    remarks = [(found or classes).summary]
    if found and found.density is None:
        remarks.append("So the Wiener filter is used.")
    elif found and found.is_rejected:
        remarks.append("So the classes denoise in its place.")
    if not classes.belongs_to(stack):
        return snapshot, ["Learnt from another stack:", *remarks]
    return replace(snapshot, classification=classes, mask=mask, reconstruction=found), remarks


def classify(arguments: Namespace) -> None:
    started, stack = time.perf_counter(), inputs.open_input(arguments)
    if not has_suffix(arguments.output, (".npz",)):
        raise InputError(
            f"{arguments.output}: end this name in .npz. For averages, use --averages."
        )
    for path in filter(None, [arguments.averages, arguments.aligned]):
        check_stack_name(path)
    outputs.check_particle_outputs(arguments, stack, arguments.averages, arguments.aligned)
    inputs.check_options(arguments, stack)
    with ProgressBar() as progress, runner_at(arguments.scheduler, progress) as runner:
        work = inputs.fit_or_load(arguments, stack, runner)
        warn_of_doubts(stack.name, work.fitted.ctf_warnings)
        classes = inputs.classes_for(arguments, stack, work, runner)
        mask = classes.assignments.confidence >= arguments.min_confidence
        snapshot = ResultSnapshot(stack, work.fitted, Denoiser.of(work.fitted), classes, mask)
        snapshot.work.save(arguments.output)
        if arguments.table:
            export_table(arguments.table, classes.assignments, stack)
        if arguments.report:
            write_report(arguments.report, snapshot, runner)
        remarks = [classes.summary]
        if arguments.averages:
            remarks += export_averages(arguments.averages, classes, stack, runner)
        if arguments.aligned:
            remarks += export_aligned(arguments.aligned, classes, stack, runner)
        remarks += _select(arguments, snapshot.selected, runner)
    counts = {"classes": len(classes.counts), "selected": int(mask.sum())}
    outputs.summarise(arguments, started, snapshot, remarks, has_output=True, **counts)


def reconstruct(arguments: Namespace) -> None:
    started, stack = time.perf_counter(), inputs.open_input(arguments)
    check_map_name(arguments.output)
    halves = half_map_files(arguments.output) if arguments.half_maps else []
    outputs.check_particle_outputs(arguments, stack, arguments.save_model, *halves)
    outputs.warn_of_misleading_suffix(arguments.save_model, ".npz")
    inputs.check_options(arguments, stack)
    with ProgressBar() as progress, runner_at(arguments.scheduler, progress) as runner:
        found = inputs.map_for(
            arguments, stack, inputs.fit_or_load(arguments, stack, runner), runner
        )
        if found.density is None:
            raise InputError(f"{stack.name}: {found.summary}")
        warn_of_doubts(stack.name, found.notes)
        snapshot = ResultSnapshot(
            stack, found.fitted, found.denoiser(), found.classes, found.selected, found
        )
        export_map(arguments.output, found)
        if halves:
            export_half_maps(halves, found)
        if arguments.save_model:
            snapshot.work.save(arguments.save_model)
        if arguments.table:
            export_table(arguments.table, found.poses, stack)
        if arguments.report:
            write_report(arguments.report, snapshot, runner)
        chosen = found.posed(stack).select(found.poses.confidence >= arguments.min_confidence)
        remarks = [*found.notes, *_select(arguments, chosen, runner)]
    figures = {
        "resolution": found.resolution,
        "reliable": found.is_reliable,
        "selected": len(chosen),
    }
    outputs.summarise(arguments, started, snapshot, remarks, has_output=True, **figures)


def _select(arguments: Namespace, chosen: Stack, runner: Runner) -> list[str]:
    """Write the chosen particles if --select is given, and return remarks for the user."""
    remarks = [f"Selected: {counted(len(chosen), 'particle')}."]
    if arguments.select:
        remarks += export_selection(arguments.select, chosen, runner, overwrite=arguments.overwrite)
    return remarks
