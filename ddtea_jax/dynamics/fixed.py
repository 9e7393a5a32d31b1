"""Integration in fixed steps: the fastest way for a large batch, and the way for thermal noise."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..support.numerics import cosine_of_cycles, sine_of_cycles, tree_where
from .motion import Motion, Planar, State
from .outcome import Solution
from .recurrence import in_blocks, solved_recurrence
from .steps import rk4, within

LONGEST_LEG = 32  # steps; a gradient keeps only the state between legs

Progress = tuple[Array, State]  # a time and the state then; both halt at the first state beyond the valid range


def _normal_pair(bits: Array) -> tuple[Array, Array]:
    """Box and Muller's transform of 32 random bits, which reaches 5.4 standard deviations.

    `jax.random.normal` would take most of a noisy run's time, for tails that a sum of many small kicks does not need.
    """
    radius = jnp.sqrt(-2 * jnp.log(((bits >> 12).astype(jnp.float32) + 0.5) / 2**20))
    cycles = (bits & 0xFFF).astype(jnp.float32) / 2**12
    return (radius * cosine_of_cycles(cycles)).astype(float), (radius * sine_of_cycles(cycles)).astype(float)


def _leg(motion: Motion, progress: Progress, start: Array, end: Array, steps: int, key: Array | None) -> Progress:
    """RK4 steps from `start` to `end`.

    With a `key`, each has half a thermal kick before it and half after (Strang's splitting), so that the step
    biases a variance only at second order. Neighbouring halves are drawn as one.
    """
    dt = (end - start) / steps

    def kicked(t: Array, y: State, duration: Array, bits: Array) -> State:
        assert isinstance(motion, Planar)
        return motion.kick(motion.forcing(t), y, duration, _normal_pair(bits))

    def step(progress: Progress, inputs: tuple[Array, Array | None]) -> tuple[Progress, None]:
        (_, y), (index, bits) = progress, inputs
        t0, t1 = start + index * dt, start + (index + 1) * dt
        after = rk4(lambda fraction, y: motion.derivative(motion.forcing(within(t0, t1, fraction)), y), y, dt)
        if bits is not None:
            after = kicked(t1, after, jnp.where(index < steps - 1, dt, dt / 2), bits)
        return tree_where(motion.inside(y), (t1, after), progress), None

    (t, y), draws = progress, None
    if key is not None:
        bits = jax.random.bits(key, (steps + 1,), jnp.uint32)
        y = tree_where(motion.inside(y), kicked(start, y, dt / 2, bits[0]), y)
        draws = bits[1:]
    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), (t, y), (jnp.arange(steps, dtype=dt.dtype), draws))[0]


def integrate(motion: Motion, times: Array, substeps: int, key: Array | None, *, alone: bool) -> Solution:
    """Take at least `substeps` steps between outputs, with thermal noise if there is a `key`.

    A batch fills the processor as it is, and is differentiated step by step. A trajectory that is `alone` does not,
    so its legs are linearised side by side.
    """
    legs = math.ceil(substeps / LONGEST_LEG)
    steps = math.ceil(substeps / legs)
    starts = (times[:-1, None] + jnp.outer(jnp.diff(times), jnp.arange(legs) / legs)).ravel()
    route = starts, jnp.append(starts, times[-1])[1:], jnp.arange(len(starts), dtype=jnp.uint32)
    first = jnp.stack(motion.start())

    def leg(progress: Progress, inputs: Any) -> tuple[Progress, State]:
        start, end, number = inputs
        progress = _leg(motion, progress, start, end, steps, None if key is None else jax.random.fold_in(key, number))
        return progress, progress[1]

    def solve() -> tuple[Array, Array]:
        body = jax.checkpoint(leg, prevent_cse=False) if steps > LONGEST_LEG // 2 else leg
        (end_time, _), states = jax.lax.scan(body, (motion.t0, motion.start()), route)
        return jnp.stack(states, axis=1)[..., None], end_time

    def advance(before: Array) -> Array:
        states = in_blocks(lambda y, inputs: leg((inputs[0], y), inputs)[1], tuple(before.T), route)
        return jnp.stack(states, axis=1)[..., None]

    shape = len(starts), len(first), 1
    after, end_time = solved_recurrence(advance, first, shape, solve) if alone and len(starts) > 1 else solve()
    states = jnp.concatenate([first[None], after[..., 0]])[::legs]
    return Solution(jax.vmap(motion.forcing)(times), tuple(states.T), motion.forcing(end_time), tuple(states[-1]))
