"""Steering by dragging on the eigenimage."""

import math
from collections.abc import Iterator
from typing import Any

from napari_fbspca.viewer.analysis_view import AnalysisView
from napari_fbspca.viewer.layers import Layer, Viewer


def drag_to_steer(viewer: Viewer, view: AnalysisView, layer: Layer, event: Any) -> Iterator[None]:
    """A napari drag callback. Inside the disk, the pattern follows the pointer round."""
    cell = viewer.canvas.grid.position(viewer.layers.index(layer), viewer.layers)
    start, camera = _offset(layer, event), viewer.scene.camera
    outside = abs(start) > view.fitted.preparation.binned_radius
    if outside or not layer.visible or event.button != 1 or tuple(event.viewbox or cell) != cell:
        return
    angle, panned, camera.mouse_pan = view.angle, camera.mouse_pan, False
    try:
        yield
        while event.type == "mouse_move":
            turn = _offset(layer, event) * start.conjugate()
            view.steer(round(angle + math.degrees(math.atan2(turn.imag, turn.real))))
            yield
    finally:
        camera.mouse_pan = panned


def _offset(layer: Layer, event: Any) -> complex:
    """From the centre to the pointer, as x + iy with y up."""
    (row, column), (height, width) = layer.world_to_data(event.position), layer.data.shape
    return complex(column - width // 2, height // 2 - row)
