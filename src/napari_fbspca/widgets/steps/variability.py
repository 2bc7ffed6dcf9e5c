"""The Variability step: how the molecule changes from particle to particle, on one slider."""

from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QComboBox, QSlider

from napari_fbspca.io.notes import Doubt
from napari_fbspca.pipeline.variability.modes import Modes, ModeSettings
from napari_fbspca.project.state import Project
from napari_fbspca.project.steps import FIND_MODES
from napari_fbspca.viewer.display import Scene
from napari_fbspca.viewer.masks import filled, outlines_of
from napari_fbspca.viewer.pictures import View
from napari_fbspca.viewer.result_layers import MASK
from napari_fbspca.viewer.workspace import Workspace
from napari_fbspca.widgets.controls import Chooser, Form, NoteList, button, named, quietly, row
from napari_fbspca.widgets.coordinate_plot import CoordinatePlot
from napari_fbspca.widgets.steps.step import Launcher, ResultStep, State, Status
from napari_fbspca.wording import counted

_SPACES = {False: "the classes, in 2D", True: "the map, in 3D"}
_MODE_BOX_PIXELS = 55  # Wide enough for one digit, which leaves the rest to the slider.
_POSITIONS = 90  # The steps of the slider.
_STEPS_PER_FRAME = 3  # How far Play moves the slider in one frame.
_FRAME_MILLISECONDS = 50
_HOW_TO_DRAW = "Draw round one part on the canvas. Then press Find modes."


