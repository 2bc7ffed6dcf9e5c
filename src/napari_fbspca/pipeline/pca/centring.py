"""Finding the particles' centres: a few coarse classes are learnt, and each is matched to them."""

from functools import partial

import numpy as np

from napari_fbspca.core import fourier
from napari_fbspca.core.classes.learning import COARSE_ROUNDS, Learner
from napari_fbspca.core.matching.band import Band
from napari_fbspca.core.matching.offsets import largest_spread
from napari_fbspca.core.matching.particles import Particles
from napari_fbspca.core.matching.search import COARSE_CYCLES, Matcher
from napari_fbspca.core.matching.templates import ShiftPrior
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.pca.preparation import Preparation
from napari_fbspca.pipeline.pca.settings import Settings
from napari_fbspca.pipeline.running.runner import Rounds, Runner, single_threaded_blas

DEFAULT_REACH = 0.2  # of the box
FIRST_SPREAD = 0.12  # of the radius; it is learnt, but starting too narrow would keep it so
_LABEL = "Finding the centres"
_FEWEST_PARTICLES = 100
_TESTED_PARTICLES = 256  # give the spread to 3%
_MOST_PARTICLES = 3000
_CLASSES, _PARTICLES_PER_CLASS = 16, 20
# Spreads of the shifts, by the radius. One of 0.03 costs the filter 0.2 dB, and is left alone.
_SUSPECTED, _CONFIRMED = 0.06, 0.03


def spread_to_search(
    plan: Preparation, settings: Settings, sample: Stack, count: int, runner: Runner
) -> float | None:
    """Where the search for centres starts, or None if there is to be none."""
    first = FIRST_SPREAD * plan.binned_radius
    if settings.centre == "align":
        return first
    origins = sample.metadata.origins
    has_origins = origins is not None and origins.any()  # extraction writes zeros
    if settings.centre != "auto" or has_origins or count < _FEWEST_PARTICLES:
        return None
    band, sample = plan.band(COARSE_CYCLES), sample.spread(_TESTED_PARTICLES)
    spread = largest_spread(band, read_particles(plan, band, sample, runner, _LABEL).spectra)
    return first if spread > _SUSPECTED * plan.binned_radius else None


def learn_centring(
    plan: Preparation, stack: Stack, spread: float, runner: Runner, *, insist: bool
) -> Matcher | None:
    """None if held-out particles fit no class; or, unless one insists, if all are centred."""
    band, sample = plan.band(COARSE_CYCLES), stack.spread(_MOST_PARTICLES)
    particles = read_particles(plan, band, sample, runner, _LABEL)
    classes = int(np.clip(len(sample) // _PARTICLES_PER_CLASS, 1, _CLASSES))
    shifts = ShiftPrior(reach_within(plan, DEFAULT_REACH * min(plan.shape)), spread)
    rounds = Rounds(runner, _LABEL, COARSE_ROUNDS)
    learner = Learner(particles, np.random.default_rng(0), rounds.map, lambda _: rounds.advance())
    with single_threaded_blas():
        templates = learner.coarse(band, classes, shifts, mirror=True)
    if templates is None or not (insist or templates.shifts.spread > _CONFIRMED * band.radius):
        return None
    return Matcher.of(templates)


def reach_within(plan: Preparation, pixels: float) -> float:
    """In binned pixels. A pick that is further off than the radius has missed its particle."""
    return min(pixels, plan.radius) / plan.binning


def read_particles(
    plan: Preparation, band: Band, stack: Stack, runner: Runner, label: str
) -> Particles:
    return Particles.joined(list(runner.batches(label, partial(_read, plan, band), stack)))


def _read(plan: Preparation, band: Band, stack: Stack, start: int) -> Particles:
    batch = plan.prepare(stack)
    return plan.particles(batch, fourier.forward(batch.images), band)
