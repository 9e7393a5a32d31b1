"""Integration in fixed steps: the fastest way for a large batch, and the way for thermal noise."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .motion import Motion, Planar, State
from .steps import Solution, rk4, where, within


def integrate(motion: Motion, times: Array, substeps: int, key: Array | None) -> Solution:
    """Take `substeps` RK4 steps between outputs, and halt at the first state beyond the valid range.

    With a `key`, each step has half a thermal kick before it and half after (Strang's splitting), so that the
    step biases a variance only at second order. Within an interval neighbouring halves are drawn as one.
    """

    def kicked(t: Array, y: State, dt: Array, normal: Array | None) -> State:
        return (
            y
            if normal is None or not isinstance(motion, Planar)
            else motion.kick(motion.forcing(t), y, dt, normal.astype(t.dtype))
        )

    @jax.checkpoint
    def interval(carry: tuple[Array, State], inputs: tuple[Array, Array, Array]) -> tuple[Any, State]:
        start, end, number = inputs
        dt = (end - start) / substeps
        # Float32 deviates are ample for noise, and take half of the random bits.
        normals = (
            None if key is None else jax.random.normal(jax.random.fold_in(key, number), (substeps + 1, 2), jnp.float32)
        )

        def substep(carry: tuple[Array, State], inputs: tuple[Array, Array | None]) -> tuple[Any, None]:
            (_, y), (index, normal) = carry, inputs
            t0, t1 = start + index * dt, start + (index + 1) * dt
            shaken = kicked(t0, y, jnp.where(index > 0, dt, dt / 2), normal)
            after = rk4(lambda part, y: motion.derivative(motion.forcing(within(t0, t1, part)), y), shaken, dt)
            return where(motion.inside(y), (t1, after), carry), None

        indices = jnp.arange(substeps, dtype=times.dtype)
        (t, y), _ = jax.lax.scan(substep, carry, (indices, None if normals is None else normals[:-1]))
        if normals is not None:
            y = where(motion.inside(y), kicked(end, y, dt / 2, normals[-1]), y)
        return (t, y), y

    numbers = jnp.arange(len(times) - 1, dtype=jnp.uint32)
    (end_time, end_state), states = jax.lax.scan(
        interval, (motion.t0, motion.start()), (times[:-1], times[1:], numbers)
    )
    return Solution(jax.tree.map(jnp.append, motion.start(), states), end_time, end_state, jnp.zeros((), bool))
