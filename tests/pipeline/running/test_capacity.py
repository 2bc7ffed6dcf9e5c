"""The files are laid out as the kernel's guides to both versions of control groups describe."""

from types import SimpleNamespace

import psutil
import pytest

from napari_fbspca.pipeline.running import capacity
from napari_fbspca.pipeline.running.capacity import free_memory, threads_for, usable_cores

GB = 2**30


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Sets up 12 cores and 64 GB of free memory, with these files under the root."""

    def with_files(files, free=64 * GB):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=free))

    monkeypatch.setattr(capacity, "_ROOT", tmp_path)
    monkeypatch.setattr(capacity.os, "sched_getaffinity", lambda _: range(12), raising=False)
    for name in capacity._JOB_CORES:
        monkeypatch.delenv(name, raising=False)
    return with_files


def test_without_control_groups_all_cores_are_used(machine):
    machine({})
    assert (usable_cores(), free_memory(), threads_for(spare=1)) == (12, 64 * GB, 13)


def test_the_limits_of_a_parent_group_hold(machine):
    job, step = "sys/fs/cgroup/slurm/job_7", "sys/fs/cgroup/slurm/job_7/step_0"
    machine(
        {"proc/self/cgroup": "0::/slurm/job_7/step_0"}
        | {f"{job}/cpu.max": "250000 100000", f"{job}/memory.max": 8 * GB}
        | {f"{step}/cpu.max": "max 100000", f"{step}/memory.max": "max"}
    )
    assert usable_cores() == 3
    assert free_memory() == pytest.approx(8 * GB - psutil.Process().memory_info().rss, rel=0.02)


@pytest.mark.parametrize(("quota", "cores"), [(400_000, 4), (-1, 12)])
def test_a_container_of_version_one_sees_its_own_group_at_the_top(machine, quota, cores):
    cpu = "sys/fs/cgroup/cpu,cpuacct"
    machine(
        {"proc/self/cgroup": "5:memory:/docker/ab\n3:cpu,cpuacct:/docker/ab"}
        | {f"{cpu}/cpu.cfs_quota_us": quota, f"{cpu}/cpu.cfs_period_us": 100_000}
        | {"sys/fs/cgroup/memory/memory.limit_in_bytes": 8 * GB}
    )
    assert usable_cores() == cores
    assert free_memory() < 8 * GB


@pytest.mark.parametrize(("text", "cores"), [("5", 5), ("64", 12), ("0", 12), ("4(x2)", 12)])
def test_a_job_gets_the_cores_that_it_has_asked_for(machine, monkeypatch, text, cores):
    machine({})
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", text)
    assert usable_cores() == cores


def test_large_images_get_fewer_threads_where_memory_is_short_but_always_one(machine):
    machine({}, free=2 * GB)
    assert threads_for(128 * 64**2) > threads_for(4096**2) > threads_for(16384**2) == 1
