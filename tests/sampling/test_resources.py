"""The limits of containers and batch jobs, read from made-up control groups."""

import os

import pytest

from pymc_cgssm.sampling import cgroups, resources

NONE = float("inf")
V2 = "30 25 0:26 / {} rw - cgroup2 cgroup2 rw"
V1 = "31 25 0:27 {0} {{0}}/memory rw shared:9 - cgroup cgroup rw,memory\n"
V1 += "32 25 0:28 {0} {{0}}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct"
CASES = {
    "a container": (V2, "0::/", {"memory.max": 5000, "cpu.max": "150000 100000"}, (5000, 1.5)),
    "no limits": (V2, "0::/a", {"a/memory.max": "max", "a/cpu.max": "max 100000"}, (NONE, NONE)),
    "a job above its task, beside another": (
        V2,
        "0::/job/step/task",
        {
            "job/memory.max": 4000,
            "job/step/memory.max": 9000,
            "job/step/task/memory.max": "max",
            "job/step/cpu.max": "50000 100000",
            "other/memory.max": 1,
        },
        (4000, 0.5),
    ),
    "version 1, nested": (
        V1.format("/"),
        "5:memory:/slurm/job\n3:cpu,cpuacct:/queue/job\n0::/",
        {
            "memory/slurm/memory.limit_in_bytes": 3000,
            "memory/slurm/job/memory.limit_in_bytes": 2**63 - 4096,
            "memory/queue/memory.limit_in_bytes": 1,
            "cpu,cpuacct/queue/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/queue/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/queue/job/cpu.cfs_quota_us": 300000,
            "cpu,cpuacct/queue/job/cpu.cfs_period_us": 100000,
        },
        (3000, 3),
    ),
    "version 1, mounted from the container's own group": (
        V1.format("/docker/abc"),
        "5:memory:/docker/abc/inner\n3:cpu,cpuacct:/docker/abc",
        {"memory/memory.limit_in_bytes": 7000, "memory/inner/memory.limit_in_bytes": 6000},
        (6000, NONE),
    ),
    "not Linux": ("", "", {}, (NONE, NONE)),
}


@pytest.mark.parametrize("case", CASES)
def test_limits(case, tmp_path, monkeypatch):
    mounts, groups, files, (memory, quota) = CASES[case]
    mount = tmp_path / "control groups"
    for name, value in files.items():
        (mount / name).parent.mkdir(parents=True, exist_ok=True)
        (mount / name).write_text(f"{value}\n")
    if mounts:
        (tmp_path / "mountinfo").write_text(mounts.format(str(mount).replace(" ", r"\040")))
        (tmp_path / "cgroup").write_text(groups)
    monkeypatch.setattr(cgroups, "PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "sysconf", lambda _: 1000, raising=False)
    assert (cgroups.memory_limit(), cgroups.cpu_limit()) == (memory, quota)
    assert resources.usable_memory() == min(memory, 10**6)
    assert resources.usable_cores() == {0.5: 1, 1.5: 2, 3: 3, NONE: 64}[quota]
