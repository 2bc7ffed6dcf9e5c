"""How many threads this process can afford: by its cores, its free memory, and any job's limits."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

_MOST_THREADS = 16  # Tuned: more threads mostly wait for the GIL.
# What a thread needs, in bytes: so much in any case, and so much for each pixel that it has in
# work. Measured by `benchmarks.cores memory`, and rounded up.
_BYTES_PER_THREAD = 2**26
_BYTES_PER_PIXEL = 12
# The threads may take this fraction of the free memory. The rest is for results and other programs.
_MEMORY_FRACTION = 0.5
# The cores of a job under Slurm, Grid Engine, PBS and LSF, which need not enforce them.
_JOB_CORES = "SLURM_CPUS_PER_TASK", "NSLOTS", "NCPUS", "LSB_DJOB_NUMPROC"
_ROOT = Path("/")


def threads_for(pixels: int = 0, spare: int = 0) -> int:
    """Return the number of threads, each of which has so many pixels in work.

    There are `spare` more than there are cores, if the memory allows.
    """
    affordable = _MEMORY_FRACTION * free_memory() / (_BYTES_PER_THREAD + _BYTES_PER_PIXEL * pixels)
    return max(1, min(usable_cores() + spare, _MOST_THREADS, int(affordable)))


def usable_cores() -> int:
    """Return the number of cores that the system, a container and a cluster's job all allow."""
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    of_job = [int(text) for name in _JOB_CORES if (text := os.environ.get(name, "")).isdecimal()]
    limits = len(allowed) or os.cpu_count() or 1, _group_limits(_ROOT)[0], *filter(None, of_job)
    return math.ceil(min(limits))


def free_memory() -> float:
    """Return the bytes that this process may still take, within any container's or job's limit."""
    free, limit = float(psutil.virtual_memory().available), _group_limits(_ROOT)[1]
    return free if math.isinf(limit) else min(free, limit - psutil.Process().memory_info().rss)


@cache
def _group_limits(root: Path) -> tuple[float, float]:
    """Return the cores and the bytes that Linux's control groups allow; infinity if unlimited.

    Version 2 has `cpu.max` and `memory.max`, and version 1 has the other files.
    """
    cores, memory = [math.inf], [math.inf]
    for folder in _groups(root):
        for names in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:
            with suppress(OSError, ValueError):  # "max" stands for no limit, and so does −1.
                quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
                cores += [quota / period] * (quota > 0)
        for name in "memory.max", "memory.limit_in_bytes":
            with suppress(OSError, ValueError):
                memory.append(int((folder / name).read_text()))
    return min(cores), min(memory)


def _groups(root: Path) -> Iterator[Path]:
    """Yield the folders of this process's control groups and their parents, whose limits hold."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own = PurePosixPath(path).relative_to("/")
            yield from (root / "sys/fs/cgroup" / controllers / part for part in (own, *own.parents))
