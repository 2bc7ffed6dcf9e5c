"""The Analyse step: the particle radius, the options of the steerable PCA, and Run."""

import textwrap
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakSet

from magicgui.widgets import CheckBox, ComboBox, FloatSpinBox, LineEdit, SpinBox
from magicgui.widgets.bases import ValueWidget
from psygnal import Signal
from qtpy.QtWidgets import QWidget

from napari_fbspca.core.imaging.extent import SMALLEST_RADIUS
from napari_fbspca.errors import InputError
from napari_fbspca.io.stack import Stack
from napari_fbspca.options import Option, options_of
from napari_fbspca.pipeline.pca.describing import headline
from napari_fbspca.pipeline.pca.fitted import FittedPCA
from napari_fbspca.pipeline.preprocessing.geometry import suggested_binning
from napari_fbspca.pipeline.preprocessing.settings import FitSettings
from napari_fbspca.pipeline.preprocessing.survey import Survey
from napari_fbspca.project.rounds import Result
from napari_fbspca.project.state import Project
from napari_fbspca.project.steps import FIT
from napari_fbspca.viewer import tasks
from napari_fbspca.viewer.circles import SizeSheet
from napari_fbspca.viewer.display import Interlude
from napari_fbspca.viewer.layers import Layer
from napari_fbspca.viewer.session import Session
from napari_fbspca.viewer.workspace import Workspace
from napari_fbspca.widgets.controls import (
    Folded,
    Form,
    LengthBox,
    NoteList,
    button,
    once_soon,
    quietly,
)
from napari_fbspca.widgets.job_bar import JobBar
from napari_fbspca.widgets.microscope import MicroscopeForm
from napari_fbspca.widgets.steps.step import Launcher, State, Status, Step
from napari_fbspca.wording import counted

_TOOLTIP = "The orange circle should just hold the particle and its fringe. You can also drag it."


class RadiusControl:
    """Keeps the box and the circles in step, and looks at a new stack in the background."""

    def __init__(self, owner: Step, fit: Launcher[FitSettings]) -> None:
        self._workspace, self._fit = owner.workspace, fit
        self.box = LengthBox("radius", _TOOLTIP)
        self.jobs = JobBar("cancel_estimate", quiet=True)
        self.jobs.hide()  # Run reports whatever is wrong with a stack
        self._stack: Stack | None = None  # the one that was last looked at
        self._survey: Survey | None = None  # of that stack
        self.box.valueChanged.connect(self._on_edited)
        owner.listen(self._workspace.circles.dragged, self._on_dragged)
        owner.listen(self._workspace.canvas_resized, self._redraw)

    @property
    def needs_a_look(self) -> bool:
        """Whether the canvas has particles for which no radius has been proposed."""
        project = self._workspace.project
        is_new = (
            project is not None and not project.round.fitted and project.stack is not self._stack
        )
        return is_new and self._workspace.interlude is Interlude.RADIUS

    def display(self) -> None:
        """Show the radius that is set, or else the fitted one, the proposed one or the largest."""
        if (project := self._workspace.project) is None:
            return
        largest = min(project.stack.shape[1:]) // 2
        found = project.round.fitted or (
            (survey := self.survey_of(project.stack)) and survey.preprocessor
        )
        with quietly(self.box):
            self.box.setRange(SMALLEST_RADIUS, largest)
            radius = int(self._fit.settings.radius or (found.geometry.radius if found else largest))
            if radius != self.box.value():  # or a number that is being typed would be lost
                self.box.setValue(radius)
        self.box.show_in(self._workspace.ruler)

    def propose(self) -> None:
        """Show the circle at once, and the estimated radius and the average once they are known."""
        session = self._workspace.require()
        self._stack, self._survey = session.project.stack, None
        self._redraw()
        job = partial(tasks.look_ahead, self._stack, replace(self._fit.settings, radius=None))
        self.jobs.start(
            job, partial(self._on_sheet, session.layer), partial(self._on_survey, session)
        )

    def survey_of(self, stack: Stack) -> Survey | None:
        """Return the survey behind the proposal, if that is of this stack."""
        return self._survey if stack is self._stack else None

    def _on_survey(self, session: Session, surveyed: Survey) -> None:
        self._survey = surveyed
        if surveyed.settings.kind == "auto":
            session.guessed_kind = surveyed.kind
        self.display()
        self._redraw()

    def _on_sheet(self, source: Layer, sheet: SizeSheet) -> None:
        self._workspace.circles.set_sheet(source, sheet)
        self._redraw()

    def _redraw(self) -> None:
        if self._workspace.interlude is Interlude.RADIUS:
            self._workspace.require().show(radius=self.box.value())

    def _on_dragged(self, radius: float) -> None:
        self.box.setValue(round(radius))

    def _on_edited(self, radius: int) -> None:
        if (session := self._workspace.session) is None:
            return
        project, source = session.project, session.layer
        self._fit.configure(radius=radius)
        session.show(interlude=Interlude.RADIUS, radius=radius)
        if project.round.fitted and not (
            self._workspace.circles.has_sheet(source) or self.jobs.busy
        ):
            job = partial(tasks.size_sheet, project.stack, project.fitted.preprocessor)
            self.jobs.start(job, partial(self._on_sheet, source))


