"""Runs the peers, in an environment of their own: ASPIRE is under the GPL."""

import json
import os
import subprocess
import time
import venv
from pathlib import Path

from benchmarks.datasets import OUT

PACKAGES = ["aspire==0.14.3", "fle-2d==0.1.2"]
HOME = Path(os.environ.get("FBSPCA_PEERS", OUT / "peers"))
PYTHON = HOME / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
THREAD_SETTINGS = sorted({1, os.cpu_count()})


def run(job, *arguments, threads=1):
    """What a function of peer_jobs.py returns, and the seconds that its whole process took."""
    if not PYTHON.exists():
        venv.create(HOME, with_pip=True)
        subprocess.run([PYTHON, "-m", "pip", "install", "--quiet", *PACKAGES], check=True)
    OUT.mkdir(exist_ok=True)
    script = Path(__file__).with_name("peer_jobs.py")
    started = time.perf_counter()
    done = subprocess.run(
        [PYTHON, script, job, json.dumps(arguments, default=str)],
        cwd=OUT,
        env=os.environ | {"OMP_NUM_THREADS": str(threads)},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise SystemExit(f"{job} failed:\n{done.stderr[-3000:]}")
    return json.loads(done.stdout.splitlines()[-1]), time.perf_counter() - started
