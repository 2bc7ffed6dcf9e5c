"""With a real scheduler or worker on loopback, whose Python lacks the plugin or has another."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

import napari_fbspca
from napari_fbspca import fit
from napari_fbspca.errors import InputError

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextmanager
def started(command, folder):
    """`folder` comes first on the path, and so hides the installed plugin."""
    environment = os.environ | {"PYTHONPATH": str(folder)}
    command = [sys.executable, "-m", "dask", *command, *LOOPBACK]
    with subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()


def test_a_scheduler_without_the_plugin_is_named(tmp_path, noisy):
    (tmp_path / "napari_fbspca.py").write_text("raise ModuleNotFoundError")
    file = str(tmp_path / "scheduler.json")
    with (
        started(["scheduler", "--port", "0", "--scheduler-file", file], tmp_path),
        Client(scheduler_file=file, set_as_default=False) as client,
        pytest.raises(InputError, match=r"the scheduler .* has no napari-fbspca. Install"),
    ):
        fit(noisy, client=client)


def test_a_late_worker_with_another_release_is_named(tmp_path, noisy):
    copy = shutil.copytree(Path(napari_fbspca.__file__).parent, tmp_path / "napari_fbspca")
    shutil.rmtree(copy / "pipeline" / "running")
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as local,
        Client(local, set_as_default=False) as client,
        started(["worker", local.scheduler_address, "--no-nanny"], tmp_path),
        pytest.raises(InputError, match=r"the worker .* has another release"),
    ):
        fit(noisy, client=client)
