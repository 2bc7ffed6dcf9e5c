"""Fourier-Bessel steerable PCA (FBsPCA): Algorithm 1 of Zhao and Singer, in one streaming pass."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from napari_fbspca.core.blas import single_threaded_blas
from napari_fbspca.core.pca.moments import Moments
from napari_fbspca.core.pca.spectrum import Component, Spectrum, check_component
from napari_fbspca.errors import about
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.pca.calibration import calibrate, estimated_errors
from napari_fbspca.pipeline.pca.covariance import (
    PREVIEW_IMAGES,
    FitBand,
    StackSums,
    choose_band,
    decompose,
    on_measured_band,
    sum_moments,
)
from napari_fbspca.pipeline.pca.denoise import Denoiser, KeptBatches
from napari_fbspca.pipeline.pca.describing import describe_count, describe_gain, describe_symmetry
from napari_fbspca.pipeline.pca.fitted import FittedPCA, with_mean_ctf
from napari_fbspca.pipeline.preprocessing.preprocessor import Preprocessor
from napari_fbspca.pipeline.preprocessing.settings import FitSettings
from napari_fbspca.pipeline.preprocessing.survey import Survey, survey
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.pipeline.running.transforms import basis_for

# The bound on a preview's size, in pixels over all its images.
_PREVIEW_PIXELS = 2**23
# Tuned: more images would not sharpen an uncentred preview, since the shifts blur it.
_UNCENTRED_PREVIEW_IMAGES = 500
# Tuned: a preview's band, in cycles per radius. A few hundred noisy images show no finer detail.
_PREVIEW_CYCLES = 10
# A further preview has this many times the images of the last, which nearly halves its noise.
_PREVIEW_GROWTH = 3


@single_threaded_blas()
def fit(
    stack: Stack,
    settings: FitSettings,
    runner: Runner,
    *,
    wanted: Collection[Component] = (),
    kept: KeptBatches | None = None,
    head_start: Survey | None = None,
    on_preview: Callable[[FittedPCA], object] | None = None,
) -> FittedPCA:
    """Survey a stack, fit it, and calibrate its denoiser.

    `wanted` components that cannot exist are refused early. `kept` is filled with the stack's
    coefficients, for denoising it next. `head_start` is an earlier survey of this stack, and
    `on_preview` gets fits of growing parts of it. If the runner stops early, the model is that of
    the first images.
    """

    def preview(surveyed: Survey) -> None:
        if on_preview and (subset := _preview_subset(stack, surveyed)) is not None:
            on_preview(fit_preview(subset, surveyed, here))

    def prepare_basis(steps: Preprocessor) -> None:
        if on_preview is None:  # A preview's own tables would have to wait for these.
            start("", on_measured_band(steps).geometry.sampling.transform)

    here = Runner(runner.progress)  # Small samples are not worth sending to a cluster.
    with about(stack.name), runner.beside() as start:
        surveyed = head_start and head_start.adapted(stack, settings)
        surveyed = surveyed or survey(stack, settings, here, prepare_basis)
        for k, l in wanted:
            check_component(basis_for(surveyed.preprocessor.geometry.binned_radius).sizes, k, l)
        preview(surveyed)  # It waits neither for the survey of a new radius nor for the centres.
        if surveyed.is_rough:
            surveyed = survey(stack, settings, here)
        if surveyed.needs_centring:
            surveyed = settle_centring(stack, surveyed, here)
            preview(surveyed)
        band = choose_band(stack, surveyed.preprocessor, runner)
        fitted = steerable_pca(stack, surveyed, band, runner, kept, on_preview)
        calibration = calibrate(Denoiser.of(fitted), runner.stop.kept(stack), runner)
    notes = (*fitted.notes, describe_gain(calibration), *runner.stop.notes(stack))
    return replace(fitted, calibration=calibration, notes=notes)


def settle_centring(stack: Stack, surveyed: Survey, runner: Runner) -> Survey:
    """Learn the search for centres if it is needed, and keep it if it lowers the estimated error.

    In ice or stain it is kept untried: no picker finds the centre of so faint a particle.
    """
    centred = surveyed.with_centring(stack, runner)
    is_optional = surveyed.settings.centre == "auto" and not surveyed.kind.is_embedded
    if not is_optional or centred.preprocessor.centring.search is None:
        return centred
    subset, rivals = (
        _subset(stack, PREVIEW_IMAGES),
        [replace(surveyed, needs_centring=False), centred],
    )
    denoisers = [Denoiser.of(fit_preview(subset, rival, runner)) for rival in rivals]
    return rivals[int(np.argmin(estimated_errors(denoisers, subset, runner)))]


def steerable_pca(
    stack: Stack,
    surveyed: Survey,
    band: FitBand,
    runner: Runner,
    kept: KeptBatches | None = None,
    on_preview: Callable[[FittedPCA], object] | None = None,
) -> FittedPCA:
    """Run Algorithm 1 on a band of frequencies. `on_preview` gets models of the first images."""
    shown = PREVIEW_IMAGES

    def preview(sums: StackSums) -> None:
        nonlocal shown
        count, is_wanted = sums.moments.count, not runner.stop.is_requested
        if on_preview and is_wanted and _PREVIEW_GROWTH * shown <= count <= len(stack) / 2:
            shown = count
            on_preview(_model_of(sums, stack, surveyed, band, Runner())[0])

    # Steps 1 and 2: the Fourier-Bessel basis.
    band.basis(runner)
    # Steps 3 to 5: the images' coefficients, their mean, and their covariance block by block.
    sums = sum_moments(stack, band.preprocessor, runner, kept, on_sums=preview)
    # Steps 6 and 8: the eigenvectors, the noise variance and the ranks.
    fitted, wider = _model_of(sums, stack, surveyed, band, runner)
    if wider and runner.stop.count is None:
        return steerable_pca(stack, surveyed, wider, runner, kept)
    # Step 7, the eigenimages, is `FittedPCA.eigenimage`.
    return fitted


def _model_of(
    sums: StackSums, stack: Stack, surveyed: Survey, band: FitBand, runner: Runner
) -> tuple[FittedPCA, FitBand | None]:
    """Return the model of some sums, and a wider band if they have signal at this one's edge."""
    basis, outer = band.basis(), band.outer(sums.moments, runner)
    inner = decompose(sums.moments, band.preprocessor, runner, outer.noise if outer else ())
    spectrum = band.completed(outer.around(inner) if outer else inner, basis)
    fitted = FittedPCA(
        surveyed.settings,
        with_mean_ctf(band.preprocessor, spectrum, basis),
        spectrum,
        basis,
        sums.moments.count,
        stack.pixel_size,
        (*_notes(stack, surveyed, sums, spectrum), *band.describe()),
        surveyed.kind,
    )
    return fitted, band.widened_for(inner)


