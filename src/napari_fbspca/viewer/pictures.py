"""What is drawn of each result for the viewer. Workers do that ahead, so the GUI never stalls."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Self, final

import numpy as np

from napari_fbspca.core.basis import steering
from napari_fbspca.core.caching import remembered
from napari_fbspca.core.maps.volume import SPAN
from napari_fbspca.core.pca.spectrum import Component, Spectrum
from napari_fbspca.core.pca.symmetry import symmetry_order
from napari_fbspca.core.sharpening import Sharpening
from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.sheets import thumbnail
from napari_fbspca.io.stack import Stack
from napari_fbspca.lengths import Ruler
from napari_fbspca.pipeline.classes.classification import Classification
from napari_fbspca.pipeline.maps.pictures import ClassComparison, KamCheck, views_picture
from napari_fbspca.pipeline.maps.reconstruction import Reconstruction
from napari_fbspca.pipeline.pca.denoise import Denoiser
from napari_fbspca.pipeline.pca.describing import describe_share, name_pattern
from napari_fbspca.pipeline.pca.fitted import FittedPCA
from napari_fbspca.pipeline.pca.strengths import Strengths
from napari_fbspca.pipeline.running.runner import Progress, Runner
from napari_fbspca.pipeline.variability.modes import Modes, weights_at
from napari_fbspca.project.rounds import Result, Round
from napari_fbspca.project.state import Project
from napari_fbspca.viewer.class_sheet import (
    ClassTile,
    average_tiles,
    deviation_tiles,
    tiles_of,
    with_pictures,
)
from napari_fbspca.viewer.display import Display, Part, Scene
from napari_fbspca.viewer.layers import contrast_limits
from napari_fbspca.viewer.pair_sheet import PairContrast

_GALLERY_COUNT_RANGE = 12, 60  # The fewest and the most eigenimages in the gallery.
_SIDE = 144  # Of a thumbnail, in pixels. It serves a figure too.
EXAMPLES = 8  # So many particles set the contrast. More would delay the first picture.
VOXELS = 64
"""Tuned: voxels across the displayed map. It is above Nyquist, and meshes at a slider's pace."""
_AXES = range(3)
_EXTRACT_PART: dict[Part, Callable[[Array], Array]] = {
    Part.REAL: np.real,
    Part.IMAGINARY: np.imag,
    Part.MAGNITUDE: np.abs,
}


class _DenoisedParticles:
    """The estimated coefficients of a few particles, and their images once they are asked for."""

    def __init__(self, denoiser: Denoiser, stack: Stack) -> None:
        self.numbers, self._denoiser = list(stack.numbers), denoiser
        self._stack, self.estimate = stack, denoiser.estimate(stack)

    @cached_property
    def images(self) -> Array:
        return self._denoiser.draw(self.estimate.coefficients)

    @cached_property
    def remainders(self) -> Array | None:
        return self._denoiser.remainders(self._stack, self.estimate.batch, self.images)


class Preview:
    """The render functions of the denoised and residual `LazyImages`.

    Each takes a stack and returns (n, y, x) images. They share the estimate of a single particle.
    """

    def __init__(self, denoiser: Denoiser) -> None:
        self.denoiser = denoiser
        self._latest: _DenoisedParticles | None = None

    def denoised(self, stack: Stack) -> Array:
        particles = self._particles_of(stack)
        return self.denoiser.restore(
            particles.images.copy(), particles.estimate.batch, particles.remainders
        )

    def residual(self, stack: Stack) -> Array:
        """Return raw minus denoised, the latter as the microscope would have recorded it."""
        particles = self._particles_of(stack)
        steps, batch = self.denoiser.preprocessor, particles.estimate.batch
        recorded = steps.ctf.undo(particles.images.copy(), batch, steps.geometry)
        residual: Array = stack[:] - steps.restore(recorded, batch, particles.remainders)
        return residual

    def _particles_of(self, stack: Stack) -> _DenoisedParticles:
        particles = self._latest
        if particles is None or particles.numbers != list(stack.numbers):
            particles = _DenoisedParticles(self.denoiser, stack)
            self._latest = particles if len(stack) == 1 else None
        return particles