class VariabilityStep(ResultStep):
    title = "Variability"
    grows = True

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._shown: Modes | None = None
        self._plotted: tuple[object, ...] = ()  # the result, mode and selection of the histogram
        tooltip = "Find how the molecule changes from particle to particle."
        self._modes = Launcher(
            self, FIND_MODES, "find_modes", "cancel_variability", tooltip, self._on_run
        )
        self._jobs, self._notes = self._modes.jobs, NoteList("variability_notes")
        self._form, self._masking, self._viewing = Form(), Form(), Form()
        self._plot = CoordinatePlot(self._on_range)
        self._player, self._heading = QTimer(self), _STEPS_PER_FRAME
        self._player.setInterval(_FRAME_MILLISECONDS)
        self._player.timeout.connect(self._advance)
        self._add_settings()
        self._add_viewing()
        forms = self._form.native, self._masking.native
        for widget in *forms, self._jobs, self._notes, self._viewing.native:
            self.column.addWidget(widget)
        self.column.addWidget(self._plot, 1000)
        self.column.addStretch(1)
        self._show_result(None)
        self.refresh()

    def _add_settings(self) -> None:
        tooltip = "2D is for the selected classes of one view, as of a flat object. 3D needs a map."
        self._space = Chooser("space", tooltip, _SPACES, self._on_space)
        self._form.add("About", self._space, self._modes.button)
        tooltip = "Limit the analysis to one part, which you draw round on the average."
        draw = button("Draw…", "draw_mask", tooltip, self._on_draw)
        remove = button("Remove", "remove_mask", "Analyse the whole molecule.", self._on_remove)
        self._masking.add("Mask", row(draw, remove))

    def _add_viewing(self) -> None:
        self._mode = named(QComboBox(), "mode", "Which change to show. The strongest is first.")
        self._mode.setFixedWidth(_MODE_BOX_PIXELS)
        self._mode.currentIndexChanged.connect(self._on_moved)
        tooltip = "Shows the average of the particles that lie near this place along the mode."
        self._slider = named(QSlider(Qt.Orientation.Horizontal), "position", tooltip)
        self._slider.setMaximum(_POSITIONS)
        self._slider.valueChanged.connect(self._on_moved)
        self._play = button("Play", "play_mode", "Move to and fro.", self._on_play)
        self._viewing.add("Mode", row(self._mode, self._slider), self._play)
        tooltip = "Move the range between the green lines to a branch, and take it off here."
        self._branch = button("Make it a branch", "branch_range", tooltip, self._on_branch)
        self._viewing.add("Range", self._branch)

    @property
    def applies(self) -> bool:
        """Whether there are classes. Until then, a newcomer has enough other steps to look at."""
        view = self.workspace.view
        return bool(view and view.round.classes and len(view.round.classes.counts))

    def status(self) -> Status:
        if not (self.applies or self._jobs.busy):
            return Status(State.WAITING)
        return self._modes.status("Finding the modes.", _summary, Status(State.OPTIONAL))

    def on_chosen(self) -> None:
        if (view := self.workspace.view) and view.round.modes:
            self.session.show(Scene.MODES)

    def display(self, view: View) -> None:
        own, found = view.round, view.round.modes
        if FIND_MODES.name in own.settings:
            self._space.display(self._modes.settings.is_3d)
        else:
            self._space.display(bool(own.map and own.map.is_reliable))
        if found is not self._shown:
            self._show_result(found)
        if view.display.scene is not Scene.MODES or view.display.interlude:
            self._set_playing(False)  # Its next frame would switch the scene back.
        if not found or own.selection is None:
            return
        self._branch.setEnabled(own.selection.region is not None)
        with quietly(self._mode, self._slider):
            self._mode.setCurrentIndex(own.mode)
            self._slider.setValue(round(_POSITIONS * view.display.position))
        self._plot.mark(found.coordinate_at(own.mode, view.display.position))
        if (plotted := (found, own.mode, own.selection)) != self._plotted:
            is_other = plotted[:2] != self._plotted[:2] or own.selection.region is None
            values = found.coordinates[found.analysed, own.mode]
            self._plot.display(values, own.mask[found.analysed], resets_range=is_other)
            self._plotted = plotted

    def clear(self) -> None:
        self._show_result(None)

    def _show_result(self, found: Modes | None) -> None:
        is_new = found is not None and (self._shown is None or found.notes is not self._shown.notes)
        self._shown, count = found, 0 if found is None else len(found)
        self._set_playing(False)
        with quietly(self._mode):
            self._mode.clear()
            self._mode.addItems([str(number + 1) for number in range(count)])
        self._masking.native.setVisible(found is not None and found.mean.size > 0)
        self._viewing.native.setVisible(count > 0)
        self._plot.setVisible(count > 0)
        notes = () if found is None else found.notes
        self._notes.display([note for note in notes if not isinstance(note, Doubt)])
        if is_new:
            self.call_attention()

    def _on_space(self, is_3d: bool) -> None:
        settings = ModeSettings(is_3d)
        self.session.amend(lambda project: FIND_MODES.configured(project, settings))

    def _on_run(self) -> None:
        self._on_space(is_3d := self._space.choice)
        drawing, pictures = self.workspace.results.get(self.session.layer, MASK), self.view.modes
        mask = None
        if drawing and pictures and self.view.project.modes.is_3d == is_3d and outlines_of(drawing):
            mask = pictures.mask_from(filled(outlines_of(drawing), pictures.consensus.shape))
        elif drawing:  # It lies in another frame.
            self.workspace.results.remove(self.session.layer, MASK)
        self._modes.start(lambda *_: {"mask": mask})

    def _on_draw(self) -> None:
        self.session.show(Scene.CONSENSUS)
        self._jobs.say(_HOW_TO_DRAW)

    def _on_remove(self) -> None:
        self.workspace.results.remove(self.session.layer, MASK)
        self._jobs.say("The mask is gone. Press Find modes to analyse the whole molecule.")

    def _on_moved(self) -> None:
        mode, position = self._mode.currentIndex(), self._slider.value() / _POSITIONS
        if mode != self.view.round.mode:
            self.session.amend(lambda project: project.edited(mode=mode))
        self.session.show(Scene.MODES, position=position)

    def _on_range(self, low: float, high: float) -> None:
        if self._shown is not None:
            values = self._shown.coordinates[:, self.view.round.mode]
            inside = self.view.round.in_rows_of_classes((low <= values) & (values <= high))
            self.session.select("the range", region=inside)
            kept = self.view.round.mask.sum()
            self._jobs.say(f"{kept:,} selected. Save them, or continue with them under Select.")

    def _on_branch(self) -> None:
        low, high = self._plot.band.getRegion()
        name = f"mode {self.view.round.mode + 1}, {low:+.1f} to {high:+.1f}"

        def change(project: Project) -> Project:
            chosen = project.round.selection
            return project.selecting(region=None).branched(name).edited(selection=chosen)

        self.session.edit("the branch of the range", change, **vars(self.session.display))

    def _on_play(self) -> None:
        self._on_moved()
        self._set_playing(not self._player.isActive())

    def _advance(self) -> None:
        if not 0 <= self._slider.value() + self._heading <= _POSITIONS:
            self._heading = -self._heading
        self._slider.setValue(self._slider.value() + self._heading)

    def _set_playing(self, playing: bool) -> None:
        self._play.setText("Stop" if playing else "Play")
        (self._player.start if playing else self._player.stop)()


def _summary(found: Modes) -> str:
    return f"{counted(len(found), 'mode') if len(found) else 'no mode'}, {3 if found.is_3d else 2}D"
