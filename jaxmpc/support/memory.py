"""Refuse a request that cannot fit in memory before it starts."""

import contextlib
import os
from pathlib import Path


def require_memory(size: int, what: str, remedy: str) -> None:
    limit = memory_limit()
    if limit is not None and size > limit:
        raise MemoryError(
            f"{what} would take {size / 1e9:,.1f} GB, and this machine has {limit / 1e9:,.1f} GB. {remedy}"
        )


def memory_limit() -> int | None:
    """The machine's memory in bytes, or its container's if that is less. None where the system does not tell."""
    limits = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=None)