class Options:
    """A form whose controls are named after the fields of `FitSettings`."""

    changed = Signal()

    def __init__(self) -> None:
        self.form, self._controls = Form(), dict[str, ValueWidget[Any]]()
        self.rows: dict[str, QWidget] = {}
        for name, declared in options_of(FitSettings).items():
            if name not in ("radius", "kind"):
                control = self._controls[name] = _control_for(name, declared)
                control.changed.connect(self._on_changed)
                self.rows[name] = self.form.add(declared.title, control)
        self.display(FitSettings())
        self.binning = self._controls["binning"]  # The Analyse step proposes it for large boxes.
        tooltip = "A Dask scheduler, such as tcp://host:8786, to run and to export on."
        self.scheduler = LineEdit(name="scheduler", tooltip=tooltip)
        self.scheduler.native.setPlaceholderText("this computer")
        self.form.add("Cluster", self.scheduler)

    @property
    def values(self) -> dict[str, Any]:
        """The value of each option, by its keyword."""
        values = {name: control.value for name, control in self._controls.items()}
        return {n: None if value == _stand_in_for_none(n) else value for n, value in values.items()}

    def display(self, settings: FitSettings) -> None:
        """Show settings without reporting a change."""
        with self.changed.blocked():
            for name, control in self._controls.items():
                value = getattr(settings, name)
                control.value = _stand_in_for_none(name) if value is None else value

    def _on_changed(self) -> None:
        self.changed.emit()


def _stand_in_for_none(name: str) -> float | None:
    """Return the spin box's lowest value, which stands for None if that is the option's default."""
    return options_of(FitSettings)[name].limits[0] if getattr(FitSettings, name) is None else None


def _control_for(name: str, declared: Option) -> ValueWidget[Any]:
    """Return a combo box, a check box or a spin box."""
    tooltip = declared.description
    for value, label in declared.choices.items():
        tooltip = tooltip.replace(repr(value), f"“{label}”")
    common: dict[str, Any] = {"name": name, "tooltip": textwrap.fill(tooltip)}
    if declared.choices:
        return ComboBox(
            choices=[(label, value) for value, label in declared.choices.items()], **common
        )
    if declared.kind is bool:
        return CheckBox(text=declared.check_box, **common)
    common["min"], common["max"] = declared.limits
    box = SpinBox(**common) if declared.kind is int else FloatSpinBox(**common)
    if _stand_in_for_none(name) is not None:
        box.native.setSpecialValueText(declared.unset)
    return box


