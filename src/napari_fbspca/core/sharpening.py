"""Sharpening maps and class averages by a B factor, so that the detail that they hold shows.

Errors of pose and imaging damp the amplitude at the frequency f by about exp(−B·f²/4). So the slope
of a Guinier plot, of the log amplitude against f², gives B, as in RELION's post-processing. That
takes the molecule's own spectrum to be flat. In waves longer than 15 Å it is not, and there it is
taken to fall as 1/f.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from napari_fbspca.core.grid import ring_means
from napari_fbspca.core.maps.volume import soft_step
from napari_fbspca.core.types import Array

# The line is fitted from this fraction of the limit on. Lower frequencies show the outline, whose
# amplitudes fall far more steeply.
_FIRST_FITTED = 0.4
_FLAT_ANGSTROM = 15  # From about here on, secondary structure holds a molecule's spectrum up.
# Past the limit, the gain goes back to 1 within this fraction of it. A sharper edge would ring.
_EDGE = 0.3
# Bounds the estimated gain. A smooth object has no detail to restore, so its errors would show.
_MOST_GAIN = 8


@dataclass(frozen=True)
class Sharpening:
    """A B factor in pixels², and the frequency up to which it holds, in cycles per pixel."""

    b_factor: float
    limit: float
    pixel: float  # its size in `unit`
    unit: str  # "Å", or "px" of the input

    @classmethod
    def of(cls, samples: Array, limit: float, pixel: float, unit: str) -> Self:
        """Estimate the B factor of images (n, y, x), or of maps (n, z, y, x)."""
        shape = samples.shape[1:]
        power = np.mean(np.abs(scipy.fft.rfftn(samples, shape)) ** 2, axis=0)
        power = ring_means(power, np.rint(min(shape) * _frequencies(shape)).astype(int))
        frequencies = np.arange(len(power)) / min(shape)
        used = (frequencies >= _FIRST_FITTED * limit) & (frequencies <= limit) & (power > 0)
        if used.sum() < 3:
            return cls(0, limit, pixel, unit)
        flattened = power * frequencies.clip(max=pixel / _FLAT_ANGSTROM if unit == "Å" else 1) ** 2
        slope = np.polyfit(frequencies[used] ** 2, np.log(flattened[used]), 1)[0]
        b_factor = float(np.clip(-2 * slope, 0, 4 * np.log(_MOST_GAIN) / limit**2))
        return cls(b_factor, limit, pixel, unit)

    def __call__(self, samples: Array, amount: float = 1, zoom: float = 1) -> Array:
        """Undo `amount` times the B factor, in samples whose pixels are `zoom` times as fine."""
        if not amount * self.b_factor:
            return samples
        shape = samples.shape[1:]
        frequencies = zoom * _frequencies(shape)
        growth = np.exp(amount * self.b_factor * frequencies.clip(max=self.limit) ** 2 / 4)
        gains = 1 + (growth - 1) * soft_step(1 + (1 - frequencies / self.limit) / _EDGE)
        return scipy.fft.irfftn(scipy.fft.rfftn(samples, shape) * gains.astype(np.float32), shape)

    def text(self, amount: float = 1) -> str:
        """Return the B factor that is applied, which by convention is negative, with its unit."""
        b_factor = amount * self.b_factor * self.pixel**2
        return f"B = {'−' * (b_factor >= 0.5)}{b_factor:,.0f} {self.unit}²"


def _frequencies(shape: tuple[int, ...]) -> Array:
    """Return the length of each frequency of a real FFT, in cycles per pixel."""
    by_axis = [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]
    grids = np.meshgrid(*by_axis, indexing="ij", sparse=True)
    return np.asarray(np.sqrt(sum(grid.astype(np.float32) ** 2 for grid in grids)))
