"""Ending on Ctrl-C, SIGTERM or SIGHUP by an exception, which removes unfinished files."""

import signal
import sys
from contextlib import suppress
from types import FrameType

_ENDINGS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


class Signals:
    """Holds a signal back until `start_interrupting`: imports swallow exceptions, or print them."""

    def __init__(self) -> None:
        self.received = 0
        self._interrupts = False

    def __enter__(self) -> "Signals":
        self._previous = {}
        for ending in _ENDINGS:
            if signal.getsignal(ending) not in (signal.SIG_IGN, None):  # as under nohup
                with suppress(ValueError):  # only the main thread may set handlers
                    self._previous[ending] = signal.signal(ending, self._on_signal)
        return self

    def __exit__(self, *error: object) -> None:
        for ending, handler in self._previous.items():
            signal.signal(ending, handler)

    @property
    def exit_status(self) -> int:
        return 128 + (self.received or signal.SIGINT)

    def start_interrupting(self) -> None:
        self._interrupts = True
        if self.received:
            raise KeyboardInterrupt

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        self.received = self.received or number
        on_ctrl_c = signal.getsignal(signal.SIGINT)
        if number != signal.SIGINT and callable(on_ctrl_c) and on_ctrl_c != self._on_signal:
            on_ctrl_c(signal.SIGINT, frame)  # napari's, which leaves Qt's loop and then calls us
            return
        # A second signal must not cut short the tidying after the first.
        if self._interrupts and not isinstance(sys.exception(), KeyboardInterrupt):
            raise KeyboardInterrupt
