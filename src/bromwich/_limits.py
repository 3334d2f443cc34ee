"""What the operating system grants this process: cores and memory."""

import math
import mmap
import os
import resource
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path, PurePosixPath

_MEMBERSHIPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
# Each limit, with the field of /proc/self/statm that counts against it.
_MEMORY_LIMITS = ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5))
# The address space of a thread: its stack, a heap of its own, and a buffer in each BLAS.
THREAD_BYTES = (8 + 64 + 192) * 2**20


def cores() -> int:
    """The cores that this process may run on, or its CPU quota if that is less."""
    has_affinity = hasattr(os, "sched_getaffinity")
    allowed = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return math.ceil(min(allowed, _quota_at(int(time.monotonic()))))


@lru_cache(1)
def _quota_at(second: int) -> float:
    """A quota can change, but reading it costs as much as a small solve."""
    return min(map(_quota_of, _control_groups()), default=math.inf)


def _control_groups(controller: str = "cpu") -> Iterator[Path]:
    """The folders of this process's groups and of those above them, whose quotas bind too.

    A container may be told its path on the host, and yet see its own group as the root.
    """
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = PurePosixPath(path.lstrip("/"))
            if not controllers or controller in controllers.split(","):
                root = _CGROUPS / controller if controllers else _CGROUPS
                yield from (root / folder for folder in (group, *group.parents))


def _quota_of(group: Path) -> float:
    """In cores. Version 2 writes "max" for no quota, and version 1 writes -1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((group / name).read_text() for name in names).split())
            if min(quota, period) > 0:
                return quota / period
    return math.inf


def memory_left() -> float:
    """The bytes that the process may still map, under ``ulimit -v`` and ``ulimit -d``."""
    left = math.inf
    for kind, field in _MEMORY_LIMITS:
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            with suppress(OSError):
                pages = int(Path("/proc/self/statm").read_text().split()[field])
                left = min(left, max(limit - pages * mmap.PAGESIZE, 0))
    return left


def memory_at_hand() -> float:
    """The bytes that the process can expect to get: by its limits, its container's and the
    machine's. Beyond the last two, the system swaps or ends the process."""
    sizes = [memory_left()]
    with suppress(OSError, ValueError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE)
    for group in _control_groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                sizes.append(int((group / name).read_text()))
    return min(sizes)


def out_of_memory(purpose: str, size: float) -> MemoryError:
    """The error for something that is expected to take `size` bytes, which could not be had."""
    message = f"out of memory: {purpose} needs about {_spell(size)} or more"
    if (left := memory_left()) < math.inf:
        message += f", and the process's memory limit leaves {_spell(left)}"
    return MemoryError(message)


def is_explained(error: MemoryError) -> bool:
    """Whether an error tells the need already, as ours do, also those from native code."""
    return str(error).startswith("out of memory:")


def _spell(size: float) -> str:
    return f"{size / 2**30:.1f} GiB" if size >= 2**30 else f"{math.ceil(size / 2**20)} MiB"
