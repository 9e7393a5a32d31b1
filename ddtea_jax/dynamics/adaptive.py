"""Adaptive integration, by any of diffrax's solvers that estimates its error.

The loop is ours. `diffeqsolve` checks its times by a call to the host, which stalls a GPU and keeps the compiled code
out of JAX's cache, and its controller compares each step with every break of the drive.
"""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from ..support.bounds import at_least, at_most, clipped
from ..support.numerics import ratio_where, tree_where
from ..support.small import Scalar
from .loops import Loop
from .system import OdeState, Solution, System, margin

if TYPE_CHECKING:
    import diffrax

STEPS_PER_PERIOD = 4  # at least; the error control adds what it needs
_OVERSHOOT = 2e-5  # no step may go further beyond the valid range
_WINDOW = 16  # outputs that one pass can write. A step that spans more is taken again.


class Step(NamedTuple):
    y: tuple[Array, ...]
    error: Scalar
    order: Scalar
    between: "diffrax.AbstractLocalInterpolation"


def step_by(method: "diffrax.AbstractSolver | None", loop: Loop, system: System, state: OdeState, t: Array) -> Step:
    """One step of a solver, by default Tsit5, with no memory of the step before."""
    import diffrax  # it takes long to import, and fixed steps do without it

    solver = method or diffrax.Tsit5()
    if isinstance(solver, diffrax.AbstractRungeKutta):
        kind = "lax" if loop.kind == "plain" else "bounded"
        solver = eqx.tree_at(lambda own: own.scan_kind, solver, kind, is_leaf=lambda part: part is None)
    span = state.t, t
    term = diffrax.ODETerm(lambda t, y, _: jnp.stack(system.slope(OdeState(t, tuple(y), state.memory), span)))
    arguments = term, *span, jnp.stack(state.y), None
    y, error, dense, *_ = solver.step(*arguments, solver.init(*arguments), True)
    return Step(tuple(y), error, solver.error_order(term), solver.interpolation_cls(t0=state.t, t1=t, **dense))


def _peak(before: Array, middle: Array, after: Array) -> Array:
    """The largest value of the parabola through three evenly spaced samples, after the first."""
    slope, bend = (after - before) / 2, 2 * middle - before - after
    return at_least(after, middle + ratio_where(bend > jnp.abs(slope), slope**2 / 2, bend))


def _scaled_error(system: System, state: OdeState, t: Array, step: Step, tolerance: Array) -> Array:
    """Above 1 if the step is too long, or if it goes far over the edge of the valid range."""
    system, state, t, step = stop_gradient((system, state, t, step))
    before, after = jnp.stack(state.y), jnp.stack(step.y)
    error = jnp.max(jnp.abs(step.error) / (tolerance * (1 + at_least(jnp.abs(before), jnp.abs(after)))))
    middle = tuple(step.between.evaluate((state.t + t) / 2))
    error = jnp.where(_peak(*map(system.squared_distance, (state.y, middle, step.y))) > 1 + _OVERSHOOT, jnp.inf, error)
    # No shorter step would mend NaN, which then ends the solve, or a jump that the clock cannot place better.
    return jnp.where(jnp.isnan(after).any() | (t - state.t < 4 * margin(t)), 0, error)


class _Progress(NamedTuple):
    state: OdeState
    wanted: Array  # the length of the next step
    steps: Array
    written: Array
    outputs: OdeState


def integrate(
    system: System,
    times: Array,
    longest: Array,
    tolerance: Array,
    method: "diffrax.AbstractSolver | None",
    loop: Loop,
    max_steps: int,
) -> Solution:
    """Steps that end on the drive's breaks. The outputs between their ends come from the solver's interpolant."""
    padded = jnp.concatenate([times, jnp.full(_WINDOW + 1, jnp.inf)])

    def unfinished(state: OdeState) -> Array:
        return (state.t < times[-1]) & (system.squared_distance(state.y) <= 1)

    def going(progress: _Progress) -> Array:
        return unfinished(progress.state) & (progress.steps < max_steps)

    def advance(progress: _Progress) -> _Progress:
        state, wanted, steps, written, outputs = progress
        stop = times[-1] if (jump := system.next_break(state)) is None else at_most(times[-1], jump)
        cut_short = state.t + wanted >= stop - 2 * margin(stop)
        t = jnp.where(cut_short, stop, state.t + wanted)
        step = step_by(method, loop, system, state, t)
        error = _scaled_error(system, state, t, step, tolerance)
        after, kept = system.moved(state, t, step.y), going(progress) & (error <= 1)

        # Rows beyond the step are written too, and later overwritten.
        window = jax.lax.dynamic_slice_in_dim(padded, written, _WINDOW + 1)
        rows = jax.vmap(lambda t: after._replace(y=tuple(step.between.evaluate(t))))(at_most(window[:-1], t))
        outputs = jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, written, 0), outputs, rows
        )
        written += jnp.where(kept, jnp.sum(window[:-1] <= t, dtype=written.dtype), 0)
        again = kept & (window[-1] <= t)

        length = stop_gradient(t - state.t) * clipped(0.9 * error ** (-1 / step.order), jnp.where(kept, 1, 0.2), 10)
        # A step that a break cut short says nothing against the length that was wanted.
        length = clipped(length, jnp.where(kept & cut_short, wanted, margin(t)), longest)
        state = tree_where(kept & ~again, after, state)
        return _Progress(state, jnp.where(again, wanted, length), steps + (going(progress) & ~again), written, outputs)

    first, count = system.start(), len(times)
    blank = jax.tree.map(lambda x: jnp.full(count + _WINDOW, x), first)
    start = _Progress(first, at_most(longest, 1), jnp.int32(0), jnp.int32(1), blank)
    last, _, _, written, outputs = loop(going, advance, start, max_steps + count)
    states = jax.tree.map(lambda rows, end: jnp.where(jnp.arange(count) < written, rows[:count], end), outputs, last)
    return Solution(states._replace(t=None), last, unfinished(last))
