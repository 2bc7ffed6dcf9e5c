"""A 2D embedding of particles that is invariant to rotation and mirroring, for a scatter plot."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_fbspca.core.classes.expectation import chunks
from napari_fbspca.core.matching.band import Band
from napari_fbspca.core.matching.matches import Matches
from napari_fbspca.core.matching.particles import Particles
from napari_fbspca.core.matching.search import Matcher
from napari_fbspca.core.matching.templates import Templates
from napari_fbspca.core.pca.spectrum import principal_axes
from napari_fbspca.core.types import Array, Expansions, Mapper


@dataclass(frozen=True, eq=False)
class Embedding:
    """The two leading principal components of the centred particles' coefficient magnitudes."""

    band: Band
    gains: Array  # (functions,) a Wiener filter, from weighted particles to units of the noise
    mean: Array  # (functions,) of the invariants
    axes: Array  # (functions, 2): the principal axes of the invariants

    @classmethod
    def of(cls, templates: Templates, sample: Particles, mapper: Mapper) -> Self:
        band, precisions = templates.band, templates.precisions
        signal = precisions * (templates.class_priors @ np.abs(templates.expansions) ** 2)
        gains = signal / (1 + signal) / np.sqrt(precisions)
        matches = mapper(Matcher.of(templates).quick(), chunks(sample))
        features = _invariants(band, np.concatenate([m.expansions[:, 0] for m in matches]) * gains)
        return cls(band, gains, features.mean(axis=0), principal_axes(np.cov(features.T))[1][:, :2])

    def __call__(self, matches: Matches) -> Array:
        """Return each particle's coordinates, shape (n, 2)."""
        features = _invariants(self.band, matches.expansions[:, 0] * self.gains)
        coordinates: Array = (features - self.mean) @ self.axes
        return coordinates.astype(np.float32)


def _invariants(band: Band, expansions: Expansions) -> Array:
    """Return rotation-invariant features: the magnitudes for k > 0, and the values for k = 0."""
    return np.where(band.orders, np.abs(expansions), expansions.real)
