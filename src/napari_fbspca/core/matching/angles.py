"""In-plane rotational search: ⟨particle, template rotated by α⟩ is a Fourier series in α."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from napari_fbspca.core.matching.band import Band
from napari_fbspca.core.matching.half_plane import as_complex, as_real, unit_phases
from napari_fbspca.core.matching.matches import marginalised
from napari_fbspca.core.matching.templates import Templates
from napari_fbspca.core.types import Array, Expansions

_FINE_SAMPLES = 8  # Tuned: angles of the fine grid per period of the highest k.
_CACHED_FLOATS = 2**18  # Bounds the series that are evaluated at once, to fit the CPU's cache.


def best_angles(band: Band, particles: Expansions, templates: Expansions) -> tuple[Array, Array]:
    """Return, for each pair, the angle in radians of the highest inner product, and that product.

    `particles` and `templates` have the shape (pairs, functions).
    """
    radians, _, scores = _products(band, particles, templates)
    best = scores.argmax(axis=-1)
    return radians[best], scores[np.arange(len(best)), best]


def angle_posterior(band: Band, particles: Expansions, templates: Expansions) -> tuple[Array, ...]:
    """Marginalise over the in-plane angle α, for each pair of a particle and a template.

    Return the best angle in radians; the posterior mean of exp(ikα), shape (pairs, k); and the
    logarithm of exp(inner product), averaged over all angles.
    """
    radians, waves, scores = _products(band, particles, templates)
    odds, log_total = marginalised(scores)
    log_likelihood = log_total - np.float32(np.log(len(radians)))
    return radians[scores.argmax(axis=-1)], as_complex(odds @ waves), log_likelihood


def _products(band: Band, particles: Expansions, templates: Expansions) -> tuple[Array, ...]:
    """Return a fine grid of angles, its `_waves`, and the inner products, shape (pairs, angles)."""
    terms = templates.conj()
    terms *= particles
    series = as_real(band.sum_by_order(terms))
    radians, waves = _waves(series.shape[-1] // 2, _FINE_SAMPLES * series.shape[-1] // 2)
    return radians, waves, series @ waves.T


@dataclass(frozen=True, eq=False)
class PeakSearch:
    """The highest inner product of any particle with each template, on a coarse grid of angles."""

    band: Band
    _templates: Array  # (k, cos and sin of the angle, 2 · q, templates)

    @classmethod
    def of(cls, templates: Templates) -> Self:
        band = templates.band
        by_order = band.blocks(templates.with_mirrors).swapaxes(0, 1)
        parts = np.stack([as_real(by_order), as_real(1j * by_order)], axis=1)
        return cls(band, np.ascontiguousarray(parts.mT))

    def __call__(self, particles: Expansions) -> Array:
        """Return the peaks, with the shape (particles, rows of `Templates.with_mirrors`)."""
        right = self._templates
        orders, count = len(right), right.shape[-1]
        left = as_real(self.band.blocks(particles).swapaxes(0, 1))[:, None]
        # A rotation by 180° negates the odd k, so only half of the angles need evaluating.
        waves = _waves(orders, 2 * orders)[1][:orders].reshape(orders, orders, 2)
        even, odd = (waves[:, parity::2].reshape(orders, -1) for parity in (0, 1))
        peaks = np.empty((len(particles), count), np.float32)
        size = max(1, _CACHED_FLOATS // (2 * orders * count))
        for start in range(0, len(particles), size):
            part = left[:, :, start : start + size]
            scores = odd @ (part[1::2] @ right[1::2]).reshape(odd.shape[1], -1)
            np.abs(scores, out=scores)
            scores += even @ (part[::2] @ right[::2]).reshape(even.shape[1], -1)
            scores.max(axis=0, out=peaks[start : start + size].reshape(-1))
        return peaks


@lru_cache(maxsize=16)
def _waves(orders: int, count: int) -> tuple[Array, Array]:
    """Return `count` angles α in radians, and cos kα and sin kα, shape (count, 2·orders)."""
    radians = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return radians, as_real(unit_phases(np.outer(radians, np.arange(orders))))
