"""What each command does."""

import json
import os
import sys
import tempfile
import time
import warnings
from argparse import Namespace
from dataclasses import fields
from pathlib import Path

from napari_fbspca.cli.progress import ProgressBar
from napari_fbspca.core.choice import Choice
from napari_fbspca.errors import InputError, InputWarning, about
from napari_fbspca.io.atomic import check_target
from napari_fbspca.io.opening import open_stack
from napari_fbspca.io.samples import sample_stack
from napari_fbspca.io.stack import Stack
from napari_fbspca.io.writing import check_stack_name
from napari_fbspca.pipeline.cluster import runner_at
from napari_fbspca.pipeline.compatibility import check_saved_model
from napari_fbspca.pipeline.denoise import Denoiser
from napari_fbspca.pipeline.execution import Runner
from napari_fbspca.pipeline.fit import fit
from napari_fbspca.pipeline.fitted import Fitted
from napari_fbspca.pipeline.model_file import load_model, save_model
from napari_fbspca.pipeline.report import headline
from napari_fbspca.pipeline.settings import Settings


def demonstrate(arguments: Namespace) -> None:
    stack = sample_stack()
    if _has_display():
        _launch(stack)
        return
    from napari_fbspca.io.sheets import write_sheet

    folder = Path(tempfile.mkdtemp(prefix="fbspca-sample-"))
    with ProgressBar() as progress:
        fitted = fit(stack, Settings(), Runner(progress))
        denoiser = Denoiser.of(fitted)
        denoiser.to_file(stack, folder / "denoised.mrcs", Runner(progress))
    few = stack.select(slice(8))
    tiles = [("raw", image) for image in few] + [("denoised", image) for image in denoiser(few)]
    write_sheet(folder / "preview.png", tiles, columns=len(few))
    print(
        f"There is no display, so the sample stack was denoised without napari.\n{headline(fitted)}"
    )
    print(f"Stack:   {folder / 'denoised.mrcs'}\nPreview: {folder / 'preview.png'}")


def view(arguments: Namespace) -> None:
    stack = _open(arguments)
    if not _has_display():
        raise InputError(
            f"{stack.name}: there is no display to show it on. "
            "Log in with one (ssh -X), or use `fbspca denoise`."
        )
    _launch(stack)


def info(arguments: Namespace) -> None:
    stack = _open(arguments)
    count, height, width = stack.shape
    kinds = ", ".join(sorted({source.description for source in stack.sources}))
    print(f"file:        {stack.name}")
    print(f"images:      {count} of {width} x {height} px")
    print(f"pixel size:  {f'{stack.pixel_size:g} Å' if stack.pixel_size else 'unknown'}")
    print(f"stored as:   {kinds}, in {len(stack.sources)} file(s)")
    print(f"CTF:         {stack.metadata.describe_ctf()}")
    print(f"origins:     {'none' if stack.metadata.origins is None else 'per particle'}")
    for companion in stack.companions:
        print(f"joined with: {companion}")


def denoise(arguments: Namespace) -> None:
    started, stack = time.perf_counter(), _open(arguments)
    check_stack_name(arguments.output)
    _check_outputs(arguments, stack, arguments.output, arguments.save_model)
    include, exclude = frozenset(arguments.include), frozenset(arguments.exclude)
    choice = Choice(arguments.components, arguments.max_k, include, exclude, arguments.wiener)
    with ProgressBar() as progress, runner_at(arguments.scheduler, progress) as runner:
        fitted = _model(arguments, stack, runner)
        if arguments.save_model:
            save_model(arguments.save_model, fitted)
        with about(stack.name):
            denoiser = Denoiser.of(fitted, choice)
        denoiser.to_file(stack, arguments.output, runner)
    seconds = time.perf_counter() - started
    if arguments.json:
        summary = {
            "output": str(arguments.output),
            "images": len(stack),
            "radius": fitted.preparation.radius,
            "components": len(fitted.spectrum.kept),
            "noise_variance": fitted.noise_variance,
            "notes": fitted.notes,
            "seconds": seconds,
        }
        print(json.dumps(summary))
    else:
        print(*fitted.notes, headline(fitted), sep="\n")
        print(f"Wrote {arguments.output} in {seconds:.1f} s.")


def _open(arguments: Namespace) -> Stack:
    signed_bytes = arguments.bytes and arguments.bytes == "signed"
    return open_stack(arguments.file, data_dir=arguments.data_dir, signed_bytes=signed_bytes)


def _check_outputs(arguments: Namespace, stack: Stack, *outputs: Path | None) -> None:
    inputs = stack.files + [arguments.model] * bool(arguments.model)
    paths = [path for path in outputs if path is not None]
    for place, path in enumerate(paths):
        check_target(path, overwrite=arguments.overwrite, inputs=inputs)
        if path.resolve() in [other.resolve() for other in paths[:place]]:
            raise InputError(f"{path}: two outputs have this name. Give each its own.")


def _model(arguments: Namespace, stack: Stack, runner: Runner) -> Fitted:
    names = {field.name for field in fields(Settings)}
    given = {name: value for name, value in vars(arguments).items() if name in names}
    if arguments.model is None:
        return fit(stack, Settings(**given), runner)
    if given:
        raise InputError(
            f"{arguments.model}: a saved model brings its own {', '.join(given)}. "
            "Leave out that option, or --model."
        )
    fitted = load_model(arguments.model, runner)
    for remark in check_saved_model(fitted, stack):
        warnings.warn(f"{stack.name}: {remark}", InputWarning, stacklevel=1)
    return fitted


def _has_display() -> bool:
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))


def _launch(stack: Stack) -> None:
    try:
        from napari_fbspca.widgets.launch import launch
    except ImportError as error:
        raise InputError(
            f"napari cannot start ({error}). Install a Qt binding: pip install pyqt6"
        ) from error
    launch(stack)
