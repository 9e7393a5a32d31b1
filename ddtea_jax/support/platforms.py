"""Where code runs, and the few ways in which it is written differently for a CPU and for a GPU.

That choice is made while tracing, from JAX's default device. It changes the speed, and no result beyond rounding.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from .arrays import Scalar
from .batching import batch_shape
from .errors import DDTEAError, is_traced

Tree = TypeVar("Tree")
Devices = tuple[jax.Device, ...]

_FEW_DOTS = 16  # which leave a GPU idle between its launches


def is_inside_a_jit() -> bool:
    """There even a constant is traced."""
    return is_traced(jnp.negative(np.float32(1)))


def is_transformed() -> bool:
    """Whether `jit`, `vmap` or `grad` is at work. The arguments may not tell, because a function can hold a tracer."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return now != get_opaque_trace_state()


def is_on_a_cpu() -> bool:
    chosen = jax.default_device.value or jax.default_backend()
    return (chosen if isinstance(chosen, str) else chosen.platform) == "cpu"


def host() -> jax.Device | None:
    """The CPU, unless `JAX_PLATFORMS` leaves it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def checked_devices(devices: Sequence[jax.Device] | None) -> Devices | None:
    """One device, or a list of them."""
    if devices is None:
        return None
    chosen = tuple(np.ravel(devices))
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise DDTEAError(f"devices must be some of jax.devices(), but got {devices!r}.")
    return chosen


def default_devices(arguments: object, dots: int) -> Devices:
    """That of `jax.default_device`, those that the arguments were put on, the CPU for a few dots, or else all."""
    if chosen := jax.default_device.value:
        return tuple(jax.devices(chosen)) if isinstance(chosen, str) else (chosen,)
    devices = tuple(jax.devices())
    if (len(devices) == 1 and is_on_a_cpu()) or is_transformed():
        return devices
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array) and leaf.committed]
    if taken := {device for array in arrays for device in array.devices()}:
        return tuple(sorted(taken, key=lambda device: device.id))
    if dots <= _FEW_DOTS and not is_on_a_cpu() and (cpu := host()):
        return (cpu,)
    return devices


def computing_on(devices: Devices) -> contextlib.AbstractContextManager:
    """Makes their kind the default one. The results are then free to follow later work to any other device."""
    platform = devices[0].platform
    is_default = platform == jax.devices()[0].platform and not jax.default_device.value
    return contextlib.nullcontext() if is_default else jax.default_device(devices[0] if len(devices) == 1 else platform)


def computing_on_the_device_for(*batches: object) -> contextlib.AbstractContextManager:
    """With one dot for each member."""
    return computing_on(default_devices(batches, math.prod(batch_shape(batches))))


def passes_at_once(wanted: int) -> int:
    """On a GPU a loop waits for the host each time that it asks whether to go on, so there it asks less often."""
    return 1 if is_on_a_cpu() else wanted


def computed_once(values: Tree) -> Tree:
    """On a CPU, where XLA would repeat their arithmetic in each kernel that reads them. A GPU has that to spare."""
    return jax.lax.optimization_barrier(values) if is_on_a_cpu() else values


def with_zeros(values: jax.Array, before: int, after: int) -> jax.Array:
    """Padded along the last axis. On a CPU `pad` tests every index, and is several times slower than a copy."""
    if not is_on_a_cpu():
        return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(before, after)])

    def margin(length: int) -> list[jax.Array]:
        zeros = jnp.zeros((*values.shape[:-1], length), values.dtype)
        return [computed_once(zeros)] if length else []  # or XLA would make a `pad` of it again

    return computed_once(jnp.concatenate([*margin(before), values, *margin(after)], axis=-1))


def together(a: Scalar, b: Scalar) -> tuple[Scalar, Scalar]:
    """Two results from one kernel. XLA's CPU kernels have one output, so it would do their common work twice."""
    if not is_on_a_cpu():
        return a, b
    both = jax.lax.optimization_barrier(jax.lax.complex(*jnp.broadcast_arrays(a, b)))
    return both.real, both.imag
