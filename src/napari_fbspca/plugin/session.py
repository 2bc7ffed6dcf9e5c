"""One analysed stack in the viewer, and what the user is looking at in it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from napari_fbspca.core import steering
from napari_fbspca.core.choice import Choice
from napari_fbspca.core.spectrum import Component
from napari_fbspca.core.types import Array
from napari_fbspca.io.sheets import thumbnail
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.denoise import Denoiser
from napari_fbspca.pipeline.execution import Runner
from napari_fbspca.pipeline.fitted import Fitted
from napari_fbspca.plugin.layers import Layer, contrast_limits, pixels_of, placement
from napari_fbspca.plugin.lazy import LazyImages
from napari_fbspca.plugin.preview import Preview
from napari_fbspca.plugin.stage import Stage

PARTS = "real part", "imaginary part", "magnitude", "mean image"
VIEWS = "raw and denoised", "raw, denoised and residual", "a page of particles"
_IN_GALLERY = 60


@dataclass(frozen=True, eq=False)
class Result:
    """All that a worker prepares, so that showing it takes the GUI thread no time."""

    stack: Stack
    fitted: Fitted
    limits: dict[str, tuple[float, float]]  # by role
    thumbnails: dict[Component, Array]
    model_path: Path | None  # if the model was loaded
    provisional: bool = False  # from a subset, while the whole stack is still being analysed

    def refined_by(self, other: "Result") -> bool:
        return self.provisional and self.fitted.preparation is other.fitted.preparation

    @classmethod
    def of(
        cls, stack: Stack, fitted: Fitted, runner: Runner, model_path: Path | None = None
    ) -> Self:
        preview, few = Preview(Denoiser.of(fitted)), stack.spread(8)
        roles = {"denoised": preview.denoised, "residual": preview.residual}
        limits = {role: contrast_limits(render(few)) for role, render in roles.items()}
        shown = fitted.spectrum.ranking[: int(np.clip(len(fitted.spectrum.kept), 12, _IN_GALLERY))]

        def draw(component: Component) -> Array:
            image = fitted.eigenimage(*component).real
            return thumbnail(image, fitted.preparation.binned_radius, signed=True)

        thumbnails = dict(zip(shown, list(runner.map("Drawing", draw, shown)), strict=True))
        return cls(stack, fitted, limits, thumbnails, model_path)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A session as it stood, for a worker to save while the user goes on."""

    stack: Stack
    fitted: Fitted
    denoiser: Denoiser


class Session:
    """Keeps a source layer's result layers in step with the user's choices."""

    def __init__(
        self, stage: Stage, source: Layer, result: Result, changed: Callable[[], object]
    ) -> None:
        self._stage, self.source, self.result, self._changed = stage, source, result, changed
        self.fitted = result.fitted
        self.component: Component = self.fitted.spectrum.ranking[0]
        self.angle, self.part, self.view = 0.0, PARTS[0], VIEWS[0]
        self.choice = Choice()
        self._preview = Preview(Denoiser.of(self.fitted))
        self._load_eigenimage()
        self._has_turned = False

    @property
    def denoiser(self) -> Denoiser:
        return self._preview.denoiser

    def carry_on_from(self, other: "Session") -> None:
        """Take over what the user chose while looking at the provisional result."""
        if other.component != other.fitted.spectrum.ranking[0]:
            self.component = other.component
        self.angle, self.part, self.view = other.angle, other.part, other.view
        self.choice, self._has_turned = other.choice, other._has_turned
        self._preview = Preview(Denoiser.of(self.fitted, self.choice))
        self._load_eigenimage()

    def snapshot(self) -> Snapshot:
        return Snapshot(self.result.stack, self.fitted, self.denoiser)

    def show(self) -> None:
        self._draw_stacks()
        self._draw_eigenimage()
        self._settle()

    def select(self, component: Component) -> None:
        self.component = component
        self._load_eigenimage()
        self.show_part(PARTS[0] if self.part == "mean image" else self.part)

    def show_part(self, part: str) -> None:
        self.part = part
        self._leave_page()
        self._draw_eigenimage()
        self._settle()

    def steer(self, angle: float) -> None:
        self.angle, self._has_turned = angle % 360, True
        self._draw_turned()
        self.show_part(self.part)

    def choose(self, choice: Choice) -> None:
        self.choice, self._preview = choice, Preview(Denoiser.of(self.fitted, choice))
        self.show_view(self.view)

    def show_view(self, view: str) -> None:
        self._has_turned &= view == self.view  # another view starts uncluttered
        self.view = view
        self._draw_stacks()
        self._settle()

    def show_page(self, mosaic: Array) -> None:
        # As high as one particle, so that the camera suits both views.
        factor = pixels_of(self.source).shape[-2] / len(mosaic)
        scale = tuple(factor * step for step in placement(self.source, 2)["scale"])
        self._stage.put(self.source, "page", mosaic, contrast_limits=(0, 1), scale=scale)
        self._arrange()

    def _load_eigenimage(self) -> None:
        self._unturned = self.fitted.eigenimage(*self.component).astype(np.complex64)
        self._peak = float(np.abs(self._unturned).max())

    def _leave_page(self) -> None:
        if self.view == VIEWS[2]:
            self.view = VIEWS[0]

    def _settle(self) -> None:
        self._arrange()
        self._changed()

    def _arrange(self) -> None:
        if self.view == VIEWS[2]:
            if self._stage.get(self.source, "page") is not None:
                self._stage.arrange(self.source, ["page"], with_source=False)
            return
        roles = ["denoised", "eigenimage"] + ["residual"] * (self.view == VIEWS[1])
        self._stage.arrange(self.source, roles + ["turned"] * self._has_turned)

    def _draw_stacks(self) -> None:
        self._put_stack("denoised", self._preview.denoised, "denoised")
        # A hidden layer costs nothing to update, and must not be stale when it is shown again.
        if self.view == VIEWS[1] or self._stage.get(self.source, "residual") is not None:
            self._put_stack("residual", self._preview.residual, "residual")
        if self._has_turned or self._stage.get(self.source, "turned") is not None:
            self._draw_turned()

    def _draw_turned(self) -> None:
        self._put_stack("turned", partial(self._preview.turned, self.angle), "denoised")

    def _put_stack(self, role: str, render: Callable[[Stack], Array], limits: str) -> None:
        images = LazyImages(self.result.stack, render, pixels_of(self.source).shape)
        self._stage.put(self.source, role, images, contrast_limits=self.result.limits[limits])

    def _draw_eigenimage(self) -> None:
        if self.part == "mean image":
            image = self.fitted.mean_image()
            colormap, limits = "gray", contrast_limits(image)
        else:
            turned = self._unturned * steering.phase(self.component[0], self.angle)
            image = (np.real, np.imag, np.abs)[PARTS.index(self.part)](turned).astype(np.float32)
            colormap, limits = "RdBu_r", (-self._peak, self._peak)
        style = {"colormap": colormap, "contrast_limits": limits}
        binned = placement(self.source, 2, image.shape, self.fitted.preparation.binning)
        self._stage.put(self.source, "eigenimage", image, **style, **binned)
