"""The final class averages, and the estimate of a clean particle that follows from them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from napari_fbspca.core.basis.steering import mirror, steer
from napari_fbspca.core.classes.variation import variation
from napari_fbspca.core.matching.matches import Matches
from napari_fbspca.core.matching.particles import Particles
from napari_fbspca.core.matching.search import Matcher
from napari_fbspca.core.matching.templates import Templates
from napari_fbspca.core.types import Array, Coefficients, Expansions


@dataclass(frozen=True, eq=False)
class Averages:
    """Class averages: centred, CTF-corrected, and in the units of the prepared images."""

    templates: Templates  # the low-frequency part, which particles are matched against
    coefficients: Coefficients  # the whole averages, one image per class
    axes: Expansions  # (classes, axes, functions): principal axes within each class
    resolutions: Array  # (classes,) from the FRC, in binned pixels; NaN where unknown
    stabilised: bool = False  # whether templates and axes are of the square root of photon counts
    cycles: float = np.inf  # the band limit of the coefficients, in cycles per radius

    def __len__(self) -> int:
        return len(self.templates)

    def __getitem__(self, order: Array) -> Self:
        priors, expansions = self.templates.class_priors[order], self.templates.expansions[order]
        templates = replace(
            self.templates, expansions=expansions, class_priors=priors / priors.sum()
        )
        coefficients = [block[..., order] for block in self.coefficients]
        rest = self.axes[order], self.resolutions[order], self.stabilised, self.cycles
        return type(self)(templates, coefficients, *rest)

    def flipped(self, which: Array) -> Self:
        """Return the averages with the classes that the mask `which` marks flipped upside down."""
        own = self.templates.expansions
        return replace(
            self,
            templates=replace(self.templates, expansions=np.where(which[:, None], own.conj(), own)),
            coefficients=mirror(self.coefficients, which),
            axes=np.where(which[:, None, None], self.axes.conj(), self.axes),
        )

    @cached_property
    def matcher(self) -> Matcher:
        return Matcher.of(self.templates)

    def expected(self, particles: Particles, matches: Matches) -> Coefficients:
        """Return the posterior mean of each clean particle, centred by its best candidate's shift.

        Within the templates' band this is the weighted mean of all candidates. Beyond that band it
        is the best candidate alone.
        """
        best = [
            block[..., matches.templates[:, 0]] * matches.presence for block in self.coefficients
        ]
        expected = steer(mirror(best, matches.mirrored[:, 0]), np.degrees(matches.radians[:, 0]))
        band, (clean, gain) = self.templates.band, self._varied(particles, matches)
        mean = replace(matches, evidence=matches.evidence + gain).mixed(band, clean)
        band.into_coefficients(mean, expected)
        return expected

    def _varied(self, particles: Particles, matches: Matches) -> tuple[Expansions, Array]:
        """Return each candidate's posed template, fitted to the particle along its class's axes.

        The shape is (n, candidates, functions). Also return the log-evidence that the fit gains,
        shape (n, candidates). For photon counts the averages are only posed, and gain nothing.
        """
        band = self.templates.band
        if self.stabilised:
            linear = band.from_coefficients(self.coefficients)[matches.templates]
            return matches.posed(linear, band.orders), np.zeros_like(matches.evidence)
        posed = matches.posed(self.templates.expansions[matches.templates], band.orders)
        precisions = particles.weighted(band, self.templates.noise).precisions[:, None]
        deviations = matches.expansions - band.expand(precisions * band.render(posed))
        own, gain = variation(
            self.axes[matches.templates],
            matches.aligned(deviations, band.orders),
            band.precisions(precisions),
        )
        return posed + matches.posed(own, band.orders), gain
