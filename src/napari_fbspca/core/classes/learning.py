"""Learning 2D classes by expectation-maximisation (EM) over class, angle, mirror and shift.

A few single particles seed the classes. Many quick iterations follow, each on a random mini-batch
and a narrow band, in which large classes split and small ones are dropped. Then a few iterations on
all particles and a wider band sharpen the averages.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from napari_fbspca.core.classes.expectation import ClassMembers, chunks, expectation
from napari_fbspca.core.classes.maximisation import class_averages
from napari_fbspca.core.classes.splitting import split_and_pruned
from napari_fbspca.core.classes.sums import ClassSums
from napari_fbspca.core.classes.variation import class_axes
from napari_fbspca.core.matching.band import Band
from napari_fbspca.core.matching.particles import Particles
from napari_fbspca.core.matching.search import Matcher
from napari_fbspca.core.matching.templates import ShiftPrior, Templates
from napari_fbspca.core.types import Array, Expansions, Mapper

COARSE_ITERATIONS = 22  # Tuned: EM iterations on mini-batches and the coarse band.
FINE_ITERATIONS = 2  # Tuned: EM iterations on all particles and the fine band.
SMALLEST_CLASS = 8  # Tuned: in particles. The fine iterations drop smaller classes.
_FIRST_CLASSES = 12  # Tuned: how many single particles seed the classes.
_MINIBATCH_SIZE = 220  # Tuned: the fewest particles in a mini-batch.
_MINIBATCH_PER_CLASS = 10  # Tuned: particles per class, so that mini-batches grow with the classes.
_MEMORY = 0.5  # Tuned: the factor by which earlier sums decay in each iteration.
_SETTLING_ITERATIONS = 3  # Tuned: the last coarse iterations, in which no class splits.
# Tuned: blurred classes explain too little, so until this iteration the noise power is taken to be
# the particles' whole power.
_NOISE_FROM_ITERATION = 4
# Tuned: blurred classes fit at any shift, so until this iteration the shift prior stays as given.
_SPREAD_FROM_ITERATION = COARSE_ITERATIONS // 2
# The floor under the shift prior's spread, as a fraction of the band's shortest wave. Tuned:
# expected shifts understate the spread, which would otherwise dwindle to zero.
_LEAST_SPREAD = 0.1
# Tuned: from this iteration on, the classes are sharp enough to show where each particle lies.
_SITES_FROM_ITERATION = 14
_HELD_OUT = 128  # Bounds the held-out particles, which are otherwise an eighth of all.
_LEAST_EVIDENCE = 1  # Tuned: the threshold of `explains`, in nats per held-out particle.


@dataclass(frozen=True, eq=False)
class Learner:
    """The EM loop on particles in memory. It calls `on_iteration` with each iteration's classes."""

    rng: np.random.Generator
    mapper: Mapper
    on_iteration: Callable[[Templates], object] = lambda templates: None
    may_be_centred: bool = False  # whether the shifts may truly be zero, so that no floor applies
    # Whether `coarse` gives the particles their sites. That costs one search of all particles, and
    # saves most of every later one.
    finds_sites: bool = False

    def coarse(
        self, particles: Particles, band: Band, count: int, shifts: ShiftPrior, mirror: bool
    ) -> tuple[Templates | None, Particles]:
        """Learn at most `count` classes from scratch, by mini-batch EM on a narrow band.

        Return the classes, and the particles with any sites that were found. The classes are None
        if they do not explain held-out particles better than noise does.
        """
        order = self.rng.permutation(len(particles))
        held_out, rest = np.split(order, [min(_HELD_OUT, 1 + len(order) // 8)])
        noise = particles[rest[:1000]].power(band).mean(axis=0)
        seeds = _seeds(particles[rest[:_MINIBATCH_SIZE]], band, noise)[: min(count, _FIRST_CLASSES)]
        templates = Templates(band, seeds, np.ones(len(seeds)) / len(seeds), noise, shifts, mirror)
        sums = None
        for iteration in range(COARSE_ITERATIONS):
            matcher = Matcher.of(templates)
            if self.finds_sites and iteration == _SITES_FROM_ITERATION:
                sites = self.mapper(matcher.likeliest_sites, chunks(particles))
                particles = replace(particles, sites=np.concatenate(list(sites)))
            size = max(_MINIBATCH_SIZE, _MINIBATCH_PER_CLASS * len(templates))
            minibatch = particles[self.rng.permutation(rest)[:size]]
            latest, members = expectation(minibatch, matcher, self.mapper)
            sums = (latest if sums is None else sums.scaled(_MEMORY) + latest).recentred(band)
            if iteration % 2 and iteration < COARSE_ITERATIONS - _SETTLING_ITERATIONS:
                sums = split_and_pruned(band, sums, members, min(count, 2 * len(templates)))
            templates = maximised(templates, sums)
            if iteration >= _NOISE_FROM_ITERATION:
                templates = _with_noise(templates, members)
            if iteration >= _SPREAD_FROM_ITERATION:
                templates = replace(templates, shifts=self._shift_prior(templates, members))
            self.on_iteration(templates)
        unseen = expectation(particles[held_out], Matcher.of(templates), self.mapper)[1]
        return (templates if explains(unseen.log_evidence) else None), particles

    def fine(
        self, particles: Particles, templates: Templates, band: Band
    ) -> tuple[Templates, Expansions]:
        """Refine the classes on a wider band, and return them with their axes of variation."""
        noise = particles[:1000].power(band).mean(axis=0)
        noise[: len(templates.noise)] = templates.noise
        expansions = band.adopt(templates.expansions, templates.band)
        templates = replace(templates, band=band, expansions=expansions, noise=noise)
        for _ in range(FINE_ITERATIONS):
            sums, members = expectation(particles, Matcher.of(templates), self.mapper)
            alive = sums.members >= min(SMALLEST_CLASS, sums.members.max())
            matched = templates
            templates = maximised(templates, sums[alive].recentred(band))
            shifts = self._shift_prior(templates, members)
            templates = replace(_with_noise(templates, members), shifts=shifts)
            self.on_iteration(templates)
        return templates, class_axes(matched, members)[alive]

    def _shift_prior(self, templates: Templates, members: ClassMembers) -> ShiftPrior:
        floor = 0 if self.may_be_centred else least_spread(templates.band)
        return updated_shift_prior(templates.shifts, members, floor)


def maximised(templates: Templates, sums: ClassSums) -> Templates:
    """Run the M-step: return the templates with the averages and class priors that `sums` give."""
    members = sums.members + 1  # a pseudo-count, so that no class's prior is zero
    expansions = class_averages(templates.band, sums)
    return replace(templates, expansions=expansions, class_priors=members / members.sum())


def _seeds(particles: Particles, band: Band, noise: Array) -> Array:
    """Return the Wiener estimate of each single particle, shape (n, functions)."""
    return class_averages(band, ClassSums.of_single_particles(particles, band, noise))


def _with_noise(templates: Templates, members: ClassMembers) -> Templates:
    """Return the templates with the residuals' mean power as their noise spectrum."""
    return replace(templates, noise=members.misfits.mean(axis=0))


def least_spread(band: Band) -> float:
    """Return the floor under the spread of shifts that are found on a band, in pixels."""
    return _LEAST_SPREAD * band.wavelength


def updated_shift_prior(prior: ShiftPrior, members: ClassMembers, floor: float) -> ShiftPrior:
    """Return the shift prior after one EM update of its spread from the members' shifts.

    The spread is at least `floor` pixels.
    """
    squares = members.squared_shifts
    variance = prior.influence(squares) @ squares / (2 * members.weights.sum())
    return replace(prior, spread=max(float(np.sqrt(variance)), floor))


def explains(log_evidence: Array) -> bool:
    """Test the classes against pure noise, by the likelihood ratios of held-out particles.

    The hypothesis is that each box holds a particle with probability 1/2. Its mean log-likelihood
    ratio against "all boxes are empty" must exceed `_LEAST_EVIDENCE`. A search finds some match in
    any noise, but on held-out noise the expectation of that mean is at most zero.
    """
    return bool(np.mean(np.logaddexp(0, log_evidence) - np.log(2)) > _LEAST_EVIDENCE)
