"""The learnt classes, and what they make of a particle.

Three explanations compete for each: one of the classes; an empty box; and the single Gaussian
of the Wiener filter, which takes what no class fits. The estimate is their weighted mean.
"""

from dataclasses import dataclass, replace

import numpy as np

from napari_fbspca.core.classes.matching import Matches, match, probabilities
from napari_fbspca.core.classes.points import Points, as_complex, as_real, dot
from napari_fbspca.core.classes.shifts import ShiftSearch
from napari_fbspca.core.classes.space import Space
from napari_fbspca.core.types import Array

NOTHING, NO_CLASS = -1, -2
NOTHING_SHARE = _NO_CLASS_SHARE = 0.05  # what is expected of each before looking
_SHIFT_ROUNDS = 2


@dataclass(frozen=True, eq=False)
class Explanation:
    """By particle."""

    labels: Array  # a class, NOTHING or NO_CLASS
    degrees: Array
    mirrored: Array
    shifts: Array  # the (right, down) that centres it
    in_class: Array  # the probability of any class
    empty: Array  # the probability of an empty box
    wiener: Array  # the Wiener estimate
    correction: Array  # what the classes add to that
    template: Array  # its class's mean, in its own frame
    centred: Points


@dataclass(frozen=True, eq=False)
class Mixture:
    means: Array  # (classes, dimensions), the largest class first
    shares: Array
    axes: Array  # (classes, axes, dimensions) of the variation within each class
    leftover: Array  # variances beyond those axes, shared by all classes
    search: ShiftSearch | None
    spread: float  # of the shifts

    def explain(self, points: Points, space: Space) -> Explanation:
        odds = self._shift_odds(points, space)
        centred = centre(points, self.search, odds)[0]
        loose, constant = centred.loosened(self.leftover)
        found = match(loose, self.means, self.shares)
        evidence, estimates = self._within_classes(loose, found)

        broad, broad_constant = points.loosened(space.variances)
        wiener = broad.expected(space.mean[None], space.variances)
        no_class = dot(broad.values, space.mean) - broad.energies(space.mean[None])[:, 0] / 2
        chances = probabilities(
            evidence + constant[:, None],
            found.others + constant,
            no_class + broad_constant + np.log(_NO_CLASS_SHARE),
            np.full(len(points), np.log(NOTHING_SHARE)),
        )
        weights, in_class, empty = chances[:, :-3], chances[:, :-2].sum(axis=1), chances[:, -1]

        total = weights.sum(axis=1, keepdims=True)
        estimate = np.einsum("nc,ncd->nd", (weights / total).astype(np.float32), estimates)
        estimate, shifts = loose.expected(estimate, self.leftover), np.zeros((len(points), 2))
        if self.search and odds is not None:
            estimate, shifts = self.search.redone(estimate, odds), -odds @ self.search.grid
        best = np.arange(len(points)), evidence.argmax(axis=1)
        return Explanation(
            labels=np.select(
                [empty > 0.5, in_class < 0.5], [NOTHING, NO_CLASS], found.classes[best]
            ),
            degrees=np.degrees(found.radians[best]),
            mirrored=found.mirrored[best],
            shifts=shifts,
            in_class=in_class,
            empty=empty,
            wiener=wiener,
            correction=total * (estimate - wiener),
            template=found.to_particle(self.means[found.classes], found.turns)[best],
            centred=centred,
        )

    def _shift_odds(self, points: Points, space: Space) -> Array | None:
        """By turns, the best classes at the likely shifts and the likely shifts for those."""
        odds = first_shift_odds(points, space, self.search, self.spread)
        if self.search is None:
            return None
        for _ in range(_SHIFT_ROUNDS):
            centred, shifted = centre(points, self.search, odds)
            assert shifted is not None
            found = match(centred, self.means, self.shares)
            posed = found.to_particle(self.means[found.classes], found.turns)
            expected = np.einsum(
                "nc,ncd->nd", probabilities(found.evidence).astype(np.float32), posed
            )
            odds = self.search.odds(dot(shifted, expected[:, None]), self.spread)
        return odds

    def _within_classes(self, points: Points, found: Matches) -> tuple[Array, Array]:
        """For each candidate: its evidence and its estimate, with the class's axes put to use."""
        turns, means, axes = (
            points.phases(found.radians),
            self.means[found.classes],
            self.axes[found.classes],
        )
        residuals = found.to_class(points.values[:, None], turns) - points.times(means)
        if len(points.overlaps[0]) == 1:
            overlaps = (as_real(self.axes) @ as_real(points.times(self.axes)).mT)[found.classes]
        else:
            weighted = points.times(axes.reshape(len(points), -1, axes.shape[-1])).reshape(
                axes.shape
            )
            overlaps = as_real(axes) @ as_real(weighted).mT
        system, along = (
            np.eye(axes.shape[2]) + overlaps,
            as_real(axes) @ as_real(residuals)[..., None],
        )
        amounts = np.linalg.solve(system, along).astype(np.float32)
        gain = (np.sum(amounts * along, axis=(2, 3)) - np.linalg.slogdet(system)[1]) / 2
        variation = found.to_particle(as_complex(amounts.mT @ as_real(axes))[:, :, 0], turns)
        return found.evidence + gain, found.to_particle(means, found.turns) + variation


def first_shift_odds(
    points: Points, space: Space, search: ShiftSearch | None, spread: float
) -> Array | None:
    """Before any class is known: by how well each shift suits the Wiener filter's Gaussian."""
    if search is None:
        return None
    shifted, weights = search.undone(points.values), space.variances / (1 + space.variances)
    about_mean = shifted - points.times(space.mean[None, None])
    return search.odds(dot(shifted, space.mean) + dot(about_mean, about_mean * weights) / 2, spread)


def centre(
    points: Points, search: ShiftSearch | None, odds: Array | None
) -> tuple[Points, Array | None]:
    """The points with their likely shifts taken back, and with each shift of the grid."""
    if search is None or odds is None:
        return points, None
    shifted = search.undone(points.values)
    return replace(points, values=as_complex(odds[:, None] @ as_real(shifted))[:, 0]), shifted
