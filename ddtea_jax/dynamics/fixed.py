"""Integration in fixed steps: the fastest way for a large batch, and the way for thermal noise."""

import functools
import math
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..support.numerics import cosine_of_cycles, rk4, sine_of_cycles, tree_where
from ..thiele.equation import Pair
from .adaptive import step_by, with_loop
from .motion import Motion, State, margin
from .outcome import Solution

STEPS_PER_PERIOD = 8  # at least; RK4 then integrates a sine to 1e-4 of its swing

Core = tuple[Array, State]  # a time, and the state then


class _Progress(NamedTuple):
    t: Array
    steps: Array  # so far
    owed: Array  # the time for which the thermal kick is still due
    core: Core


def halting(motion: Motion, before: Core, after: Core) -> Core:
    """The core stays at its first state beyond the valid range."""
    return tree_where(motion.reach(before[1]) <= 1, after, before)


def normal_pair(key: Array, count: Array) -> Pair:
    """Two normal deviates for each count, by Box and Muller's transform of SplitMix-style hashes in 32 bits."""

    def uniform(word: Array) -> Array:
        bits = word + count * jnp.uint32(0x9E3779B9)
        for factor in (0x21F0AAAD, 0x735A2D97):
            bits = (bits ^ bits >> 15) * jnp.uint32(factor) + key[2]
        return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) / 2**23

    radius, cycles = jnp.sqrt(-2 * jnp.log(uniform(key[0]))), uniform(key[1])
    return (radius * cosine_of_cycles(cycles)).astype(float), (radius * sine_of_cycles(cycles)).astype(float)


def integrate(motion: Any, times: Array, step: Array, key: Array | None, method: Any, room: int | None) -> Solution:
    """Even steps no longer than `step`, which end on each output and each break of the drive.

    With a `key`, each has half a thermal kick before it and half after (Strang's splitting), so that the step biases a
    variance only at second order. Neighbouring halves are drawn as one. A loop can be differentiated backwards only
    with a bound, `room`, on the steps between two outputs.
    """
    words = None if key is None else jax.random.bits(key, (3, *motion.start()[0].shape), jnp.uint32)

    def kicked(progress: _Progress, y: State, duration: Array) -> State:
        if words is None:
            return y
        forcing = motion.forcing(progress.t)
        return motion.settle(forcing, y, motion.kick(forcing, y, duration, normal_pair(words, progress.steps)))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def advance(progress: _Progress, end: Array) -> _Progress:
        t0, (_, before) = progress.t, progress.core
        stop = jnp.minimum(end, motion.next_break(t0)) if motion.knots() else end
        steps = jnp.ceil((stop - t0) / jnp.maximum(step, margin(stop)) * (1 - 1e-4))
        t1 = jnp.where(steps > 1, t0 + (stop - t0) / jnp.maximum(steps, 1), stop)
        y = kicked(progress, before, progress.owed + (t1 - t0) / 2)
        after = (
            _rk4(motion, t0, t1, y)
            if method is None
            else step_by(with_loop(method, room is not None), motion, t0, t1, y)
        )
        after = motion.settle(motion.forcing((t0 + t1) / 2), y, after)
        after = motion.remember(t1, after)
        core = halting(motion, progress.core, (t1, after))
        return _Progress(t1, progress.steps + 1, (t1 - t0) / 2, core)

    def interval(progress: _Progress, end: Array) -> tuple[_Progress, tuple[State, Array]]:
        loop = (lambda progress: progress.t < end), (lambda progress: advance(progress, end)), progress
        if room is None:
            progress = jax.lax.while_loop(*loop)
        else:
            base = math.ceil(room ** (1 / math.ceil(math.log(room + 1, 64))))
            progress = eqxi.while_loop(*loop, max_steps=room, kind="bounded", base=max(base, 2))
        t, y = progress.core
        y = tree_where(motion.reach(y) <= 1, kicked(progress, y, progress.owed), y)
        return _Progress(progress.t, progress.steps + 1, jnp.zeros(()), (t, y)), (y, progress.t < end)

    first = _Progress(times[0], jnp.uint32(0), jnp.zeros(()), (times[0], motion.start()))
    last, outputs = jax.lax.scan(interval, first, times)
    states, behind = outputs
    end, state = last.core
    end = jnp.where(behind.any(), jnp.minimum(end, times[jnp.argmax(behind)]), end)
    return Solution(jax.vmap(motion.forcing)(times), states, motion.forcing(end), state, behind.any())


def _rk4(motion: Motion, t0: Array, t1: Array, y: State) -> State:
    def slope(part: Array, y: State) -> State:
        return motion.derivative(motion.forcing(t0 + part * (t1 - t0), (t0, t1)), y)

    return rk4(slope, y, t1 - t0, unrolled=motion.unrolled)
