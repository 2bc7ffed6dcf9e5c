"""The coordinates of classification: the strongest components and the mean, in units of noise."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_fbspca.core import fourier
from napari_fbspca.core.basis.transform import Transform
from napari_fbspca.core.classes.points import Points, as_complex
from napari_fbspca.core.pca.choice import Choice
from napari_fbspca.core.pca.moments import Observed
from napari_fbspca.core.pca.spectrum import Spectrum
from napari_fbspca.core.pca.wiener import Filter
from napari_fbspca.core.types import Array, Coefficients

_MOST_COMPONENTS = 200  # weaker ones keep their Wiener estimate


@dataclass(frozen=True, eq=False)
class Space:
    """With the mean among its axes, its origin is an empty box."""

    filter: Filter
    mean: Array  # of all particles
    variances: Array  # of the clean particles about it

    @classmethod
    def of(cls, spectrum: Spectrum) -> Self:
        strongest = Filter.of(spectrum, Choice(min(len(spectrum.kept), _MOST_COMPONENTS)))
        vectors, weights = list(strongest.vectors), list(strongest.weights)
        extra = np.linalg.qr(np.column_stack([vectors[0], spectrum.mean]))[0][:, len(weights[0]) :]
        extra *= np.where(spectrum.mean @ extra < 0, -1, 1)
        vectors[0] = np.hstack([vectors[0], extra], dtype=np.float32)
        weights[0] = np.pad(weights[0], (0, extra.shape[1]))
        joined = np.concatenate(weights)
        mean = np.zeros(len(joined), np.complex64)
        mean[: len(weights[0])] = spectrum.mean @ vectors[0] / np.sqrt(spectrum.noise_variance)
        chosen = replace(strongest, vectors=tuple(vectors), weights=tuple(weights))
        return cls(chosen, mean, (joined / (1 - joined).clip(1e-5)).astype(np.float32))

    @property
    def sigma(self) -> float:
        return float(np.sqrt(self.filter.spectrum.noise_variance))

    def points(self, observed: Observed) -> Points:
        projection = self.filter.project(observed)
        sizes = np.array([len(weights) for weights in self.filter.weights])
        orders, ends = np.flatnonzero(sizes), np.cumsum(sizes)
        overlaps = projection.overlaps or [np.eye(size, dtype=np.float32)[None] for size in sizes]
        centred = Points(
            as_complex(np.concatenate(projection.coordinates).transpose(2, 0, 1))[..., 0]
            / np.float32(self.sigma),
            tuple(overlaps[k] for k in orders),
            tuple(slice(ends[k] - sizes[k], ends[k]) for k in orders),
            orders,
        )
        return replace(centred, values=centred.values + centred.times(self.mean[None, None])[:, 0])

    def coefficients(self, values: Array) -> Coefficients:
        """Of the clean images at (n, dimensions) places."""
        return self.filter.undo_transfer(self._spanned(values * self.sigma))

    def shift_generators(self, transform: Transform, side: int) -> Array:
        """(2, 2·dimensions, 2·dimensions): how real coordinates change per pixel right and down."""
        axes = as_complex(np.eye(2 * len(self.mean)))
        spectra = fourier.forward(transform.synthesise(self._spanned(axes), side))
        rows, columns = fourier.frequencies(side)
        halves = np.where((columns == 0) | (columns == 0.5), 1, 2) * side**2
        generators = []
        for frequency in columns, rows[:, None]:
            slope = spectra * (-2j * np.pi * frequency * halves).astype(np.complex64)
            left, right = (s.reshape(len(axes), -1).view(np.float32) for s in (spectra, slope))
            product = left @ right.T
            generators.append((product - product.T) / 2)
        return np.array(generators)

    def frequencies(self, transform: Transform) -> Array:
        """Each dimension's mean spatial frequency."""
        pairs = zip(transform.basis.radial, self.filter.vectors, strict=False)
        return np.concatenate([functions.frequencies @ vectors**2 for functions, vectors in pairs])

    def _spanned(self, values: Array) -> Coefficients:
        parts = np.stack([values.real.T, values.imag.T], axis=1, dtype=np.float32)
        ends = np.cumsum([len(weights) for weights in self.filter.weights])
        return self.filter.span(np.split(parts, ends[:-1]))
