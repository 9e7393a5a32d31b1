"""Integration in fixed steps: the fastest way for a large batch, and the way for thermal noise and networks."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from ..support.arrays import Floats, Scalar, jax_if_traced
from ..support.bounds import at_least, at_most
from ..support.numerics import rk4, tree_where
from ..support.platforms import is_on_a_cpu
from .adaptive import step_by
from .loops import Loop
from .system import OdeState, Output, Solution, System, margin

if TYPE_CHECKING:
    import diffrax

STEPS_PER_PERIOD = 8  # at least; RK4 then integrates a sine to 1e-4 of its swing
_SLACK = 1e-4  # by which a step may be longer than asked, so that rounding adds no further step


class _Progress(NamedTuple):
    t: Array  # which goes on when the state has halted
    steps: Array  # so far
    unkicked: Array  # the time for which the thermal kick is still due
    state: OdeState


class _Arrival(NamedTuple):
    output: Output
    is_short: Array  # whether the steps ran out before its time


def step_count(duration: Scalar, step: Scalar) -> Floats:
    """Of equal steps no longer than `step`."""
    return jax_if_traced(duration, step).ceil(duration / step * (1 - _SLACK))


def _stepped(
    system: System, state: OdeState, t: Array, method: "diffrax.AbstractSolver | None", loop: Loop
) -> OdeState:
    """One step up to the time t, by RK4 unless there is a `method`."""
    span = state.t, t
    state = system.before_step(state, span)
    if method is None:
        y = rk4(system.stages(state, span), state.y, t - state.t, unrolled=system.has_short_slope or not is_on_a_cpu())
    else:
        y = step_by(method, loop, system, state, t).y
    return system.after_step(state, t, y)


def _next_stop(output: Array, jump: Array | None) -> Array:
    """A break that falls on the output ends the step in its place, or the derivative by its time would be lost."""
    if jump is None:
        return output
    on_the_output = jump - stop_gradient(jump - output)
    falls_on_it = jump <= output + 2 * margin(output)
    return jnp.where(jump < output, jump, jnp.where(falls_on_it, on_the_output, output))


@jax.custom_jvp
def _vanishing_move(slope: Array, dt: Array) -> Array:
    """slope · dt for a dt that is zero, and has only a derivative. So only a derivative computes the slope."""
    return jnp.zeros_like(slope)


_vanishing_move.defjvps(lambda d_slope, _, slope, dt: d_slope * dt, lambda d_dt, _, slope, dt: slope * d_dt)


def _at_the_output(system: System, state: OdeState, t: Array, output: Array) -> OdeState:
    """From the end t of the last step. That differs from the output only in moving with a break that falls on it."""
    if system.next_break(state) is None:
        return state
    just_before = t - 4 * margin(t), t
    slopes = system.slope(state, just_before)
    moved = jax.tree.map(lambda y, slope: y + _vanishing_move(slope, output - t), state.y, slopes)
    return state._replace(y=moved)


def integrate(
    system: System, times: Array, step: Array, method: "diffrax.AbstractSolver | None", loop: Loop, bound: int
) -> Solution:
    """Even steps no longer than `step`, which end on each output and each break of the drive.

    Each has half a thermal kick before it and half after (Strang's splitting), so that the step biases a variance only
    at second order. Neighbouring halves are drawn as one. A state stays as it is once it is beyond the valid range.
    `bound` is the most steps between two outputs, for a loop that needs one.
    """

    def is_inside(state: OdeState) -> Array:
        return system.squared_distance(state.y) <= 1

    def advance(progress: _Progress, output: Array) -> _Progress:
        t0, steps, unkicked, before = progress
        is_going = t0 < output
        now = before._replace(t=t0)
        stop = _next_stop(output, system.next_break(now))
        left = step_count(stop - t0, at_least(step, margin(stop)))
        t1 = jnp.where(left > 1, t0 + (stop - t0) / at_least(left, 1), stop)

        half = (t1 - t0) / 2
        after = _stepped(system, system.kicked(now, unkicked + half, steps), t1, method, loop)
        state = tree_where(is_inside(before) & is_going, after, before)
        if not is_on_a_cpu():  # each member keeps its own clock, which the step's last kernel then moves in place
            t1 = jnp.where(is_inside(state), t1, output)
        return _Progress(t1, steps + is_going, jnp.where(is_going, half, unkicked), state)

    def arrive(progress: _Progress, output: Array) -> tuple[_Progress, _Arrival]:
        t, steps, unkicked, state = progress
        kicked = system.kicked(state._replace(t=t), unkicked, steps)._replace(t=state.t)
        state = tree_where(is_inside(state), kicked, state)
        recorded = system.recorded(_at_the_output(system, state, t, output))
        return _Progress(t, steps + 1, jnp.zeros(()), state), _Arrival(recorded, t < output)

    start = _Progress(times[0], jnp.uint32(0), jnp.zeros(()), system.start())
    end, arrivals = loop.to_each(times, lambda now, output: now.t < output, advance, arrive, start, bound)
    out_of_steps = arrivals.is_short.any()
    end_time = jnp.where(out_of_steps, at_most(end.state.t, times[jnp.argmax(arrivals.is_short)]), end.state.t)
    return Solution(arrivals.output, end.state._replace(t=end_time), out_of_steps)
