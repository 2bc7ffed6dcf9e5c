"""Learning 2D classes by expectation-maximisation: the M-step, splitting, and the loop.

A few single particles seed the classes. Many quick iterations follow, each on a random mini-batch
and a narrow band, in which large classes split and small ones are dropped. Then a few iterations on
all particles and a wider band sharpen the averages.

A class is one particle seen many times. Its average x solves (A + C⁻¹)·x = b, for the sum b of its
weighted, aligned members, their summed precision A, and a prior covariance C. No rotation changes A
or C, so there is one small system for each k. The prior is half the steerable covariance of the
averages themselves, which knows where the molecule ends, and half a smooth radial spectrum, which
lets the averages change. An n-fold symmetry leaves only the functions whose k is a multiple of n.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from napari_fbspca.core.classes.averages import class_axes
from napari_fbspca.core.classes.expectation import ClassMembers, ClassSums, chunks, expectation
from napari_fbspca.core.matching.band import Band
from napari_fbspca.core.matching.half_plane import as_complex, as_real
from napari_fbspca.core.matching.particles import Particles
from napari_fbspca.core.matching.search import Matcher
from napari_fbspca.core.matching.templates import ShiftPrior, Templates
from napari_fbspca.core.types import Array, Expansions, Mapper

# Tuned: the width of the Gaussian that smooths the radial spectrum, in cycles per radius. The
# spectrum of an object within the disk changes no faster.
_SMOOTHING = 0.35
# Tuned: the floor on the prior variance, as a fraction of an average's noise variance. Without it,
# new detail could never appear.
_FAINTEST = 0.01
# Tuned: of the mean class size. A smaller class is dropped, to make room for half of a large one.
_SMALLEST_FRACTION = 1 / 3
_FEWEST_TO_SPLIT = 4  # Tuned: the fewest members in the mini-batch that give a principal axis.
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
# Tuned: the factor on the temperature at which a single class starts. Without it, most runs on
# faint random patterns melt; at under a tenth, one on 20 sparse DNA origami froze wrongly.
_CHILL = 1 / 4
_HELD_OUT = 128  # Bounds the held-out particles, which are otherwise an eighth of all.
_LEAST_EVIDENCE = 1  # Tuned: the threshold of `explains`, in nats per held-out particle.
# Derived: by Markov's inequality, noise reaches so many nats in all in under 1 of 1,000 stacks.
_LEAST_TOTAL_EVIDENCE = np.log(1000)


def class_averages(band: Band, sums: ClassSums, symmetry: int = 1) -> Expansions:
    """Return the posterior mean of each class, shape (classes, functions)."""
    spectrum = radial_spectrum(band, sums, symmetry)
    class_priors = sums.members / sums.members.sum()
    parts = np.stack([sums.values.real, sums.values.imag], axis=-1)
    parts[:, band.orders % symmetry > 0] = 0
    for own in band.by_order:
        profiles, smooth = band.profiles[:, own].astype(float), np.diag(spectrum[own])
        precisions = (profiles.T * sums.precisions[:, None]) @ profiles
        first = _posterior_mean(smooth, precisions, parts[:, own])
        # These are the second moments over all rotations. For k > 0, each part is a sample.
        steerable = np.tensordot(class_priors, first @ first.mT, 1) / band.degrees_of_freedom[own]
        parts[:, own] = _posterior_mean((smooth + steerable) / 2, precisions, parts[:, own])
    return as_complex(parts)[..., 0]


def radial_spectrum(band: Band, sums: ClassSums, symmetry: int = 1) -> Array:
    """Estimate the clean classes' variance s by function, smoothed over nearby frequencies.

    This is the method of moments: where A is diagonal with entries a, b² has the mean a + a²·s.
    """
    precisions = (sums.precisions @ band.profiles**2).astype(float)
    excess = np.sum(np.abs(sums.values) ** 2 / band.degrees_of_freedom - precisions, axis=0)
    gaps = (band.frequencies[:, None] - band.frequencies) / _SMOOTHING
    nearby = np.exp(-(gaps**2) / 2) * band.degrees_of_freedom * (band.orders % symmetry == 0)
    pooled = np.maximum(nearby @ excess, _FAINTEST * nearby @ precisions.sum(axis=0))
    spectrum: Array = pooled / (nearby @ np.sum(precisions**2, axis=0))
    return spectrum


def _posterior_mean(prior: Array, precisions: Array, values: Array) -> Array:
    """Solve (A + C⁻¹)·x = b without inverting the prior C. Return shape (classes, q, 2)."""
    return np.linalg.solve(np.eye(prior.shape[-1]) + prior @ precisions, prior @ values)


def split_and_pruned(band: Band, sums: ClassSums, members: ClassMembers, wanted: int) -> ClassSums:
    """Drop the classes that are too small, and split the largest until there are `wanted`.

    Each class splits at most once. The surviving classes come first, largest first, and the new
    halves follow.
    """
    by_size = np.argsort(-sums.members, kind="stable")
    alive = by_size[sums.members[by_size] >= _SMALLEST_FRACTION * sums.members.sum() / wanted]
    if not alive.size:
        return sums
    present = members.weights > 0.5
    counts = np.bincount(members.labels[present], minlength=len(by_size))
    parents = alive[counts[alive] >= _FEWEST_TO_SPLIT][: wanted - len(alive)]
    # Members can truly differ only where there is signal, so the PCA is weighted towards it.
    signal = radial_spectrum(band, sums)
    emphasis = np.sqrt(signal / (1 + signal * members.precisions.mean(axis=0)))
    classes = np.concatenate([alive, parents])
    family = sums[classes].scaled(np.where(np.isin(classes, parents), 0.5, 1))
    values = family.values.copy()
    for child, parent in enumerate(parents, start=len(alive)):
        contrast = _contrast(members.deviations[present & (members.labels == parent)], emphasis)
        values[child] += contrast * family.members[child]
        values[np.argmax(alive == parent)] -= contrast * family.members[child]
    return replace(family, values=values)


def _contrast(deviations: Array, emphasis: Array) -> Array:
    """Return half the difference between the members on the two sides of their first PCA axis.

    `deviations` has the shape (members, functions). `emphasis` weights the functions in the PCA.
    Sides of unequal size give less than half.
    """
    centred = deviations - deviations.mean(axis=0)
    emphasised = as_real(centred * emphasis)
    sides = np.sign(np.linalg.eigh(emphasised @ emphasised.T)[1][:, -1])
    return as_complex(sides @ as_real(centred) / len(centred))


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
    # The temperature until the classes are sharp, if not the particles' own. A single faint or
    # sparse particle is a poor seed, and at their own temperature the classes melt into a smear.
    first_temperature: float | None = None
    symmetry: int = 1  # the order of the rotational symmetry that every class is given
    holds_out: bool = True  # whether `coarse` tests its classes on particles that it leaves out
    is_stopping: Callable[[], bool] = bool  # whether the user wants the classes as they are now

    def coarse(
        self, particles: Particles, band: Band, count: int, shifts: ShiftPrior, mirror: bool
    ) -> tuple[Templates | None, Particles]:
        """Learn at most `count` classes from scratch, by mini-batch EM on a narrow band.

        Return the classes, and the particles with any sites that were found. The classes are None
        if they do not explain held-out particles better than noise does.
        """
        order = self.rng.permutation(len(particles))
        held_out, rest = np.split(order, [min(_HELD_OUT, 1 + len(order) // 8) * self.holds_out])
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
            if self.first_temperature and iteration < _SPREAD_FROM_ITERATION:
                minibatch = replace(minibatch, temperature=self.first_temperature)
            latest, members = expectation(minibatch, matcher, self.mapper)
            if sums is None:
                sums = latest.recentred(band)  # The seeds lie wherever they were picked.
            else:
                sums = self._recentred(sums.scaled(_MEMORY) + latest, band)
            if iteration % 2 and iteration < COARSE_ITERATIONS - _SETTLING_ITERATIONS:
                sums = split_and_pruned(band, sums, members, min(count, 2 * len(templates)))
            templates = maximised(templates, sums, self.symmetry)
            if iteration >= _NOISE_FROM_ITERATION:
                templates = _with_noise(templates, members)
            if iteration >= _SPREAD_FROM_ITERATION:
                templates = replace(templates, shifts=self._shift_prior(templates, members))
            self.on_iteration(templates)
            if self.is_stopping() and iteration >= _NOISE_FROM_ITERATION:
                break
        if not self.holds_out:
            return templates, particles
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
            templates = maximised(templates, self._recentred(sums[alive], band), self.symmetry)
            shifts = self._shift_prior(templates, members)
            templates = replace(_with_noise(templates, members), shifts=shifts)
            self.on_iteration(templates)
            if self.is_stopping():
                break
        return templates, class_axes(matched, members)[alive]

    def _recentred(self, sums: ClassSums, band: Band) -> ClassSums:
        """Keep the classes from drifting. With a symmetry, its axis does that."""
        return sums.recentred(band) if self.symmetry == 1 else sums

    def _shift_prior(self, templates: Templates, members: ClassMembers) -> ShiftPrior:
        floor = 0 if self.may_be_centred else least_spread(templates.band)
        return updated_shift_prior(templates.shifts, members, floor)


def cold_start(particles: Particles) -> float:
    """Return the `Learner.first_temperature` for a single class, which has only one seed."""
    return min(1, _CHILL * particles.temperature)


def maximised(templates: Templates, sums: ClassSums, symmetry: int = 1) -> Templates:
    """Run the M-step: return the templates with the averages and class priors that `sums` give."""
    members = sums.members + 1  # a pseudo-count, so that no class's prior is zero
    expansions = class_averages(templates.band, sums, symmetry)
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
    any noise, but on held-out noise the expectation of that mean is at most zero. A few particles
    could pass by chance, so their sum must also exceed `_LEAST_TOTAL_EVIDENCE`.
    """
    total = np.sum(np.logaddexp(0, log_evidence) - np.log(2))
    return bool(total > max(_LEAST_EVIDENCE * len(log_evidence), _LEAST_TOTAL_EVIDENCE))
