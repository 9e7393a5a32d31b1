"""Whether a computation fits into the memory that this process may have."""

import contextlib
import math
import os
from pathlib import Path

from .errors import DDTEAError

_ALWAYS_FITS = 2**28  # bytes


def _physical() -> float:
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows does not tell
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def _address_space() -> float:
    """What is left of the limit that `ulimit -v` sets."""
    try:
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    except (ImportError, OSError):
        return math.inf
    return math.inf if limit == resource.RLIM_INFINITY else limit - in_use


def _control_group() -> float:
    """The limit of a container or a batch job on Linux. It may be set on any group above the process's own."""
    limits = [math.inf]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for folder in (group, *group.parents):
                for file in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
                    with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                        limits.append(int(("/sys/fs/cgroup" / file).read_text()))
    return min(limits)


def memory_limit() -> float:
    """In bytes."""
    return min(_physical(), _address_space(), _control_group())


def require_memory(needed: float, subject: str, fix: str) -> None:
    if needed > _ALWAYS_FITS and needed > (limit := memory_limit()):
        raise DDTEAError(
            f"{subject} needs about {needed / 1e9:.3g} GB of memory, and this process may have {limit / 1e9:.3g} GB. "
            f"{fix}"
        )
