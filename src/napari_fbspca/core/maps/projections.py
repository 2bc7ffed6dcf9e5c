"""Estimating clean particles from the projections of a map that they match."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_fbspca.core.matching.matches import Matches
from napari_fbspca.core.matching.particles import Particles
from napari_fbspca.core.matching.search import Matcher
from napari_fbspca.core.matching.templates import Templates
from napari_fbspca.core.types import Coefficients


@dataclass(frozen=True, eq=False)
class Projections:
    """A map's projections, which take the place of class averages in denoising."""

    templates: Templates  # on the map's whole band, which may be wider than the matcher's
    matcher: Matcher
    sizes: Sequence[int]  # the number of basis functions for each angular frequency k

    def expected(self, particles: Particles, matches: Matches) -> Coefficients:
        """Return each particle's posterior mean over its matched projections.

        The result is centred by the shift of the particle's best match.
        """
        band = self.templates.band
        matches = matches.up_to_order(band.orders.max())
        posed = matches.posed(self.templates.expansions[matches.templates], band.orders)
        sizes = self.sizes[: band.orders.max() + 1]
        expected = [np.zeros((size, 2, len(particles)), np.float32) for size in sizes]
        band.into_coefficients(matches.mixed(band, posed), expected)
        return expected
