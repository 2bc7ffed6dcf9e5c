"""A classification in the viewer, and the particles that the user has selected in it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from PIL import Image, ImageDraw

from napari_fbspca.core.classes.confidence import EMPTY, NO_CLASS
from napari_fbspca.core.types import Array
from napari_fbspca.io.sheets import THUMBNAIL, Tile, thumbnail
from napari_fbspca.pipeline.classes.classification import Classification

_LASSO_PIXELS = 1024


@dataclass(eq=False)
class ParticleSelection:
    """A particle is selected if it passes all: class, lasso, threshold and saved selection."""

    classes: Classification
    tiles: dict[int, Tile] = field(init=False)  # by label
    labels: Sequence[int] = ()  # none stands for all
    region: Array | None = None  # a mask over the particles
    threshold: float = 0.0
    saved: Array | None = None  # the mask that came with a file

    def __post_init__(self) -> None:
        radius, found = self.classes.fitted.preparation.binned_radius, self.classes.assignments
        tiles = class_tiles(self.classes.images(), self.classes.counts, radius)
        unit = "Å" if self.classes.fitted.pixel_size else "px"
        self.tiles = {
            label: tile if np.isnan(size) else tile._replace(badge=f"{size:.0f} {unit}")
            for label, (tile, size) in enumerate(zip(tiles, self.classes.resolutions, strict=True))
        }
        blank = np.full((THUMBNAIL, THUMBNAIL, 3), 90, np.uint8)
        for label, name in (EMPTY, "empty"), (NO_CLASS, "other"):
            if count := np.sum(found.labels == label):
                self.tiles[label] = Tile(f"{name} {count}", blank)

    @property
    def mask(self) -> Array:
        found = self.classes.assignments
        passes: Array = found.confidence >= self.threshold
        if self.labels:
            passes &= np.isin(found.labels, self.labels)
        for mask in self.region, self.saved:
            passes &= True if mask is None else mask
        return passes

    def lasso(self, outline: Array) -> None:
        """Keep the particles inside a polygon of the scatter plot."""
        low, size = outline.min(axis=0), np.ptp(outline, axis=0)
        if len(outline) < 3 or not size.all():
            return
        # Through a bitmap, which takes no longer for a million particles than testing a few.
        bitmap, scale = Image.new("1", (_LASSO_PIXELS + 2,) * 2), (_LASSO_PIXELS - 1) / size
        ImageDraw.Draw(bitmap).polygon(((outline - low) * scale + 1).ravel().tolist(), fill=1)
        places = (self.classes.assignments.coordinates - low) * scale + 1
        x, y = np.rint(places.clip(0, _LASSO_PIXELS + 1)).astype(int).T
        self.region = np.asarray(bitmap)[y, x]

    def reset(self) -> None:
        self.labels, self.region, self.threshold, self.saved = (), None, 0.0, None


def class_tiles(averages: Array, counts: Array, radius: float) -> list[Tile]:
    return [
        Tile(f"{n:.0f}", thumbnail(image, radius))
        for image, n in zip(averages, counts, strict=True)
    ]
