"""One analysed stack in the viewer, and what the user is looking at in it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from napari_fbspca.core.basis import steering
from napari_fbspca.core.pca.choice import Choice
from napari_fbspca.core.pca.spectrum import Component
from napari_fbspca.core.types import Array
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.pca.denoise import Denoiser
from napari_fbspca.plugin.layers import Layer, contrast_limits, pixels_of, placement
from napari_fbspca.plugin.lazy import LazyImages
from napari_fbspca.plugin.preview import Preview
from napari_fbspca.plugin.result import Result, Snapshot
from napari_fbspca.plugin.sorting import Sorting
from napari_fbspca.plugin.stage import Stage

PARTS = "real part", "imaginary part", "magnitude", "mean image"
VIEWS = (
    "raw and denoised",
    "raw, denoised and residual",
    "a page of particles",
    "the members of a class",
)
_MOSAICS = {VIEWS[2]: "page", VIEWS[3]: "members"}


class Session:
    """Keeps a source layer's result layers in step with the user's choices."""

    def __init__(
        self, stage: Stage, source: Layer, result: Result, changed: Callable[[], object]
    ) -> None:
        self._stage, self.source, self.result, self._changed = stage, source, result, changed
        self.fitted = result.fitted
        self.component: Component = self.fitted.spectrum.ranking[0]
        self.angle, self.part, self.view = 0.0, PARTS[0], VIEWS[0]
        self.choice, self.by_classes, self.sorting = Choice(), False, result.sorting
        self._preview = Preview(Denoiser.of(self.fitted))
        self._load_eigenimage()
        self._has_turned = self._has_members = False

    @property
    def denoiser(self) -> Denoiser:
        return self._preview.denoiser

    @property
    def shows_mosaic(self) -> bool:
        return self.view in _MOSAICS

    def carry_on_from(self, other: "Session") -> None:
        """Take over what the user chose while looking at the provisional result."""
        if other.component != other.fitted.spectrum.ranking[0]:
            self.component = other.component
        self.angle, self.part, self.view = other.angle, other.part, other.view
        self.choice, self._has_turned = other.choice, other._has_turned
        self._preview = Preview(Denoiser.of(self.fitted, self.choice))
        self._load_eigenimage()

    def snapshot(self) -> Snapshot:
        classes = self.sorting.classes if self.sorting else None
        selection = self.sorting.selection if self.sorting else np.empty(0, bool)
        return Snapshot(self.result.stack, self.fitted, self.denoiser, classes, selection)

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
        self._leave_mosaic()
        self._draw_eigenimage()
        self._settle()

    def steer(self, angle: float) -> None:
        self.angle, self._has_turned = angle % 360, True
        self._draw_turned()
        self.show_part(self.part)

    def choose(self, choice: Choice, *, by_classes: bool = False) -> None:
        """Set the filter. The classes know no choice of components."""
        self.choice, self.by_classes = choice, by_classes and self.sorting is not None
        if self.sorting and by_classes:
            self._preview = Preview(self.sorting.classes.denoiser())
        else:
            self._preview = Preview(Denoiser.of(self.fitted, choice))
        self.show_view(self.view)

    def adopt(self, sorting: Sorting) -> None:
        self.sorting, self._has_members = sorting, False
        self._leave_mosaic()
        self.choose(self.choice, by_classes=self.by_classes)

    def show_view(self, view: str) -> None:
        self._has_turned &= view == self.view  # another view starts uncluttered
        if view != VIEWS[3] or self._has_members:
            self.view = view
        self._draw_stacks()
        self._settle()

    def show_members(self, mosaic: Array) -> None:
        self.view, self._has_members = VIEWS[3], True
        self.show_mosaic(mosaic)
        self._changed()

    def show_mosaic(self, mosaic: Array) -> None:
        # As high as one particle, so that the camera suits both views.
        factor = pixels_of(self.source).shape[-2] / len(mosaic)
        scale = tuple(factor * step for step in placement(self.source, 2)["scale"])
        self._stage.put(
            self.source, _MOSAICS[self.view], mosaic, contrast_limits=(0, 1), scale=scale
        )
        self._arrange()

    def _load_eigenimage(self) -> None:
        self._unturned = self.fitted.eigenimage(*self.component).astype(np.complex64)
        self._peak = float(np.abs(self._unturned).max())

    def _leave_mosaic(self) -> None:
        if self.shows_mosaic:
            self.view = VIEWS[0]

    def _settle(self) -> None:
        self._arrange()
        self._changed()

    def _arrange(self) -> None:
        if role := _MOSAICS.get(self.view):
            if self._stage.get(self.source, role) is not None:
                self._stage.arrange(self.source, [role], with_source=False)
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
