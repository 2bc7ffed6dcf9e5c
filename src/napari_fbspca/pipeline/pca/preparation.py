"""From raw images to coefficients, and from prepared images back to the input's units."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from napari_fbspca.core import fourier
from napari_fbspca.core.basis.functions import Basis
from napari_fbspca.core.grid import embed, radii
from napari_fbspca.core.imaging import background, ctf, noise, outliers, photons, streaks
from napari_fbspca.core.imaging.photons import Photons
from napari_fbspca.core.matching.band import Band, band_of
from napari_fbspca.core.matching.particles import Particles
from napari_fbspca.core.matching.search import COARSE_CYCLES, Matcher
from napari_fbspca.core.pca.moments import Observed
from napari_fbspca.core.pca.shot_noise import ShotNoise
from napari_fbspca.core.pca.spectrum import Spectrum
from napari_fbspca.core.types import Array, Images, Shifts
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.pca.batch import Batch, read_squares
from napari_fbspca.pipeline.pca.known_centres import KnownCentres
from napari_fbspca.pipeline.pca.sampling import Sampling
from napari_fbspca.pipeline.pca.settings import CtfMode
from napari_fbspca.pipeline.pca.version_one import VersionOneAligner

_WIDEST_WINDOW = 3.5  # in radii: the particle, and room to shift it; more only costs time
_FAINTEST_CTF = 0.02  # premultiplied images are not divided by less
_CTF_SAMPLES_PER_PIXEL = 12  # of radius: the radial CTF is looked up in a table this fine


@dataclass(frozen=True, eq=False)
class Preparation:
    """What is done to every image, as decided by the survey. Lengths are in input pixels."""

    shape: tuple[int, int]
    side: int  # of the central square, binned
    radius: float
    level: float
    scale: float
    level_varies: bool = False
    outlier_limit: float | None = None
    blanks_streaks: bool = False
    ctf: CtfMode = "off"
    mean_ctf: Array | None = None  # at `noise.FREQUENCIES`, for images that bring no CTF
    use_origins: bool = False
    whitening: Array | None = None  # at `noise.FREQUENCIES`
    band_limit: float = np.inf  # in cycles per binned pixel: the fit looks no further
    centring: Matcher | VersionOneAligner | None = None
    least_squares: bool = False
    photons: Photons | None = None  # if the noise is shot noise
    temperature: float = 1  # as `Particles` takes it
    cycles: float = math.inf  # per radius: finer detail is left out
    known_centres: KnownCentres = field(default_factory=KnownCentres)

    @property
    def binning(self) -> float:
        return min(self.shape) / self.side

    @property
    def binned_shape(self) -> tuple[int, int]:
        return round(self.shape[0] / self.binning), round(self.shape[1] / self.binning)

    @property
    def binned_radius(self) -> float:
        return self.radius / self.binning

    @cached_property
    def sampling(self) -> Sampling:
        return Sampling(self.side, self.binned_radius, self.cycles)

    def up_to(self, cycles: float) -> "Preparation":
        """For a pass that needs no finer detail. Counts and least squares always take it all."""
        is_exact = (
            self.photons or self.least_squares or isinstance(self.centring, VersionOneAligner)
        )
        return self if is_exact else replace(self, cycles=self.sampling.up_to(cycles).cycles)

    @property
    def corrects_amplitudes(self) -> bool:
        return self.ctf in ("full", "flipped", "premultiplied")

    def whitening_at(self, frequencies: Array) -> Array:
        return _looked_up(self.whitening, frequencies)

    def with_mean_ctf(self, spectrum: Spectrum, basis: Basis) -> "Preparation":
        known = basis.radial[0].frequencies, spectrum.blocks[0].transfer
        return replace(self, mean_ctf=np.interp(noise.FREQUENCIES, *known))

    def with_temperature(self, counts: Images) -> "Preparation":
        """Measured on prepared images."""
        stabilised = self._stabilised(counts)
        rim = self.side // 2 - (window := self.band(COARSE_CYCLES).side) // 2
        stabilised = stabilised[:, rim : rim + window, rim : rim + window]
        return replace(self, temperature=photons.concentration(stabilised))

    def shot_noise(self, basis: Basis, mean: Array) -> ShotNoise | None:
        """Of prepared images whose radial mean has these coefficients."""
        if self.photons is None:
            return None
        photon = self.photons.gain / self.scale / self.binning**2
        return ShotNoise.under(basis, mean, self._pedestal, photon)

    def prepare(self, stack: Stack) -> Batch:
        """Its images are on the grid of `sampling`."""
        batch = self.normalise(stack)
        batch = replace(batch, images=self.sampling.shrunk(batch.images))
        flips = batch.ctf is not None and self.ctf in ("full", "flip")
        if flips or self.whitening is not None or batch.shifts is not None:
            spectra = fourier.forward(batch.images)
            if flips or self.whitening is not None:
                spectra *= self._filter(batch.ctf if flips else None)
            if batch.shifts is not None:
                self.sampling.shift(spectra, batch.shifts)
            batch = replace(batch, images=fourier.backward(spectra))
        if isinstance(self.centring, Matcher):
            search = partial(self._search, self.centring, batch)
            return self.moved(batch, self.known_centres.of(stack, batch.shifts, search))
        return self.moved(batch, self.centring.find(batch.images)) if self.centring else batch

    def moved(self, batch: Batch, shifts: Shifts) -> Batch:
        """Centred further."""
        total = shifts if batch.shifts is None else batch.shifts + shifts
        return replace(batch, images=self.sampling.shifted(batch.images, shifts), shifts=total)

    def normalise(self, stack: Stack) -> Batch:
        """The steps in real space: scale, background level, outliers."""
        images, low, high = read_squares(stack)
        blank = low == high
        levels = np.where(blank, low, np.float32(self.level))
        images -= levels[:, None, None]
        images *= np.float32(1 / self.scale)
        hot_pixels, usable = 0, np.ones(len(images), bool)
        if self.outlier_limit is not None:
            low, high = (low - levels) / self.scale, (high - levels) / self.scale
            hot_pixels, usable = outliers.repair(
                images, low, high, self.outlier_limit, has_spots=self.photons is not None
            )
        streaked = streaks.blank_streaks(images) if self.blanks_streaks else np.zeros_like(usable)
        if self.level_varies:
            offsets = background.levels(images, radii(min(self.shape)) >= self.radius)
            images -= offsets[:, None, None]
            levels += self.scale * offsets
        origins = stack.metadata.origins if self.use_origins else None
        shifts = origins / self.binning if origins is not None and origins.any() else None
        parameters = None if self.ctf == "off" else stack.metadata.ctf
        return Batch(images, levels, shifts, parameters, usable, hot_pixels, streaked)

    def expand(self, batch: Batch, blocks: int | None = None) -> Observed:
        """Algorithm 1, step 3; weighted by each particle's |CTF| if that is corrected."""
        transform = self.sampling.transform()
        if self.least_squares:
            coefficients = transform.least_squares(batch.images)[:blocks]
        else:
            coefficients = transform.analyse(batch.images, blocks)
        if batch.ctf is None or not self.corrects_amplitudes:
            return Observed(coefficients)
        steps = int(_CTF_SAMPLES_PER_PIXEL * transform.basis.radius)
        premultiplied = self.ctf == "premultiplied"
        frequencies = np.linspace(0, 0.5 * self.sampling.zoom / self.binning, steps + 1)
        table = ctf.radial_magnitude(batch.ctf, frequencies, rms=premultiplied)
        power = []
        for block, functions in zip(coefficients, transform.basis.radial, strict=False):
            magnitude = table[np.rint(2 * steps * functions.frequencies).astype(int)]
            if not premultiplied:
                block *= magnitude[:, None]
            power.append(magnitude**2)
        return Observed(coefficients, power)

    def band(self, cycles: float) -> Band:
        """To match on, up to so many cycles per radius."""
        window = min(self.side, 2 * math.ceil(_WIDEST_WINDOW * self.binned_radius / 2))
        return band_of(window, self.binned_radius, cycles)

    def particles(self, batch: Batch, band: Band, *, linear: bool = False) -> Particles:
        """For the matcher. A dead frame is an empty box.

        Counts are stabilised, unless they must stay `linear` in the density, as a map's must.
        """
        is_stabilised = self.photons is not None and not linear
        images = self._stabilised(batch.images) if is_stabilised else batch.images
        values = band.spectra(images, self.sampling.zoom) * batch.usable[:, None]
        columns, rows = band.waves.T / band.side
        magnitudes = self._ctf_magnitudes(batch, rows, columns)
        if self.ctf == "premultiplied":
            values /= magnitudes.clip(_FAINTEST_CTF)
        return Particles(
            values, magnitudes * self.whitening_at(np.hypot(rows, columns)), self.temperature
        )

    def as_prepared(self, clean: Images, batch: Batch) -> Images:
        """What `prepare` would make of these particles, if there were no noise."""
        if self.whitening is None and not self.corrects_amplitudes:
            return clean
        rows, columns = self.sampling.frequencies
        factors = self._ctf_magnitudes(batch, rows, columns)
        factors = factors**2 if self.ctf == "premultiplied" else factors
        whitening = self.whitening_at(self.sampling.magnitudes)
        return fourier.backward(fourier.forward(clean) * (factors * whitening))

    def restore(self, images: Array, batch: Batch, *, binned: bool = False) -> Array:
        """Put prepared images, which may be overwritten, in register with the batch's raw ones."""
        shape = self.binned_shape if binned else self.shape
        if batch.shifts is not None:
            images = self.sampling.shifted(images, -batch.shifts)
        # A frame that was left out shows its level alone, never the mean of the others.
        images *= (self.scale * batch.usable).astype(np.float32)[:, None, None]
        images = self.sampling.enlarged(images, min(shape), is_disk=batch.shifts is None)
        images = embed(images, shape)
        images += batch.levels[:, None, None]
        return self.lit(images)

    def lit(self, images: Images) -> Images:
        """Images in the input's units, with no less than no light."""
        return images if self.photons is None else images.clip(min(self.photons.zero, self.level))

    def with_ctf(self, images: Array, batch: Batch) -> Array:
        """Denoised, prepared images, given back the CTF that the raw ones have."""
        if batch.ctf is None:
            return images
        rows, columns = (f / self.binning for f in self.sampling.frequencies)
        as_recorded = {
            "full": np.positive,
            "flip": np.sign,
            "flipped": np.abs,
            "premultiplied": np.square,
        }
        transfer = as_recorded[self.ctf](ctf.evaluate(batch.ctf, rows, columns))
        return fourier.backward(fourier.forward(images) * transfer)

    def _search(self, centring: Matcher, batch: Batch) -> Shifts:
        return centring(self.particles(batch, centring.templates.band)).expected_shifts

    @property
    def _pedestal(self) -> float:
        """The light of the background, which the level has taken off."""
        return max(0, self.level - self.photons.zero) / self.scale if self.photons else 0

    def _stabilised(self, counts: Images) -> Images:
        return photons.stabilised(fourier.forward(counts), self._pedestal, self.binned_radius)

    def _ctf_magnitudes(self, batch: Batch, rows: Array, columns: Array) -> Array:
        """(n or 1, ...): |CTF| where that is corrected, at frequencies of the prepared images."""
        if batch.ctf is not None and self.corrects_amplitudes:
            return np.abs(ctf.evaluate(batch.ctf, rows / self.binning, columns / self.binning))
        return _looked_up(self.mean_ctf, np.hypot(rows, columns))[None]

    def _filter(self, parameters: Array | None) -> Array:
        """Whitening, with each particle's phases flipped if there are CTF parameters."""
        whitening = self.whitening_at(self.sampling.magnitudes)
        if parameters is None:
            return whitening
        rows, columns = (f / self.binning for f in self.sampling.frequencies)
        signs = ctf.oscillation(parameters, rows, columns)
        return np.copysign(whitening, signs, out=signs)


def _looked_up(table: Array | None, frequencies: Array) -> Array:
    """A radial filter's float32 values; ones if there is none."""
    if table is None:
        return np.ones(frequencies.shape, np.float32)
    return np.asarray(np.interp(frequencies, noise.FREQUENCIES, table), np.float32)
