"""The cores and memory that this process may use, which in a container are less than the machine's."""

from __future__ import annotations

import math
import multiprocessing
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

from bayesfanova._errors import NoRoom

CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _groups(controller: str) -> Iterator[Path]:
    """This process's control groups and their ancestors, in either version: each can set a limit."""
    for line in _words(MEMBERSHIP):
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            yield from (CGROUPS / controllers / part for part in (group, *group.parents))


def usable_cores() -> int:
    if multiprocessing.current_process().daemon:  # it cannot have children
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _groups("cpu"):
        quota = (
            _words(group / "cpu.max")
            + _words(group / "cpu.cfs_quota_us")
            + _words(group / "cpu.cfs_period_us")
        )
        if len(quota) == 2 and quota[0].isdigit():
            cores = min(cores, math.ceil(int(quota[0]) / int(quota[1])))
    return cores


def free_addresses() -> float:
    """The bytes of virtual memory that ``ulimit -v`` leaves."""
    cap = psutil.Process().rlimit(psutil.RLIMIT_AS)[0] if hasattr(psutil, "RLIMIT_AS") else -1
    return float(cap - psutil.Process().memory_info().vms) if cap > 0 else math.inf


def free_memory() -> int:
    free = int(min(psutil.virtual_memory().available, free_addresses()))
    for group in _groups("memory"):
        limit = _words(group / "memory.max") + _words(group / "memory.limit_in_bytes")
        used = _words(group / "memory.current") + _words(group / "memory.usage_in_bytes")
        if limit and used and limit[0].isdigit():
            words = _words(group / "memory.stat")
            stat = dict(zip(words[::2], words[1::2]))
            cache = stat.get("total_inactive_file", stat.get("inactive_file", "0"))  # given up on demand
            free = min(free, int(limit[0]) - int(used[0]) + int(cache))
    return free


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse at once when ``size`` bytes are not free."""
    if size > 2**27 and size > (free := free_memory()):
        raise NoRoom(
            f"{what} would need about {size / 1e9:.1f} GB, and {free / 1e9:.1f} GB is free. {advice}"
        )
