"""Grouping the class averages that can be views of one molecule, by their common lines.

Any two projections of one density share a line through the origin of Fourier space. So two averages
are alike if some line of one, at some shift, matches some line of the other. SLICEM sorts
mixtures in this way.
"""

import numpy as np
import scipy

from napari_fbspca.core.matching.half_plane import as_real, unit_phases
from napari_fbspca.core.matching.templates import Templates
from napari_fbspca.core.types import Array

# The frequencies that are compared, in cycles per radius. Longer waves depend on the background,
# and shorter ones are noise in a small class.
_CYCLES = 0.5, 7
_DIRECTIONS = 36  # Lines in 180°. Derived: half a step turns the shortest wave at the rim by 110°.
# The shifts that are tried along a line, in radii. Their step is a sixth of the shortest wave.
_SHIFTS = np.linspace(-0.25, 0.25, 21, dtype=np.float32)
MOST_GROUPS = 8  # As many as there may be maps.
# Groups count from this mean silhouette on. Tuned: three simulated molecules have up to 0.31 alone,
# and six of seven mixtures 0.40 or more.
_LEAST_SILHOUETTE = 0.35


def grouped(classes: Templates) -> list[Array]:
    """Return the indices of the classes by group, the group with most particles first.

    Within a group, similar classes are neighbours. Junk tends to form a group of its own.
    """
    if len(classes) < 3:
        return [np.arange(len(classes))]
    distances, hierarchy = line_distances(classes), scipy.cluster.hierarchy
    condensed = scipy.spatial.distance.squareform(np.sqrt(distances))
    tree = hierarchy.linkage(condensed, "ward", optimal_ordering=True)
    counts = range(2, min(MOST_GROUPS, len(classes) - 1) + 1)
    cuts = [hierarchy.fcluster(tree, count, "maxclust") - 1 for count in counts]
    scores = [_silhouette(distances, cut, classes.class_priors) for cut in cuts]
    labels = cuts[np.argmax(scores)] * (max(scores) >= _LEAST_SILHOUETTE)
    order, sizes = hierarchy.leaves_list(tree), np.bincount(labels, classes.class_priors)
    return [order[labels[order] == group] for group in np.argsort(-sizes, kind="stable")]


def line_distances(classes: Templates) -> Array:
    """Return the misfit of each pair's common line, from 0 to 1, shape (classes, classes).

    It is |a − b|² / (|a|² + |b|²), so a heavier molecule differs too. Amplitudes are multiplied by
    their frequency, or the outline would outweigh all else.
    """
    band, k = classes.band, classes.band.orders
    used = (band.shell_cycles > _CYCLES[0]) & (band.shell_cycles < _CYCLES[1])
    cycles, angles = band.shell_cycles[used], np.arange(2 * _DIRECTIONS) * np.pi / _DIRECTIONS
    turned = (classes.expansions.conj()[:, None] * unit_phases(np.outer(angles, k))).real
    radial = (band.profiles[used] * np.sqrt(band.degrees_of_freedom) * (-1j) ** k).T * cycles
    lines = turned @ radial.astype(np.complex64)  # (classes, directions, shells)
    energies, flat = np.sum(np.abs(lines) ** 2, axis=-1), as_real(lines.reshape(-1, len(cycles)))
    ramps = unit_phases(2 * np.pi * _SHIFTS[:, None, None] * cycles)
    distances = np.zeros((len(lines), len(lines)))
    for first in range(1, len(lines)):
        moved = as_real((lines[first, :_DIRECTIONS] * ramps).reshape(-1, len(cycles)))
        products = moved @ flat[: first * len(angles)].T
        best = products.reshape(len(ramps), _DIRECTIONS, first, -1).max(axis=0)
        totals = energies[first, :_DIRECTIONS, None, None] + energies[:first]
        distances[first, :first] = 1 - np.max(2 * best / totals.clip(1e-30), axis=(0, 2))
    return np.asarray((distances + distances.T).clip(0, 1))


def _silhouette(distances: Array, labels: Array, weights: Array) -> float:
    """Return the weighted mean of Rousseeuw's silhouette: 1 for distinct groups, and 0 for none."""
    if not labels.any():
        return 0
    is_own = labels[:, None] == np.arange(labels.max() + 1)
    members = is_own * weights[:, None]
    others = members.sum(axis=0) - members  # a group's weight, without the class itself
    means = distances @ members / others.clip(1e-12)
    within, nearest = means[is_own], np.where(is_own, np.inf, means).min(axis=1)
    widths = (nearest - within) / np.maximum(within, nearest).clip(1e-12)
    return float(weights @ (widths * (others[is_own] > 1e-9)))
