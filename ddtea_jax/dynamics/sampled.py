"""Long streams of piecewise-constant current, as in reservoir computing, solved in parallel in time."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..drives.drive import Drive, warn_if_not_in_si
from ..support.batching import Numbers, as_floats, batch_shape, chosen_devices, map_batch, numbers
from ..support.errors import DDTEAError, require, require_duration
from ..support.numerics import tree_where
from ..thiele.equation import CURRENT_UNIT, TIME_UNIT
from ..thiele.model import Model, Oscillator
from ..thiele.status import warn_unless_ok
from .fixed import Progress
from .limits import check_start
from .motion import Forcing, Polar
from .outcome import Solution, outcome
from .recurrence import in_blocks, solved_recurrence
from .steps import rk4
from .trajectory import Trajectory

_STRETCH = 4096  # samples in each of the stretches that are solved side by side
_LEAD_IN = 1024  # samples before a stretch from which its start is first guessed
_PASSES = 3

Advance = Callable[[Array, Array], Array]  # from s and a current to s after that sample


class _Stream(eqx.Module):
    oscillator: Oscillator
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
    stream = _Stream(Oscillator(model, polarity, chirality, oersted), currents, s0, phi0)
    if stream.currents.shape[-1:] in ((), (0,)):
        raise DDTEAError(
            f"currents must hold at least one sample along its last axis, but has shape {stream.currents.shape}."
        )
    require("currents", stream.currents, "finite, in A/m²")
    warn_if_not_in_si(stream.currents)
    require_duration("hold", hold)
    require_duration("step", step)
    check_start(model, s0, phi0)
    substeps = math.ceil(hold / step * (1 - 1e-6))
    path = _solve(stream, as_floats(hold), substeps=substeps, devices=chosen_devices(devices))
    warn_unless_ok(path.status, path.end_time)
    return path


def _in_turn(advance: Advance, start: Array, inputs: Array) -> Array:
    """The state after each input."""
    return jax.lax.scan(jax.checkpoint(lambda s, j: (advance(s, j),) * 2, prevent_cse=False), start, inputs)[1]


def _side_by_side(advance: Advance, s0: Array, j: Array) -> Array:
    """The same as `_in_turn`, by the oscillator's fading memory.

    The stream is cut into stretches, and each pass starts every stretch where the last pass ended the one before.
    Once that changes no start, the result is exact to rounding. If the memory is too long for that, it is done in turn.
    """
    lanes = math.ceil(len(j) / _STRETCH)
    inputs = jnp.pad(j, (0, lanes * _STRETCH - len(j)), "edge").reshape(lanes, _STRETCH).T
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


def _integrate(motion: Polar, j: Array, hold: Array, substeps: int, *, alone: bool) -> Solution:
    zero, dt = jnp.zeros(()), hold / substeps

    def sample(s: Array, j: Array) -> Progress:
        """One sample, with the time and the angle counted from its start."""

        def step(_: int, progress: Progress) -> Progress:
            t, y = progress
            after = rk4(lambda _, y: motion.derivative(Forcing(t, j), y), y, dt)
            return tree_where(motion.inside(y), (t + dt, after), progress)

        return jax.lax.fori_loop(0, substeps, step, (zero, (s, zero)), unroll=substeps == 1)

    def advance(s: Array, j: Array) -> Array:
        return sample(s, j)[1][0]

    if alone:
        solve = _side_by_side if len(j) >= 8 * _STRETCH else _in_turn
        s = solved_recurrence(
            lambda before: in_blocks(advance, before[:, 0], j)[:, None, None],
            motion.s0[None],
            (len(j), 1, 1),
            lambda: (solve(advance, motion.s0, j)[:, None, None], None),
        )[0].ravel()
    else:
        s = _in_turn(advance, motion.s0, j)
    before = jnp.append(motion.s0, s[:-1])
    psi = jnp.cumsum(in_blocks(lambda s, j: sample(s, j)[1][1], before, j, size=1024 if alone else 1))
    last = jnp.maximum(jnp.sum(motion.inside((before,))) - 1, 0)  # the sample in which the core leaves, if it does
    end_time = hold * last.astype(hold.dtype) + sample(*jax.lax.stop_gradient((before[last], j[last])))[0]
    times = hold * jnp.arange(1, len(j) + 1, dtype=hold.dtype)
    return Solution(Forcing(times, j), (s, psi), Forcing(end_time, j[last]), (s[-1], psi[-1]))


@functools.partial(jax.jit, static_argnames=("substeps", "devices"))
def _solve(streams: _Stream, hold: Array, *, substeps: int, devices: Any) -> Trajectory:
    count = streams.currents.shape[-1]
    alone = not batch_shape(streams)

    def one(stream: _Stream) -> dict[str, Array]:
        motion = Polar(stream.oscillator.equation, Drive(), stream.s0, stream.phi0, jnp.zeros(()))
        solution = _integrate(motion, stream.currents / CURRENT_UNIT, hold / TIME_UNIT, substeps, alone=alone)
        return outcome(stream.oscillator, motion, solution)

    times = hold * jnp.arange(1, count + 1, dtype=hold.dtype)
    return Trajectory(times, **map_batch(one, streams, chunk=min(max(2**23 // count, 8), 1024), devices=devices))
