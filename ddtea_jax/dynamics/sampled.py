"""Long streams of piecewise-constant current, as in reservoir computing, solved in parallel in time."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..drives.drive import Drive
from ..drives.waveforms import Steps
from ..support.batching import Numbers, as_floats, batch_shape, chosen_devices, map_batch, numbers, placed_on
from ..support.compiling import WIDE_VECTORS, jit_with, quick_jit
from ..support.constants import CURRENT_UNIT, TIME_UNIT
from ..support.errors import DDTEAError, is_traced, require, require_duration, require_kind
from ..support.numerics import rk4, tree_where
from ..support.small import Vector
from ..textures.texture import warn_of_unused_signs
from ..thiele.model import Model, expansion_of, input_ranges, oscillator_of
from ..thiele.oscillator import Oscillator
from ..thiele.ranges import checked_drive
from .charts import Polar, fastest_axial_rate
from .fixed import STEPS_PER_PERIOD
from .motion import DECAY_TIMES, Forcing
from .outcome import checked
from .predict import predict
from .solve import labelled
from .start import DEFAULT_S0, Start, polar_start
from .system import OdeState, Solution
from .trajectory import Trajectory

_PIECE = 4096  # samples in each of the pieces that are solved in parallel
_LEAD_IN = 1024  # samples before a piece from which its start is first guessed
_PASSES = 3
_LONGEST_STEP = 0.75  # in decay times, where it could not be shortened. One step of RK4 is then 0.4 % off

Advance = Callable[[Array, Array], Array]  # from s and a current to s after that sample


class _Stream(eqx.Module):
    oscillator: Oscillator
    start: Start
    currents: Numbers = numbers(rank=1)


def predict_sampled(
    model: Model,
    currents: ArrayLike,
    hold: float,
    *,
    s0: ArrayLike = DEFAULT_S0,
    phi0: ArrayLike = 0.0,
    polarity: ArrayLike | None = None,
    chirality: ArrayLike | None = None,
    oersted: bool | None = None,
    step: float = 5e-9,
    devices: Sequence[jax.Device] | None = None,
) -> Trajectory:
    """`predict` under `Steps` of equal length, which is much faster for a long stream.

    Args:
        currents: J in A/m², with shape (*batch, n).
        hold: how long each is held, in s.
        step: the longest RK4 step, in s. It is shortened to half the time in which the orbit decays or grows. A
            traced model or current cannot shorten it; if it is then too long, the status is `TOO_MANY_STEPS`.

    Returns:
        The core at the end of each sample. The other arguments are those of `predict`.

    Example:
        >>> print(dd.predict_sampled(dd.load_model("paper"), np.tile([-6e10, -8e10], 500), 2e-9, s0=0.3))
        Trajectory(shape (1000,), OK)
    """
    require_kind("model", model, Model)
    stream = _Stream(oscillator_of(model, polarity, chirality, oersted), polar_start(s0, phi0, model.s_max), currents)
    if stream.currents.shape[-1:] in ((), (0,)):
        raise DDTEAError(
            f"currents must hold at least one sample along its last axis, but has shape {stream.currents.shape}."
        )
    require("currents", stream.currents, "finite, in A/m²")
    require_duration("hold", hold)
    require_duration("step", step)
    if not stream.oscillator.expansion.is_round:  # the steps must then follow the gyration
        times = hold * np.arange(stream.currents.shape[-1] + 1)
        options: dict[str, Any] = {"polarity": polarity, "chirality": chirality, "oersted": oersted, "devices": devices}
        path = predict(model, Steps(times[:-1], stream.currents), times, s0=s0, phi0=phi0, step=step, **options)
        rows = {name: getattr(path, name) for name in ("t", "s", "phi", "frequency", "further")}
        return dataclasses.replace(path, **jax.tree.map(lambda values: values[..., 1:], rows))
    warn_of_unused_signs(model.texture, polarity=polarity, chirality=chirality)
    extremes = np.zeros(2)
    if not is_traced(stream.currents):
        extremes = np.array([np.min(stream.currents), np.max(stream.currents)])
        checked_drive(Drive(extremes), 0.0, input_ranges(model))
    step = min(step, longest_step(model, extremes, polarity, chirality, oersted))
    substeps = math.ceil(hold / step * (1 - 1e-6))
    chosen = chosen_devices(devices)
    stream = stream if devices is None else placed_on(stream, chosen)
    result = _solve(stream, as_floats(hold), substeps=substeps, devices=chosen)
    return Trajectory(**checked(result, Drive()))


@quick_jit
def _fastest_rate(oscillator: Oscillator, currents: Array) -> Array:
    return map_batch(lambda one: fastest_axial_rate(one.equation(), currents), oscillator).max()


def longest_step(
    model: Model, currents: np.ndarray, polarity: ArrayLike | None, chirality: ArrayLike | None, oersted: bool | None
) -> float:
    """In s, for a round disc between these currents. It is infinite for any other dot, and for a traced one."""
    if is_traced((model, polarity, chirality)) or not expansion_of(model).is_round:
        return math.inf
    with jax.ensure_compile_time_eval():
        rate = float(_fastest_rate(oscillator_of(model, polarity, chirality, oersted), currents)) / TIME_UNIT
    return DECAY_TIMES / STEPS_PER_PERIOD / rate if rate > 0 else math.inf


def _in_turn(advance: Advance, start: Array, inputs: Array) -> Array:
    """The state after each input."""
    return jax.lax.scan(jax.checkpoint(lambda s, j: (advance(s, j),) * 2, prevent_cse=False), start, inputs)[1]


def _in_parallel(advance: Advance, s0: Array, j: Array) -> Array:
    """The same as `_in_turn`, by multiple shooting: the stream is cut into pieces that are solved in parallel.

    Each pass starts every piece where the last pass ended the one before. The orbit forgets its start, so soon no
    start changes, and the result is exact to rounding. If that takes too many passes, the stream is solved in turn.
    """
    lanes = math.ceil(len(j) / _PIECE)
    inputs = jnp.pad(j, (0, lanes * _PIECE - len(j)), "edge").reshape(lanes, _PIECE).T
    advance_all = jax.vmap(advance)

    def another(state: tuple[Array, ...]) -> tuple[Array, ...]:
        passes, _, ends, _ = state
        s = _in_turn(advance_all, jnp.append(s0, ends[:-1]), inputs)
        settled = jnp.abs(s[-1] - ends) <= 1000 * jnp.finfo(j.dtype).eps * ends
        return passes + 1, jnp.all(settled[:-1]), s[-1], s

    guess = _in_turn(advance_all, jnp.full(lanes, s0), inputs[-_LEAD_IN:])[-1]
    first: tuple[Array, ...] = jnp.array(0), jnp.array(False), guess, inputs
    _, settled, _, s = jax.lax.while_loop(lambda state: (state[0] < _PASSES) & ~state[1], another, first)
    return jax.lax.cond(settled, lambda: s.T.ravel()[: len(j)], lambda: _in_turn(advance, s0, j))


def _orbit(advance: Advance, s0: Array, j: Array) -> Array:
    """s after each sample, differentiated as the root of s[n] = advance(s[n − 1], j[n]).

    All samples are then linearised at once, and only a linear recurrence is left to run in turn.
    """

    def residual(s: Array) -> Array:
        return s - jax.vmap(advance)(jnp.append(s0, s[:-1]), j)

    def tangent_solve(linear: Callable[[Array], Array], right: Array) -> Array:
        gains = 1 - linear(jnp.ones_like(right))
        return jax.lax.scan(lambda ds, row: (row[0] * ds + row[1],) * 2, jnp.zeros(()), (gains, right))[1]

    solve = _in_parallel if len(j) >= 8 * _PIECE else _in_turn
    return jax.lax.custom_root(residual, jnp.zeros_like(j), lambda *_: solve(advance, s0, j), tangent_solve)


def _integrate(motion: Polar, j: Array, hold: Array, substeps: int, *, alone: bool) -> dict[str, PyTree]:
    zero, dt = jnp.zeros(()), hold / substeps

    def sample(s: Array, j: Array) -> tuple[Array, Vector]:
        """The time and y after one sample, both counted from its start. They halt beyond the valid range."""

        def step(_: int, before: tuple[Array, Vector]) -> tuple[Array, Vector]:
            after = rk4(lambda _, y: motion.derivative(Forcing(zero, {"J": j}), y), before[1], dt)
            return tree_where(motion.squared_distance(before[1]) <= 1, (before[0] + dt, after), before)

        return jax.lax.fori_loop(0, substeps, step, (zero, (s, zero)), unroll=substeps == 1)

    s0 = jnp.asarray(motion.origin[0])
    s = (_orbit if alone else _in_turn)(lambda s, j: sample(s, j)[1][0], s0, j)
    before = jnp.append(s0, s[:-1])
    psi = jnp.cumsum(jax.vmap(sample)(before, j)[1][1])
    last = jnp.maximum(
        jnp.sum(motion.squared_distance((before,)) <= 1) - 1, 0
    )  # the sample in which the core leaves, if it does
    end = hold * last.astype(hold.dtype) + sample(*jax.lax.stop_gradient((before[last], j[last])))[0]
    times = hold * jnp.arange(1, len(j) + 1, dtype=hold.dtype)
    equation, currents = jax.lax.stop_gradient((motion.equation, CURRENT_UNIT * j))
    is_too_long = fastest_axial_rate(equation, jnp.stack([currents.min(), currents.max()])) * dt > _LONGEST_STEP
    last_state = OdeState(jnp.where(is_too_long, 0, end), (s[-1], psi[-1]), None)
    solution = Solution(OdeState(times, (s, psi), None), last_state, is_too_long)
    return motion.path(solution, Forcing(times, {"J": j}), Forcing(end, {"J": j[last]}))


@jit_with(WIDE_VECTORS, static_argnames=("substeps", "devices"))
def _solve(streams: _Stream, hold: Array, *, substeps: int, devices: tuple[jax.Device, ...]) -> dict[str, PyTree]:
    count, alone = streams.currents.shape[-1], not batch_shape(streams)

    def one(stream: _Stream) -> dict[str, PyTree]:
        motion = Polar(stream.oscillator.equation(), Drive(), *stream.start, jnp.zeros(()))
        found = _integrate(motion, stream.currents / CURRENT_UNIT, hold / TIME_UNIT, substeps, alone=alone)
        return labelled(found, stream.oscillator)

    paths = map_batch(one, streams, chunk=min(max(2**23 // count, 8), 1024), devices=devices)
    return paths | {"t": hold * jnp.arange(1, count + 1, dtype=hold.dtype)}
