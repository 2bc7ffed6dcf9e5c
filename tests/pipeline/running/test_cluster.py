"""On a real cluster of processes, on loopback."""

import gzip
import pickle
import socket
import time

import dask.array as da
import mrcfile
import numpy as np
import psutil
import pytest
import zarr
from distributed import Client, LocalCluster

from napari_fbspca import Model, fit, open_stack
from napari_fbspca.cli import main
from napari_fbspca.core.maps import ab_initio, runs
from napari_fbspca.errors import InputError
from napari_fbspca.io.optics import Optics
from napari_fbspca.io.picks.micrographs import micrographs_of
from napari_fbspca.io.samples import realistic_stack, sample_stack
from napari_fbspca.io.stack import as_stack
from napari_fbspca.pipeline.maps import posing
from napari_fbspca.pipeline.maps.reconstruct import reconstruct
from napari_fbspca.pipeline.maps.settings import MapSettings
from napari_fbspca.pipeline.micrographs.ctf_estimation import estimate_ctfs, mean_defocus
from napari_fbspca.pipeline.pca.fit import fit as run
from napari_fbspca.pipeline.preprocessing.settings import FitSettings
from napari_fbspca.pipeline.running import cluster
from napari_fbspca.pipeline.running.cluster import ClusterRunner
from napari_fbspca.pipeline.running.runner import Runner
from tests.synthetic import add_noise, micrograph, particles, save_mrc

pytestmark = pytest.mark.usefixtures("short_learning", "short_calibration")

IMAGES = add_noise(particles(3000, 24), 1)
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, **LOOPBACK) as local,
        Client(local, set_as_default=False) as found,
    ):
        yield found


def assert_same(model, expected):
    assert model.components == expected.components
    for k in range(10):
        np.testing.assert_allclose(model.eigenvalues(k), expected.eigenvalues(k), rtol=1e-6)


@pytest.fixture(params=["file", "packed file", "numpy", "dask", "zarr"])
def images(request, tmp_path):
    path = save_mrc(tmp_path / "a.mrcs", IMAGES)
    (tmp_path / "a.mrcs.gz").write_bytes(gzip.compress(path.read_bytes(), 1))
    zarr.create_array(tmp_path / "a.zarr", data=IMAGES, chunks=(100, 24, 24))
    return {
        "file": open_stack(path),
        "packed file": open_stack(tmp_path / "a.mrcs.gz"),
        "numpy": IMAGES,
        "dask": da.from_array(IMAGES, chunks=(250, 24, 24)),
        "zarr": zarr.open_array(tmp_path / "a.zarr"),
    }[request.param]


def test_every_kind_of_input_gives_one_model_on_threads_and_on_the_cluster(client, images):
    expected = fit(IMAGES)
    assert_same(fit(images), expected)
    assert_same(fit(images, client=client), expected)


@pytest.mark.parametrize("wrap", [zarr.open_array, da.from_zarr])
def test_a_zarr_array_by_a_relative_path_reaches_the_workers(client, tmp_path, monkeypatch, wrap):
    monkeypatch.chdir(tmp_path)
    zarr.save_array("a.zarr", IMAGES)
    assert_same(fit(wrap("a.zarr"), client=client), fit(IMAGES))


def test_metadata_travels_with_its_images(client):
    stack = realistic_stack(count=1200, side=32, snr=0.5)
    assert_same(fit(stack, client=client), fit(stack))


def test_only_the_place_of_the_images_is_sent(tmp_path):
    part = open_stack(save_mrc(tmp_path / "a.mrcs", IMAGES)).select(slice(1000, 2000)).portable()
    assert len(pickle.dumps(part)) < IMAGES.nbytes / 200
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(part))[:], IMAGES[1000:2000])


def test_the_command_fits_and_exports_on_the_cluster(client, tmp_path):
    path, output = save_mrc(tmp_path / "a.mrcs", IMAGES), tmp_path / "out.mrcs"
    before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    assert (
        main(["denoise", str(path), "-o", str(output), "--scheduler", client.scheduler.address])
        == 0
    )
    np.testing.assert_allclose(mrcfile.read(output), fit(IMAGES).denoise(IMAGES), atol=1e-4)
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) >= before + 6


