"""The logarithm of a power spectrum by sector and ring, and its background subtraction.

A ring here is one radial bin, not a Thon ring. Ripples are the log power less its background.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np

from napari_fbspca.core.imaging import ctf
from napari_fbspca.core.thon.periodogram import Periodogram
from napari_fbspca.core.types import Array

# The fewest and the most sectors in 180°.
_SECTORS = 2, 36
# Tuned: there is one sector for so many rings. With more, cells near the centre would be empty.
_RINGS_PER_SECTOR = 8
# Tuned: a cell over so many of its ring's standard deviations is from a lattice or a stripe.
_SPIKE = 5
# Tuned: edges and a detector's stripes put their power within so many cells of the two axes.
_AXIS = 1.2
# Tuned: a fall to this fraction of the power a few rings further in is a low-pass filter's cutoff.
_CUTOFF_FALL = 1e-3
# The floor of the relative noise in a cell's power, since a simulation may have none.
_LEAST_NOISE = 0.01


@dataclass(frozen=True, eq=False)
class PolarSpectrum:
    """A log power spectrum in cells (sectors, rings). Frequencies are in cycles per pixel."""

    values: Array  # the logarithm of the power
    weights: Array  # one over its variance, and zero for a cell that is empty
    frequencies: Array  # of each cell's middle
    directions: Array  # of each cell's middle, in radians from the column axis
    step: float  # the width of a ring

    @classmethod
    def of(cls, periodogram: Periodogram) -> Self:
        """Pool a periodogram into polar cells, leaving out the axes and clipping spikes."""
        grid = _polar_grid(tuple(periodogram.rows), tuple(periodogram.columns), periodogram.step)
        levels, ratios = _ring_levels(periodogram.power[grid.is_off_axis], grid.ring)
        variance = max(np.mean(np.diff(ratios) ** 2) / 2, _LEAST_NOISE**2)
        weights = grid.counts / variance * _is_below_cutoff(levels)
        values = np.log(levels) + _means(ratios, grid.cell, grid.counts) - 1
        return cls(values, weights, grid.frequencies, grid.directions, periodogram.step)

    @property
    def radii(self) -> Array:
        """The frequency of each ring."""
        return self.step * np.arange(self.values.shape[1])

    def within(self, is_used: Array) -> Self:
        """Crop to the last ring that `is_used` marks, and give unmarked rings no weight."""
        kept = np.s_[:, : np.flatnonzero(is_used).max(initial=0) + 1]
        weights = (self.weights * is_used)[kept]
        cells = self.values[kept], weights, self.frequencies[kept], self.directions[kept]
        return type(self)(*cells, self.step)

    def phases(self, parameters: Array) -> Array:
        """Return χ in each cell, for one record of `ctf.PARAMETERS`."""
        rows, columns = (self.frequencies * f(self.directions) for f in (np.sin, np.cos))
        return np.asarray(ctf.phase(parameters, rows, columns)[0], float)


@dataclass(frozen=True, eq=False)
class Background:
    """A smooth curve along each sector: a quadratic spline, with about one knot for each Thon ring.

    Such a spline cannot follow the rings. It is taken off the model as it is off the data.
    """

    splines: Array  # (rings, knots)
    weights: Array  # (sectors, rings)

    @classmethod
    def along(cls, orders: Array, weights: Array) -> Self:
        """Place the knots evenly in `orders`, which counts the Thon rings up to each ring."""
        used = orders[weights.any(axis=0)]
        spans = max(1, int(np.ptp(used)))
        places = (orders - used.min()) * spans / np.ptp(used)
        distances = np.abs(places[:, None] - np.arange(-0.5, spans + 1))
        flanks = (1.5 - distances).clip(0) ** 2 / 2
        return cls(np.where(distances < 0.5, 0.75 - distances**2, flanks), weights)

    def pooled(self) -> Self:
        """Return the same background for the mean over all sectors."""
        return replace(self, weights=self.weights.sum(axis=0, keepdims=True))

    def ripples(self, values: Array) -> Array:
        """Subtract the least-squares background from values of the shape (..., sectors, rings)."""
        levels = np.sum(values * self.weights, -1) / self.weights.sum(-1).clip(1e-30)
        values = values - levels[..., None]
        heights = self._inverse @ ((values * self.weights) @ self.splines)[..., None]
        return np.asarray((values - heights[..., 0] @ self.splines.T) * (self.weights > 0))

    @cached_property
    def _inverse(self) -> Array:
        """The inverse of each sector's weighted Gram matrix of splines, (sectors, knots, knots)."""
        count = self.splines.shape[1]
        gram, knots = np.zeros((len(self.weights), count, count)), np.arange(count)
        for gap in range(min(3, count)):  # Each spline overlaps only the next two.
            products = self.weights @ (self.splines[:, gap:] * self.splines[:, : count - gap])
            near, far = knots[: count - gap], knots[gap:]
            gram[:, near, far] = gram[:, far, near] = products
        return np.linalg.inv(gram + 1e-9 * gram.max() * np.eye(gram.shape[-1]))


