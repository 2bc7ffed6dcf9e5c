"""A look at a few hundred images from all over the stack, to decide how to prepare them all."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from napari_fbspca.core.imaging import background, extent, photons
from napari_fbspca.core.imaging.background import has_pools
from napari_fbspca.core.imaging.extent import Extent, particle_extent
from napari_fbspca.core.types import Images
from napari_fbspca.errors import InputError
from napari_fbspca.io.images import mrc
from napari_fbspca.io.images.files import has_suffix
from napari_fbspca.io.kinds import kind_of_source
from napari_fbspca.io.metadata import Applied
from napari_fbspca.io.notes import Doubt
from napari_fbspca.io.picks.boxes import Boxes
from napari_fbspca.io.plausibility import doubts_of_content
from napari_fbspca.io.stack import Stack
from napari_fbspca.kinds import (
    AFM,
    CRYO,
    FLUORESCENCE,
    LOCALISATIONS,
    MATERIALS,
    STAIN,
    Kind,
    kind_named,
)
from napari_fbspca.pipeline.micrographs.rings import particles_show_rings
from napari_fbspca.pipeline.preprocessing.batch import read_central_squares
from napari_fbspca.pipeline.preprocessing.centre_search import learn_search, should_search
from napari_fbspca.pipeline.preprocessing.centring import Centring
from napari_fbspca.pipeline.preprocessing.ctf_correction import MISSING_CTF, CtfCorrection
from napari_fbspca.pipeline.preprocessing.geometry import (
    Geometry,
    binned_side,
    check_limits,
    radius_range,
)
from napari_fbspca.pipeline.preprocessing.grey_scale import GreyScale
from napari_fbspca.pipeline.preprocessing.noise_sample import background_start, measure_noise
from napari_fbspca.pipeline.preprocessing.outlier_repair import OutlierRepair
from napari_fbspca.pipeline.preprocessing.photon_counts import PhotonCounts
from napari_fbspca.pipeline.preprocessing.preprocessor import Preprocessor
from napari_fbspca.pipeline.preprocessing.sample import (
    FEW_IMAGES,
    LABEL,
    SAMPLE_IMAGES,
    read_sample,
    usable_images,
)
from napari_fbspca.pipeline.preprocessing.settings import FitSettings
from napari_fbspca.pipeline.preprocessing.smooth_background import SmoothBackground
from napari_fbspca.pipeline.running.runner import Runner

_MOST_PIXELS = 2**26  # Bounds a larger sample to what is read in a fraction of a second.
_COARSE_SIDE = 64  # In pixels. Tuned: images that are binned to this side still show the radius.
# A radius under this fraction of the estimate cuts the particles. Tuned: the estimate has a margin,
# so a slightly smaller radius does no harm.
_MIN_RADIUS_FRACTION = 0.75
# Scan lines make rows so many times as uneven as columns. Tuned: AFM images of DNA origami have 7,
# and seven sets from cameras have under 1.2.
_SCAN_LINES = 3
# Particles in ice add less than this to the variance of the noise. Tuned: simulated ones at
# an SNR of 1/20 add 0.1.
_FAINT = 0.5
_MOST_GUESSED_PIXELS = 2**20  # Bounds the time that a guess takes.
# Bounds the images that are tested for their kind, and for uneven grey scales. They include five of
# a micrograph that has a fiftieth of the particles.
_TESTED_IMAGES = 256


def estimate_extent(
    preprocessor: Preprocessor,
    stack: Stack,
    sample: Stack,
    settings: FitSettings,
    kind: Kind,
    runner: Runner,
) -> Extent | None:
    """Estimate the particles' extent in input pixels, or return None if no particles show."""
    coarse = preprocessor.with_geometry(side=min(preprocessor.geometry.side, _COARSE_SIDE))
    affordable = min(len(stack), max(len(sample), _MOST_PIXELS // min(stack.shape[1:]) ** 2))
    if settings.radius is not None:
        preprocessor, sample = coarse, sample.spread(FEW_IMAGES)
    elif len(sample) < min(len(stack), SAMPLE_IMAGES / 2):
        # A faint rim takes as many images in a large box as in a small one, but not their detail.
        preprocessor, sample = coarse, stack.spread(min(affordable, SAMPLE_IMAGES))
    images = usable_images(preprocessor.prepare, sample, runner)
    is_filled = not kind.is_embedded and background.is_filled(images)
    found = particle_extent(images, is_filled=is_filled, has_ctf=kind.may_have_ctf)
    return found and found.scaled(preprocessor.geometry.binning)


def doubts_of_radius(radius: float, estimate: float, mask: float, side: int) -> Iterator[str]:
    """Yield a note if a radius exceeds the images' mask, or is far under the estimated one."""
    if radius > mask + 1:
        yield f"The images are masked at {mask:.0f} px; a radius past that keeps noise."
    elif radius < _MIN_RADIUS_FRACTION * estimate < _MIN_RADIUS_FRACTION * (side // 2):
        yield Doubt(f"The particles seem to reach {estimate:g} px, so this radius cuts them.")


def kind_in_files(stack: Stack) -> Kind | None:
    """Return the kind that a stack's files imply, if any."""
    if stack.metadata.ctf is not None or stack.metadata.ctf_problem:
        return CRYO
    first = stack.sources[0]
    return kind_of_source(
        first.micrograph.source if isinstance(first, Boxes) else first, stack.pixel_size
    )


def kind_in_pixels(images: Images, stack: Stack, shows_rings: Callable[[], bool]) -> Kind:
    """Guess a stack's kind from some of its raw (n, side, side) images.

    `shows_rings` looks for Thon rings in it.
    """
    images = images[:: 1 + images.size // _MOST_GUESSED_PIXELS]
    if _has_scan_lines(images):
        return AFM
    if photons.recognise(images) is not None:
        return LOCALISATIONS if np.mean(images == 0) > 0.5 else FLUORESCENCE
    if has_pools(images[:64]):
        return STAIN
    margin = background.margin(images.shape[-1])
    images = images - np.median(images[:, margin], axis=1)[:, None, None]
    noise = np.sqrt([background.robust_variance(image[margin]) or 1 for image in images])
    images /= noise[:, None, None]
    is_faint = np.median(np.mean(images[:, ~margin] ** 2, axis=1)) < 1 + _FAINT
    is_from_em = stack.list_checksum is not None or (
        stack.path and has_suffix(stack.path, mrc.SUFFIXES)
    )
    is_in_ice = is_faint and (
        is_from_em or not (background.is_filled(images) or background.is_cluttered(images, margin))
    )
    return CRYO if is_in_ice or shows_rings() else MATERIALS


def _has_scan_lines(images: Images) -> bool:
    """Tell whether whole rows step up and down far more than whole columns do."""
    rows, columns = (
        np.mean(np.sign(np.diff(turned[:64], axis=1)).mean(axis=2) ** 2)
        for turned in (images, images.swapaxes(1, 2))
    )
    return bool(rows > _SCAN_LINES * columns)


@dataclass(frozen=True, eq=False)
class Survey:
    """The preprocessing that a stack needs, with what the user should know about it."""

    settings: FitSettings
    kind: Kind
    preprocessor: Preprocessor
    remarks: tuple[str, ...]  # doubts, and what will not be done, in words
    needs_centring: bool  # the search for centres is still to be learnt
    is_rough: bool = False  # it was estimated for another radius, and suits only a preview

    def adapted(self, stack: Stack, settings: FitSettings) -> "Survey | None":
        """Return this survey for other settings, or None if more than a given radius differs."""
        if settings == self.settings:
            return self
        if settings.radius is None or replace(self.settings, radius=settings.radius) != settings:
            return None
        check_limits(stack, settings)
        preprocessor = self.preprocessor.with_geometry(radius=float(settings.radius))
        return replace(self, settings=settings, preprocessor=preprocessor, is_rough=True)

    def with_centring(self, stack: Stack, runner: Runner) -> "Survey":
        """Learn the search for centres, if the survey calls for one."""
        if not self.needs_centring:
            return self
        preprocessor, remarks = self.preprocessor, self.remarks
        insist = self.settings.centre == "align"
        matcher = learn_search(preprocessor, stack, runner, insist=insist)
        if matcher is None and insist:
            remarks += ("The search for centres found no particles to centre by.",)
        centring = Centring(preprocessor.centring.use_origins, matcher)
        preprocessor = replace(preprocessor, centring=centring)
        return replace(self, preprocessor=preprocessor, remarks=remarks, needs_centring=False)


def survey(
    stack: Stack,
    settings: FitSettings,
    runner: Runner,
    on_radius: Callable[[Preprocessor], object] = id,
) -> Survey:
    """Estimate every preprocessing step, except the slower `Survey.with_centring`.

    `on_radius` gets the steps as soon as their geometry is settled.
    """
    ctf = CtfCorrection.estimate(stack.metadata, settings.ctf)
    check_limits(stack, settings)
    sample = read_sample(stack, runner)
    images, shows_rings = varied_images(sample), cache(partial(_shows_rings, stack, runner))
    given = kind_named(settings.kind) or stack.kind
    kind = given or kind_in_files(stack) or kind_in_pixels(images, stack, shows_rings)
    steps = _real_space_steps(sample, images, settings, ctf, kind)
    del images
    normalised, side = usable_images(steps.normalise, sample, runner), min(stack.shape[1:])
    mask = np.inf if steps.counts else extent.mask_radius(normalised[:64])

    reach = estimate_extent(steps, stack, sample, settings, kind, runner)
    low, high = radius_range(side, settings.binning)
    estimate = int(np.clip(min(reach.radius if reach else high, mask), low, high))
    radius = float(settings.radius or estimate)
    on_radius(steps := steps.with_geometry(radius=radius))
    grey = steps.grey_scale.refined(normalised, radius, has_particles=reach is not None)
    steps = replace(steps, grey_scale=grey)
    del normalised

    remarks = [
        f"Kind: {kind.title}{'' if given else ', guessed'}.",
        *stack.notes,
        *(doubts_of_content(stack.sources) if stack.opened is None else ()),
        *ctf.remarks_on_flags(stack.metadata.applied),
        *doubts_of_radius(radius, estimate, mask, side),
        *ctf.doubts_of_defocus(lambda: steps.normalise(sample)),
    ]
    lacks_ctf = settings.ctf == "auto" and stack.metadata.ctf is None and kind.may_have_ctf
    if lacks_ctf and stack.metadata.applied is not Applied.CORRECTION and shows_rings():
        remarks.append(MISSING_CTF)
    if steps.counts is not None:
        prepared = usable_images(steps.prepare, sample.spread(FEW_IMAGES), runner)
        counts = steps.counts.with_temperature(prepared, steps.grey_scale, steps.geometry)
        steps = replace(steps, counts=counts)
    else:
        annulus = background_start(reach, radius, side), mask
        found = measure_noise(
            steps, stack, sample, annulus, kind, runner, may_whiten=settings.whiten
        )
        steps = replace(steps, whitening=found)
        remarks += filter(None, [steps.whitening.remark])
    searches = should_search(steps, settings, sample, len(stack), runner)
    return Survey(settings, kind, steps, tuple(remarks), searches)


def _shows_rings(stack: Stack, runner: Runner) -> bool:
    (verdict,) = runner.map(LABEL, particles_show_rings, [stack])  # so that Cancel works meanwhile
    return verdict


def varied_images(sample: Stack) -> Images:
    """Return the central squares of up to `_TESTED_IMAGES` of the sample that are not constant."""
    for part in sample.spread(_TESTED_IMAGES), sample:
        images, low, high = read_central_squares(part)
        if (is_varied := low < high).any():
            return images if is_varied.all() else np.asarray(images[is_varied])
    raise InputError(
        "its images are constant: every pixel has the same value. "
        "Check that the particles were extracted properly."
    )


def _real_space_steps(
    sample: Stack, images: Images, settings: FitSettings, ctf: CtfCorrection, kind: Kind
) -> Preprocessor:
    """Estimate what needs no radius: grey scales, outliers, photon counts and pools of stain."""
    few, side = images[:: 1 + len(images) // 65], images.shape[-1]
    grey, outliers = GreyScale.estimate(few), OutlierRepair()
    noise = "gaussian" if settings.noise == "auto" and not kind.may_be_counts else settings.noise
    counts = PhotonCounts.estimate(sample, noise, ctf.mode)
    if counts is None:  # The noise of counts follows their brightness, and not a grey scale.
        grey = grey.evened(images)
    few = few / grey.relative_scales(few)[:, None, None]
    if settings.remove_outliers:
        outliers = OutlierRepair.estimate(few, grey.scale, kind)
    is_pooled = settings.whiten and kind.is_embedded and not counts and has_pools(few)
    return Preprocessor(
        Geometry(sample.shape[1:], binned_side(side, settings.binning), side / 2),
        grey,
        outliers.for_counts(counts.photons, grey.scale) if counts else outliers,
        counts,
        SmoothBackground() if is_pooled else None,
        ctf=ctf,
        centring=Centring(settings.centre != "off" and sample.metadata.origins is not None),
        least_squares=settings.least_squares,
    )