def test_a_workers_complaint_reaches_the_user(client):
    broken = IMAGES.copy()
    broken[2501, 0, 0] = np.nan
    with pytest.raises(InputError, match="image 2501 "):
        fit(broken, client=client)


def test_cancel_stops_the_tasks(client):
    def cancel(label, done, total):
        if label == "Analysing" and done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(sample_stack(10**6, 24), FitSettings(), ClusterRunner(cancel, client=client))
    deadline = time.monotonic() + 10
    while client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)):
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_a_worker_killed_in_mid_fit_changes_nothing(client):
    stack = sample_stack(20_000, 24)
    victims = list(client.run(lambda: psutil.Process().pid).values())

    def kill_one(label, done, total):
        if label == "Analysing" and done >= 3 and len(victims) == 2:
            psutil.Process(victims.pop()).kill()

    assert_same(
        Model(run(stack, FitSettings(), ClusterRunner(kill_one, client=client))), fit(stack)
    )
    assert len(victims) == 1


def test_a_cluster_without_workers_gives_a_message(monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE_SECONDS", 0.5)
    with (
        LocalCluster(n_workers=0, **LOOPBACK) as empty,
        Client(empty, set_as_default=False) as idle,
        pytest.raises(InputError, match="no workers"),
    ):
        fit(IMAGES, client=idle)


@pytest.mark.parametrize("listens", [False, True], ids=["closed", "silent"])
def test_a_scheduler_that_does_not_answer_gives_a_message(monkeypatch, stack_file, capsys, listens):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 1)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listens:
            silent.listen()
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        output = stack_file.with_name("out.mrcs")
        assert main(["denoise", str(stack_file), "-o", str(output), "--scheduler", address]) == 1
    assert f"{address}: no Dask scheduler answers" in capsys.readouterr().err


def test_losing_the_scheduler_in_mid_fit_gives_a_message():
    def shut_down(label, done, total):
        if label == "Analysing" and done:
            local.close()

    with LocalCluster(n_workers=1, **LOOPBACK) as local:
        lost = Client(local.scheduler_address, timeout=2, set_as_default=False)
        with lost, pytest.raises(InputError, match="the cluster failed"):
            run(sample_stack(10**6, 24), FitSettings(), ClusterRunner(shut_down, client=lost))


def test_the_cluster_gives_the_map_that_threads_give(client, monkeypatch):
    monkeypatch.setattr(ab_initio, "STARTS", 1)
    monkeypatch.setattr(ab_initio, "ITERATIONS", 16)
    monkeypatch.setattr(cluster, "_BATCHES_PER_TASK", 1)
    monkeypatch.setattr(posing, "_FIRST_CYCLES", 1)
    monkeypatch.setattr(runs, "SAME_SHAPE", 0)  # So few pixels show too little to compare.
    images = add_noise(particles(300, 20), 0.5)
    model = fit(images, radius=9, centre="off")
    classes, everyone = model.classify(images, classes=2)._found, np.ones(300, bool)
    here, there = (
        reconstruct(as_stack(images), classes, everyone, MapSettings(), runner)
        for runner in (Runner(), ClusterRunner(client=client))
    )
    assert here.voxels().max() > 0
    np.testing.assert_allclose(there.voxels(), here.voxels(), atol=1e-3 * here.voxels().max())
    np.testing.assert_allclose(there.poses.confidence, here.poses.confidence, atol=1e-3)


def test_ctfs_are_estimated_on_the_cluster_as_here(client, tmp_path):
    images = np.array([micrograph((384, 384), 3, d, d, 0) for d in (9e3, 2e4, 15e3)])
    on_disk, optics = open_stack(save_mrc(tmp_path / "a.mrc", images[:2])), Optics(3, 300, 2.7)
    micrographs = *micrographs_of(on_disk), *micrographs_of(as_stack(images[2]))
    there, here = (
        estimate_ctfs(micrographs, optics, runner, with_phase_shift=False)[0]
        for runner in (ClusterRunner(client=client), Runner())
    )
    assert there == here
    assert list(map(mean_defocus, there)) == pytest.approx([9e3, 2e4, 15e3], abs=150)