class AnalyseStep(Step):
    title = "Analyse"
    presented = Signal()  # A fit is on show for the first time.

    def __init__(self, workspace: Workspace, microscope: MicroscopeForm) -> None:
        super().__init__(workspace)
        self._microscope, self._options = microscope, Options()
        tooltip = "Find the eigenimages and denoise."
        self._fit = Launcher(self, FIT, "run", "cancel", tooltip, self._on_run)
        self._radius, self._jobs = RadiusControl(self, self._fit), self._fit.jobs
        self._bin = button("", "bin", "Only the finest detail is lost.", self._on_bin)
        self._notes, self._form = NoteList("notes"), Form()
        self._form.add("Radius", self._radius.box, self._fit.button)
        more = Folded(
            "More options", "options", "Noise, centring, binning…", self._options.form.native
        )
        for widget in (
            self._form.native,
            self._bin,
            self._jobs,
            self._notes,
            more,
            self._radius.jobs,
        ):
            self.column.addWidget(widget)

        # Layers must not be added or removed while napari is still reporting another such change.
        self._settle = once_soon(self, self._show_source)
        self._options.scheduler.value = workspace.scheduler
        self._options.scheduler.changed.connect(self._on_scheduler)
        self._options.changed.connect(self._on_options)
        self.listen(workspace.source_changed, self._on_source_changed)
        self.listen(workspace.changed, self._refresh)
        self._shown: Result | None = None
        self._seen: WeakSet[Result] = WeakSet()
        self._had_source = False
        self._on_source_changed()

    def on_closed(self) -> None:
        super().on_closed()
        self.workspace.results.tidy()

    def status(self) -> Status:
        project, view, run = self.workspace.project, self.workspace.view, self._fit.button
        if not self._jobs.busy and (project is None or project.awaits_picking):
            return Status(State.WAITING)
        advice = "Drag an orange circle if it does not hold the particle. Then press Run."
        status = self._fit.status(
            "Finding the eigenimages.",
            _summary,
            Status(State.READY, "", advice, run, leads_to_run=True),
        )
        if (
            view is None
            or self._jobs.busy
            or not (view.is_provisional or self._microscope.is_edited)
        ):
            return status
        advice = "The settings have changed. Press Run again."
        if view.is_provisional:
            advice = "The result is from a part of the stack. Press Run to finish it."
        return Status(State.OUT_OF_DATE, status.summary, advice, run)

    def on_chosen(self) -> None:
        if self.workspace.interlude is Interlude.IMAGE:
            self.session.show(interlude=None)

    def _on_source_changed(self) -> None:
        session, had_source = self.workspace.session, self._had_source
        self._had_source = session is not None
        if session is not None and FIT.name not in session.project.round.settings:
            # Options belong to a stack. Only those set before any was open are for the first.
            given = session.project.images.kind
            options = {} if had_source else self._options.values
            settings = FitSettings(kind=given.name if given else self.workspace.kind, **options)
            session.history.amend(FIT.configured(session.history.project, settings))
        self._settle.start()
        self._refresh()
        if self.workspace.interlude is Interlude.RADIUS:
            self.call_attention()

    def _refresh(self) -> None:
        view, project = self.workspace.view, self.workspace.project
        if project is not None:
            self._options.display(self._fit.settings)
            self.workspace.kind = self._fit.settings.kind
        self._options.rows["ctf"].setVisible(self.workspace.is_molecular)
        self._radius.display()
        if self._radius.needs_a_look and not self._jobs.busy:
            self._settle.start()
        if (result := view and view.round.results[FIT.name]) is not self._shown:
            self._shown = result
            if view is not None and not self._jobs.busy:
                self._microscope.display(view.project.stack)
            if not self._jobs.busy:
                self._jobs.say(headline(view.project.fitted) if view else "")
            if result is not None and result not in self._seen:
                self._seen.add(result)
                self.presented.emit()
        notes = view.project.notes if view else []
        is_molecular = self.workspace.is_molecular
        self._notes.display(n for n in notes if is_molecular or not n.startswith("CTF: none"))
        factor = self._suggested_binning()
        self._bin.setText(f"These boxes are large: bin by {factor} to be faster")
        self._bin.setVisible(factor > 1 and self._options.binning.value == 1)
        self.report_status()

    def _show_source(self) -> None:
        if self.workspace.interlude is not Interlude.RADIUS or self._radius.needs_a_look:
            self.workspace.results.tidy()
        if self._radius.needs_a_look and not self._jobs.busy:
            self._radius.propose()
        else:
            self.workspace.redraw()

    def _suggested_binning(self) -> int:
        project = self.workspace.project
        is_stack = project is not None and not project.awaits_picking
        return suggested_binning(min(project.stack.shape[1:])) if project and is_stack else 1

    def _on_options(self) -> None:
        self._fit.configure(**self._options.values)

    def _on_scheduler(self, address: str) -> None:
        self.workspace.scheduler = address.strip()

    def _on_bin(self) -> None:
        self._options.binning.value = self._suggested_binning()

    def _on_run(self) -> None:
        """Start the fit, after applying any optics that the user has typed."""
        try:
            session, optics = self.session, self._microscope.optics()
        except InputError as error:
            self._jobs.fail(error)
            return
        project, started = session.history.project, time.perf_counter()
        self._radius.jobs.cancel()
        if optics == project.stack.given:
            self._start(started)
            return

        def on_recalibrated(changed: Project) -> None:
            if session is self.workspace.session:
                session.edit(
                    "the microscope", lambda now: now.with_inputs(changed.images, changed.picking)
                )
                self._start(started)

        self._jobs.start(lambda _: project.with_optics(optics), on_recalibrated)

    def _start(self, started: float) -> None:
        self._microscope.display(stack := self.session.project.stack)
        head_start = self._radius.survey_of(stack)

        def extras(project: Project, progress: tasks.Reporter) -> dict[str, Any]:
            return {"head_start": head_start, "on_preview": tasks.previews(project, progress)}

        self._fit.start(extras, self._on_preview, _prepare, partial(self._on_fitted, started))

    def _on_preview(self, session: Session, interim: tasks.Provisional) -> None:
        session.show_preview(interim.result)
        self._jobs.say(f"Provisional: {headline(session.project.fitted)}")

    def _on_fitted(self, started: float) -> None:
        took = f"Took {time.perf_counter() - started:.1f} s.".replace(" ", "\N{NO-BREAK SPACE}")
        self._jobs.say(f"{headline(self.session.project.fitted)} {took}")


def _summary(fitted: FittedPCA) -> str:
    return counted(len(fitted.spectrum.kept), "component")


def _prepare(session: Session, found: Result | tasks.Provisional) -> Iterator[None]:
    if isinstance(found, Result):
        return session.prepare(found)
    return session.prepare(found.result, is_provisional=True)
