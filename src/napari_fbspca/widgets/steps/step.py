"""What all steps have in common, and the button that runs a step of the project."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, ClassVar, Generic, TypeVar

from psygnal import Signal, SignalInstance
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QPushButton, QVBoxLayout, QWidget

from napari_fbspca.pipeline.running.cluster import runner_at
from napari_fbspca.project import steps
from napari_fbspca.project.rounds import Result, Round
from napari_fbspca.project.state import Project
from napari_fbspca.viewer.display import Scene
from napari_fbspca.viewer.pictures import View, draw_ahead
from napari_fbspca.viewer.session import Session
from napari_fbspca.viewer.tasks import Reporter
from napari_fbspca.viewer.workspace import Workspace
from napari_fbspca.widgets.controls import button, text_label
from napari_fbspca.widgets.job_bar import JobBar

_PROVISIONAL = "Provisional: from a part of the stack."
S = TypeVar("S")


class State(Enum):
    WAITING = auto()  # for an earlier step
    READY = auto()
    OPTIONAL = auto()  # ready, but the next steps do without it
    RUNNING = auto()
    DONE = auto()
    OUT_OF_DATE = auto()


@dataclass(frozen=True)
class Status:
    """What the panel shows of a step."""

    state: State
    summary: str = ""  # the step's result in a few words, for its header
    advice: str = ""  # what to do, if this is the next step
    button: QPushButton | None = None  # the button that carries out the advice
    leads_to_run: bool = False  # whether the panel's Run may press it on the way to a fit


class Step(QWidget):
    """One stage of the workflow: a column of controls that reports its `Status`."""

    title: ClassVar[str]
    grows: ClassVar[bool] = False  # whether it has a use for spare height

    status_changed = Signal()
    wants_attention = Signal()  # it has an error to show, or a result that is new

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self.workspace, self._connections = workspace, ExitStack()
        self.column = QVBoxLayout(self)
        self.column.setContentsMargins(0, 0, 0, 0)
        self.column.setSpacing(4)

    @property
    def applies(self) -> bool:
        """Whether the step is of use for the source. If not, it is hidden."""
        return True

    @property
    def is_crowded(self) -> bool:
        """Whether the step needs so much height that the headers of waiting steps are hidden."""
        return False

    def status(self) -> Status:
        raise NotImplementedError

    @property
    def session(self) -> Session:
        """The source's session, for the controls' handlers. Without one, they are disabled."""
        return self.workspace.require()

    def listen(self, signal: SignalInstance, slot: Callable[..., object]) -> None:
        """Connect a signal that outlives the step, until the step's dock closes."""
        signal.connect(slot)
        self._connections.callback(signal.disconnect, slot)

    def watch(self, jobs: JobBar) -> None:
        """Report the status when a job starts or ends, and call for attention if it fails."""
        jobs.busy_changed.connect(self.report_status)
        jobs.failed.connect(self.call_attention)

    def report_status(self) -> None:
        self.status_changed.emit()

    def call_attention(self) -> None:
        self.wants_attention.emit()

    def on_chosen(self) -> None:
        """Bring the step's scene to the canvas when the user unfolds it. By default, do nothing."""

    def on_closed(self) -> None:
        """Cancel the step's jobs when its dock closes, and stop its timers and its listening."""
        self._connections.close()
        for bar in self.findChildren(JobBar):
            bar.cancel()
        for timer in self.findChildren(QTimer):
            timer.stop()


class ResultStep(Step):
    """A step that has something to show only after a run."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._hint, self._controls, outer = text_label(), QWidget(), self.column
        outer.addWidget(self._hint)
        outer.addWidget(self._controls, 1)
        self.column = QVBoxLayout(self._controls)
        self.column.setContentsMargins(0, 0, 0, 0)
        self.column.setSpacing(4)
        self.listen(workspace.changed, self.refresh)

    @property
    def view(self) -> View:
        """The source's view, for the controls' handlers. Without one, the controls are disabled."""
        view = self.workspace.view
        assert view is not None
        return view

    def refresh(self) -> None:
        view = self.workspace.view
        self._hint.setText(_PROVISIONAL if view else "Press Run first.")
        self._hint.setVisible(view is None or view.is_provisional)
        self._controls.setEnabled(view is not None)
        if view is None:
            self.clear()
        else:
            self.display(view)

    def display(self, view: View) -> None:
        """Show the view's state. Called at every step of steering, so it must be quick."""
        raise NotImplementedError

    def clear(self) -> None:
        """Empty the controls, for a source that has no result."""
        raise NotImplementedError


