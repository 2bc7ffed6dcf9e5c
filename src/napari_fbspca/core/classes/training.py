"""Learning the classes: expectation-maximisation over class, angle, mirror and shift."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np

from napari_fbspca.core.classes.matching import match, probabilities
from napari_fbspca.core.classes.mixture import NOTHING_SHARE, Mixture, centre, first_shift_odds
from napari_fbspca.core.classes.points import Points, as_complex, as_real, dot
from napari_fbspca.core.classes.shifts import ShiftSearch
from napari_fbspca.core.classes.space import Space
from napari_fbspca.core.pca.rank import wiener_weights
from napari_fbspca.core.types import Array, Mapper

ROUNDS = 12
SMALLEST_CLASS = 8
_RESEEDING_ROUNDS = 8
_PARTIAL_ROUNDS = 9  # these take turns over the thirds of a large sample
_AXES = 10  # of variation within a class
_CHUNK = 400


@dataclass(eq=False)
class _Chunk:
    """Some particles, and what the last round found for each."""

    points: Points
    odds: Array | None  # of its shifts
    labels: Array  # −1 for an empty box
    upright: Array  # centred, and in its class's frame


@dataclass(frozen=True, eq=False)
class _Sums:
    members: Array
    values: Array
    overlaps: list[Array]
    squared_shifts: float

    def __add__(self, other: "_Sums") -> "_Sums":
        overlaps = list(map(np.add, self.overlaps, other.overlaps))
        shifts = self.squared_shifts + other.squared_shifts
        return _Sums(self.members + other.members, self.values + other.values, overlaps, shifts)


def train(
    points: Points,
    space: Space,
    search: ShiftSearch | None,
    classes: int,
    seed: int,
    mapper_for: Callable[[int], Mapper],
    on_round: Callable[[Array, Array], object],
) -> Mixture | None:
    """The mixture, or None if no class has members enough. `on_round` gets means and counts."""
    rng, spread = np.random.default_rng(seed), search.reach / 2 if search else 0.0
    parts = [points[start : start + _CHUNK] for start in range(0, len(points), _CHUNK)]
    started = list(mapper_for(0)(partial(_start, space, search, spread), parts))
    chunks, seeds = [chunk for chunk, _ in started], np.concatenate([seeds for _, seeds in started])
    if len(seeds) < classes:
        return None
    means, members = seeds[rng.choice(len(seeds), classes, replace=False)], np.ones(classes)

    for round_ in range(ROUNDS):
        turns = max(1, min(3, len(points) // (30 * classes), len(chunks)))
        active = chunks[round_ % turns :: turns] if round_ < _PARTIAL_ROUNDS else chunks
        step = partial(_expect, means, members / members.sum(), search, spread)
        sums = reduce(add, mapper_for(round_)(step, active))
        means, members = _maximise(sums, points, space), sums.members + 1e-3
        if search:
            spread = max(np.sqrt(sums.squared_shifts / (2 * members.sum())), search.reach / 20)
        sound = _is_sound(means, members * len(chunks) / len(active))
        if round_ < _RESEEDING_ROUNDS:
            means[~sound] = seeds[rng.choice(len(seeds), np.sum(~sound), replace=False)]
            members[~sound] = np.median(members)
        elif round_ < ROUNDS - 1:
            means, members = means[sound], members[sound]
        if not len(means):
            return None
        on_round(means, members * len(chunks) / len(active))

    labels, upright = (
        np.concatenate([getattr(c, name) for c in chunks]) for name in ("labels", "upright")
    )
    order = np.argsort(-members, kind="stable")
    groups = [(replace(points[labels == c], values=upright[labels == c]), means[c]) for c in order]
    axes, leftovers = zip(
        *mapper_for(ROUNDS - 1)(lambda group: _variation(*group), groups), strict=True
    )
    shares = members[order] / members.sum()
    leftover = (shares @ np.array(leftovers)).clip(0, space.variances).astype(np.float32)
    return Mixture(means[order], shares, np.array(axes), leftover, search, float(spread))


def _start(
    space: Space, search: ShiftSearch | None, spread: float, points: Points
) -> tuple[_Chunk, Array]:
    """A chunk, and as seeds for classes the Wiener estimates of its boxes that are not empty."""
    odds = first_shift_odds(points, space, search, spread)
    loose, constant = centre(points, search, odds)[0].loosened(space.variances)
    evidence = constant + dot(loose.values, space.mean) - loose.energies(space.mean[None])[:, 0] / 2
    seeds = loose.expected(space.mean[None], space.variances)[evidence > 0]
    return _Chunk(points, odds, np.full(len(points), -1), points.values), seeds


def _expect(
    means: Array, shares: Array, search: ShiftSearch | None, spread: float, chunk: _Chunk
) -> _Sums:
    points, shifted = centre(chunk.points, search, chunk.odds)
    found, rows = match(points, means, shares), np.arange(len(points))
    odds = probabilities(found.evidence, np.full(len(points), np.log(NOTHING_SHARE)))
    weights, best = odds[:, :-1].astype(np.float32), found.evidence.argmax(axis=1)
    squared_shifts = 0.0
    if search and shifted is not None:
        expected = np.einsum(
            "nc,ncd->nd", weights, found.to_particle(means[found.classes], found.turns)
        )
        chunk.odds = search.odds(dot(shifted, expected[:, None]), spread)
        squared_shifts = float(weights.sum(axis=1) @ chunk.odds @ np.sum(search.grid**2, axis=1))
        points = replace(points, values=np.einsum("ns,nsd->nd", chunk.odds, shifted))

    chunk.labels = np.where(odds[:, -1] < 0.5, found.classes[rows, best], -1)
    turns = points.phases(found.radians[rows, best])[:, None]
    best_only = replace(found, mirrored=found.mirrored[rows, best, None])
    chunk.upright = best_only.to_class(points.values[:, None], turns)[:, 0]

    belonging = np.zeros((len(means), *weights.shape), np.float32)
    belonging[found.classes, rows[:, None], np.arange(weights.shape[1])] = weights * (
        weights > 1e-6
    )
    upright = as_real(found.to_class(points.values[:, None], found.turns))
    by_particle = belonging @ np.ones(weights.shape[1], np.float32)
    members = by_particle.sum(axis=1, dtype=float)
    overlaps = [
        members[:, None, None] * block if len(block) == 1 else np.tensordot(by_particle, block, 1)
        for block in points.overlaps
    ]
    return _Sums(members, as_complex(np.tensordot(belonging, upright, 2)), overlaps, squared_shifts)


def _maximise(sums: _Sums, like: Points, space: Space) -> Array:
    """A class is one particle seen many times, so its mean is that particle's Wiener estimate."""
    overlaps = tuple(block.astype(np.float32) for block in sums.overlaps)
    pooled = replace(like, values=sums.values, overlaps=overlaps)
    return pooled.loosened(space.variances)[0].expected(space.mean[None], space.variances)


