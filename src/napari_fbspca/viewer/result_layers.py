"""The plugin's layers on the canvas: made once, then updated, and laid side by side."""

from collections.abc import Collection, Iterable, Iterator
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

from napari_fbspca.lengths import Ruler
from napari_fbspca.viewer.display import Scene
from napari_fbspca.viewer.layers import (
    INPUT_FILES,
    PROVISIONAL,
    RESULT_MARK,
    Layer,
    Viewer,
    files_of,
    grey_shape,
    is_input,
    placement,
)
from napari_fbspca.viewer.lazy import LazyImages
from napari_fbspca.viewer.pictures import View
from napari_fbspca.viewer.resolve import EIGENIMAGE, Layout
from napari_fbspca.viewer.surface_layer import SurfaceLayer
from napari_fbspca.viewer.tiling import Size, Tiling

CIRCLES = "radius"  # The role of the layer with the circles.
AVERAGE = "average"  # The role of the sheet under them.
MASK = "mask"  # The role of the Shapes layer in which the user draws on the consensus.
LINE = "scale bar"  # The role of the Shapes layer in which the user traces a scale bar.
_SCALE_BAR_PIXELS = 45  # The scale bar's height in screen pixels, kept free of captions.
_LONGEST_BAR = 500  # In Å. napari's own bar takes up to a quarter of the canvas's width.
_FILL = 0.97  # The fraction of the canvas, or of a cell of its grid, that an image fills.
# The least fraction of the canvas's height for a sheet, even if the scale bar then covers it.
_LEAST_HEIGHT = 0.8
# Tuned: images must be this many times larger to make up for an empty cell in the grid.
_EMPTY_CELL_PENALTY = 1.2
MOST_LAYERS = 5
"""The most layers that a project keeps in the layer list, unless more are on the canvas."""

# The ends of the layers' names, where they say more than the role.
_TITLES = {
    Scene.SHEET: "raw and denoised",
    Scene.CLASSES: "class averages",
    Scene.DEVIATIONS: "averages and deviations",
    Scene.MEMBERS: "class members",
    Scene.CONDITIONS: "averages by condition",
    AVERAGE: "size guide",
}
_PROVISIONAL = "Provisional: not the finished result."
_PAIRS = "In each pair, raw is on the left and denoised on the right."
_HINTS: dict[str, str] = {scene: _PAIRS for scene in Scene if scene.has_pages} | {
    Scene.EXPLORER: "Drag the eigenimage to turn it.",
    Scene.MEMBERS: "The members of a class, aligned. Right-click to go back.",
    Scene.MEASUREMENTS: "Yellow: outline. Blue: size. Red: flagged.",
    Scene.CLASSES: "Click a class to keep or drop it.",
}
_SHEET_SIZE_RATIO = 1.5  # A layer this many times larger than its source is a sheet.


