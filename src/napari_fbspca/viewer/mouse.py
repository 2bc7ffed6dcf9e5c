"""The mouse on the canvas: dragging steers the eigenimage, and a click acts on a sheet's cell."""

import math
from collections.abc import Generator, Iterator
from typing import Any

from napari_fbspca.viewer.analysis_layers import EIGENIMAGE
from napari_fbspca.viewer.analysis_view import AnalysisView
from napari_fbspca.viewer.layers import Layer, Viewer
from napari_fbspca.viewer.result_layers import ResultLayers
from napari_fbspca.viewer.scenes import Scene

_CLICK_TOLERANCE = 5  # Screen pixels that the pointer may slip in a click; more is a pan.


def on_press(layers: ResultLayers, view: AnalysisView, event: Any) -> Iterator[None]:
    """Follow a press of a mouse button, as a napari drag callback, and do what the scene offers."""
    scene, position = view.scene, event.position
    layer = layers.get(view.source, scene if scene.is_alone else EIGENIMAGE)
    if layer is None or not layer.visible or (scene.is_alone and not layers.is_on_top(layer)):
        return
    is_secondary = event.button == 2 or "Shift" in event.modifiers
    if not scene.is_alone and not is_secondary:
        yield from _drag_to_steer(layers.viewer, view, layer, event)
    elif (yield from _is_click(event)) and view.scene is scene:
        y, x = layer.world_to_data(position)[-2:]
        if scene is Scene.CLASSES:
            _click_on_class(view, y, x, shows_members=is_secondary)
        elif not is_secondary:
            _click_on_pair(view, y, x)
        elif scene is Scene.MEMBERS:
            view.show_scene(Scene.CLASSES)
        elif not scene.is_alone:
            view.leave_particle()


def _drag_to_steer(viewer: Viewer, view: AnalysisView, layer: Layer, event: Any) -> Iterator[None]:
    """Turn the pattern with the pointer, if the drag starts inside the eigenimage's disk."""
    cell = viewer.canvas.grid.position(viewer.layers.index(layer), viewer.layers)
    start, camera = _pointer_offset(layer, event), viewer.scene.camera
    outside = abs(start) > view.fitted.geometry.binned_radius
    if outside or event.button != 1 or tuple(event.viewbox or cell) != cell:
        return
    angle, panned, camera.mouse_pan = view.angle, camera.mouse_pan, False
    try:
        yield
        while event.type == "mouse_move":
            turn = _pointer_offset(layer, event) * start.conjugate()
            view.steer(round(angle + math.degrees(math.atan2(turn.imag, turn.real))))
            yield
    finally:
        camera.mouse_pan = panned


def _is_click(event: Any) -> Generator[None, None, bool]:
    """Wait for the button's release, and tell whether the pointer has kept still."""
    (x, y), slip = event.pos, 0.0
    yield
    while event.type == "mouse_move":
        slip = max(slip, math.hypot(event.pos[0] - x, event.pos[1] - y))
        yield
    return slip <= _CLICK_TOLERANCE


def _click_on_class(view: AnalysisView, y: float, x: float, *, shows_members: bool) -> None:
    """Keep or drop the class at this point of the sheet, or look at its members."""
    if view.sheet is None or view.learning or (label := view.sheet.label_at(y, x)) is None:
        return
    if shows_members:
        view.show_members(label)
    else:
        view.edit_selection(lambda selection: selection.toggle(label))


def _click_on_pair(view: AnalysisView, y: float, x: float) -> None:
    """Go to the particle at this point of the sheet."""
    if (sheet := view.pairs.get(view.scene)) and (row := sheet.row_at(y, x)) is not None:
        view.show_particle(row)


def _pointer_offset(layer: Layer, event: Any) -> complex:
    """Return the pointer's offset from the layer's centre in pixels, as x + iy with y up."""
    (row, column), (height, width) = layer.world_to_data(event.position), layer.data.shape
    return complex(column - width // 2, height // 2 - row)
