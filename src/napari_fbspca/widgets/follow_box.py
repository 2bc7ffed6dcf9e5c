"""The tick that has the micrographs' folder followed, and new files screened as they arrive."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from psygnal import Signal
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QCheckBox, QVBoxLayout, QWidget

from napari_fbspca.errors import InputError
from napari_fbspca.io.stack import Opened
from napari_fbspca.kinds import kind_named
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.project.following import Follower, FollowSettings, check_can_follow
from napari_fbspca.project.picking import CtfSettings
from napari_fbspca.project.screening import screening_of
from napari_fbspca.project.state import Project
from napari_fbspca.viewer.pictures import draw_ahead
from napari_fbspca.viewer.session import Session
from napari_fbspca.viewer.tasks import Reporter
from napari_fbspca.viewer.workspace import Workspace
from napari_fbspca.widgets.controls import NoteList, named
from napari_fbspca.widgets.job_bar import JobBar

_TOOLTIP = (
    "Give each new file in the folder its CTF, picks, classes and verdict. Movies are summed."
)
_PAUSE_MILLISECONDS = 100  # Between two looks at the folder.
_MOST_SKIPPED = 3  # So many of the bad files are named, the latest ones.


class FollowBox(QWidget):
    """A check box, and the worker that runs while it is ticked.

    `prepare` returns the session to follow and how its CTFs are estimated, or raises `InputError`.
    """

    started = Signal()  # The first verdicts have come.

    def __init__(
        self, workspace: Workspace, prepare: Callable[[], tuple[Session, CtfSettings]]
    ) -> None:
        super().__init__()
        self._workspace, self._prepare = workspace, prepare
        self._following: tuple[Session, Follower] | None = None
        self.tick = named(QCheckBox("Follow the folder"), "follow", _TOOLTIP)
        self.tick.toggled.connect(self._on_toggled)
        self.jobs, self._notes = JobBar("cancel_follow", quiet=True), NoteList("follow_notes")
        self.jobs.failed.connect(self._on_failed)
        self._timer = QTimer(self)
        self._timer.setInterval(_PAUSE_MILLISECONDS)
        self._timer.timeout.connect(self._on_timer)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        for widget in self.tick, self.jobs, self._notes:
            layout.addWidget(widget)

    @property
    def session(self) -> Session | None:
        """The session that is followed."""
        return self._following[0] if self._following else None

    def _on_toggled(self, is_ticked: bool) -> None:
        self._following = None
        self._timer.stop()
        self._notes.display(())
        if self.jobs.busy or is_ticked:
            self.jobs.reset()
        if not is_ticked:
            return
        try:
            session, ctf = self._prepare()
            self._following = session, Follower(self._settings(session, ctf))
        except InputError as error:
            self.jobs.fail(error)
        else:
            self._timer.start()

    def _settings(self, session: Session, ctf: CtfSettings) -> FollowSettings:
        images, picking = session.project.images, session.project.picking
        assert picking is not None
        check_can_follow(picking)
        files = filter(None, (micrograph.source.path for micrograph in picking.micrographs))
        folder = Path(os.path.commonpath([path.parent for path in files]))
        opened = images.opened or Opened((), None, None, channel=images.channel)
        kind = kind_named(self._workspace.kind) or opened.kind
        projection = "sum" if opened.projection in (None, "auto") else opened.projection
        opened = replace(opened, paths=(folder,), projection=projection, kind=kind)
        is_known = session.whole.has_diameter or picking.candidates
        return FollowSettings(opened, ctf, picking.diameter if is_known else None, picking.box)

    def _on_failed(self, _: object) -> None:
        self.tick.setChecked(False)

    def _on_timer(self) -> None:
        if self._following is None or self.jobs.busy:
            return
        (session, follower), project = self._following, self._following[0].history.project
        if session not in self._workspace.sessions.values():
            self.tick.setChecked(False)
            return
        if self._is_user_working():
            return

        def work(progress: Reporter) -> Project:
            follower.look(project, Runner(progress))
            if not (follower.pending or follower.is_behind(project)):
                return project
            progress.publish("Screening new files…")
            updated = follower.updated(project, Runner(progress))
            draw_ahead(updated)
            screening_of(updated)
            return updated

        def on_done(updated: Project) -> None:
            # After an edit the work is done again on the new project. The CTFs are not lost.
            is_untouched = session.history.project is project and not self._is_user_working()
            if is_untouched and updated is not project:
                session.grow(updated)
                if project.round.classes is None and session is self._workspace.session:
                    self.started.emit()
            self._show_notes(follower, session.history.project)

        self.jobs.start(work, on_done, lambda note: self._notes.display([note]))

    def _is_user_working(self) -> bool:
        """Tell whether a job of the user's runs, which new particles would cancel."""
        window = self.window()
        return window is not None and any(bar.is_shown for bar in window.findChildren(JobBar))

    def _show_notes(self, follower: Follower, project: Project) -> None:
        screening = screening_of(project)
        latest = [screening.line(len(screening.micrographs) - 1)] if screening else []
        self._notes.display([*latest, *[*follower.skipped.values()][-_MOST_SKIPPED:]])
