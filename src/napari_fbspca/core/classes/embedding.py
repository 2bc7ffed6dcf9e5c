"""Two numbers per particle that no turn or mirror changes, for a scatter plot."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_fbspca.core.classes.points import Points
from napari_fbspca.core.classes.space import Space
from napari_fbspca.core.pca.spectrum import principal_axes
from napari_fbspca.core.types import Array


@dataclass(frozen=True, eq=False)
class Embedding:
    """The two leading principal components of the Wiener coordinates, without their phases."""

    mean: Array
    axes: Array

    @classmethod
    def of(cls, points: Points, space: Space) -> Self:
        features = _invariants(points, space)
        return cls(features.mean(axis=0), principal_axes(np.cov(features.T))[1][:, :2])

    def __call__(self, points: Points, space: Space) -> Array:
        coordinates: Array = (_invariants(points, space) - self.mean) @ self.axes
        return coordinates.astype(np.float32)


def _invariants(points: Points, space: Space) -> Array:
    estimates = points.loosened(space.variances)[0].expected(space.mean[None], space.variances)
    return np.where(points.per_dimension(points.orders), np.abs(estimates), estimates.real)
