"""Single steps of an ODE whose state is a tuple of scalars."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .motion import State


def margin(t: Array) -> Array:
    """A few roundings of a time."""
    return jax.lax.stop_gradient(4 * jnp.finfo(t.dtype).eps * jnp.abs(t))


def within(t0: Array, t1: Array, fraction: Any) -> Array:
    """A time in a step, kept a margin from both ends, so that a drive that jumps there is read on this side."""
    inset = jnp.minimum(jnp.maximum(margin(t0), margin(t1)), jax.lax.stop_gradient(t1 - t0) / 2)
    return t0 + inset + fraction * (t1 - t0 - 2 * inset)


def rk4(derivative: Callable[[float, State], State], y: State, dt: Array) -> State:
    """The classical Runge-Kutta step. `derivative` is told the fraction of the step that has passed."""

    def moved(slope: State, by: Array) -> State:
        return tuple(a + by * b for a, b in zip(y, slope, strict=True))

    k1 = derivative(0.0, y)
    k2 = derivative(0.5, moved(k1, dt / 2))
    k3 = derivative(0.5, moved(k2, dt / 2))
    k4 = derivative(1.0, moved(k3, dt))
    return moved(tuple(a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)), dt / 6)
