"""The M-step of a map: the density that best explains the sums of all views.

In Fourier space a density F has the log-likelihood ⟨b, F⟩ − ⟨F, W·F⟩/2, for the back-projected
particles b and their summed precision W. A prior adds W/SSNR to that, by shell. What is known in
real space enters as a constraint, and ADMM alternates between the two spaces.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_fbspca.core.classes.sums import ClassSums
from napari_fbspca.core.maps.central_cube import central_cube
from napari_fbspca.core.maps.reference import Reference
from napari_fbspca.core.maps.volume import forward, shell_means, shells
from napari_fbspca.core.types import Array, Volume

# ADMM steps in each M-step. Tuned: a few suffice, as they start from the last iteration's density.
_STEPS = 10


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The terms b and W of a density's log-likelihood, on the grid of `volume.forward`.

    The likelihoods of separate sets of particles can be added.
    """

    values: Array  # b: the spectrum of the back-projected particles
    precisions: Array  # W: the sum of CTF² over the noise power

    @classmethod
    def of(cls, near: Reference, sums: ClassSums) -> Self:
        """Back-project the E-step's sums of all views.

        W is only nearly diagonal, so b is chosen to make the gradient exact at the reference.
        """
        projector, band = near.projector, near.projector.band
        precisions = projector.precisions(sums.precisions)
        weights = (sums.precisions / band.shell_sizes).astype(np.float32)[:, band.shells]
        expected = band.expand(weights * band.render(near.templates.expansions))
        slope = forward(projector.back_project(sums.values - expected))
        return cls(slope + precisions * forward(near.volume), precisions)

    def __add__(self, other: Self) -> Self:
        return type(self)(self.values + other.values, self.precisions + other.precisions)

    def maximum(self, ssnr: Array, start: Volume, *, is_positive: bool = False) -> Volume:
        """Return the maximum a posteriori density within the ball, by ADMM from `start`.

        `ssnr` is the expected spectral signal-to-noise ratio by shell, which sets the prior as in a
        Wiener filter. Shells past its end are taken to hold no signal. Positivity guides the ab
        initio search. It does not suit a finer map, which dips below its solvent.
        """
        typical, shell = shell_means(self.precisions)[: len(ssnr)], shells(len(start))
        prior = np.append(typical / ssnr, np.inf).astype(np.float32)[shell.clip(0, len(ssnr))]
        prior[0, 0, 0] = 0  # no prior on the mean, which follows from the constraint
        penalty = np.float32(np.median(typical * (1 + 1 / ssnr)))
        gains = 1 / (self.precisions + prior + penalty)
        cube, fitted, pull = central_cube(len(start)), gains * self.values, gains * penalty
        spectrum, excess = forward(start), np.zeros_like(fitted)
        for _ in range(_STEPS):
            excess += fitted + pull * (spectrum - excess)
            voxels = cube.backward(excess).clip(0 if is_positive else -np.inf) * cube.ball
            spectrum = cube.forward(voxels)
            excess -= spectrum
        return cube.padded(voxels)
