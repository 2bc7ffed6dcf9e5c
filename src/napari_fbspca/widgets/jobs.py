"""Long work in a napari thread worker, with progress, Cancel and errors in plain words."""

import logging
import threading
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias, TypeVar

from napari.qt.threading import create_worker
from psygnal import Signal
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QProgressBar, QVBoxLayout, QWidget

from napari_fbspca.errors import explain
from napari_fbspca.pipeline.execution import Progress
from napari_fbspca.widgets.controls import button, row, text_label

T = TypeVar("T")
_Mailbox: TypeAlias = deque[Callable[[], object]]


class _CancelledError(Exception):
    pass


class _Job:
    """Shared with the worker, which never touches a widget: the bar polls this instead."""

    def __init__(self, work: Callable[[Progress], Any], on_done: Callable[[Any], object]) -> None:
        self._work, self.on_done = work, on_done
        self.progress = ("Starting", 0, 0)
        self.cancelled, self.finished = threading.Event(), threading.Event()
        self.result: Any = None
        self.error: Exception | None = None
        self._worker = create_worker(self._run, _start_thread=False)
        self._worker.start()

    def _run(self) -> None:
        try:
            self.result = self._work(self._report)
        except Exception as error:  # napari would swallow some, and show others as tracebacks
            self.error = error
        self.finished.set()

    def _report(self, label: str, done: int, total: int) -> None:
        if self.cancelled.is_set() or self._worker.abort_requested:
            raise _CancelledError
        self.progress = label, done, total


class JobBar(QWidget):
    """Runs one job at a time. A job that was cancelled or replaced is never heard of again."""

    busy_changed = Signal(bool)
    failed = Signal(object)

    def __init__(self, cancel_name: str) -> None:
        super().__init__()
        self._job: _Job | None = None
        self._interim: _Mailbox = deque(maxlen=1)
        self._next_interim: _Mailbox = deque(maxlen=1)
        self._bar = QProgressBar()
        self.cancel_button = button("Cancel", cancel_name, "Stop. Nothing is lost.", self.cancel)
        self._running = row(self._bar, self.cancel_button)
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

    def start(self, work: Callable[[Progress], T], on_done: Callable[[T], object]) -> None:
        self.reset()
        job = _Job(work, on_done)
        self._interim, self._next_interim = self._next_interim, deque(maxlen=1)
        self.destroyed.connect(job.cancelled.set)
        self._set_job(job)

    def relay(self, show: Callable[[T], object]) -> Callable[[T], None]:
        """For the next job: a function through which it has interim results shown."""
        return partial(_leave, self._next_interim, show)

    def cancel(self) -> None:
        if self._job is not None:
            self._job.cancelled.set()
            self._set_job(None)
            self.say("Cancelled.")

    def reset(self) -> None:
        """Cancel without a word."""
        self.cancel()
        self.say("")

    def say(self, text: str, *, error: bool = False) -> None:
        self.message.setText(text)
        self.message.setStyleSheet("border: 1px solid #e5484d; padding: 3px" if error else "")
        self.message.setVisible(bool(text))

    def fail(self, error: Exception) -> None:
        logging.getLogger(__name__).debug("A job failed", exc_info=error)
        self.say(explain(error), error=True)
        self.failed.emit(error)

    def _set_job(self, job: _Job | None) -> None:
        self._job = job
        self._running.setVisible(self.busy)
        self.cancel_button.setEnabled(self.busy)
        if self.busy:
            self._timer.start()
        else:
            self._timer.stop()
        self.busy_changed.emit(self.busy)

    def _poll(self) -> None:
        if (job := self._job) is None:
            return
        if not job.finished.is_set():
            label, done, total = job.progress
            self._bar.setRange(0, total)
            self._bar.setValue(done)
            self._bar.setFormat(f"{label}  %p%")
            if self._interim:
                self._interim.pop()()
            return
        self._set_job(None)
        if job.error is None:
            job.on_done(job.result)
        elif not isinstance(job.error, _CancelledError):
            self.fail(job.error)


def _leave(mailbox: _Mailbox, show: Callable[[T], object], value: T) -> None:
    mailbox.append(partial(show, value))
