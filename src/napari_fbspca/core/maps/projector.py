"""Projecting a volume along fixed views, and the way back, by the Fourier slice theorem.

One sparse matrix interpolates every slice from the volume's spectrum. Under a symmetry it averages
a view's copies, so whatever it projects back is symmetric.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from napari_fbspca.core.maps.views import Views
from napari_fbspca.core.maps.volume import SPAN, positions, side_for
from napari_fbspca.core.matching.band import Band, as_complex, as_real
from napari_fbspca.core.types import Array, Expansions, Rotations, Volume

_CACHED_POINTS = 2**13  # the corners of so many stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Projector:
    """A volume's values are those of the projections, per pixel of depth."""

    band: Band
    views: Views
    side: int  # of its volumes
    _slices: "scipy.sparse.csr_array"  # (views · frequencies, side³)

    @classmethod
    def of(cls, band: Band, views: Views) -> Self:
        side = side_for(band.shell_cycles[-1])
        waves = (band.waves * SPAN * band.radius / band.side).astype(np.float32)
        planes = (views.rotations[:, None, :2] @ views.group).astype(np.float32)
        points = np.einsum("wa,vgax->xvwg", waves, planes, optimize=True)
        slices = _interpolation(points.reshape(3, -1, len(views.group)), side)
        return cls(band, views, side, slices)

    @classmethod
    def for_band(cls, band: Band, group: Rotations) -> Self:
        """With as many views as the band needs."""
        return cls.of(band, Views.for_band(band.cycles, group))

    def project(self, volume: Volume) -> Expansions:
        """(views, functions)."""
        spectrum = scipy.fft.fftn(scipy.fft.ifftshift(volume * self._sharpening), norm="forward")
        slices = as_complex(self._slices @ as_real(spectrum.reshape(-1, 1)))
        # The band lacks the frequency zero, which is the same in every view.
        level = np.float32(spectrum[0, 0, 0].real / (np.sqrt(2) * self.band.side))
        expansions = self.band.expand(slices.reshape(len(self.views), -1)) + level * self.band.flat
        scaled: Expansions = self._scale * expansions
        return scaled

    def back_project(self, expansions: Expansions) -> Volume:
        """The transpose of `project`, but for the frequency zero, times the number of voxels."""
        slices = as_real(self.band.render(self._scale * expansions).reshape(-1, 1))
        spectrum = as_complex(self._slices.T @ slices).reshape((self.side,) * 3)
        volume: Volume = (
            scipy.fft.fftshift(scipy.fft.ifftn(spectrum, norm="forward").real) * self._sharpening
        )
        return volume

    def precisions(self, by_shell: Array) -> Array:
        """On the grid of `volume.forward`, from the (views, shells) sums of `ClassSums`."""
        means = (by_shell / self.band.shell_sizes * self._scale**2).astype(np.float32)
        spread = (self._slices.T @ means[:, self.band.shells].ravel()).reshape((self.side,) * 3)
        both: Array = (spread + np.roll(np.flip(spread), 1, (0, 1, 2))) / 2
        return both[..., : self.side // 2 + 1]

    @property
    def _scale(self) -> np.float32:
        """From the units of a volume's spectrum to those of the band's."""
        return np.float32(np.sqrt(2) * (SPAN * self.band.radius) ** 3 / self.band.side)

    @property
    def _sharpening(self) -> Array:
        """Linear interpolation of the spectrum fades the volume outwards, by sinc²."""
        axis = (np.sinc(positions(self.side) / SPAN) ** -2).astype(np.float32)
        factors: Array = axis[:, None, None] * axis[:, None] * axis
        return factors


def _interpolation(points: Array, side: int) -> "scipy.sparse.csr_array":
    """Trilinear, on a periodic grid. Each row of the (x y z, rows, copies) points gives a mean."""
    _, rows, copies = points.shape
    weights, columns = (np.empty((rows, 8, copies), kind) for kind in (np.float32, np.int32))
    size = max(1, _CACHED_POINTS // copies)
    for part in (slice(start, start + size) for start in range(0, rows, size)):
        weights[part], columns[part] = (a.swapaxes(0, 1) for a in _corners(points[:, part], side))
    starts = np.arange(rows + 1, dtype=np.int32) * np.int32(8 * copies)
    return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(rows, side**3))


def _corners(points: Array, side: int) -> tuple[Array, Array]:
    """Their (8, rows, copies) weights, and their places in the flattened grid."""
    _, rows, copies = points.shape
    weights, columns = np.full((1, rows, copies), 1 / copies, "f4"), np.zeros((1, 1, 1), np.int32)
    for axis in points[::-1]:
        below = np.floor(axis)
        shares, places = np.stack([1 + below - axis, axis - below]), np.stack([below, below + 1])
        weights = (weights[:, None] * shares).reshape(-1, rows, copies)
        wrapped = np.arange(side, dtype=np.int32).take(places.astype(np.intp), mode="wrap")
        columns = (side * columns[:, None] + wrapped).reshape(weights.shape)
    return weights, columns
