"""Every particle against every class, at every angle and in both hands."""

from dataclasses import dataclass

import numpy as np

from napari_fbspca.core.classes.points import Points, as_real
from napari_fbspca.core.types import Array

CANDIDATES = 6
_FINE = np.radians(np.arange(0, 360, 1))
_CACHE_COLUMNS = 2048  # so many pairs at all coarse angles stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Matches:
    """Each particle's best few classes, as (n, candidates) arrays.

    The particle looks like the class, first mirrored if so marked, then turned by the angle.
    """

    classes: Array
    mirrored: Array
    radians: Array
    turns: Array  # (n, candidates, dimensions): the turning phases, averaged over likely angles
    evidence: Array  # log-likelihood against an empty box, with the class's share, over all angles
    others: Array  # (n,) the same for all remaining classes together, roughly

    def to_particle(self, values: Array, turns: Array) -> Array:
        """(n, candidates, dimensions) values, from each class's frame to the particle's."""
        posed: Array = np.where(self.mirrored[..., None], values.conj(), values) * turns
        return posed

    def to_class(self, values: Array, turns: Array) -> Array:
        upright = values * turns.conj()
        return np.where(self.mirrored[..., None], upright.conj(), upright)


def match(points: Points, means: Array, shares: Array) -> Matches:
    series = _correlations(points, np.concatenate([means, means.conj()]))
    offsets = np.tile(np.log(shares / 2) - points.energies(means) / 2, 2).astype(np.float32)
    peaks = _peaks(series, points.orders) + offsets
    count = min(CANDIDATES, peaks.shape[1])
    best, rows = (
        np.argpartition(-peaks, count - 1, axis=1)[:, :count],
        np.arange(len(points))[:, None],
    )

    waves = _waves(points.orders, _FINE)
    scores = np.tensordot(series[:, rows, best], waves, (0, 1))
    top = scores.max(axis=2, keepdims=True)
    radians = _FINE[scores.argmax(axis=2)]
    odds = np.exp(np.maximum(scores - top, -30))  # lower would be slow, denormal numbers
    mass = odds.sum(axis=2, keepdims=True)
    turns = points.per_dimension((np.tensordot(odds, waves, 1) / mass).view(np.complex64))
    breadth = np.log(mass[..., 0] / len(_FINE))
    evidence = top[..., 0] + breadth + np.broadcast_to(offsets, peaks.shape)[rows, best]

    peaks[rows, best] = -1e30
    others = log_sum_exp(peaks) + breadth.mean(axis=1)
    mirrored, classes = np.divmod(best, len(means))
    return Matches(classes, mirrored.astype(bool), radians, turns, evidence, others)


def log_sum_exp(values: Array) -> Array:
    top = values.max(axis=1)
    total: Array = top + np.log(np.exp(np.maximum(values - top[:, None], -30)).sum(axis=1))
    return total


def probabilities(*evidence: Array) -> Array:
    """Of hypotheses, whose log-odds are given as columns."""
    columns = np.column_stack(evidence).astype(float)
    odds: Array = np.exp(np.maximum(columns - log_sum_exp(columns)[:, None], -40))
    return odds


def _correlations(points: Points, templates: Array) -> Array:
    """(2 · blocks, n, templates): the Fourier series in the angle of ⟨u, turned template⟩."""
    values, pairs = (
        as_real(points.values),
        np.stack([as_real(templates).T, as_real(1j * templates).T]),
    )
    series = np.empty((len(points.blocks), 2, len(points), len(templates)), np.float32)
    for block, target in zip(points.blocks, series, strict=True):
        part = slice(2 * block.start, 2 * block.stop)
        np.matmul(values[:, part], pairs[:, part], out=target)
    return series.reshape(-1, len(points), len(templates))


def _waves(orders: Array, radians: Array) -> Array:
    """(angles, 2 · blocks): cos kθ and sin kθ."""
    phases = np.outer(radians, orders).astype(np.float32)
    return np.stack([np.cos(phases), np.sin(phases)], axis=-1).reshape(len(radians), -1)


def _peaks(series: Array, orders: Array) -> Array:
    """The highest value of each series on a coarse grid. Half a turn negates the odd k."""
    half_turn = np.linspace(0, np.pi, int(np.clip(1.3 * orders.max(), 12, 60)), endpoint=False)
    flat, waves = series.reshape(len(series), -1), _waves(orders, half_turn)
    is_odd = np.repeat(orders % 2 == 1, 2)
    even_waves, odd_waves, peaks = waves[:, ~is_odd], waves[:, is_odd], []
    for start in range(0, flat.shape[1], _CACHE_COLUMNS):
        part = flat[:, start : start + _CACHE_COLUMNS]
        values = odd_waves @ part[is_odd]
        np.abs(values, out=values)
        values += even_waves @ part[~is_odd]
        peaks.append(values.max(axis=0))
    return np.concatenate(peaks).reshape(series.shape[1:])
