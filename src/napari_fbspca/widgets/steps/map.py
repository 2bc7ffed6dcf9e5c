"""The Map step: an ab initio 3D map of the selected particles, with its FSC and other checks."""

from contextlib import suppress
from pathlib import Path

from qtpy.QtWidgets import QBoxLayout, QComboBox, QFileDialog, QSizePolicy, QSpinBox

from napari_fbspca.errors import InputError
from napari_fbspca.io.images.writing import MAP_SUFFIXES
from napari_fbspca.pipeline.maps import pictures
from napari_fbspca.pipeline.maps.reconstruction import Reconstruction
from napari_fbspca.pipeline.maps.settings import MOST_MAPS, MapSettings, MixtureSettings
from napari_fbspca.pipeline.running.runner import Progress
from napari_fbspca.project.mixture import MixtureRounds
from napari_fbspca.project.rounds import Result
from napari_fbspca.project.state import Project
from napari_fbspca.project.steps import RECONSTRUCT, SEPARATE
from napari_fbspca.viewer import tasks
from napari_fbspca.viewer.display import Scene
from napari_fbspca.viewer.pictures import MapPictures, View, draw_ahead
from napari_fbspca.viewer.workspace import Workspace
from napari_fbspca.widgets.controls import (
    Chooser,
    Form,
    NoteList,
    NumberRow,
    button,
    named,
    quietly,
    row,
    tabs,
)
from napari_fbspca.widgets.map_plots import CaptionedPicture, FscPlot
from napari_fbspca.widgets.sharpening_row import SharpeningRow
from napari_fbspca.widgets.steps.step import Launcher, ResultStep, State, Status

_TOOLTIP = "Start from random shapes, or from a map of yours. It is blurred, and may have any box."
_RANDOM, _BROWSE, _FILE = range(3)
_SYMMETRIES = [*(f"{kind}{n}" for kind in "CD" for n in range(1, 9)), "T", "O", "I"]
_SCENES = {Scene.MAP: "the map", Scene.PROJECTIONS: "classes and their fit"}
_UNCHECKED = "No independent runs have checked this saved map. Press Reconstruct for that."
_FINAL = "the final map"
_FIRST_CLASSIFY = "A map is made of the selected classes. Press Classify first."


class ReferenceChooser(QComboBox):
    """A combo box for the initial reference. Any third entry is the file that was last chosen."""

    def __init__(self) -> None:
        super().__init__()
        named(self, "reference", _TOOLTIP)
        self.addItems(["random shapes", "a map of yours…"])
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self._accepted_index = _RANDOM
        self.currentIndexChanged.connect(self._on_chosen)

    @property
    def path(self) -> str | None:
        return self.itemData(_FILE) if self._accepted_index == _FILE else None

    def display(self, path: str | None) -> None:
        if path is not None:
            if self.count() == _FILE:
                self.addItem("")
            self.setItemText(_FILE, Path(path).name)
            self.setItemData(_FILE, path)
        self.setCurrentIndex(_RANDOM if path is None else _FILE)

    def _on_chosen(self, index: int) -> None:
        if index != _BROWSE:
            self._accepted_index = index
            return
        kinds = f"Maps (*{' *'.join(MAP_SUFFIXES)});;All files (*)"
        name = QFileDialog.getOpenFileName(self, "The map to start from", "", kinds)[0]
        self.display(name or self.path)


