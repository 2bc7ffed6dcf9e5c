"""From a whole image to a stack of particles."""

from typing import Any

import numpy as np

from napari_fbspca.core.types import Array
from napari_fbspca.errors import about
from napari_fbspca.io.notes import warn_of_doubts
from napari_fbspca.io.picks.micrographs import micrographs_of
from napari_fbspca.io.picks.picks import Picks, join_points, split_points
from napari_fbspca.io.stack import Stack, as_stack
from napari_fbspca.pipeline.picking.by_diameter import pick_by_diameter
from napari_fbspca.pipeline.running.runner import Runner


def pick(image: Any, diameter: float, *, threshold: float | None = None) -> Array:
    """Find particles, bright or dark, filled or hollow. They are returned best first.

    Parameters
    ----------
    image
        A (y, x) array; or several, as an (images, y, x) array or a `Stack`.
    diameter
        Of a particle, in pixels.
    threshold
        The least score, in standard deviations of white noise. By default it is estimated.

    Returns
    -------
    (n, 2) rows and columns. For several images (n, 3), with the image first, as in napari.
    """
    stack = as_stack(image, "the image")
    found = pick_by_diameter(micrographs_of(stack), diameter, Runner())
    with about(stack.name):
        return join_points(_shape(image), *found.above(threshold))


def extract(image: Any, points: Any, box: int, *, invert: bool | None = None) -> Stack:
    """A lazy stack of the boxes around points, in their order.

    Past the image's edge, a box has the median of its own pixels.

    Parameters
    ----------
    image, points
        As `pick` takes and returns them. The pixel nearest to a point becomes pixel `box // 2`.
    box
        Its side in pixels; about one and a half times the particle.
    invert
        Whether to negate the pixels. By default that is done if the particles are clearly dark.
    """
    whole = as_stack(image, "the image")
    placed = split_points(whole.name, np.shape(image), np.asarray(points, float))
    stack = Picks(whole.name, micrographs_of(whole), *placed).boxed(box, invert)
    warn_of_doubts(stack.name, stack.notes)
    return stack


def _shape(image: Any) -> tuple[int, ...]:
    """A file with one image opens as a stack of one."""
    return image.shape[1:] if isinstance(image, Stack) and len(image) == 1 else np.shape(image)
