"""All that a run has found, as the exports take it."""

from dataclasses import dataclass, field

import numpy as np

from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes.classification import Classification
from napari_fbspca.pipeline.pca.denoise import Denoiser
from napari_fbspca.pipeline.pca.fitted import Fitted


@dataclass(frozen=True, eq=False)
class Outcome:
    """Immutable, so a worker can save it while the user goes on."""

    stack: Stack
    fitted: Fitted
    denoiser: Denoiser
    classification: Classification | None = None
    mask: Array = field(default_factory=lambda: np.empty(0, bool))  # of the selected particles

    @property
    def classes(self) -> Classification:
        if self.classification is None:
            raise InputError("There are no classes yet. Press Classify first.")
        return self.classification

    @property
    def selected(self) -> Stack:
        """With the centres that were found."""
        return self.classes.centred(self.stack).select(self.mask)
