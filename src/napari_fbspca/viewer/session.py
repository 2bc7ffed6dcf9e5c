"""One project in the viewer: its history, what is shown of it, and its layers."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, final

from napari.layers import Image

from napari_fbspca.core.pca.choice import FilterChoice
from napari_fbspca.io.stack import Stack
from napari_fbspca.kinds import Kind
from napari_fbspca.lengths import Ruler
from napari_fbspca.project.picking import Picking
from napari_fbspca.project.recovery import Autosave
from napari_fbspca.project.rounds import Method, Result, Round, Selection
from napari_fbspca.project.saved import SavedProject
from napari_fbspca.project.state import Change, History, Project
from napari_fbspca.project.steps import CLASSIFY, FIT, RECONSTRUCT, SEPARATE, Step
from napari_fbspca.viewer.circles import Circles
from napari_fbspca.viewer.display import Display, Interlude, Scene
from napari_fbspca.viewer.layers import (
    Layer,
    current_row,
    go_to_row,
    is_raw,
    limits_of,
    particle_layer_options,
    pixel_size_of,
)
from napari_fbspca.viewer.lazy import LazyImages
from napari_fbspca.viewer.picking import PickingLayers
from napari_fbspca.viewer.pictures import View
from napari_fbspca.viewer.plates import Plate
from napari_fbspca.viewer.resolve import EIGENIMAGE, Layout, plate_of, resolve
from napari_fbspca.viewer.result_layers import AVERAGE, CIRCLES, LINE, MOST_LAYERS, ResultLayers

Edit: TypeAlias = Callable[[Project], Project]


@final
class Session:
    """Owns a project. Every change goes through here, and ends in a call of `on_change`."""

    def __init__(
        self,
        project: Project,
        image: Layer,
        results: ResultLayers,
        on_change: Callable[["Session"], object],
    ) -> None:
        self.history, self.image, self._results = History(project), image, results
        self.whole = PickingLayers(results, image, self._on_points_edited, self.show)
        self.preview: Project | None = None  # with a provisional fit; it never enters the history
        self.home = Scene.DENOISED  # the scene after a run
        self.guessed_kind: Kind | None = None
        self.file: Path | None = None  # to which the project was last saved
        self.autosave = Autosave(image.name)
        self._on_change, self._viewer = on_change, results.viewer
        self._saved = self._autosaved = self.history.last
        self._displays: dict[int, Display] = {}
        self._settled: tuple[object, Display] = None, Display()
        self._layers: dict[int, Layer] = {}  # of the extracted boxes under 0, and of later rounds
        self._drawn: dict[Layer, Stack] = {image: project.images}
        self._names: dict[Layer, str] = {}
        self._was_removed = False  # whether the user has removed a layer of particles

    @property
    def project(self) -> Project:
        return self.preview or self.history.project

    @property
    def display(self) -> Display:
        # Every step asks for it at each move of a slider.
        if (basis := (self._chosen_display, self.project, self.home)) != self._settled[0]:
            self._settled = basis, self._chosen_display.settled(self.project, self.home)
        return self._settled[1]

    @property
    def view(self) -> View | None:
        """What the steps show of the current round, or None if it has no fit."""
        is_fitted = self.project.round.fitted is not None
        return View(self.project, self.display, self.preview is not None) if is_fitted else None

    @property
    def kind(self) -> Kind | None:
        """The kind of images that shapes the panel, or None while that is not known."""
        project = self.project
        return project.kind or project.trusted(None if project.round.fitted else self.guessed_kind)

    @property
    def ruler(self) -> Ruler:
        return Ruler.of(self.project.pixel_size, self.kind)

    @property
    def layer(self) -> Layer:
        """The layer of the current round's raw particles, or that of the images if it has none."""
        layer = self._layers.get(self._layer_key(self.project.current))
        return layer if layer in self._viewer.layers else self.image

    @property
    def row(self) -> int:
        """The position in the stack of the particle that the slider points at."""
        return current_row(self._viewer, self.layer)

    @row.setter
    def row(self, row: int) -> None:
        go_to_row(self._viewer, self.layer, row)

    @property
    def is_sheet_on_show(self) -> bool:
        """Whether the scene is a sheet of particles, and nothing else has taken the canvas."""
        layer = self._results.get(self.layer, scene := self.display.scene)
        return scene.has_pages and layer is not None and bool(layer.visible)

    @property
    def is_unsaved(self) -> bool:
        """Whether there is work that is in no file of the user's."""
        return self.history.last is not self._saved and self.history.project.has_work

    def plate(self) -> Plate | None:
        """Return the sheet that is on the canvas, with its labels, or None if there is none."""
        view, layer = self._view_to_draw, self._results.get(self.layer, self.display.scene)
        return plate_of(view, self._results.room) if view and layer and layer.visible else None

    def round_of(self, layer: Layer) -> int | None:
        """Return the round that a layer shows, or None if it is not one of this project's."""
        if layer is self.layer:
            return self.project.current
        keys = (
            [0] if layer is self.image else [n for n, own in self._layers.items() if own is layer]
        )
        return keys[0] if keys and keys[0] in self.project.rounds else None

    def edit(self, title: str, change: Edit, *, merges: bool = False, **display: Any) -> None:
        """Make a change that Undo takes back. See `History.push`, and `show` for `display`."""
        self.history.push(change(self.history.project), title, merges=merges)
        self.preview = None
        self.show(**display)

    def amend(self, change: Edit) -> None:
        """Make a change that is no step of its own, such as a setting for the next run."""
        self.history.amend(change(self.history.project))
        self.preview = self.preview and change(self.preview)
        self.show()

    def grow(self, project: Project) -> None:
        """Take the project with new micrographs. Undo goes on to take back the user's last edit."""
        interlude = self.display.interlude
        self.history.amend(project, is_work=True)
        self.preview = None
        self.show(interlude=interlude)

    def edit_picking(
        self, title: str, change: Callable[[Picking], Picking], *, merges: bool = False
    ) -> None:
        """Change the work on the whole images, and show them."""

        def changed(project: Project) -> Project:
            return project.with_picking(change(project.picking or Picking.of(project.images)))

        self.edit(title, changed, merges=merges, interlude=Interlude.IMAGE)

    def select(self, title: str, *, merges: bool = False, **conditions: Any) -> None:
        """Change conditions of the selection, unless new classes are being learnt."""
        if self.project.round.classes and Scene.CLASSES not in self.display.drawn:
            self.edit(title, lambda p: p.selecting(**conditions), merges=merges, interlude=None)

    def denoise_by(self, choice: FilterChoice, method: Method = Method.WIENER) -> None:
        """Set how particles are denoised, and show that."""
        scene = self.display.scene if self.display.scene.shows_denoising else self.home
        if self.preview is not None:
            self.preview = self.preview.edited(choice=choice)
            self.show(scene)
        else:
            edit = partial(Project.edited, choice=choice, method=method)
            self.edit("the denoising", edit, merges=True, scene=scene)

    def turn_page(self, *, back: bool) -> None:
        """Move the slider to the next page of the sheet on show, or to the one before."""
        page = self.display.drawn.get(self.display.scene)
        if self.is_sheet_on_show and page is not None and page.neighbours:
            self.row = page.neighbours[0 if back else 1]

    def travel(self, *, back: bool) -> None:
        """Undo or redo a change."""
        (self.history.undo if back else self.history.redo)()
        self.preview = None
        self.show()

    def switch(self, number: int) -> None:
        if number != self.project.current:
            self.history.amend(self.history.project.switched(number))
            self.preview = None

    def show(self, scene: Scene | None = None, **changes: Any) -> None:
        """Go to a scene if one is given, change fields of the display, and tell of any change."""
        display = self._chosen_display if scene is None else self._chosen_display.showing(scene)
        self._displays[self.project.current] = replace(display, **changes)
        self._keep_safe()
        self._on_change(self)

    def show_drawn(self, role: str, picture: Any, scene: Scene | None = None) -> None:
        """Take a picture from a worker, or with None forget it."""
        self.show(scene, drawn=self._chosen_display.with_drawn(role, picture).drawn)

    def show_preview(self, result: Result) -> None:
        """Show a provisional fit of the current round."""
        choice = self._begin_fit()
        self.preview = FIT.put(self.history.project, result).edited(choice=choice)
        self.show()

    def withdraw(self, step: str, number: int) -> None:
        """Forget the interim results of a step that has stopped short in a round.

        A provisional fit stays if there is no finished one to come back to.
        """
        if step == FIT.name and self.history.project.round.fitted:
            self.preview = None
        if number in self._displays:
            self._displays[number] = self._displays[number].with_drawn(step, None)
        self.show()

    def put(self, step: Step[Any], result: Result, title: str = "") -> None:
        """Give the current round a step's result, and show it."""
        before, choice = self.history.project, self._begin_fit() if step is FIT else None
        after = step.put(before, result)
        if (earlier := before.round.results.get(step.name)) is not None:
            self.history.amend(step.configured(before, earlier.settings))  # for Undo to come to
        if choice is not None:
            after = after.edited(choice=choice)
        if step is CLASSIFY:
            after = after.edited(selection=Selection.proposed(result.value.assignments))
        role = RECONSTRUCT.name if step is SEPARATE else step.name
        display = self._displays[before.current] = self._chosen_display.with_drawn(role, None)
        scene = next((s for s in Scene if s == role and display.can_show(s, after.round)), None)
        if step is CLASSIFY and display.can_show(Scene.DEVIATIONS, after.round):
            is_for_sorting = len(result.value.counts) > 1 and result.settings.symmetry == 1
            scene = scene if is_for_sorting else Scene.DEVIATIONS
        for number in after.rounds.keys() - before.rounds.keys():
            self._displays[number] = Display(scene or self.home, last_sheet=self.home)
        self.edit(title or step.title, lambda _: after, scene=scene, candidate=None)
        if step is FIT:  # in case the round was not on show when the result came
            list(self.prepare(result))

    def prepare(self, result: Result, *, is_provisional: bool = False) -> Iterator[None]:
        """Change the layers for a fit of the current round, one at a time, and yield after each."""
        for role in () if is_provisional else (CIRCLES, AVERAGE):
            if self._results.get(self.layer, role):
                self._results.remove(self.layer, role)
                yield
        project = FIT.put(self.history.project, result)
        roles = [*dict.fromkeys([self.home, Scene.DENOISED, EIGENIMAGE])]
        # A provisional result must appear quickly, so it gets only the layers that it shows.
        count = 1 if is_provisional and self.home.is_alone else MOST_LAYERS - len(self._own_layers)
        view = View(project, Display(self.home), is_provisional)
        layout = resolve(view, self.layer, self._results.room)
        yield from self._results.add_hidden(self.layer, layout, roles[: max(1, count)])

    def make_room(self, role: str) -> Iterator[None]:
        """Remove a layer for one that is to come, and yield. Both at once stall the window."""
        results = self._results
        if not (results.surface.layer if role == Scene.MAP else results.get(self.layer, role)):
            results.trim(self._own_layers, self.layer, spare=1)
            yield

    def replace_project(self, project: Project, display: Display, title: str) -> None:
        """Take a project from a file in place of the present one, which Undo brings back."""
        self.history.push(project, title)
        self.preview, self._displays, self._was_removed = None, {project.current: display}, False

    def to_save(self) -> Callable[[Path], None]:
        """Return a function, for a worker to call, that saves the project as it is now."""
        project, display = self.history.project, replace(self.display, row=self.row)
        return lambda path: replace(SavedProject.of(project), display=display.plain()).save(path)

    def note_saved(self, file: Path | None, change: Change) -> None:
        """Note that the project as it was after this change is saved, or is given up."""
        self.file, self._saved = file, change
        if change is self.history.last:
            self._autosaved = change
            self.autosave.discard()

    def close(self) -> None:
        self.whole.close()
        self.autosave.release()

    def follow_slider(self) -> None:
        """Show the current particle in the explorer.

        No layer is added or removed, since napari also moves the slider while it removes one.
        """
        self.whole.labels.follow_slider()
        view, layer = self._view_to_draw, self._results.get(self.layer, Scene.EXPLORER)
        if view and layer and layer.visible and view.display.scene is Scene.EXPLORER:
            picture = resolve(view, self.layer, self._results.room).pictures[Scene.EXPLORER]
            self._results.put(self.layer, Scene.EXPLORER, picture.data, **picture.style)

    def redraw(self, circles: Circles) -> None:
        """Make the viewer's layers those of the project and the display."""
        project, display = self.project, self.display
        if is_raw(self.image) or project.images.given.stated:
            self._put_stack(self.image, project.images)
        if project.picking is not None:
            self.whole.write(project.picking)
            self.whole.give_results(project)
        self._update_stacks(may_wait=display.interlude is Interlude.IMAGE)
        self._update_scales()
        if self.layer is not self.image or project.stack is project.images:
            view = self._view_to_draw
            layout = resolve(view, self.layer, self._results.room) if view else Layout()
            self._results.apply(self.layer, layout, view)
        if display.interlude is Interlude.SCALE_BAR:
            self._results.offer_line(self.image)
        elif display.interlude is Interlude.IMAGE:
            self.whole.show(project, display, circles)
        elif display.interlude is Interlude.RADIUS and display.radius and self.layer.ndim > 2:
            circles.show(self.layer, display.radius)
        if display.interlude is not Interlude.SCALE_BAR:
            self._results.remove(self.image, LINE)
        if self.preview is None:  # Removing a layer stalls the window.
            if display.interlude is None:
                self._results.tidy()
            self._results.trim(self._own_layers, self.layer)

    @property
    def _view_to_draw(self) -> View | None:
        view = self.view
        return view and replace(view, display=replace(view.display, row=self.row))

    @property
    def _own_layers(self) -> list[Layer]:
        """The project's layers that hold no result: its images, points and particles."""
        own = self.image, self.whole.points, *self._layers.values()
        return [layer for layer in own if layer in self._viewer.layers]

    @property
    def _chosen_display(self) -> Display:
        return self._displays.get(self.project.current) or Display(self.home, last_sheet=self.home)

    def _begin_fit(self) -> FilterChoice:
        """Clear the display for a new fit. What the user has chosen in its preview stays."""
        if self.preview is not None:
            return self.preview.round.choice
        self._displays[self.project.current] = Display(self.home, last_sheet=self.home)
        if self.home.is_alone and self.project.round.fitted is None:
            self.row = 0  # Open at the first particle; napari's slider starts in the middle.
        return FilterChoice()

    def _keep_safe(self) -> None:
        """Have the work saved in the background, if it has changed."""
        if self._autosaved is not self.history.last:
            self._autosaved = self.history.last
            if self.is_unsaved:
                self.autosave.request(self.to_save())
            else:
                self.autosave.discard()

    def _layer_key(self, number: int) -> int:
        """Return the round whose layer shows a round. Branches of the first share its layer."""
        return number if self.project.rounds[number].members else 0

    def _update_stacks(self, *, may_wait: bool) -> None:
        """Give each round's layer its present particles, and remove the layers that have none.

        With `may_wait`, a layer that the user has removed is not added again yet.
        """
        project, layers = self.project, self._viewer.layers
        for number, layer in list(self._layers.items()):
            own = project.rounds.get(number)
            stack = own and project.stack_of(own)
            if layer in layers and own and stack and stack is not project.images:
                self._put_stack(layer, stack)
                if own.members and self._names[layer] != own.name:
                    layer.name, self._names[layer] = self._name_of(own), own.name
                continue
            del self._layers[number], self._drawn[layer], self._names[layer]
            self._was_removed |= layer not in layers
            self._results.forget(layer)
        key = self._layer_key(project.current)
        self._was_removed &= may_wait
        if not (self._was_removed or key in self._layers or project.stack is project.images):
            self._results.surface.remove()
            like: Layer = self._layers.get(0, self.image) if key else self.image
            limits = like.contrast_limits if key else limits_of(project.stack)
            options = particle_layer_options(like) | {"contrast_limits": limits}
            layer = Image(LazyImages(project.stack), name=self._name_of(project.round), **options)
            self._layers[key], self._drawn[layer] = layer, project.stack
            self._names[layer] = project.round.name
            self._viewer.add_layer(layer)

    def _name_of(self, own: Round) -> str:
        first = self.image.name + " particles" * (self.project.particles is not self.project.images)
        return f"{first} {own.name}" if own.members else str(first)

    def _put_stack(self, layer: Layer, stack: Stack) -> None:
        if (before := self._drawn[layer]) is stack:
            return
        self._drawn[layer] = stack
        if is_raw(layer):
            # napari does not take the slider's range anew from a layer that is hidden.
            is_visible, is_flat = layer.visible, self._viewer.dims.ndisplay == 2
            layer.visible = is_visible or (is_flat and len(stack) > len(before))
            layer.data, layer.visible = LazyImages(stack), is_visible
            is_flipped = (before.metadata.inverted is None) != (stack.metadata.inverted is None)
            if is_flipped or before.channel != stack.channel:
                layer.contrast_limits_range = layer.contrast_limits = limits_of(stack)

    def _update_scales(self) -> None:
        """Give the layers the project's pixel size. Those of other readers keep their own unit."""
        ruler = self.ruler
        for layer in *self.whole.singles, self.image, *self._layers.values():
            is_due = ruler.pixel_size != pixel_size_of(layer)
            is_due |= is_raw(layer) and f"{layer.units[-1]:~P}" != ruler.unit
            if ruler.pixel_size and is_due and layer in self._viewer.layers:
                self._results.rescale(layer, ruler)

    def _on_points_edited(self) -> None:
        if self.project.picking is not None:
            self.edit_picking("the edit of the points", self.whole.read)
