"""One analysed stack in the viewer, and what the user is looking at in it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_fbspca.core import steering
from napari_fbspca.core.spectrum import Component
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.denoise import Denoiser
from napari_fbspca.pipeline.fitted import Fitted
from napari_fbspca.plugin.layers import Layer, contrast_limits, pixels_of, placement
from napari_fbspca.plugin.lazy import LazyImages
from napari_fbspca.plugin.stage import Stage

PARTS = "real part", "imaginary part", "magnitude", "mean image"


@dataclass(frozen=True, eq=False)
class Result:
    """All that a worker prepares, so that showing it takes the GUI thread no time."""

    stack: Stack
    fitted: Fitted
    limits: tuple[float, float]

    @classmethod
    def of(cls, stack: Stack, fitted: Fitted) -> Self:
        return cls(stack, fitted, contrast_limits(Denoiser.of(fitted)(stack.spread(16))))


class Session:
    """Keeps a source layer's result layers in step with the user's choices."""

    def __init__(self, stage: Stage, source: Layer, result: Result) -> None:
        self._stage, self.source, self.result = stage, source, result
        self.fitted = result.fitted
        self.component: Component = self.fitted.spectrum.ranking[0]
        self.angle = 0.0
        self.part = PARTS[0]
        self._unturned = self.fitted.eigenimage(*self.component)

    def show(self) -> None:
        self._draw_denoised()
        self._draw_eigenimage()
        self._arrange()

    def select(self, component: Component) -> None:
        self.component = component
        self._unturned = self.fitted.eigenimage(*component)
        self.show_part(PARTS[0] if self.part == "mean image" else self.part)

    def show_part(self, part: str) -> None:
        self.part = part
        self._draw_eigenimage()
        self._arrange()

    def steer(self, angle: float) -> None:
        self.angle = angle
        self.show_part(self.part)

    def _arrange(self) -> None:
        self._stage.arrange(self.source, ["denoised", "eigenimage"])

    def _draw_denoised(self) -> None:
        shape = pixels_of(self.source).shape
        images = LazyImages(self.result.stack, Denoiser.of(self.fitted), shape)
        self._stage.put(self.source, "denoised", images, contrast_limits=self.result.limits)

    def _draw_eigenimage(self) -> None:
        if self.part == "mean image":
            image = self.fitted.mean_image()
            colormap, limits = "gray", contrast_limits(image)
        else:
            turned = self._unturned * steering.phase(self.component[0], self.angle)
            image = (np.real, np.imag, np.abs)[PARTS.index(self.part)](turned).astype(np.float32)
            peak = float(np.abs(self._unturned).max())
            colormap, limits = "RdBu_r", (-peak, peak)
        style = {"colormap": colormap, "contrast_limits": limits}
        binned = placement(self.source, 2, image.shape, self.fitted.preparation.binning)
        self._stage.put(self.source, "eigenimage", image, **style, **binned)
