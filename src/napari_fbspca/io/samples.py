"""Sample stacks of a made-up molecule, generated as they are read."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from napari_fbspca.core import fourier
from napari_fbspca.core.imaging import ctf
from napari_fbspca.core.phantom import Molecule, rotations_from
from napari_fbspca.core.types import Array
from napari_fbspca.io.metadata import Metadata
from napari_fbspca.io.source import Source
from napari_fbspca.io.stack import Stack

_PIXEL_SIZE = 2.5


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulation(Source):
    """Noisy projections. Each image has its own seed, so any can be made alone."""

    snr: float
    molecule: Molecule
    metadata: Metadata = field(default_factory=Metadata)  # a CTF in it brings coloured noise too

    def clean(self, indices: Array) -> Array:
        """Centred, and without CTF or noise."""
        return self._project(self._generators(indices))

    def read(self, indices: Array) -> Array:
        generators = self._generators(indices)
        images = self._imaged(self._project(generators), indices)
        noise = np.empty_like(images)
        for image, generator in zip(noise, generators, strict=True):
            generator.standard_normal(dtype=np.float32, out=image)
        if self.metadata.ctf is not None:
            colour = np.sqrt(0.8 + 3 * np.exp(-fourier.magnitudes(self.shape[1]) / 0.1))
            noise = fourier.backward(fourier.forward(noise) * colour.astype(np.float32))
        images += self._noise_level * noise
        return images

    def _imaged(self, images: Array, indices: Array) -> Array:
        facts = self.metadata.select(indices)
        if facts.ctf is None or facts.origins is None:
            return images
        spectra = fourier.forward(images)
        spectra *= ctf.evaluate(facts.ctf, *fourier.frequencies(self.shape[1]))
        fourier.shift(spectra, -facts.origins)
        return fourier.backward(spectra)

    def _generators(self, indices: Array) -> list[np.random.Generator]:
        return [np.random.default_rng(int(index)) for index in indices]

    def _project(self, generators: list[np.random.Generator]) -> Array:
        draws = np.reshape([generator.normal(size=(3, 3)) for generator in generators], (-1, 3, 3))
        side = self.shape[1]
        return self.molecule.project(rotations_from(draws), side, 0.42 * side)

    @cached_property
    def _noise_level(self) -> float:
        few = np.arange(min(64, self.shape[0]))
        return float(np.sqrt(self._imaged(self.clean(few), few).var() / self.snr))


def sample_stack(count: int = 4000, side: int = 96, snr: float = 0.2) -> Stack:
    """Centred particles in white noise, as the paper assumes them."""
    return _simulate("sample", (count, side, side), snr, Metadata())


def realistic_stack(count: int = 4000, side: int = 96, snr: float = 0.2) -> Stack:
    """Particles as a STAR file brings them: with a CTF each, off centre, in coloured noise."""
    rng = np.random.default_rng(0)
    optics = np.zeros(count, ctf.PARAMETERS)
    optics["defocus_u_angstrom"] = rng.uniform(8_000, 22_000, count)
    optics["defocus_v_angstrom"] = optics["defocus_u_angstrom"] - rng.uniform(0, 800, count)
    optics["defocus_angle_degrees"] = rng.uniform(0, 180, count)
    optics["voltage_kv"], optics["spherical_aberration_mm"] = 300, 2.7
    optics["amplitude_contrast"], optics["scale"] = 0.1, 1
    optics["pixel_size_angstrom"] = _PIXEL_SIZE
    metadata = Metadata(ctf=optics, origins=rng.uniform(-4, 4, (count, 2)))
    return _simulate("realistic", (count, side, side), snr, metadata)


def _simulate(name: str, shape: tuple[int, int, int], snr: float, metadata: Metadata) -> Stack:
    source = Simulation(
        shape=shape,
        description="simulation",
        pixel_size=_PIXEL_SIZE,
        snr=snr,
        molecule=Molecule.grow(seed=8),
        metadata=metadata,
    )
    return replace(Stack.of([source], name), metadata=metadata)
