"""Finding hot pixels, dead frames and streaks from a micrograph's edge."""

from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_fbspca.core.grid import binned
from napari_fbspca.core.types import Array, Images

# Tuned: a frame with over this fraction of its pixels beyond the deviation limit is past repair.
_MAX_OUTLIER_FRACTION = 0.1
# Tuned: a frame that after repair still reaches so many times the limit has too large a spot.
_MAX_DEVIATION_FACTOR = 5
# Derived: the ratio of a true spot's peak to its brightest neighbour, for a Gaussian of σ = 0.6 px.
_SHARPEST_SPOT = 4
# The most images that are named as examples of those left out.
LISTED = 10
# Tuned: larger boxes are binned to about so many pixels, where streaks survive any resampling.
_COARSE_SIDE = 64
# Derived: noise is as rough along a column as along a row. Over n pixels, the logarithm of that
# ratio has a standard error of 2.2/√n. In a streak it must pass 10/√n, or 4.5 standard errors.
_STREAK_LOG_RATIO = 10
# Up to so many rows may repeat by chance in a blurred image, and must match more closely. Tuned on
# DNA hinges in stain, 24 of which would otherwise be blanked.
_SURE_ROWS = 4


@dataclass(frozen=True)
class Outliers:
    """Counts of the outliers that were found, which add over batches."""

    hot_pixels: int = 0
    streaked: int = 0  # images whose edge rows were repeated by extraction
    left_out: int = 0  # images that are constant or past repair
    examples: tuple[int, ...] = field(default=())  # the first few images that were left out

    def __add__(self, other: "Outliers") -> "Outliers":
        examples = tuple(sorted(self.examples + other.examples)[:LISTED])
        return Outliers(
            self.hot_pixels + other.hot_pixels,
            self.streaked + other.streaked,
            self.left_out + other.left_out,
            examples,
        )


def deviation_limit(images: Array) -> float:
    """Return how far a good pixel can be from its image's level: about 7.5 σ for pure noise."""
    flat = images.reshape(len(images), -1)
    deviations = np.abs(flat - np.median(flat[:, ::7], axis=1, keepdims=True))
    rank = max(3, flat.shape[1] // 1000)
    typical = float(np.median(np.partition(deviations, -rank, axis=1)[:, -rank]))
    return 2.5 * typical or np.inf


def repair(
    images: Array, low: Array, high: Array, limit: float, *, has_spots: bool = False
) -> tuple[int, Array]:
    """Replace hot pixels by their neighbours' median, in place.

    `low` and `high` are each image's minimum and maximum, and `limit` is the `deviation_limit`.
    With `has_spots`, images have spots of their own, so a hot pixel must outshine all its
    neighbours. Return the number of repaired pixels, and a mask of the images that are neither
    constant nor past repair.
    """
    repaired, usable = 0, low < high
    flat = images.reshape(len(images), -1)
    means = flat @ np.full(flat.shape[1], 1 / flat.shape[1], np.float32)  # faster than `mean`
    for index in np.flatnonzero(np.maximum(high - means, means - low) > limit):
        image = images[index]
        level = np.median(image)
        rows, columns = np.nonzero(np.abs(image - level) > limit)
        if not len(rows):  # the extreme is far from the mean, but not from the median
            continue
        if len(rows) > _MAX_OUTLIER_FRACTION * image.size:
            usable[index] = False
            continue
        windows = sliding_window_view(np.pad(image, 2, "reflect"), (5, 5))
        around = np.median(windows[rows, columns], axis=(1, 2))
        hot = np.abs(image[rows, columns] - around) > limit * 0.7
        if has_spots:
            light = sliding_window_view(np.pad(image - level, 1), (3, 3))[rows, columns]
            light *= np.sign(light[:, 1:2, 1:2])  # a spot may be dark
            brightest_neighbour = np.delete(light.reshape(-1, 9), 4, axis=1).max(axis=1)
            hot &= light[:, 1, 1] > _SHARPEST_SPOT * brightest_neighbour
        image[rows[hot], columns[hot]] = around[hot]
        repaired += int(hot.sum())
        usable[index] = np.abs(image - level).max() < _MAX_DEVIATION_FACTOR * limit
    return repaired, usable


def blank_streaks(images: Images) -> Array:
    """Fill streaks with the mean of the rest of their image, in place.

    Return a boolean mask of the images that had any.
    """
    side = images.shape[-1]
    factor, masks = max(1, side // _COARSE_SIDE), dict[int, Array]()
    for quarter_turns in range(4):
        turned = np.rot90(images, quarter_turns, axes=(1, 2))
        # Resampling mixes the first row with the opposite edge, so the next two are tested.
        suspects = np.flatnonzero(_repeats(binned(turned[:, factor : 3 * factor], factor))[:, 0])
        if not suspects.size:
            continue
        depths = factor * _streak_depths(binned(turned[suspects], factor))
        for index, depth in zip(suspects[depths > 0].tolist(), depths[depths > 0], strict=True):
            mask = masks.setdefault(index, np.zeros((side, side), bool))
            np.rot90(mask, quarter_turns)[:depth] = True
    for index, mask in masks.items():
        images[index, mask] = images[index, ~mask].mean()
    return np.isin(np.arange(len(images)), list(masks))


def _streak_depths(images: Images) -> Array:
    """Return how many rows from each top are streaks of repeated noise; 0 for a smooth image."""
    last, side = 1 + np.argmin(_repeats(images[:, 1:]), axis=1), images.shape[1]
    roughness = np.median(np.abs(np.diff(images, axis=2)), axis=2)
    usual = np.nanmedian(np.where(np.arange(side) < last[:, None], np.nan, roughness), axis=1)
    is_noise = (roughness[:, 1] > usual / 2) & (usual > 0)
    is_sure = (last > _SURE_ROWS) | _repeats(images[:, 1:3], strictness=2)[:, 0]
    return np.where((last > 1) & (last < side // 2) & is_noise & is_sure, last + 1, 0)


def _repeats(rows: Array, strictness: int = 1) -> Array:
    """Tell, for each row but the last, whether the next row repeats it."""
    along = np.mean(np.diff(rows, axis=-2) ** 2, axis=-1)
    across = np.mean(np.diff(rows[..., :-1, :], axis=-1) ** 2, axis=-1)
    repeats: Array = along < across * np.exp(
        -strictness * _STREAK_LOG_RATIO / np.sqrt(rows.shape[-1])
    )
    return repeats
