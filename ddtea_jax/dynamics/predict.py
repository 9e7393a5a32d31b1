"""`predict`: the core's path under any drive."""

import math
from collections.abc import Sequence
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ..drives.drive import Drive, DriveLike, as_drive, functions_in, has_in_plane_field, knots_in, starting_at
from ..support.batching import as_floats, chosen_devices, renewed
from ..support.errors import DDTEAError, is_traced, require, require_duration, require_kind, require_times, warn
from ..thiele.model import Model
from ..thiele.oscillator import Oscillator
from .limits import check_drive, check_result, check_start
from .solve import Case, Plan, Steps, fits_one_kernel, solve, solve_in_one_kernel
from .trajectory import Trajectory

_MOST_STEPS = 2**24


def predict(
    model: Model,
    drive: DriveLike,
    times: ArrayLike,
    *,
    s0: ArrayLike = 0.03,
    phi0: ArrayLike = 0.0,
    polarity: ArrayLike | None = None,
    chirality: ArrayLike | None = None,
    oersted: bool | None = None,
    temperature: ArrayLike | None = None,
    seed: int | PRNGKeyArray = 0,
    method: diffrax.AbstractSolver | None = None,
    tolerance: float | None = None,
    max_steps: int | None = None,
    step: float | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> Trajectory:
    """Integrate the Thiele equation (D + G×) Ẋ = ∂E/∂X + J F_ST from the core at (s0, phi0) at `times[0]`.

    The model, the drive's parameters, s0, phi0, polarity, chirality and temperature may be batches, and broadcast
    as arrays do. `jit`, `vmap`, `grad` and `jacfwd` work through all of them. Steps always end on the drive's jumps,
    and resolve its fastest period and, where that matters, the gyration.

    Args:
        drive: a current density in A/m², a waveform, a JAX function of time, or a `Drive` with an in-plane field.
        times: the increasing times of the outputs, in s, with shape (n,).
        s0, phi0: the core's distance from the centre in radii, and its angle in rad.
        polarity, chirality, oersted: by default the model's.
        temperature: in K. Each member of a batch gets its own noise from `seed`. Noise takes fixed steps.
        method: a diffrax solver. By default adaptive steps are Tsit5's, and fixed ones are RK4's.
        tolerance: of adaptive steps; by default 1e-8 with x64 on, and 1e-6 with it off.
        max_steps: the most adaptive steps to take; by default 2²⁴.
        step: take fixed steps no longer than this, in s, which is much faster for a large batch. With a temperature it
            is by default 0.5 ns, or 0.1 ns in a field.
        devices: those to split a batch over; by default all.

    Returns:
        A `Trajectory`, whose s, phi and frequency have the shape (*batch, n).

    Example:
        >>> path = dd.predict(dd.load_model("paper"), dd.Sine(-7e10, 1e10, 5e6), np.linspace(0, 1e-6, 101), s0=0.2)
        >>> print(path)
        Trajectory(shape (101,), OK)
    """
    require_kind("model", model, Model)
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
    check_drive(drive, times)
    key = None
    if temperature is not None:
        require("temperature", temperature, "in K and not negative", lambda t: t >= 0)
        key, temperature = as_key(seed), as_floats(temperature)
        if step is None:
            step = 0.1e-9 if has_in_plane_field(drive) else 0.5e-9
    steps = _steps(method, tolerance, max_steps, step, key)

    shifted, origin = on_a_fine_clock(drive, times)
    clock = times - origin if origin else times
    cases = Case(oscillator, *renewed((shifted, as_floats(s0), as_floats(phi0), temperature)))
    plan = _plan(cases, clock, steps, method, max_steps, chosen_devices(devices))
    result, field, scale = (solve_in_one_kernel if plan.one_kernel else solve)(cases, clock, steps, plan)
    if origin:
        result["end_time"] += origin
    path = Trajectory(times, **result)
    check_result(model, drive, path, field, scale)
    return path


def on_a_fine_clock(drive: Drive, times: Any) -> tuple[Drive, float]:
    """With x64 off, the drive on a clock that starts at the first time, and that time."""
    origin = 0.0 if jax.enable_x64.value or is_traced(times) else float(times[0])
    return starting_at(drive, origin) if origin else drive, origin


def as_key(seed: Any) -> Array:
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


def _steps(method: Any, tolerance: float | None, max_steps: int | None, step: float | None, key: Array | None) -> Steps:
    if method is not None and not isinstance(method, diffrax.AbstractSolver):
        raise DDTEAError(f"method must be a diffrax solver, such as diffrax.Dopri8(), but got {method!r}.")
    if step is not None:
        require_duration("step", step)
        if tolerance is not None or max_steps is not None:
            warn("tolerance and max_steps have no effect on the fixed steps that `step` or `temperature` asks for.")
        return Steps(None, step, key)
    if method is not None and not isinstance(method, diffrax.AbstractAdaptiveSolver):
        raise DDTEAError(f"{type(method).__name__} does not estimate its error, so it needs a `step`.")
    if tolerance is None:
        tolerance = 1e-8 if jax.enable_x64.value else 1e-6
    require("tolerance", tolerance, "between 0 and 0.1", lambda x: (x > 0) & (x <= 0.1))
    if max_steps is not None:
        require("max_steps", max_steps, "a positive whole number", lambda n: (n >= 1) & (n % 1 == 0))
    return Steps(tolerance, None, None)


def _plan(cases: Case, times: Any, steps: Steps, method: Any, max_steps: int | None, devices: tuple[Any, ...]) -> Plan:
    traced = is_traced((cases, times, steps))
    if steps.step is None:
        plain = not (traced or method) and devices[0].platform == "cpu"
        return Plan(method, int(max_steps or _MOST_STEPS), devices, plain and fits_one_kernel(cases))
    if not (traced or functions_in(cases.drive)):
        return Plan(method, 0, devices)  # nothing can be differentiated
    if is_traced((times, steps.step)):
        return Plan(method, _MOST_STEPS, devices)
    # A gradient's loop has room for steps that a fast drive makes 32 times shorter, and for every break.
    return Plan(method, 32 * math.ceil(np.diff(times).max(initial=1e-20) / steps.step) + knots_in(cases.drive), devices)
