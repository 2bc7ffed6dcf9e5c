"""Finding each particle's likeliest template, mirror, angle and shift, from coarse to fine.

A pose's log-likelihood is ⟨z, posed template⟩ − ⟨template, w·template⟩/2, as `Weighted` says.

1. Screen a wide grid of shifts by how much each looks like any template, at any angle.
2. At the best shifts, try every template in both hands and at all angles, on a narrow band.
3. For the best candidates, refine the shift and the angle, on that band and then on the whole.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_fbspca.core.matching.angles import angle_posterior, peak_scores
from napari_fbspca.core.matching.band import Band, as_real, band_of, unit_phases
from napari_fbspca.core.matching.matches import Matches, log_sum_exp, softmax
from napari_fbspca.core.matching.particles import Particles, Weighted
from napari_fbspca.core.matching.screening import Screen
from napari_fbspca.core.matching.templates import Templates
from napari_fbspca.core.types import Array, Shifts

COARSE_CYCLES = 4.3
"""Per radius: enough to tell views apart by their outline and their largest domains."""

FINE_CYCLES = 9.0
"""Finer detail is too faint in a single particle to move its pose."""

_STEPS_PER_WAVE = 3  # of the shift grid, in a band's shortest wave; a miss then costs a tenth
# How many survive each stage. More take longer, and score about the same.
_SCREENED_SHIFTS, _COARSE_CANDIDATES, _FINE_CANDIDATES = 16, 6, 3
_NEARBY = np.linspace(-1, 1, 9)  # steps of that grid, over which a shift is refined


@dataclass(frozen=True, eq=False)
class Matcher:
    """Holds tables but no state, so threads can share it."""

    templates: Templates
    _coarse: Templates
    _screen: Screen

    @classmethod
    def of(cls, templates: Templates) -> Self:
        band, coarse = templates.band, templates
        if band.cycles > COARSE_CYCLES:
            coarse = templates.within(band_of(band.side, band.radius, COARSE_CYCLES))
        return cls(templates, coarse, Screen.of(coarse, _step(coarse.band)))

    def __call__(self, particles: Particles) -> Matches:
        return self.refined(particles, self.coarsely(particles))

    def coarsely(self, particles: Particles) -> Matches:
        """On the narrow band alone."""
        weighted = particles.weighted(self._coarse.band, self._coarse.noise)
        return _refine(self._coarse, weighted, self._search(weighted))

    def refined(self, particles: Particles, coarse: Matches) -> Matches:
        """The best of those, on the templates' whole band."""
        if self._coarse is self.templates:
            return coarse
        weighted = particles.weighted(self.templates.band, self.templates.noise)
        return _refine(self.templates, weighted, coarse.best(_FINE_CANDIDATES))

    def _search(self, weighted: Weighted) -> Matches:
        """Each likely template and hand, at its best shift of the grid."""
        templates, band = self._coarse, self._coarse.band
        shifts = self._screen.likeliest(weighted, _SCREENED_SHIFTS)
        expansions = band.expand(weighted.spectra[:, None] * band.ramps(shifts))
        peaks = peak_scores(band, expansions.reshape(-1, len(band.orders)), templates.hands)
        peaks = peaks.reshape(*shifts.shape[:2], -1)
        peaks += templates.shifts.log_mass(shifts, _step(band))[..., None]
        scores = peaks.max(axis=1) + _offsets(templates, weighted)
        hands = np.argsort(-scores, axis=1)[:, :_COARSE_CANDIDATES]
        rows = np.arange(len(hands))[:, None]
        at = rows, peaks[rows, :, hands].argmax(axis=-1)
        radians, turns, evidence = angle_posterior(band, expansions[at], templates.hands[hands])
        mirrored, index = np.divmod(hands, len(templates))
        return Matches(index, mirrored > 0, shifts[at], radians, turns, evidence, expansions[at])


def _refine(templates: Templates, weighted: Weighted, matches: Matches) -> Matches:
    """The expected shift at each candidate's angle, and then the angles at that shift."""
    band, hands = templates.band, matches.templates + len(templates) * matches.mirrored
    shifts, breadth = _expected_shifts(templates, weighted, matches, hands)
    expansions = band.expand(weighted.spectra[:, None] * band.ramps(shifts))
    radians, turns, likelihood = angle_posterior(band, expansions, templates.hands[hands])
    evidence = likelihood + breadth + np.take_along_axis(_offsets(templates, weighted), hands, 1)
    refined = Matches(
        matches.templates, matches.mirrored, shifts, radians, turns, evidence, expansions
    )
    return refined.best(hands.shape[1])


def _expected_shifts(
    templates: Templates, weighted: Weighted, matches: Matches, hands: Array
) -> tuple[Shifts, Array]:
    """Also the log of the prior mass of the shifts that fit about as well."""
    band, prior = templates.band, templates.shifts
    if not prior.reach:
        return matches.shifts, np.zeros(hands.shape, np.float32)
    turns = unit_phases(matches.radians[..., None] * np.arange(band.orders.max() + 1))
    posed = band.render(templates.hands[hands] * turns[..., band.orders])
    cross = posed * (weighted.spectra[:, None] * band.ramps(matches.shifts)).conj()
    steps = min(_step(band), prior.reach) * _NEARBY
    nearby = np.stack(np.meshgrid(steps, steps), axis=-1, dtype=np.float32).reshape(-1, 2)
    scores = as_real(cross).reshape(hands.size, -1) @ as_real(band.ramps(nearby)).T
    scores, shifts = scores.reshape(*hands.shape, -1), matches.shifts[:, :, None] + nearby
    log_odds = scores + prior.log_mass(shifts, steps[1] - steps[0])
    odds = softmax(log_odds)
    expected = (matches.shifts + odds @ nearby).clip(-prior.reach, prior.reach)
    return expected, log_sum_exp(log_odds) - scores.max(axis=-1)


def _offsets(templates: Templates, weighted: Weighted) -> Array:
    """(n, hands): the terms of the log-odds that no pose changes."""
    energies = templates.band.sum_by_shell(weighted.precisions) @ templates.power.T
    offsets: Array = templates.log_shares - energies / 2
    return offsets


def _step(band: Band) -> float:
    return band.wavelength / _STEPS_PER_WAVE
