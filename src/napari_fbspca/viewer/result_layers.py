"""The plugin's layers on the canvas: made once, then updated, and laid side by side."""

from collections.abc import Iterable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from napari_fbspca.viewer.layers import (
    INPUT_FILES,
    PROVISIONAL,
    RESULT_MARK,
    Layer,
    Viewer,
    files_of,
    is_input,
    pixels_of,
    placement,
)
from napari_fbspca.viewer.lazy import LazyImages

_CIRCLE = "radius"


class ResultLayers:
    """Owns every layer that is computed from a source layer, by the role it plays."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self.provisional: set[Layer] = set()  # the sources whose results are
        self._shown: list[Layer] = []
        self._styles: WeakKeyDictionary[Layer, dict[str, Any]] = WeakKeyDictionary()
        self._layers: dict[tuple[Layer, str], Layer] = {}

    def get(self, source: Layer, role: str) -> Layer | None:
        layer = self._layers.get((source, role))
        return layer if layer in self._viewer.layers else None

    def put(self, source: Layer, role: str, data: Any, **style: Any) -> Layer:
        """Show `data` as the image layer "<source> <role>"."""
        options = placement(source, data.ndim) | style
        if (layer := self.get(source, role)) is None:
            metadata = {RESULT_MARK: role, INPUT_FILES: files_of(source)}
            name = f"{source.name} {role}"
            self._remove_orphan(name)
            layer = self._viewer.add_image(data, name=name, rgb=False, metadata=metadata, **options)
            self._layers[source, role] = layer
        else:
            _replace_data(layer, data)
            # Only what we want otherwise than before, so that the user's own contrast stays.
            _restyle(layer, {k: v for k, v in options.items() if self._styles[layer].get(k) != v})
        self._styles[layer] = options
        layer.metadata[PROVISIONAL] = source in self.provisional
        return layer

    def _remove_orphan(self, name: str) -> None:
        """The results of a removed stack stay, until a new stack's results need their name."""
        for layer in list(self._viewer.layers):
            owners = [source for (source, _), known in self._layers.items() if known is layer]
            is_orphan = RESULT_MARK in layer.metadata and not any(
                s in self._viewer.layers for s in owners
            )
            if layer.name == name and is_orphan:
                self._viewer.layers.remove(layer)

    def show_circle(self, source: Layer, radius: float) -> None:
        """The source alone, with the radius drawn on it. A grid would draw it beside."""
        centre = np.array(pixels_of(source).shape[-2:]) // 2
        corners = centre + radius * np.array([[-1, -1], [-1, 1], [1, 1], [1, -1]])
        if (circle := self.get(source, _CIRCLE)) is not None:
            circle.data = [corners]
        else:
            self.tidy()
            circle = self._layers[source, _CIRCLE] = self._viewer.add_shapes(
                [corners],
                name=f"{source.name} {_CIRCLE}",
                shape_type="ellipse",
                edge_color="orange",
                edge_width=min(centre) / 100,
                face_color="transparent",
                opacity=1,
                **placement(source, 2),
            )
            circle.editable = False
            self._viewer.layers.selection.active = source
        self.arrange(source, [_CIRCLE])

    def tidy(self) -> None:
        """Remove the circle, and let go of the layers that the user has removed."""
        layers = self._viewer.layers
        for (source, role), layer in list(self._layers.items()):
            if role == _CIRCLE or source not in layers or layer not in layers:
                del self._layers[source, role]
            if role == _CIRCLE and layer in layers:
                layers.remove(layer)

    def arrange(self, source: Layer, roles: Iterable[str], *, with_source: bool = True) -> None:
        """Show these of the source's layers, and hide the plugin's others and other stacks."""
        roles = list(roles)
        shown = [source] * with_source + [*filter(None, (self.get(source, r) for r in roles))]
        if shown == self._shown:
            return  # what the user has shown or hidden since then stays so
        self._shown, ours = shown, set(self._layers.values())
        for layer in self._viewer.layers:
            is_stack = is_input(layer) and layer.ndim > 2
            managed = is_stack or layer in ours or layer in shown or RESULT_MARK in layer.metadata
            if managed and layer.visible != (layer in shown):
                layer.visible = layer in shown
        side_by_side = _CIRCLE not in roles and len(shown) > 1
        self._viewer.canvas.grid.enabled = side_by_side
        for layer in shown:
            layer.name_overlay.visible = side_by_side
        self._viewer.fit_to_view(layers=[source])


def _replace_data(layer: Layer, data: Any) -> None:
    shown = layer.data
    if isinstance(data, LazyImages) and isinstance(shown, LazyImages) and data.stack is shown.stack:
        # New data would make napari measure and slice every layer again.
        shown.render = data.render
        layer.refresh(extent=False)
    else:
        layer.data = data


def _restyle(layer: Layer, options: dict[str, Any]) -> None:
    for name, value in options.items():
        if name == "contrast_limits":
            layer.contrast_limits_range = value
        setattr(layer, name, value)
