"""Classes and a selection as an archive: a model file with more in it."""

from dataclasses import asdict
from pathlib import Path

import numpy as np

from napari_fbspca.core.classes.mixture import NO_CLASS, Mixture
from napari_fbspca.core.classes.shifts import ShiftSearch
from napari_fbspca.core.classes.space import Space
from napari_fbspca.core.types import Array
from napari_fbspca.io.archive import Archive, read_archive, write_archive
from napari_fbspca.pipeline.classes.classification import Assignments, Classification
from napari_fbspca.pipeline.classes.settings import ClassSettings
from napari_fbspca.pipeline.pca.fitted import Fitted
from napari_fbspca.pipeline.pca.model_file import pack_model, unpack_model
from napari_fbspca.pipeline.running.runner import Runner


def save_classes(path: Path, classes: Classification, selection: Array) -> None:
    model, mixture = pack_model(classes.fitted), classes.mixture
    header = {
        "settings": asdict(classes.settings),
        "fingerprint": classes.fingerprint,
        "summary": classes.summary,
    }
    arrays = {**model.arrays, **vars(classes.assignments), "selection": selection}
    if mixture is not None:
        header |= {"spread": mixture.spread, "reach": mixture.search.reach if mixture.search else 0}
        arrays |= {
            f"class_{name}": getattr(mixture, name)
            for name in ("means", "shares", "axes", "leftover")
        }
        if mixture.search:
            arrays["shift_generators"] = mixture.search.generators
    write_archive(path, Archive(model.header | {"classes": header}, arrays))


def load_saved(path: Path, runner: Runner) -> tuple[Fitted, tuple[Classification, Array] | None]:
    """A file's model; and its classes and selection, if it has any."""
    with read_archive(path) as archive:
        fitted = unpack_model(archive, runner)
        if (header := archive.header.get("classes")) is None:
            return fitted, None
        mixture = _unpack_mixture(archive, fitted) if "class_means" in archive.arrays else None
        labels = archive.array("labels", -1)
        if not np.all((labels >= NO_CLASS) & (labels < (len(mixture.means) if mixture else 0))):
            raise ValueError("a particle is in a class that does not exist")
        single = {
            name: archive.array(name, len(labels)) for name in ("angles", "mirrored", "confidence")
        }
        paired = {name: archive.array(name, len(labels), 2) for name in ("shifts", "coordinates")}
        classes = Classification(
            fitted,
            ClassSettings(**header["settings"]),
            mixture,
            Assignments(labels, **single, **paired),
            int(header["fingerprint"]),
            str(header["summary"]),
        )
        return fitted, (classes, archive.array("selection", len(labels)).astype(bool))


def _unpack_mixture(archive: Archive, fitted: Fitted) -> Mixture:
    header, size = archive.header["classes"], len(Space.of(fitted.spectrum).mean)
    means, search = archive.array("class_means", -1, size), None
    if header["reach"]:
        search = ShiftSearch(
            archive.array("shift_generators", 2, 2 * size, 2 * size), float(header["reach"])
        )
    return Mixture(
        means,
        archive.array("class_shares", len(means)),
        archive.array("class_axes", len(means), -1, size),
        archive.array("class_leftover", size),
        search,
        float(header["spread"]),
    )
