"""The result of a 2D classification, and denoising by its class averages."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from napari_fbspca.core.basis.steering import mirror, steer
from napari_fbspca.core.classes.averages import Averages
from napari_fbspca.core.classes.confidence import EMPTY, NO_CLASS
from napari_fbspca.core.classes.groups import grouped
from napari_fbspca.core.classes.residual import ResidualFilter
from napari_fbspca.core.grid import blank_wrapped, embed
from napari_fbspca.core.maps.reference import Projections
from napari_fbspca.core.matching.band import Band
from napari_fbspca.core.matching.matches import POSE_NATS, Matches
from napari_fbspca.core.pca.moments import Observed
from napari_fbspca.core.sharpening import Sharpening
from napari_fbspca.core.types import Array, Coefficients, Expansions, Images
from napari_fbspca.io.stack import Stack
from napari_fbspca.lengths import Ruler
from napari_fbspca.pipeline.classes.settings import ClassSettings
from napari_fbspca.pipeline.particle_table import Column, ParticleTable, quantity
from napari_fbspca.pipeline.pca.denoise import Denoiser
from napari_fbspca.pipeline.pca.fitted import Calibration, FittedPCA
from napari_fbspca.pipeline.preprocessing.batch import Batch
from napari_fbspca.pipeline.preprocessing.geometry import Sampling
from napari_fbspca.pipeline.preprocessing.preprocessor import Preprocessor
from napari_fbspca.wording import counted

BORROWS = (
    "This estimate borrows from other particles. A detail in it may come from them, "
    "and not from this particle."
)
CONFIDENCE = Column("confidence", "rlnParticleFigureOfMerit")
_DRAWN_AT_ONCE = 64  # Bounds how many averages are synthesised at a time.
# Tuned: the least band limit of the averages, in cycles per radius. At this frequency an angular
# error of 2° already blurs the rim.
_AVERAGED_CYCLES = 20
# Averages are sharpened up to this fraction of the frequency of their resolution. Nearer to that
# they are damped for their noise, and sharpening would undo it.
_SURE_FRACTION = 0.8


@dataclass(frozen=True, eq=False)
class ClassDenoiser(Denoiser):
    """A denoiser that uses class averages, and the plain Wiener filter where they fit badly."""

    averages: Averages | Projections  # a map's projections serve as class averages
    residual: ResidualFilter

    def coefficients(self, batch: Batch) -> Coefficients:
        """Return the Fourier-Bessel coefficients of a prepared batch's estimate by its classes."""
        matches, expected = self._expected(batch)
        clean = self.preprocessor.geometry.sampling.transform().analyse(expected)
        clean_residuals, strays = self.residual(self._residuals(batch, expected))
        for block, own in zip(clean, clean_residuals, strict=False):
            block += matches.presence * own
        plain_weight = self._plain_weight(matches, strays)
        clean = [block * (1 - plain_weight) for block in clean]
        for block, plain in zip(clean, super().coefficients(batch), strict=False):
            block += plain_weight * plain
        return clean

    def leftover_sums(self, stack: Stack, start: int) -> Array:
        """Return one batch's sums for the within-class variance; see `ResidualFilter`."""
        batch = self.preprocessor.prepare(stack)
        return self.residual.leftover_sums(self._residuals(batch, self._expected(batch)[1]))

    def _plain_weight(self, matches: Matches, strays: Array) -> Array:
        """Return the weight, from 0 to 1, of each particle's plain Wiener estimate in the result.

        It is high for a stray, and for a match with little more evidence than the search costs,
        which is often one of chance. It is low for an empty box, which so stays empty.
        """
        by_chance = POSE_NATS / (POSE_NATS + matches.log_evidence.clip(0))
        of_members = np.maximum(by_chance, self.residual.relative_error**2)
        plain_weight: Array = strays + (1 - strays) * matches.presence * of_members
        return plain_weight

    def _expected(self, batch: Batch) -> tuple[Matches, Images]:
        """Return the matches, and the posed averages at the particles' places in their boxes."""
        band, linear = self.averages.templates.band, isinstance(self.averages, Projections)
        particles = self.preprocessor.particles(batch, band, linear=linear)
        matches = self.averages.matcher(particles)
        centred = self.draw(self.averages.expected(particles, matches))
        sampling, back = self.preprocessor.geometry.sampling, -matches.shifts[:, 0]
        placed = sampling.shifted(centred, back)
        blank_wrapped(placed, back * sampling.zoom)
        return matches, placed

    def _residuals(self, batch: Batch, expected: Images) -> Observed:
        """Return the expansion of the images minus `expected`, both prepared in the same way."""
        residuals = batch.images - self.preprocessor.with_ctf_and_whitening(expected, batch)
        return self.observe(replace(batch, images=residuals))


