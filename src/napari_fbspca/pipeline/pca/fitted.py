"""The result of a fit, in the input's units."""

from dataclasses import dataclass

import numpy as np

from napari_fbspca.core.basis import steering
from napari_fbspca.core.basis.functions import Basis
from napari_fbspca.core.grid import embed
from napari_fbspca.core.pca.spectrum import Spectrum
from napari_fbspca.core.types import Array
from napari_fbspca.pipeline.pca.preparation import Preparation
from napari_fbspca.pipeline.pca.settings import Settings


@dataclass(frozen=True, eq=False)
class Fitted:
    """What the public `Model` wraps; the rest of the package works with this."""

    settings: Settings
    preparation: Preparation
    spectrum: Spectrum
    basis: Basis
    count: int
    input_pixel_size: float | None
    notes: tuple[str, ...]  # what was done to the images, in words

    @property
    def pixel_size(self) -> float | None:
        """Of the eigenimages, after binning."""
        return self.input_pixel_size and self.input_pixel_size * self.preparation.binning

    @property
    def noise_variance(self) -> float:
        return self.spectrum.noise_variance * self.preparation.scale**2

    def eigenvalues(self, k: int) -> Array:
        return self.spectrum.block(k).eigenvalues * self.preparation.scale**2

    def eigenimage(self, k: int, l: int, angle: float = 0.0) -> Array:
        image = self._image(k, self.spectrum.block(k, l).vectors[:, l - 1])
        return image * (steering.phase(k, angle) / float(np.linalg.norm(image)))

    def mean_image(self) -> Array:
        radial = self._image(0, self.spectrum.mean).real
        image: Array = radial * self.preparation.scale + self.preparation.level
        return image.astype(np.float32)

    def _image(self, k: int, vector: Array) -> Array:
        clean = self.spectrum.blocks[k].restored(vector.astype(float))
        square = self.basis.image(k, clean, self.preparation.side)
        return embed(square, self.preparation.binned_shape)