class MapStep(ResultStep):
    title = "Map"
    grows = True

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._shown: MapPictures | None = None
        self._settings: MapSettings | None = None  # as the controls were last given them
        tooltip = "Make a first 3D map of the selected particles. It takes about a minute."
        self._map = Launcher(self, RECONSTRUCT, "reconstruct", "cancel_map", tooltip, self._on_run)
        self._jobs, self._form, self._viewing = self._map.jobs, Form(), Form()
        self._notes = NoteList("map_notes")
        self._add_settings()
        self._add_viewing()
        self._fsc = FscPlot()
        tooltip = "Where the particles are seen from. Large white patches smear the map."
        self._views = CaptionedPicture("directions", tooltip, QBoxLayout.Direction.LeftToRight)
        tooltip = "A check that needs no poses. The two rows should look alike."
        self._kam = CaptionedPicture("kam", tooltip, QBoxLayout.Direction.TopToBottom)
        self._checks = tabs(
            "map_checks",
            {"Resolution": self._fsc, "Views": self._views, "Kam's check": self._kam},
        )
        for widget in self._form.native, self._jobs, self._notes, self._viewing.native:
            self.column.addWidget(widget)
        self.column.addWidget(self._checks, 1000)
        self.column.addStretch(1)

        self._jobs.busy_changed.connect(self._on_busy)
        self.refresh()

    def _add_settings(self) -> None:
        tooltip = "C1 is none. Type any other Cn or Dn. Its axes are found for you."
        self._symmetry = named(QComboBox(), "point_group", tooltip)
        self._symmetry.addItems(_SYMMETRIES)
        self._symmetry.setEditable(True)
        self._symmetry.setInsertPolicy(QComboBox.InsertPolicy.NoInsert)
        tooltip = "Another seed starts from other random shapes. A true map comes back."
        self._seed = named(QSpinBox(), "seed", tooltip)
        self._seed.setPrefix("seed ")
        self._seed.setMaximum(999)
        self._form.add("Symmetry", row(self._symmetry, self._seed), self._map.button)
        self._reference = ReferenceChooser()
        tooltip = "For a mixture: each molecule gets a map, and a spare one takes the junk."
        self._count = named(QSpinBox(), "maps", tooltip)
        self._count.setPrefix("maps ")
        self._count.setFixedWidth(114)
        self._count.setRange(1, MOST_MAPS)
        self._count.valueChanged.connect(self._on_count)
        self._form.add("Start from", named(row(self._reference, self._count), "", _TOOLTIP))
        for box in self._symmetry, self._reference:
            box.currentTextChanged.connect(self._on_edited)
        self._seed.valueChanged.connect(self._on_edited)

    def _add_viewing(self) -> None:
        tooltip = "What the canvas shows. Drag the map to turn it."
        self._scene = Chooser("map_scene", tooltip, _SCENES, lambda s: self.session.show(s))
        tooltip = "Projections cannot tell a molecule from its mirror image. Take the other one."
        self._flip = button("Flip the hand", "flip", tooltip, self._on_flip)
        self._level = NumberRow("level", "The surface's density, as a share of the highest.")
        self._level.box.setSuffix(" %")
        self._level.slider.valueChanged.connect(self._on_level)
        tooltip = "Each map has a round of its own. Reconstruct there redoes only that map."
        self._part = Chooser("mixture_map", tooltip, {0: ""}, self._on_part)
        self._parts = self._form.add("Go to", self._part)
        self._viewing.add("Show", self._scene, self._flip)
        self._candidate = named(QComboBox(), "candidate", pictures.RUNS_LEGEND)
        self._candidate.addItem(_FINAL)
        self._candidate.currentIndexChanged.connect(
            lambda index: self.session.show(Scene.MAP, candidate=index - 1 if index else None)
        )
        self._viewing.add("Candidate", self._candidate)
        self._viewing.add("Threshold", self._level)
        self._sharpening = SharpeningRow("sharpen_map", self._viewing, self._on_sharpening)

    @property
    def applies(self) -> bool:
        project = self.workspace.project
        return self.workspace.is_molecular or bool(project and project.round.map)

    def status(self) -> Status:
        return self._map.status(
            "Making a map. It grows on the canvas.", _summary, Status(State.OPTIONAL)
        )

    def on_chosen(self) -> None:
        if (view := self.workspace.view) and view.voxels is not None:
            self.session.show(scene if (scene := view.display.scene) in _SCENES else Scene.MAP)

    def display(self, view: View) -> None:
        if (settings := self._map.settings) != self._settings:
            self._settings = settings
            with quietly(self._symmetry, self._seed):
                self._symmetry.setCurrentText(settings.symmetry)
                self._seed.setValue(settings.seed)
            self._reference.display(settings.reference)
        self._show_mixture(view.project)
        self._sharpening.display(view.map.sharpening if view.map else None, view.sharpening)
        if view.map is not self._shown:
            self._shown = view.map
            if view.map is not None:
                self._show_checks(view.project.map, view.map)
                self.call_attention()
        self._on_busy(self._jobs.busy)
        self._scene.display(view.display.scene)
        with quietly(self._candidate):
            candidate = view.display.candidate
            self._candidate.setCurrentIndex(0 if candidate is None else candidate + 1)
        self._level.display(round(100 * view.display.level), 1, 99)

    def clear(self) -> None:
        self._shown = None
        self._parts.hide()
        self._on_busy(self._jobs.busy)

    def _show_mixture(self, project: Project) -> None:
        """Show the number of maps that the round is set to, and offer those of its mixture."""
        asked = project.round.settings.get(SEPARATE.name)
        with quietly(self._count):
            self._count.setValue(asked.maps if asked else 1)
        self._reference.setEnabled(self._count.value() == 1)
        mixture = MixtureRounds.around(project.rounds, project.current)
        self._parts.setVisible(mixture is not None)
        if mixture is not None:
            notes = mixture.lines
            titles = {own: notes[number - 1] for number, own in mixture.by_map.items()}
            self._part.offer({mixture.parent: "all particles"} | titles)
            self._part.display(project.current)

    def _show_checks(self, found: Reconstruction, shown: MapPictures) -> None:
        assert found.density is not None
        with quietly(self._candidate):
            self._candidate.clear()
            self._candidate.addItems([_FINAL, *(found.verdict.titles if found.verdict else ())])
        self._fsc.display(found.density.fsc, found.radius, found.unit)
        self._views.display(shown.views, pictures.VIEWS_LEGEND)
        picture = pictures.kam_picture(shown.kam) if shown.kam else None
        self._kam.display(picture, pictures.describe_kam(shown.kam))

    def _on_busy(self, busy: bool) -> None:
        own = self.workspace.view and self.workspace.view.round
        found, has_classes = (own.map, own.classes is not None) if own else (None, False)
        is_finished = not busy and found is not None
        self._viewing.native.setVisible(busy or is_finished)
        self._checks.setVisible(is_finished)
        for control in self._scene, self._flip, self._candidate:
            control.setEnabled(is_finished)
        notes = [note for note in found.notes if note not in found.doubts] if found else []
        notes += [_UNCHECKED] if found and found.verdict is None else []
        if (project := self.workspace.project) and has_classes:
            mixture = MixtureRounds.around(project.rounds, project.current)
            is_of_all = mixture is not None and mixture.parent == project.current
            notes[:0] = mixture.lines if mixture and is_of_all else ()
        self._notes.display(() if busy else notes if has_classes else [_FIRST_CLASSIFY])

    def _configure(self) -> None:
        typed = MapSettings(self._symmetry.currentText(), self._seed.value(), self._reference.path)
        self._settings = typed
        self._map.configure(**vars(typed))

    def _on_edited(self) -> None:
        with suppress(InputError):  # as for a symmetry that is half typed
            self._configure()

    def _on_level(self, percent: int) -> None:
        stays = self.view.voxels is None or self.view.display.scene is Scene.MODES
        self.session.show(None if stays else Scene.MAP, level=percent / 100)

    def _on_sharpening(self, amount: float) -> None:
        self.session.show(Scene.MAP, sharpening=amount, candidate=None)

    def _on_count(self, count: int) -> None:
        asked = MixtureSettings(maps=count)
        self.session.amend(lambda project: SEPARATE.configured(project, asked))

    def _on_part(self, number: int) -> None:
        with suppress(InputError):  # None of its particles may be picked any more.
            self.session.switch(number)
        self.session.show(Scene.MAP)

    def _on_flip(self) -> None:
        session, project = self.session, self.view.project

        def flip(_: Progress) -> Result:
            draw_ahead(RECONSTRUCT.put(project, result := RECONSTRUCT.flipped(project)))
            return result

        def on_flipped(result: Result) -> None:
            if session.project.round.results.get("map") is project.round.results["map"]:
                session.put(RECONSTRUCT, result, "Flip the hand")

        self._jobs.start(flip, on_flipped)

    def _on_run(self) -> None:
        try:
            self._configure()
        except InputError as error:
            self._jobs.fail(InputError(f"Symmetry: {error}"))
            return
        if is_mixed := (count := self._count.value()) > 1:
            asked = MixtureSettings(self._map.settings.symmetry, self._seed.value(), maps=count)
            self.session.amend(lambda project: SEPARATE.configured(project, asked))
        self._map.start(
            lambda _, told: {"on_iteration": tasks.interim_maps(told)},
            variant=SEPARATE if is_mixed else None,
        )


def _summary(found: Reconstruction) -> str:
    claim = "not reliable" if found.is_rejected else f"{found.resolution:.1f} {found.unit}"
    return f"{claim}, {found.settings.symmetry}"
