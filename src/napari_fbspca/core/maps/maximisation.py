"""The maximisation step: the density that best explains the sums of all views.

In Fourier space a density F has the log-likelihood ⟨b, F⟩ − ⟨F, W·F⟩/2, for the back-projected
particles b and their summed precision W. A prior adds W/SSNR to that, by shell. What is known in
real space enters as a constraint, and ADMM alternates between the two spaces.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_fbspca.core.classes.sums import ClassSums
from napari_fbspca.core.maps.projector import Projector
from napari_fbspca.core.maps.volume import backward, distances, forward, shell_means, shells
from napari_fbspca.core.types import Array, Volume

_STEPS = 10  # of ADMM, which starts from the last round's density

Constraint = Callable[[Volume], Volume]
"""Gives the nearest density that it allows."""


@dataclass(frozen=True, eq=False)
class Likelihood:
    """On the grid of `volume.forward`. They add."""

    values: Array  # b
    precisions: Array  # W

    @classmethod
    def of(cls, projector: Projector, sums: ClassSums, near: Volume) -> Self:
        """W is only nearly diagonal, so the slope is exact only `near` one density."""
        band, precisions = projector.band, projector.precisions(sums.precisions)
        weights = (sums.precisions / band.shell_sizes).astype(np.float32)[:, band.shells]
        expected = band.expand(weights * band.render(projector.project(near)))
        slope = forward(projector.back_project(sums.values - expected))
        return cls(slope + precisions * forward(near), precisions)

    def __add__(self, other: Self) -> Self:
        return type(self)(self.values + other.values, self.precisions + other.precisions)

    def maximum(self, ssnr: Array, start: Volume, constrain: Constraint) -> Volume:
        """`ssnr` is the expected ratio of signal to noise by shell, as far as there is any."""
        typical, shell = shell_means(self.precisions)[: len(ssnr)], shells(len(start))
        prior = np.append(typical / ssnr, np.inf).astype(np.float32)[shell.clip(0, len(ssnr))]
        prior[0, 0, 0] = 0  # the mass follows from the rest
        penalty = np.float32(np.median(typical * (1 + 1 / ssnr)))
        gains = 1 / (self.precisions + prior + penalty)
        volume, excess = start, np.zeros_like(start)
        for _ in range(_STEPS):
            excess += backward(gains * (self.values + penalty * forward(volume - excess)))
            volume = constrain(excess)
            excess -= volume
        return volume


def within_ball(volume: Volume) -> Volume:
    allowed: Volume = volume * (distances(len(volume)) < 1)
    return allowed


def positive(volume: Volume) -> Volume:
    """It leads a search to the right shape. A finer map must be free to dip below its solvent."""
    return within_ball(np.maximum(volume, 0))
