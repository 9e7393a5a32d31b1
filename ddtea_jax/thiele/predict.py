"""`predict`: the core's path under any drive."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..batching import as_floats, batch_shape, map_batch
from ..drives import Drive, as_drive
from ..errors import DDTEAError, is_traced, require, require_duration, require_times
from . import adaptive, stepped
from .equation import TIME_UNIT
from .limits import check_drive, check_start
from .model import Model, Operating, operating
from .motion import Motion, Planar, Polar
from .status import Status, warn_unless_ok
from .steps import Solution, where
from .trajectory import Trajectory


def predict(
    model: Model,
    drive: Any,
    times: ArrayLike,
    *,
    s0: ArrayLike = 0.03,
    phi0: ArrayLike = 0.0,
    polarity: Any = None,
    chirality: Any = None,
    oersted: bool | None = None,
    temperature: ArrayLike | None = None,
    seed: Any = 0,
    tolerance: float | None = None,
    max_steps: int | None = None,
    step: float | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> Trajectory:
    """Integrate the model from (s0, phi0) at `times[0]`, and return the core at each of `times`, in s.

    The model, the drive's parameters, s0, phi0, polarity, chirality and temperature may be batches, and broadcast
    as arrays do. `jit`, `vmap`, `grad` and `jacfwd` work through all of them.

    Args:
        drive: a current density in A/m², a waveform, a JAX function of time, or a `Drive` with an in-plane field.
        polarity, chirality, oersted: by default the training run's.
        temperature: in K. Each member of a batch gets its own noise from `seed`, an integer or a JAX key.
        tolerance: of the adaptive solver; by default 1e-8 with x64 on, and 1e-6 with it off.
        max_steps: room for the adaptive solver's steps. By default it is estimated from the drive.
        step: take fixed RK4 steps no longer than this instead, in s. That is much faster for a large batch. Fixed
            steps end on every output, so put outputs on a drive's jumps. Noise always uses them: by default of 0.5 ns,
            or 0.1 ns in a field, which suits gyration up to 1 GHz.
        devices: those to split a batch over; by default all.
    """
    if isinstance(drive, np.ndarray | jax.Array) and drive.shape == np.shape(times) and drive.size > 1:
        raise DDTEAError(
            "The currents are as many as the times, which is ambiguous. Pass Table(times, currents) for one current "
            "that varies, or Constant(currents) for a batch of constant ones."
        )
    vortex, drive, times = operating(model, polarity, chirality, oersted), as_drive(drive), as_floats(times)
    if times.ndim != 1:
        raise DDTEAError(
            f"times must be one list of times, such as np.linspace(0, 1e-6, 1001), but has shape {times.shape}."
        )
    require_times("times", times)
    check_start(model, s0, phi0)
    check_drive(model, drive, times)
    in_field, key = drive.bx is not None or drive.by is not None, None
    if temperature is not None:
        require("temperature", temperature, "in K and not negative", lambda t: t >= 0)
        key, temperature = _key(seed), as_floats(temperature)
        step = (0.1e-9 if in_field else 0.5e-9) if step is None else step
    if tolerance is None:
        tolerance = 1e-8 if jax.enable_x64.value else 1e-6
    require("tolerance", tolerance, "between 0 and 0.1", lambda x: (x > 0) & (x <= 0.1))
    problem = (vortex, drive, as_floats(s0), as_floats(phi0), temperature)
    solve = functools.partial(_predict, problem, times, key, tolerance, devices=tuple(devices or jax.devices()))
    if step is not None:
        path = solve(substeps=_substeps(times, step), max_steps=0)
    else:
        require("max_steps", 1 if max_steps is None else max_steps, "a positive whole number", lambda n: n >= 1)
        room = math.ceil(max_steps / adaptive.BLOCK) * adaptive.BLOCK if max_steps else _room(drive, times, in_field)
        path = solve(substeps=0, max_steps=room)
        while (
            not max_steps
            and room < 2**22
            and not is_traced(path.status)
            and np.max(path.status) == Status.TOO_MANY_STEPS
        ):
            path = solve(substeps=0, max_steps=(room := 8 * room))
    warn_unless_ok(path.status, path.end_time)
    return path


def _key(seed: Any) -> Array:
    if isinstance(seed, jax.Array) and seed.dtype == jnp.uint32 and seed.shape == (2,):
        return jax.random.wrap_key_data(seed)
    if np.ndim(seed):
        raise DDTEAError(
            "Give one seed. For many realisations make another argument a batch, as in s0=np.full(1000, 0.2)."
        )
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed
    require("seed", seed, "a whole number or a JAX key", lambda n: n.dtype.kind != "f")
    return jax.random.key(seed)


def _substeps(times: Any, step: float) -> int:
    if is_traced((times, step)):
        raise DDTEAError(
            "Fixed steps need `times` and `step` as constants: make them with NumPy, and do not pass them through jit."
        )
    require_duration("step", step)
    return max(math.ceil(np.diff(times).max(initial=0) / step * (1 - 1e-4)), 1)


def _room(drive: Drive, times: Any, in_field: bool) -> int:
    """Ample steps for most drives, as a power of two so that similar ones share their compiled code."""
    knots = sum(w._knots() for w in (drive.current, drive.bx, drive.by) if w is not None)
    nanoseconds = 5000 if is_traced(times) else float(np.ptp(np.asarray(times))) * 1e9
    return 2 ** math.ceil(math.log2(256 + 1.5 * knots + nanoseconds * (1.5 if in_field else 0.15)))


@functools.partial(jax.jit, static_argnames=("substeps", "max_steps", "devices"))
def _predict(
    problem: Any,
    times: Array,
    key: Array | None,
    tolerance: Array,
    *,
    substeps: int,
    max_steps: int,
    devices: Any,
) -> Trajectory:
    shape = batch_shape(problem)
    scaled = times / TIME_UNIT

    def one(member: tuple[tuple[Operating, Drive, Array, Array, Array | None], Array]) -> dict[str, Array]:
        (vortex, drive, s0, phi0, temperature), number = member
        parts = vortex.equation, drive, s0, phi0, scaled[0]
        symmetric = temperature is None and drive.bx is None and drive.by is None
        motion = Polar(*parts) if symmetric else Planar(*parts, temperature)
        if substeps:
            solution = stepped.integrate(
                motion, scaled, substeps, None if key is None else jax.random.fold_in(key, number), alone=not shape
            )
        else:
            solution = adaptive.integrate(motion, scaled, tolerance, max_steps)
        labels = {
            "radius": jnp.asarray(vortex.model.device.radius, float),
            "polarity": vortex.polarity,
            "chirality": vortex.chirality,
        }
        return _observe(motion, scaled, solution) | labels

    # Enough members at a time to fill the processor, and few enough for its cache or memory.
    budget = 2**19 if devices[0].platform == "cpu" else 2**26
    chunk = max(budget // max(4 * max_steps, len(times), 4 * substeps, 512), 16)
    numbers = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return Trajectory(times, **map_batch(one, (problem, numbers), chunk=chunk, devices=devices))


def _observe(motion: Motion, times: Array, solution: Solution) -> dict[str, Array]:
    states, end_time, end_state, out_of_steps = solution
    # The solver stopped just beyond the edge. One Newton step goes back to it, and makes the time differentiable.
    left, slopes = ~motion.inside(end_state), motion.derivative(motion.forcing(end_time), end_state)
    power, speed = jax.jvp(motion.power, (end_state,), (slopes,))
    outward = left & (speed > 0)
    late = jnp.where(outward, (power - motion.equation.s_max**2) / jnp.where(outward, speed, 1), 0)
    late = jnp.minimum(
        late, end_time - motion.t0 if isinstance(motion, Polar) else jnp.minimum(end_time - motion.t0, 0.5)
    )
    end_time, end_state = (
        end_time - late,
        tuple(y - late * slope for y, slope in zip(end_state, slopes, strict=True)),
    )

    held = (left | out_of_steps) & (times >= end_time)
    times, states = jnp.where(held, end_time, times), where(held, end_state, states)
    s, lead, omega = jax.vmap(motion.observe)(jax.vmap(motion.forcing)(times), states)
    phi = jax.vmap(motion.theta)(times, states) + (lead if isinstance(motion, Polar) else jnp.unwrap(lead))
    return {
        "s": s,
        "phi": phi,
        "frequency": omega * (motion.equation.polarity / (2 * math.pi * TIME_UNIT)),
        "status": jnp.select(
            [left, out_of_steps], [Status.LEFT_RANGE.value, Status.TOO_MANY_STEPS.value], Status.OK.value
        ),
        "end_time": end_time * TIME_UNIT,
    }
