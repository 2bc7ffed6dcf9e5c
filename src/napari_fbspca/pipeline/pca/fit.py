"""Algorithm 1 of Zhao and Singer, in one streaming pass."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_fbspca.core.basis.functions import Basis
from napari_fbspca.core.imaging.outliers import LISTED, Outliers
from napari_fbspca.core.pca.moments import Moments
from napari_fbspca.core.pca.signal_band import OuterBand, outgrows, signal_cycles
from napari_fbspca.core.pca.spectrum import Component, Spectrum, check_component, ctf_gains
from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError, about
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.pca.centring import learn_centring
from napari_fbspca.pipeline.pca.describing import (
    describe_images,
    describe_preparation,
    describe_symmetry,
)
from napari_fbspca.pipeline.pca.fitted import Fitted
from napari_fbspca.pipeline.pca.preparation import Preparation
from napari_fbspca.pipeline.pca.settings import Settings
from napari_fbspca.pipeline.pca.survey import Survey, survey
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.pipeline.running.transforms import basis_for

_PREVIEW_PIXELS, _PREVIEW_IMAGES = 2**23, 2000
_PREVIEW_CYCLES = 10  # per radius; a few hundred noisy images show no more
_SAMPLE_PIXELS, _SAMPLE_IMAGES = 2**24, (192, 512)  # that tell which band holds signal
_WORTH_A_SAMPLE, _SMALLEST_NARROWED = 4, 32  # times its images; and a radius, in pixels
_NARROWEST = 8  # cycles per radius
_FINDING = "Finding the components"
_MARGIN = 1.5  # a whole stack shows finer detail than its sample does
_UNCENTRED_PREVIEW_IMAGES = 500  # more would not sharpen it, since the shifts blur it


def fit(
    stack: Stack, settings: Settings, runner: Runner, wanted: Collection[Component] = ()
) -> Fitted:
    """`wanted` components that cannot exist are refused before the pass over the stack."""
    with about(stack.name):
        surveyed = survey(stack, settings, runner)
        for k, l in wanted:
            check_component(basis_for(surveyed.preparation.binned_radius).sizes, k, l)
        return fit_surveyed(stack, with_centring(stack, surveyed, runner), runner)


def with_centring(stack: Stack, surveyed: Survey, runner: Runner) -> Survey:
    """The survey, with the search for centres learnt if it calls for one."""
    if not surveyed.needs_centring:
        return surveyed
    plan, remarks = surveyed.preparation, surveyed.remarks
    insist = surveyed.settings.centre == "align"
    matcher = learn_centring(plan, stack, runner, insist=insist)
    if matcher is None and insist:
        remarks += ("The search for centres found no particles to centre by.",)
    return Survey(surveyed.settings, replace(plan, centring=matcher), remarks, needs_centring=False)


def preview_subset(stack: Stack, surveyed: Survey) -> Stack | None:
    """Images from all over the stack for a first look, unless the rest takes little longer."""
    most = _UNCENTRED_PREVIEW_IMAGES if surveyed.needs_centring else _PREVIEW_IMAGES
    subset = stack.spread(min(most, max(100, _PREVIEW_PIXELS // min(stack.shape[1:]) ** 2)))
    return subset if len(stack) >= 3 * len(subset) or surveyed.needs_centring else None


def fit_preview(subset: Stack, surveyed: Survey, runner: Runner) -> Fitted:
    """Its spectrum ends with its coarse band."""
    plan = surveyed.preparation.up_to(_PREVIEW_CYCLES)
    sums = _sums(subset, plan, runner)
    basis = basis_for(plan.binned_radius, plan.cycles, runner)
    return _fitted(subset, surveyed, plan, _spectrum(plan, sums.moments, runner), basis, sums)


def fit_surveyed(stack: Stack, surveyed: Survey, runner: Runner) -> Fitted:
    # Steps 1 and 2: the basis, and the operator that expands images in it.
    whole = plan = surveyed.preparation
    basis, sample = basis_for(whole.binned_radius, runner=runner), _sample(stack, whole)
    if sample is not None:  # it tells which band the other images need be read in
        of_sample = _sums(sample, whole, Runner(runner.progress))
        cycles = signal_cycles(_spectrum(whole, of_sample.moments, runner), basis.cycles)
        plan = whole.up_to(max(_NARROWEST, _MARGIN * cycles))
    while plan.cycles < np.inf:
        sums = _sums(stack, plan, runner)
        gains_and_sizes = _gains_and_sizes(whole, basis, of_sample.moments)
        outer = OuterBand.of(
            of_sample.moments, *gains_and_sizes, sums.moments, runner.mapper(_FINDING)
        )
        inner = _spectrum(plan, sums.moments, runner, outer.noise)
        if not outgrows(inner, plan.sampling.transform().basis.cycles, plan.cycles):
            return _fitted(stack, surveyed, plan, outer.around(inner), basis, sums)
        plan = whole.up_to(_MARGIN * plan.cycles)
    # Steps 3 to 5: coefficients, their mean, and their covariance block by block.
    sums = _sums(stack, whole, runner)
    # Steps 6 and 8: eigenvectors, noise and ranks. Step 7 is `Fitted.eigenimage`.
    return _fitted(stack, surveyed, whole, _spectrum(whole, sums.moments, runner), basis, sums)


def _sample(stack: Stack, plan: Preparation) -> Stack | None:
    """None where it would save little."""
    count = int(np.clip(_SAMPLE_PIXELS // plan.side**2, *_SAMPLE_IMAGES))
    can_narrow = plan.binned_radius >= _SMALLEST_NARROWED and plan.up_to(_NARROWEST).cycles < np.inf
    return stack.spread(count) if can_narrow and len(stack) >= _WORTH_A_SAMPLE * count else None


def _sums(stack: Stack, plan: Preparation, runner: Runner) -> "_Sums":
    plan.sampling.transform(runner)
    sums = runner.total("Analysing", partial(_sum_up, plan), stack)
    if sums.moments.count < 2:
        raise InputError("fewer than 2 of its images are sound. Check the extraction.")
    return sums


def _spectrum(
    plan: Preparation, moments: Moments, runner: Runner, outer: Sequence[tuple[Array, int]] = ()
) -> Spectrum:
    basis = plan.sampling.transform().basis
    (gains, sizes), noise = (
        _gains_and_sizes(plan, basis, moments),
        plan.shot_noise(basis, moments.mean()),
    )
    return Spectrum.of(moments, gains, runner.mapper(_FINDING), sizes, noise, outer)


def _fitted(
    stack: Stack,
    surveyed: Survey,
    plan: Preparation,
    spectrum: Spectrum,
    basis: Basis,
    sums: "_Sums",
) -> Fitted:
    count = len(stack) - sums.outliers.left_out
    report = (
        *describe_preparation(plan, surveyed.settings, stack),
        *surveyed.remarks,
        *describe_images(count, sums.outliers),
        *filter(None, [describe_symmetry(spectrum)]),
    )
    plan = plan.with_mean_ctf(spectrum, basis)
    return Fitted(surveyed.settings, plan, spectrum, basis, count, stack.pixel_size, report)


@dataclass(frozen=True, eq=False)
class _Sums:
    moments: Moments
    outliers: Outliers

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(self.moments + other.moments, self.outliers + other.outliers)


def _sum_up(preparation: Preparation, stack: Stack, start: int) -> _Sums:
    batch = preparation.prepare(stack)
    left_out = np.asarray(stack.numbers)[~batch.usable].tolist()
    outliers = Outliers(
        batch.hot_pixels, int(batch.streaked.sum()), len(left_out), tuple(left_out[:LISTED])
    )
    return _Sums(Moments.of(preparation.expand(batch).select(batch.usable)), outliers)


def _gains_and_sizes(
    plan: Preparation, basis: Basis, moments: Moments
) -> tuple[list[Array], list[int]]:
    """By k: what takes coefficients back to clean images, and how many the images have power in."""
    frequencies = [cycles / plan.binned_radius for cycles in basis.cycles]
    pairs = zip(ctf_gains(moments, frequencies), frequencies, strict=True)
    gains = [gain / plan.whitening_at(frequency) for gain, frequency in pairs]
    return gains, [int(np.sum(own <= plan.band_limit)) for own in frequencies]
