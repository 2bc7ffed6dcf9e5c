"""The last stage of the search: each candidate's expected shift, and its evidence at all angles."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from napari_fbspca.core.matching.angles import angle_posterior
from napari_fbspca.core.matching.band import Band
from napari_fbspca.core.matching.half_plane import as_real, unit_phases
from napari_fbspca.core.matching.matches import Matches, marginalised
from napari_fbspca.core.matching.particles import Weighted
from napari_fbspca.core.matching.pruning import leaders, scattered
from napari_fbspca.core.matching.templates import Templates
from napari_fbspca.core.types import Array, Expansions, Shifts, Spectra

# Tuned: steps of the shift grid per shortest wavelength of a band. A shift between grid points then
# loses about a tenth of its score.
_STEPS_PER_WAVE = 3
# Tuned: the offsets over which a shift is refined, in steps of the shift grid.
_NEARBY_STEPS = np.linspace(-1, 1, 9)


class Guesses(NamedTuple):
    """Poses to refine, as arrays of shape (n, candidates), with the likeliest first."""

    indices: Array  # into `Templates.with_mirrors`
    shifts: Shifts
    radians: Array
    is_plausible: Array  # the other guesses are not refined, and get no evidence


def refine(
    templates: Templates, weighted: Weighted, guesses: Guesses, tolerance: float | None = None
) -> Matches:
    """Find the expected shift at each guess's angle, then marginalise over angles at that shift.

    With a `tolerance` in pixels, a guess whose shift lies so near to that of a likelier guess takes
    over that one's refined shift.
    """
    band, (indices, _, _, kept) = templates.band, guesses
    leads, source = leaders(guesses.shifts, kept, tolerance)
    spectra = weighted.spectra[np.nonzero(leads)[0]]
    posed = _rotated(band, templates.with_mirrors[indices[leads]], guesses.radians[leads])
    shifts, log_shift_mass = _expected_shifts(templates, spectra, posed, guesses.shifts[leads])
    expansions = weighted.expanded_at(band, leads, shifts)[source]
    radians, phases, log_likelihood = angle_posterior(
        band, expansions[kept], templates.with_mirrors[indices[kept]]
    )
    evidence = scattered(log_likelihood, kept, -np.inf) + log_shift_mass[source]
    evidence += np.take_along_axis(templates.offsets(weighted), indices, 1)
    mirrored, template = np.divmod(indices, len(templates))
    in_plane = scattered(radians, kept), scattered(phases, kept)
    matches = Matches(template, mirrored > 0, shifts[source], *in_plane, evidence, expansions)
    return matches.best(indices.shape[1])


def grid_step(band: Band) -> float:
    """Return the spacing of the shift grid for a band, in pixels."""
    return band.wavelength / _STEPS_PER_WAVE


def _rotated(band: Band, expansions: Expansions, radians: Array) -> Expansions:
    phases = unit_phases(radians[:, None] * np.arange(band.orders.max() + 1))
    rotated: Expansions = expansions * phases[:, band.orders]
    return rotated


def _expected_shifts(
    templates: Templates, spectra: Spectra, posed: Expansions, shifts: Shifts
) -> tuple[Shifts, Array]:
    """Return the posterior mean shift over a fine grid around each of the (pairs, 2) `shifts`.

    Each pair is a weighted particle's spectrum and a posed template. Also return the log prior mass
    of the shifts that fit about as well as the best one. Adding it to the peak's log-likelihood
    marginalises over the shift.
    """
    band, prior = templates.band, templates.shifts
    if not prior.reach:
        return shifts, np.zeros(len(shifts), np.float32)
    cross = band.ramps(shifts)
    cross *= spectra
    np.conjugate(cross, out=cross)
    cross *= band.render(posed)
    steps, nearby, ramps = _nearby(band, min(grid_step(band), prior.reach))
    scores = as_real(cross) @ ramps
    right, down = (shifts.T[..., None] + steps) ** 2
    squares = (down[:, :, None] + right[:, None]).reshape(scores.shape)
    odds, log_total = marginalised(scores + prior.log_mass(squares, float(steps[1] - steps[0])))
    expected = (shifts + odds @ nearby).clip(-prior.reach, prior.reach)
    return expected, log_total - scores.max(axis=-1)


@lru_cache(maxsize=6)
def _nearby(band: Band, reach: float) -> tuple[Array, Shifts, Array]:
    """Return offsets up to `reach` pixels: along one axis, on their square grid, and as ramps.

    The ramps are real, with the shape (2 · frequencies, offsets).
    """
    steps = (reach * _NEARBY_STEPS).astype(np.float32)
    nearby = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    return steps, nearby, as_real(band.ramps(nearby)).T
