"""Means, shares and their differences, with intervals that take the image as the independent unit.

Particles of one image share its focus, its probe and its preparation. An interval from the
particles would be far too narrow, so each image gives one mean, and Student's t is applied to
those (Lord et al., 2020).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from napari_fbspca.core.types import Array

MAD_TO_DEVIATION = 1.4826
"""The standard deviation of a normal distribution, over its median absolute deviation."""

LEVEL = 0.95  # The probability with which an interval holds the truth.


def spread_rows(length: int, count: int) -> Array:
    """Return at most `count` indices, drawn evenly from all over so many rows."""
    count = min(count, length)
    # Steps of the golden ratio cannot fall in with a period of the data.
    jitter = np.arange(count) * (np.sqrt(5) - 1) / 2 % 1
    bounds = np.arange(count + 1) * length // max(1, count)
    return np.asarray(bounds[:-1] + (jitter * np.diff(bounds)).astype(int))


@dataclass(frozen=True, eq=False)
class Estimate:
    """A number or an array of numbers, with what its confidence interval is made from."""

    value: Array
    variance: Array  # of the estimate; NaN if it rests on one particle
    degrees_of_freedom: Array | float

    @property
    def margin(self) -> Array:
        """Half the width of the confidence interval."""
        quantile = scipy.special.stdtrit(self.degrees_of_freedom, (1 + LEVEL) / 2)
        return np.asarray(quantile * np.sqrt(self.variance))

    @property
    def interval(self) -> tuple[Array, Array]:
        return self.value - self.margin, self.value + self.margin

    def __sub__(self, other: Self) -> Self:
        """Return the difference of two independent estimates, by Welch's method."""
        variance = self.variance + other.variance
        fourth = sum(part.variance**2 / part.degrees_of_freedom for part in (self, other))
        with np.errstate(invalid="ignore", divide="ignore"):  # Both may have infinite degrees.
            degrees = np.where(variance > 0, variance**2 / fourth, 1)
        return type(self)(self.value - other.value, variance, degrees)


def means_by_image(values: Array, images: Array) -> Array:
    """Return the mean of `values`, shape (n, ...), in each image. `images` numbers those."""
    _, owners, counts = np.unique(images, return_inverse=True, return_counts=True)
    totals = np.zeros((len(counts), *values.shape[1:]))
    np.add.at(totals, owners, values)
    return np.asarray((totals.T / counts).T)


def mean_of(values: Array, images: Array) -> Estimate:
    """Return the mean of the images' means of `values`, shape (n, ...).

    If there is only one image, its particles are the units, and the interval holds for it alone.
    """
    means = means_by_image(values, images)
    units = means if len(means) > 1 else values.astype(float)
    unknown = np.full(values.shape[1:], np.nan)
    if len(units) < 2:
        return Estimate(units[0] if len(units) else unknown, unknown, 1)
    return Estimate(units.mean(axis=0), units.var(axis=0, ddof=1) / len(units), len(units) - 1)


def share_of(mask: Array, images: Array) -> Estimate:
    """Return the mean of the images' shares of the particles in a mask.

    If all images agree, as when none has such a particle, they give no variance. That of a
    binomial count stands in for it, with two successes and two failures added (Agresti and Coull).
    """
    found = mean_of(mask, images)
    if not len(mask) or found.variance > 0:
        return found
    count = len(mask) + 4
    share = (mask.sum() + 2) / count
    return Estimate(found.value, share * (1 - share) / count, np.inf)


@dataclass(frozen=True)
class Spread:
    """The standard deviation of measured values, and the part of it that is their own error."""

    observed: float
    noise: float

    @classmethod
    def of(cls, values: Array, errors: Array) -> Self:
        if len(values) < 2:
            return cls(np.nan, np.nan)
        return cls(float(values.std(ddof=1)), float(np.sqrt(np.mean(errors**2))))

    @property
    def true(self) -> float:
        """The standard deviation that the values would have without noise."""
        return float(np.sqrt(np.maximum(self.observed**2 - self.noise**2, 0)))
