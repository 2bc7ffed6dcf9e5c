"""The pass over a stack that gives its moments, and the band of frequencies that it covers.

In a large box most frequencies hold only noise. A sample is expanded in all functions. It shows
where the signal ends, and it stands in for the whole stack past that. A very large disk has too
many functions even for a sample, so its finest are measured only if signal nears them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from napari_fbspca.core.basis.functions import Basis
from napari_fbspca.core.imaging.outliers import LISTED, Outliers
from napari_fbspca.core.pca.moments import Moments
from napari_fbspca.core.pca.signal_band import OuterBand, outgrows, signal_cycles
from napari_fbspca.core.pca.spectrum import Spectrum, ctf_gains
from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.pca.denoise import KeptBatches
from napari_fbspca.pipeline.preprocessing.preprocessor import Preprocessor
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.pipeline.running.transforms import basis_for

DECOMPOSING = "Finding the components"
PREVIEW_IMAGES = 2000
"""The most images in a quick preview, and so the fewest that a fit takes if it is stopped early."""

# All these constants were tuned for speed, on simulated ribosomes of 129 and 256 px.

# Tuned: the size of the sample, in pixels over all its images.
_SAMPLE_PIXELS = 2**24
# Tuned: the fewest and the most images in the sample.
_SAMPLE_IMAGES = 192, 512
# Tuned: a stack of under so many times the sample's images is expanded in all functions.
_FEWEST_SAMPLES = 4
# Tuned: a disk with a radius of fewer pixels is expanded in all functions.
_SMALLEST_RADIUS = 32
# Tuned: the narrowest band, in cycles per radius.
_FEWEST_CYCLES = 8
# Tuned: the factor by which a band is widened, since a stack shows finer detail than its sample.
_MARGIN = 1.5
# Derived: past this radius in pixels, the tables of all functions take over 100 MB, and seconds.
_LARGE_RADIUS = 128
# The band that is first measured in such a disk, in cycles per radius. Derived: that is 3 Å for a
# particle 200 Å across, finer than the covariance of noisy particles shows.
_MEASURED_CYCLES = 32


@dataclass(frozen=True, eq=False)
class StackSums:
    """The moments and the outlier counts of some images, which add over batches."""

    moments: Moments
    outliers: Outliers

    def __add__(self, other: "StackSums") -> "StackSums":
        return StackSums(self.moments + other.moments, self.outliers + other.outliers)


def sum_moments(
    stack: Stack,
    preprocessor: Preprocessor,
    runner: Runner,
    kept: KeptBatches | None = None,
    *,
    is_part: bool = False,
    on_sums: Callable[[StackSums], object] = id,
) -> StackSums:
    """Expand every image, and sum its coefficients and products (Algorithm 1, steps 3 to 5).

    Too few images for a covariance are refused, unless the stack `is_part` of a larger one. The
    pass may stop early. `on_sums` gets the running sums after each batch.
    """
    preprocessor.geometry.sampling.transform(runner)  # built here, where its progress is shown
    if kept:
        kept.clear()
    task = partial(_sum_batch, preprocessor, kept)
    sums = runner.total("Analysing", task, stack, PREVIEW_IMAGES, on_sums)
    if sums.moments.count < 2 and not is_part:
        raise InputError("fewer than 2 of its images are sound. Check the extraction.")
    return sums


def decompose(
    moments: Moments,
    preprocessor: Preprocessor,
    runner: Runner,
    outer_noise: Sequence[tuple[Array, int]] = (),
) -> Spectrum:
    """Find the eigenvectors, the noise variance and the ranks (Algorithm 1, steps 6 and 8).

    `outer_noise` holds the eigenvalues and the sample count of each block past the band.
    """
    geometry, shot_noise = preprocessor.geometry, None
    basis = geometry.sampling.basis()
    if counts := preprocessor.counts:
        grey = preprocessor.grey_scale
        shot_noise = counts.shot_noise(basis, moments.mean(), grey, geometry.binning)
    gains, sizes = gains_and_sizes(moments, preprocessor, basis)
    mapper, most_noise = runner.mapper(DECOMPOSING), preprocessor.whitening.most_noise
    return Spectrum.of(moments, gains, mapper, sizes, shot_noise, outer_noise, most_noise)


def gains_and_sizes(
    moments: Moments, preprocessor: Preprocessor, basis: Basis
) -> tuple[list[Array], list[int]]:
    """Return each k's gains, and its number of functions in which the images have any power.

    The gains are the factors that undo the CTF and the whitening, one for each function.
    """
    whitening, radius = preprocessor.whitening, preprocessor.geometry.binned_radius
    frequencies = [cycles / radius for cycles in basis.cycles]
    pairs = zip(ctf_gains(moments, frequencies), frequencies, strict=True)
    gains = [gain / whitening.at(frequency) for gain, frequency in pairs]
    return gains, [int(np.sum(own <= whitening.band_limit)) for own in frequencies]


def _sum_batch(
    preprocessor: Preprocessor, kept: KeptBatches | None, stack: Stack, start: int
) -> StackSums:
    batch = preprocessor.prepare(stack)
    left_out = np.asarray(stack.numbers)[~batch.usable].tolist()
    outliers = Outliers(
        batch.hot_pixels, int(batch.streaked.sum()), len(left_out), tuple(left_out[:LISTED])
    )
    observed = preprocessor.expand(batch)
    if kept:
        kept.put(start, preprocessor.geometry, batch, observed)
    return StackSums(Moments.of(observed.select(batch.usable)), outliers)


@dataclass(frozen=True, eq=False)
class FitBand:
    """The band of frequencies in which a fit expands the whole stack.

    A sample supplies the components past the band, as far as it was measured itself. Any further
    ones are taken to be noise. A preview's model ends with the band.
    """

    preprocessor: Preprocessor  # prepares images on that band
    sample: Moments | None = None  # the sample's moments, on a wider band
    sampled_cycles: float = math.inf  # the limit of that band, in cycles per radius
    is_preview: bool = False

    def up_to(self, cycles: float) -> Self:
        """Return the band up to `cycles` per radius, or the sample's if that saves too little."""
        narrowed = self.preprocessor.up_to(cycles)
        if narrowed.geometry.cycles < self.sampled_cycles:
            return replace(self, preprocessor=narrowed)
        return type(self)(self.preprocessor.up_to(self.sampled_cycles))

    def basis(self, runner: Runner | None = None) -> Basis:
        """Return the basis of the model."""
        geometry = self.preprocessor.geometry
        cycles = geometry.cycles if self.is_preview else math.inf
        return basis_for(geometry.binned_radius, cycles, runner)

    def outer(self, inner: Moments, runner: Runner) -> OuterBand | None:
        """Decompose the sample past the band, given the whole stack's moments within it."""
        if self.sample is None:
            return None
        basis = self.preprocessor.up_to(self.sampled_cycles).geometry.sampling.basis()
        gains, sizes = gains_and_sizes(self.sample, self.preprocessor, basis)
        return OuterBand.of(self.sample, gains, sizes, inner, runner.mapper(DECOMPOSING))

    def widened_for(self, spectrum: Spectrum) -> Self | None:
        """Return a wider band if the whole stack's spectrum has signal at the edge of this one."""
        geometry = self.preprocessor.geometry
        if self.is_preview or math.isinf(geometry.cycles):
            return None
        if not outgrows(spectrum, geometry.sampling.basis().cycles, geometry.cycles):
            return None
        return self.up_to(math.inf if self.sample is None else _MARGIN * geometry.cycles)

    def completed(self, spectrum: Spectrum, basis: Basis) -> Spectrum:
        """Extend a spectrum to the functions of the model's basis that were not measured."""
        if not self._has_unmeasured_functions:
            return spectrum
        whitening = [self.preprocessor.whitening.at(block.frequencies) for block in basis.radial]
        return OuterBand.of_noise(spectrum, whitening).around(spectrum)

    def describe(self) -> list[str]:
        if not self._has_unmeasured_functions:
            return []
        wavelength = self.preprocessor.geometry.radius / self._measured_cycles
        return [
            f"Band: the signal ends before {wavelength:.1f} px; finer detail is taken for noise."
        ]

    @property
    def _has_unmeasured_functions(self) -> bool:
        return not self.is_preview and math.isfinite(self._measured_cycles)

    @property
    def _measured_cycles(self) -> float:
        return self.preprocessor.geometry.cycles if self.sample is None else self.sampled_cycles


