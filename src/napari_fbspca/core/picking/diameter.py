"""Measuring the particles' diameter in whole images, with nothing known about them.

A blob and a ring of every size are matched, and the one that explains the most is kept. The
diameter is where the image around its matches falls to the background. If the matches lie in many
groups of one size, they are parts of a particle, as the spots of a pore are, and a whole group is
measured.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from napari_fbspca.core.grid import binned, radii
from napari_fbspca.core.picking.peaks import DECOY_COST, NOISE_LIMIT, WEAKEST, Peaks
from napari_fbspca.core.picking.picking_image import (
    correlated,
    known_pixels,
    without_background,
    without_hot_pixels,
)
from napari_fbspca.core.types import Array, Mapper, Points

# The sizes that are tried, in pixels. A ring still matches when it is half a step off.
_SIZES = 6 * 2 ** (np.arange(32) / 4)
# A template's disk has this radius, and the background is a blur of this σ, both in its sizes.
_DISK, _BACKGROUND_SIGMA = 0.65, 0.7
# Bounds the matches of each image whose profiles are taken. Their median is steady by then.
_MOST_PROFILES = 200
# Binning leaves at least this many pixels across a template, which still resolves a ring's hole.
_PIXELS_ACROSS = 8
# Bounds the binned pixels that are searched for one size, in all images together, and so the time.
_SEARCHED_PIXELS = 800**2
# A merit is multiplied by the size to this power, since a part of a particle fits a round template
# better than the whole does. Tuned on gold rods and TRPV1, from 0 to 1: at 0 half a rod may win,
# and at 1 the unevenness of the ice does.
_SIZE_POWER = 0.5
# A merit is a lower confidence bound, by this many standard errors, so that a few large pieces of
# dirt count for little. Tuned on crops of DNA triangles, from 1.5 to 2: at 2, four are too few.
_STANDARD_ERRORS = 1.5
# A particle ends where its profile has fallen to this fraction of its height. Tuned on five real
# specimens, from 0.05 to 0.1: more cuts the tips of triangles, and less adds the blur of binning.
_EDGE_HEIGHT = 0.06
# Matches are joined into groups at each of these distances, in template sizes.
_LINKS = 1.4, 2, 2.8, 4
# Groups are of one size if their radii are within this factor of the median.
_ALIKE = 1.35
# Groups are particles if this fraction of the matches lies in those of one size, and if there are
# so many of those. Simulated pores, rods and molecules, and real origami, have 0.75 to 1. Heaps of
# gold rods or of DNA triangles have less than 0.5, or else are few.
_GROUPED, _FEWEST_GROUPS = 0.6, 12


@dataclass(frozen=True, eq=False)
class _Matches:
    """The places where one template or its negative matches one image, above the noise."""

    points: Points  # in binned pixels
    amplitudes: Array  # in the image's units; negative where the image is dark
    weights: Array  # the energy that each explains, lowered where its shape fits badly


def diameter_in(
    images: Sequence[Array], mapper: Mapper = map, *, is_bright: bool | None = None
) -> float | None:
    """Return the diameter of the particles in these images in pixels, or None if none stand out.

    `is_bright` says whether the particles are brighter than their background. With None, both
    contrasts are tried. Pixels that are NaN are ignored.
    """
    # A smaller image has no room for the few particles that tell them from dirt.
    sizes = _SIZES[min(min(image.shape) for image in images) / 4 >= _SIZES]
    trials = list(mapper(partial(_best_at, images, is_bright), sizes))
    if not trials or (best := max(trials, key=lambda trial: trial[0]))[0] <= 0:
        return None
    _, size, sign, matches = best
    pooled = np.sort(np.hstack([sign * own.amplitudes for own in matches]).clip(0))
    # Half of the energy is in stronger matches than this, however many faint specks there are.
    typical = pooled[np.searchsorted(np.cumsum(pooled**2), np.sum(pooled**2) / 2)]
    points = [own.points[sign * own.amplitudes > WEAKEST * typical] for own in matches]
    binning, middles = _binning_for(size), [sign * pixels for pixels in _middles(images, size)]
    return binning * (
        _extent(middles, points, size / binning) + _group_span(points, size / binning)
    )


def _binning_for(size: float) -> int:
    return max(1, int(size / _PIXELS_ACROSS))


def _middles(images: Sequence[Array], size: float) -> list[Array]:
    """Return the part of each image that is searched for one size, binned."""
    binning, middles = _binning_for(size), []
    side = math.isqrt(_SEARCHED_PIXELS // len(images)) * binning
    for image in images:
        top, left = (max(0, length - side) // 2 for length in image.shape)
        middle = image[top : top + side, left : left + side]
        middles.append(without_hot_pixels(binned(middle, binning)))
    return middles


def _best_at(
    images: Sequence[Array], is_bright: bool | None, size: float
) -> tuple[float, float, int, Sequence[_Matches]]:
    """Return the merit, size, sign of contrast and matches of the better template of one size.

    Noise and texture match with either sign, so matches of the other sign count against it. Of
    three images or more, the best is left out, since dirt or uneven ice may fill a single one.
    """
    middles, trials = _middles(images, size), []
    area = sum(pixels.size for pixels in middles)
    by_image = [_matches(pixels, size / _binning_for(size)) for pixels in middles]
    for matches in zip(*by_image, strict=True):
        weights = np.hstack([np.sign(own.amplitudes) * own.weights for own in matches])
        sign = 1 if (weights.sum() > 0 if is_bright is None else is_bright) else -1
        gains = np.abs(weights) * np.where(sign * weights > 0, 1, -DECOY_COST)
        if len(images) > 2:
            owners = np.repeat(np.arange(len(images)), [len(own.weights) for own in matches])
            gains = gains[owners != np.bincount(owners, gains, len(images)).argmax()]
        bound = gains.sum() - _STANDARD_ERRORS * np.linalg.norm(gains)
        trials.append((float(bound / area * size**_SIZE_POWER), size, sign, matches))
    return max(trials, key=lambda trial: trial[0])


def _matches(pixels: Array, size: float) -> list[_Matches]:
    """Return the matches of a blob and of a ring, which are `size` pixels across."""
    margin = int(_DISK * size) + 1
    distances = radii(2 * margin + 1) / size
    disk = ((_DISK - distances) * size + 0.5).clip(0, 1)
    # The blob is a ball with a firm edge. The ring's wall is a Gaussian that ends at half the size.
    blob = ((0.42 - distances) * size + 0.5).clip(0, 1) * np.sqrt(
        (1 - (distances / 0.55) ** 2).clip(0)
    )
    ring = np.exp(-0.5 * ((distances - 0.33) / 0.11) ** 2)
    known = known_pixels(pixels, size)
    padded = np.pad(
        without_background(pixels, known, _BACKGROUND_SIGMA * size).astype(np.float32),
        margin,
        "reflect",
    )
    # That is standardised, but all sizes must share one unit.
    unit = np.std(pixels[known], dtype=float) if known.any() else 0
    shape = [scipy.fft.next_fast_len(length, real=True) for length in padded.shape]
    spectrum, squares = scipy.fft.rfft2(padded, shape), scipy.fft.rfft2(padded**2, shape)
    sums, energies = (correlated(own, disk, padded.shape) for own in (spectrum, squares))
    energies = (energies - sums**2 / disk.sum()).clip(0)
    # The floor keeps rounding errors in empty places from counting as matches.
    noise = max(float(np.std(np.diff(np.diff(padded, axis=0), axis=1))) / 2, 1e-3)
    found = []
    for profile in blob, ring:
        template = profile - np.average(profile, weights=disk)
        template = disk * template / np.sqrt(np.sum(disk * template**2))
        amplitudes = known * correlated(spectrum, template, padded.shape)
        # Matches may be this close, since the centres of interlocking triangles are.
        points = Peaks.of(np.abs(amplitudes), 0.55 * size, NOISE_LIMIT * noise).points
        places = tuple(np.rint(points).astype(int).T)
        # This is the squared correlation, but small where the disk is far emptier than usual.
        explained = amplitudes[places] ** 2 / (energies[places] + 0.01 * energies.mean())
        heights = unit * amplitudes[places].astype(float)
        found.append(_Matches(points, heights, heights**2 * explained))
    return found


def _extent(images: Sequence[Array], points: Sequence[Points], size: float) -> float:
    """Return the diameter at which the median profile around bright matches has fallen off.

    A median over the angles ignores the neighbours that touch a particle on some sides.
    """
    distances = np.linspace(0, size, 81)
    angles = np.linspace(0, 2 * np.pi, 32, endpoint=False)
    steps = np.array([np.sin(angles), np.cos(angles)])[:, None, None] * distances[:, None]
    places = (own[:_MOST_PROFILES].T[..., None, None] + steps for own in points)
    around = [*map(partial(scipy.ndimage.map_coordinates, order=1, mode="reflect"), images, places)]
    profiles = np.median(np.nan_to_num(np.vstack(around)), axis=2)
    # Each match lies on a level of its own.
    profile = np.median(profiles - profiles[:, distances > size / 2].mean(axis=1)[:, None], axis=0)
    top = profile[distances <= size / 2].argmax()
    heights = profile[top:] - profile[top:].min()
    edge = distances[top + np.argmax(heights <= _EDGE_HEIGHT * heights[0])]
    # Sparse counts have no median, and then the template's own size is the better measure.
    return 2 * float(edge) if 2 * edge > size / 2 else size


def _group_span(points: Sequence[Points], size: float) -> float:
    """Return how far apart the outer matches of a particle are, or zero if each is a particle."""
    # The images are laid far apart, so that no group spans two.
    places = np.vstack([own + 1e6 * number for number, own in enumerate(points)])
    tree, best, span = scipy.spatial.KDTree(places), _GROUPED, 0.0
    for link in _LINKS:
        pairs = tree.query_pairs(link * size, output_type="ndarray")
        graph = scipy.sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(places),) * 2)
        count, groups = scipy.sparse.csgraph.connected_components(graph, directed=False)
        members, reaches = np.bincount(groups), np.zeros(count)
        centres = np.column_stack([np.bincount(groups, own) / members for own in places.T])
        np.maximum.at(reaches, groups, np.hypot(*(places - centres[groups]).T))
        usual = np.median(reaches[groups])
        # Two matches side by side are more often two particles.
        are_alike = (members > 2) & (reaches > usual / _ALIKE) & (reaches < usual * _ALIKE)
        if are_alike.sum() >= _FEWEST_GROUPS and (share := are_alike[groups].mean()) > best:
            # The diameter must hold the particle's longer views too.
            best, span = share, 2 * float(np.quantile(reaches[are_alike], 0.9))
    return span
