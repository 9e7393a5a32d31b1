"""Adaptive integration with diffrax, differentiable in both modes.

diffrax finds the steps, and stops on every break of the drive and at the edge of the valid range. Each output is then
read from its step's polynomial, all in parallel. Derivatives come from linearising those same steps.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from ..support.numerics import ratio_where
from .collocation import TERMS, Curve, collocate, differentiable, end_of, evaluate
from .motion import Motion, State
from .outcome import Solution
from .recurrence import in_blocks, solved_recurrence
from .steps import margin

_BLOCK = 32  # steps are linearised in blocks, and the blocks after the last step are skipped
_OVERSHOOT = 2e-5  # the last step may end this far beyond s_max², relatively


class _Interpolant(diffrax.AbstractLocalInterpolation):
    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    curve: Curve

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> State:
        return evaluate(self.curve, (t0 - self.t0) / (self.t1 - self.t0))


class _Collocation(diffrax.AbstractAdaptiveSolver):
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Any]] = _Interpolant

    def order(self, terms: Any) -> int:
        return TERMS - 1

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any) -> Any:
        motion: Motion = args
        curve, errors = stop_gradient(collocate(motion, t0, t1, y0))
        y1 = end_of(curve)
        # A step that leaves the valid range and comes back must be shortened until it ends outside.
        widest = _peak(motion.power(evaluate(curve, jnp.linspace(0, 1, 24))))
        grazes = motion.inside(y1) & (widest > motion.equation.s_max**2 * (1 + _OVERSHOOT))
        errors = tuple(jnp.where(grazes, jnp.inf, error) for error in errors)
        return y1, errors, {"curve": curve}, None, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)


class _Controller(diffrax.AbstractStepSizeController):
    """diffrax's error control, with steps that end on the drive's breaks and on the edge of the range."""

    pid: diffrax.PIDController

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any) -> Any:
        end, state = self.pid.init(terms, t0, t1, y0, jnp.ones_like(t0), args, func, error_order)
        return _clip(args, t0, end), (state, end - t0)

    def adapt_step_size(self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, order: Any, state: Any) -> Any:
        pid_state, wanted = state
        accurate, start, end, jumped, pid_state, result = self.pid.adapt_step_size(
            t0, t1, y0, y1, args, error, order, pid_state
        )
        # A step that a break cut short says nothing against the length that was wanted.
        wanted = jnp.where(accurate & (t1 - t0 < 0.99 * wanted), jnp.maximum(wanted, end - start), end - start)
        before, after = stop_gradient([args.power(y) / args.equation.s_max**2 - 1 for y in (y0, y1)])
        overshot = accurate & (after > _OVERSHOOT) & (t1 - t0 > 8 * margin(t1))
        wanted = jnp.where(overshot, (t1 - t0) * (_OVERSHOOT / 2 - before) / (after - before), wanted)
        start = jnp.where(overshot, t0, start)
        wanted = jnp.minimum(wanted, _settling_time(args, t0, y0))
        return accurate & ~overshot, start, _clip(args, start, start + wanted), jumped, (pid_state, wanted), result


def _peak(samples: Array) -> Array:
    """The maximum of a smooth curve, from the parabola through each three of its evenly spaced samples."""
    before = samples[:-2]
    middle = samples[1:-1]
    after = samples[2:]
    slope = (after - before) / 2
    bend = 2 * middle - before - after
    return jnp.max(middle + ratio_where(bend > jnp.abs(slope), slope**2 / 2, bend))


def _settling_time(motion: Motion, t: Array, y: State) -> Array:
    """A limit on the step. On a steady orbit the state itself needs none, but its derivatives would not converge."""
    p, j = motion.power(y), motion.forcing(t).j
    growth, slope = jax.jvp(lambda p: motion.equation.rates(p, j)[0], (p,), (2 * p,))
    return stop_gradient(1.5 / (jnp.abs(slope) + jnp.abs(growth) / 2 + 1e-3))


def _clip(motion: Motion, start: Array, end: Any) -> Array:
    soon = start + 2 * margin(start)
    end = jnp.minimum(jnp.minimum(end, start + motion.longest_step()), motion.next_break(soon))
    return stop_gradient(jnp.maximum(end, soon))


def _largest(errors: State) -> Array:
    return jnp.max(jnp.abs(jnp.array(errors)))


def _plan(motion: Motion, end: Array, tolerance: Array, max_steps: int) -> tuple[Array, Curve, Array]:
    """The end and the curve of each step, with infinity in the unused places, and whether places ran out."""
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, motion: motion.derivative(motion.forcing(t), y)),
        _Collocation(),
        motion.t0,
        end,
        None,
        motion.start(),
        motion,
        saveat=diffrax.SaveAt(dense=True),
        stepsize_controller=_Controller(diffrax.PIDController(tolerance, tolerance, norm=_largest, safety=0.85)),
        event=diffrax.Event(lambda t, y, args, **_: ~args.inside(y)),
        adjoint=diffrax.ForwardMode(),
        max_steps=max_steps,
        throw=False,
    )
    dense: Any = solution.interpolation
    return dense.ts[1:], dense.infos["curve"], jnp.asarray(solution.result == diffrax.RESULTS.max_steps_reached)


def _linearised(motion: Motion, planned: Array, curves: Curve) -> tuple[Array, Curve]:
    """The planned ends and curves with their derivatives. A step that ends on a break moves with it."""
    used = jnp.isfinite(planned)
    ends = jnp.where(used, planned, stop_gradient(motion.t0))
    begins = jnp.append(stop_gradient(motion.t0), ends[:-1])
    breaks = jax.vmap(motion.next_break)(begins + 2 * margin(begins))
    breaks = jnp.where(jnp.isfinite(breaks), breaks, 0)
    ends += jnp.where(jnp.abs(breaks - ends) <= margin(ends), breaks - stop_gradient(breaks), 0)
    ends = jnp.where(used, ends, motion.t0)
    begins = jnp.where(used, jnp.append(motion.t0, ends[:-1]), motion.t0)
    known = jnp.where(used[:, None, None], curves, 0)

    def step(in_use: Array, t0: Array, t1: Array, y0: State, curve: Curve) -> Curve:
        return jnp.where(in_use, differentiable(motion, t0, t1, y0, curve), 0)

    def advance(before: Array) -> Curve:
        return in_blocks(step, used, begins, ends, tuple(before.T), known, size=_BLOCK, used=used)

    return ends, solved_recurrence(advance, jnp.stack(motion.start()), curves.shape, lambda: (known, None))[0]


def integrate(motion: Motion, times: Array, tolerance: Array, max_steps: int) -> Solution:
    arrays, rest = eqx.partition(motion, eqx.is_array)
    frozen = eqx.combine(stop_gradient(arrays), rest)
    planned, curves, out_of_steps = _plan(frozen, *stop_gradient((times[-1], tolerance)), max_steps)
    ends, curves = _linearised(motion, planned, curves)

    # A step at rest goes first, so that there is one even if the solver had nothing to do.
    at_rest = jnp.zeros(curves.shape[1:]).at[:, 0].set(jnp.stack(motion.start()))
    curves = jnp.concatenate([at_rest[None], curves])
    bounds = jnp.append(jnp.stack([motion.t0 - 1, motion.t0]), ends)
    last = jnp.searchsorted(planned, jnp.inf)
    steps = jnp.minimum(jnp.searchsorted(jnp.append(frozen.t0, planned), stop_gradient(times)), last)
    fractions = (times - bounds[steps]) / (bounds[steps + 1] - bounds[steps])
    states = evaluate(jnp.moveaxis(curves, 0, -1)[..., steps], jnp.where(fractions <= 1.001, fractions, 1))
    end = motion.forcing(bounds[last + 1]), end_of(curves[last])
    return Solution(jax.vmap(motion.forcing)(times), states, *end, out_of_steps)
