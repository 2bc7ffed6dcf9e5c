"""From raw images to coefficients, and from prepared images back to the input's units."""

from dataclasses import dataclass, replace

import numpy as np

from napari_fbspca.core import fourier
from napari_fbspca.core.alignment import Aligner
from napari_fbspca.core.basis.transform import Transform
from napari_fbspca.core.grid import central_square, embed, radii
from napari_fbspca.core.imaging import background, ctf, noise, outliers
from napari_fbspca.core.pca.moments import Observed
from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.pca.settings import CtfMode

_CTF_SAMPLES_PER_PIXEL = 12  # of radius: the radial CTF is looked up in a table this fine


@dataclass(frozen=True, eq=False)
class Batch:
    """Prepared images, and what it takes to undo the preparation."""

    images: Array  # (n, side, side), around zero and of order one
    levels: Array  # the background that was taken off each, in the input's units
    shifts: Array | None  # the (right, down) that centred each, in binned pixels
    ctf: Array | None
    usable: Array
    hot_pixels: int

    def only_usable(self) -> "Batch":
        if self.usable.all():
            return self
        arrays = {k: v[self.usable] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Preparation:
    """What is done to every image, as decided by the survey. Lengths are in input pixels."""

    shape: tuple[int, int]
    side: int  # of the prepared images: the central square, binned
    radius: float
    level: float
    scale: float
    level_varies: bool = False
    outlier_limit: float | None = None
    ctf: CtfMode = "off"
    use_origins: bool = False
    whitening: Array | None = None  # at `noise.FREQUENCIES`
    aligner: Aligner | None = None
    least_squares: bool = False

    @property
    def binning(self) -> float:
        return min(self.shape) / self.side

    @property
    def binned_shape(self) -> tuple[int, int]:
        return round(self.shape[0] / self.binning), round(self.shape[1] / self.binning)

    @property
    def binned_radius(self) -> float:
        return self.radius / self.binning

    @property
    def corrects_amplitudes(self) -> bool:
        return self.ctf in ("full", "flipped", "premultiplied")

    def whitening_at(self, frequencies: Array) -> Array:
        if self.whitening is None:
            return np.ones_like(frequencies)
        return np.asarray(np.interp(frequencies, noise.FREQUENCIES, self.whitening))

    def prepare(self, stack: Stack) -> Batch:
        batch = self.normalise(stack)
        flips = batch.ctf is not None and self.ctf in ("full", "flip")
        filters = flips or self.whitening is not None or self.aligner is not None
        if not filters and batch.shifts is None and self.binning == 1:
            return batch
        spectra, shifts = fourier.resize(fourier.forward(batch.images), self.side), batch.shifts
        if flips or self.whitening is not None:
            spectra *= self._filter(batch.ctf if flips else None)
        if shifts is not None:
            fourier.shift(spectra, shifts)
        if self.aligner is not None:
            found = self.aligner.find(spectra)
            fourier.shift(spectra, found)
            shifts = found if shifts is None else shifts + found
        return replace(batch, images=fourier.backward(spectra), shifts=shifts)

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
            hot_pixels, usable = outliers.repair(images, low, high, self.outlier_limit)
        if self.level_varies:
            offsets = background.levels(images, radii(min(self.shape)) >= self.radius)
            images -= offsets[:, None, None]
            levels += self.scale * offsets
        origins = stack.metadata.origins if self.use_origins else None
        shifts = origins / self.binning if origins is not None and origins.any() else None
        parameters = None if self.ctf == "off" else stack.metadata.ctf
        return Batch(images, levels, shifts, parameters, usable, hot_pixels)

    def expand(self, batch: Batch, transform: Transform, blocks: int | None = None) -> Observed:
        """Algorithm 1, step 3; weighted by each particle's |CTF| if that is corrected."""
        if self.least_squares:
            coefficients = transform.least_squares(batch.images)[:blocks]
        else:
            coefficients = transform.analyse(batch.images, blocks)
        if batch.ctf is None or not self.corrects_amplitudes:
            return Observed(coefficients)
        steps = int(_CTF_SAMPLES_PER_PIXEL * self.binned_radius)
        premultiplied = self.ctf == "premultiplied"
        frequencies = np.linspace(0, 0.5 / self.binning, steps + 1)
        table = ctf.radial_magnitude(batch.ctf, frequencies, rms=premultiplied)
        power = []
        for block, functions in zip(coefficients, transform.basis.radial, strict=False):
            magnitude = table[np.rint(2 * steps * functions.frequencies).astype(int)]
            if not premultiplied:
                block *= magnitude[:, None]
            power.append(magnitude**2)
        return Observed(coefficients, power)

    def restore(self, images: Array, batch: Batch, *, binned: bool = False) -> Array:
        """Put prepared images, which may be overwritten, in register with the batch's raw ones."""
        shape = self.binned_shape if binned else self.shape
        if batch.shifts is not None or min(shape) != self.side:
            spectra = fourier.forward(images)
            if batch.shifts is not None:
                fourier.shift(spectra, -batch.shifts)
            images = fourier.backward(fourier.resize(spectra, min(shape)))
        # A frame that was left out shows its level alone, never the mean of the others.
        images *= (self.scale * batch.usable).astype(np.float32)[:, None, None]
        images = embed(images, shape)
        images += batch.levels[:, None, None]
        return images

    def with_ctf(self, images: Array, batch: Batch) -> Array:
        """Denoised, prepared images, given back the CTF that the raw ones have."""
        if batch.ctf is None:
            return images
        rows, columns = (f / self.binning for f in fourier.frequencies(self.side))
        as_recorded = {
            "full": np.positive,
            "flip": np.sign,
            "flipped": np.abs,
            "premultiplied": np.square,
        }
        transfer = as_recorded[self.ctf](ctf.evaluate(batch.ctf, rows, columns))
        return fourier.backward(fourier.forward(images) * transfer)

    def _filter(self, parameters: Array | None) -> Array:
        """Whitening, with each particle's phases flipped if there are CTF parameters."""
        whitening = self.whitening_at(fourier.magnitudes(self.side)).astype(np.float32)
        if parameters is None:
            return whitening
        rows, columns = (f / self.binning for f in fourier.frequencies(self.side))
        signs = ctf.oscillation(parameters, rows, columns)
        return np.copysign(whitening, signs, out=signs)


def read_squares(stack: Stack) -> tuple[Array, Array, Array]:
    """The central square of each image, with its lowest and highest value."""
    images = np.ascontiguousarray(stack[:, *central_square(stack.shape)])
    low, high = images.min(axis=(1, 2)), images.max(axis=(1, 2))
    finite = np.isfinite(low) & np.isfinite(high)
    if not finite.all():
        raise InputError(
            f"{stack.name}: image {stack.numbers[int(finite.argmin())]} (counting from 0) has "
            "NaN or infinite pixels. Remove that image, or extract it again."
        )
    return images, low, high
