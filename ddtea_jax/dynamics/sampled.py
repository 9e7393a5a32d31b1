"""Long streams of piecewise-constant current, as in reservoir computing."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..drives.drive import Drive
from ..drives.waveforms import Steps
from ..support.arrays import Floats, as_floats
from ..support.batching import Split, batch_shape, map_batch, numbers, placed_on
from ..support.compilation import jit_with_wide_vectors
from ..support.constants import CURRENT_UNIT, TIME_UNIT
from ..support.errors import DDTEAError, is_traced, require, require_duration, require_kind
from ..support.numerics import rk4, tree_where
from ..support.platforms import checked_devices, computing_on, default_devices
from ..textures.texture import warn_of_unused_signs
from ..thiele.model import Model, equation_of, input_ranges, prepared
from ..thiele.ranges import checked_drive
from .charts import Polar, fastest_axial_rate
from .fixed import STEPS_PER_PERIOD, step_count
from .motion import DECAY_TIMES, Forcing
from .predict import predict
from .recurrence import in_turn, solve_recurrence
from .result import Labels, Result
from .start import DEFAULT_S0, Start, polar_start
from .system import OdeState, Output, Path, Solution
from .trajectory import Trajectory

_LONGEST_STEP = 0.75  # in decay times, where it could not be shortened. One step of RK4 is then 0.4 % off
_SAMPLES_AT_ONCE = 2**23  # over all streams of a batch, which bounds the memory
_FEWEST_STREAMS, _MOST_STREAMS = 8, 1024  # at once: enough to fill the vector lanes, and few enough for the cache


class _Stream(eqx.Module):
    model: Model
    start: Start
    currents: Float[Floats, "*batch samples"] = numbers(rank=1)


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
    start = polar_start(s0, phi0, model.expansion.s_max)
    stream = _Stream(prepared(model, polarity, chirality, oersted), start, as_floats(currents))
    if stream.currents.shape[-1:] in ((), (0,)):
        raise DDTEAError(
            f"currents must hold at least one sample along its last axis, but has shape {stream.currents.shape}."
        )
    require("currents", stream.currents, "finite, in A/m²")
    require_duration("hold", hold)
    require_duration("step", step)
    if not model.expansion.is_axial:  # the steps must then follow the gyration
        times = hold * np.arange(stream.currents.shape[-1] + 1)
        drive = Steps(times[:-1], stream.currents)
        with_signs = functools.partial(predict, polarity=polarity, chirality=chirality, oersted=oersted)
        return _without_the_start(with_signs(model, drive, times, s0=s0, phi0=phi0, step=step, devices=devices))
    warn_of_unused_signs(model.texture, polarity=polarity, chirality=chirality)
    extremes = np.zeros(2)
    if not is_traced(stream.currents):
        extremes = np.array([np.min(stream.currents), np.max(stream.currents)])
        checked_drive(Drive(extremes), 0.0, input_ranges(model))
    step = min(step, longest_step(model, extremes, polarity, chirality, oersted))
    substeps = int(step_count(hold, step))
    chosen = checked_devices(devices) or default_devices((stream, hold), math.prod(batch_shape(stream)))
    stream = stream if devices is None else placed_on(stream, chosen)
    with computing_on(chosen):
        result = _solve(stream, jnp.asarray(hold, float), substeps=substeps, devices=chosen)
    result.report(Drive())
    return result.trajectory()


def _without_the_start(path: Trajectory) -> Trajectory:
    columns = {name: getattr(path, name) for name in ("t", "s", "phi", "frequency", "further")}
    return dataclasses.replace(path, **jax.tree.map(lambda values: values[..., 1:], columns))


@jax.jit
def _fastest_rate(models: Model, currents: Array) -> Array:
    return map_batch(lambda model: fastest_axial_rate(equation_of(model), currents), models).max()


def longest_step(
    model: Model, currents: np.ndarray, polarity: ArrayLike | None, chirality: ArrayLike | None, oersted: bool | None
) -> float:
    """In s, for a round disc between these currents. It is infinite for any other dot, and for a traced one."""
    if is_traced((model, polarity, chirality)) or not model.expansion.is_axial:
        return math.inf
    with jax.ensure_compile_time_eval():
        rate = float(_fastest_rate(prepared(model, polarity, chirality, oersted), currents)) / TIME_UNIT
    return DECAY_TIMES / STEPS_PER_PERIOD / rate if rate > 0 else math.inf


def _integrate(motion: Polar, j: Array, hold: Array, substeps: int, *, alone: bool) -> Path:
    """Neither rate depends on the phase. So s comes first, from a recurrence, and the phase is then a sum."""
    zero = jnp.zeros(())
    dt = hold / substeps

    def through_a_sample(s: Array, j: Array) -> OdeState:
        """The time and ψ count from its start. They halt beyond the valid region."""

        def step(_: int, before: OdeState) -> OdeState:
            y = rk4(lambda _, y: motion.derivative(Forcing(zero, {"J": j}), y), before.y, dt)
            return tree_where(motion.squared_distance(before.y) <= 1, OdeState(before.t + dt, y), before)

        return jax.lax.fori_loop(0, substeps, step, OdeState(zero, (s, zero)), unroll=substeps == 1)

    def next_radius(s: Array, j: Array) -> Array:
        return motion.radius(through_a_sample(s, j).y)

    s0 = motion.origin[0]
    s = solve_recurrence(next_radius, s0, j) if alone else in_turn(next_radius, s0, j)
    before = jnp.append(s0, s[:-1])
    _, phase_gains = jax.vmap(through_a_sample)(before, j).y
    psi = jnp.cumsum(phase_gains)

    last = jnp.maximum(jnp.sum(motion.squared_distance((before,)) <= 1) - 1, 0)  # the sample in which the core leaves
    within_the_last = through_a_sample(*jax.lax.stop_gradient((before[last], j[last]))).t
    end = hold * last.astype(hold.dtype) + within_the_last

    equation, currents = jax.lax.stop_gradient((motion.equation, CURRENT_UNIT * j))
    is_too_long = fastest_axial_rate(equation, jnp.stack([currents.min(), currents.max()])) * dt > _LONGEST_STEP
    last_state = OdeState(jnp.where(is_too_long, 0, end), (s[-1], psi[-1]))
    solution = Solution(Output((s, psi)), last_state, is_too_long)
    return motion.path_under(Forcing(_ends(hold, len(j)), {"J": j}), Forcing(end, {"J": j[last]}), solution)


def _ends(hold: Array, count: int) -> Array:
    """Of the samples."""
    return hold * jnp.arange(1, count + 1, dtype=hold.dtype)


@functools.partial(jit_with_wide_vectors, static_argnames=("substeps", "devices"))
def _solve(streams: _Stream, hold: Array, *, substeps: int, devices: tuple[jax.Device, ...]) -> Result:
    count = streams.currents.shape[-1]
    alone = not batch_shape(streams)

    def of_one(stream: _Stream) -> Result:
        origin, phi0 = jax.tree.map(jnp.asarray, stream.start)
        motion = Polar(equation_of(stream.model), Drive(), origin, phi0, jnp.zeros(()))
        j = jnp.asarray(stream.currents) / CURRENT_UNIT
        return Result.of(_integrate(motion, j, hold / TIME_UNIT, substeps, alone=alone), Labels.of(stream.model))

    chunk = min(max(_SAMPLES_AT_ONCE // count, _FEWEST_STREAMS), _MOST_STREAMS)
    return map_batch(of_one, streams, Split(chunk, devices))._replace(t=_ends(hold, count))