@dataclass(frozen=True, eq=False)
class Assignments(ParticleTable):
    """Each particle's class and its pose in that class. `Assigner` computes them.

    Moved by its shift, a particle looks like its class's average, flipped upside down if it is
    mirrored, and then rotated counter-clockwise by its angle in degrees.
    """

    labels: Array = quantity(
        Column("class", "rlnClassNumber", counts_from_one=True), is_required=True
    )
    angles: Array = quantity(Column("angle"), is_required=True)
    mirrored: Array = quantity(Column("mirrored"), is_required=True)
    shifts: Array = quantity(Column("shift_right"), Column("shift_down"), is_required=True)
    confidence: Array = quantity(CONFIDENCE, is_required=True)
    # The leading principal components of the particles' rotation-invariant magnitudes.
    coordinates: Array = quantity(
        Column("component_1", is_in_csv=False),
        Column("component_2", is_in_csv=False),
        is_required=True,
    )
    # The probability of a particle in the box, by the steerable PCA. Files before version 6 lack
    # it.
    presence: Array | None = quantity(Column("presence"))

    @classmethod
    def none(cls, count: int) -> Self:
        """Return assignments of `count` particles that are in no class and have zero confidence."""
        one, two = np.zeros(count, np.float32), np.zeros((count, 2), np.float32)
        return cls(np.full(count, NO_CLASS, np.int32), one, one > 0, two, one, two)

    def counts(self, classes: int) -> Array:
        return np.bincount(self.labels[self.labels >= 0], minlength=classes)

    def describe(self, classes: int) -> str:
        subject = "1 class holds" if classes == 1 else f"{classes} classes hold"
        return (
            f"{subject} {counted(int(np.sum(self.labels >= 0)), 'particle')}. "
            f"Empty boxes: {np.sum(self.labels == EMPTY):,}. "
            f"In no class: {np.sum(self.labels == NO_CLASS):,}."
        )


@dataclass(frozen=True, eq=False)
class Classification:
    """The classes of one stack and its particles' assignments. The public `Classes` wraps it."""

    fitted: FittedPCA
    settings: ClassSettings
    assignments: Assignments
    summary: str
    averages: Averages | None = None  # None if there are no classes
    leftover: Array | None = None  # the within-class variances; see `ResidualFilter.leftover`
    calibration: Calibration | None = None  # of the class-aware denoiser
    # These two are like `images()`. The second is None unless a symmetry was imposed.
    measured_deviations: Array | None = None  # see `deviations`
    without_symmetry: Array | None = None

    @property
    def preprocessor(self) -> Preprocessor:
        """The fit's preprocessor, with the band limit of the averages."""
        return self.fitted.preprocessor.with_geometry(
            cycles=self.averages.cycles if self.averages else np.inf
        )

    @property
    def counts(self) -> Array:
        return self.assignments.counts(len(self.averages or ()))

    @property
    def resolutions(self) -> Array:
        """Each class's FRC resolution in Å, or in the input's pixels if there is no pixel size."""
        unit = self.fitted.pixel_size or self.fitted.geometry.binning
        return np.zeros(0) if self.averages is None else unit * self.averages.resolutions

    def resolution_labels(self, ruler: Ruler) -> list[str]:
        """Return each class's resolution as a label with its unit, or "" where it is unknown."""
        in_pixels = self.resolutions / (self.fitted.input_pixel_size or 1)
        return ["" if np.isnan(size) else f"res. {ruler.text(size)}" for size in in_pixels]

    def images(self) -> Array:
        if self.averages is None:
            return np.zeros((0, *self.fitted.geometry.binned_shape), np.float32)
        return class_images(self.preprocessor, self.averages.coefficients)

    @cached_property
    def sharpening(self) -> Sharpening | None:
        """The estimated B factor of the sharper half of `images`, or None without a resolution."""
        if self.averages is None or not np.isfinite(sizes := self.averages.resolutions).any():
            return None
        best, size = sizes <= np.nanmedian(sizes), self.fitted.pixel_size
        limit = _SURE_FRACTION / float(np.median(sizes[best]))
        pixel = size or self.fitted.geometry.binning
        return Sharpening.of(self.images()[best], limit, pixel, "Å" if size else "px")

    @cached_property
    def groups(self) -> list[Array]:
        """The labels of the classes that can show one molecule, by group; see `grouped`."""
        return [] if self.averages is None else grouped(self.averages.templates)

    @property
    def is_examined(self) -> bool:
        """Whether there are measured deviations, or averages without symmetry, to look at."""
        return self.measured_deviations is not None or self.without_symmetry is not None

    def images_without_symmetry(self) -> Array:
        return self.images() if self.without_symmetry is None else self.without_symmetry.copy()

    def deviations(self) -> Array:
        """Return the standard deviation of each class's members, less the noise's share.

        Unless it was measured by pixel, it is that along the class's axes of variation. For photon
        counts those are of the square root, and the result is NaN.
        """
        if self.measured_deviations is not None:
            return self.measured_deviations.copy()
        if self.averages is None or self.averages.stabilised:
            return np.full_like(self.images(), np.nan)
        steps, band = self.preprocessor, self.averages.templates.band
        sizes = [np.linalg.norm(drawn(steps, band, axes), axis=0) for axes in self.averages.axes]
        scaled = np.array(sizes) * np.float32(steps.grey_scale.scale)
        return embed(scaled, steps.geometry.binned_shape)

    def denoiser(self) -> Denoiser:
        """Return the class-aware denoiser, or the plain Wiener filter if there are no classes."""
        plain = Denoiser.of(self.fitted)
        if self.averages is None:
            return plain
        residual = ResidualFilter.of(self.fitted.spectrum, self.leftover)
        return ClassDenoiser(
            self.preprocessor, plain.filter, self.averages, residual, calibration=self.calibration
        )

    def centred(self, stack: Stack) -> Stack:
        """Return the classified stack with the centres, classes and confidence that were found."""
        if self.averages is None:
            return stack
        found = self.assignments
        return stack.with_origins(found.shifts, found.for_relion(found.columns()))

    def at(self, rows: Array) -> Self:
        """Return the same classes with some of the particles; see `ParticleTable.at`."""
        return replace(self, assignments=self.assignments.at(rows))

    def in_register(self, stack: Stack, rows: Array) -> tuple[Array, Array]:
        """Return the particles at `rows` aligned to their classes: raw, and Wiener-filtered."""
        preprocessor, found = self.preprocessor, self.assignments
        denoiser = replace(Denoiser.of(self.fitted), preprocessor=preprocessor)
        sampling = preprocessor.geometry.sampling
        estimate = denoiser.estimate(stack.select(rows))
        applied_shifts = 0 if estimate.batch.shifts is None else estimate.batch.shifts
        results = []
        for images in estimate.batch.images, denoiser.draw(estimate.coefficients):
            centred = sampling.shifted(
                images, found.shifts[rows] / preprocessor.geometry.binning - applied_shifts
            )
            upright = steer(sampling.transform().analyse(centred), -found.angles[rows])
            results.append(sampling.enlarged(denoiser.draw(mirror(upright, found.mirrored[rows]))))
        return results[0], results[1]


