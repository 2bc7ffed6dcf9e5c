"""The commands that compute something and write it to files."""

import json
import time
import warnings
from argparse import Namespace
from collections.abc import Collection
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from napari_fbspca.cli.progress import ProgressBar
from napari_fbspca.core.pca.choice import Choice
from napari_fbspca.core.pca.spectrum import Component
from napari_fbspca.errors import InputError, InputWarning, about
from napari_fbspca.io.atomic import check_target
from napari_fbspca.io.images.files import IMAGE_SUFFIXES, has_suffix
from napari_fbspca.io.images.writing import check_stack_name
from napari_fbspca.io.opening import open_stack
from napari_fbspca.io.optics import QUANTITIES
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes import exports as class_exports
from napari_fbspca.pipeline.classes.class_file import load_saved, save_classes
from napari_fbspca.pipeline.classes.classification import Classification
from napari_fbspca.pipeline.classes.classify import check_settings
from napari_fbspca.pipeline.classes.classify import classify as find_classes
from napari_fbspca.pipeline.classes.selection import export_selection, selection_files
from napari_fbspca.pipeline.classes.settings import ClassSettings
from napari_fbspca.pipeline.outcome import Outcome
from napari_fbspca.pipeline.pca.compatibility import check_saved_model
from napari_fbspca.pipeline.pca.denoise import Denoiser
from napari_fbspca.pipeline.pca.describing import headline
from napari_fbspca.pipeline.pca.fit import fit
from napari_fbspca.pipeline.pca.fitted import Fitted
from napari_fbspca.pipeline.pca.model_file import save_model
from napari_fbspca.pipeline.pca.settings import Settings
from napari_fbspca.pipeline.report.page import check_report_name, write_report
from napari_fbspca.pipeline.running.cluster import runner_at
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.wording import counted


def denoise(arguments: Namespace) -> None:
    started, stack = time.perf_counter(), open_input(arguments)
    check_stack_name(arguments.output)
    _check_outputs(arguments, stack, arguments.output, arguments.save_model)
    _doubt_the_name(arguments.save_model, ".npz")
    choice, by_classes = _choice(arguments), arguments.method == "classes"
    check_settings(_class_settings(arguments), stack)
    with ProgressBar() as progress, runner_at(arguments.scheduler, progress) as runner:
        fitted, classes = _model(arguments, stack, runner, choice.include | choice.exclude)
        with about(stack.name):
            denoiser, remarks = Denoiser.of(fitted, choice), []
        if arguments.save_model:
            save_model(arguments.save_model, fitted)
        if by_classes:
            if classes is None or _given(arguments, ClassSettings):
                classes = find_classes(stack, fitted, _class_settings(arguments), runner)
            denoiser, remarks = classes.denoiser(), [classes.summary]
        denoiser.to_file(stack, arguments.output, runner)
        if arguments.report:
            own = classes if by_classes and classes and classes.belongs_to(stack) else None
            outcome = Outcome(stack, fitted, denoiser, own, np.ones(len(stack), bool))
            write_report(arguments.report, outcome, runner)
    _summarise(arguments, started, stack, fitted, remarks)


def classify(arguments: Namespace) -> None:
    started, stack = time.perf_counter(), open_input(arguments)
    _check_classify(arguments, stack)
    with ProgressBar() as progress, runner_at(arguments.scheduler, progress) as runner:
        fitted, classes = _model(arguments, stack, runner)
        if classes is None or _given(arguments, ClassSettings) or not classes.belongs_to(stack):
            classes = find_classes(stack, fitted, _class_settings(arguments), runner)
        selection = classes.assignments.confidence >= arguments.min_confidence
        remarks = [classes.summary, f"Selected: {counted(int(selection.sum()), 'particle')}."]
        save_classes(arguments.output, classes, selection, stack)
        if arguments.table:
            class_exports.export_assignments(arguments.table, classes, stack)
        outcome = Outcome(stack, fitted, Denoiser.of(fitted), classes, selection)
        if arguments.report:
            write_report(arguments.report, outcome, runner)
        if arguments.averages:
            class_exports.export_averages(arguments.averages, classes)
        if arguments.select:
            remarks += export_selection(
                arguments.select, outcome.selected, runner, overwrite=arguments.overwrite
            )
    _summarise(
        arguments,
        started,
        stack,
        fitted,
        remarks,
        classes=len(classes.counts),
        selected=int(selection.sum()),
    )


