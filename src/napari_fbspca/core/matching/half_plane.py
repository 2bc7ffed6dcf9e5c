"""The frequencies of a box up to a limit, in rings. A real image needs only half of the plane."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_fbspca.core.types import Array, Images, Shifts, Spectra

LOBE = 0.5
"""Derived: about the half-width of the main lobe of a disk's spectrum, in cycles per radius.

The spectrum of a wave on the disk reaches this far past the wave's frequency.
"""

# Tuned: shells per step of the Fourier grid. At low frequencies the CTF changes much within a step.
_SHELLS_PER_STEP = 2


@dataclass(frozen=True, eq=False)
class HalfPlane:
    """Half of the Fourier plane up to a band limit, sorted by shell.

    The frequencies of a narrower plane are therefore the first ones of a wider plane.
    """

    side: int  # of the box, in pixels
    radius: float  # of the particle's disk, in pixels
    cycles: float  # the band limit in cycles per radius, a unit that suits any box and pixel size
    waves: Array  # (frequencies, 2): half of the Fourier plane, in cycles per box right and down
    shells: Array  # (frequencies,) ascending: which thin ring each lies in

    @staticmethod
    def up_to(side: int, radius: float, cycles: float) -> "HalfPlane":
        """Take whole shells of frequencies, short of Nyquist's, whose phase cannot be shifted."""
        cycles = min(cycles, radius / 2)
        reach = (cycles + LOBE) * side / radius
        right, down = np.mgrid[: side // 2 + 1, -(side // 2) : side // 2 + 1].reshape(2, -1)
        shell = np.rint(_SHELLS_PER_STEP * np.hypot(right, down))
        inside = (shell <= _SHELLS_PER_STEP * reach) & (shell < _SHELLS_PER_STEP * side / 2)
        kept = np.flatnonzero(inside & ((right > 0) | (down > 0)))
        kept = kept[np.argsort(shell[kept], kind="stable")]
        shells = np.unique(shell[kept], return_inverse=True)[1]
        return HalfPlane(side, radius, cycles, np.column_stack([right, down])[kept], shells)

    @property
    def wavelength(self) -> float:
        """The wavelength at the band limit, in pixels."""
        return self.radius / self.cycles

    def spectra(self, images: Images, zoom: float = 1) -> Spectra:
        """Return the Fourier transforms of the central `side` pixels, shape (n, frequencies).

        The scale is such that inner products equal those of the pixels. The images may have been
        resampled by the factor `zoom`, if that kept their sums of squares.
        """
        count, grid, _ = images.shape
        right, down = self.waves.T
        last = int(np.abs(self.waves).max())
        places = (np.arange(grid) - grid // 2) / zoom
        from_middle = np.abs(places + self.side // 2 - (self.side - 1) / 2)
        inside = ((self.side / 2 - from_middle) * zoom + 0.5).clip(0, 1)  # the share of each pixel
        if self.side * zoom > grid - 1e-6:
            inside[:] = 1
        waves = unit_phases(-2 * np.pi / self.side * np.outer(places, np.arange(-last, last + 1)))
        waves *= (inside * np.sqrt(np.sqrt(2) / (self.side * zoom)))[:, None]
        by_row = as_complex(images.reshape(-1, grid) @ as_real(waves[:, last:]))
        plane = waves.T @ by_row.reshape(count, grid, last + 1)
        spectra: Spectra = plane.reshape(count, -1).take((down + last) * (last + 1) + right, axis=1)
        return spectra

    def ramps(self, shifts: Shifts) -> Spectra:
        """Return the phase ramps (..., frequencies) that shift spectra by (..., 2) pixels."""
        last, places = self._rectangle
        slopes = (-2 * np.pi / self.side * np.arange(-last, last + 1)).astype(np.float32)
        right, down = unit_phases(shifts.reshape(-1, 2).T.astype(np.float32)[..., None] * slopes)
        plane = (right[:, last:, None] * down[:, None]).reshape(len(down), len(slopes) * (last + 1))
        ramps: Spectra = plane.take(places, axis=1, mode="clip")
        return ramps.reshape(*shifts.shape[:-1], len(self.waves))

    def sum_by_shell(self, values: Array) -> Array:
        """Sum values (..., frequencies) within each shell, to shape (..., shells)."""
        return np.add.reduceat(values, self._shell_starts, axis=-1)

    @cached_property
    def shell_sizes(self) -> Array:
        return np.bincount(self.shells)

    @cached_property
    def shell_cycles(self) -> Array:
        """Each shell's frequency, in cycles per radius."""
        cycles: Array = self.sum_by_shell(np.hypot(*self.waves.T)) / self.shell_sizes
        return cycles * self.radius / self.side

    @cached_property
    def _rectangle(self) -> tuple[int, Array]:
        """The highest wave number, and each wave's flat index in a (right, down) array up to it."""
        (right, down), last = self.waves.T, int(np.abs(self.waves).max())
        return last, right * (2 * last + 1) + down + last

    @cached_property
    def _shell_starts(self) -> Array:
        starts: Array = np.cumsum(self.shell_sizes) - self.shell_sizes
        return starts


def as_real(values: Array) -> Array:
    """View (..., n) complex numbers as (..., 2n) real ones, whose dot product is Re⟨a, b⟩."""
    return np.ascontiguousarray(values, np.complex64).view(np.float32)


def as_complex(values: Array) -> Array:
    """View (..., 2n) real numbers as (..., n) complex ones: the inverse of `as_real`."""
    return np.ascontiguousarray(values, np.float32).view(np.complex64)


def unit_phases(radians: Array) -> Array:
    """Return exp(i·radians) as complex64, by float32 cos and sin: ten times as fast as exp."""
    phases = np.empty(radians.shape, np.complex64)
    phases.real, phases.imag = np.cos(radians, dtype=np.float32), np.sin(radians, dtype=np.float32)
    return phases
