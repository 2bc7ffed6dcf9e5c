"""Algorithm 1 of Zhao and Singer, in one streaming pass."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_fbspca.core.basis.functions import Basis
from napari_fbspca.core.imaging.outliers import LISTED, Outliers
from napari_fbspca.core.pca.moments import Moments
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
from napari_fbspca.pipeline.running.transforms import transform_for

_PREVIEW_PIXELS, _PREVIEW_IMAGES = 2**23, 2000
_UNCENTRED_PREVIEW_IMAGES = 500  # more would not sharpen it, since the shifts blur it


def fit(
    stack: Stack, settings: Settings, runner: Runner, wanted: Collection[Component] = ()
) -> Fitted:
    """`wanted` components that cannot exist are refused before the pass over the stack."""
    with about(stack.name):
        surveyed = survey(stack, settings, runner)
        for k, l in wanted:
            check_component(transform_for(surveyed.preparation.binned_radius).basis.sizes, k, l)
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


def fit_surveyed(stack: Stack, surveyed: Survey, runner: Runner) -> Fitted:
    settings, preparation = surveyed.settings, surveyed.preparation
    # Steps 1 and 2: the basis, and the operator that expands images in it.
    transform = transform_for(preparation.binned_radius, runner)
    # Steps 3 to 5: coefficients, their mean, and their covariance block by block.
    sums = runner.total("Analysing", partial(_sum_up, preparation), stack)
    if (moments := sums.moments) is None or moments.count < 2:
        raise InputError("fewer than 2 of its images are sound. Check the extraction.")
    # Steps 6 and 8: eigenvectors, noise and ranks. Step 7 is `Fitted.eigenimage`.
    gains = _gains(preparation, transform.basis, moments)
    sizes = [int(np.sum(f.frequencies <= preparation.band_limit)) for f in transform.basis.radial]
    shot_noise = preparation.shot_noise(transform.basis, moments.mean())
    spectrum = Spectrum.of(
        moments, gains, runner.mapper("Finding the components"), sizes, shot_noise
    )
    report = (
        *describe_preparation(preparation, settings, stack),
        *surveyed.remarks,
        *describe_images(moments.count, sums.outliers),
        *filter(None, [describe_symmetry(spectrum)]),
    )
    preparation = preparation.with_mean_ctf(spectrum, transform.basis)
    return Fitted(
        settings, preparation, spectrum, transform, moments.count, stack.pixel_size, report
    )


@dataclass(frozen=True, eq=False)
class _Sums:
    moments: Moments | None  # None where no image is usable
    outliers: Outliers

    def __add__(self, other: "_Sums") -> "_Sums":
        both = self.moments and other.moments and self.moments + other.moments
        return _Sums(both or self.moments or other.moments, self.outliers + other.outliers)


def _sum_up(preparation: Preparation, stack: Stack, start: int) -> _Sums:
    batch = preparation.prepare(stack)
    left_out = np.asarray(stack.numbers)[~batch.usable].tolist()
    outliers = Outliers(
        batch.hot_pixels, int(batch.streaked.sum()), len(left_out), tuple(left_out[:LISTED])
    )
    if not batch.usable.any():
        return _Sums(None, outliers)
    transform = transform_for(preparation.binned_radius)
    return _Sums(Moments.of(preparation.expand(batch.only_usable(), transform)), outliers)


def _gains(preparation: Preparation, basis: Basis, moments: Moments) -> list[Array]:
    """What takes each coefficient back to a clean image: no CTF, and no whitening."""
    frequencies = [functions.frequencies for functions in basis.radial]
    pairs = zip(ctf_gains(moments, frequencies), frequencies, strict=True)
    return [gain / preparation.whitening_at(frequency) for gain, frequency in pairs]