def open_input(arguments: Namespace) -> Stack:
    signed_bytes = arguments.bytes and arguments.bytes == "signed"
    optics = {name: getattr(arguments, name) for name in QUANTITIES}
    return open_stack(
        arguments.file, data_dir=arguments.data_dir, signed_bytes=signed_bytes, **optics
    )


def _check_classify(arguments: Namespace, stack: Stack) -> None:
    if not has_suffix(arguments.output, (".npz",)):
        raise InputError(
            f"{arguments.output}: end this name in .npz. For averages, use --averages."
        )
    if arguments.averages:
        check_stack_name(arguments.averages)
    selected = selection_files(arguments.select, stack) if arguments.select else []
    outputs = arguments.output, arguments.averages, arguments.table, *selected
    _check_outputs(arguments, stack, *outputs)
    _doubt_the_name(arguments.table, ".csv")
    check_settings(_class_settings(arguments), stack)
    if not 0 <= (least := arguments.min_confidence) <= 1:
        fault = f"--min-confidence is {least:g}, but a confidence runs from 0 to 1."
        if not least < 0:
            raise InputError(f"{fault} Choose a fraction, such as 0.5.")
        warnings.warn(f"{fault} All particles are selected.", InputWarning, stacklevel=1)


def _check_outputs(arguments: Namespace, stack: Stack, *outputs: Path | None) -> None:
    inputs = stack.files + [arguments.model] * bool(arguments.model)
    if arguments.report:
        check_report_name(arguments.report)
    paths = [path for path in (*outputs, arguments.report) if path is not None]
    for place, path in enumerate(paths):
        check_target(path, overwrite=arguments.overwrite, inputs=inputs)
        if path.resolve() in [other.resolve() for other in paths[:place]]:
            raise InputError(f"{path}: two outputs have this name. Give each its own.")


def _doubt_the_name(path: Path | None, suffix: str) -> None:
    if path is not None and has_suffix(path, (*IMAGE_SUFFIXES, ".star", ".cs")):
        message = f"{path}: this will be a {suffix} file, whatever its name says."
        warnings.warn(message, InputWarning, stacklevel=1)


def _given(arguments: Namespace, settings: type[Settings | ClassSettings]) -> dict[str, Any]:
    names = {field.name for field in fields(settings)}
    return {name: value for name, value in vars(arguments).items() if name in names}


def _choice(arguments: Namespace) -> Choice:
    include, exclude = frozenset(arguments.include), frozenset(arguments.exclude)
    choice = Choice(arguments.components, arguments.max_k, include, exclude, arguments.wiener)
    unused = (
        choice != Choice() if arguments.method == "classes" else _given(arguments, ClassSettings)
    )
    if unused:
        raise InputError(
            f"some options do not apply to --method {arguments.method}. Leave them out."
        )
    return choice


def _model(
    arguments: Namespace, stack: Stack, runner: Runner, wanted: Collection[Component] = ()
) -> tuple[Fitted, Classification | None]:
    """Fitted now, or loaded, and then perhaps with its classes."""
    given = _given(arguments, Settings)
    if arguments.model is None:
        return fit(stack, Settings(**given), runner, wanted), None
    if given:
        raise InputError(
            f"{arguments.model}: a saved model brings its own {', '.join(given)}. "
            "Leave out that option, or --model."
        )
    fitted, saved = load_saved(arguments.model, runner)
    for remark in check_saved_model(fitted, stack):
        warnings.warn(f"{stack.name}: {remark}", InputWarning, stacklevel=1)
    return fitted, saved[0] if saved else None


def _class_settings(arguments: Namespace) -> ClassSettings:
    return ClassSettings(**_given(arguments, ClassSettings))


def _summarise(
    arguments: Namespace,
    started: float,
    stack: Stack,
    fitted: Fitted,
    remarks: list[str],
    **more: int,
) -> None:
    seconds = time.perf_counter() - started
    notes = dict.fromkeys([*fitted.notes, *stack.notes])  # a saved model has another stack's
    if not arguments.json:
        print(*notes, headline(fitted), *remarks, sep="\n")
        print(f"Wrote {arguments.output} in {seconds:.1f} s.")
        return
    summary = {
        "output": str(arguments.output),
        "images": len(stack),
        "radius": fitted.preparation.radius,
        "components": len(fitted.spectrum.kept),
        "noise_variance": fitted.noise_variance,
        "notes": [*notes, *remarks],
        "seconds": seconds,
    }
    print(json.dumps(summary | more))
