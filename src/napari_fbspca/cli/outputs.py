"""What a job writes and prints: checks of its output paths, its progress, and its summary."""

import json
import sys
import time
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any, Self

from napari_fbspca.errors import InputError, InputWarning
from napari_fbspca.io.atomic import check_target
from napari_fbspca.io.images.files import IMAGE_SUFFIXES, has_suffix
from napari_fbspca.io.notes import summarise_files
from napari_fbspca.io.source import reading
from napari_fbspca.pipeline.classes.exports import selection_files
from napari_fbspca.pipeline.pca.describing import headline
from napari_fbspca.project.report.page import check_report_name
from napari_fbspca.project.state import Project
from napari_fbspca.wording import counted

_NAMED_INPUTS = "model", "project", "reference", "mask", "conditions"


def check_outputs(arguments: Namespace, project: Project | None, *outputs: Path | None) -> None:
    """Check that --output, --report and `outputs` can be written, and that their names differ."""
    named = (vars(arguments).get(name) for name in _NAMED_INPUTS)
    inputs = [*(project.files if project else ()), *arguments.file, *map(Path, filter(None, named))]
    if arguments.report:
        check_report_name(arguments.report)
    paths = [path for path in (arguments.output, *outputs, arguments.report) if path is not None]
    for place, path in enumerate(paths):
        check_target(path, overwrite=arguments.overwrite, inputs=inputs)
        if path.resolve() in [other.resolve() for other in paths[:place]]:
            raise InputError(f"{path}: two outputs have this name. Give each its own.")


def check_particle_outputs(arguments: Namespace, project: Project, *outputs: Path | None) -> None:
    """Run `check_outputs` with --table and --select included, and check --min-confidence."""
    selected = selection_files(arguments.select, project.stack) if arguments.select else []
    check_outputs(arguments, project, *outputs, arguments.table, *selected)
    warn_of_misleading_suffix(arguments.table, ".csv")
    if not 0 <= (least := arguments.min_confidence or 0) <= 1:
        fault = f"--min-confidence is {least:g}, but a confidence runs from 0 to 1."
        if not least < 0:
            raise InputError(f"{fault} Choose a fraction, such as 0.5.")
        warnings.warn(f"{fault} All particles are selected.", InputWarning, stacklevel=1)


def check_project_name(path: Path, remedy: str = "") -> None:
    if not has_suffix(path, (".npz",)):
        raise InputError(f"{path}: end this name in .npz.{remedy}")


def remove_earlier(paths: list[Path]) -> list[str]:
    """Remove outputs that --overwrite gave up, so that none is taken for this run's result."""
    earlier = [path for path in paths if path.exists()]
    for path in earlier:
        with reading(path):
            path.unlink()
    return [f"The earlier {summarise_files(earlier)} was removed."] if earlier else []


def warn_of_misleading_suffix(path: Path | None, suffix: str) -> None:
    """Warn if a file that is written as `suffix` is named like an image file or a list."""
    if path is not None and has_suffix(path, (*IMAGE_SUFFIXES, ".star", ".cs")):
        message = f"{path}: this will be a {suffix} file, whatever its name says."
        warnings.warn(message, InputWarning, stacklevel=1)


def summarise(
    arguments: Namespace,
    started: float,
    project: Project,
    remarks: list[str],
    *,
    has_output: bool = True,
    **more: object,
) -> None:
    """Print a job's summary as text, or with --json as JSON, to which `more` adds figures."""
    seconds, fitted = time.perf_counter() - started, project.fitted
    if not arguments.json:
        if project.round.members:
            print(f"This is {project.round.name}, of {counted(len(project.stack), 'particle')}.")
        print(*project.notes, headline(fitted), *remarks, sep="\n")
        ending = f"Wrote {arguments.output} in {seconds:.1f} s."
        print(ending if has_output else f"So {arguments.output} was not written.")
        return
    summary = {
        "output": str(arguments.output) if has_output else None,
        "images": len(project.stack),
        "radius": fitted.geometry.radius,
        "components": len(fitted.spectrum.kept),
        "noise_variance": fitted.noise_variance,
        "notes": [*project.notes, *remarks],
        "seconds": seconds,
    }
    print(json.dumps(summary | more))


class ProgressBar:
    """A `Progress` that draws one bar per stage, on standard error if that is a terminal."""

    def __init__(self) -> None:
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def __call__(self, label: str, done: int, total: int) -> None:
        if not sys.stderr.isatty():
            return
        if self._bar is None:
            from tqdm import tqdm  # slow to import

            layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
            self._bar = tqdm(desc=label, total=total, leave=False, bar_format=layout)
        if label != self._bar.desc or total != self._bar.total:
            self._bar.set_description_str(label, refresh=False)
            self._bar.reset(total)
        self._bar.update(done - self._bar.n)
