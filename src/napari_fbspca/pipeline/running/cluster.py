"""Running passes over a stack on a Dask cluster.

Workers read their own images where they can, so that only the sums travel.
"""

import sys
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import add
from typing import Any, TypeVar

from napari_fbspca.core.blas import single_threaded_blas
from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError, brief
from napari_fbspca.io.picks.micrographs import Micrograph
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.running.runner import (
    HEARTBEAT_SECONDS,
    BatchTask,
    Progress,
    Runner,
    batch_size,
)

_PATIENCE_SECONDS = 30  # The longest wait for the workers to report their release.
T = TypeVar("T")

CONNECT_SECONDS = 10  # The longest wait for the scheduler to answer.
PATIENCE_SECONDS = 120  # The longest wait without any worker. A batch queue may start them late.
# Tuned: a task then takes about a second, which is how long it goes on after it is cancelled.
_BATCHES_PER_TASK = 8


def _release_finder() -> Callable[[], str | None]:
    """Return a function that gives the installed version and a hash of the code, or None.

    A nested function is pickled whole, so it also runs where this package is missing.
    """

    def release() -> str | None:
        from contextlib import suppress
        from hashlib import sha256
        from importlib import import_module, metadata
        from pathlib import Path

        try:
            folder = Path(import_module("napari_fbspca").__path__[0])
        except ImportError:
            return None
        # Installations from git share a version number, so their code is compared too.
        code, version = sha256(), "of no version"
        for file in sorted(folder.rglob("*.py"), key=Path.as_posix):
            code.update(file.read_bytes().replace(b"\r", b""))
        with suppress(metadata.PackageNotFoundError):
            version = metadata.version("napari-fbspca")
        return f"{version} (code {code.hexdigest()[:8]})"

    return release


def _check_pythons(client: Any) -> None:
    """Refuse another version of Python, which any function that it is sent may crash."""
    versions = client.get_versions()
    named = {f"the worker {address}": own for address, own in versions["workers"].items()}
    ours = ".".join(map(str, sys.version_info[:2]))
    for who, own in (
        {f"the scheduler {client.scheduler.address}": versions["scheduler"]} | named
    ).items():
        if not (theirs := own.get("packages", {}).get("python", f"{ours}.")).startswith(f"{ours}."):
            raise InputError(
                f"{who} runs Python {'.'.join(theirs.split('.')[:2])}, and this program Python "
                f"{ours}. Start the scheduler and every worker in the same environment as this one."
            )


def check_scheduler(client: Any) -> None:
    _check_pythons(client)
    _compare(
        f"the scheduler {client.scheduler.address}", client.run_on_scheduler(_release_finder())
    )


def check_workers(client: Any, addresses: list[str]) -> None:
    """Refuse workers with another release. One that has left meanwhile is ignored."""
    _check_pythons(client)
    found = client.run(
        _release_finder(), workers=addresses, on_error="ignore", callback_timeout=_PATIENCE_SECONDS
    )
    for address, release in found.items():
        _compare(f"the worker {address}", release)


def _compare(who: str, release: str | None) -> None:
    if release == (ours := _release_finder()()):
        return
    has = "no napari-fbspca" if release is None else f"another release of napari-fbspca, {release}"
    raise InputError(
        f"{who} has {has}. Install this one, {ours}, for the scheduler and every worker, "
        "and restart them."
    )


