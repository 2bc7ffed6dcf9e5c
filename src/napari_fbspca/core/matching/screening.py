"""The first stage of the search: ranking a grid of shifts without trying each template.

All templates at all angles are summarised as one Gaussian, by their steerable PCA. Its likelihood
at a shift costs the same however many templates there are.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_fbspca.core.matching.particles import Weighted
from napari_fbspca.core.matching.templates import Templates
from napari_fbspca.core.types import Array, Shifts, Spectra

# Tuned: principal components, each with a cos and a sin part. Weaker ones hardly change the ranking
# of the shifts.
_COMPONENTS = 24
_CACHED_PARTICLES = 32  # Bounds the particles that are scored at once, to fit the CPU's cache.


@dataclass(frozen=True, eq=False)
class Screen:
    """A Gaussian model of the templates, and the grid of shifts on which it is evaluated."""

    grid: Shifts  # (shifts, 2); read backwards, it holds the opposite shifts
    log_prior: Array  # (shifts,)
    ramps: Spectra  # (shifts, frequencies)
    patterns: Spectra  # the templates' mean, and then their principal components, strongest first
    variances: Array  # (components,)

    @classmethod
    def of(cls, templates: Templates, step: float) -> Self:
        band, grid = templates.band, _grid(templates.shifts.reach, step)
        scales = np.sqrt(templates.precisions)
        components, variances = templates.principal_components(_COMPONENTS, scales)
        order = np.argsort(-variances, kind="stable")
        patterns = band.render(np.concatenate([templates.mean[None], components[order] / scales]))
        log_prior = templates.shifts.log_mass(np.vecdot(grid, grid), step)
        return cls(grid, log_prior, band.ramps(grid), patterns, variances[order])

    def strongest(self, count: int) -> Self:
        """Return the screen with only so many cos or sin parts of components."""
        return replace(self, patterns=self.patterns[: 1 + count], variances=self.variances[:count])

    def log_odds(self, weighted: Weighted) -> Array:
        """Return each particle's log-odds at each shift up to a constant, shape (n, shifts).

        Opposite shifts have the same cosine term and opposite sine terms, which halves the work.
        """
        n, middle = len(weighted.spectra), len(self.grid) // 2
        mean, components = self.patterns[0], self.patterns[1:]
        precisions = weighted.precisions @ (np.abs(components) ** 2).T
        of_mean = weighted.precisions @ (components * mean.conj()).real.T
        weights = (self.variances / (1 + self.variances * precisions) / 2)[:, None]
        cosines, sines = (part(self.ramps[: middle + 1]).T.copy() for part in (np.real, np.imag))
        scores = np.empty((n, len(self.grid)), np.float32)
        for start in range(0, n, _CACHED_PARTICLES):
            part = slice(start, start + _CACHED_PARTICLES)
            cross = weighted.spectra[part, None] * self.patterns.conj()
            flat, shape = cross.reshape(-1, len(mean)), (*cross.shape[:2], -1)
            even = (flat.real.copy() @ cosines).reshape(shape)
            odd = (flat.imag.copy() @ sines).reshape(shape)
            even[:, 1:] -= of_mean[part, :, None]
            for products, own in (even - odd, scores[part]), (even + odd, scores[part, ::-1]):
                own[:, : middle + 1] = products[:, 0] + (weights[part] @ products[:, 1:] ** 2)[:, 0]
        scores += self.log_prior
        return scores


def _grid(reach: float, step: float) -> Shifts:
    """Return a square grid of shifts in pixels, shape (shifts, 2).

    Refinement goes a step further, so the grid may stop half a step short of `reach`.
    """
    last = max(0, int(np.ceil(reach / step - 0.5)))
    steps = (step * np.arange(-last, last + 1)).clip(-reach, reach)
    return np.stack(np.meshgrid(steps, steps), axis=-1, dtype=np.float32).reshape(-1, 2)
