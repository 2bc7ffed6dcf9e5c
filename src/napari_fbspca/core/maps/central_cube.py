"""Fourier transforms of densities that are zero outside the particle's ball.

The ball fits into an eighth of a density's padded cube. Matrix products can skip the rest, which
FFTs cannot.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from napari_fbspca.core.maps.volume import distances, positions
from napari_fbspca.core.matching.half_plane import as_complex, as_real
from napari_fbspca.core.types import Array, Volume


@dataclass(frozen=True, eq=False)
class CentralCube:
    """The smallest cube of voxels that holds the ball. Make one with `central_cube`."""

    ball: Array  # (inner, inner, inner): 1 within the particle's radius, and 0 outside
    _places: tuple[slice, slice, slice]  # in the padded cube
    _waves: Array  # (side, inner): the discrete Fourier transform along one axis

    def forward(self, voxels: Volume) -> Array:
        """Return `volume.forward` of the density that is zero outside these central voxels."""
        (side, inner), waves = self._waves.shape, self._waves / len(self._waves)
        rows = as_complex(voxels.reshape(-1, inner) @ as_real(waves[: side // 2 + 1].T))
        planes = waves @ rows.reshape(inner, inner, -1)
        spectrum: Array = (waves @ planes.reshape(inner, -1)).reshape(side, side, -1)
        return spectrum

    def backward(self, spectrum: Array) -> Volume:
        """Return the central voxels of `volume.backward`."""
        (side, inner), waves = self._waves.shape, self._waves.conj().T
        planes = (waves @ spectrum.reshape(side, -1)).reshape(inner, side, -1)
        half = self._waves[: side // 2 + 1].copy()
        half[1:-1] *= 2  # These frequencies also stand for their Friedel mates.
        rows = as_real(waves @ planes).reshape(inner**2, -1)
        return (rows @ as_real(half.T).T).reshape((inner,) * 3)

    def padded(self, voxels: Volume) -> Volume:
        """Return the whole density, with zeros around these central voxels."""
        volume = np.zeros((len(self._waves),) * 3, np.float32)
        volume[self._places] = voxels
        return volume


@lru_cache(maxsize=4)
def central_cube(side: int) -> CentralCube:
    """Return the central cube of densities with an even number of voxels a side."""
    inner = np.flatnonzero(np.abs(positions(side)) < 1)
    places = (slice(inner[0], inner[-1] + 1),) * 3
    waves = np.exp(-2j * np.pi / side * np.outer(np.arange(side), inner)).astype(np.complex64)
    return CentralCube((distances(side)[places] < 1).astype(np.float32), places, waves)
