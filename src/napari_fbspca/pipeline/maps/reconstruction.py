"""The result of a reconstruction: the map, its poses and its verdict."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from napari_fbspca.core.classes.confidence import MIN_CONFIDENCE
from napari_fbspca.core.classes.residual import ResidualFilter
from napari_fbspca.core.maps.halves import FSC
from napari_fbspca.core.maps.reference import Projections, Reference
from napari_fbspca.core.maps.views import Views, turned
from napari_fbspca.core.maps.volume import (
    SPAN,
    ball_of,
    contrast,
    inverted,
    low_passed,
    positions,
    sampled,
)
from napari_fbspca.core.sharpening import Sharpening
from napari_fbspca.core.types import Array, Rotations, Shifts, Volume
from napari_fbspca.io.notes import doubts_in
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes.classification import (
    CONFIDENCE,
    ClassDenoiser,
    Classification,
    preprocessor_for_averages,
)
from napari_fbspca.pipeline.maps.settings import MapSettings
from napari_fbspca.pipeline.particle_table import Column, ParticleTable, quantity
from napari_fbspca.pipeline.pca.denoise import Denoiser
from napari_fbspca.pipeline.pca.fitted import Calibration, FittedPCA

LARGEST_BOX = 256
"""Bounds the side of a map in memory, in voxels. An initial model has far less detail."""
# Bounds the views, with their symmetry copies, from which their distribution is estimated.
_MOST_DIRECTIONS = 20_000
_SURE_FSC = 0.5  # Past this FSC, the prior damps a map too, and sharpening would undo that.


def map_side(fitted: FittedPCA) -> int:
    """Return the side, in voxels, of a map in memory that fills the particles' box."""
    return min(fitted.geometry.side, LARGEST_BOX)


def voxel_size(fitted: FittedPCA) -> float | None:
    """Return the size in Å of that map's voxels, or None if the pixel size is unknown."""
    return fitted.pixel_size and fitted.pixel_size * fitted.geometry.side / map_side(fitted)


