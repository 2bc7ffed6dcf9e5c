"""Shot noise in the Fourier-Bessel basis (steerable ePCA: Zhao, Liu and Singer).

Over a stack, a pixel's noise has the variance of the mean count at its radius. That keeps the k
apart, so each block has a noise covariance of its own, whose root makes the noise white again.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_fbspca.core.basis.functions import Basis, gram_power
from napari_fbspca.core.types import Array

# Of the largest variance. Where there is next to no light, one stray photon must not be a pattern.
_FLOOR = 0.02


@dataclass(frozen=True, eq=False)
class ShotNoise:
    variances: Array  # at the points of the basis's rings
    variance: float  # their mean over the disk
    colours: tuple[Array, ...]  # by k: the root of the noise covariance, relative to that
    cycles: tuple[Array, ...]  # by k: the functions' frequencies, per radius

    @classmethod
    def of(cls, basis: Basis, variances: Array, variance: float) -> Self:
        overlaps = basis.rings.node_overlaps(variances / variance)
        colours = (gram_power(f.at_nodes, overlaps[f.first_ring :], 0.5) for f in basis.radial)
        return cls(
            variances,
            variance,
            tuple(colours),
            tuple(basis.cycles),
        )

    @classmethod
    def under(cls, basis: Basis, mean: Array, pedestal: float, photon: float) -> Self:
        """For the radial mean with these coefficients, on a pedestal; and a photon of this size."""
        light = pedestal + basis.rings.at_points(mean @ basis.radial[0].at_nodes)
        variances = photon * light.clip(_FLOOR * np.abs(light).max())
        mean_variance = float(np.average(variances, weights=1 / basis.rings.repeats))
        return cls.of(basis, variances, mean_variance)
