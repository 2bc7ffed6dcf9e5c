"""Class averages and assignments as files."""

from pathlib import Path

from napari_fbspca.errors import InputError
from napari_fbspca.io.images.writing import (
    write_images,
)
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes.classification import Classification
from napari_fbspca.pipeline.pca.exports import write_csv


def export_averages(path: Path, classes: Classification) -> None:
    if classes.averages is None:
        raise InputError(f"{path}: there is nothing to write. {classes.summary}")
    write_images(path, classes.images(), classes.fitted.pixel_size)


def export_assignments(path: Path, classes: Classification, stack: Stack) -> None:
    found = classes.assignments
    header = ["particle", "class", "angle", "mirrored", "shift_right", "shift_down", "confidence"]
    columns = (
        found.labels,
        found.angles,
        found.mirrored.astype(int),
        *found.shifts.T,
        found.confidence,
    )
    write_csv(path, header, zip(stack.numbers, *columns, strict=True))
