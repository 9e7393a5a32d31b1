"""The hot functions on a GPU against the same on the CPU."""

import time
from typing import NamedTuple

import jax
import numpy as np

from ..support.errors import DDTEAError
from ..support.platforms import host
from .hot_functions import HotFunction


class Timed(NamedTuple):
    """A result, and the seconds of a call that finds its code compiled."""

    values: np.ndarray
    seconds: float


def gpu_and_cpu() -> tuple[jax.Device, jax.Device]:
    try:
        first, cpu = jax.local_devices()[0], host()
    except (RuntimeError, AssertionError):  # JAX_PLATFORMS names only what is not there
        first = cpu = None
    if first is None or first.platform == "cpu":
        raise DDTEAError(
            "JAX sees no GPU, so there is nothing to compare. Install the extra cuda12 or cuda13 to match the driver "
            "that nvidia-smi names, and check that neither JAX_PLATFORMS nor CUDA_VISIBLE_DEVICES hides the card."
        )
    if cpu is None:
        raise DDTEAError("JAX_PLATFORMS leaves out the CPU, which is the reference. Set it to cuda,cpu.")
    return first, cpu


def timed(function: HotFunction, device: jax.Device | None) -> Timed:
    with jax.enable_x64(function.x64), jax.default_device(device):
        work = function.set_up()
        jax.block_until_ready(work())
        start = time.perf_counter()
        values = np.asarray(work())
        return Timed(values, time.perf_counter() - start)


def difference(values: np.ndarray, reference: np.ndarray) -> float:
    """The largest, as a share of the largest value. It is NaN if any value is."""
    return float(np.abs(values - reference).max() / np.abs(reference).max())
