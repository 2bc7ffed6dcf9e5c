"""The pixel grid on which a pass over the stack works: no finer than its band limit needs.

A Fourier-Bessel function is the same on any grid that resolves it. So Fourier-cropped images give
the first coefficients of each angular frequency k, at a fraction of the cost.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from napari_fbspca.core import fourier
from napari_fbspca.core.basis.functions import Basis
from napari_fbspca.core.basis.transform import Transform
from napari_fbspca.core.grid import radii
from napari_fbspca.core.types import Array, Images, Shifts
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.pipeline.running.transforms import basis_for, transform_for

# In cycles per radius. Tuned: room for the lobes that a basis function's spectrum has past its own
# frequency.
_MARGIN_CYCLES = 1.5
# The largest fraction of the side to which images are shrunk. Tuned: a smaller saving does not pay
# for the shrinking.
_MAX_ZOOM = 0.8


@dataclass(frozen=True)
class Sampling:
    """The grid that resolves a box up to a band limit.

    `side` is the box and `radius` the disk's, both in binned pixels. `cycles` is the band limit, in
    cycles per radius.
    """

    side: int
    radius: float
    cycles: float = math.inf

    def up_to(self, cycles: float) -> "Sampling":
        """Return the sampling for this band limit, or the full one if it would save too little."""
        narrow = Sampling(self.side, self.radius, cycles)
        return narrow if narrow.grid <= _MAX_ZOOM * self.side else Sampling(self.side, self.radius)

    @cached_property
    def grid(self) -> int:
        """The side of the shrunk images, in their own pixels."""
        half = (self.cycles + _MARGIN_CYCLES) * self.side / self.radius
        return (
            self.side if 2 * half >= self.side else min(self.side, fourier.fast_fft_side(2 * half))
        )

    @property
    def zoom(self) -> float:
        """The side of the shrunk images over that of the box; at most 1."""
        return self.grid / self.side

    @property
    def frequencies(self) -> tuple[Array, Array]:
        """The grid's `fourier.frequencies` (rows, columns), in cycles per pixel of the box."""
        rows, columns = fourier.frequencies(self.grid)
        return rows * self.zoom, columns * self.zoom

    @property
    def magnitudes(self) -> Array:
        """The length of each of the grid's `frequencies`, in cycles per pixel of the box."""
        return fourier.magnitudes(self.grid) * self.zoom

    def basis(self) -> Basis:
        return basis_for(self.radius * self.zoom, self.cycles)

    def transform(self, runner: Runner | None = None) -> Transform:
        return transform_for(self.radius * self.zoom, self.cycles, runner)

    def shrunk(self, squares: Images) -> Images:
        """Fourier-crop square images of any size to shape (n, grid, grid).

        They are divided by `zoom`, so that they have the same coefficients as on the full box.
        """
        return fourier.resized(squares, self.grid, 1 / self.zoom)

    def enlarged(self, images: Images, side: int | None = None, *, is_disk: bool = True) -> Images:
        """Undo `shrunk`: Fourier-pad images to the box, or to another `side`.

        With `is_disk`, the ripples that this leaves outside the disk are set to zero.
        """
        side = side or self.side
        enlarged = fourier.resized(images, side, self.zoom)
        if is_disk and self.grid < self.side:
            enlarged *= _disk(side, self.radius * side / self.side)
        return enlarged

    def shifted(self, images: Images, shifts: Shifts) -> Images:
        spectra = fourier.forward(images)
        self.shift(spectra, shifts)
        return fourier.backward(spectra)

    def shift(self, spectra: Array, shifts: Shifts) -> None:
        """Shift spectra in place, by (right, down) in pixels of the box."""
        fourier.shift(spectra, shifts * self.zoom)


@lru_cache(maxsize=2)
def _disk(side: int, radius: float) -> Array:
    return (radii(side) < radius).astype(np.float32)