def _is_sound(means: Array, members: Array) -> Array:
    """A class needs members, and must not be the empty box over again."""
    energies = dot(means, means)
    sound: Array = (members >= SMALLEST_CLASS) & (energies > 0.05 * np.median(energies))
    return sound


def _variation(members: Points, mean: Array) -> tuple[Array, Array]:
    """A class's leading axes, scaled to their variances, and the variances that they leave."""
    count, axes = len(members), np.zeros((_AXES, len(mean)), np.complex64)
    if count < 2:
        return axes, np.zeros(len(mean))
    residuals = as_real(members.values - members.times(mean[None, None])[:, 0])
    real_parts = members.per_dimension(np.where(members.orders, 2, 1))
    # Through the smaller of the two Gram matrices.
    wide = count < residuals.shape[1]
    values, vectors = np.linalg.eigh(residuals @ residuals.T if wide else residuals.T @ residuals)
    values, vectors = values[::-1][:_AXES].clip(1e-9), vectors[:, ::-1][:, :_AXES].T
    directions = vectors @ residuals / np.sqrt(values)[:, None] if wide else vectors
    weights = wiener_weights(values.astype(float) / count, real_parts.sum() / count)
    axes[: len(values)] = as_complex(
        directions * np.sqrt(weights / (1 - weights).clip(1e-6))[:, None]
    )
    noise = np.concatenate([block.mean(axis=0).diagonal() for block in members.overlaps])
    scatter = np.sum(np.abs(as_complex(residuals)) ** 2, axis=0) / (count - 1)
    return axes, (scatter - np.sum(np.abs(axes) ** 2, axis=0)) / real_parts - noise
