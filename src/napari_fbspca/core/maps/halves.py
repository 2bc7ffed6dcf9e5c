"""How far the maps of two halves of the particles agree: the Fourier shell correlation."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_fbspca.core.maps.maximisation import Likelihood
from napari_fbspca.core.maps.volume import (
    SHELLS_PER_CYCLE,
    backward,
    distances,
    forward,
    shell_means,
    shells,
    soft_step,
)
from napari_fbspca.core.types import Array

THRESHOLD = 0.143
"""Rosenthal and Henderson's: the whole map then correlates with the truth at 0.5."""

_RIM = 0.15  # of the radius: the mask falls off over this, so that it has no detail of its own
_LEAST_PRECISION = 0.1  # of its shell's mean; where few views pass, noise must not be magnified
_FIRST_SOUND_SHELL = SHELLS_PER_CYCLE  # those before it hold a handful of samples
_CROWDING = 2  # signal is denser in the molecule, where it counts, than over the whole ball


@dataclass(frozen=True, eq=False)
class Agreement:
    correlations: Array  # by shell, up to the band's limit

    @classmethod
    def of(cls, first: Likelihood, second: Likelihood, cycles: float) -> Self:
        """Up to so many cycles, of maps with no prior and no mask but the ball."""
        count = int(SHELLS_PER_CYCLE * cycles) + 1
        a, b = _unfiltered(first, count), _unfiltered(second, count)
        cross, left, right = (shell_means((x * y.conj()).real) for x, y in ((a, b), (a, a), (b, b)))
        correlations = cross / np.sqrt(left * right).clip(np.finfo(float).tiny)
        correlations[:_FIRST_SOUND_SHELL] = 1
        return cls(correlations[:count])

    @property
    def cycles(self) -> Array:
        """Of the shells, per radius."""
        return np.arange(len(self.correlations)) / SHELLS_PER_CYCLE

    @property
    def limit(self) -> float:
        """In cycles per radius: where it first falls to the threshold, or else its end."""
        below = np.flatnonzero(self.correlations < THRESHOLD)
        if not len(below):
            return float(self.cycles[-1])
        pair = [below[0], below[0] - 1]
        return float(np.interp(THRESHOLD, self.correlations[pair], self.cycles[pair]))

    def wavelengths(self, radius: float) -> dict[float, str]:
        """By cycles: ticks for an axis, in the unit of the radius."""
        ticks = self.cycles[2 * SHELLS_PER_CYCLE :: 2 * SHELLS_PER_CYCLE].tolist()
        return {cycles: f"{radius / cycles:.3g}" for cycles in ticks}

    def ssnr(self, halves: int = 1) -> Array:
        """By shell, for the map of one half or of both. Agreement past the limit is chance."""
        correlations = self.correlations[self.cycles < self.limit + 1].clip(1e-3, 0.99)
        ratios: Array = _CROWDING * halves * correlations / (1 - correlations)
        return ratios


def _unfiltered(likelihood: Likelihood, count: int) -> Array:
    """The spectrum of b/W within the ball. Past so many shells, W dwindles, and so must it."""
    precisions, side = likelihood.precisions, len(likelihood.values)
    typical = shell_means(precisions)[shells(side).clip(0, count - 1)].astype(np.float32)
    volume = backward(likelihood.values / (precisions + _LEAST_PRECISION * typical + 1e-30))
    return forward(volume * soft_step((1 - distances(side)) / _RIM + 0.5))
