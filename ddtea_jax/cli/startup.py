"""What makes a command start fast the second time."""

import os
from pathlib import Path
from typing import Any

import ddtea_jax as dd


def configure_jax() -> None:
    """Float64 and a compilation cache, through the environment: JAX reads it on import, and the user's values win."""
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    os.environ.setdefault("JAX_ENABLE_X64", "1")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # mumax+ needs the GPU's memory too
    if os.access(cache if os.path.isdir(cache) else os.path.dirname(cache), os.W_OK):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", os.path.join(cache, "ddtea-jax"))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def program_folder() -> Path | None:
    """Traced programs are kept beside compiled ones, if those are on a local disk."""
    cache = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    return Path(cache, "programs") if cache and "://" not in cache else None


def padded(drive: "dd.Drive", times: Any) -> tuple["dd.Drive", Any]:
    """A drive file with its last row repeated up to a power of two, so that files of like length share their code."""
    import jax
    import numpy as np

    extra = max(2 ** (len(times) - 1).bit_length(), 64) - len(times)
    instant = max(2 * abs(np.spacing(times[-1])), 1e-24)
    times = np.append(times, times[-1] + instant * np.arange(1, extra + 1))

    def longer(table: dd.Table) -> dd.Table:
        return dd.Table(times, np.pad(table.values, (0, extra), "edge"))

    return jax.tree.map(longer, drive, is_leaf=lambda node: isinstance(node, dd.Table)), times