def on_measured_band(preprocessor: Preprocessor) -> Preprocessor:
    """Return the steps for the band that a fit measures first: all, unless the disk is large."""
    is_large = preprocessor.geometry.binned_radius > _LARGE_RADIUS
    return preprocessor.up_to(_MEASURED_CYCLES) if is_large else preprocessor


def choose_band(stack: Stack, preprocessor: Preprocessor, runner: Runner) -> FitBand:
    """Return the band that holds a sample's signal, or a wider one if that would save little."""
    geometry, preprocessor = preprocessor.geometry, on_measured_band(preprocessor)
    count = int(np.clip(_SAMPLE_PIXELS // geometry.side**2, *_SAMPLE_IMAGES))
    is_large = geometry.binned_radius >= _SMALLEST_RADIUS and len(stack) >= _FEWEST_SAMPLES * count
    if not is_large or math.isinf(preprocessor.up_to(_FEWEST_CYCLES).geometry.cycles):
        return FitBand(preprocessor)
    sample = sum_moments(stack.spread(count), preprocessor, Runner(runner.progress)).moments
    basis = preprocessor.geometry.sampling.basis()
    cycles = signal_cycles(decompose(sample, preprocessor, runner), basis.cycles)
    sampled = FitBand(preprocessor, sample, preprocessor.geometry.cycles)
    return sampled.up_to(max(_FEWEST_CYCLES, _MARGIN * cycles))
