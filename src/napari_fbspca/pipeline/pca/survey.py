"""A look at a few hundred images from all over the stack, to decide how to prepare them all."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from napari_fbspca.core import fourier
from napari_fbspca.core.alignment import COARSE_SIDE, Aligner
from napari_fbspca.core.grid import radii
from napari_fbspca.core.imaging import background, ctf, extent, noise, outliers
from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.pca import limits
from napari_fbspca.pipeline.pca.preparation import Batch, Preparation, read_squares
from napari_fbspca.pipeline.pca.report import describe_preparation
from napari_fbspca.pipeline.pca.settings import Settings
from napari_fbspca.pipeline.running.runner import Runner, batch_size

_LABEL = "Looking at the stack"
_SAMPLE_PIXELS = 2**23
_IMAGES_TO_ALIGN = 2048
_LEAST_BACKGROUND = 0.03  # of the box, to measure a spectrum in
_QUIETEST_BACKGROUND = 0.05  # of the variance in the disk; below it, that is no noise


@dataclass(frozen=True, eq=False)
class Survey:
    settings: Settings
    preparation: Preparation
    notes: tuple[str, ...]  # what will be done and what not, in words


def survey(stack: Stack, settings: Settings, runner: Runner) -> Survey:
    mode = limits.ctf_mode(stack, settings.ctf)
    limits.check(stack, settings)
    sample = _read_sample(stack, runner)
    plan = replace(_first_plan(sample, settings), ctf=mode)
    raw = _each(plan.normalise, sample, runner)
    mask = extent.mask_radius(raw[:64])

    radius = settings.radius or _radius(plan, settings, _each(plan.prepare, sample, runner), mask)
    outside = radii(raw.shape[-1]) >= radius
    plan = replace(
        plan,
        radius=float(radius),
        level=float(np.float32(plan.level + plan.scale * background.levels(raw, outside).mean())),
        level_varies=background.level_varies(raw, outside),
    )
    del raw

    remarks = []
    if radius > mask + 1:
        remarks.append(f"The images are masked at {mask:.0f} px; a radius past that keeps noise.")
    if settings.whiten:
        plan, remark = _with_whitening(plan, sample, mask, runner)
        remarks += [remark] if remark else []
    if settings.centre == "align":
        plan = replace(plan, aligner=_learn_alignment(plan, stack, runner))
    return Survey(settings, plan, (*describe_preparation(plan, settings), *remarks))


def grey_scale(images: Array) -> tuple[float, float]:
    """A typical pixel value, and about its standard deviation."""
    return float(np.median(images[:, ::4, ::4])), float(np.median(np.ptp(images, axis=(1, 2)))) / 8


def _read_sample(stack: Stack, runner: Runner) -> Stack:
    sample = stack.spread(int(np.clip(_SAMPLE_PIXELS // min(stack.shape[1:]) ** 2, 16, 512)))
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
        use_origins=settings.centre != "off" and sample.metadata.origins is not None,
        least_squares=settings.least_squares,
    )


def _each(step: Callable[[Stack], Batch], sample: Stack, runner: Runner) -> Array:
    """The sample's usable images after a step."""
    parts = runner.batches(_LABEL, lambda batch, _: step(batch).only_usable().images, sample)
    return np.concatenate(list(parts))


def _radius(plan: Preparation, settings: Settings, prepared: Array, mask: float) -> float:
    low, high = limits.radius_range(min(plan.shape), settings.binning)
    return int(np.clip(min(extent.particle_radius(prepared) * plan.binning, mask), low, high))


def _with_whitening(
    plan: Preparation, sample: Stack, mask: float, runner: Runner
) -> tuple[Preparation, str | None]:
    # Flipping the phases leaves the noise as it is, but spreads the particle further.
    images = _each(replace(plan, ctf="off").prepare, sample, runner)
    distance = radii(plan.side) * plan.binning
    region, few = (distance >= plan.radius) & (distance < mask), images[:: 1 + len(images) // 32]
    # By the median, since noise fills a background and a particle only strays into it.
    quietest = _QUIETEST_BACKGROUND * few[:, distance < plan.radius].var()
    if region.mean() < _LEAST_BACKGROUND or 2 * np.median(few[:, region] ** 2) <= quietest:
        return plan, "Whitening: none (no noisy background)."
    window = noise.window(plan.side, plan.binned_radius, mask / plan.binning)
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
    return replace(plan, whitening=noise.whitening_filter(spectrum, plan.side)), None


def _learn_alignment(plan: Preparation, stack: Stack, runner: Runner) -> Aligner:
    def coarse(batch: Stack, start: int) -> Array:
        images = plan.prepare(batch).only_usable().images
        return fourier.resize(fourier.forward(images), min(plan.side, COARSE_SIDE))

    spectra = np.concatenate(list(runner.batches(_LABEL, coarse, stack.spread(_IMAGES_TO_ALIGN))))
    return Aligner.learn(spectra, plan.radius / min(plan.shape), runner.mapper("Centring"))
