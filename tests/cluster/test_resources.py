"""Sizes, control groups, and the memory and threads that real processes find for themselves."""

import json
import os
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpivcs.errors import InputError
from mpivcs.runtime import cgroups
from mpivcs.runtime.launch import THREAD_VARIABLES
from mpivcs.runtime.resources import format_size, parse_size
from tests.launch import run_python

MIB = 1 << 20
UNSET = dict.fromkeys(
    [*THREAD_VARIABLES, "SLURM_MEM_PER_NODE", "SLURM_CPUS_ON_NODE", "SLURM_CPUS_PER_TASK"], ""
)
REPORT = """
import json, os, resource, sys
from mpivcs.runtime import launch, resources
{setup}
world = launch.start_world()
found = dict(
    threads=launch.set_blas_threads(world),
    numpy_was_loaded="numpy" in sys.modules,
    memory=resources.memory_per_rank(world),
    resident=resources.resident_bytes(),
    neighbours=resources.ranks_per_node(world),
)
import numpy, threadpoolctl
found["pools"] = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
if reports := world.gather(found):
    print(json.dumps(reports))
"""

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and affinity masks")


def report(ranks=1, setup="", **env):
    done = run_python("-c", REPORT.format(setup=setup), ranks=ranks, env={**UNSET, **env})
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("512M", 512 * MIB),
        ("512mb", 512 * MIB),
        (" 1.5 GiB ", 1536 * MIB),
        (".5k", 512),
        ("2T", 1 << 41),
        ("100B", 100),
        ("4096", 4096),
        (4096, 4096),
        (np.int64(7), 7),
    ],
)
def test_sizes_are_read(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize("bad", ["", "M", "-1G", "0", "1X", "1iB", "nan", 0, -5, True, None, [1]])
def test_other_things_are_not_sizes(bad):
    with pytest.raises(InputError, match="such as 512M"):
        parse_size(bad)


@given(st.integers(1, 1 << 60))
def test_a_printed_size_is_enough_and_at_most_a_tenth_more(size):
    assert size <= parse_size(format_size(size)) <= 1.1 * size


def test_sizes_print_briefly():
    sizes = [0, 1000, 1024, 1536 * MIB, 512 * MIB + 1]
    assert list(map(format_size, sizes)) == ["0B", "1000B", "1K", "1.5G", "513M"]


def write_files(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text + "\n")


def test_version_2_limits_are_found_on_an_ancestor_and_cached_files_count_as_free(tmp_path):
    files = {
        "cgroup": "0::/job/task",
        "mountinfo": f"30 23 0:26 / {tmp_path}/fs rw shared:4 - cgroup2 cgroup2 rw,nsdelegate",
        "fs/job/memory.max": "1000",
        "fs/job/memory.high": "max",
        "fs/job/memory.current": "900",
        "fs/job/memory.stat": "anon 200\nactive_file 300\ninactive_file 400",
        "fs/job/cpu.max": "250000 100000",
        "fs/job/task/memory.max": "max",
        "fs/job/task/cpu.max": "max 100000",
    }
    write_files(tmp_path, files)
    assert cgroups.free_memory(tmp_path) == {f"{tmp_path}/fs/job": 800}
    assert cgroups.cpu_quotas(tmp_path) == {f"{tmp_path}/fs/job": 2.5}


def test_version_1_limits_are_found_in_a_container_that_mounts_only_its_own_group(tmp_path):
    files = {
        "cgroup": "4:memory:/box/7/inner\n2:cpu,cpuacct:/box/7/inner",
        "mountinfo": f"36 32 0:33 /box/7 {tmp_path}/memory rw - cgroup cgroup rw,memory\n"
        f"37 32 0:34 /box/7 {tmp_path}/cpu rw - cgroup cgroup rw,cpu,cpuacct",
        "memory/memory.limit_in_bytes": "1000",
        "memory/memory.usage_in_bytes": "500",
        "memory/memory.stat": "inactive_file 1\ntotal_inactive_file 100",
        "cpu/cpu.cfs_quota_us": "-1",
        "cpu/cpu.cfs_period_us": "100000",
        "cpu/inner/cpu.cfs_quota_us": "300000",
        "cpu/inner/cpu.cfs_period_us": "100000",
    }
    write_files(tmp_path, files)
    assert cgroups.free_memory(tmp_path) == {f"{tmp_path}/memory": 600}
    assert cgroups.cpu_quotas(tmp_path) == {f"{tmp_path}/cpu/inner": 3}


def test_a_system_without_control_groups_has_no_limits(tmp_path):
    assert cgroups.free_memory(tmp_path) == cgroups.cpu_quotas(tmp_path) == {}


def test_one_process_measures_its_memory_without_mpi_or_numpy():
    code = (
        "import sys; from mpivcs.runtime import launch, resources as r\n"
        "before = r.resident_bytes(); held = b'x' * (64 << 20)\n"
        "print(r.resident_bytes() - before, r.memory_per_rank(None), *sys.modules)"
    )
    growth, memory, *modules = run_python("-c", code).stdout.split()
    assert 56 * MIB < int(growth) < 72 * MIB
    assert 0 < int(memory) < os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    assert not {"mpi4py", "numpy"} & set(modules)


def test_the_ranks_of_a_node_share_its_allocation():
    ranks = report(3, SLURM_MEM_PER_CPU="300", SLURM_CPUS_ON_NODE="3")
    assert [rank["neighbours"] for rank in ranks] == [3, 3, 3]
    (memory,) = {rank["memory"] for rank in ranks}
    held = sum(rank["resident"] for rank in ranks)
    assert 3 * memory + held == pytest.approx(900 * MIB, abs=5 * MIB)


@linux_only
def test_a_ulimit_on_one_rank_bounds_all():
    limit = "if launch.launcher_rank(): resource.setrlimit(resource.RLIMIT_AS, (2 << 30, -1))"
    (memory,) = {rank["memory"] for rank in report(2, limit)}
    assert 0 < memory < 2 << 30


@linux_only
def test_ranks_divide_the_cores_and_blas_obeys():
    (alone,) = report()
    assert 1 <= alone["threads"] <= len(os.sched_getaffinity(0))
    for rank in report(2):
        assert rank["threads"] == max(1, alone["threads"] // 2)
        assert set(rank["pools"]) == {rank["threads"]}
        assert not rank["numpy_was_loaded"]


@linux_only
@pytest.mark.parametrize(
    "bound",
    [
        {"setup": "os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"},
        {"SLURM_CPUS_PER_TASK": "1"},
        {"MKL_NUM_THREADS": "1"},
    ],
    ids=["affinity", "slurm", "a variable of another BLAS"],
)
def test_one_core_means_one_thread(bound):
    (rank,) = report(**bound)
    assert {rank["threads"], *rank["pools"]} == {1}


def test_a_count_chosen_on_one_rank_only_is_kept_there():
    choose = "if launch.launcher_rank(): os.environ['OMP_NUM_THREADS'] = '3,1'"
    assert [rank["threads"] for rank in report(2, choose, SLURM_CPUS_PER_TASK="1")] == [1, 3]
