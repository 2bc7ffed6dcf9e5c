"""Classes and a selection as an archive: a model file with more in it."""

from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from napari_fbspca.core.classes.averages import Averages
from napari_fbspca.core.classes.confidence import NO_CLASS
from napari_fbspca.core.classes.residual import ResidualFilter
from napari_fbspca.core.types import Array
from napari_fbspca.io.archive import Archive, read_archive, write_archive
from napari_fbspca.io.opening import with_optics
from napari_fbspca.io.optics import Optics
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes.classification import Assignments, Classification
from napari_fbspca.pipeline.classes.settings import ClassSettings
from napari_fbspca.pipeline.classes.version_one import unpack_version_one
from napari_fbspca.pipeline.pca.fitted import Fitted
from napari_fbspca.pipeline.pca.model_file import pack_model, unpack_model
from napari_fbspca.pipeline.pca.template_file import pack_templates, unpack_templates
from napari_fbspca.pipeline.running.runner import Runner


def save_classes(
    path: Path, classes: Classification, selection: Array, stack: Stack | None = None
) -> None:
    """With the `stack`, the file also says how to make that from the original."""
    header = {
        "settings": asdict(classes.settings),
        "fingerprint": classes.fingerprint,
        "summary": classes.summary,
    }
    arrays = {**vars(classes.assignments), "selection": selection}
    archive = pack_model(classes.fitted) | Archive({"classes": header}, arrays)
    if (averages := classes.averages) is not None:
        arrays = {
            "class_coefficients": np.concatenate(averages.coefficients),
            "class_axes": averages.axes,
            "class_resolutions": np.nan_to_num(averages.resolutions),  # 0 stands for unknown
            "class_leftover": ResidualFilter.of(classes.fitted.spectrum, classes.leftover).leftover,
        }
        archive |= pack_templates("templates", averages.templates) | Archive({}, arrays)
    if stack is not None and stack.given.stated:
        archive |= Archive({"optics": stack.given.stated}, {})
    if stack is not None and stack.is_selection:
        arrays = {"round_numbers": np.asarray(stack.numbers)}
        if (origins := stack.metadata.new_origins) is not None:
            arrays["round_origins"] = origins
        archive |= Archive({"round": stack.round}, arrays)
    write_archive(path, archive)


def saved_stack(path: Path, original: Stack) -> Stack | None:
    """This stack with the optics, and in the round, that a file's classes were found in."""
    with read_archive(path) as archive:
        optics, number = Optics(**archive.header.get("optics", {})), archive.header.get("round", 1)
        stack = with_optics(original, optics) if optics.stated else original
        if number == 1:
            return stack
        rows = archive.array("round_numbers", -1)
        if rows.max() >= len(stack):
            return None
        stack = replace(stack.select(rows), round=int(number))
        if "round_origins" in archive.arrays:
            return stack.with_origins(archive.array("round_origins", len(rows), 2))
        return stack


def load_saved(path: Path, runner: Runner) -> tuple[Fitted, tuple[Classification, Array] | None]:
    """A file's model; and its classes and selection, if it has any."""
    with read_archive(path) as archive:
        fitted = unpack_model(archive, runner)
        if (header := archive.header.get("classes")) is None:
            return fitted, None
        averages, leftover = _unpack_averages(archive, fitted)
        labels = archive.array("labels", -1)
        if not np.all((labels >= NO_CLASS) & (labels < len(averages or ()))):
            raise ValueError("a particle is in a class that does not exist")
        single = {
            name: archive.array(name, len(labels)) for name in ("angles", "mirrored", "confidence")
        }
        paired = {name: archive.array(name, len(labels), 2) for name in ("shifts", "coordinates")}
        classes = Classification(
            fitted,
            ClassSettings(**header["settings"]),
            Assignments(labels, **single, **paired),
            int(header["fingerprint"]),
            str(header["summary"]),
            averages,
            leftover,
        )
        return fitted, (classes, archive.array("selection", len(labels)).astype(bool))


def _unpack_averages(archive: Archive, fitted: Fitted) -> tuple[Averages | None, Array | None]:
    if "class_means" in archive.arrays:
        return unpack_version_one(archive, fitted)
    if "templates" not in archive.header:
        return None, None
    templates = unpack_templates("templates", archive, fitted.preparation)
    ends = np.cumsum(fitted.transform.basis.sizes)
    coefficients = archive.array("class_coefficients", ends[-1], 2, len(templates))
    axes = archive.array("class_axes", len(templates), -1, len(templates.band.orders))
    resolutions = archive.array("class_resolutions", len(templates))
    averages = Averages(
        templates,
        np.split(coefficients, ends[:-1]),
        axes,
        np.where(resolutions, resolutions, np.nan),
    )
    return averages, archive.array("class_leftover", len(fitted.spectrum.kept))
