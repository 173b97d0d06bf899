"""The default number of threads respects a container's quota, and threads that only lose time are set aside."""

import pytest

from sparsetr.linalg import cores
from sparsetr.linalg.cores import Contention, cpu_quota, default_threads

VERSION_1 = "3:memory:/a\n2:cpu,cpuacct:/a\n"


@pytest.mark.parametrize(
    "groups, files, quota",
    [
        ("0::/\n", {"cpu.max": "150000 100000\n"}, 1.5),
        ("0::/\n", {"cpu.max": "max 100000\n"}, float("inf")),
        ("0::/job/step\n", {"job/cpu.max": "200000 100000\n", "job/step/cpu.max": "400000 100000\n"}, 2),
        ("0::/hidden/by/the/container\n", {"cpu.max": "50000 100000\n"}, 0.5),
        (VERSION_1, {"cpu,cpuacct/a/cpu.cfs_quota_us": "300000\n", "cpu,cpuacct/a/cpu.cfs_period_us": "100000\n"}, 3),
        (VERSION_1, {"cpu,cpuacct/cpu.cfs_quota_us": "-1\n", "cpu,cpuacct/cpu.cfs_period_us": "1\n"}, float("inf")),
        ("nonsense", {"cpu.max": "1 0"}, float("inf")),
    ],
)
def test_quota_is_the_least_of_the_groups(groups, files, quota, tmp_path):
    files = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpu_quota(tmp_path) == quota


@pytest.mark.parametrize("quota, threads", [(0.5, 1), (2.5, 2), (float("inf"), 6)])
def test_default_threads_stay_within_the_quota(quota, threads, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(cores.os, "sched_getaffinity", lambda _: set(range(6)), raising=False)
    monkeypatch.setattr(cores, "cpu_quota", lambda: quota)
    assert default_threads() == threads


def test_threads_rest_after_losing_time_and_are_then_tried_again(monkeypatch):
    now, contention = 0.0, Contention()
    monkeypatch.setattr(cores, "monotonic", lambda: now)
    contention.note(elapsed=1.0, work=2.0)
    contention.note(elapsed=0.02, work=0.01)
    assert not contention.high
    contention.note(elapsed=0.1, work=0.01)
    assert contention.high
    now = 60.0
    assert not contention.high