class Thumbnail(NamedTuple):
    caption: str  # of one or two lines
    picture: Array  # RGB bytes
    badge: str = ""  # shown in its corner


@dataclass(frozen=True, eq=False)
class FitPictures:
    """The contrast of a fit's layers, and the thumbnails of its eigenimages."""

    limits: dict[str, tuple[float, float]]  # contrast limits of "denoised" and "residual"
    contrast: PairContrast  # the display windows on the sheets of particles
    thumbnails: dict[Component, Thumbnail]

    @classmethod
    def of(cls, stack: Stack, fitted: FittedPCA, runner: Runner, *, is_quick: bool) -> Self:
        """Measure the contrast on a few denoised particles, and draw the gallery's thumbnails."""
        preview, few = Preview(Denoiser.of(fitted)), stack.spread(EXAMPLES)
        roles = {"denoised": preview.denoised(few), "residual": preview.residual(few)}
        limits = {role: contrast_limits(images) for role, images in roles.items()}
        is_counts = fitted.preprocessor.counts is not None
        contrast = PairContrast.of(few[:], roles["denoised"], is_absolute=is_counts)
        spectrum, (fewest, most) = fitted.spectrum, _GALLERY_COUNT_RANGE
        shown = spectrum.by_share[: fewest if is_quick else most]
        shown += spectrum.ranking[len(shown) : fewest]

        def draw(component: Component) -> Thumbnail:
            image = fitted.eigenimage(*component)
            picture = thumbnail(image.real, fitted.geometry.binned_radius, _SIDE, signed=True)
            caption = "{}\nk={} l={}".format(name_pattern(fitted, component, image), *component)
            return Thumbnail(caption, picture, describe_share(fitted, component))

        thumbnails = dict(zip(shown, list(runner.map("Drawing", draw, shown)), strict=True))
        return cls(limits, contrast, thumbnails)


@dataclass(frozen=True, eq=False)
class ClassPictures:
    """The tiles of the plain class averages, and what it takes to sharpen them."""

    tiles: list[ClassTile]
    averages: Array  # (classes, y, x)
    radius: float  # in their pixels
    sharpening: Sharpening | None  # None if it is unknown, or the tiles show channels

    @classmethod
    def of(cls, classes: Classification, stack: Stack, ruler: Ruler) -> Self:
        tiles, radius = (
            tiles_of(classes, stack, ruler, Runner()),
            classes.fitted.geometry.binned_radius,
        )
        return cls(tiles, classes.images(), radius, None if stack.channels else classes.sharpening)

    def sharpened(self, amount: float) -> list[ClassTile]:
        if self.sharpening is None or not amount:
            return self.tiles
        return with_pictures(self.tiles, self.sharpening(self.averages, amount), self.radius)


@dataclass(frozen=True, eq=False)
class MapPictures:
    """The voxels of a reconstruction, and its checks."""

    voxels: Array  # (VOXELS, VOXELS, VOXELS)
    pairs: list[ClassTile]  # each class average beside the map's projection
    views: Array  # a picture of the distribution of viewing directions
    kam: KamCheck | None
    candidates: list[Array]  # the voxels of each independent run
    sharpening: Sharpening
    zoom: float  # the size of the voxels that the sharpening is for, over that of `voxels`

    @classmethod
    def of(cls, found: Reconstruction) -> Self:
        if found.density is None:
            raise InputError(found.summary)
        voxels, views = found.density.to_view(VOXELS), views_picture(found)
        candidates = list(found.verdict.volumes(VOXELS)) if found.verdict else []
        zoom = SPAN / len(found.density.volume) * (VOXELS - 1) / 2
        return cls(
            voxels, _pairs(found), views, KamCheck.of(found), candidates, found.sharpening, zoom
        )


