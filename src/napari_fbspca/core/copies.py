"""Finding the boxes that hold one and the same particle: copies, turned copies and double picks.

They share their noise, so in opposite half sets they would agree far beyond their signal. A shift
leaves the magnitudes of a spectrum as they are, and a rotation or a mirror moves them along its
rings. So boxes are compared by those magnitudes, at the best angle.
"""

from collections.abc import Iterable
from functools import lru_cache
from itertools import chain, islice

import numpy as np
import scipy

from napari_fbspca.core.grid import radii
from napari_fbspca.core.statistics import MAD_TO_DEVIATION
from napari_fbspca.core.types import Array, Images, Mapper

_RINGS, _ANGLES = 12, 48  # The samples of a fingerprint, over 180°.
# In cycles per pixel. These fine frequencies are mostly noise, and survive an interpolation.
_FREQUENCIES = np.linspace(0.18, 0.45, _RINGS)
# Slower changes along a ring are left out, since astigmatism and drift give them to many boxes.
_LEAST_HARMONIC = 2
_CANDIDATES = 8  # So many likely partners of a box are compared in full, from each of two searches.
# Copies correlate by more than so many standard errors, which chance gives once in 10¹² tries.
_MIN_Z_SCORE = 7
# Bounds that threshold, which passes 1 for tiny or noise-free boxes. Only exact copies then count.
_SURELY_ALIKE = 0.9999
# A box lies at most this far from its copy, over the distance of its other likely partners. Clear
# particles in one view are alike too, but then all of them are about equally so.
_MAX_DISTANCE_RATIO = 0.6
# A larger group is a chain of similar views without noise. An icosahedral expansion has 60.
_MOST_COPIES = 64
_BLOCK = 2**14  # Boxes are compared within blocks of so many rows, so that time grows linearly.
_ROWS_AT_ONCE = 256  # Bounds the memory of each thread, to about 50 MB.


def fingerprints(images: Images) -> Array:
    """Return the angular harmonics of each image's fine Fourier magnitudes, with unit norm.

    The shape is (n, rings, harmonics).
    """
    window, sampling = _operators(side := images.shape[-1])
    # One axis at a time, so that the rows of padding are not transformed.
    spectra = scipy.fft.fft(scipy.fft.rfft(images * window, 2 * side), 2 * side, axis=1)
    polar = (sampling @ np.abs(spectra).reshape(len(images), -1).T).T.reshape(-1, _RINGS, _ANGLES)
    polar /= polar.mean(axis=2, keepdims=True).clip(1e-20)
    harmonics = scipy.fft.rfft(polar)[..., _LEAST_HARMONIC:-1]
    return np.asarray(harmonics / np.linalg.norm(harmonics, axis=(1, 2), keepdims=True).clip(1e-20))


@lru_cache(2)
def _operators(side: int) -> tuple[Array, "scipy.sparse.csr_array"]:
    """Return a round window, and the matrix that interpolates a padded spectrum on the rings."""
    window = (side / 2 - radii(side)).clip(0, 2) / 2
    angles = np.pi * (np.arange(_ANGLES) / _ANGLES - 0.5)
    places = (2 * side * _FREQUENCIES[:, None] * np.exp(1j * angles)).ravel()
    rows, columns = (np.floor(along)[:, None] + [0, 1] for along in (places.imag, places.real))
    down, across = 1 - abs(rows - places.imag[:, None]), 1 - abs(columns - places.real[:, None])
    cells = (rows[:, :, None] % (2 * side) * (side + 1) + columns[:, None]).astype(int)
    weights = (down[:, :, None] * across[:, None]).astype(np.float32)
    owners, shape = np.repeat(np.arange(len(places)), 4), (len(places), 2 * side * (side + 1))
    matrix = scipy.sparse.csr_array((weights.ravel(), (owners, cells.ravel())), shape)
    return window.astype(np.float32), matrix


def originals_of(batches: Iterable[Array], mapper: Mapper = map) -> Array:
    """Return, from batches of the boxes' `fingerprints`, the first row of each one's copies.

    Only one block of fingerprints is held at a time, since each takes 2 kB.
    """
    prints, parts = chain.from_iterable(batches), list[Array]()
    while block := [*islice(prints, _BLOCK)]:
        parts.append(len(parts) * _BLOCK + _originals_in(np.array(block), mapper))
    return np.concatenate([np.zeros(0, int), *parts])


def _originals_in(prints: Array, mapper: Mapper) -> Array:
    if (count := len(prints)) <= 2 * _CANDIDATES:
        return np.arange(count)
    # The first search finds unturned copies, even if they overlap only in part. The second finds
    # turned ones.
    unturned, invariant = prints.view(np.float32).reshape(count, -1), _standardised(np.abs(prints))

    def compared(start: int) -> tuple[Array, Array]:
        rows = np.arange(start, min(count, start + _ROWS_AT_ONCE))
        partners = np.hstack([_nearest(own, rows) for own in (unturned, invariant)])
        return partners, _best_correlations(prints[rows], prints[partners])

    others, alike = map(
        np.vstack, zip(*mapper(compared, range(0, count, _ROWS_AT_ONCE)), strict=True)
    )
    few = unturned[:: 1 + count // _ROWS_AT_ONCE]
    few = few[few.any(axis=1)]  # Dead frames have no fingerprint.
    by_chance = MAD_TO_DEVIATION * np.median(np.abs(few @ few.T)) if len(few) else 1
    usual = np.quantile(alike, 0.25, axis=1, keepdims=True)  # Most of them may be copies.
    is_copy = alike > min(_SURELY_ALIKE, _MIN_Z_SCORE * by_chance)
    is_copy &= 1 - alike < _MAX_DISTANCE_RATIO * (1 - usual)
    links = np.ones(is_copy.sum()), (np.nonzero(is_copy)[0], others[is_copy])
    graph = scipy.sparse.coo_array(links, shape=(count, count))
    groups = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    _, firsts, sizes = np.unique(groups, return_index=True, return_counts=True)
    are_views = sizes[groups] > min(_MOST_COPIES, count / 4)
    return np.where(are_views, np.arange(count), firsts[groups])


def _standardised(values: Array) -> Array:
    """Return each row flat, less the mean row and with unit norm."""
    centred = (values - values.mean(axis=0)).reshape(len(values), -1)
    return np.asarray(centred / np.linalg.norm(centred, axis=1, keepdims=True).clip(1e-20))


def _nearest(vectors: Array, rows: Array) -> Array:
    """Return the other rows whose vectors have the largest products with those at `rows`."""
    products = vectors[rows] @ vectors.T
    products[np.arange(len(rows)), rows] = -np.inf
    return np.argpartition(products, -_CANDIDATES, axis=1)[:, -_CANDIDATES:]


def _best_correlations(own: Array, others: Array) -> Array:
    """Return the correlations of (n, …) with (n, candidates, …) at the best angle and mirror."""
    products = [np.einsum("nrh,ncrh->nch", one, others) for one in (own.conj(), own)]
    padded = np.pad(products, [(0, 0)] * 3 + [(_LEAST_HARMONIC, 0)])
    return np.asarray(scipy.fft.irfft(padded, 4 * _ANGLES).max(axis=(0, -1)) * 2 * _ANGLES)
