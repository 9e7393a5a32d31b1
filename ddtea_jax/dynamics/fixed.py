"""Integration in fixed steps: the fastest way for a large batch, and the way for thermal noise and networks."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from ..support.bounds import at_least, at_most
from ..support.numerics import rk4, tree_where
from .adaptive import step_by
from .loops import Loop
from .system import OdeState, Solution, System, margin

if TYPE_CHECKING:
    import diffrax

STEPS_PER_PERIOD = 8  # at least; RK4 then integrates a sine to 1e-4 of its swing


class _Progress(NamedTuple):
    t: Array  # which goes on when the state has halted
    steps: Array  # so far
    owed: Array  # the time for which the thermal kick is still due
    state: OdeState


def advanced(
    system: System, state: OdeState, t: Array, method: "diffrax.AbstractSolver | None", loop: Loop
) -> OdeState:
    """One step up to the time t, by RK4 unless there is a `method`."""
    span = state.t, t
    state = system.prepared(state, span)
    if method is None:
        return system.moved(state, t, rk4(system.stages(state, span), state.y, t - state.t, unrolled=system.is_light))
    return system.moved(state, t, step_by(method, loop, system, state, t).y)


def _next_stop(output: Array, jump: Array | None) -> Array:
    """A break that falls on the output ends the step in its place, or the derivative by its time would be lost."""
    if jump is None:
        return output
    on_the_output = jump - stop_gradient(jump - output)
    return jnp.where(jump < output, jump, jnp.where(jump <= output + 2 * margin(output), on_the_output, output))


@jax.custom_jvp
def _vanishing_move(slope: Array, dt: Array) -> Array:
    """slope · dt for a dt that is zero, and has only a derivative. So only a derivative computes the slope."""
    return jnp.zeros_like(slope)


_vanishing_move.defjvps(lambda d_slope, _, slope, dt: d_slope * dt, lambda d_dt, _, slope, dt: slope * d_dt)


def _at_the_output(system: System, state: OdeState, t: Array, output: Array) -> OdeState:
    """From the end t of the last step. That differs from the output only in moving with a break that falls on it."""
    if system.next_break(state) is None:
        return state
    slopes = system.slope(state, (t - 4 * margin(t), t))
    return state._replace(y=jax.tree.map(lambda y, slope: y + _vanishing_move(slope, output - t), state.y, slopes))


def integrate(
    system: System, times: Array, step: Array, method: "diffrax.AbstractSolver | None", loop: Loop, bound: int
) -> Solution:
    """Even steps no longer than `step`, which end on each output and each break of the drive.

    Each has half a thermal kick before it and half after (Strang's splitting), so that the step biases a variance only
    at second order. Neighbouring halves are drawn as one. A state stays as it is once it is beyond the valid range.
    `bound` is the most steps between two outputs, for a loop that needs one.
    """

    def advance(progress: _Progress, end: Array) -> _Progress:
        t0, before = progress.t, progress.state
        stop = _next_stop(end, system.next_break(before._replace(t=t0)))
        steps = jnp.ceil((stop - t0) / at_least(step, margin(stop)) * (1 - 1e-4))
        t1 = jnp.where(steps > 1, t0 + (stop - t0) / at_least(steps, 1), stop)
        kicked = system.kicked(before._replace(t=t0), progress.owed + (t1 - t0) / 2, progress.steps)
        after = tree_where(
            (system.squared_distance(before.y) <= 1) & (t0 < end), advanced(system, kicked, t1, method, loop), before
        )
        return _Progress(t1, progress.steps + (t0 < end), jnp.where(t0 < end, (t1 - t0) / 2, progress.owed), after)

    def interval(progress: _Progress, end: Array) -> tuple[_Progress, tuple[OdeState, Array]]:
        t, steps, owed, state = loop(lambda own: own.t < end, lambda own: advance(own, end), progress, bound)
        kicked = system.kicked(state._replace(t=t), owed, steps)._replace(t=state.t)
        state = tree_where(system.squared_distance(state.y) <= 1, kicked, state)
        output = system.recorded(_at_the_output(system, state, t, end))
        return _Progress(t, steps + 1, jnp.zeros(()), state), (output, t < end)

    first = _Progress(times[0], jnp.uint32(0), jnp.zeros(()), system.start())
    (*_, last), (states, behind) = jax.lax.scan(interval, first, times)
    end = jnp.where(behind.any(), at_most(last.t, times[jnp.argmax(behind)]), last.t)
    return Solution(states, last._replace(t=end), behind.any())
