"""Leaving out the poses that an earlier stage of the search has made implausible.

The poses of n particles stand in arrays of shape (n, poses). A mask marks those that are still
tried. Costly steps work on the marked ones alone, as a flat list.
"""

import numpy as np

from napari_fbspca.core.types import Array, Shifts

# A pose is dropped if its log-odds lie so many nats under the best one's. Derived: its probability
# is then under 1%.
_MARGIN_NATS = 5


def likeliest(log_odds: Array, count: int, error: float) -> tuple[Array, Array]:
    """Return the columns of each row's `count` highest log-odds, and which are `plausible`.

    The best column comes first, and is always plausible.
    """
    columns = np.argsort(-log_odds, axis=1)[:, :count]
    return columns, plausible(np.take_along_axis(log_odds, columns, 1), error)


def plausible(log_odds: Array, error: float) -> Array:
    """Return a mask of the (n, poses) log-odds that are near enough to the first in their row.

    `error` is how far they may be off at this stage, as a fraction of that first one.
    """
    best = log_odds[:, :1]
    is_near: Array = log_odds >= best - _MARGIN_NATS - error * np.abs(best)
    is_near[:, 0] = True
    return is_near


def scattered(values: Array, mask: Array, others: float = 0) -> Array:
    """Put a flat list of values at the marked places of a mask, and `others` at the rest."""
    result = np.full((*mask.shape, *values.shape[1:]), others, values.dtype)
    result[mask] = values
    return result


def flat_indices(mask: Array) -> Array:
    """Return where each marked place of a mask stands in the flat list of marked places."""
    indices: Array = np.cumsum(mask).reshape(mask.shape) - 1
    return indices


def leaders(shifts: Shifts, kept: Array, tolerance: float | None) -> tuple[Array, Array]:
    """Group the kept (n, poses, 2) shifts that lie within `tolerance` pixels of an earlier one.

    Return a mask of the first of each group, and each pose's index into the flat list of those.
    Without a tolerance, each kept pose is a group of its own. The first pose must be kept.
    """
    if tolerance is None:
        return kept, flat_indices(kept)
    gaps, own = np.abs(shifts[:, :, None] - shifts[:, None]), np.arange(kept.shape[1])
    is_near = np.maximum(gaps[..., 0], gaps[..., 1]) <= tolerance
    firsts = (is_near & kept[:, None]).argmax(axis=-1)
    # A pose leads too if the first one near it follows yet another.
    leads = kept & ((firsts == own) | (np.take_along_axis(firsts, firsts, 1) != firsts))
    return leads, np.take_along_axis(flat_indices(leads), np.where(leads, own, firsts), 1)
