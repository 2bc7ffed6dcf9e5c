"""Layers that hold whole images, and the Points layers on them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_fbspca.core.types import Array
from napari_fbspca.io.images.files import PICTURE_SUFFIXES, has_suffix, open_images
from napari_fbspca.io.notes import warn_of_doubts
from napari_fbspca.io.opening import open_either
from napari_fbspca.io.optics import Optics
from napari_fbspca.io.picks.micrographs import are_micrographs, stack_of_micrographs
from napari_fbspca.io.picks.picks import Picks, join_points
from napari_fbspca.io.stack import Opened, Stack
from napari_fbspca.viewer.layers import Layer, LayerData, pixels_of, stack_layer, stack_of
from napari_fbspca.viewer.lazy import LazyImages

PICKS = "fbspca_picks"  # in a Points layer's metadata: what its file said
PLAIN_COLOUR = "#33e06b"
_BOX_IN_DIAMETERS, _GUESSED_PARTICLES_ACROSS = 1.5, 20


def opened_layers(opened: Opened, optics: Optics) -> list[LayerData]:
    """Particles or whole images; or for coordinates, their images and then their points."""
    found = open_either(opened, optics)
    if isinstance(found, Stack):
        if not are_micrographs(found):
            warn_of_doubts(found.name, found.notes)
        return [stack_layer(found)]
    whole = stack_of_micrographs(found.micrographs, Path(found.name))
    data, options, _ = image = stack_layer(replace(whole, pixel_size=found.pixel_size))
    place = {name: options[name] for name in ("scale", "units", "axis_labels") if name in options}
    style = points_style(options["name"], diameter_for(found, data.shape)) | place
    points = join_points(data.shape, found.owners, found.points)
    return [image, (points, style | {"metadata": {PICKS: found}}, "points")]


def points_style(image_name: str, diameter: float) -> dict[str, Any]:
    """Circles through which the particles show."""
    return {
        "name": f"{image_name} picks",
        "size": diameter,
        "face_color": "transparent",
        "border_color": PLAIN_COLOUR,
        "border_width": 0.06,
    }


def diameter_for(picks: Picks | None, shape: tuple[int, ...]) -> int:
    """A first guess, for the user to correct."""
    box = picks and picks.box
    return max(
        4, round(box / _BOX_IN_DIAMETERS if box else min(shape[-2:]) / _GUESSED_PARTICLES_ACROSS)
    )


def grey_shape(layer: Layer) -> tuple[int, ...]:
    return tuple(pixels_of(layer).shape[: layer.ndim])


def is_whole(layer: Layer) -> bool:
    """Whether a layer looks like whole images, and not like particles."""
    return bool(layer.ndim == 2 or (not layer.rgb and are_micrographs(stack_of(layer))))


def is_points(layer: Layer) -> bool:
    return hasattr(layer, "symbol")


def whole_stack(layer: Layer) -> Stack:
    """With the name of its file, even if napari has read that."""
    path = Path(layer.source.path) if layer.source.path else None
    if path is None or isinstance(layer.data, LazyImages):
        return stack_of(layer)
    if layer.rgb and layer.ndim == 2 and has_suffix(path, PICTURE_SUFFIXES):
        return Stack.of(open_images(path, None), layer.name, path)
    stack = stack_of(layer)
    return replace(stack, sources=(replace(stack.sources[0], path=path),), path=path)


def joined_layer(layers: Sequence[Layer]) -> LayerData:
    """One stack of single images of the same size."""
    stacks = [whole_stack(layer) for layer in layers]
    name = f"{len(layers)} images"
    joined = Stack.of([stack.sources[0] for stack in stacks], name)
    return stack_layer(replace(joined, pixel_size=stacks[0].pixel_size))


def in_pixels_of(image: Layer, points: Layer) -> Array:
    """The points where they are drawn, whatever the scales of the two layers."""
    ndim, data = min(image.ndim, points.ndim), np.asarray(points.data, float)

    def mapped(point: Array) -> Array:
        world = np.pad(points.data_to_world(point), (max(0, image.ndim - points.ndim), 0))
        return np.asarray(image.world_to_data(world))[-ndim:]

    origin = mapped(np.zeros(points.ndim))
    matrix = np.array([mapped(unit) for unit in np.eye(points.ndim)]) - origin
    pixels: Array = np.round(data @ matrix + origin, 6)
    return pixels
