"""Adaptive integration with diffrax, differentiable in both modes.

diffrax finds the steps, and stops on every break of the drive and at the edge of the valid range. Each output is
then one partial step from the step before it, all in parallel. Derivatives come from replaying the same steps as a
plain scan, which a forward solve never runs.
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
from .runge_kutta import TSIT5, Solution, margin, step, where

BLOCK = 64  # steps are replayed in blocks, and the blocks after the last step are skipped
_OVERSHOOT = 2e-5  # the last step may end this far beyond s_max², relatively


class _Stepper(diffrax.AbstractAdaptiveSolver):
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> Any:
        y1, error = stop_gradient(step(TSIT5, args.derivative, t0, t1, y0))
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)


class _Controller(diffrax.AbstractStepSizeController):
    """diffrax's error control, with steps that end on the drive's breaks and on the edge of the range."""

    pid: diffrax.PIDController

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def init(
        self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any
    ) -> Any:
        end, state = self.pid.init(terms, t0, t1, y0, dt0, args, func, error_order)
        return _clip(args, t0, end), (state, end - t0)

    def adapt_step_size(
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, order: Any, state: Any
    ) -> Any:
        pid_state, wanted = state
        accurate, start, end, jumped, pid_state, result = self.pid.adapt_step_size(
            t0, t1, y0, y1, args, error, order, pid_state
        )
        # A step that a break cut short says nothing against the length that was wanted.
        wanted = jnp.where(
            accurate & (t1 - t0 < 0.99 * wanted), jnp.maximum(wanted, end - start), end - start
        )
        before, after = stop_gradient([args.power(y) / args.equation.s_max**2 - 1 for y in (y0, y1)])
        overshot = accurate & (after > _OVERSHOOT) & (t1 - t0 > 8 * margin(t1))
        wanted = jnp.where(overshot, (t1 - t0) * (_OVERSHOOT / 2 - before) / (after - before), wanted)
        start = jnp.where(overshot, t0, start)
        return (
            accurate & ~overshot,
            start,
            _clip(args, start, start + wanted),
            jumped,
            (pid_state, wanted),
            result,
        )


def _clip(motion: Motion, start: Array, end: Array) -> Array:
    soon = start + 2 * margin(start)
    end = jnp.minimum(jnp.minimum(end, start + motion.longest_step()), motion.next_break(soon))
    return stop_gradient(jnp.maximum(end, soon))


def _largest(errors: State) -> Array:
    return jnp.max(jnp.abs(jnp.array(errors)))


def _plan(motion: Motion, end: Array, tolerance: Array, max_steps: int) -> tuple[Array, State, Array]:
    """The time and the state after each step, with infinity in the unused places, and whether places ran out."""
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, motion: motion.derivative(t, y)),
        _Stepper(),
        motion.t0,
        end,
        0.25,
        motion.start(),
        motion,
        saveat=diffrax.SaveAt(steps=True),
        stepsize_controller=_Controller(diffrax.PIDController(tolerance, tolerance, norm=_largest)),
        event=diffrax.Event(lambda t, y, args, **_: ~args.inside(y)),
        adjoint=diffrax.ForwardMode(),
        max_steps=max_steps,
        throw=False,
    )
    return solution.ts, solution.ys, solution.result == diffrax.RESULTS.max_steps_reached  # type: ignore[return-value]


def _replay(motion: Motion, ts: Array) -> tuple[Array, State]:
    """The planned steps again. One that ends on a break moves with it, which gives gradients for jump times."""

    def one(carry: tuple[Array, State], planned: Array) -> tuple[Any, Any]:
        t0, y = carry
        used = jnp.isfinite(planned)
        jump = motion.next_break(stop_gradient(t0 + 2 * margin(t0)))
        jump = jnp.where(jnp.isfinite(jump), jump, 0)
        t1 = jnp.where(used, planned, t0)
        t1 += jnp.where(used & (jnp.abs(jump - t1) <= margin(t1)), jump - stop_gradient(jump), 0)
        carry = t1, step(TSIT5, motion.derivative, t0, t1, y)[0]
        return carry, carry

    @jax.checkpoint
    def block(carry: tuple[Array, State], planned: Array) -> tuple[Any, Any]:
        idle = carry, jax.tree.map(lambda _: jnp.zeros_like(planned), carry)
        return jax.lax.cond(
            unvmap_any(jnp.isfinite(planned[0])), lambda: jax.lax.scan(one, carry, planned), lambda: idle
        )

    _, knots = jax.lax.scan(block, (motion.t0, motion.start()), ts.reshape(-1, BLOCK))
    return jax.tree.map(jnp.ravel, knots)


@jax.custom_jvp
def _planned_or_replayed(planned: Any, replayed: Any) -> Any:
    """The two are equal. XLA drops the replay unless a derivative is asked for."""
    return planned


@_planned_or_replayed.defjvp
def _(primals: Any, tangents: Any) -> Any:
    return primals[1], tangents[1]


def integrate(motion: Motion, times: Array, tolerance: Array, max_steps: int) -> Solution:
    arrays, rest = eqx.partition(motion, eqx.is_array)
    planned, states, out_of_steps = _plan(
        eqx.combine(stop_gradient(arrays), rest), *stop_gradient((times[-1], tolerance)), max_steps
    )
    knots = _planned_or_replayed((planned, states), _replay(motion, planned))
    ts, ys = jax.tree.map(lambda first, later: jnp.append(first, later), (motion.t0, motion.start()), knots)

    last = jnp.sum(jnp.isfinite(planned))
    end_time, end_state = jax.tree.map(lambda x: x[last], (ts, ys))
    before = jnp.minimum(jnp.searchsorted(planned, stop_gradient(times)), jnp.maximum(last - 1, 0))

    def output(t: Array, index: Array) -> State:
        y = tuple(component[index] for component in ys)
        return step(TSIT5, motion.derivative, ts[index], where(t <= end_time + margin(t), t, end_time), y)[0]

    return Solution(jax.vmap(output)(times, before), end_time, end_state, out_of_steps)
