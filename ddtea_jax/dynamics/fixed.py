"""Integration in fixed steps: the fastest way for a large batch, and the way for thermal noise and networks."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..support.bounds import at_least, at_most
from ..support.numerics import rk4, tree_where
from .adaptive import step_by
from .loops import Loop
from .system import Solution, State, System, margin

if TYPE_CHECKING:
    import diffrax

STEPS_PER_PERIOD = 8  # at least; RK4 then integrates a sine to 1e-4 of its swing


class _Progress(NamedTuple):
    t: Array  # which goes on when the state has halted
    steps: Array  # so far
    owed: Array  # the time for which the thermal kick is still due
    state: State


def advanced(system: System, state: State, t: Array, method: "diffrax.AbstractSolver | None", loop: Loop) -> State:
    """One step up to the time t, by RK4 unless there is a `method`."""
    span = state.t, t
    state = system.prepared(state, span)
    if method is None:
        return system.moved(state, t, rk4(system.stages(state, span), state.y, t - state.t, unrolled=system.is_light))
    return system.moved(state, t, step_by(method, loop, system, state, t).y)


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
        stop = end if (jump := system.next_break(t0)) is None else at_most(end, jump)
        steps = jnp.ceil((stop - t0) / at_least(step, margin(stop)) * (1 - 1e-4))
        t1 = jnp.where(steps > 1, t0 + (stop - t0) / at_least(steps, 1), stop)
        kicked = system.kicked(before._replace(t=t0), progress.owed + (t1 - t0) / 2, progress.steps)
        after = tree_where(
            (system.reach(before.y) <= 1) & (t0 < end), advanced(system, kicked, t1, method, loop), before
        )
        return _Progress(t1, progress.steps + (t0 < end), jnp.where(t0 < end, (t1 - t0) / 2, progress.owed), after)

    def interval(progress: _Progress, end: Array) -> tuple[_Progress, tuple[State, Array]]:
        t, steps, owed, state = loop(lambda own: own.t < end, lambda own: advance(own, end), progress, bound)
        kicked = system.kicked(state._replace(t=t), owed, steps)._replace(t=state.t)
        state = tree_where(system.reach(state.y) <= 1, kicked, state)
        return _Progress(t, steps + 1, jnp.zeros(()), state), (system.recorded(state), t < end)

    first = _Progress(times[0], jnp.uint32(0), jnp.zeros(()), system.start())
    (*_, last), (states, behind) = jax.lax.scan(interval, first, times)
    end = jnp.where(behind.any(), at_most(last.t, times[jnp.argmax(behind)]), last.t)
    return Solution(states, last._replace(t=end), behind.any())
