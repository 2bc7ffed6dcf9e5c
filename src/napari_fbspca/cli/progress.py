"""A progress bar on the terminal."""

import sys
from typing import Any, Self


class ProgressBar:
    """A `Progress` that draws one bar per stage, on standard error if that is a terminal."""

    def __init__(self) -> None:
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def __call__(self, label: str, done: int, total: int) -> None:
        if not sys.stderr.isatty():
            return
        if self._bar is None:
            from tqdm import tqdm  # slow to import

            layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
            self._bar = tqdm(desc=label, total=total, leave=False, bar_format=layout)
        if label != self._bar.desc or total != self._bar.total:
            self._bar.set_description_str(label, refresh=False)
            self._bar.reset(total)
        self._bar.update(done - self._bar.n)
