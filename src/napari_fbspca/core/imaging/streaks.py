"""Boxes that cross a micrograph's edge, where extraction has repeated the last row as streaks."""

import numpy as np

from napari_fbspca.core.grid import binned
from napari_fbspca.core.types import Array, Images

_SMALLEST_BOX = 24  # in shorter rows, noise may repeat itself by chance
_COARSE_SIDE = 64  # larger boxes are judged binned to about this, which any resampling survives
# Noise is as rough along a column as along a row. Over n pixels, the logarithm of that ratio has
# a standard error of 2.2/√n, and a streak is more than four of those smoother.
_SMOOTHER = 10
_SURE_ROWS = 4  # fewer may repeat by chance in a blurred image, and must do so more closely


def blank_streaks(images: Images) -> Array:
    """Give streaks the mean of the rest of their image, in place. Returns which had any."""
    side = images.shape[-1]
    if side < _SMALLEST_BOX:
        return np.zeros(len(images), bool)
    factor, masks = max(1, side // _COARSE_SIDE), dict[int, Array]()
    for turns in range(4):
        turned = np.rot90(images, turns, axes=(1, 2))
        # Resampling mixes the first row with the opposite edge, so the next two are asked.
        suspects = _repeats(binned(turned[:, factor : 3 * factor].copy(), factor))[:, 0]
        for index in np.flatnonzero(suspects).tolist():
            if depth := factor * _depth(binned(turned[index], factor)):
                mask = masks.setdefault(index, np.zeros((side, side), bool))
                np.rot90(mask, turns)[:depth] = True
    for index, mask in masks.items():
        images[index, mask] = images[index, ~mask].mean()
    return np.isin(np.arange(len(images)), list(masks))


def _depth(image: Array) -> int:
    """In rows from the top; 0 if they are a smooth image's own, and no repeated noise."""
    last = 1 + int(np.argmin(_repeats(image[1:])))
    roughness = np.median(np.abs(np.diff(image, axis=1)), axis=1)
    is_noise = roughness[1] > np.median(roughness[last:]) / 2 > 0
    is_sure = last > _SURE_ROWS or _repeats(image[1:3], strictness=2)[0]
    return last + 1 if is_noise and is_sure and 1 < last < len(image) // 2 else 0


def _repeats(rows: Array, strictness: int = 1) -> Array:
    """For each row but the last: whether the next is the same."""
    along = np.mean(np.diff(rows, axis=-2) ** 2, axis=-1)
    across = np.mean(np.diff(rows[..., :-1, :], axis=-1) ** 2, axis=-1)
    repeats: Array = along < across * np.exp(-strictness * _SMOOTHER / np.sqrt(rows.shape[-1]))
    return repeats