def preprocessor_for_averages(fitted: FittedPCA) -> Preprocessor:
    """Return the fit's preprocessor, with a band of at least `_AVERAGED_CYCLES`.

    Aligned and summed, particles show finer detail than their covariance does.
    """
    return fitted.preprocessor.up_to(max(fitted.geometry.cycles, _AVERAGED_CYCLES))


def class_images(preprocessor: Preprocessor, coefficients: Coefficients) -> Array:
    """Return images of coefficients on the preprocessor's band, binned, in the input's units."""
    return preprocessor.in_input_units(synthesised(preprocessor.geometry.sampling, coefficients))


def drawn(preprocessor: Preprocessor, band: Band, expansions: Expansions) -> Images:
    """Return binned images of expansions on `band`, in the units of the prepared images."""
    sampling = preprocessor.up_to(band.cycles).geometry.sampling
    coefficients = sampling.basis().zeros(len(expansions), band.orders.max() + 1)
    band.into_coefficients(expansions, coefficients)
    return synthesised(sampling, coefficients)


def unwhitened(preprocessor: Preprocessor, coefficients: Coefficients) -> Coefficients:
    """Return coefficients of prepared images without the gains that made their noise white."""
    geometry = preprocessor.geometry
    gains = (
        preprocessor.whitening.at(cycles / geometry.binned_radius)[:, None, None]
        for cycles in geometry.sampling.basis().cycles
    )
    return [
        (block / own).astype(np.float32) for block, own in zip(coefficients, gains, strict=True)
    ]


def synthesised(sampling: Sampling, coefficients: Coefficients) -> Images:
    """Return binned images of coefficients, in the units of the prepared images."""
    transform, starts = sampling.transform(), range(0, coefficients[0].shape[-1], _DRAWN_AT_ONCE)
    parts = ([block[..., s : s + _DRAWN_AT_ONCE] for block in coefficients] for s in starts)
    return np.concatenate(
        [sampling.enlarged(transform.synthesise(p, sampling.grid)) for p in parts]
    )