class ResultLayers:
    """Owns every layer that is computed from a source layer, by the role it plays."""

    def __init__(self, viewer: Viewer) -> None:
        self.viewer, self.surface = viewer, SurfaceLayer(viewer)
        self.also_managed: WeakSet[Layer] = WeakSet()  # user's layers that scenes may hide
        self._shown: list[tuple[Layer, tuple[float, ...]]] = []  # with their shapes and scales
        self._has_offered_scale_bar = False
        self._styles: WeakKeyDictionary[Layer, dict[str, Any]] = WeakKeyDictionary()
        self._layers: dict[tuple[Layer, str], Layer] = {}  # the last shown comes last
        viewer.layers.events.removed.connect(self._on_removed)
        viewer.scene.camera.events.zoom.connect(self._limit_scale_bar)

    @property
    def room(self) -> Size:
        """The part of the canvas above the scale bar, which a sheet may fill, in screen pixels."""
        height, width = np.maximum(self.viewer.canvas.size, 1).tolist()
        return max(height - _SCALE_BAR_PIXELS, height * _LEAST_HEIGHT), width

    def is_on_top(self, layer: Layer) -> bool:
        images = [other for other in self.viewer.layers if other.visible and hasattr(other, "rgb")]
        return bool(images) and images[-1] is layer

    def get(self, source: Layer, role: str) -> Layer | None:
        """Return the source's layer with this role, if it is in the viewer."""
        layer = self._layers.get((source, role))
        return layer if layer in self.viewer.layers else None

    def put(
        self, source: Layer, role: str, data: Any, *, hidden: bool = False, **style: Any
    ) -> Layer:
        """Show `data` as the image layer "<source> <role>", which may start out `hidden`."""
        options = {"rgb": False} | placement(source, data.ndim - style.get("rgb", 0)) | style
        if (layer := self.get(source, role)) is None:
            self.surface.remove()
            metadata = {RESULT_MARK: role, INPUT_FILES: files_of(source)}
            name = f"{source.name} {_TITLES.get(role, role)}"
            self._remove_orphan(name)
            active = self.viewer.layers.selection.active
            layer = self.viewer.add_image(
                data, name=name, metadata=metadata, visible=not hidden, **options
            )
            self._layers[source, role] = layer
            if hidden:  # the layer controls stay with what can be seen
                self.viewer.layers.selection.active = active
        else:
            _replace_data(layer, data)
            # Set only the options that have changed, so that the user's own contrast stays.
            _restyle(
                layer, {k: v for k, v in options.items() if _differ(self._styles[layer].get(k), v)}
            )
        self._styles[layer] = options
        return layer

    def _remove_orphan(self, name: str) -> None:
        """Remove the result layer of this name if its source is gone, to free the name."""
        for layer in list(self.viewer.layers):
            if layer.name != name or RESULT_MARK not in layer.metadata:
                continue
            owners = [source for (source, _), known in self._layers.items() if known is layer]
            if not any(source in self.viewer.layers for source in owners):
                self.viewer.layers.remove(layer)

    def apply(self, source: Layer, layout: Layout, view: View | None) -> None:
        """Make the source's layers those of a layout. Only what differs is touched."""
        is_provisional = view is not None and view.is_provisional
        is_showing = view is not None and view.display.interlude is None
        if not is_provisional:  # Removing a layer stalls the window.
            for role in layout.obsolete | ({MASK} if Scene.CONSENSUS in layout.obsolete else set()):
                self.remove(source, role)
        for role, picture in layout.pictures.items():
            # A hidden stack must not be stale when it is shown again. A hidden sheet is shrunk.
            is_kept_fresh = layout.with_source or role not in layout.shown
            if (is_showing and role in layout.shown) or (is_kept_fresh and self.get(source, role)):
                layer = self.put(source, role, picture.data, **picture.style)
                is_interim = view is not None and view.shows_provisional and role in layout.shown
                layer.metadata[PROVISIONAL] = is_provisional or is_interim
        if view is not None and is_showing:
            self._show(source, layout, view)

    def _show(self, source: Layer, layout: Layout, view: View) -> None:
        """Bring a layout's layers or its volume to the canvas, and say if it is provisional."""
        if layout.volume is not None:
            self._shown = []
            self._show_only([self.surface.layer])
            self.surface.show(source, layout.volume, layout.voxel, view.display.level)
        elif layout.shown == (Scene.CONSENSUS,):
            self._offer_mask(source)
        elif layout.shown:
            self._arrange(source, layout.shown, with_source=layout.with_source)
        if view.shows_provisional:
            self._hint(_PROVISIONAL)
        elif self.viewer.canvas.overlays.text.text == _PROVISIONAL:
            self._hint(_HINTS.get(view.display.scene, ""))

    def add_hidden(self, source: Layer, layout: Layout, roles: Iterable[str]) -> Iterator[None]:
        """Add those layers of a layout that are missing, and yield after each.

        napari takes a fifth of a second for one layer, so all at once would stall the window.
        """
        for role in roles:
            picture = layout.pictures.get(role)
            if picture and not self.get(source, role) and source in self.viewer.layers:
                layer = self.put(source, role, picture.data, hidden=True, **picture.style)
                layer.metadata[PROVISIONAL] = True  # until `apply` says otherwise
                yield

    def trim(self, own: Collection[Layer], source: Layer, spare: int = 0) -> None:
        """Remove hidden results until a project has no more than `MOST_LAYERS`, with its `own`.

        What was shown longest ago goes first, and the denoised stack of `source` last.
        A drawn mask stays. There is then room for `spare` more layers.
        """
        results = [key for key in self._layers if key[0] in own and self.get(*key)]
        excess = len(own) + len(results) + (self.surface.layer is not None) + spare - MOST_LAYERS
        hidden = [key for key in results if key[1] != MASK and not self._layers[key].visible]
        hidden.sort(key=lambda key: (key == (source, Scene.DENOISED), key == (source, EIGENIMAGE)))
        for key in hidden[: max(0, excess)]:
            self.remove(*key)

    def remove(self, source: Layer, role: str) -> None:
        if (layer := self.get(source, role)) is not None:
            self.viewer.layers.remove(layer)

    def forget(self, source: Layer) -> None:
        """Remove a layer of particles that are gone, with all that was computed from it."""
        for layer in [
            *(own for (owner, _), own in self._layers.items() if owner is source),
            source,
        ]:
            if layer in self.viewer.layers:
                self.viewer.layers.remove(layer)

    def offer_line(self, source: Layer) -> None:
        """Show a source alone, under a Shapes layer in which a drag draws a line."""
        self.tidy()
        shapes = self._shapes_on(source, source, LINE, edge_color="magenta", edge_width=2)
        self.superimpose([source, shapes])
        self.viewer.layers.selection.active, shapes.mode = shapes, "add_line"

    def _offer_mask(self, source: Layer) -> None:
        """Show the consensus under a Shapes layer that is ready to draw in."""
        image = self._layers[source, Scene.CONSENSUS]
        shapes = self._shapes_on(image, source, MASK, face_color="#3d8fe0", opacity=0.4)
        self.superimpose([image, shapes], sheet=image)
        self.viewer.layers.selection.active, shapes.mode = shapes, "add_polygon_lasso"

    def _shapes_on(self, image: Layer, source: Layer, role: str, **style: Any) -> Layer:
        """Return the source's Shapes layer with a role, whose coordinates are an image's pixels."""
        if (shapes := self.get(source, role)) is None:
            name, units = f"{source.name} {role}", image.units[-2:]
            shapes = self._layers[source, role] = self.viewer.add_shapes(
                ndim=2, name=name, units=units, metadata={RESULT_MARK: role}, **style
            )
        shapes.scale, shapes.translate = image.scale[-2:], image.translate[-2:]
        return shapes

    def adopt(self, source: Layer, role: str, layer: Layer) -> None:
        """Take charge of a layer that is no image, and so was not made by `put`."""
        self._layers[source, role] = layer

    def tidy(self) -> None:
        """Remove the radius circles and their sheet, and forget layers that the user removed."""
        layers = self.viewer.layers
        for (source, role), layer in list(self._layers.items()):
            is_temporary = role in (CIRCLES, AVERAGE)
            if is_temporary or source not in layers or layer not in layers:
                del self._layers[source, role]
            if is_temporary and layer in layers:
                layers.remove(layer)

    def rescale(self, source: Layer, ruler: Ruler) -> None:
        """Give a layer the ruler's pixel size and unit, and keep its results in register."""
        factor, unit = ruler.length(1) / source.scale[-1], ruler.unit.replace("Å", "angstrom")
        results = [layer for (owner, _), layer in self._layers.items() if owner is source]
        for layer in source, *results:
            plane = [ruler.length(1)] * 2 if layer is source else layer.scale[-2:] * factor
            layer.scale = (*layer.scale[:-2], *plane)
            layer.translate = (*layer.translate[:-2], *layer.translate[-2:] * factor)
            layer.units = (*layer.units[:-2], unit, unit)
        self._shown = []  # so that the camera is set anew

    def _arrange(self, source: Layer, roles: Iterable[str], *, with_source: bool) -> None:
        """Show these of the source's layers, and hide the plugin's others and other stacks."""
        self.surface.remove()
        shown = [source] * with_source + [*filter(None, (self.get(source, r) for r in roles))]
        shapes = [(layer, (*getattr(layer.data, "shape", ()), *layer.scale)) for layer in shown]
        if shapes == self._shown and (with_source or self.is_on_top(shown[0])):
            return  # what the user has shown or hidden since then stays so
        self._shown = shapes
        self._show_only(shown)
        self._put_in_order(shown)
        if (active := self.viewer.layers.selection.active) and not active.visible:
            self.viewer.layers.selection.active = shown[-1]  # for the contrast controls
        side_by_side = len(shown) > 1
        if side_by_side:
            self.viewer.canvas.grid.shape = self._grid_shape(source)
        self.viewer.canvas.grid.enabled = side_by_side
        for layer in shown:
            layer.name_overlay.visible = side_by_side
        if not with_source:
            self.viewer.layers.move(self.viewer.layers.index(shown[0]), len(self.viewer.layers))
        self._frame(shown[0], is_sheet=not with_source)

    def superimpose(self, layers: list[Layer], sheet: Layer | None = None) -> None:
        """Show only these layers, each over the one before. Frame the sheet, or else the first."""
        self.surface.remove()
        framed = sheet or layers[0]
        shapes = [(layer, tuple(sheet.data.shape) if sheet else ()) for layer in layers]
        is_new = not framed.visible or shapes[layers.index(framed)] not in self._shown
        self._shown = shapes
        for layer in layers:
            layer.name_overlay.visible = False
        self._show_only(layers)
        self.viewer.canvas.grid.enabled = False
        self._put_in_order(layers)
        if is_new:
            self._frame(
                framed, is_sheet=True
            )  # An image may have a label of its own at the bottom.

    def _put_in_order(self, layers: list[Layer]) -> None:
        order = self.viewer.layers
        for lower, upper in pairwise(layers):
            if order.index(upper) < order.index(lower):
                order.move(order.index(upper), order.index(lower) + 1)

    def _show_only(self, shown: list[Layer]) -> None:
        """Show these layers, and hide other stacks and the other layers that the plugin manages."""
        ours = {*self._layers.values(), *self.also_managed}
        for layer in self.viewer.layers:
            is_stack = is_input(layer) and layer.ndim > 2
            managed = is_stack or layer in ours or layer in shown or RESULT_MARK in layer.metadata
            if managed and layer.visible != (layer in shown):
                layer.visible = layer in shown
        self._layers = dict(sorted(self._layers.items(), key=lambda item: item[1] in shown))
        self._hint(_HINTS.get(shown[0].metadata.get(RESULT_MARK), "") if shown[0] else "")
        self._shrink_hidden_sheets()
        if not self._has_offered_scale_bar:
            self._has_offered_scale_bar = self.viewer.canvas.overlays.scale_bar.visible = True

    def _on_removed(self, event: Any) -> None:
        if event.value.visible and event.value.metadata.get(RESULT_MARK) in _HINTS:
            self._hint("")

    def _hint(self, text: str) -> None:
        """Write a line under the picture, unless the user has a text of their own on the canvas."""
        overlay = self.viewer.canvas.overlays.text
        if overlay.text != text and overlay.text in ("", _PROVISIONAL, *_HINTS.values()):
            overlay.update({"text": text, "visible": bool(text), "position": "bottom_left"})

    def _limit_scale_bar(self) -> None:
        """Keep the scale bar under 1,000 Å, which napari would write as 1 kÅ."""
        bar, units = self.viewer.canvas.overlays.scale_bar, self.viewer.layers.extent.units
        if bar.length in (None, _LONGEST_BAR):  # Any other length is the user's.
            is_long = self.viewer.canvas.size[1] / self.viewer.scene.camera.zoom > 4 * _LONGEST_BAR
            bar.length = (
                _LONGEST_BAR if units and str(units[-1]) == "angstrom" and is_long else None
            )

    def _frame(self, layer: Layer, *, is_sheet: bool = False) -> None:
        """Centre and zoom the camera on a layer.

        napari's `fit_to_view` fails for a layer with fewer axes than the viewer has.
        """
        viewer, camera = self.viewer, self.viewer.scene.camera
        low, high = viewer.layers.get_extent([layer]).world[:, -2:]
        whole = np.array(viewer.canvas.viewbox_size(viewer.layers), float)
        room = np.array(self.room) if is_sheet else whole
        zoom = _FILL * min(room / (high - low + layer.extent.step[-2:]))
        camera.center, camera.zoom = (0, *(low + high + (whole - room) / zoom) / 2), zoom

    def _shrink_hidden_sheets(self) -> None:
        """Scale hidden sheets down to the size of their source.

        napari's Home button frames hidden layers too, and would leave a particle as a dot.
        """
        for (source, _), layer in self._layers.items():
            if layer.ndim == 2 and not layer.visible:
                excess = max(
                    np.ptp(layer.extent.world, axis=0) / np.ptp(source.extent.world, axis=0)[-2:]
                )
                if excess > _SHEET_SIZE_RATIO:
                    layer.scale = layer.scale / excess
                    self._styles.get(layer, {}).pop("scale", None)  # so that `put` restores it

    def _grid_shape(self, source: Layer) -> tuple[int, int]:
        """Return the grid that shows the images largest, with a penalty for empty cells."""
        count = sum(layer.visible for layer in self.viewer.layers)
        (height, width), canvas = grey_shape(source)[-2:], self.viewer.canvas.size

        def merit(grid: Tiling) -> float:
            return grid.zoom((height, width), canvas) / (
                _EMPTY_CELL_PENALTY if grid.size > count else 1
            )

        best = max((Tiling(rows, -(-count // rows)) for rows in range(1, count + 1)), key=merit)
        return best.rows, -1


def _replace_data(layer: Layer, data: Any) -> None:
    shown = layer.data
    if isinstance(data, LazyImages) and isinstance(shown, LazyImages) and data.stack is shown.stack:
        # New data would make napari measure and slice every layer again.
        if shown.render != data.render:
            shown.render = data.render
            layer.refresh(extent=False)
    elif data is not shown and _differ(shown, data):
        layer.data = data


def _differ(old: Any, new: Any) -> bool:
    if isinstance(new, np.ndarray):
        return not np.array_equal(old, new, equal_nan=new.dtype.kind == "f")
    return bool(old != new)


def _restyle(layer: Layer, options: dict[str, Any]) -> None:
    for name, value in options.items():
        if name == "contrast_limits":
            layer.contrast_limits_range = value
        setattr(layer, name, value)
