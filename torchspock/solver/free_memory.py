"""How much memory this process can still allocate. Infinity stands for a figure that cannot be known."""

import ctypes
import math
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import torch

_UNREADABLE = (OSError, ValueError, LookupError)


class _Files(NamedTuple):
    """The names that one version of cgroups gives to its figures."""

    limit: str
    usage: str
    reclaimable: tuple[str, ...]
    """The entries of `memory.stat` that the kernel drops on demand. Shared memory is not among them."""


_CGROUP_FILES = {
    "cgroup": _Files("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
    "cgroup2": _Files("memory.max", "memory.current", ("active_file", "inactive_file", "slab_reclaimable")),
}


def free_bytes(device: torch.device) -> float:
    """Give what can still be allocated on `device`."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type == "cpu" and sys.platform == "linux":
        return free_on_linux(Path("/"))
    if device.type == "cpu" and sys.platform == "win32":
        return _free_on_windows()
    # macOS compresses pages and grows its swap on demand, so none of its figures is a limit.
    return math.inf


def free_on_linux(root: Path) -> float:
    """Give the least that the machine, the cgroups and the process's limits leave, by the files under `root`."""
    free = [math.inf]
    with suppress(*_UNREADABLE):
        machine = read_sizes(root / "proc/meminfo")
        free.append(machine["MemAvailable"] + machine.get("SwapFree", 0))
    with suppress(*_UNREADABLE):
        free += [_free_in_cgroup(folder, files) for folder, files in _cgroups(root)]
    with suppress(*_UNREADABLE):
        free += _free_under_limits(read_sizes(root / "proc/self/status"))
    return max(0, min(free))


def _lines(path: Path) -> list[str]:
    return path.read_text(errors="surrogateescape").splitlines()


def read_sizes(path: Path) -> dict[str, int]:
    """Read the lines of the form "name 12" or "name: 12 kB", in bytes."""
    matches = (re.fullmatch(r"(\w+):?\s+(\d+)( kB)?", line) for line in _lines(path))
    return {match[1]: int(match[2]) * (1024 if match[3] else 1) for match in matches if match}


def _unescaped(field: str) -> PurePosixPath:
    """Read a path of `mountinfo`, which writes spaces and backslashes in octal."""
    return PurePosixPath(re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field))


def _cgroups(root: Path) -> Iterator[tuple[Path, _Files]]:
    """Give the folder of the process's memory cgroup, and those of the ancestors that it can see."""
    own = {}
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines(root / "proc/self/mountinfo"):
        mount, _, source = line.partition(" - ")
        kind = source.partition(" ")[0]
        # A container may have only a branch of the hierarchy mounted.
        branch, mounted_at = map(_unescaped, mount.split()[3:5])
        if kind in own and own[kind].is_relative_to(branch) and ".." not in own[kind].parts:
            below = own[kind].relative_to(branch)
            for level in (below, *below.parents):
                yield root / mounted_at.relative_to("/") / level, _CGROUP_FILES[kind]


def _free_in_cgroup(folder: Path, files: _Files) -> float:
    limit = math.inf
    with suppress(*_UNREADABLE):
        limit = int((folder / files.limit).read_text())  # "max" is no number, and no limit
        stat = read_sizes(folder / "memory.stat")
        # Version 1 also tells of the limits of ancestors that are out of sight.
        limit = min(limit, stat.get("hierarchical_memory_limit", limit))
        held = int((folder / files.usage).read_text()) - sum(stat.get(name, 0) for name in files.reclaimable)
        return limit - max(0, held)
    return limit


def _free_under_limits(status: dict[str, int]) -> Iterator[int]:
    import resource  # Windows has no such module.

    for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            yield limit - status[used]


class _MemoryStatus(ctypes.Structure):
    """This is Windows's `MEMORYSTATUSEX`."""

    _fields_ = [
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("free_physical", ctypes.c_uint64),
        ("total_commit", ctypes.c_uint64),
        ("free_commit", ctypes.c_uint64),
        ("total_virtual", ctypes.c_uint64),
        ("free_virtual", ctypes.c_uint64),
        ("reserved", ctypes.c_uint64),
    ]


def _free_on_windows() -> float:
    """Give what the process may still commit, in memory and in the page file."""
    status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
    is_read = ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.pointer(status))  # type: ignore[attr-defined]
    return status.free_commit if is_read else math.inf
