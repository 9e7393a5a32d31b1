"""Adaptive integration, by any of diffrax's solvers that estimates its error.

The loop is ours. `diffeqsolve` checks its times by a call to the host, which stalls a GPU and keeps the compiled code
out of JAX's cache, and its controller compares each step with every break of the drive.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from ..support.arrays import Floats, Scalar
from ..support.bounds import at_least, at_most, clipped
from ..support.numerics import ratio_where, tree_where
from ..support.platforms import is_on_a_cpu
from .loops import Loop
from .system import OdeState, Output, Solution, Span, System, Variables, margin

if TYPE_CHECKING:
    import diffrax

Y = TypeVar("Y", Array, Variables)  # the variables as one array, or one by one

STEPS_PER_PERIOD = 4  # at least; the error control adds what it needs
_OVERSHOOT = 2e-5  # no step may go further beyond the valid region
_WINDOW = 16  # outputs that one pass can write. A step that spans more is taken again.
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.9, 0.2, 10  # the usual factors of a step-size controller, as in diffrax


class Step(NamedTuple):
    y: Variables
    error: Array | None  # which a solver for fixed steps may lack
    order: Scalar | None
    interpolant: "diffrax.AbstractLocalInterpolation"


def _stages(tableau: "diffrax.ButcherTableau", slope: Callable[[Scalar, Y], Y], span: Span, y: Y) -> Y:
    """The slopes of an explicit Runge-Kutta method, times the step, along a new first axis.

    diffrax's loop over them has no static length, so a GPU would wait for the host at each.
    """
    (t0, t1), count = span, tableau.num_stages
    rows = np.array([np.pad(row, (0, count - len(row))) for row in (np.zeros(0), *tableau.a_lower)])
    fractions = np.append(0, tableau.c)

    def stage(k: Y, given: tuple[Array, Floats, Floats]) -> tuple[Y, None]:
        number, row, fraction = given
        t = jnp.where(fraction == 1, t1, t0 + fraction * (t1 - t0))
        trial = jax.tree.map(lambda value, stages: value + _weighted(row, stages), y, k)
        increment = jax.tree.map(lambda rate: (t1 - t0) * rate, slope(t, trial))
        return jax.tree.map(lambda stages, new: _with_row(stages, number, new), k, increment), None

    blank = jax.tree.map(lambda value: jnp.zeros((count, *value.shape), value.dtype), y)
    numbers = jnp.arange(count, dtype=jnp.uint32)
    return jax.lax.scan(stage, blank, (numbers, rows, fractions), unroll=not is_on_a_cpu())[0]


def _with_row(k: Array, number: Array, row: Array) -> Array:
    """A GPU fuses a choice among the rows into one launch, where a CPU would compute the new row for each of them."""
    if is_on_a_cpu():
        return jax.lax.dynamic_update_index_in_dim(k, row, number, axis=0)
    return jnp.where((jnp.arange(len(k)) == number)[:, None], row[None], k)


def _weighted(weights: Floats, k: Array) -> Array:
    return jnp.sum(jnp.expand_dims(weights, range(1, k.ndim)) * k, axis=0)


def step_by(method: "diffrax.AbstractSolver | None", loop: Loop, system: System, state: OdeState, t: Array) -> Step:
    """One step of a solver, by default Tsit5, with no memory of the step before."""
    import diffrax  # it takes long to import, and fixed steps do without it

    span, before = (state.t, t), jnp.stack(state.y)

    def slope(t: Scalar, y: Variables) -> Variables:
        return system.slope(OdeState(jnp.asarray(t), y, state.memory), span)

    def stacked_slope(t: Scalar, y: Array, _: None = None) -> Array:
        return jnp.stack(slope(t, tuple(y)))

    solver, term = method or diffrax.Tsit5(), diffrax.ODETerm(stacked_slope)
    error: Array | None
    if method is None:
        tableau = diffrax.Tsit5.tableau
        if is_on_a_cpu():  # which would compute all the slopes, and their derivatives, for each entry of a stack
            k = jnp.stack(_stages(tableau, slope, span, state.y), axis=1)
        else:
            k = _stages(tableau, stacked_slope, span, before)
        y, error = before + _weighted(tableau.b_sol, k), _weighted(tableau.b_error, k)
        dense = {"y0": before, "y1": y, "k": k}
    else:
        if isinstance(solver, diffrax.AbstractRungeKutta):  # its loop must be differentiable as ours is
            kind = "lax" if loop.kind == "plain" else "bounded"
            solver = eqx.tree_at(lambda solver: solver.scan_kind, solver, kind, is_leaf=lambda part: part is None)
        arguments = term, *span, before, None
        y, error, dense, *_ = solver.step(*arguments, solver.init(*arguments), made_jump=True)
    return Step(tuple(y), error, solver.error_order(term), solver.interpolation_cls(t0=state.t, t1=t, **dense))


def _peak(before: Array, middle: Array, after: Array) -> Array:
    """The largest value of the parabola through three evenly spaced samples, after the first."""
    slope = (after - before) / 2
    bend = 2 * middle - before - after
    return at_least(after, middle + ratio_where(bend > jnp.abs(slope), slope**2 / 2, bend))


def _scaled_error(system: System, state: OdeState, t: Array, step: Step, tolerance: Array) -> Array:
    """Above 1 if the step is too long, or if it goes far over the boundary of the valid region."""
    system, state, t, step = stop_gradient((system, state, t, step))
    assert step.error is not None
    before, after = jnp.stack(state.y), jnp.stack(step.y)
    allowed = tolerance * (1 + at_least(jnp.abs(before), jnp.abs(after)))
    error = jnp.max(jnp.abs(step.error) / allowed)

    middle = tuple(step.interpolant.evaluate((state.t + t) / 2))
    furthest = _peak(*map(system.squared_distance, (state.y, middle, step.y)))
    error = jnp.where(furthest > 1 + _OVERSHOOT, jnp.inf, error)

    # No shorter step would mend NaN, which then ends the solve, or a jump that the clock cannot place better.
    is_hopeless = jnp.isnan(after).any() | (t - state.t < 4 * margin(t))
    return jnp.where(is_hopeless, 0, error)


class _Progress(NamedTuple):
    state: OdeState
    length: Array  # of the next step
    steps: Array  # so far
    written: Array  # outputs so far
    outputs: Output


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
    padded_times = jnp.concatenate([times, jnp.full(_WINDOW + 1, jnp.inf)])

    def unfinished(state: OdeState) -> Array:
        return (state.t < times[-1]) & (system.squared_distance(state.y) <= 1)

    def going(progress: _Progress) -> Array:
        return unfinished(progress.state) & (progress.steps < max_steps)

    def advance(progress: _Progress) -> _Progress:
        state, length, steps, written, outputs = progress

        # Try a step, which a break or the last output may cut short.
        jump = system.next_break(state)
        stop = times[-1] if jump is None else at_most(times[-1], jump)
        is_cut_short = state.t + length >= stop - 2 * margin(stop)
        t = jnp.where(is_cut_short, stop, state.t + length)
        step = step_by(method, loop, system, state, t)
        error = _scaled_error(system, state, t, step, tolerance)
        is_accepted = going(progress) & (error <= 1)
        after = system.after_step(state, t, step.y)

        # Write a window of outputs. Those beyond the step are overwritten later.
        window = jax.lax.dynamic_slice_in_dim(padded_times, written, _WINDOW + 1)
        rows = jax.vmap(lambda t: Output(tuple(step.interpolant.evaluate(t)), after.memory))(at_most(window[:-1], t))
        outputs = jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, written, 0), outputs, rows
        )
        written += jnp.where(is_accepted, jnp.sum(window[:-1] <= t, dtype=written.dtype), 0)
        must_repeat = is_accepted & (window[-1] <= t)

        # Choose the next length. A step that was cut short says nothing against the one that was wanted.
        assert step.order is not None
        factor = clipped(_SAFETY * error ** (-1 / step.order), jnp.where(is_accepted, 1, _MOST_SHRINKING), _MOST_GROWTH)
        shortest = jnp.where(is_accepted & is_cut_short, length, margin(t))
        next_length = clipped(stop_gradient(t - state.t) * factor, shortest, longest)
        return _Progress(
            state=tree_where(is_accepted & ~must_repeat, after, state),
            length=jnp.where(must_repeat, length, next_length),
            steps=steps + (going(progress) & ~must_repeat),
            written=written,
            outputs=outputs,
        )

    first, count = system.start(), len(times)
    blank = jax.tree.map(lambda value: jnp.full(count + _WINDOW, value), system.recorded(first))
    start = _Progress(first, at_most(longest, 1), jnp.int32(0), jnp.int32(1), blank)
    end = loop(going, advance, start, max_steps + count)

    # The outputs that were never reached repeat the last state.
    is_written = jnp.arange(count) < end.written
    outputs = jax.tree.map(lambda rows: rows[:count], end.outputs)
    return Solution(tree_where(is_written, outputs, system.recorded(end.state)), end.state, unfinished(end.state))
