"""Work to come back to: a model, with its classes, their selection and a map, as far as it got."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np

from napari_fbspca.core.types import Array
from napari_fbspca.io.archive import Archive, read_archive, write_archive
from napari_fbspca.io.opening import with_optics
from napari_fbspca.io.optics import Optics
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes.class_file import pack_classes, unpack_classes
from napari_fbspca.pipeline.classes.classification import Classification
from napari_fbspca.pipeline.maps.map_file import pack_map, unpack_map
from napari_fbspca.pipeline.maps.reconstruction import Reconstruction
from napari_fbspca.pipeline.pca.fitted import Fitted
from napari_fbspca.pipeline.pca.model_file import pack_model, unpack_model
from napari_fbspca.pipeline.running.runner import Runner


@dataclass(frozen=True, eq=False)
class Derivation:
    """How a stack comes from the file that the user opened: by given optics, and by rounds."""

    optics: Optics = field(default_factory=Optics)
    round: int = 1
    rows: Array | None = None  # of a later round
    origins: Array | None = None

    @classmethod
    def of(cls, stack: Stack) -> Self:
        if not stack.is_selection:
            return cls(stack.given)
        return cls(stack.given, stack.round, np.asarray(stack.numbers), stack.metadata.new_origins)

    def applied_to(self, original: Stack) -> Stack | None:
        """None if it is too short to be the original."""
        stack = with_optics(original, self.optics) if self.optics.stated else original
        if self.rows is None:
            return stack
        if self.rows.max() >= len(stack):
            return None
        stack = replace(stack.select(self.rows), round=self.round)
        return stack if self.origins is None else stack.with_origins(self.origins)

    def pack(self) -> Archive:
        archive = Archive({"optics": self.optics.stated} if self.optics.stated else {}, {})
        if self.rows is None:
            return archive
        origins = {} if self.origins is None else {"round_origins": self.origins}
        return archive | Archive({"round": self.round}, {"round_numbers": self.rows} | origins)

    @classmethod
    def unpack(cls, archive: Archive) -> Self:
        optics, number = Optics(**archive.header.get("optics", {})), archive.header.get("round", 1)
        if number == 1:
            return cls(optics)
        rows = archive.array("round_numbers", -1)
        if rows.dtype.kind not in "iu" or rows.min() < 0:
            raise ValueError("the particles of its round are impossible")
        has_origins = "round_origins" in archive.arrays
        origins = archive.array("round_origins", len(rows), 2) if has_origins else None
        return cls(optics, int(number), rows, origins)


@dataclass(frozen=True, eq=False)
class Work:
    fitted: Fitted
    classes: Classification | None = None
    selection: Array = field(default_factory=lambda: np.empty(0, bool))
    map: Reconstruction | None = None
    derivation: Derivation = field(default_factory=Derivation)

    def save(self, path: Path) -> None:
        archive = pack_model(self.fitted) | self.derivation.pack()
        if self.classes is not None:
            archive |= pack_classes(self.classes, self.selection)
            if self.map and self.map.density and self.classes.averages:
                archive |= pack_map(self.map)
        write_archive(path, archive)

    @classmethod
    def load(cls, path: Path, runner: Runner) -> Self:
        with read_archive(path) as archive:
            fitted = unpack_model(archive, runner)
            if "classes" not in archive.header:
                return cls(fitted)
            classes, selection = unpack_classes(archive, fitted)
            found = unpack_map(archive, classes)
            return cls(fitted, classes, selection, found, Derivation.unpack(archive))