def _pairs(found: Reconstruction) -> list[ClassTile]:
    """Return a tile for each class: its average, the map's projection and their correlation."""
    comparison, radius = ClassComparison.of(found), found.fitted.geometry.binned_radius
    images = comparison.pairs()
    tiles = average_tiles(np.concatenate(images), comparison.counts.repeat(2), radius)
    facts = zip(tiles[::2], tiles[1::2], comparison.correlations, strict=True)
    return [
        replace(left, picture=np.hstack([left.picture, right.picture]), remark=f"fit {fit:.2f}")
        for left, right, fit in facts
    ]


@dataclass(frozen=True, eq=False)
class ModePictures:
    """The averages along each mode, and the consensus on which a mask is drawn."""

    shape: tuple[int, ...]  # of an image or a map
    frames: Array  # (modes, STEPS, ...): images, or cubes of `VOXELS` that span the particle's ball
    consensus: Array  # the mean image; or the map's projections along z, y and x, side by side

    @classmethod
    def of(cls, found: Modes) -> Self:
        def drawn(density: Array) -> Array:
            return found.in_ball(density, VOXELS) if found.is_3d else found.in_box(density)

        frames = np.array([[drawn(average) for average in own] for own in found.averages])
        mean = found.in_box(found.mean) if found.mean.size else found.mean
        is_volume = mean.ndim == 3
        return cls(
            found.shape, frames, np.hstack([mean.sum(a) for a in _AXES]) if is_volume else mean
        )

    def frame(self, mode: int, position: float) -> Array:
        """Return the image or the cube at a position from 0 to 1 along a mode."""
        return np.tensordot(weights_at(position), self.frames[mode], 1)

    def mask_from(self, drawing: Array) -> Array:
        """Turn a boolean drawing on `consensus` into a mask for the analysis.

        A voxel of a map is in the mask if it is marked in each projection that has any mark.
        """
        if len(self.shape) == 2:
            return drawing
        mask = np.ones(self.shape, bool)
        for axis, marks in zip(_AXES, np.hsplit(drawing, len(_AXES)), strict=True):
            mask &= np.expand_dims(marks, axis) if marks.any() else drawing.any()
        return mask


@final
@dataclass(frozen=True, eq=False)
class View:
    """A round that has a fit, with its display and its pictures. The steps of the panel show it."""

    project: Project
    display: Display
    is_provisional: bool = False  # from a subset, while the whole stack is still being analysed

    @property
    def round(self) -> Round:
        return self.project.round

    @property
    def shows_provisional(self) -> bool:
        """Whether the canvas has a provisional fit, or classes or a map that are being learnt."""
        scene = self.display.scene
        is_learnt = scene in (Scene.CLASSES, Scene.MAP) and scene in self.display.drawn
        return self.is_provisional or is_learnt

    @property
    def component(self) -> Component:
        return self.display.component or _first_shown(self.project.fitted.spectrum)

    @property
    def eigenimage(self) -> Array:
        """The chosen part of the eigenimage, steered to the chosen angle."""
        phase = steering.phase(self.component[0], self.display.angle)
        image = unrotated(self.project.fitted, self.component) * phase
        return _EXTRACT_PART[self.display.part](image)

    @property
    def built(self) -> int:
        """How many eigenimages, by their share, build up the current particle."""
        kept = self.project.fitted.spectrum.by_share
        if self.display.built is None and self.component in kept:
            return kept.index(self.component) + 1
        return len(kept) if self.display.built is None else min(self.display.built, len(kept))

    def strengths(self, progress: Progress) -> Strengths:
        """Measure a sample of the particles, or remember it. This is for a worker."""
        return _strengths(self.project.fitted, self.project.stack, progress=progress)

    @property
    def fit(self) -> FitPictures:
        return _fit_pictures(self.round.results["fit"], view=self)

    @property
    def tiles(self) -> list[ClassTile]:
        """The classes with their present counts, or the interim averages while they are learnt."""
        if (interim := self.display.drawn.get(Scene.CLASSES)) is not None:
            return list(interim)
        if (classes := self.round.classes) is None:
            return []
        pictures = _class_pictures(self.round.results["classes"], view=self)
        return _counted_tiles(classes, pictures, self.sharpening)

    @property
    def sharpening(self) -> float:
        """The multiple of the estimated B factor that is undone in class averages and maps."""
        chosen = self.display.sharpening
        return float(self.project.fitted.kind.is_sharpened) if chosen is None else chosen

    @property
    def class_pictures(self) -> ClassPictures | None:
        result = self.round.results.get("classes")
        return _class_pictures(result, view=self) if result and self.round.classes else None

    @property
    def deviation_tiles(self) -> list[ClassTile]:
        """Each class's average beside its deviations, if those were looked into."""
        if (classes := self.round.classes) is None or not classes.is_examined:
            return []
        return _deviation_tiles(self.round.results["classes"], view=self)

    @property
    def map(self) -> MapPictures | None:
        return _map_pictures(self.round.results["map"]) if self.round.map else None

    @property
    def modes(self) -> ModePictures | None:
        return None if self.round.modes is None else _mode_pictures(self.round.results["modes"])

    @property
    def voxels(self) -> Array | None:
        """The volume to show: the interim map, a candidate or the final map, if there is any."""
        interim, candidate = self.display.drawn.get(Scene.MAP), self.display.candidate
        if interim is not None or (pictures := self.map) is None:
            return interim
        if candidate is not None:
            return pictures.candidates[candidate]
        return _sharpened_voxels(pictures, self.sharpening)


