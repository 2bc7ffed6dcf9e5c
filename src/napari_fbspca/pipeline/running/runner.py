"""Running a function over a stack's batches, with progress and cancellation."""

import math
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import accumulate, islice
from operator import add
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np

from napari_fbspca.core.blas import limit_this_thread, single_threaded_blas
from napari_fbspca.core.types import Mapper
from napari_fbspca.io.picks.micrographs import Micrograph
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.running.capacity import threads_for

T = TypeVar("T")

Progress: TypeAlias = Callable[[str, int, int], object]
"""A callback that gets (label, done, total) several times a second. It raises to cancel."""

BatchTask: TypeAlias = Callable[[Stack, int], T]
"""A function of a batch, and of the index of the batch's first image in the whole stack."""

HEARTBEAT_SECONDS = 0.1  # The longest time between two reports of progress, or checks to cancel.
# The pixels of a batch: at least, as a rule, and at most. Tuned: with fewer, the threads mostly
# wait for the GIL. The last bounds the memory, and the time until a batch can be cancelled.
_BATCH_PIXELS = 2**19, 2**20, 2**23
_BATCH_IMAGES = 128, 256  # Tuned: BLAS needs the first, and more than the second gain nothing.
_FEWEST_BATCHES = 8  # A small stack, such as a sample, is split so often, to use several cores.


def no_progress(label: str, done: int, total: int) -> None:
    """Ignore a report of progress. This is the default callback."""


def batch_size(stack: Stack) -> int:
    """Return the number of images in a batch. It is the same on any machine, and so are sums."""
    least, usual, most = (pixels // math.prod(stack.shape[1:]) for pixels in _BATCH_PIXELS)
    shared = max(least, math.ceil(len(stack) / _FEWEST_BATCHES))
    return max(2, min(int(np.clip(usual, *_BATCH_IMAGES)), shared, most))


def threads_for_each(micrographs: Sequence[Micrograph]) -> int:
    """Return the number of threads that can each have one of these micrographs in work."""
    return threads_for(max(math.prod(one.shape) for one in micrographs))


@contextmanager
def _pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """Yield threads on which BLAS uses one core. At the end, work that has not begun is dropped."""
    _keep_freed_memory()
    with single_threaded_blas():
        pool = ThreadPoolExecutor(threads, "fbspca", limit_this_thread)
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)


@cache
def _keep_freed_memory() -> None:
    """Free a block of nearly 32 MB, from which glibc learns to reuse all smaller ones.

    Otherwise it returns each temporary array to the system, which then clears its pages anew.
    """
    np.empty(2**25 - 2**16, np.uint8)


def _awaited(future: Future[T], report: Callable[[], object]) -> T:
    """Return a future's result, and keep reporting progress until it is there."""
    report()
    while wait([future], HEARTBEAT_SECONDS).not_done:
        report()
    return future.result()


@dataclass
class EarlyStop:
    """The user's wish to end a job soon and keep its result, and how far the job then came."""

    is_requested: bool = False
    count: int | None = None  # if a pass has ended early: the number of first images that it took

    def cut(self, parts: Iterable[T], size: int, length: int, least: float) -> Iterator[T]:
        """Yield a pass's results, each of `size` images, for a stack of `length` images.

        On request, the pass ends as soon as it has taken `least` images.
        """
        for number, part in enumerate(parts, 1):
            yield part
            if self.is_requested and least <= number * size < length:
                self.count = number * size
                return

    def notes(self, stack: Stack, loss: str = "") -> list[str]:
        """Return a note on an early stop, if that has left out images or has another `loss`."""
        extent = f", after the first {self.count:,} of {len(stack):,} images" if self.count else ""
        return [f"Stopped early{extent}. {loss}".strip()] if extent or loss else []

    def kept(self, stack: Stack) -> Stack:
        """Return those images of a stack that every pass has taken."""
        return stack if self.count is None else stack.select(slice(self.count))


@dataclass(frozen=True)
class Runner:
    """Runs tasks on this machine's cores. Results come in order, so sums repeat exactly."""

    progress: Progress = no_progress
    stop: EarlyStop = field(default_factory=EarlyStop)

    def map(
        self,
        label: str,
        function: Callable[[Any], T],
        items: Sequence[Any],
        threads: int | None = None,
    ) -> Generator[T, None, None]:
        """Yield `function(item)` for each item in order, computed on a pool of threads.

        Progress is reported under `label`. Only a few results are computed ahead of the caller.
        """
        threads, waiting = threads or threads_for(), iter(items)
        running: deque[Future[T]] = deque()
        with _pool(threads) as pool:
            for done in range(len(items)):
                fresh = islice(waiting, 2 * threads - len(running))
                running.extend(pool.submit(function, item) for item in fresh)
                yield _awaited(running.popleft(), partial(self.progress, label, done, len(items)))
        self.progress(label, len(items), len(items))

    @contextmanager
    def beside(self) -> Iterator["Start"]:
        """Yield a function that starts a task on this machine, while the block does other work.

        That function takes a label and the task. It returns another, which waits for the result and
        shows the label meanwhile. The task's runner cancels it once the block has ended.
        """
        has_ended = threading.Event()

        def check(*state: object) -> None:
            if has_ended.is_set():
                raise CancelledError

        def start(label: str, task: Callable[[Runner], T]) -> Callable[[], T]:
            future = pool.submit(task, Runner(check, self.stop))
            return partial(_awaited, future, partial(self.progress, label, 0, 1))

        with _pool(1) as pool:
            try:
                yield start
            finally:
                has_ended.set()

    def prefixed(self, text: str) -> Self:
        """Return a runner that puts a text before the labels of its progress."""
        return replace(self, progress=lambda label, *counts: self.progress(text + label, *counts))

    def mapper(self, label: str) -> Mapper:
        """Return `map` with its label fixed, for the functions of `core` that take a `Mapper`."""
        return partial(self.map, label)

    def batches(self, label: str, task: BatchTask[T], stack: Stack) -> Generator[T, None, None]:
        """Yield the task's result for each batch of the stack, in order."""
        size = batch_size(stack)

        def on_batch(start: int) -> T:
            return task(stack.select(slice(start, start + size)), start)

        # With a spare thread, all cores compute while one reads.
        threads = threads_for(size * math.prod(stack.shape[1:]), spare=1)
        return self.map(label, on_batch, range(0, len(stack), size), threads)

    def each(
        self, label: str, task: Callable[[Micrograph], T], micrographs: Sequence[Micrograph]
    ) -> Iterator[T]:
        """Yield the task's result for each micrograph. Only those in work are in memory."""
        return self.map(label, task, micrographs, threads_for_each(micrographs))

    def total(
        self,
        label: str,
        task: BatchTask[T],
        stack: Stack,
        least: float = math.inf,
        on_sum: Callable[[T], object] = id,
    ) -> T:
        """Return the sum of the task's results over all batches of the stack.

        With `least`, the pass may stop early; see `EarlyStop.cut`. `on_sum` gets each running sum.
        """
        size, parts = self._parts(label, task, stack)
        sums: Iterator[T] = accumulate(self.stop.cut(parts, size, len(stack), least), add)
        with closing(parts):
            for running_sum in sums:
                on_sum(running_sum)
        return running_sum

    def _parts(
        self, label: str, task: BatchTask[T], stack: Stack
    ) -> tuple[int, Generator[T, None, None]]:
        """Return a number of images, and the task's sums over each so many of the stack."""
        return batch_size(stack), self.batches(label, task, stack)


Start: TypeAlias = Callable[[str, Callable[[Runner], Any]], Callable[[], Any]]
"""The function that `Runner.beside` yields."""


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
