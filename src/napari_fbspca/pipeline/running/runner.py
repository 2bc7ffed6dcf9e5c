"""Running a function over a stack's batches, with progress and cancellation."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import islice
from operator import add
from typing import Any, Self, TypeAlias, TypeVar

from napari_fbspca.core.blas import limit_this_thread, single_threaded_blas
from napari_fbspca.core.types import Mapper
from napari_fbspca.io.picks.micrographs import Micrograph
from napari_fbspca.io.stack import Stack

T = TypeVar("T")

Progress: TypeAlias = Callable[[str, int, int], object]
"""A callback that gets (label, done, total) several times a second. It raises to cancel."""

BatchTask: TypeAlias = Callable[[Stack, int], T]
"""A function of a batch, and of the index of the batch's first image in the whole stack."""

HEARTBEAT_SECONDS = 0.1  # The longest time between two reports of progress, or checks to cancel.
_MOST_THREADS = 16  # Tuned: more threads mostly wait for the GIL.
# Bounds the pixels of the micrographs in memory at once. With their spectra they take about 3 GB.
_PIXELS_IN_WORK = 2**28


def no_progress(label: str, done: int, total: int) -> None:
    """Ignore a report of progress. This is the default callback."""


def batch_size(stack: Stack) -> int:
    """Return the number of images in a batch: enough for BLAS, and done within about a second."""
    return max(2, min(128, 2**23 // (stack.shape[1] * stack.shape[2])))


def threads_for(side: int) -> int:
    """Return the number of threads for batches of images with this side in pixels.

    There is one more than there are cores, so that all cores compute while a thread reads.
    """
    affordable = min(_MOST_THREADS, max(2, 2048 // side))  # each holds a batch in memory
    return min(_cores() + 1, affordable)


@dataclass(frozen=True)
class Runner:
    """Runs tasks on this machine's cores. Results come in order, so sums repeat exactly."""

    progress: Progress = no_progress

    def map(
        self,
        label: str,
        function: Callable[[Any], T],
        items: Sequence[Any],
        threads: int | None = None,
    ) -> Iterator[T]:
        """Yield `function(item)` for each item in order, computed on a pool of threads.

        Progress is reported under `label`. Only a few results are computed ahead of the caller.
        """
        threads, waiting = threads or min(_cores(), _MOST_THREADS), iter(items)
        running: deque[Future[T]] = deque()
        pool = ThreadPoolExecutor(threads, "fbspca", limit_this_thread)
        with single_threaded_blas(), pool:
            try:
                for done in range(len(items)):
                    fresh = islice(waiting, threads + 2 - len(running))
                    running.extend(pool.submit(function, item) for item in fresh)
                    self.progress(label, done, len(items))
                    while wait([running[0]], HEARTBEAT_SECONDS).not_done:
                        self.progress(label, done, len(items))
                    yield running.popleft().result()
            finally:
                pool.shutdown(cancel_futures=True)
        self.progress(label, len(items), len(items))

    def prefixed(self, text: str) -> Self:
        """Return a runner that puts a text before the labels of its progress."""
        return replace(self, progress=lambda label, *counts: self.progress(text + label, *counts))

    def mapper(self, label: str) -> Mapper:
        """Return `map` with its label fixed, for the functions of `core` that take a `Mapper`."""
        return partial(self.map, label)

    def batches(self, label: str, task: BatchTask[T], stack: Stack) -> Iterator[T]:
        """Yield the task's result for each batch of the stack, in order."""
        size = batch_size(stack)

        def on_batch(start: int) -> T:
            return task(stack.select(slice(start, start + size)), start)

        threads = threads_for(max(stack.shape[1:]))
        return self.map(label, on_batch, range(0, len(stack), size), threads)

    def each(
        self, label: str, task: Callable[[Micrograph], T], micrographs: Sequence[Micrograph]
    ) -> Iterator[T]:
        """Yield the task's result for each micrograph. Only those in work are in memory."""
        affordable = _PIXELS_IN_WORK // max(math.prod(one.shape) for one in micrographs)
        threads = max(1, min(_cores(), _MOST_THREADS, affordable))
        return self.map(label, task, micrographs, threads)

    def total(self, label: str, task: BatchTask[T], stack: Stack) -> T:
        """Return the sum of the task's results over all batches of the stack."""
        return reduce(add, self.batches(label, task, stack))


@dataclass
class Iterations:
    """One progress bar for an iterative algorithm, which calls `map` in each iteration.

    The bar counts iterations, and `advance` moves it on.
    """

    runner: Runner
    label: str
    total: int
    done: int = 0

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
        steady = Runner(lambda *_: self.runner.progress(self.label, self.done, self.total))
        return steady.map(self.label, function, items)

    def advance(self) -> None:
        self.done += 1


def _cores() -> int:
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    return len(allowed) or os.cpu_count() or 1
