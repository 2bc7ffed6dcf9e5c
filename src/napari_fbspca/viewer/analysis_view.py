"""One analysed stack in the viewer, and what the user is looking at in it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from napari_fbspca.core.basis import steering
from napari_fbspca.core.pca.choice import FilterChoice
from napari_fbspca.core.pca.spectrum import Component
from napari_fbspca.core.types import Array
from napari_fbspca.pipeline.maps.pictures import SURFACE_LEVEL
from napari_fbspca.pipeline.pca.denoise import Denoiser
from napari_fbspca.pipeline.snapshot import ResultSnapshot
from napari_fbspca.viewer.analysis_layers import EIGENIMAGE, TURNED, AnalysisLayers
from napari_fbspca.viewer.class_sheet import ClassSheet, ClassTile, Order
from napari_fbspca.viewer.displayed_fit import DisplayedFit
from napari_fbspca.viewer.layers import PROVISIONAL, Layer
from napari_fbspca.viewer.motion_view import MotionView
from napari_fbspca.viewer.pair_sheet import PairSheet
from napari_fbspca.viewer.particle_slider import current_row, go_to_row
from napari_fbspca.viewer.preview import Preview
from napari_fbspca.viewer.result_layers import ResultLayers
from napari_fbspca.viewer.scenes import Method, Part, Scene
from napari_fbspca.viewer.selection import ParticleSelection
from napari_fbspca.viewer.shown_map import VOXELS, ShownMap
from napari_fbspca.viewer.shown_motion import ShownMotion


class AnalysisView:
    """Keeps a source layer's result layers in step with the user's choices."""

    def __init__(
        self,
        layers: ResultLayers,
        source: Layer,
        displayed_fit: DisplayedFit,
        changed: Callable[[], object],
        home: Scene,
    ) -> None:
        """Make the view of a fit. `changed` is called whenever the user's choices change.

        `home` is the scene that shows the denoising, until the user chooses another.
        """
        self._layers, self.source, self.displayed_fit, self._changed = (
            layers,
            source,
            displayed_fit,
            changed,
        )
        self.fitted = displayed_fit.fitted
        self.component: Component = self.fitted.spectrum.ranking[0]
        self.angle, self.part = 0.0, Part.REAL
        self.choice, self.method = FilterChoice(), Method.WIENER
        self.selection, self.map = displayed_fit.selection, displayed_fit.map
        self.scene = Scene.MAP if self.map else Scene.CLASSES if self.selection else home
        self.motion = MotionView(layers, source, displayed_fit.motion)
        self.scene = Scene.MOTION if self.motion.has_modes else self.scene
        self._home_scene, self._last_sheet = home, home
        self.pairs: dict[Scene, PairSheet] = {}  # the page that each scene last showed
        if displayed_fit.first_page is not None:
            self.pairs[Scene.SHEET] = displayed_fit.first_page
        self.growing: Array | None = None  # the interim map during a reconstruction
        self.candidate: int | None = None  # the run that is shown in place of the map
        self.level = SURFACE_LEVEL
        self.order = Order.RESOLUTION
        self.members_of: int | None = None  # the class of `Scene.MEMBERS`
        self.learning: Sequence[ClassTile] = ()  # the interim averages during classification
        self.sheet: ClassSheet | None = None
        self.lost_classes = False  # whether a replaced analysis of this stack had classes
        self._preview = Preview(Denoiser.of(self.fitted))
        self._load_eigenimage()
        self._has_turned = False

    @property
    def denoiser(self) -> Denoiser:
        return self._preview.denoiser

    @property
    def voxels(self) -> Array | None:
        """The volume to show: the interim map, a candidate or the final map, if there is any."""
        if self.map is None or self.growing is not None:
            return self.growing
        return self.map.voxels if self.candidate is None else self.map.candidates[self.candidate]

    @property
    def row(self) -> int:
        """The position in the stack of the particle that the slider points at."""
        return current_row(self._layers.viewer, self.source)

    @row.setter
    def row(self, row: int) -> None:
        go_to_row(self._layers.viewer, self.source, row)

    @property
    def is_sheet_on_show(self) -> bool:
        """Whether the scene is a sheet of particles, and nothing else has taken the canvas."""
        layer = self._layers.get(self.source, self.scene)
        return self.scene.has_pages and layer is not None and bool(layer.visible)

    def take_over_from(self, other: "AnalysisView") -> None:
        """Take over from the stack's previous view.

        The user's choices are kept only if that view was a provisional result of the same run.
        """
        self.lost_classes = other.lost_classes or other.selection is not None
        if not other.displayed_fit.refined_by(self.displayed_fit):
            return
        if other.component != other.fitted.spectrum.ranking[0]:
            self.component = other.component
        self.angle, self.part, self.scene = other.angle, other.part, other.scene
        self.choice, self._has_turned = other.choice, other._has_turned
        self.pairs, self._last_sheet = other.pairs, other._last_sheet
        self._preview = Preview(Denoiser.of(self.fitted, self.choice))
        self._load_eigenimage()

    def snapshot(self) -> ResultSnapshot:
        """Return the current results and selection, frozen for a worker to use."""
        found = self.map.found if self.map else None
        later = (self.selection.classes, self.selection.mask, found) if self.selection else ()
        snapshot = ResultSnapshot(self.displayed_fit.stack, self.fitted, self.denoiser, *later)
        shown = self.motion.shown
        return replace(snapshot, motion=shown.found, mode=self.motion.mode) if shown else snapshot

    def show(self) -> None:
        """Draw the result layers, and show the current scene."""
        self._draw_stacks()
        # A provisional result must appear quickly, so it makes no hidden eigenimage layer.
        if not self.displayed_fit.provisional or self._has_layer(EIGENIMAGE):
            self._draw_eigenimage()
        self.show_scene(self.scene)

    def add_hidden_layers(self) -> Iterator[None]:
        """Add the layers that `show` would add, but hidden, and yield after each."""
        hidden = self._drawing(hidden=True)
        draws: dict[str, Callable[[], Layer]] = {
            Scene.DENOISED: partial(hidden.put_stack, Scene.DENOISED, self._preview.denoised)
        }
        if not (self.displayed_fit.provisional and self.scene.is_alone):
            draws[EIGENIMAGE] = partial(self._draw_eigenimage, hidden=True)
        if self.scene in self.pairs:
            draws[self.scene] = partial(hidden.put_pairs, self.scene, self.pairs[self.scene])
        for role, draw in draws.items():
            if not self._has_layer(role) and self.source in self._layers.viewer.layers:
                draw().metadata[PROVISIONAL] = self.displayed_fit.provisional
                yield

    def select(self, component: Component) -> None:
        """Show the eigenimage of the component (k, l)."""
        self.component = component
        self._load_eigenimage()
        self.show_part(Part.REAL if self.part is Part.MEAN else self.part)

    def show_part(self, part: Part) -> None:
        self.part = part
        if self.scene.is_alone:
            self.scene = Scene.DENOISED
        self._draw_eigenimage()
        self._arrange_and_notify()

    def steer(self, angle: float) -> None:
        """Rotate the eigenimage and the denoised particle to `angle`, in degrees."""
        # The turned particle takes the residual's cell of the grid.
        self.angle, self._has_turned, self.scene = angle % 360, True, Scene.DENOISED
        self._draw_turned()
        self.show_part(self.part)

    def choose(self, choice: FilterChoice, method: Method = Method.WIENER) -> None:
        """Set how particles are denoised. `choice` applies only to the Wiener filter.

        A method that lacks its classes or its map falls back on the Wiener filter.
        """
        if method is Method.CLASSES and self.selection:
            denoiser = self.selection.classes.denoiser()
        elif method is Method.MAP and self.map:
            denoiser = self.map.found.denoiser()
        else:
            denoiser, method = Denoiser.of(self.fitted, choice), Method.WIENER
        self.choice, self.method, self._preview = choice, method, Preview(denoiser)
        self._draw_stacks()
        self.show_scene(self.scene if self.scene.shows_denoising else self._home_scene)

    def show_scene(self, scene: Scene) -> None:
        self._has_turned &= scene is self.scene  # another scene starts uncluttered
        self.scene = scene
        if scene is Scene.CLASSES:
            self._draw_classes()
        elif scene is Scene.PROJECTIONS and self.map:
            self._draw_tiles(self.map.pairs, None)
        elif scene in self.pairs:
            self._drawing().put_pairs(scene, self.pairs[scene])
        elif not scene.is_alone:  # the layers may not exist yet, or the user may have removed them
            if not (self._has_layer(scene) and self._has_layer(Scene.DENOISED)):
                self._draw_stacks()
            if not self._has_layer(EIGENIMAGE):
                self._draw_eigenimage()
        self._arrange_and_notify()

    def show_pairs(self, scene: Scene, sheet: PairSheet) -> None:
        """Show a page from a worker, unless the user has turned to something else meanwhile."""
        is_first = scene not in self.pairs
        self.pairs[scene] = sheet
        if scene is self.scene and (is_first or self.is_sheet_on_show):
            self._drawing().put_pairs(scene, sheet)
            self._arrange()

    def show_particle(self, row: int) -> None:
        """Go from a sheet to one of its particles, shown raw, denoised and as a residual."""
        self._last_sheet = self.scene
        self.row = row
        self.show_scene(Scene.RESIDUAL)

    def leave_particle(self) -> None:
        """Go back to the sheet on which a particle was last clicked, or else to the first scene."""
        self.show_scene(self._last_sheet)

    def show_interim_averages(self, tiles: Sequence[ClassTile]) -> None:
        """Show the interim class averages of a classification that is running."""
        stays = self.scene if self.learning else Scene.CLASSES  # the user may look elsewhere
        self.learning = tiles
        self.show_scene(stays)

    def forget_interim_averages(self) -> None:
        """Discard the interim class averages. The canvas follows when a scene is next shown."""
        self.learning = ()
        if self.scene is Scene.CLASSES and self.selection is None:
            self.scene = self._home_scene

    def adopt(self, selection: ParticleSelection) -> None:
        """Take the result of a classification, and show its class averages."""
        self.selection, self.learning, self.members_of = selection, (), None
        self.motion.adopt(None)
        if self.method is Method.CLASSES:
            self.choose(self.choice, self.method)
        self.show_scene(Scene.CLASSES)

    def show_interim_map(self, voxels: Array) -> None:
        """Show the interim map of a reconstruction that is running."""
        stays = Scene.MAP if self.growing is None else self.scene  # the user may look elsewhere
        self.growing = voxels
        if stays is Scene.MAP:
            self.show_scene(stays)

    def forget_interim_map(self) -> None:
        """Discard the interim map. The canvas follows when a scene is next shown."""
        self.growing = None
        if self.scene in (Scene.MAP, Scene.PROJECTIONS) and self.voxels is None:
            self.scene = Scene.CLASSES

    def adopt_map(self, shown: ShownMap) -> None:
        self.map, self.growing, self.candidate = shown, None, None
        self._forget_3d_modes()
        if self.method is Method.MAP:
            self.choose(self.choice, self.method)
        self.show_scene(Scene.MAP)

    def flip_map(self) -> None:
        self.map = self.map and self.map.flipped()
        self._forget_3d_modes()
        self.show_candidate(None)

    def show_candidate(self, number: int | None) -> None:
        """Show one of the independent runs, or with None the map itself."""
        self.candidate = number
        self.show_scene(Scene.MAP)

    def set_level(self, level: float) -> None:
        """Set the map's isosurface threshold, as a fraction of its highest density."""
        self.level = level
        stays = self.voxels is None or self.scene is Scene.MOTION
        self.show_scene(self.scene if stays else Scene.MAP)

    def adopt_motion(self, shown: ShownMotion) -> None:
        """Take the result of a variability analysis, and show its first mode if it has one."""
        self.motion.adopt(shown)
        stays = Scene.CLASSES if self.scene.shows_motion else self.scene
        self.show_scene(Scene.MOTION if self.motion.has_modes else stays)

    def move_along(self, mode: int, position: float) -> None:
        """Show the average at a position from 0 to 1 along a mode."""
        self.motion.mode, self.motion.position = mode, position
        self.show_scene(Scene.MOTION)

    def sort_classes(self, order: Order) -> None:
        self.order = order
        self.show_scene(Scene.CLASSES)

    def show_members(self, label: int) -> None:
        self.members_of = label
        self.show_scene(Scene.MEMBERS)

    def edit_selection(self, edit: Callable[[ParticleSelection], object]) -> None:
        """Apply `edit` to the selection and redraw, unless a classification is running."""
        if self.selection is not None and not self.learning:
            edit(self.selection)
            self.show_scene(self.scene)

    def _forget_3d_modes(self) -> None:
        """Drop modes that lie in the frame of a map that has been replaced or flipped."""
        if self.motion.shown and self.motion.shown.found.is_3d:
            self.motion.adopt(None)

    def _load_eigenimage(self) -> None:
        self._unrotated = self.fitted.eigenimage(*self.component).astype(np.complex64)

    def _arrange_and_notify(self) -> None:
        self._arrange()
        self._changed()

    def _arrange(self) -> None:
        """Make the layers of the current scene visible, and lay them out on the canvas."""
        if self.scene is Scene.MAP and self.voxels is not None:
            spacing = 2 * self.fitted.geometry.radius / (VOXELS - 1)
            self._layers.show_volume(self.source, self.voxels, spacing, self.level)
        elif self.scene.shows_motion:
            self.motion.show(self.scene, self.level)
        elif not self.scene.is_alone:
            fourth = [TURNED] if self._has_turned else [self.scene] * (self.scene is Scene.RESIDUAL)
            self._layers.arrange(self.source, [Scene.DENOISED, EIGENIMAGE, *fourth])
        elif self._has_layer(self.scene):
            self._layers.arrange(self.source, [self.scene], with_source=False)

    def _has_layer(self, role: str) -> bool:
        return self._layers.get(self.source, role) is not None

    def _drawing(self, *, hidden: bool = False) -> AnalysisLayers:
        return AnalysisLayers(self._layers, self.source, self.displayed_fit, hidden)

    def _draw_classes(self) -> None:
        if tiles := self.learning or (self.selection.tiles if self.selection else ()):
            judged = None if self.learning else self.selection
            self.sheet = self._draw_tiles(tiles, judged.criteria.dropped if judged else None)

    def _draw_tiles(self, tiles: Sequence[ClassTile], dropped: frozenset[int] | None) -> ClassSheet:
        sheet = ClassSheet.of(tiles, self.order, self._layers.room)
        self._drawing().put_classes(self.scene, sheet, dropped)
        return sheet

    def _draw_stacks(self) -> None:
        drawing = self._drawing(hidden=self.scene.is_alone)
        drawing.put_stack(Scene.DENOISED, self._preview.denoised)
        # A hidden layer costs nothing to update, and must not be stale when it is shown again.
        if self.scene is Scene.RESIDUAL or self._has_layer(Scene.RESIDUAL):
            drawing.put_stack(Scene.RESIDUAL, self._preview.residual)
        if self._has_turned or self._has_layer(TURNED):
            self._draw_turned()

    def _draw_turned(self) -> None:
        turned = partial(self._preview.turned, self.angle)
        self._drawing(hidden=self.scene.is_alone).put_stack(TURNED, turned)

    def _draw_eigenimage(self, *, hidden: bool = False) -> Layer:
        drawing = self._drawing(hidden=hidden or self.scene.is_alone)
        if self.part is Part.MEAN:
            return drawing.put_mean()
        phase = steering.phase(self.component[0], self.angle)
        return drawing.put_eigenimage(self._unrotated, phase, self.part)