def with_moments(fitted: FittedPCA, moments: Moments, runner: Runner) -> FittedPCA:
    """Return the model for other moments of images that were prepared like its own."""
    steps, basis = fitted.preprocessor, fitted.basis
    spectrum = FitBand(steps).completed(decompose(moments, steps, runner), basis)
    steps = with_mean_ctf(steps, spectrum, basis)
    return replace(fitted, preprocessor=steps, spectrum=spectrum, count=moments.count)


def _preview_subset(stack: Stack, surveyed: Survey) -> Stack | None:
    """Return images from all over the stack for a preview, or None if that saves little time."""
    most = _UNCENTRED_PREVIEW_IMAGES if surveyed.needs_centring else PREVIEW_IMAGES
    subset = _subset(stack, most)
    return subset if len(stack) >= 3 * len(subset) or surveyed.needs_centring else None


def fit_preview(subset: Stack, surveyed: Survey, runner: Runner) -> FittedPCA:
    """Fit a subset quickly, on a coarse band alone."""
    band = FitBand(surveyed.preprocessor.up_to(_PREVIEW_CYCLES), is_preview=True)
    return steerable_pca(subset, surveyed, band, runner)


def _subset(stack: Stack, most: int) -> Stack:
    return stack.spread(min(most, max(100, _PREVIEW_PIXELS // min(stack.shape[1:]) ** 2)))


def _notes(stack: Stack, surveyed: Survey, sums: StackSums, spectrum: Spectrum) -> tuple[str, ...]:
    """Return the notes for the user on the preprocessing, the outliers and any symmetry."""
    preprocessor = surveyed.preprocessor
    return (
        *preprocessor.describe(surveyed.settings, stack.metadata),
        *surveyed.remarks,
        *preprocessor.outliers.describe(sums.outliers),
        *describe_count(sums.moments.count),
        *filter(None, [describe_symmetry(spectrum)]),
    )
