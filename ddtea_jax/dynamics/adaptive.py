"""Adaptive integration, by any of diffrax's solvers that estimates its error."""

from typing import Any
from unittest import mock

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from ..support.numerics import ratio_where
from .motion import Motion, State, margin
from .outcome import Solution

STEPS_PER_PERIOD = 4  # at least; the error control adds what it needs
_OVERSHOOT = 2e-5  # no step may go further beyond the valid range

# Its arguments are the motion, and the ends of the step that is being taken.
TERM: Any = diffrax.ODETerm(lambda t, y, args: jnp.stack(args[0].derivative(args[0].forcing(t, args[1]), tuple(y))))


class _Guarded(diffrax.AbstractAdaptiveSolver):
    """A solver that also keeps the motion's counts, and rejects a step that goes far over the edge of the range."""

    solver: Any
    term_structure = property(lambda self: self.solver.term_structure)
    interpolation_cls = property(lambda self: self.solver.interpolation_cls)

    def order(self, terms: Any) -> Any:
        return self.solver.order(terms)

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return self.solver.init(terms, t0, t1, y0, args)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        motion, half = args[0], (t0 + t1) / 2
        y1, error, dense, *rest = self.solver.step(terms, t0, t1, y0, (motion, (t0, t1)), solver_state, made_jump)
        middle = self.interpolation_cls(t0=t0, t1=t1, **dense).evaluate(half)
        widest = _peak(*(motion.reach(tuple(y)) for y in (y0, middle, y1)))
        error = jnp.where(widest > 1 + _OVERSHOOT, jnp.inf, error)
        # No shorter step would mend NaN, which then ends the solve, or a jump that the clock cannot place better.
        error = jnp.where(jnp.isnan(y1).any() | (t1 - t0 < 4 * margin(t1)), 0, error)
        return jnp.stack(motion.settle(motion.forcing(half), tuple(y0), tuple(y1))), error, dense, *rest


def _peak(before: Array, middle: Array, after: Array) -> Array:
    """The largest value of the parabola through three evenly spaced samples, after the first."""
    slope, bend = (after - before) / 2, 2 * middle - before - after
    return jnp.maximum(after, middle + ratio_where(bend > jnp.abs(slope), slope**2 / 2, bend))


class _AtBreaks(diffrax.AbstractStepSizeController):
    """diffrax's error control, in steps that end on the drive's breaks.

    `ClipStepSizeController` compares each step with every break, which makes a long drive file quadratically slow.
    """

    pid: diffrax.PIDController

    def wrap(self, direction: Any) -> "_AtBreaks":
        return self

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any) -> Any:
        end, state = self.pid.init(terms, t0, t1, y0, dt0, args, func, error_order)
        return jnp.minimum(end, args[0].next_break(t0)), (state, stop_gradient(end - t0))

    def adapt_step_size(self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, order: Any, state: Any) -> Any:
        motion, (state, wanted) = args[0], state
        keep, start, end, _, state, result = self.pid.adapt_step_size(t0, t1, y0, y1, args, error, order, state)
        on_break = keep & (t1 >= motion.next_break(t0) - 2 * margin(t1))
        # A step that a break cut short says nothing against the length that was wanted.
        wanted = stop_gradient(jnp.maximum(end - start, jnp.where(on_break, wanted, margin(t1))))
        end = jnp.minimum(start + wanted, motion.next_break(start))
        return keep, start, end, on_break, (state, wanted), result


# diffrax checks the order of the times by a call to the host, which would stall a GPU and keep the compiled code out of
# JAX's cache. `predict` has checked them.
@mock.patch("equinox.internal.error_if", lambda value, *_: value)
def integrate(
    motion: Motion, times: Array, scale: Array, tolerance: Array, method: Any, max_steps: int, *, bounded: bool
) -> Solution:
    """Only a `bounded` loop can be differentiated backwards; the other is the faster."""
    longest = scale / STEPS_PER_PERIOD
    solver = with_loop(method or diffrax.Tsit5(), bounded)
    control = diffrax.PIDController(tolerance, tolerance, dtmax=longest, norm=lambda error: jnp.abs(error).max())
    solution: Any = diffrax.diffeqsolve(
        TERM,
        _Guarded(solver),
        times[0],
        times[-1],
        jnp.minimum(longest, 1),
        jnp.stack(motion.start()),
        (motion, None),
        saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=times), diffrax.SubSaveAt(t1=True)]),
        stepsize_controller=_AtBreaks(control),
        event=diffrax.Event(lambda t, y, args, **_: ~(args[0].reach(tuple(y)) <= 1)),
        adjoint=diffrax.DirectAdjoint() if bounded else diffrax.ForwardMode(),
        max_steps=max_steps,
        throw=False,
    )
    (states, (last,)), end = solution.ys, solution.ts[1][0]
    states = jnp.where((times > end)[:, None], last[None], states)
    out_of_steps = (end < times[-1]) & (motion.reach(tuple(last)) <= 1)
    return Solution(jax.vmap(motion.forcing)(times), tuple(states.T), motion.forcing(end), tuple(last), out_of_steps)


def with_loop(solver: Any, bounded: bool) -> Any:
    """An adjoint chooses the loop over a solver's stages, but cannot reach a solver that is wrapped."""
    if not isinstance(solver, diffrax.AbstractRungeKutta):
        return solver
    return eqx.tree_at(lambda s: s.scan_kind, solver, "bounded" if bounded else "lax", is_leaf=lambda x: x is None)


def step_by(method: Any, motion: Motion, t0: Array, t1: Array, y: State) -> State:
    """One step of a solver, with no memory of the step before."""
    arguments = TERM, t0, t1, jnp.stack(y), (motion, (t0, t1))
    return tuple(method.step(*arguments, method.init(*arguments), True)[0])
