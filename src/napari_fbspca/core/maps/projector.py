"""Projection and back-projection along fixed views, by the Fourier slice theorem.

One sparse matrix interpolates every slice from the volume's spectrum. Under a symmetry a view's
copies are averaged, so whatever is projected back is symmetric.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from napari_fbspca.core.maps.grid_symmetry import GridSymmetry
from napari_fbspca.core.maps.slices import (
    back_projection,
    grid_steps,
    interpolation,
    slice_scale,
    spectrum_of,
    with_friedel_mates,
)
from napari_fbspca.core.maps.views import COARSE_VIEWS, Views
from napari_fbspca.core.maps.volume import side_for
from napari_fbspca.core.matching.band import Band
from napari_fbspca.core.matching.neighbourhoods import Neighbourhoods
from napari_fbspca.core.types import Array, Expansions, Rotations, Volume


@dataclass(frozen=True, eq=False)
class Projector:
    """Projection of volumes along fixed views onto one band, and its transpose.

    A volume's values are in the units of its projections, per pixel of depth.
    """

    band: Band
    views: Views
    side: int  # of its volumes, in voxels
    _symmetry: GridSymmetry
    _slices: "scipy.sparse.csr_array"  # (views · frequencies, side³)

    @classmethod
    def of(cls, band: Band, views: Views) -> Self:
        side = side_for(band.shell_cycles[-1])
        symmetry = GridSymmetry.of(views.group, side)
        planes = (views.rotations[:, None, :2] @ symmetry.cosets).astype(np.float32)
        points = np.einsum("wa,vgax->xvwg", grid_steps(band), planes, optimize=True)
        slices = interpolation(points.reshape(3, -1, len(symmetry.cosets)), side)
        return cls(band, views, side, symmetry, slices)

    @classmethod
    def for_band(cls, band: Band, group: Rotations) -> Self:
        """Return a projector with as many views as the band's resolution needs."""
        return cls.of(band, Views.for_band(band.cycles, group))

    @cached_property
    def neighbourhoods(self) -> Neighbourhoods:
        """The views in groups, around as many centres as the coarse band needs."""
        return self.views.neighbourhoods(COARSE_VIEWS)

    def project(self, volume: Volume) -> Expansions:
        """Return the (views, functions) Fourier-Bessel expansions of a volume's projections."""
        spectrum = spectrum_of(self._symmetry.averaged(volume))
        slices = _by_parts(self._slices, spectrum)
        # The band lacks the frequency zero, which is the same in every view.
        level = np.float32(spectrum[0, 0, 0].real / (np.sqrt(2) * self.band.side))
        expansions = self.band.expand(slices.reshape(len(self.views), -1)) + level * self.band.flat
        scaled: Expansions = slice_scale(self.band) * expansions
        return scaled

    def back_project(self, expansions: Expansions) -> Volume:
        """Apply the transpose of `project`, without frequency zero, times the number of voxels."""
        slices = self.band.render(slice_scale(self.band) * expansions)
        spectrum = _by_parts(self._slices.T, slices).reshape((self.side,) * 3)
        return self._symmetry.averaged(back_projection(spectrum))

    def precisions(self, by_shell: Array) -> Array:
        """Back-project the (views, shells) precisions of `ClassSums` onto the grid of `forward`."""
        means = (by_shell / self.band.shell_sizes * slice_scale(self.band) ** 2).astype(np.float32)
        spread = (self._slices.T @ means[:, self.band.shells].ravel()).reshape((self.side,) * 3)
        return with_friedel_mates(self._symmetry.averaged(spread))


def _by_parts(matrix: "scipy.sparse.csr_array | scipy.sparse.csc_array", values: Array) -> Array:
    """Multiply a real sparse matrix with flattened complex values.

    SciPy takes half as long for the two parts one by one as for both at once.
    """
    product = np.empty(matrix.shape[0], np.complex64)
    product.real, product.imag = matrix @ values.real.ravel(), matrix @ values.imag.ravel()
    return product
