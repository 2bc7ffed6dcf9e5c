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
from napari_fbspca.viewer.analysis import Analysis, Snapshot
from napari_fbspca.viewer.layers import Layer, contrast_limits, pixels_of, placement
from napari_fbspca.viewer.lazy import LazyImages
from napari_fbspca.viewer.preview import Preview
from napari_fbspca.viewer.result_layers import ResultLayers
from napari_fbspca.viewer.selection import ParticleSelection

PARTS = "real part", "imaginary part", "magnitude", "mean image"
VIEWS = (
    "raw and denoised",
    "raw, denoised and residual",
    "a page of particles",
    "the members of a class",
)
_MOSAICS = {VIEWS[2]: "page", VIEWS[3]: "members"}


class AnalysisView:
    """Keeps a source layer's result layers in step with the user's choices."""

    def __init__(
        self,
        results: ResultLayers,
        source: Layer,
        analysis: Analysis,
        changed: Callable[[], object],
    ) -> None:
        self._results, self.source, self.analysis, self._changed = (
            results,
            source,
            analysis,
            changed,
        )
        self.fitted = analysis.fitted
        self.component: Component = self.fitted.spectrum.ranking[0]
        self.angle, self.part, self.display_mode = 0.0, PARTS[0], VIEWS[0]
        self.choice, self.by_classes, self.selection = Choice(), False, analysis.selection
        self._preview = Preview(Denoiser.of(self.fitted))
        self._load_eigenimage()
        self._has_turned = self._has_members = False

    @property
    def denoiser(self) -> Denoiser:
        return self._preview.denoiser

    @property
    def shows_mosaic(self) -> bool:
        return self.display_mode in _MOSAICS

    def carry_on_from(self, other: "AnalysisView") -> None:
        """Take over what the user chose while looking at the provisional result."""
        if other.component != other.fitted.spectrum.ranking[0]:
            self.component = other.component
        self.angle, self.part, self.display_mode = other.angle, other.part, other.display_mode
        self.choice, self._has_turned = other.choice, other._has_turned
        self._preview = Preview(Denoiser.of(self.fitted, self.choice))
        self._load_eigenimage()

    def snapshot(self) -> Snapshot:
        classes = self.selection.classes if self.selection else None
        mask = self.selection.mask if self.selection else np.empty(0, bool)
        return Snapshot(self.analysis.stack, self.fitted, self.denoiser, classes, mask)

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
        self.choice, self.by_classes = choice, by_classes and self.selection is not None
        if self.selection and by_classes:
            self._preview = Preview(self.selection.classes.denoiser())
        else:
            self._preview = Preview(Denoiser.of(self.fitted, choice))
        self.show_view(self.display_mode)

    def adopt(self, selection: ParticleSelection) -> None:
        self.selection, self._has_members = selection, False
        self._leave_mosaic()
        self.choose(self.choice, by_classes=self.by_classes)

    def show_view(self, display_mode: str) -> None:
        self._has_turned &= display_mode == self.display_mode  # another view starts uncluttered
        if display_mode != VIEWS[3] or self._has_members:
            self.display_mode = display_mode
        self._draw_stacks()
        self._settle()

    def show_members(self, mosaic: Array) -> None:
        self.display_mode, self._has_members = VIEWS[3], True
        self.show_mosaic(mosaic)
        self._changed()

    def show_mosaic(self, mosaic: Array) -> None:
        # As high as one particle, so that the camera suits both views.
        factor = pixels_of(self.source).shape[-2] / len(mosaic)
        scale = tuple(factor * step for step in placement(self.source, 2)["scale"])
        self._results.put(
            self.source, _MOSAICS[self.display_mode], mosaic, contrast_limits=(0, 1), scale=scale
        )
        self._arrange()

    def _load_eigenimage(self) -> None:
        self._unturned = self.fitted.eigenimage(*self.component).astype(np.complex64)
        self._peak = float(np.abs(self._unturned).max())

    def _leave_mosaic(self) -> None:
        if self.shows_mosaic:
            self.display_mode = VIEWS[0]

    def _settle(self) -> None:
        self._arrange()
        self._changed()

    def _arrange(self) -> None:
        if role := _MOSAICS.get(self.display_mode):
            if self._results.get(self.source, role) is not None:
                self._results.arrange(self.source, [role], with_source=False)
            return
        roles = ["denoised", "eigenimage"] + ["residual"] * (self.display_mode == VIEWS[1])
        self._results.arrange(self.source, roles + ["turned"] * self._has_turned)

    def _draw_stacks(self) -> None:
        self._put_stack("denoised", self._preview.denoised, "denoised")
        # A hidden layer costs nothing to update, and must not be stale when it is shown again.
        if self.display_mode == VIEWS[1] or self._results.get(self.source, "residual") is not None:
            self._put_stack("residual", self._preview.residual, "residual")
        if self._has_turned or self._results.get(self.source, "turned") is not None:
            self._draw_turned()

    def _draw_turned(self) -> None:
        self._put_stack("turned", partial(self._preview.turned, self.angle), "denoised")

    def _put_stack(self, role: str, render: Callable[[Stack], Array], limits: str) -> None:
        images = LazyImages(self.analysis.stack, render, pixels_of(self.source).shape)
        self._results.put(self.source, role, images, contrast_limits=self.analysis.limits[limits])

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
        self._results.put(self.source, "eigenimage", image, **style, **binned)
