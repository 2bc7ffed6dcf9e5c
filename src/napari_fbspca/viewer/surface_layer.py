"""A map in napari's 3D view, as a mesh. Without a graphics card, a volume takes seconds to draw.

Its depth shares the particles' slider, whose range and step it would change even when hidden. So
the layer exists only while it is looked at.
"""

from typing import Any

import numpy as np
from skimage.measure import marching_cubes

from napari_fbspca.core.types import Array
from napari_fbspca.viewer.layers import RESULT_MARK, Layer, Viewer, placement

# The camera's first angles, in degrees. Along an axis, a symmetric map looks flat.
_FIRST_ANGLES = 20, 30, 20
_FILL = 0.9  # The fraction of the canvas that the map's box fills.


class SurfaceLayer:
    """The one Surface layer that shows a map's isosurface, and the viewer's state around it."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self.layer: Layer = None
        self._source: Layer = None
        self._drawn: tuple[Array | None, float] = None, 0
        self._slider = 0.0
        self._own_units: dict[Layer, tuple[Any, ...]] = {}
        viewer.layers.events.inserting.connect(self._leave_3d)
        viewer.layers.events.removed.connect(self._on_removed)

    def show(self, source: Layer, voxels: Array, spacing: float, level: float) -> None:
        """Show the isosurface of a cubic volume at `level`, a fraction of its highest density.

        `spacing` is the voxel size in the source's pixels. All stacks must be hidden, or napari
        would ask them for every image.
        """
        if source is not self._source:  # It has another name, and may have another scale.
            self.remove()
        self._source = source
        if is_new := self.layer not in self._viewer.layers:
            self._add(source, self._mesh(voxels, level), spacing)
        elif self._drawn[0] is not voxels or self._drawn[1] != level:
            self.layer.data = self._mesh(voxels, level)
        self._drawn = voxels, level
        if not self.layer.visible:  # napari would compute the shading again.
            self.layer.visible = True
        self._set_length_units()
        self._viewer.dims.ndisplay = 3
        if is_new:
            self._frame(len(voxels))

    def remove(self) -> None:
        """Remove the layer, and restore the 2D view and the particles' slider."""
        self._leave_3d()
        layer, self.layer = self.layer, None
        if layer is not None:
            if layer in self._viewer.layers:
                self._viewer.layers.remove(layer)
            if self._viewer.dims.ndim > 2:
                self._viewer.dims.set_point(self._viewer.dims.ndim - 3, self._slider)

    def _leave_3d(self) -> None:
        """Return to 2D. In 3D, napari would read the whole of any stack that is added."""
        if self.layer is not None:
            self._viewer.dims.ndisplay = 2
            self._restore_units()

    def _on_removed(self, event: Any) -> None:
        if event.value is self.layer:
            self.remove()

    def _set_length_units(self) -> None:
        """Give each stack's particle axis a unit of length, or the 3D scale bar would warn."""
        for layer in self._viewer.layers:
            if layer.ndim > 2 and layer.units[-3] != layer.units[-1]:
                self._own_units[layer] = units = layer.units
                layer.units = (*units[:-3], units[-1], *units[-2:])

    def _restore_units(self) -> None:
        while self._own_units:
            layer, units = self._own_units.popitem()
            layer.units = units

    def _mesh(self, voxels: Array, level: float) -> tuple[Array, Array, Array]:
        """Return the isosurface's vertices, faces and values, centred on the origin.

        It has the hand that the map's file has in other programs.
        """
        # Axes in the order z, y, x are left-handed, so napari would show their mirror image.
        voxels = voxels.T if self._viewer.scene.camera.handedness == "right" else voxels
        vertices, faces, *_ = marching_cubes(voxels, level * voxels.max())
        return vertices - (len(voxels) - 1) / 2, faces, np.ones(len(vertices))

    def _add(self, source: Layer, mesh: tuple[Array, ...], spacing: float) -> None:
        viewer, step = self._viewer, spacing * source.scale[-1]
        if self.layer is None:
            self._slider = viewer.dims.point[-3]
        # In the middle of everything, which is where napari's Home button looks.
        centre = viewer.layers.extent.world[:, -3:].mean(axis=0)
        viewer.canvas.grid.enabled, viewer.dims.ndisplay = False, 2
        self.layer = viewer.add_surface(
            mesh,
            name=f"{source.name} map",
            metadata={RESULT_MARK: "map"},
            shading="smooth",
            contrast_limits=(0, 1.2),
            **placement(source, 3) | {"scale": np.full(3, step), "translate": centre},
        )

    def _frame(self, side: int) -> None:
        camera = self._viewer.scene.camera
        camera.angles, camera.center = _FIRST_ANGLES, self.layer.translate
        camera.zoom = _FILL * min(self._viewer.canvas.size) / (self.layer.scale[-1] * side)