class _PolarGrid(NamedTuple):
    """Where a periodogram's cells fall among the polar cells."""

    is_off_axis: Array  # a mask of the periodogram's cells that are used
    ring: Array  # of each of those
    cell: Array  # of each of those, the flat index of its polar cell
    counts: Array  # (sectors, rings), as are the next two
    frequencies: Array
    directions: Array


@lru_cache(maxsize=2)
def _polar_grid(down: tuple[float, ...], across: tuple[float, ...], step: float) -> _PolarGrid:
    """Return the polar grid for these frequencies. All micrographs of a session share one."""
    rows, columns = np.meshgrid(down, across, indexing="ij")
    is_off_axis = np.minimum(np.abs(rows), columns) > _AXIS * step * (1 if len(rows) > 128 else 0.5)
    rows, columns = rows[is_off_axis], columns[is_off_axis]
    frequencies, directions = np.sqrt(rows**2 + columns**2), np.arctan2(rows, columns)
    ring = np.rint(frequencies / step).astype(int)
    rings = ring.max() + 1
    sectors = int(np.clip(rings // _RINGS_PER_SECTOR, *_SECTORS))
    cell = ((directions / np.pi + 0.5) * sectors).astype(int) * rings + ring
    counts = np.bincount(cell, minlength=sectors * rings).reshape(sectors, rings)
    middles = _means(frequencies, cell, counts), _means(directions, cell, counts)
    return _PolarGrid(is_off_axis, ring, cell, counts, *middles)


def _means(values: Array, cell: Array, counts: Array) -> Array:
    means: Array = np.bincount(cell, values, counts.size).reshape(counts.shape) / counts.clip(1)
    return means


def _ring_levels(power: Array, ring: Array) -> tuple[Array, Array]:
    """Return each ring's mean power without its spikes, and each cell's power over that."""
    counts, power = np.bincount(ring).clip(1), power.astype(float)
    for _ in range(3):
        levels = (np.bincount(ring, power) / counts).clip(1e-30 + 1e-14 * power.max())
        ratios = power / levels[ring]
        spreads = 1.25 * np.bincount(ring, np.abs(ratios - 1)) / counts
        power = np.minimum(power, (levels * (1 + _SPIKE * spreads))[ring])
    return levels, power / levels[ring]


def _is_below_cutoff(levels: Array) -> Array:
    """Mark the rings below the cutoff of a low-pass filter or an enlargement; all, if none."""
    outer = np.maximum.accumulate(levels[::-1])[::-1]
    gap = max(2, len(levels) // 16)
    falls = np.flatnonzero(outer[2 * gap :] < _CUTOFF_FALL * outer[gap:-gap])
    return np.arange(len(levels)) < (falls[0] + gap if falls.size else len(levels))
