"""Putting the pictures of one analysed stack into its result layers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_fbspca.core.types import Array
from napari_fbspca.io.stack import Stack
from napari_fbspca.viewer.class_sheet import ClassSheet
from napari_fbspca.viewer.displayed_fit import DisplayedFit
from napari_fbspca.viewer.layers import Layer, contrast_limits, grey_shape, placement
from napari_fbspca.viewer.lazy import LazyImages
from napari_fbspca.viewer.pair_sheet import PairSheet
from napari_fbspca.viewer.result_layers import ResultLayers
from napari_fbspca.viewer.scenes import Part, Scene

EIGENIMAGE = "eigenimage"  # The role of the layer that shows an eigenimage or the mean.
TURNED = "turned"  # The role of the layer that shows the denoised particle, rotated.

_EXTRACT_PART: dict[Part, Callable[[Array], Array]] = {
    Part.REAL: np.real,
    Part.IMAGINARY: np.imag,
    Part.MAGNITUDE: np.abs,
}


@dataclass(frozen=True, eq=False)
class AnalysisLayers:
    """Gives each picture of a fit its scale, contrast and colours, and puts it into its layer.

    With `hidden`, a layer that does not exist yet is added without being shown.
    """

    layers: ResultLayers
    source: Layer
    displayed_fit: DisplayedFit
    hidden: bool = False

    def put_stack(self, role: str, render: Callable[[Stack], Array]) -> Layer:
        """Show a stack that is rendered only where the slider points."""
        images = LazyImages(self.displayed_fit.stack, render, grey_shape(self.source))
        limits = self.displayed_fit.limits["residual" if role == Scene.RESIDUAL else "denoised"]
        return self._put(role, images, contrast_limits=limits)

    def put_mean(self) -> Layer:
        image = self.displayed_fit.fitted.mean_image()
        return self._put_eigenimage(image, "gray", contrast_limits(image))

    def put_eigenimage(self, eigenimage: Array, phase: complex, part: Part) -> Layer:
        """Show a part of a complex eigenimage times `phase`, in one contrast for all phases."""
        image = _EXTRACT_PART[part](eigenimage * phase).astype(np.float32)
        peak = float(np.abs(eigenimage).max())
        return self._put_eigenimage(image, "RdBu_r", (-peak, peak))

    def put_classes(self, scene: Scene, sheet: ClassSheet, dropped: frozenset[int] | None) -> Layer:
        spacing = 2 * self.displayed_fit.fitted.geometry.radius / sheet.side
        return self._put_sheet(scene, sheet.picture(dropped), spacing, rgb=True)

    def put_pairs(self, scene: Scene, sheet: PairSheet) -> Layer:
        is_rgb = sheet.picture.ndim == 3
        is_binned = scene is Scene.MEMBERS and not is_rgb  # overlays of channels are not binned
        spacing = self.displayed_fit.fitted.geometry.binning if is_binned else 1
        return self._put_sheet(scene, sheet.picture, spacing, contrast_limits=(0, 1), rgb=is_rgb)

    def _put_eigenimage(self, image: Array, colormap: str, limits: tuple[float, float]) -> Layer:
        binned = placement(self.source, 2, image.shape, self.displayed_fit.fitted.geometry.binning)
        return self._put(EIGENIMAGE, image, colormap=colormap, contrast_limits=limits, **binned)

    def _put_sheet(self, scene: Scene, picture: Array, spacing: float, **style: Any) -> Layer:
        """Put a picture into the scene's layer.

        `spacing` is the picture's pixel in the source's pixels, which keeps the scale bar true.
        """
        scale = tuple(spacing * step for step in placement(self.source, 2)["scale"])
        return self._put(scene, picture, scale=scale, interpolation2d="linear", **style)

    def _put(self, role: str, data: Any, **style: Any) -> Layer:
        return self.layers.put(self.source, role, data, hidden=self.hidden, **style)
