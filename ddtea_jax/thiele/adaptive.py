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
from equinox.internal import unvmap_any
from jax.lax import stop_gradient
from jaxtyping import Array

from .motion import Motion, State
from .recurrence import solved_recurrence
from .steps import TERMS, Curve, Solution, collocate, evaluate, margin

BLOCK = 64  # steps are linearised in blocks, and the blocks after the last step are skipped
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
        curve, error = stop_gradient(collocate(args, t0, t1, y0))
        # A step that leaves the valid range and comes back must be shortened until it ends outside.
        path = jax.vmap(evaluate, (None, 0))(curve, jnp.linspace(0, 1, 16))
        grazes = args.inside(_end_of(curve)) & (jnp.max(args.power(path)) > args.equation.s_max**2 * (1 + _OVERSHOOT))
        return (
            _end_of(curve),
            tuple(jnp.where(grazes, jnp.inf, e) for e in error),
            {"curve": curve},
            None,
            diffrax.RESULTS.successful,
        )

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
        start, wanted = jnp.where(overshot, t0, start), jnp.minimum(wanted, _settling_time(args, t0, y0))
        return (
            accurate & ~overshot,
            start,
            _clip(args, start, start + wanted),
            jumped,
            (pid_state, wanted),
            result,
        )


def _end_of(curve: Curve) -> State:
    return tuple(jnp.sum(curve, axis=1))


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
    return (
        dense.ts[1:],
        dense.infos["curve"],
        jnp.asarray(solution.result == diffrax.RESULTS.max_steps_reached),
    )


def _linearised(motion: Motion, planned: Array, curves: Curve) -> tuple[Array, Curve]:
    """The planned steps with their derivatives. One that ends on a break moves with it, for gradients of jump times."""
    used = jnp.isfinite(planned)
    ends = jnp.where(used, planned, stop_gradient(motion.t0))
    begins = jnp.append(stop_gradient(motion.t0), ends[:-1])

    def moved(ends: Array, begins: Array) -> Array:
        jumps = jax.vmap(motion.next_break)(begins + 2 * margin(begins))
        jumps = jnp.where(jnp.isfinite(jumps), jumps, 0)
        return ends + jnp.where(jnp.abs(jumps - ends) <= margin(ends), jumps - stop_gradient(jumps), 0)

    ends = jnp.where(used, moved(ends, begins), motion.t0)
    begins = jnp.where(used, jnp.append(motion.t0, ends[:-1]), motion.t0)

    @jax.checkpoint
    def block(steps: tuple[Array, Array, Array, Array]) -> Curve:
        def work() -> Curve:
            found = jax.vmap(lambda t0, t1, y: collocate(motion, t0, t1, tuple(y))[0])(*steps[1:])
            return jnp.where(steps[0][:, None, None], found, 0)

        return jax.lax.cond(unvmap_any(steps[0][0]), work, lambda: jnp.zeros((BLOCK, *curves.shape[1:])))

    def advance(before: Array) -> Curve:
        blocks = tuple(x.reshape(-1, BLOCK, *x.shape[1:]) for x in (used, begins, ends, before))
        return jax.lax.map(block, blocks).reshape(curves.shape)

    known = jnp.where(used[:, None, None], curves, 0)
    return ends, solved_recurrence(advance, jnp.stack(motion.start()), curves.shape, lambda: (known, None))[0]


def integrate(motion: Motion, times: Array, tolerance: Array, max_steps: int) -> Solution:
    arrays, rest = eqx.partition(motion, eqx.is_array)
    fixed = eqx.combine(stop_gradient(arrays), rest)
    planned, curves, out_of_steps = _plan(fixed, *stop_gradient((times[-1], tolerance)), max_steps)
    ends, curves = _linearised(motion, planned, curves)

    # A step at rest goes first, so that there is one even if the solver had nothing to do.
    at_rest = jnp.zeros(curves.shape[1:]).at[:, 0].set(jnp.stack(motion.start()))
    bounds, curves = (
        jnp.append(jnp.stack([motion.t0 - 1, motion.t0]), ends),
        jnp.concatenate([at_rest[None], curves]),
    )
    last = jnp.searchsorted(planned, jnp.inf)
    steps = jnp.minimum(jnp.searchsorted(jnp.append(fixed.t0, planned), stop_gradient(times)), last)
    fractions = (times - bounds[steps]) / (bounds[steps + 1] - bounds[steps])
    states = jax.vmap(evaluate)(curves[steps], jnp.where(fractions <= 1.001, fractions, 1))
    return Solution(states, bounds[last + 1], _end_of(curves[last]), out_of_steps)
