"""Finding the particles' centres: a few coarse classes are learnt, and each is matched to them."""

from functools import partial

import numpy as np

from napari_fbspca.core.classes.learning import COARSE_ROUNDS, Learner
from napari_fbspca.core.imaging.photons import centre_error
from napari_fbspca.core.matching.band import Band
from napari_fbspca.core.matching.offsets import largest_spread
from napari_fbspca.core.matching.particles import Particles
from napari_fbspca.core.matching.search import COARSE_CYCLES, Matcher
from napari_fbspca.core.matching.templates import ShiftPrior
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.pca.batch import read_squares
from napari_fbspca.pipeline.pca.preparation import Preparation
from napari_fbspca.pipeline.pca.settings import Settings
from napari_fbspca.pipeline.running.blas import single_threaded_blas
from napari_fbspca.pipeline.running.runner import Rounds, Runner

_DEFAULT_REACH = 0.2  # of the box
_FIRST_SPREAD = 0.12  # of the radius; it is learnt, but starting too narrow would keep it so
_LABEL = "Finding the centres"
_FEWEST_PARTICLES = 100
_TESTED_PARTICLES = 256  # give the spread to 3%
_MOST_PARTICLES = 3000
_CLASSES, _PARTICLES_PER_CLASS = 16, 20
# Spreads of the shifts, by the radius. One of 0.03 costs the filter 0.2 dB, and is left alone.
_SUSPECTED, _CONFIRMED = 0.06, 0.03
_BY_CHANCE = 1.5  # times what shot noise gives: a search for smaller shifts adds more than it mends


def should_search(
    plan: Preparation, settings: Settings, sample: Stack, count: int, runner: Runner
) -> bool:
    """Whether the user asks for it; or there are no origins, and the sample may be off centre."""
    if settings.centre == "align":
        return True
    origins = sample.metadata.origins
    has_origins = origins is not None and origins.any()  # extraction writes zeros
    if settings.centre != "auto" or has_origins or count < _FEWEST_PARTICLES:
        return False
    band, sample = plan.band(COARSE_CYCLES), sample.spread(_TESTED_PARTICLES)
    spread = largest_spread(band, read_particles(plan, band, sample, runner, _LABEL).spectra)
    by_chance = 0.0
    if plan.photons is not None:  # a search would follow the few photons, and not the particle
        images = read_squares(sample)[0]
        by_chance = _BY_CHANCE * centre_error(images, plan.photons, plan.level, plan.radius)
    return bool(spread > np.hypot(_SUSPECTED * plan.radius, by_chance) / plan.binning)


def learn_centring(
    plan: Preparation, stack: Stack, runner: Runner, *, insist: bool
) -> Matcher | None:
    """None if held-out particles fit no class; or, unless one insists, if all are centred."""
    band, sample = plan.band(COARSE_CYCLES), stack.spread(_MOST_PARTICLES)
    particles = read_particles(plan, band, sample, runner, _LABEL)
    classes = int(np.clip(len(sample) // _PARTICLES_PER_CLASS, 1, _CLASSES))
    shifts = first_shift_prior(plan)
    rounds = Rounds(runner, _LABEL, COARSE_ROUNDS)
    learner = Learner(particles, np.random.default_rng(0), rounds.map, lambda _: rounds.advance())
    with single_threaded_blas():
        templates = learner.coarse(band, classes, shifts, mirror=True)
    if templates is None or not (insist or templates.shifts.spread > _CONFIRMED * band.radius):
        return None
    return Matcher.of(templates)


def first_shift_prior(plan: Preparation, max_shift: float | None = None) -> ShiftPrior:
    """A pick that is further off than the radius has missed its particle, so that is the limit."""
    reach = _DEFAULT_REACH * min(plan.shape) if max_shift is None else max_shift
    return ShiftPrior(min(reach, plan.radius) / plan.binning, _FIRST_SPREAD * plan.binned_radius)


def read_particles(
    plan: Preparation, band: Band, stack: Stack, runner: Runner, label: str, *, linear: bool = False
) -> Particles:
    plan = plan.up_to(max(band.cycles, COARSE_CYCLES))
    return Particles.joined(list(runner.batches(label, partial(_read, plan, band, linear), stack)))


def _read(plan: Preparation, band: Band, linear: bool, stack: Stack, start: int) -> Particles:
    return plan.particles(plan.prepare(stack), band, linear=linear)
