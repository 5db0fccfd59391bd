"""The reading of free memory, on made-up systems."""

import ctypes
import math
import struct
from types import SimpleNamespace

import pytest
import torch

from tests.model_cases import cart, lowered
from torchspock.model.standard_form import map_tensors
from torchspock.solver import free_memory, memory

GB = 1 << 30
CPU = torch.device("cpu")
MACHINE = {"proc/meminfo": f"MemTotal: {99 << 20} kB\nMemAvailable:   {60 << 20} kB\nSwapFree: {4 << 20} kB\n"}
either_version = pytest.mark.parametrize("version", [1, 2])


@pytest.fixture
def free(tmp_path):
    """Write these files beside the machine's, and give the free memory in GB."""

    def read(*trees, machine=MACHINE):
        for tree in (machine, *trees):
            for name, text in tree.items():
                (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
                (tmp_path / name).write_text(text)
        return free_memory.free_on_linux(tmp_path) / GB

    return read


def member(version, path, branch="/"):
    mounts = "22 1 8:1 / / rw - ext4 /dev/root rw\n"
    if version == 2:
        mounts += f"30 22 0:26 {branch} /groups rw shared:4 - cgroup2 cgroup2 rw\n"
        return {"proc/self/cgroup": f"0::{path}\n", "proc/self/mountinfo": mounts}
    mounts += "30 22 0:26 / /unified rw - cgroup2 cgroup2 rw\n31 22 0:27 / /cpu rw - cgroup cgroup rw,cpu\n"
    mounts += f"32 22 0:28 {branch} /groups rw - cgroup cgroup rw,memory\n"
    return {"proc/self/cgroup": f"4:memory:{path}\n3:cpu:/other\n0::/\n", "proc/self/mountinfo": mounts}


def group(version, path, limit, heap=0, active=0, inactive=0, shared=0):
    """The sizes are in GB. `active` and `inactive` are pages of files."""
    prefix, unlimited = ("total_", 2**63 - 4096) if version == 1 else ("", "max")
    stat = {"active_file": active, "inactive_file": inactive, "shmem": shared}
    names = ("memory.limit_in_bytes", "memory.usage_in_bytes") if version == 1 else ("memory.max", "memory.current")
    return {
        f"groups{path}/{names[0]}": f"{unlimited if limit is None else limit * GB}\n",
        f"groups{path}/{names[1]}": f"{(heap + active + inactive + shared) * GB}\n",
        f"groups{path}/memory.stat": "".join(f"{prefix}{name} {size * GB}\n" for name, size in stat.items()),
    }


@either_version
@pytest.mark.parametrize("of_job, of_step, expected", [(None, None, 64), (None, 4, 3), (8, None, 2), (8, 4, 2)])
def test_the_tightest_of_the_cgroup_and_its_ancestors_decides(free, version, of_job, of_step, expected):
    groups = group(version, "/job", of_job, heap=6), group(version, "/job/step", of_step, heap=1)
    assert free(member(version, "/job/step"), group(version, "/other", 1), *groups) == expected


@either_version
def test_a_mapped_data_set_is_free_and_shared_memory_is_not(free, version):
    assert free(member(version, "/"), group(version, "", 16, heap=1, active=9, inactive=4, shared=2)) == 13


@either_version
def test_a_container_may_see_only_its_own_branch(free, version):
    inside = member(version, "/pods/a b/worker", branch=r"/pods/a\040b")
    assert free(inside, group(version, "", 8, heap=2), group(version, "/worker", 4, heap=1)) == 3


@either_version
def test_the_limit_of_a_branch_that_the_process_is_not_in_is_ignored(free, version):
    assert free(member(version, "/../elsewhere"), group(version, "", 1)) == 64


def test_version_1_tells_of_an_ancestor_that_is_out_of_sight(free):
    stat = {"groups/memory.stat": f"hierarchical_memory_limit {5 * GB}\n"}
    assert free(member(1, "/"), group(1, "", None, heap=1), stat) == 4


def test_a_limit_whose_use_is_unknown_counts_whole_and_an_overdrawn_one_leaves_nothing(free):
    assert free(member(2, "/"), {"groups/memory.max": str(2 * GB)}) == 2
    assert free(group(2, "", 2, heap=3)) == 0


def test_what_cannot_be_read_is_no_limit(free):
    assert free(machine={}) == math.inf
    assert free({"proc/self/cgroup": "nonsense"}, machine={"proc/meminfo": "MemTotal: 1 kB\n"}) == math.inf


@pytest.mark.parametrize("succeeds, expected", [(1, 7 * GB), (0, math.inf)])
def test_windows_gives_what_may_still_be_committed(succeeds, expected, monkeypatch):
    def fill(pointer):
        assert ctypes.string_at(pointer, 4) == struct.pack("I", 64)
        ctypes.memmove(pointer, struct.pack("2I7Q", 64, 50, 16 * GB, 5 * GB, 20 * GB, 7 * GB, 2**47, 2**46, 0), 64)
        return succeeds

    monkeypatch.setattr(free_memory, "sys", SimpleNamespace(platform="win32"))
    kernel = SimpleNamespace(GlobalMemoryStatusEx=fill)
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel), raising=False)
    assert free_memory.free_bytes(CPU) == expected


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_unknown_memory_refuses_nothing_and_still_bounds_a_chunk(device, monkeypatch):
    monkeypatch.setattr(free_memory, "sys", SimpleNamespace(platform="darwin"))
    form = map_tensors(lambda part: part.to(device), lowered(cart(), torch.zeros(64, 2)).form)
    offsets = cart().tree.stage_offsets
    assert memory.samples_in_a_chunk(form, offsets, 10_000 * GB) == 1
    assert memory.samples_in_a_chunk(form, offsets, GB // 16) == 8
