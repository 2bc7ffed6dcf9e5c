"""Sample stacks of a made-up molecule, generated as they are read."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_fbspca.core.phantom import Molecule, rotations_from
from napari_fbspca.core.types import Array
from napari_fbspca.io.source import Source
from napari_fbspca.io.stack import Stack


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulation(Source):
    """Noisy projections. Each image has its own seed, so any can be made alone."""

    snr: float
    molecule: Molecule
    seed: int = 0

    def clean(self, indices: Array) -> Array:
        return self._project(self._generators(indices))

    def read(self, indices: Array) -> Array:
        generators = self._generators(indices)
        images = self._project(generators)
        for image, generator in zip(images, generators, strict=True):
            image += self._noise_level * generator.standard_normal(image.shape, np.float32)
        return images

    def _generators(self, indices: Array) -> list[np.random.Generator]:
        return [np.random.default_rng([self.seed, int(index)]) for index in indices]

    def _project(self, generators: list[np.random.Generator]) -> Array:
        draws = np.reshape([generator.normal(size=(3, 3)) for generator in generators], (-1, 3, 3))
        side = self.shape[1]
        return self.molecule.project(rotations_from(draws), side, 0.42 * side)

    @cached_property
    def _noise_level(self) -> float:
        return float(np.sqrt(self.clean(np.arange(64)).var() / self.snr))


def sample_stack(count: int = 4000, side: int = 96, snr: float = 0.2) -> Stack:
    """Centred particles in white noise, as the paper assumes them."""
    source = Simulation(
        shape=(count, side, side),
        description="simulation",
        pixel_size=2.5,
        snr=snr,
        molecule=Molecule.grow(seed=8),
    )
    return Stack.of([source], "sample")
