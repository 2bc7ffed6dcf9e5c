"""Time and peak private memory of a whole process."""

import os
import subprocess
import tempfile
import time
from contextlib import suppress
from typing import NamedTuple

import psutil

from benchmarks.datasets import OUT


class Cost(NamedTuple):
    seconds: float
    gigabytes: float
    output: str
    cpu_seconds: float  # over all cores


def _cpu_of_children():
    times = os.times()
    return times.children_user + times.children_system


def measure(*command, **environment):
    OUT.mkdir(exist_ok=True)
    environment["PYTHONDONTWRITEBYTECODE"] = ""  # an installed package is compiled only once
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        started, peak, before = time.perf_counter(), 0, _cpu_of_children()
        words = [str(word) for word in command]
        process = psutil.Popen(
            words, cwd=OUT, env=os.environ | environment, stdout=output, stderr=errors
        )
        while process.poll() is None:
            with suppress(psutil.Error):
                memory = process.memory_info()
                peak = max(peak, memory.rss - getattr(memory, "shared", 0))
            time.sleep(0.01)
        seconds = time.perf_counter() - started
        output.seek(0), errors.seek(0)
        if process.returncode:
            raise subprocess.SubprocessError(f"{words} failed:\n{errors.read()[-3000:]}")
        return Cost(seconds, peak / 1e9, output.read(), _cpu_of_children() - before)