class Launcher(Generic[S]):
    """A step's button and job bar. It also keeps the step's settings, and tells its status."""

    def __init__(
        self,
        owner: Step,
        step: steps.Step[S],
        name: str,
        cancel_name: str,
        tooltip: str,
        on_click: Callable[[], object],
    ) -> None:
        self._workspace, self._step = owner.workspace, step
        self.button, self.jobs = button(step.title, name, tooltip, on_click), JobBar(cancel_name)
        self.button.setMinimumWidth(80)
        self._origin: tuple[Session, int, Result | None] | None = None  # of the running job
        owner.watch(self.jobs)
        owner.listen(self._workspace.changed, self._on_change)
        self.jobs.busy_changed.connect(self._show_button)
        self.jobs.stopped_short.connect(self._on_stopped_short)
        self._show_button()

    @property
    def settings(self) -> S:
        project = self._workspace.project
        return self._step.default if project is None else self._step.settings(project)

    def configure(self, **changes: Any) -> None:
        """Change settings for the next run. Raise `InputError` if they cannot be used."""
        settings = replace(self.settings, **changes)  # type: ignore[type-var]
        if (session := self._workspace.session) is not None and settings != self.settings:
            session.amend(lambda project: self._step.configured(project, settings))

    def status(self, running: str, summary: Callable[[Any], str], otherwise: Status) -> Status:
        """Return the step's status, or `otherwise` if it can run but has not.

        `running` is the advice during a job, and `summary` describes a result's value.
        """
        if self.jobs.busy:
            return Status(State.RUNNING, advice=running)
        if (project := self._workspace.project) is None or not self._can_run():
            return Status(State.WAITING)
        value, reason = project.round.value(self._step.name), self._step.outdated(project)
        text = "" if value is None else summary(value)
        if value is not None and project.round.results[self._step.name].skipped:
            text = f"stopped early; {text}"
        if reason and (value is not None or otherwise.state is State.READY):
            return Status(
                State.OUT_OF_DATE, text, f"{reason} Press {self._step.title} again.", self.button
            )
        return otherwise if value is None else Status(State.DONE, text)

    def start(
        self,
        extras: Callable[[Project, Reporter], dict[str, Any]],
        on_interim: Callable[[Session, Any], object] | None = None,
        prepare: Callable[[Session, Any], Iterable[None]] | None = None,
        on_done: Callable[[], object] = bool,
        variant: steps.Step[Any] | None = None,
    ) -> None:
        """Run the step on the current round. A worker calls `extras` for the algorithm's arguments.

        By default, what the worker publishes is shown in the scene that is named like the step.
        A `variant` that builds on the same result is run in the step's place.
        """
        workspace, scheduler = self._workspace, self._workspace.scheduler
        step = variant or self._step
        session = workspace.require()
        project = session.history.project

        def work(progress: Reporter) -> Result:
            with runner_at(scheduler, progress) as runner:
                runner = replace(runner, stop=progress.stop)
                result = step.run(project, runner, **extras(project, progress))
            progress("Drawing", 0, 0)
            after = step.put(project, result)
            for number in {after.current, *(after.rounds.keys() - project.rounds.keys())}:
                draw_ahead(after.switched(number))
            return result

        def is_on_show() -> bool:
            return workspace.session is session and session.project.current == project.current

        def finish(result: Result) -> None:
            session.switch(project.current)
            workspace.choose(session.layer)
            session.put(step, result)
            on_done()

        self.jobs.start(
            work,
            finish,
            lambda interim: is_on_show() and (on_interim or self._show_interim)(session, interim),
            lambda found: (prepare or self._make_room)(session, found) if is_on_show() else (),
            can_stop_early=step.can_stop_early,
        )
        self._origin = session, project.current, self._basis(project.round)

    def _make_room(self, session: Session, found: object) -> Iterable[None]:
        return session.make_room(self._step.name)

    def _show_interim(self, session: Session, picture: Any) -> None:
        scene = Scene(self._step.name)  # The user may look elsewhere after the first picture.
        session.show_drawn(scene, picture, None if scene in session.display.drawn else scene)

    def _basis(self, own: Round) -> Result | None:
        """Return the result on which a run in this round builds."""
        earlier = self._step.needs(own.settings.get(self._step.name, self._step.default))
        return own.results.get(earlier.name) if earlier else None

    def _can_run(self) -> bool:
        view, earlier = self._workspace.view, self._step.needs(self._step.default)
        return earlier is None or bool(
            view and not view.is_provisional and view.round.match_of(earlier.name)
        )

    def _show_button(self) -> None:
        self.button.setEnabled(self._can_run() and not self.jobs.busy)

    def _on_change(self) -> None:
        """Cancel a job whose round, or the result that it builds on, is gone."""
        self._show_button()
        if self._origin is None or not self.jobs.busy:
            return
        session, number, basis = self._origin
        own = session.history.project.rounds.get(number)
        is_open = session in self._workspace.sessions.values()
        if not is_open or own is None or self._basis(own) is not basis:
            self.jobs.cancel()
            self.jobs.say("Cancelled, since what it was started on is gone.")

    def _on_stopped_short(self) -> None:
        if self._origin is not None:
            (session, number, _), self._origin = self._origin, None
            session.withdraw(self._step.name, number)
