"""The kinds of file that can be written from a project."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from pathlib import Path

from napari_fbspca.errors import InputError
from napari_fbspca.io.atomic import check_target
from napari_fbspca.io.images.files import TIFF_SUFFIXES, has_suffix
from napari_fbspca.io.images.writing import MAP_SUFFIXES, STACK_SUFFIXES
from napari_fbspca.pipeline.classes import exports as class_exports
from napari_fbspca.pipeline.classes.exports import (
    export_aligned,
    export_selection,
    export_table,
    indices_beside,
    selection_files,
    write_indices,
)
from napari_fbspca.pipeline.maps.files import export_both_maps, export_half_maps
from napari_fbspca.pipeline.pca import exports
from napari_fbspca.pipeline.pca.model_file import save_model
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.pipeline.variability.exports import export_series, series_files
from napari_fbspca.pipeline.variability.modes import STEPS
from napari_fbspca.project.report.page import REPORT_SUFFIXES, write_report
from napari_fbspca.project.state import Project
from napari_fbspca.project.study.files import export_measurements, export_profiles, export_summary


@dataclass(frozen=True)
class Export:
    """One kind of file. The first suffix is the default."""

    title: str
    stem: str
    suffixes: tuple[str, ...]
    # Writes the file, and may return notes about it for the user.
    write: Callable[[Path, Project, Runner], list[str] | None]
    # Raises `InputError` if the project lacks what it takes, so that no name is asked for in vain.
    check: Callable[[Project], object] = lambda project: None
    is_molecular: bool = False  # whether it is of use only in cryo-EM and negative stain
    needs_channels: bool = False
    needs_symmetry: bool = False  # whether it is only for classes that were given one


def _check_selection(suffix: str, project: Project) -> None:
    if not project.round.has_selection:
        raise InputError("Nothing is selected yet. Press Classify, or draw a lasso under Sort.")
    if not project.round.mask.any():
        raise InputError("No particle is kept. Keep some first.")
    selection_files(Path(f"the selection{suffix}"), project.stack)


def _check_components(project: Project) -> None:
    if not project.fitted.spectrum.kept:
        raise InputError("No eigenimage counts as signal. Analyse more particles.")


def _check_averages(project: Project) -> None:
    if project.classes.averages is None:
        raise InputError(f"There is nothing to write. {project.classes.summary}")


def _check_map(project: Project) -> None:
    if project.map.density is None:
        raise InputError(f"There is nothing to write. {project.map.summary}")


def _selection(title: str, suffixes: tuple[str, ...], *, is_molecular: bool = True) -> Export:
    check = partial(_check_selection, suffixes[0])
    return Export(title, "selected", suffixes, _save_selection, check, is_molecular)


def _save_denoised(path: Path, project: Project, runner: Runner) -> list[str]:
    """Write the denoised stack. For a selection, write its original indices beside it."""
    stack, indices = project.stack, indices_beside(path)
    if not stack.is_selection:
        project.round.denoiser.to_file(stack, path, runner)
        return []
    check_target(indices, overwrite=path.exists(), inputs=stack.files)
    project.round.denoiser.to_file(stack, path, runner)
    write_indices(indices, stack)
    return [f"{indices.name} says which particles of the original these are."]


def _save_selection(path: Path, project: Project, runner: Runner) -> list[str]:
    # Consent to replace a selection covers the file that goes with it, but not a stray one.
    return export_selection(path, project.selected, runner, overwrite=path.exists())


def _save_channel_means(path: Path, project: Project, runner: Runner) -> None:
    class_exports.export_channel_means(path, project.classes, project.stack, runner)


def _save_without_symmetry(path: Path, project: Project, runner: Runner) -> list[str]:
    classes, stack = project.classes, project.stack
    return class_exports.export_averages(path, classes, stack, runner, with_symmetry=False)


def _save_poses(path: Path, project: Project, runner: Runner) -> list[str]:
    used = project.map.posed(project.stack).select(project.map.selected)
    return export_selection(path, used, runner, overwrite=path.exists())


def _save_map(path: Path, project: Project, runner: Runner) -> list[str]:
    return export_both_maps(path, project.map, overwrite=path.exists(), inputs=project.files)


def _save_half_maps(path: Path, project: Project, runner: Runner) -> list[str]:
    """Write both half maps. The second is named like `path`, with half2 for half1."""
    if "half1" not in path.name:
        raise InputError(f"{path}: RELION looks for half1 in the name. Put that into it.")
    second = path.with_name(path.name.replace("half1", "half2"))
    inputs = project.stack.files + project.map.settings.files
    check_target(second, overwrite=path.exists(), inputs=inputs)
    export_half_maps([path, second], project.map)
    return [f"The other half is {second.name}."]


def _save_series(path: Path, project: Project, runner: Runner) -> list[str]:
    """Write the series of the mode that is on show. A film gets more steps, to run smoothly."""
    steps = 3 * STEPS if has_suffix(path, (".gif",)) else STEPS
    for file in series_files(path, steps, is_3d=project.modes.is_3d)[1:]:
        check_target(file, overwrite=path.exists(), inputs=project.stack.files)
    return export_series(path, project.modes, project.round.mode, steps)


MODEL_EXPORTS = [
    Export("Denoised stack", "denoised", STACK_SUFFIXES, _save_denoised),
    Export("Model, for other stacks", "model", (".npz",),
           lambda path, p, runner: save_model(path, p.fitted)),
    Export("Eigenimages as a stack", "eigenimages", STACK_SUFFIXES,
           lambda path, p, runner: exports.export_eigenimages(path, p.fitted, runner),
           _check_components),
    Export("Eigenimages as a picture", "eigenimages", (".png",),
           lambda path, p, runner: exports.export_sheet(path, p.fitted, runner), _check_components),
    Export("Eigenvalues as a table", "eigenvalues", (".csv",),
           lambda path, p, runner: exports.export_eigenvalues(path, p.fitted)),
    Export("Coefficients as a table", "coefficients", (".csv",),
           lambda path, p, run: exports.export_coefficients(path, p.round.denoiser, p.stack, run)),
]  # fmt: skip
CLASS_EXPORTS = [
    _selection("Selection for RELION", (".star",)),
    _selection("Selection for cryoSPARC", (".cs",)),
    _selection("Selection for cryoDRGN", (".pkl",)),
    Export("Class averages", "averages", STACK_SUFFIXES,
           lambda path, p, run: class_exports.export_averages(path, p.classes, p.stack, run),
           _check_averages),
    Export("Class averages in all channels", "channels", TIFF_SUFFIXES, _save_channel_means,
           _check_averages, needs_channels=True),
    Export("Class averages without symmetry", "unsymmetrised", STACK_SUFFIXES,
           _save_without_symmetry, _check_averages, needs_symmetry=True),
    Export("Standard deviations of the classes", "deviations", STACK_SUFFIXES,
           lambda path, p, run: class_exports.export_deviations(path, p.classes), _check_averages),
    Export("Aligned particles", "aligned", (*TIFF_SUFFIXES, ".mrcs"),
           lambda path, p, runner: export_aligned(path, p.classes, p.stack, runner),
           _check_averages),
    Export("Classes as a table", "classes", (".csv",),
           lambda path, p, runner: export_table(path, p.classes.assignments, p.stack),
           attrgetter("classes")),
    _selection("Selection as a stack", STACK_SUFFIXES, is_molecular=False),
]  # fmt: skip
MAP_EXPORTS = [
    Export("3D map", "map", MAP_SUFFIXES, _save_map, _check_map),
    Export("Half maps", "half1", MAP_SUFFIXES, _save_half_maps, _check_map),
    Export("Poses for RELION", "poses", (".star",), _save_poses, _check_map),
    Export("Poses as a table", "poses", (".csv",),
           lambda path, p, runner: export_table(path, p.map.poses, p.stack), _check_map),
]  # fmt: skip
MODES_EXPORTS = [
    Export("Series as a stack or maps", "series", STACK_SUFFIXES, _save_series,
           attrgetter("modes")),
    Export("Series as a film", "series", (".gif",), _save_series, attrgetter("modes")),
    Export("Coordinates as a table", "modes", (".csv",),
           lambda path, p, runner: export_table(path, p.modes, p.stack), attrgetter("modes")),
]  # fmt: skip
MEASURED_EXPORTS = [
    Export(title, stem, (".csv",), write, attrgetter("measurements"))
    for title, stem, write in [
        ("Table of the particles", "measurements", export_measurements),
        ("Summary by condition", "summary", export_summary),
        ("Profiles", "profiles", export_profiles),
    ]
]
REPORT = Export("Web page", "report", REPORT_SUFFIXES, write_report)


def offered(kinds: Sequence[Export], project: Project, *, is_molecular: bool) -> list[Export]:
    """Return those exports that suit a project's kind of images, and that its results allow."""
    classes = project.round.classes
    is_symmetric = classes is not None and classes.settings.symmetry > 1
    return [
        kind
        for kind in kinds
        if (is_molecular or not kind.is_molecular)
        and (project.stack.channels or not kind.needs_channels)
        and (is_symmetric or not kind.needs_symmetry)
        and (project.round.classes or kind not in CLASS_EXPORTS or kind.stem == "selected")
    ]


def is_current(kind: Export, then: Project, now: Project) -> bool:
    """Return whether a file that was written from one project would be the same from another."""

    def basis(project: Project) -> list[object]:
        own = project.round
        sorting: list[object] = [own.classes, own.mask.tobytes()]
        groups: list[tuple[list[Export], list[object]]] = [
            (MODEL_EXPORTS, [own.fitted and own.denoiser]),
            (CLASS_EXPORTS, sorting),
            (MAP_EXPORTS, [own.map]),
            (MODES_EXPORTS, [own.modes]),
            (MEASURED_EXPORTS, [own.measurements, own.conditions, own.cuts, *sorting]),
        ]
        return [own.fitted, *(parts for kinds, parts in groups if kind in (*kinds, REPORT))]

    return basis(then) == basis(now)
