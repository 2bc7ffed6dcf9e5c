"""Finding each particle's likeliest template, mirror, angle and shift, from coarse to fine.

A pose's log-likelihood is ⟨z, posed template⟩ − ⟨template, w·template⟩/2, as `Weighted` says.

1. Screen a wide grid of shifts by how much each looks like any template, at any angle.
2. At the best shifts, try every template and its mirror image at all angles, on a narrow band.
3. For the best candidates, refine the shift and the angle, on that band and then on the whole.

For step 1, all templates at all angles are summarised as one Gaussian, by their steerable PCA. Its
likelihood at a shift costs the same however many templates there are.

Each stage passes on only the poses that are still plausible. A particle may remember its best
shifts, its sites, from an earlier round, and then skips step 1.
With neighbourhoods, the narrow band sees their centres alone, and the whole band their members.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_fbspca.core.matching.band import band_of
from napari_fbspca.core.matching.matches import Matches
from napari_fbspca.core.matching.particles import (
    Particles,
    Weighted,
    flat_indices,
    leaders,
    likeliest,
    plausible,
    scattered,
)
from napari_fbspca.core.matching.refining import Guesses, PeakSearch, best_angles, grid_step, refine
from napari_fbspca.core.matching.templates import Templates
from napari_fbspca.core.types import Array, Expansions, Shifts, Spectra

# Tuned: principal components, each with a cos and a sin part. Weaker ones hardly change the ranking
# of the shifts.
_COMPONENTS = 24
_CACHED_PARTICLES = 32  # Bounds the particles that are scored at once, to fit the CPU's cache.
COARSE_CYCLES = 4.3
"""Tuned: in cycles per radius, enough to tell views apart by outline and largest domains."""

FINE_CYCLES = 9.0
"""Tuned: in cycles per radius. Finer detail is too faint in one particle to change its pose."""

# Tuned: the most that survive each stage of the search. More take longer, and score about the same.
_SCREENED_SHIFTS = 16
_COARSE_CANDIDATES = 6
_FINE_CANDIDATES = 3
# Tuned: the shifts that a particle remembers. Three score as well as a new search, on real and on
# simulated picks with neighbours.
_SITES = 3
# Tuned: fine candidates with neighbourhoods, where similar templates share the probability.
_NEIGHBOURS = 6
# The error of an early score, as a fraction of the best. Tuned: it comes from the grid of shifts,
# and from neighbours in the box. A tenth blurs the classes of unsorted picks.
_ERROR = 0.3
# Tuned: a quick search allows for this error, and screens so many shifts with so many patterns.
_QUICK_ERROR = 0.1
_QUICK_SHIFTS = 6
_QUICK_PARTS = 18
# Candidates share one shift on the whole band if theirs differ by less than this fraction of its
# shortest wave. Derived: that costs even this wave under a tenth of its score.
_SAME_SHIFT = 1 / 16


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


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """Groups of similar templates that cover all templates and mirror images. They may overlap."""

    centres: Array  # (neighbourhoods,) the index of the template at each centre
    # (2 · neighbourhoods, size): indices into `Templates.with_mirrors`. The rows are the members
    # around each centre, and then those around each centre's mirror image.
    members: Array

    def centres_of(self, templates: Templates) -> Templates:
        """Return the central templates, each with the summed prior of its neighbourhood."""
        priors = templates.class_priors[self.members[: len(self.centres)] % len(templates)].sum(
            axis=1
        )
        expansions = templates.expansions[self.centres]
        return replace(templates, expansions=expansions, class_priors=priors / priors.sum())


def first_occurrences(values: Array) -> Array:
    """Return a mask of the first occurrence of each non-negative integer in its row."""
    order = np.argsort(values, axis=1, kind="stable")
    is_new = np.diff(np.take_along_axis(values, order, 1), axis=1, prepend=-1) > 0
    return np.take_along_axis(is_new, np.argsort(order, axis=1), 1)


@dataclass(frozen=True, eq=False)
class Matcher:
    """The pose search against a set of templates. It is immutable, so threads can share it."""

    templates: Templates
    _coarse: Templates
    _screen: Screen
    _peaks: PeakSearch
    _neighbourhoods: Neighbourhoods | None
    _is_quick: bool = False

    @classmethod
    def of(cls, templates: Templates, neighbourhoods: Neighbourhoods | None = None) -> Self:
        band = templates.band
        coarse = templates if neighbourhoods is None else neighbourhoods.centres_of(templates)
        if band.cycles > COARSE_CYCLES:
            coarse = coarse.within(band_of(band.side, band.radius, COARSE_CYCLES))
        screen = Screen.of(coarse, grid_step(coarse.band))
        return cls(templates, coarse, screen, PeakSearch.of(coarse), neighbourhoods)

    def quick(self) -> Self:
        """Return a matcher that tries fewer poses.

        It suits work in which a rare miss averages out: a map's EM, the poses on the rough band for
        a class's FRC, and the sample from which the scatter plot gets its axes.
        """
        return replace(self, _screen=self._screen.strongest(_QUICK_PARTS), _is_quick=True)

    def __call__(self, particles: Particles) -> Matches:
        return self.refined(particles, self.coarsely(particles))

    def coarsely(self, particles: Particles) -> Matches:
        """Search all poses on the coarse band alone (steps 1 and 2, and a first refinement)."""
        weighted = particles.weighted(self._coarse.band, self._coarse.noise)
        return refine(self._coarse, weighted, self._search(weighted, particles.sites))

    def likeliest_sites(self, particles: Particles) -> Array:
        """Return where on the grid of shifts each particle fits best, shape (n, sites).

        Particles that carry their sites skip the screening. That suits later rounds against nearly
        the same templates, on the same coarse band and with the same reach.
        """
        weighted = particles.weighted(self._coarse.band, self._coarse.noise)
        places, tried = self._screened(weighted)
        peaks = self._peaks_at(weighted, places, tried)[0] + self._coarse.offsets(weighted)[:, None]
        best, kept = likeliest(peaks.max(axis=-1), _SITES, self._error)
        return np.take_along_axis(places, np.where(kept, best, best[:, :1]), 1)

    def refined(self, particles: Particles, coarse: Matches) -> Matches:
        """Refine the best of the `coarse` matches on the templates' whole band."""
        if self._coarse is self.templates:
            return coarse
        weighted = particles.weighted(self.templates.band, self.templates.noise)
        best = coarse.best(_FINE_CANDIDATES)
        indices = best.templates + len(self._coarse) * best.mirrored
        kept = plausible(best.evidence, self._error)
        guesses = Guesses(indices, best.shifts, best.radians, kept)
        if self._neighbourhoods is None:
            return refine(self.templates, weighted, guesses, self._tolerance)
        members = self._neighbourhoods.members[indices]
        guesses = self._best_members(weighted, best.shifts, kept, members)
        # The members all start from one shift, but each view has a best shift of its own.
        return refine(
            self.templates, weighted, guesses, self._tolerance if self._is_quick else None
        )

    @property
    def _error(self) -> float:
        return _QUICK_ERROR if self._is_quick else _ERROR

    @property
    def _tolerance(self) -> float:
        return _SAME_SHIFT * self.templates.band.wavelength

    def _screened(self, weighted: Weighted) -> tuple[Array, Array]:
        """Return the likeliest places on the grid of shifts, and a mask of those worth trying."""
        most = _QUICK_SHIFTS if self._is_quick else _SCREENED_SHIFTS
        return likeliest(self._screen.log_odds(weighted), most, self._error)

    def _peaks_at(
        self, weighted: Weighted, places: Array, tried: Array
    ) -> tuple[Array, Expansions]:
        """Try every template at all angles, at the marked (n, places) of the grid of shifts.

        Return the best angle's score with the shift's prior, shape (n, places, templates), and the
        flat list of the shifted particles' expansions.
        """
        moved = weighted.spectra[np.nonzero(tried)[0]] * self._screen.ramps[places[tried]]
        expansions = self._coarse.band.expand(moved)
        peaks = self._peaks(expansions)
        peaks += self._screen.log_prior[places[tried], None]
        return scattered(peaks, tried, -np.inf), expansions

    def _search(self, weighted: Weighted, sites: Array | None) -> Guesses:
        """Return the likeliest templates or mirror images, each at its best angle and shift."""
        templates, band, screen = self._coarse, self._coarse.band, self._screen
        places, tried = (
            self._screened(weighted) if sites is None else (sites, first_occurrences(sites))
        )
        peaks, expansions = self._peaks_at(weighted, places, tried)
        scores = peaks.max(axis=1) + templates.offsets(weighted)
        indices, kept = likeliest(scores, _COARSE_CANDIDATES, self._error)
        rows = np.arange(len(indices))[:, None]
        at = rows, peaks[rows, :, indices].argmax(axis=-1)
        own = expansions[flat_indices(tried)[at][kept]]
        radians, _ = best_angles(band, own, templates.with_mirrors[indices[kept]])
        return Guesses(indices, screen.grid[places[at]], scattered(radians, kept), kept)

    def _best_members(
        self, weighted: Weighted, shifts: Shifts, kept: Array, members: Array
    ) -> Guesses:
        """Return the best distinct members of the neighbourhoods of the `kept` candidates.

        `members` has indices into `Templates.with_mirrors`, shape (n, candidates, size). Each is
        tried at all angles, and at its candidate's shift.
        """
        templates, band, (count, _, size) = self.templates, self.templates.band, members.shape
        leads, source = leaders(shifts, kept, self._tolerance)
        expansions = weighted.expanded_at(band, leads, shifts[leads])
        indices, source = members.reshape(count, -1), source.repeat(size, axis=1)
        tried = kept.repeat(size, axis=1) & first_occurrences(indices)
        radians, peaks = best_angles(
            band, expansions[source[tried]], templates.with_mirrors[indices[tried]]
        )
        rows = np.arange(count)[:, None]
        scores = scattered(peaks, tried, -np.inf) + templates.offsets(weighted)[rows, indices]
        best, is_plausible = likeliest(scores, min(_NEIGHBOURS, size), self._error)
        at = rows, best
        return Guesses(
            indices[at], shifts[leads][source[at]], scattered(radians, tried)[at], is_plausible
        )
