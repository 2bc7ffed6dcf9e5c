"""What the docks have their workers do."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.cluster import runner_at
from napari_fbspca.pipeline.compatibility import check_saved_model
from napari_fbspca.pipeline.execution import Progress, Runner
from napari_fbspca.pipeline.fit import fit
from napari_fbspca.pipeline.fitted import Fitted
from napari_fbspca.pipeline.model_file import load_model
from napari_fbspca.pipeline.settings import Settings
from napari_fbspca.pipeline.survey import estimate_radius
from napari_fbspca.plugin.layers import Layer, stack_of
from napari_fbspca.plugin.session import Result


def look_ahead(source: Layer, progress: Progress) -> float:
    """The radius to show as the default."""
    return estimate_radius(stack_of(source), Runner(progress))


def analyse(
    settings: Settings,
    scheduler: str,
    on_preview: Callable[[Result], object],
    stack: Stack,
    progress: Progress,
) -> Result:
    def preview(fitted: Fitted) -> None:
        on_preview(replace(Result.of(stack, fitted, runner), provisional=True))

    with runner_at(scheduler, progress) as runner:
        return Result.of(stack, fit(stack, settings, runner, preview), runner)


def apply_model(path: Path, stack: Stack, progress: Progress) -> Result:
    runner = Runner(progress)
    fitted = load_model(path, runner)
    notes = f"Model: {path.name}.", *check_saved_model(fitted, stack), *fitted.notes
    return Result.of(stack, replace(fitted, notes=notes), runner, path)
