"""A look at a few hundred images from all over the stack, to decide how to prepare them all."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from napari_fbspca.core.grid import radii
from napari_fbspca.core.imaging import background, ctf, extent, noise, outliers, photons, thon
from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.metadata import Applied
from napari_fbspca.io.notes import Doubt
from napari_fbspca.io.picks.picks import Picks
from napari_fbspca.io.plausibility import doubts_of_content
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.pca import limits
from napari_fbspca.pipeline.pca.batch import Batch, read_squares
from napari_fbspca.pipeline.pca.centring import should_search
from napari_fbspca.pipeline.pca.preparation import Preparation
from napari_fbspca.pipeline.pca.settings import CtfMode, NoiseModel, Settings
from napari_fbspca.pipeline.running.runner import Runner, batch_size

_LABEL = "Looking at the stack"
_SAMPLE_PIXELS = 2**23
_SAMPLE_IMAGES, _TO_CHECK_A_RADIUS = 512, 128
_RADIUS_PIXELS, _RADIUS_SIDE = 2**26, 64
_COUNTING_PIXELS = 2**21  # give a camera's gain to about 1%
_CUT = 0.75  # of the estimated radius, which has a margin: a smaller one cuts the particles
_OF_THE_SPACING = 0.65  # half of it, with room for the fringe and for particles that are not round
_LEAST_BACKGROUND = 0.03  # of the box, to measure a spectrum in
_QUIETEST_BACKGROUND = 0.05  # of the variance in the disk; below it, that is no noise


@dataclass(frozen=True, eq=False)
class Survey:
    settings: Settings
    preparation: Preparation
    remarks: tuple[str, ...]  # doubts, and what will not be done, in words
    needs_centring: bool  # the search for centres is still to be learnt
    is_rough: bool = False  # it was made for another radius, and suits only a preview

    def adapted(self, stack: Stack, settings: Settings) -> "Survey | None":
        """To these settings, if they differ by no more than a given radius."""
        if settings == self.settings:
            return self
        if settings.radius is None or replace(self.settings, radius=settings.radius) != settings:
            return None
        limits.check(stack, settings)
        plan = replace(self.preparation, radius=float(settings.radius))
        return replace(self, settings=settings, preparation=plan, is_rough=True)


def survey(stack: Stack, settings: Settings, runner: Runner) -> Survey:
    mode = limits.ctf_mode(stack, settings.ctf)
    limits.check(stack, settings)
    sample = _read_sample(stack, runner)
    plan = replace(_first_plan(sample, settings), ctf=mode)
    plan = _with_photons(plan, sample, settings.noise)
    raw = _each(plan.normalise, sample, runner)
    mask = np.inf if plan.photons else extent.mask_radius(raw[:64])

    reach = _reach(plan, stack, sample, settings, runner)
    low, high = limits.radius_range(min(plan.shape), settings.binning)
    estimate = int(np.clip(min(reach or high, mask), low, high))
    radius = settings.radius or estimate
    outside = radii(raw.shape[-1]) >= radius
    plan = replace(
        plan,
        radius=float(radius),
        level=float(np.float32(plan.level + plan.scale * background.levels(raw, outside).mean())),
        level_varies=background.level_varies(raw, outside),
    )
    del raw

    remarks = [
        *stack.notes,
        *(doubts_of_content(stack.sources) if stack.opened is None else ()),
        *_remarks_on_flags(stack, mode),
        *_doubts_of_radius(radius, estimate, mask, min(plan.shape)),
        *_doubts_of_defocus(plan, sample),
    ]
    if plan.photons is not None:
        plan = plan.with_temperature(_each(plan.prepare, sample.spread(_TO_CHECK_A_RADIUS), runner))
    elif settings.whiten:
        # Without particles, all of the box is background, and shows the longest waves too.
        inner = plan.radius if reach else -np.inf
        plan, remark = _with_whitening(plan, sample, inner, mask, runner)
        remarks += [remark] if remark else []
    searches = should_search(plan, settings, sample, len(stack), runner)
    return Survey(settings, plan, tuple(remarks), searches)


def grey_scale(images: Array) -> tuple[float, float]:
    """A typical pixel value, and about its standard deviation."""
    return float(np.median(images[:, ::4, ::4])), float(np.median(np.ptp(images, axis=(1, 2)))) / 8


def _read_sample(stack: Stack, runner: Runner) -> Stack:
    sample = stack.spread(
        int(np.clip(_SAMPLE_PIXELS // min(stack.shape[1:]) ** 2, 16, _SAMPLE_IMAGES))
    )
    return sample.holding(np.concatenate(list(runner.batches(_LABEL, lambda b, _: b[:], sample))))


def _first_plan(sample: Stack, settings: Settings) -> Preparation:
    """Enough to bring the images to order one, where float32 holds their squares."""
    images, low, high = read_squares(sample.spread(64))
    if np.all(low == high):
        images, low, high = read_squares(sample)
    if np.all(low == high):
        raise InputError(
            "its images are constant: every pixel has the same value. "
            "Check that the particles were extracted properly."
        )
    images, side = images[low < high], images.shape[-1]
    level, scale = grey_scale(images)
    return Preparation(
        shape=sample.shape[1:],
        side=limits.binned_side(side, settings.binning),
        radius=side / 2,
        level=level,
        scale=scale,
        outlier_limit=outliers.deviation_limit(images) / scale
        if settings.remove_outliers
        else None,
        blanks_streaks=settings.remove_outliers,
        use_origins=settings.centre != "off" and sample.metadata.origins is not None,
        least_squares=settings.least_squares,
    )


def _with_photons(plan: Preparation, sample: Stack, wanted: NoiseModel) -> Preparation:
    if wanted == "poisson" and plan.ctf != "off":
        raise InputError(
            "photon counts cannot be corrected for a CTF. Set Noise to automatic (--noise auto), "
            "or CTF to off (--ctf off)."
        )
    if wanted == "gaussian" or plan.ctf != "off":
        return plan
    images = read_squares(sample.spread(max(16, _COUNTING_PIXELS // min(plan.shape) ** 2)))[0]
    found = photons.calibrate(images) if wanted == "poisson" else photons.recognise(images)
    if found is None and wanted == "poisson":
        raise InputError(
            "its pixels are no photon counts: they are negative, or have no noise. "
            "Set Noise to automatic (--noise auto)."
        )
    if found is None:
        return plan
    limit = plan.outlier_limit and found.widened(plan.outlier_limit * plan.scale) / plan.scale
    return replace(plan, photons=found, outlier_limit=limit, blanks_streaks=False)


def _each(step: Callable[[Stack], Batch], sample: Stack, runner: Runner) -> Array:
    """The sample's usable images after a step.

    Where few had streaks, those are left out: blanked, they make the background seem quieter.
    """
    batches = list(runner.batches(_LABEL, lambda batch, _: step(batch).only_usable(), sample))
    streaked = np.concatenate([batch.streaked for batch in batches])
    images = np.concatenate([batch.images for batch in batches])
    return images[~streaked] if 0 < 2 * streaked.sum() < len(streaked) else images


def _reach(
    plan: Preparation, stack: Stack, sample: Stack, settings: Settings, runner: Runner
) -> float | None:
    """How far the particles reach, in input pixels; None if there are none."""
    coarse = replace(plan, side=min(plan.side, _RADIUS_SIDE))
    if settings.radius is not None:
        plan, sample = coarse, sample.spread(_TO_CHECK_A_RADIUS)
    elif len(sample) < min(len(stack), _SAMPLE_IMAGES / 2):
        # A faint rim takes as many images in a large box as in a small one, but not their detail.
        affordable = max(len(sample), _RADIUS_PIXELS // min(plan.shape) ** 2)
        plan, sample = coarse, stack.spread(min(affordable, _SAMPLE_IMAGES))
    measure = photons.particle_radius if plan.photons else extent.particle_radius
    reach = measure(_each(plan.prepare, sample, runner))
    if reach and reach >= plan.side // 2 and (picks := Picks.of(stack)) is not None:
        # Where particles touch, there is signal all over the box. It is the neighbours'.
        return min(reach * plan.binning, _OF_THE_SPACING * picks.spacing)
    return reach and reach * plan.binning


def _with_whitening(
    plan: Preparation, sample: Stack, inner: float, mask: float, runner: Runner
) -> tuple[Preparation, str | None]:
    # Flipping the phases leaves the noise as it is, but spreads the particle further.
    images = _each(replace(plan, ctf="off").prepare, sample, runner)
    distance = radii(plan.side) * plan.binning
    region, few = (distance >= inner) & (distance < mask), images[:: 1 + len(images) // 32]
    # By the median, since noise fills a background and a particle only strays into it.
    quietest = _QUIETEST_BACKGROUND * few[:, distance < plan.radius].var()
    if region.mean() < _LEAST_BACKGROUND or 2 * np.median(few[:, region] ** 2) <= quietest:
        return plan, "Whitening: none (no noisy background)."
    window = noise.window(plan.side, inner / plan.binning, mask / plan.binning)
    parts = np.array_split(images, -(-len(images) // batch_size(sample)))
    power = np.sum(list(runner.map(_LABEL, lambda p: noise.masked_power(p, window), parts)), axis=0)
    known = np.ones_like(noise.FREQUENCIES)
    if plan.ctf == "premultiplied" and sample.metadata.ctf is not None:
        frequencies = noise.FREQUENCIES / plan.binning
        known = np.mean(
            ctf.radial_magnitude(sample.metadata.ctf, frequencies, rms=True) ** 2, axis=1
        )
    spectrum = noise.radial_spectrum(power, window, len(images), known)
    if spectrum is None:
        return plan, "Whitening: none (the noise is white)."
    remark = None
    if (limit := noise.band_limit(spectrum)) is not None:
        # An empty band would pull the noise level to zero, and whitening cannot fill it.
        spectrum = np.interp(noise.FREQUENCIES.clip(0, limit), noise.FREQUENCIES, spectrum)
        remark = f"The images hold no detail finer than about {plan.binning / limit:.1f} px."
    whitening = noise.whitening_filter(spectrum, plan.side)
    return replace(plan, whitening=whitening, band_limit=limit or np.inf), remark


def _doubts_of_radius(radius: float, estimate: float, mask: float, side: int) -> Iterator[str]:
    if radius > mask + 1:
        yield f"The images are masked at {mask:.0f} px; a radius past that keeps noise."
    elif radius < _CUT * estimate < _CUT * (side // 2):
        yield Doubt(f"The particles seem to reach {estimate:g} px, so this radius cuts them.")


def _remarks_on_flags(stack: Stack, mode: CtfMode) -> Iterator[str]:
    applied = stack.metadata.applied
    if applied is not Applied.NOTHING and mode == "off":
        yield f"The list says that the images are {applied} already."
    elif applied is not Applied.NOTHING and mode != limits.MODE_AFTER[applied]:
        yield f"The list says that the images are {applied} already, but CTF is set to {mode}."


def _doubts_of_defocus(plan: Preparation, sample: Stack) -> Iterator[str]:
    # Premultiplying prints the stated rings on the images, right or wrong.
    if plan.ctf in ("off", "premultiplied") or sample.metadata.ctf is None:
        return
    batch = plan.normalise(sample).only_usable()
    if batch.ctf is not None and (found := thon.contradicting_defocus(batch.images, batch.ctf)):
        stated, apparent = (defocus / 1e4 for defocus in found)
        yield Doubt(
            f"The defocus looks wrong: the list says about {stated:.1f} µm, but the images' Thon "
            f"rings fit {apparent:.1f} µm. Check the CTF estimation, pixel size and voltage."
        )
