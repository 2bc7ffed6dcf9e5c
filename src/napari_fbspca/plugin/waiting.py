"""Keeping the window responsive while a reader or writer works.

napari calls those on the GUI thread, and waits for their result.
"""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from typing import TypeVar

import napari

from napari_fbspca.pipeline.running.runner import Progress, no_progress

T = TypeVar("T")

_DIALOG_DELAY_SECONDS = 0.2  # Tuned: a shorter wait goes unnoticed, and needs no dialog.
_POLL_MILLISECONDS = 25  # Limit on how far the dialog lags behind the work.


def with_live_window(title: str, work: Callable[[Progress], T]) -> T:
    """Run `work` in a thread and return its result, with a progress dialog if it takes long.

    Cancel raises `CancelledError`. Without a viewer, or off the GUI thread, `work` is simply
    called.
    """
    if napari.current_viewer() is None or threading.current_thread() is not threading.main_thread():
        return work(no_progress)
    future: Future[T] = Future()
    cancelled, state = threading.Event(), [0, 0]

    def report(label: str, done: int, total: int) -> None:
        if cancelled.is_set():
            raise CancelledError
        state[:] = done, total

    def run() -> None:
        try:
            future.set_result(work(report))
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name="fbspca", daemon=True).start()
    if wait([future], _DIALOG_DELAY_SECONDS).not_done:
        _show_until(future.done, title, state)
    if not future.done():
        cancelled.set()
        raise CancelledError
    return future.result()


def _show_until(is_done: Callable[[], bool], title: str, state: list[int]) -> None:
    """Show a modal dialog until `is_done` or Cancel. The worker updates `state`: [done, total]."""
    from qtpy.QtCore import QTimer
    from qtpy.QtWidgets import QApplication, QProgressBar, QProgressDialog

    dialog = QProgressDialog(title, "Cancel", 0, 0, QApplication.activeWindow())
    bar = QProgressBar()
    dialog.setBar(bar)

    def poll() -> None:
        bar.setRange(0, state[1])
        bar.setValue(state[0])
        if is_done():
            dialog.accept()

    timer = QTimer(dialog)
    timer.timeout.connect(poll)
    timer.start(_POLL_MILLISECONDS)
    dialog.exec()
    timer.stop()
    dialog.deleteLater()
