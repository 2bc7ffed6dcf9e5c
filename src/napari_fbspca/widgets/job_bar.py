"""Long work in a napari thread worker, with progress, Cancel and errors in plain words."""

import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar

from napari.qt.threading import create_worker
from psygnal import Signal
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QProgressBar, QVBoxLayout, QWidget

from napari_fbspca.core.blas import single_threaded_blas
from napari_fbspca.errors import explain
from napari_fbspca.pipeline.running.runner import HEARTBEAT_SECONDS, EarlyStop
from napari_fbspca.viewer.tasks import Reporter
from napari_fbspca.widgets.controls import button, row, text_label
from napari_fbspca.wording import without_flags

T = TypeVar("T")

_KEEP = "Finish as soon as possible, and keep the result of the particles so far."


class _CancelledError(Exception):
    pass


class _Job:
    """A running job, and its worker's `Reporter`. It never touches a widget; the bar polls it."""

    def __init__(self, work: Callable[[Reporter], Any]) -> None:
        self.progress = ("Starting", 0, 0)
        self.cancelled, self.finished, self.shown = (threading.Event() for _ in range(3))
        self.stop = EarlyStop()
        self.interim: Any = None
        self.result: Any = None
        self.error: Exception | None = None
        self.preparing: Iterator[None] | None = (
            None  # the steps left before a result is handed over
        )
        self._work = work
        self._worker = create_worker(self._run, _start_thread=False)
        self._worker.start()

    def __call__(self, label: str, done: int, total: int) -> None:
        if self.cancelled.is_set() or self._worker.abort_requested:
            raise _CancelledError
        self.progress = label, done, total

    def publish(self, interim: object) -> None:
        """Hand an interim result to the GUI thread, and wait until it has been shown."""
        # Waiting leaves the cores to the drawing, which would otherwise take twice as long.
        self.shown.clear()
        self.interim = interim
        while not self.shown.wait(HEARTBEAT_SECONDS):
            self(*self.progress)

    def _run(self) -> None:
        try:
            with single_threaded_blas():
                self.result = self._work(self)
        except Exception as error:  # napari would swallow some, and show others as tracebacks
            self.error = error
        self.finished.set()


class JobBar(QWidget):
    """A progress bar that runs one job at a time, and discards the result of a cancelled one."""

    busy_changed = Signal(bool)
    failed = Signal(object)
    stopped_short = Signal()  # by Cancel or by an error

    def __init__(self, cancel_name: str, *, quiet: bool = False) -> None:
        """Make an idle bar. A `quiet` one, for jobs too short to watch, shows only errors."""
        super().__init__()
        self._quiet = quiet
        self._job: _Job | None = None
        self._bar = QProgressBar()
        self._cancel = button("Cancel", cancel_name, "Stop. Nothing is lost.", self.cancel)
        self._keep = button("Stop and keep", f"{cancel_name}_and_keep", _KEEP, self._on_keep)
        self._running = row(self._bar, self._keep, self._cancel)
        self.message = text_label()
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self._running)
        layout.addWidget(self.message)
        self._timer = QTimer(self)
        self._timer.setInterval(25)
        self._timer.timeout.connect(self._poll)
        self._set_job(None)
        self.say("")

    @property
    def busy(self) -> bool:
        return self._job is not None

    @property
    def is_shown(self) -> bool:
        """Whether a job runs that the user has asked for, and can cancel."""
        return self.busy and not self._quiet

    def start(
        self,
        work: Callable[[Reporter], T],
        on_done: Callable[[T], object],
        on_interim: Callable[[Any], object] = id,
        prepare: Callable[[Any], Iterable[None]] = lambda result: (),
        *,
        can_stop_early: bool = False,
    ) -> None:
        """Run `work` in a worker, in place of any running job.

        `on_done` gets its result, and `on_interim` whatever it publishes, both on the GUI thread.
        `prepare` gets either first. The window answers the user after each step that it yields.
        If the work `can_stop_early`, the bar offers that once an interim result is on show.
        """
        self.reset()
        self._on_done: Callable[[Any], object] = on_done
        self._on_interim, self._prepare, self._can_stop_early = on_interim, prepare, can_stop_early
        job = _Job(work)
        self.destroyed.connect(partial(_cancel, job.cancelled))
        self._set_job(job)

    def cancel(self) -> None:
        if self._job is not None:
            self._job.cancelled.set()
            self._set_job(None)
            self.say("Cancelled.")
            self.stopped_short.emit()

    def _on_keep(self) -> None:
        if self._job is not None:
            self._job.stop.is_requested = True
            self._keep.hide()

    def reset(self) -> None:
        """Cancel any job, and clear the message."""
        self.cancel()
        self.say("")

    def say(self, text: str, *, error: bool = False) -> None:
        self.message.setText(without_flags(text))
        style = "border: 1px solid #e5484d; padding: 3px" if error else ""
        if style != self.message.styleSheet():  # Setting it polishes the label anew, which is slow.
            self.message.setStyleSheet(style)
        self.message.setVisible(bool(text))

    def fail(self, error: Exception) -> None:
        logging.getLogger(__name__).debug("A job failed", exc_info=error)
        self.say(explain(error), error=True)
        self.failed.emit(error)

    def _set_job(self, job: _Job | None) -> None:
        self._job = job
        self._running.setVisible(self.is_shown)
        self._cancel.setEnabled(self.busy)
        self._keep.hide()
        if self.busy:
            self._timer.start()
        else:
            self._timer.stop()
        self.busy_changed.emit(self.busy)

    def _poll(self) -> None:
        if (job := self._job) is None:
            return
        if job.finished.is_set():
            if job.error is not None or self._is_prepared(job, job.result):
                self._finish(job)
            return
        label, done, total = job.progress
        self._bar.setRange(0, total)
        self._bar.setValue(done)
        self._bar.setFormat(f"{'Finishing: ' * job.stop.is_requested}{label}  %p%")
        if job.interim is not None and self._is_prepared(job, job.interim):
            interim, job.interim = job.interim, None
            self._keep.setVisible(self._can_stop_early and not job.stop.is_requested)
            try:
                self._on_interim(interim)
            finally:
                QTimer.singleShot(25, job.shown.set)  # after the repaint

    def _is_prepared(self, job: _Job, result: object) -> bool:
        """Take the next step of preparing for a result. Return True if none was left."""
        job.preparing = job.preparing or iter(self._prepare(result))
        for _ in job.preparing:
            return False
        job.preparing = None
        return job is self._job

    def _finish(self, job: _Job) -> None:
        self._set_job(None)
        if job.error is None:
            self._on_done(job.result)
        elif not isinstance(job.error, _CancelledError):
            self.stopped_short.emit()
            self.fail(job.error)


def _cancel(cancelled: threading.Event, *destroyed: object) -> None:
    cancelled.set()
