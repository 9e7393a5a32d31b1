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


def predict_rows(model: "dd.Model", drive: "dd.Drive", times: Any, **options: Any) -> "dd.Trajectory":
    """`predict` for a drive file, by a stored program.

    The last row is repeated up to a power of two, so that files of about the same length share that program.
    """
    import jax
    import numpy as np

    from ..drives import sample_drive, tabulated_drive
    from ..programs import storing_programs

    rows = len(times)
    extra = max(2 ** (rows - 1).bit_length(), 64) - rows
    padded = np.append(times, times[-1] + max(abs(np.spacing(times[-1])), 1e-24) * 2 * np.arange(1, extra + 1))
    forcing = sample_drive(drive, padded)
    cache = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    with storing_programs(Path(cache, "programs") if cache and "://" not in cache else None):
        path = dd.predict(model, tabulated_drive(padded, forcing[:, 0], forcing[:, 1:]), padded, **options)
    return jax.tree.map(lambda values: values[:rows] if values.ndim else values, jax.device_get(path))
