"""Integration in fixed steps: the fastest way for a large batch, and the way for thermal noise."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .motion import Motion, Planar, State
from .recurrence import solved_recurrence
from .steps import Solution, rk4, where, within


def integrate(motion: Motion, times: Array, substeps: int, key: Array | None, *, alone: bool) -> Solution:
    """Take `substeps` RK4 steps between outputs, and halt at the first state beyond the valid range.

    With a `key`, each step has half a thermal kick before it and half after (Strang's splitting), so that the
    step biases a variance only at second order. Within an interval neighbouring halves are drawn as one.

    A batch fills the processor as it is, and is differentiated step by step. A trajectory that is `alone` does not,
    so its intervals are linearised side by side.
    """

    def kicked(t: Array, y: State, dt: Array, normal: Array | None) -> State:
        return (
            y
            if normal is None or not isinstance(motion, Planar)
            else motion.kick(motion.forcing(t), y, dt, normal.astype(t.dtype))
        )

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
        (t, y), _ = jax.lax.scan(
            jax.checkpoint(substep, prevent_cse=False), carry, (indices, None if normals is None else normals[:-1])
        )
        if normals is not None:
            y = where(motion.inside(y), kicked(end, y, dt / 2, normals[-1]), y)
        return (t, y), y

    inputs, start = (times[:-1], times[1:], jnp.arange(len(times) - 1, dtype=jnp.uint32)), jnp.stack(motion.start())

    def solve() -> tuple[Array, Array]:
        body = jax.checkpoint(interval, prevent_cse=False) if substeps > 16 else interval  # bounds a gradient's memory
        (end_time, _), states = jax.lax.scan(body, (motion.t0, motion.start()), inputs)
        return jnp.stack(states, axis=1)[..., None], end_time

    def advance(before: Array) -> Array:
        return jnp.stack(jax.vmap(lambda y, one: interval((one[0], tuple(y)), one)[1])(before, inputs), axis=1)[
            ..., None
        ]

    shape = len(times) - 1, len(start), 1
    after, end_time = solved_recurrence(advance, start, shape, solve) if alone and len(times) > 8 else solve()
    states = jnp.concatenate([start[None], after[..., 0]])
    return Solution(tuple(states.T), end_time, tuple(states[-1]), jnp.zeros((), bool))
