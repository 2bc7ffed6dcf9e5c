"""Class averages, assignments and selected particles as files."""

from collections.abc import Iterator
from pathlib import Path

from napari_fbspca.errors import InputError
from napari_fbspca.io.atomic import check_target
from napari_fbspca.io.images.writing import (
    STACK_SUFFIXES,
    Draft,
    Statistics,
    write_images,
    write_stack,
)
from napari_fbspca.io.lists import subset
from napari_fbspca.io.opening import LIST_SUFFIXES, has_suffix
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes.classification import Classification
from napari_fbspca.pipeline.pca.exports import write_csv
from napari_fbspca.pipeline.running.runner import Runner


def export_averages(path: Path, classes: Classification) -> None:
    if classes.averages is None:
        raise InputError(f"{path}: there is nothing to write. {classes.summary}")
    write_images(path, classes.images(), classes.fitted.pixel_size)


def export_assignments(path: Path, classes: Classification) -> None:
    found = classes.assignments
    header = ["particle", "class", "angle", "mirrored", "shift_right", "shift_down", "confidence"]
    columns = (
        found.labels,
        found.angles,
        found.mirrored.astype(int),
        *found.shifts.T,
        found.confidence,
    )
    write_csv(path, header, zip(range(len(found.labels)), *columns, strict=True))


def check_selection_name(path: Path) -> None:
    if not has_suffix(path, LIST_SUFFIXES + STACK_SUFFIXES):
        raise InputError(f"{path}: end the name of a selection in .star, .cs, .mrcs or .tif.")


def export_selection(path: Path, chosen: Stack, runner: Runner) -> None:
    """By the suffix: a list that points at the original images, or a copy with its indices."""
    check_selection_name(path)
    if not len(chosen):
        raise InputError(f"{path}: no particle is selected. Select some first.")
    if has_suffix(path, LIST_SUFFIXES):
        (subset.write_cs if has_suffix(path, (".cs",)) else subset.write_star)(path, chosen)
        return

    def fill(draft: Draft) -> Iterator[Statistics]:
        return runner.batches("Copying", lambda batch, start: draft.put(start, batch[:]), chosen)

    # Consent to replace a stack covers its indices, but not a stray file of that name.
    indices = path.with_name(f"{path.name}.indices.csv")
    check_target(indices, overwrite=path.exists(), inputs=chosen.files)
    write_stack(path, chosen.shape, chosen.pixel_size, fill)
    write_csv(indices, ["particle"], ([number] for number in chosen.numbers))