@dataclass(frozen=True, kw_only=True)
class ClusterRunner(Runner):
    """A runner that sends `total` and `each` to a Dask cluster. The short steps run locally."""

    client: Any
    _checked: set[str] = field(
        default_factory=set
    )  # addresses of workers known to have this release

    def __post_init__(self) -> None:
        with _cluster_errors():
            self._threads()
            check_scheduler(self.client)

    def _parts(
        self, label: str, task: BatchTask[T], stack: Stack
    ) -> tuple[int, Generator[T, None, None]]:
        size = _BATCHES_PER_TASK * batch_size(stack)

        def submit(shared: Any, number: int) -> Any:
            start = number * size
            return self._submit(shared, stack.select(slice(start, start + size)), start)

        return size, self._results(label, task, -(-len(stack) // size), submit)

    def each(
        self, label: str, task: Callable[[Micrograph], T], micrographs: Sequence[Micrograph]
    ) -> Iterator[T]:
        def submit(shared: Any, number: int) -> Any:
            wrapped = _Opaque(micrographs[number].portable())
            return self.client.submit(_call, shared, wrapped, pure=False)

        return self._results(label, task, len(micrographs), submit)

    def _results(
        self, label: str, task: Callable[..., T], count: int, submit: Callable[[Any, int], Any]
    ) -> Generator[T, None, None]:
        """Yield the results of `count` pieces of work, in order.

        `submit(task_future, number)` submits one piece, and returns its future.
        """
        with _cluster_errors():
            starts, running = deque(range(count)), deque[Any]()
            # Check the workers first: the task would silently kill one without this package.
            self._await_workers(partial(self.progress, label, 0, count))
            # The task is sent once, as the result of another. Unlike scattered data, a result
            # outlives the worker that held it.
            shared = self.client.submit(_unwrap, _Opaque(task), pure=False)
            try:
                while starts or running:
                    done = count - len(starts) - len(running)
                    threads = self._await_workers(partial(self.progress, label, done, count))
                    while starts and len(running) <= 2 * threads:
                        running.append(submit(shared, starts.popleft()))
                    _wait_briefly(running[0])
                    while running and running[0].done():
                        yield running.popleft().result()
            finally:
                if self.client.status == "running":
                    self.client.cancel([shared, *running])
        self.progress(label, count, count)

    def _await_workers(self, report: Callable[[], object]) -> int:
        """Wait for a worker, calling `report` meanwhile, and return the number of threads."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        report()
        while not (threads := self._threads()):
            if time.monotonic() > deadline:
                raise TimeoutError(f"it has had no workers for {PATIENCE_SECONDS} s")
            time.sleep(HEARTBEAT_SECONDS)
            report()
        return threads

    def _threads(self) -> int:
        """Return the number of all workers' threads, after checking any new worker's release."""
        with suppress(OSError):
            if self.client.status == "running":
                workers = self.client.nthreads()
                if newcomers := sorted(workers.keys() - self._checked):
                    check_workers(self.client, newcomers)
                    self._checked.update(newcomers)
                return int(sum(workers.values()))
        raise TimeoutError("the connection to the scheduler is lost")

    def _submit(self, task: Any, part: Stack, start: int) -> Any:
        """Submit the task for a part of the stack that begins at `start`; return the future."""
        images = part.dask_images()
        if images is not None:  # Dask brings the chunks to the task
            images = self.client.compute(images)
        wrapped = _Opaque(part.portable() if images is None else part.without_images())
        return self.client.submit(_sum_over, task, wrapped, images, start, pure=False)


@contextmanager
def _cluster_errors() -> Iterator[None]:
    """Turn Dask's failures within the context into an `InputError` with a remedy."""
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    try:
        yield
    except (CancelledError, CommClosedError, KilledWorker, TimeoutError) as error:
        raise InputError(
            f"the cluster failed ({type(error).__name__}: {error}). "
            "Check that its scheduler runs, and that its workers have enough memory and this "
            "release of napari-fbspca."
        ) from error


class _Opaque:
    """A wrapper that keeps Dask from taking our dataclasses apart in search of its own objects."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _unwrap(wrapped: _Opaque) -> Any:
    return wrapped.content


def _call(task: Callable[[Any], T], wrapped: _Opaque) -> T:
    with single_threaded_blas():
        return task(wrapped.content)


def _sum_over(task: BatchTask[T], wrapped: _Opaque, images: Array | None, start: int) -> T:
    """Return the sum of the task's results over the batches of one part. It runs on a worker."""
    part = wrapped.content if images is None else wrapped.content.holding(images)
    size = batch_size(part)
    with single_threaded_blas():
        offsets = range(0, len(part), size)
        return reduce(add, (task(part.select(slice(i, i + size)), start + i) for i in offsets))


def _wait_briefly(future: Any) -> None:
    deadline = time.monotonic() + HEARTBEAT_SECONDS
    while not future.done() and time.monotonic() < deadline:
        time.sleep(HEARTBEAT_SECONDS / 10)


async def _check_handshake(address: str) -> None:
    """Connect to the scheduler once and hang up, so that the caller can put a timeout on it.

    A `Client` would wait for ever at a port that accepts the connection and then says nothing.
    """
    from distributed import Security
    from distributed.comm import connect

    await (await connect(address, **Security().get_connection_args("client"))).close()


@contextmanager
def runner_at(address: str | None, progress: Progress) -> Iterator[Runner]:
    """Yield a runner on the cluster of this scheduler; without an address, one on this machine."""
    if not address:
        yield Runner(progress)
        return
    import asyncio  # slow to import, and often not needed

    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            f"{address}: a cluster needs Dask's distributed package. Run: pip install distributed"
        ) from error
    progress("Connecting", 0, 0)
    try:
        asyncio.run(asyncio.wait_for(_check_handshake(address), CONNECT_SECONDS))
        client: Any = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{address}: no Dask scheduler answers there ({brief(error)}). "
            "Check the address, which looks like tcp://host:8786, and that the scheduler runs."
        ) from error
    with client:
        yield ClusterRunner(progress, client=client)