def box_sampling(fitted: FittedPCA, side: int) -> tuple[Array, np.float32]:
    """Return the places, in radii, of `side` voxels across the box, and a factor for their values.

    With that factor, a density's voxels add up along an axis to a particle in the input's units.
    """
    step = fitted.geometry.side / side
    places = (np.arange(side) - side // 2) * step / fitted.geometry.binned_radius
    return places, np.float32(fitted.preprocessor.grey_scale.scale * step)


def euler_angles(rotations: Rotations) -> Array:
    """Return RELION's rot, tilt and psi in degrees, shape (n, 3)."""
    turned_back = scipy.spatial.transform.Rotation.from_matrix(rotations.mT)
    # At a tilt of 0, any split of the angle will do.
    with warnings.catch_warnings(action="ignore"):
        return np.asarray(turned_back.as_euler("ZYZ", degrees=True).round(3))


@dataclass(frozen=True, eq=False)
class Poses(ParticleTable):
    """Each particle's pose in a map. `Poser` computes them.

    Moved by its shift, a particle looks like the map's projection under its rotation.
    """

    rotations: Rotations = quantity(
        Column("rot", "rlnAngleRot"),
        Column("tilt", "rlnAngleTilt"),
        Column("psi", "rlnAnglePsi"),
        shape=(3, 3),
        to_columns=euler_angles,
        is_required=True,
    )
    shifts: Shifts = quantity(Column("shift_right"), Column("shift_down"), is_required=True)
    confidence: Array = quantity(CONFIDENCE, is_required=True)
    half_sets: Array | None = quantity(
        Column("half_set", "rlnRandomSubset", counts_from_one=True, is_in_csv=False)
    )

    @classmethod
    def none(cls, count: int) -> Self:
        """Return placeholders for `count` particles: no rotation, shift or confidence."""
        zeros = np.zeros((count, 2), np.float32)
        return cls(np.tile(np.eye(3, dtype=np.float32), (count, 1, 1)), zeros, zeros[:, 0])


@dataclass(frozen=True, eq=False)
class Density:
    """A map in the units of the preprocessed images, with its FSC and its projections."""

    volume: Volume
    fsc: FSC
    views: Views
    projections: Projections  # the same images for either hand of the map
    halves: Sequence[Volume] = ()  # the unfiltered half maps; older files have none

    @classmethod
    def of(
        cls, fitted: FittedPCA, volume: Volume, like: Reference, fsc: FSC, halves: Sequence[Volume]
    ) -> Self:
        """Project `volume` with the projector, noise and shift prior of the reference `like`."""
        own = replace(like, volume=sampled(volume, positions(like.projector.side)))
        sizes = fitted.basis.sizes_up_to(preprocessor_for_averages(fitted).geometry.cycles)
        projections = Projections(own.templates, own.matcher, sizes)
        return cls(volume, fsc, like.projector.views, projections, halves)

    def to_view(self, side: int) -> Volume:
        """Return the map for display: bright, on a cube of `side` voxels that spans one diameter.

        It is low-passed to its resolution, since the noise beyond would roughen a surface.
        """
        return ball_of(low_passed(self.volume, self.fsc.signal_limit + 0.5), side)


@dataclass(frozen=True, eq=False)
class Verdict:
    """Whether a map is reliable, with the independent runs that it was judged by."""

    is_reliable: bool
    # How far the closest runs agree, in cycles per radius; None if a shape was found twice.
    shared_cycles: float | None
    candidates: Sequence[Volume]  # each run's density on a cube that just holds the ball
    likenesses: Sequence[float]  # of each run to the most similar one on the other half

    @property
    def titles(self) -> list[str]:
        return [f"run {n}, likeness {max(0, x):.2f}" for n, x in enumerate(self.likenesses, 1)]

    def volumes(self, side: int) -> Iterator[Volume]:
        """Yield the candidates with so many voxels a side."""
        for volume in self.candidates:
            yield scipy.ndimage.zoom(volume, side / len(volume), order=1)


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """A map with its poses, notes and verdict, or the reason why there is none.

    The public `Map` wraps it.
    """

    classes: Classification
    settings: MapSettings
    selected: Array  # a mask of the particles that it was made from
    poses: Poses
    notes: tuple[str, ...]  # what was found, or why there is no map
    density: Density | None = None
    leftover: Array | None = None  # the particles' residual variance along each eigenimage
    verdict: Verdict | None = None  # None without a map, and for a map from an older file
    calibration: Calibration | None = None  # of the denoiser that uses the map

    @property
    def is_reliable(self) -> bool:
        return self.verdict is not None and self.verdict.is_reliable

    @property
    def is_rejected(self) -> bool:
        """Whether the map was checked and found unreliable. An older file's was never checked."""
        return self.verdict is not None and not self.verdict.is_reliable

    @property
    def fitted(self) -> FittedPCA:
        return self.classes.fitted

    @property
    def summary(self) -> str:
        return " ".join(self.notes)

    @property
    def doubts(self) -> list[str]:
        return doubts_in(self.notes)

    @property
    def radius(self) -> float:
        """The particle's radius in Å, or in input pixels if the pixel size is unknown."""
        return self.fitted.geometry.radius * (self.fitted.input_pixel_size or 1)

    @property
    def unit(self) -> str:
        return "Å" if self.fitted.pixel_size else "px"

    @property
    def resolution(self) -> float:
        """The FSC resolution in `unit`, but no finer than the independent runs agree."""
        if self.density is None:
            return np.nan
        shared = self.verdict and self.verdict.shared_cycles
        return self.radius / min(self.density.fsc.limit, shared or np.inf)

    @property
    def side(self) -> int:
        """The side, in voxels, of the map that users get, which fills the particles' box."""
        return map_side(self.fitted)

    @property
    def pixel_size(self) -> float | None:
        return voxel_size(self.fitted)

    @property
    def is_confident(self) -> Array:
        """A mask of the selected particles that the map explains with confidence."""
        return np.asarray(self.selected & (self.poses.confidence >= MIN_CONFIDENCE))

    @property
    def confident_rotations(self) -> Rotations:
        """A sample of the rotations of the selected, confident particles, shape (n, 3, 3).

        The rotations of doubtful particles are random, so they count only if none is confident.
        """
        sure = self.is_confident
        rotations = self.poses.rotations[sure if sure.any() else self.selected]
        return rotations[:: 1 + len(rotations) * len(self.settings.group) // _MOST_DIRECTIONS]

    @cached_property
    def sharpening(self) -> Sharpening:
        """The estimated B factor, for the voxels of the density's own cube."""
        assert self.density is not None
        volume, fsc = self.density.volume, self.density.fsc
        voxel = SPAN / len(volume)  # in radii
        limit = fsc.crossing(fsc.with_mean - _SURE_FSC) * voxel
        return Sharpening.of(volume[None], limit, self.radius * voxel, self.unit)

    def sharpened(self) -> Self:
        """Return the map with its estimated B factor undone. Its half maps stay as they are."""
        if self.density is None:
            return self
        (volume,) = self.sharpening(self.density.volume[None])
        return replace(self, density=replace(self.density, volume=volume))

    def at(self, rows: Array) -> Self:
        """Return the same map with some of the particles; see `ParticleTable.at`."""
        selected, poses = self.selected[rows] & (rows >= 0), self.poses.at(rows)
        return replace(self, classes=self.classes.at(rows), selected=selected, poses=poses)

    def voxels(self) -> Array:
        """Return the map as (z, y, x), with `side` voxels a side."""
        if self.density is None:
            return np.zeros((0, 0, 0), np.float32)
        return np.concatenate(list(self.sections(self.side)))

    def half_maps(self) -> tuple[Array, ...]:
        """Return the two unfiltered half maps on the grid of `voxels`, if they are known."""
        count = len(self.density.halves) if self.density else 0
        return tuple(np.concatenate(list(self.sections(self.side, half))) for half in range(count))

    def sections(self, side: int, half: int | None = None) -> Iterator[Array]:
        """Yield the map in the particles' box of `side` voxels, a few z sections at a time.

        Summed along an axis, the voxels give a particle in the input's units. They are those of
        the whole map, or of one half.
        """
        assert self.density is not None
        volume, band = self.density.volume, self.density.projections.templates.band
        cycles = max(band.cycles, self.density.fsc.cycles[-1])
        places, factor = box_sampling(self.fitted, side)
        own = volume if half is None else self.density.halves[half]
        smooth = low_passed(own, cycles + 1)  # the ball's rim would alias
        smooth *= contrast(volume) * factor
        for start in range(0, side, count := max(1, LARGEST_BOX**3 // side**2)):
            yield sampled(smooth, places, slice(start, start + count))

    def flipped(self) -> Self:
        """Return the map in the other hand, with the poses that go with it."""
        density = self.density and replace(
            self.density,
            volume=inverted(self.density.volume),
            halves=list(map(inverted, self.density.halves)),
        )
        poses = replace(self.poses, rotations=turned(self.poses.rotations, np.pi))
        return replace(self, density=density, poses=poses)

    def denoiser(self) -> Denoiser:
        """Return a denoiser that uses the map's projections.

        It uses the class averages if the map was rejected, and only the Wiener filter without a
        map.
        """
        plain = Denoiser.of(self.fitted)
        if self.density is None:
            return plain
        if self.is_rejected:
            return self.classes.denoiser()
        residual = ResidualFilter.of(self.fitted.spectrum, self.leftover)
        preprocessor = preprocessor_for_averages(self.fitted)
        return ClassDenoiser(
            preprocessor,
            plain.filter,
            self.density.projections,
            residual,
            calibration=self.calibration,
        )

    def posed(self, stack: Stack) -> Stack:
        """Return the stack with the origins and Euler angles that were found in its metadata."""
        if self.density is None:
            return stack
        found = self.classes.centred(stack).metadata.found
        return stack.with_origins(
            self.poses.shifts, {**found, **Poses.for_relion(self.poses.columns())}
        )
