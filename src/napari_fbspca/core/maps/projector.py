"""Projecting a volume by central slices, inserting slices into one, and symmetry on its grid.

By the Fourier slice theorem, each slice is the spectrum of a projection. Spectra here fill the
whole periodic grid of their volume, and places in them are in steps of that grid.

One sparse matrix interpolates every slice from the volume's spectrum. Under a symmetry a view's
copies are averaged, so whatever is projected back is symmetric.

Some rotations of a group take voxels to voxels: in C4, D2 and O, all do. These form a subgroup, and
averaging over it only rearranges values. One rotation of each coset is left to interpolate.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Self

import numpy as np
import scipy

from napari_fbspca.core.maps.views import COARSE_VIEWS, Views
from napari_fbspca.core.maps.volume import SPAN, positions, side_for
from napari_fbspca.core.matching.band import Band
from napari_fbspca.core.matching.half_plane import HalfPlane
from napari_fbspca.core.matching.search import Neighbourhoods
from napari_fbspca.core.types import Array, Expansions, Mapper, Rotations, Volume

# Bounds the points that are handled at once, so that their corners stay in the processor's cache.
_CACHED_POINTS = 2**13
_TASKS = 8  # An interpolation matrix is built in so many parts, for as many cores.


def spectrum_of(volume: Volume) -> Array:
    """Return the spectrum from which slices are interpolated."""
    centred = scipy.fft.ifftshift(volume * _sharpening(len(volume)))
    return np.asarray(scipy.fft.fftn(centred, norm="forward"))


def back_projection(spectrum: Array) -> Volume:
    """Apply the transpose of `spectrum_of`, times the number of voxels."""
    volume = scipy.fft.fftshift(scipy.fft.ifftn(spectrum, norm="forward").real)
    return np.asarray(volume * _sharpening(len(volume)))


def with_friedel_mates(weights: Array) -> Array:
    """Share weights between opposite frequencies, and put them on the grid of `volume.forward`."""
    both = (weights + np.roll(np.flip(weights), 1, (0, 1, 2))) / 2
    return np.asarray(both[..., : len(weights) // 2 + 1])


def slice_scale(plane: HalfPlane) -> np.float32:
    """Return the factor from the units of a volume's spectrum to those of an image's."""
    return np.float32(np.sqrt(2) * (SPAN * plane.radius) ** 3 / plane.side)


def grid_steps(plane: HalfPlane) -> Array:
    """Return an image's (frequencies, 2) wave vectors, in steps of a volume's Fourier grid."""
    return np.asarray(plane.waves * SPAN * plane.radius / plane.side, np.float32)


def _sharpening(side: int) -> Array:
    """Return the gridding correction, which undoes the sinc² fading of linear interpolation."""
    axis = (np.sinc(positions(side) / SPAN) ** -2).astype(np.float32)
    return np.asarray(axis[:, None, None] * axis[:, None] * axis)


def interpolation(
    points: Array, side: int, layers: int = 0, mapper: Mapper = map
) -> "scipy.sparse.csr_array":
    """Return the sparse matrix that interpolates a flattened grid at (3, rows, copies) points.

    The points are x, y and z in grid steps, and each row gives the mean over its symmetry copies.
    If `layers` is given, the grid has only so many z layers, and no z may be negative.
    """
    _, rows, copies = points.shape
    weights, columns = (np.empty((rows, 8, copies), kind) for kind in (np.float32, np.int32))
    size = max(1, _CACHED_POINTS // copies)

    def fill(starts: Array) -> None:
        for part in (slice(start, start + size) for start in starts):
            corners = _corners(points[:, part], side)
            weights[part], columns[part] = (values.swapaxes(0, 1) for values in corners)

    list(mapper(fill, np.array_split(np.arange(0, rows, size), _TASKS)))
    starts = np.arange(rows + 1, dtype=np.int32) * np.int32(8 * copies)
    shape = rows, (layers or side) * side**2
    return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=shape)


def _corners(points: Array, side: int) -> tuple[Array, Array]:
    """Return the (8, rows, copies) weights of the points' corners, and their flat indices."""
    _, rows, copies = points.shape
    weights, columns = np.full((1, rows, copies), 1 / copies, "f4"), np.zeros((1, 1, 1), np.int32)
    for axis in points[::-1]:
        below = np.floor(axis)
        fractions, places = np.stack([1 + below - axis, axis - below]), np.stack([below, below + 1])
        weights = (weights[:, None] * fractions).reshape(-1, rows, copies)
        wrapped = np.arange(side, dtype=np.int32).take(places.astype(np.intp), mode="wrap")
        columns = (side * columns[:, None] + wrapped).reshape(weights.shape)
    return weights, columns


@dataclass(frozen=True, eq=False)
class GridSymmetry:
    """A point group, split for a periodic grid whose origin is voxel 0 or the central voxel.

    The mean of f(x @ g) over the group is the mean of `averaged(f)` at x @ c over the `cosets`.
    """

    cosets: Rotations
    # Of each voxel: the lowest flat index among its copies, and 1 / their number. None in C1.
    _orbits: tuple[Array, Array] | None

    @classmethod
    def of(cls, group: Rotations, side: int) -> Self:
        on_grid = group[np.abs(group - group.round()).max(axis=(1, 2)) < 1e-6].round()
        # Two rotations lie in one coset if one of those on the grid leads from one to the other.
        traces = np.einsum("cij,hjk,gik->gch", group, on_grid, group, optimize=True)
        cosets = group[np.unique((traces.max(axis=-1) > 3 - 1e-6).argmax(axis=1))]
        if len(on_grid) == 1:
            return cls(cosets, None)
        lowest = reduce(np.minimum, (_images(turn, side) for turn in on_grid)).ravel()
        return cls(cosets, (lowest, (1 / np.bincount(lowest)[lowest]).astype(np.float32)))

    def averaged(self, cube: Array) -> Array:
        """Return the mean of a real cube over the rotations that take voxels to voxels."""
        if self._orbits is None:
            return cube
        lowest, shares = self._orbits
        means: Array = np.bincount(lowest, cube.ravel()).astype(np.float32)[lowest] * shares
        return means.reshape(cube.shape)


def _images(rotation: Array, side: int) -> Array:
    """Return the flat index to which a rotation of whole numbers takes each (z, y, x) voxel."""
    axes = np.abs(rotation).argmax(axis=1)
    signs = rotation.sum(axis=1).astype(int)
    x, y, z = signs[:, None] * np.arange(side) % side * side ** axes[:, None]
    images: Array = z[:, None, None] + (y[:, None] + x)
    return images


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
    def of(cls, band: Band, views: Views, mapper: Mapper = map) -> Self:
        side = side_for(band.shell_cycles[-1])
        symmetry = GridSymmetry.of(views.group, side)
        planes = (views.rotations[:, None, :2] @ symmetry.cosets).astype(np.float32)
        points = np.einsum("wa,vgax->xvwg", grid_steps(band), planes, optimize=True)
        slices = interpolation(points.reshape(3, -1, len(symmetry.cosets)), side, mapper=mapper)
        return cls(band, views, side, symmetry, slices)

    @classmethod
    def for_band(cls, band: Band, group: Rotations, mapper: Mapper = map) -> Self:
        """Return a projector with as many views as the band's resolution needs."""
        return cls.of(band, Views.for_band(band.cycles, group), mapper)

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
