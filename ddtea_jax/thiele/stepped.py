"""Integration in fixed steps: the fastest way for a large batch, and the way for thermal noise."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..series import sine_of_cycles
from .motion import Motion, Planar, State
from .recurrence import solved_recurrence
from .steps import Solution, rk4, where, within


def _normal_pair(bits: Array) -> tuple[Array, Array]:
    """Box and Muller's transform of 32 random bits, which reaches 5.4 standard deviations.

    `jax.random.normal` would take most of a noisy run's time, for tails that a sum of many small kicks does not need.
    """
    radius = jnp.sqrt(-2 * jnp.log(((bits >> 12).astype(jnp.float32) + 0.5) / 2**20))
    cycles = (bits & 0xFFF).astype(jnp.float32) / 2**12
    return (radius * sine_of_cycles(cycles + 0.25)).astype(float), (radius * sine_of_cycles(cycles)).astype(float)


def integrate(motion: Motion, times: Array, substeps: int, key: Array | None, *, alone: bool) -> Solution:
    """Take `substeps` RK4 steps between outputs, and halt at the first state beyond the valid range.

    With a `key`, each step has half a thermal kick before it and half after (Strang's splitting), so that the
    step biases a variance only at second order. Within an interval neighbouring halves are drawn as one.

    A batch fills the processor as it is, and is differentiated step by step. A trajectory that is `alone` does not,
    so its intervals are linearised side by side.
    """

    def kicked(t: Array, y: State, dt: Array, bits: Array | None) -> State:
        return (
            y
            if bits is None or not isinstance(motion, Planar)
            else motion.kick(motion.forcing(t), y, dt, _normal_pair(bits))
        )

    def interval(carry: tuple[Array, State], inputs: tuple[Array, Array, Array]) -> tuple[Any, State]:
        start, end, number = inputs
        dt = (end - start) / substeps
        draws = None if key is None else jax.random.bits(jax.random.fold_in(key, number), (substeps + 1,), jnp.uint32)

        def substep(carry: tuple[Array, State], inputs: tuple[Array, Array | None]) -> tuple[Any, None]:
            (_, y), (index, bits) = carry, inputs
            t0, t1 = start + index * dt, start + (index + 1) * dt
            after = rk4(lambda part, y: motion.derivative(motion.forcing(within(t0, t1, part)), y), y, dt)
            after = kicked(t1, after, jnp.where(index < substeps - 1, dt, dt / 2), bits)
            return where(motion.inside(y), (t1, after), carry), None

        t, y = carry
        if draws is not None:
            y = where(motion.inside(y), kicked(start, y, dt / 2, draws[0]), y)
        steps = jnp.arange(substeps, dtype=times.dtype), None if draws is None else draws[1:]
        (t, y), _ = jax.lax.scan(jax.checkpoint(substep, prevent_cse=False), (t, y), steps)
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
