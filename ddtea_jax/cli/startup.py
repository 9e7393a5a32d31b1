"""What makes a command start fast, above all the second time."""

import atexit
import gc
import os


def configure_jax() -> None:
    """Float64 and a compilation cache, through the environment: JAX reads it on import, and the user's values win."""
    atexit.register(gc.freeze)  # or Python would search all that JAX has traced for cycles before it exits
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    os.environ.setdefault("JAX_ENABLE_X64", "1")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # mumax+ needs the GPU's memory too
    if os.access(cache if os.path.isdir(cache) else os.path.dirname(cache), os.W_OK):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", os.path.join(cache, "ddtea-jax"))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
