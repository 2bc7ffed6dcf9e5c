"""What the docks have their workers do."""

from dataclasses import replace
from pathlib import Path
from typing import Protocol

from napari_fbspca.errors import about
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.cluster import runner_at
from napari_fbspca.pipeline.compatibility import check_saved_model
from napari_fbspca.pipeline.execution import Progress, Runner
from napari_fbspca.pipeline.fit import fit_surveyed, preview_subset
from napari_fbspca.pipeline.model_file import load_model
from napari_fbspca.pipeline.settings import Settings
from napari_fbspca.pipeline.survey import Survey, survey
from napari_fbspca.pipeline.transforms import transform_for
from napari_fbspca.plugin.layers import Layer, stack_of
from napari_fbspca.plugin.session import Result

_SMALL_RADIUS = 80  # its tables take some 30 MB, which may be spent on a guess


class Reporter(Protocol):
    """A `Progress` that can also have an interim result shown."""

    def __call__(self, label: str, done: int, total: int) -> None: ...

    def publish(self, interim: object) -> None: ...


def look_ahead(source: Layer, settings: Settings, progress: Progress) -> Survey:
    """While the user looks at the stack: the radius to propose, and a head start for Run."""
    surveyed = survey(stack_of(source), settings, Runner(progress))
    if surveyed.preparation.binned_radius <= _SMALL_RADIUS:
        transform_for(surveyed.preparation.binned_radius, Runner(progress))
    return surveyed


def analyse(plan: Settings | Survey, scheduler: str, stack: Stack, progress: Reporter) -> Result:
    here = Runner(progress)
    with runner_at(scheduler, progress) as runner, about(stack.name):
        surveyed = plan if isinstance(plan, Survey) else survey(stack, plan, here)
        if (subset := preview_subset(stack)) is not None:
            preview = Result.of(stack, fit_surveyed(subset, surveyed, here), here)
            progress.publish(replace(preview, provisional=True))
        return Result.of(stack, fit_surveyed(stack, surveyed, runner), here)


def apply_model(path: Path, stack: Stack, progress: Progress) -> Result:
    runner = Runner(progress)
    fitted = load_model(path, runner)
    notes = f"Model: {path.name}.", *check_saved_model(fitted, stack), *fitted.notes
    return Result.of(stack, replace(fitted, notes=notes), runner, path)
