"""Long streams of piecewise-constant current, as in reservoir computing, solved in parallel in time."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..batching import Numbers, as_floats, batch_shape, map_batch, numbers
from ..errors import DDTEAError, require, require_duration
from .equation import CURRENT_UNIT, TIME_UNIT
from .limits import check_start
from .model import Model, Operating, operating
from .recurrence import solved_recurrence
from .status import Status, warn_unless_ok
from .steps import rk4
from .trajectory import Trajectory

_STRETCH = 4096  # samples in each of the stretches that are solved side by side
_LEAD_IN = 1024  # samples before a stretch from which its start is first guessed
_PASSES = 3


class _Stream(eqx.Module):
    vortex: Operating
    currents: Numbers = numbers(rank=1)
    s0: Numbers = numbers()
    phi0: Numbers = numbers()


def predict_sampled(
    model: Model,
    currents: ArrayLike,
    hold: float,
    *,
    s0: ArrayLike = 0.03,
    phi0: ArrayLike = 0.0,
    polarity: Any = None,
    chirality: Any = None,
    oersted: bool | None = None,
    step: float = 5e-9,
    devices: Sequence[jax.Device] | None = None,
) -> Trajectory:
    """Hold each of `currents` (A/m², along the last axis) for `hold` seconds, and return the core at the end of each.

    It equals `predict` with `Steps`, in RK4 steps no longer than `step`, and is much faster for long streams.
    """
    stream = _Stream(operating(model, polarity, chirality, oersted), currents, s0, phi0)
    if stream.currents.shape[-1:] in ((), (0,)):
        raise DDTEAError(
            f"currents must hold at least one sample along its last axis, but has shape {stream.currents.shape}."
        )
    require("currents", stream.currents, "finite, in A/m²")
    require_duration("hold", hold)
    require_duration("step", step)
    check_start(model, s0, phi0)
    substeps = math.ceil(hold / step * (1 - 1e-6))
    path = _predict(stream, as_floats(hold), substeps=substeps, devices=tuple(devices or jax.devices()))
    warn_unless_ok(path.status, path.end_time)
    return path


def _in_turn(advance: Callable[[Array, Array], Array], start: Array, inputs: Any) -> tuple[Array, Array]:
    """The state before each input, and after the last."""
    end, before = jax.lax.scan(lambda s, j: (advance(s, j), s), start, inputs)
    return before, end


def _side_by_side(advance: Callable[[Array, Array], Array], s0: Array, j: Array) -> tuple[Array, Array]:
    """The same as `_in_turn`, by the oscillator's fading memory.

    The stream is cut into stretches, and each pass starts every stretch where the last pass ended the one before.
    Once that changes no start, the result is exact to rounding. If the memory is too long for that, it is done in turn.
    """
    lanes = math.ceil((len(j) + 1) / _STRETCH)
    inputs = jnp.pad(j, (0, lanes * _STRETCH - len(j)), "edge").reshape(lanes, _STRETCH).T
    advance_all = jax.vmap(advance)

    def settled(before: Array, ends: Array) -> Array:
        return jnp.all(jnp.abs(ends[:-1] - before[0, 1:]) <= 1000 * jnp.finfo(j.dtype).eps * ends[:-1])

    def another(state: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
        return state[0] + 1, *_in_turn(advance_all, jnp.append(s0, state[2][:-1]), inputs)

    guess = _in_turn(advance_all, jnp.full(lanes, s0), inputs[-_LEAD_IN:])[1]
    _, before, ends = jax.lax.while_loop(
        lambda state: (state[0] == 0) | ((state[0] < _PASSES) & ~settled(*state[1:])), another, (0, inputs, guess)
    )
    s = before.T.ravel()
    return jax.lax.cond(settled(before, ends), lambda: (s[: len(j)], s[len(j)]), lambda: _in_turn(advance, s0, j))


@functools.partial(jax.jit, static_argnames=("substeps", "devices"))
def _predict(stream: _Stream, hold: Array, *, substeps: int, devices: Any) -> Trajectory:
    count = stream.currents.shape[-1]
    times, dt = hold * jnp.arange(1, count + 1, dtype=hold.dtype), hold / TIME_UNIT / substeps
    solve = _side_by_side if count >= 8 * _STRETCH and not batch_shape(stream) else _in_turn

    def one(stream: _Stream) -> dict[str, Array]:
        equation, j, zero = stream.vortex.equation, stream.currents / CURRENT_UNIT, jnp.zeros(())
        omega0 = jax.lax.stop_gradient(equation.rates(zero, zero)[1])

        def sample(s: Array, j: Array) -> tuple[Array, ...]:
            def derivative(_: float, y: tuple[Array, ...]) -> tuple[Array, ...]:
                growth, omega = equation.rates(y[0] ** 2, j)
                return y[0] * growth, omega - omega0

            return jax.lax.fori_loop(
                0,
                substeps,
                lambda _, y: rk4(derivative, y, dt),
                (s, zero),
                unroll=substeps == 1,
            )

        def advance(s: Array, j: Array) -> Array:
            return jnp.minimum(sample(s, j)[0], jax.lax.stop_gradient(1.01 * equation.s_max))

        def before(s: Array) -> Array:
            return jnp.append(stream.s0, s[:-1])

        s = solved_recurrence(
            lambda states: jax.vmap(advance)(states[:, 0], j)[:, None, None],
            stream.s0[None],
            (count, 1, 1),
            lambda: (jnp.append(*solve(advance, stream.s0, j))[1:, None, None], None),
        )[0].ravel()
        first = jnp.min(jnp.where(s > equation.s_max, jnp.arange(count), count))  # the sample in which the core leaves
        left, held = first < count, jnp.arange(count) >= first
        last_s = jnp.where(first > 0, s[first - 1], stream.s0)
        rise = jnp.where(left, sample(last_s, j[jnp.minimum(first, count - 1)])[0] - last_s, 1)
        end_time = jnp.where(left, hold * (first.astype(hold.dtype) + (equation.s_max - last_s) / rise), times[-1])
        turned = jnp.cumsum(jnp.where(held, 0, jax.vmap(sample)(before(s), j)[1]))
        s = jnp.where(held, equation.s_max, s)
        omega = jax.vmap(equation.rates)(s**2, jnp.where(held, j[jnp.minimum(first, count - 1)], j))[1]
        return {
            "s": s,
            "phi": stream.phi0 + omega0 * jnp.where(held, end_time, times) / TIME_UNIT + turned,
            "frequency": omega * (equation.polarity / (2 * math.pi * TIME_UNIT)),
            "status": jnp.where(left, Status.LEFT_RANGE.value, Status.OK.value),
            "end_time": end_time,
            "radius": jnp.asarray(stream.vortex.model.device.radius, float),
            "polarity": stream.vortex.polarity,
            "chirality": stream.vortex.chirality,
        }

    return Trajectory(times, **map_batch(one, stream, chunk=max(2**23 // count, 8), devices=devices))