def draw_ahead(project: Project, *, is_provisional: bool = False) -> View | None:
    """Draw the pictures of the current round's results, which are remembered while those exist."""
    if project.round.fitted is None:
        return None
    view = View(project, Display(), is_provisional)
    _ = view.fit, view.tiles, view.deviation_tiles, view.voxels, view.modes
    return view


@lru_cache(1)
def unrotated(fitted: FittedPCA, component: Component) -> Array:
    """Return a complex eigenimage. The last one is remembered, for steering."""
    return fitted.eigenimage(*component).astype(np.complex64)


@remembered
def _first_shown(spectrum: Spectrum) -> Component:
    """Return the eigenimage of the particles' symmetry, or else the strongest one that turns."""
    if order := symmetry_order(spectrum):
        return order, 1
    return next(found for found in (*spectrum.by_share, *spectrum.ranking) if found[0])


@remembered
def _strengths(fitted: FittedPCA, stack: Stack, *, progress: Progress) -> Strengths:
    return Strengths.of_sample(fitted, stack, Runner(progress))


@remembered
def _fit_pictures(result: Result, *, view: View) -> FitPictures:
    return FitPictures.of(view.project.stack, result.value, Runner(), is_quick=view.is_provisional)


@remembered
def _class_pictures(result: Result, *, view: View) -> ClassPictures:
    return ClassPictures.of(view.project.classes, view.project.stack, view.project.ruler)


@remembered
def _deviation_tiles(result: Result, *, view: View) -> list[ClassTile]:
    return deviation_tiles(view.project.classes, view.project.stack, view.project.ruler, Runner())


@lru_cache(2)
def _counted_tiles(
    classes: Classification, pictures: ClassPictures, amount: float
) -> list[ClassTile]:
    labels, tiles = classes.assignments.labels, pictures.sharpened(amount)
    return [replace(tile, count=int(np.sum(labels == tile.label))) for tile in tiles]


@lru_cache(2)
def _sharpened_voxels(pictures: MapPictures, amount: float) -> Array:
    return np.asarray(pictures.sharpening(pictures.voxels[None], amount, pictures.zoom)[0])


@remembered
def _map_pictures(result: Result) -> MapPictures:
    return MapPictures.of(result.value)


@remembered
def _mode_pictures(result: Result) -> ModePictures:
    return ModePictures.of(result.value)
