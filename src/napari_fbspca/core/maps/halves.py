"""The FSC of two half maps, and the maps that are made with it."""

from dataclasses import dataclass
from functools import lru_cache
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
    spherical_mean,
)
from napari_fbspca.core.types import Array, Volume

THRESHOLD = 0.143
"""The FSC at which the resolution is read (Rosenthal and Henderson).

Derived: the map of both halves then correlates with the truth at 0.5.
"""

RIM = 0.15
"""The width of the spherical mask's soft edge, in radii.

Tuned: wide enough that the mask has no detail of its own.
"""

# Added to each voxel's precision, as a fraction of its shell's mean. Tuned: it keeps the noise from
# being magnified where few slices pass.
_LEAST_PRECISION = 0.1
# The FSC is set to 1 below this shell, at one cycle per radius. Tuned: lower shells hold too few
# samples for a correlation.
_FIRST_MEASURED_SHELL = SHELLS_PER_CYCLE
# The spherical mean is kept below this frequency, in cycles per radius. Tuned: in longer waves a
# map of high symmetry is a sphere, and nothing else would be left.
_SPHERICAL_CYCLES = 2
# A factor on the SSNR. Tuned: the signal is denser in the molecule than over the whole ball.
_SSNR_FACTOR = 2
# The FSC must exceed zero by so many standard errors. Tuned: a symmetry leaves a shell few
# independent samples, which may agree by luck.
_CHANCE = 2
# Bounds the FSC threshold of shells with few samples.
_HIGHEST_THRESHOLD = 0.5


@dataclass(frozen=True, eq=False)
class FSC:
    """The Fourier shell correlation of two half maps, by shell up to the band's limit."""

    # Past 2 cycles per radius, the lower of the FSC with and without the spherical mean, which any
    # two balls of one radial profile share.
    correlations: Array
    with_mean: Array  # the plain FSC, with the spherical mean left in
    copies: int = 0  # of the asymmetric unit; zero keeps the plain threshold of older files

    @classmethod
    def of(cls, first: Volume, second: Volume, cycles: float, copies: int) -> Self:
        """Compare two `unfiltered` half maps up to `cycles` per radius, under a spherical mask."""
        count, halves = int(SHELLS_PER_CYCLE * cycles) + 1, (masked(first), masked(second))
        spectra = list(map(forward, halves))
        whole = shell_correlations(*spectra)[:count]
        whole[:_FIRST_MEASURED_SHELL] = 1
        details = (own - spherical_mean(half) for own, half in zip(spectra, halves, strict=True))
        rest = shell_correlations(*details)
        is_round = np.arange(len(whole)) < SHELLS_PER_CYCLE * _SPHERICAL_CYCLES
        return cls(np.where(is_round, whole, np.minimum(whole, rest[:count])), whole, copies)

    @property
    def cycles(self) -> Array:
        """The frequency of each shell, in cycles per radius."""
        return np.arange(len(self.correlations)) / SHELLS_PER_CYCLE

    @property
    def thresholds(self) -> Array:
        """The threshold of each shell: 0.143, or more where few samples reach that by chance."""
        samples = (4 * np.pi * self.cycles.clip(0.5)) ** 2 / 3 / SHELLS_PER_CYCLE
        chance = _CHANCE * np.sqrt(self.copies / samples)
        return np.asarray(chance.clip(THRESHOLD, _HIGHEST_THRESHOLD))

    @property
    def limit(self) -> float:
        """The resolution in cycles per radius: where the FSC first falls to its threshold.

        If it never does, this is the frequency of the last shell.
        """
        return self.crossing(self.correlations - self.thresholds)

    @property
    def is_band_limited(self) -> bool:
        """Whether the FSC is still above its threshold at the end of the band."""
        return bool(self.limit >= self.cycles[-1])

    @property
    def signal_limit(self) -> float:
        """The frequency, in cycles per radius, at which `with_mean` first falls to 0.143."""
        return self.crossing(self.with_mean - THRESHOLD)

    def crossing(self, margins: Array) -> float:
        """Return the frequency at which `margins`, one for each shell, first turn negative.

        It is in cycles per radius, and that of the last shell if they never do.
        """
        below = np.flatnonzero(margins < 0)
        if not len(below):
            return float(self.cycles[-1])
        pair = [below[0], max(0, below[0] - 1)]
        return float(np.interp(0, margins[pair], self.cycles[pair]))

    def wavelengths(self, radius: float) -> dict[float, str]:
        """Return axis ticks: frequencies, each labelled with its resolution in `radius`'s unit."""
        step = 2 * SHELLS_PER_CYCLE * (1 + len(self.cycles) // 32)
        return {cycles: f"{radius / cycles:.3g}" for cycles in self.cycles[step::step].tolist()}

    def ssnr(self, halves: int = 1) -> Array:
        """Return the spectral signal-to-noise ratio (SSNR) by shell, for one half or for both.

        It ends one cycle per radius past `signal_limit`, since the FSC beyond is chance.
        """
        correlations = self.with_mean[self.cycles < self.signal_limit + 1].clip(1e-3, 0.99)
        ratios: Array = _SSNR_FACTOR * halves * correlations / (1 - correlations)
        return ratios


def unfiltered(likelihood: Likelihood, cycles: float) -> Volume:
    """Return b/W, the map without a prior.

    Past `cycles` per radius the precision W dwindles. The floor under it stays at the level of that
    shell, so the map fades out there.
    """
    precisions, side = likelihood.precisions, len(likelihood.values)
    means = shell_means(precisions)[: int(SHELLS_PER_CYCLE * cycles) + 1]
    last = np.flatnonzero(means).max(initial=0)  # At Nyquist's frequency, a shell may be empty.
    typical = means[shells(side).clip(0, last)].astype(np.float32)
    return backward(likelihood.values / (precisions + _LEAST_PRECISION * typical + 1e-30))


def masked(volume: Volume) -> Volume:
    """Multiply a map by a soft spherical mask of the particle's radius."""
    return np.asarray(volume * _mask(len(volume)))


@lru_cache(maxsize=2)
def _mask(side: int) -> Volume:
    return soft_step((1 - distances(side)) / RIM + 0.5)


def shell_correlations(first: Array, second: Array) -> Array:
    """Return the correlation of two spectra in each shell."""
    pairs = (first, second), (first, first), (second, second)
    cross, left, right = (shell_means((x * y.conj()).real) for x, y in pairs)
    return np.asarray(cross / np.sqrt(left * right).clip(np.finfo(float).tiny))
