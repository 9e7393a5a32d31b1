"""`predict`: the core's path under any drive."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..drives.drive import Drive, as_drive, has_in_plane_field, waveforms_of
from ..support.batching import as_floats, batch_shape, chosen_devices, map_batch
from ..support.errors import DDTEAError, is_traced, require, require_duration, require_times
from ..support.programs import call_stored
from ..thiele.equation import TIME_UNIT
from ..thiele.model import Model, Oscillator
from ..thiele.status import Status, warn_unless_ok
from . import fixed
from .limits import check_drive, check_start
from .motion import LogPolar, Motion, Planar, Polar
from .outcome import outcome
from .trajectory import Trajectory

_MOST_STEPS = 2**22  # the room for steps stops growing here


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
    oscillator = Oscillator(model, polarity, chirality, oersted)
    drive, times = as_drive(drive), as_floats(times)
    if times.ndim != 1:
        raise DDTEAError(
            f"times must be one list of times, such as np.linspace(0, 1e-6, 1001), but has shape {times.shape}."
        )
    require_times("times", times)
    check_start(model, s0, phi0)
    check_drive(model, drive, times)
    key = None
    if temperature is not None:
        require("temperature", temperature, "in K and not negative", lambda t: t >= 0)
        key, temperature = _key(seed), as_floats(temperature)
        if step is None:
            step = 0.1e-9 if has_in_plane_field(drive) else 0.5e-9
    if tolerance is None:
        tolerance = 1e-8 if jax.enable_x64.value else 1e-6
    require("tolerance", tolerance, "between 0 and 0.1", lambda x: (x > 0) & (x <= 0.1))
    if max_steps is not None:
        require("max_steps", max_steps, "a positive whole number", lambda n: (n >= 1) & (n % 1 == 0))

    cases = _Case(oscillator, drive, as_floats(s0), as_floats(phi0), temperature)
    method = _Method(
        substeps=0 if step is None else _substeps(times, step),
        max_steps=int(max_steps or _room(drive, times)) if step is None else 0,
        devices=chosen_devices(devices),
    )
    while True:
        path = Trajectory(**call_stored(_solve, cases, times, key, tolerance, method))
        ran_out = not is_traced(path.status) and Status.TOO_MANY_STEPS in np.asarray(path.status)
        if not ran_out or max_steps or method.max_steps >= _MOST_STEPS:
            break
        method = dataclasses.replace(method, max_steps=8 * method.max_steps)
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


def _room(drive: Drive, times: Any) -> int:
    """Ample steps for most drives, as a power of two so that similar ones share their compiled code."""
    knots = sum(waveform._knots() for waveform in waveforms_of(drive))
    nanoseconds = 5000 if is_traced(times) else float(np.ptp(np.asarray(times))) * 1e9
    return 2 ** math.ceil(math.log2(256 + 1.5 * knots + nanoseconds * (1.5 if has_in_plane_field(drive) else 0.15)))


class _Case(NamedTuple):
    """All that may differ between the members of a batch."""

    oscillator: Oscillator
    drive: Drive
    s0: Array
    phi0: Array
    temperature: Any


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Method:
    substeps: int  # fixed steps between outputs, or zero for adaptive ones
    max_steps: int
    devices: tuple[Any, ...]


def _motion(case: _Case, t0: Array, method: _Method) -> Motion:
    parts = case.oscillator.equation, case.drive, case.s0, case.phi0, t0
    if case.temperature is not None or has_in_plane_field(case.drive):
        return Planar(*parts, case.temperature)
    return Polar(*parts) if method.substeps else LogPolar(*parts)


@jax.jit
def _solve(cases: _Case, times: Array, key: Array | None, tolerance: Array, method: _Method) -> dict[str, Array]:
    shape = batch_shape(cases)
    scaled = times / TIME_UNIT

    def one(member: tuple[_Case, Array]) -> dict[str, Array]:
        case, number = member
        motion = _motion(case, scaled[0], method)
        if method.substeps:
            own_key = None if key is None else jax.random.fold_in(key, number)
            solution = fixed.integrate(motion, scaled, method.substeps, own_key, alone=not shape)
        else:
            from . import adaptive  # diffrax is slow to import, and a stored program does without it

            solution = adaptive.integrate(motion, scaled, tolerance, method.max_steps)
        return outcome(case.oscillator, motion, solution)

    # Enough members at a time to fill the processor, and few enough for its cache or memory.
    budget = 2**19 if method.devices[0].platform == "cpu" else 2**26
    kept = max(4 * method.max_steps, len(times) * math.ceil(method.substeps / fixed.LONGEST_LEG), len(times), 512)
    numbers = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return {"t": times} | map_batch(one, (cases, numbers), chunk=max(budget // kept, 16), devices=method.devices)
