"""`predict`: the core's path under any drive."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from ..drives.drive import DriveLike, as_drive, knots_in, starting_at, waveforms_of
from ..support.batching import Numbers, as_floats, batch_shape, chosen_devices
from ..support.errors import (
    DDTEAError,
    is_traced,
    require,
    require_choice,
    require_duration,
    require_kind,
    require_times,
    warn,
)
from ..support.memory import require_memory
from ..support.numerics import passes_at_once
from ..textures.texture import warn_of_unused_signs
from ..thiele.model import Model, bare_oscillator, input_ranges, oscillator_of
from ..thiele.oscillator import Oscillator
from ..thiele.ranges import InputRanges, checked_drive
from .compiled import compiled_solve
from .loops import ADJOINTS
from .outcome import checked
from .piecewise import Beyond
from .progress import with_progress
from .solve import Case, Coupling, Plan, Steps
from .start import DEFAULT_S0, start_of, warn_if_displaced
from .trajectory import Trajectory

if TYPE_CHECKING:
    import diffrax

MOST_STEPS = 2**24

_SHORTEST_STEP = 1e-12  # s
_FEWEST_COLUMNS = 3  # arrays with a value for each member and each time: s, φ and the frequency


def predict(
    model: Model,
    drive: DriveLike,
    times: ArrayLike,
    *,
    s0: ArrayLike = DEFAULT_S0,
    phi0: ArrayLike = 0.0,
    polarity: ArrayLike | None = None,
    chirality: ArrayLike | None = None,
    oersted: bool | None = None,
    temperature: ArrayLike | None = None,
    seed: int | PRNGKeyArray = 0,
    method: "diffrax.AbstractSolver | None" = None,
    tolerance: float | None = None,
    max_steps: int | None = None,
    step: float | None = None,
    devices: Sequence[jax.Device] | None = None,
    start: Sequence[ArrayLike] | str | None = None,
    adjoint: str = "auto",
    reversal: bool | Model = False,
) -> Trajectory:
    """Integrate the model's equation (G + D) q̇ = −∂E/∂q + F from its start at `times[0]`.

    The model, the drive's parameters, s0, phi0, polarity, chirality and temperature may be batches, and broadcast
    as arrays do. `jit`, `vmap`, `grad` and `jacfwd` work through all of them. Steps always end on the drive's jumps,
    and resolve its fastest period and, where that matters, the gyration.

    Args:
        drive: a current density in A/m², a waveform, a JAX function of time, or a `Drive` with any inputs.
        times: the increasing times of the outputs, in s, with shape (n,).
        s0, phi0: the core's distance from the centre in radii, and its angle in rad.
        polarity, chirality, oersted: by default the model's.
        temperature: in K. Each member of a batch gets its own noise from `seed`. Noise takes fixed steps.
        method: a diffrax solver. By default adaptive steps are Tsit5's, and fixed ones are RK4's.
        tolerance: of adaptive steps; by default 1e-8 with x64 on, and 1e-6 with it off.
        max_steps: the most adaptive steps to take; by default 2²⁴.
        step: take fixed steps no longer than this, in s, which is much faster for a large batch. With a temperature it
            is by default 0.5 ns, or 0.1 ns with any input besides J. It is shortened to resolve the motion.
        devices: those to compute on, or one; by default all. A batch is split over them.
        start: in place of s0 and phi0, the texture's coordinates in SI units, or "rest" for the equilibrium under the
            first fields with no current. A texture that does not gyrate starts at rest by default.
        adjoint: how derivatives are found. "forward" carries each sensitivity along, and is the fastest for few.
            "checkpoint" goes backwards, and is the fastest for many, but serves `grad` alone. "direct" serves every
            transformation, slowly. "auto" takes "forward" for up to 512 sensitivities in the batch, and else "direct".
        reversal: go on through any number of core reversals, if the model has learned one. Where the two polarities
            are two models, as under a bias field, give the other one. None counts as False.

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
    oscillator, drive = bare_oscillator(model, polarity, chirality, oersted), as_drive(drive)
    warn_of_unused_signs(model.texture, polarity=polarity, chirality=chirality)
    origin = start_of(model, start, s0, phi0)
    if temperature is not None and step is None:
        step = 0.1e-9 if len(waveforms_of(drive)) > 1 else 0.5e-9
    steps = checked_steps(method, tolerance, max_steps, step, None if temperature is None else as_key(seed))
    plan = Plan(
        method, int(max_steps or MOST_STEPS), adjoint, chosen_devices(devices), devices_chosen=devices is not None
    )
    beyond = _beyond(model, reversal, oscillator, oersted)
    cases, times = Case(oscillator, drive, origin, temperature, beyond), as_floats(times)
    result = solved(cases, None, times, steps, plan, input_ranges(model))
    if beyond:
        result["polarities"] = result.pop("sides") * result["polarity"][..., None]
    found = checked(result, drive)
    path = Trajectory(times, **found, units=tuple(one[:2] for one in model.coordinates))
    if start is None:
        warn_if_displaced(oscillator, path)
    return path


def _beyond(model: Model, reversal: bool | Model, oscillator: Oscillator, oersted: bool | None) -> Beyond | None:
    if not isinstance(reversal, Model):
        if np.ndim(reversal) or reversal not in (None, False, True):
            raise DDTEAError(f"reversal must be True, False or the other polarity's Model, but got {reversal!r}.")
        if not reversal:
            return None
    other = reversal if isinstance(reversal, Model) else model
    if model.ending is None or other.ending is None:
        raise DDTEAError(
            "This model ends at its last steady orbit. To go beyond, extract one from a run in which the core reverses "
            "or is expelled, as it does in the default sweep."
        )
    if not is_traced(model) and not np.any(model.ending.landing):  # it never gets to the other side
        return Beyond(oscillator, (model.ending, model.ending))
    try:
        mirrored = oscillator_of(other, -oscillator.signs["polarity"], oscillator.signs["chirality"], oersted)
    except DDTEAError as error:
        raise DDTEAError(f"{error} Give it as `reversal` (--other on the command line).") from None
    return Beyond(mirrored, (model.ending, other.ending))


def solved(
    cases: Case, network: Coupling | None, times: Numbers, steps: Steps, plan: Plan, ranges: InputRanges
) -> dict[str, PyTree]:
    """Check what one dot and a network have in common, and solve."""
    if times.ndim != 1:
        raise DDTEAError(
            f"times must be one list of times, such as np.linspace(0, 1e-6, 1001), but has shape {times.shape}."
        )
    require_times("times", times)
    require_choice("adjoint", plan.adjoint, ADJOINTS)
    cases = cases._replace(drive=checked_drive(cases.drive, times, ranges))
    if not (jax.enable_x64.value or is_traced(times)) and times[-1] - times[0] > 100e-6:
        warn("With x64 off, the phase is good to 1e-7 of itself, which here is a fair part of a turn. Turn x64 on.")
    if cases.temperature is not None:
        require("temperature", cases.temperature, "in K and not negative", lambda t: t >= 0)
        cases = cases._replace(temperature=as_floats(cases.temperature))
    passes = 16
    if steps.step is not None and not is_traced((times, steps.step)):
        counts = np.ceil(np.diff(times) / steps.step * (1 - 1e-4))
        # A gradient's loop needs a bound. It has room for every break, and for the steps that the solver shortens: by
        # 32 times for a fast drive, by more with noise or near a reversal, and for a wall down to a picosecond.
        shortening = 32 if cases.temperature is None and cases.beyond is None else 128
        if not cases.gyrates:
            shortening = max(shortening, math.ceil(np.asarray(steps.step) / _SHORTEST_STEP))
        room = shortening * counts.max(initial=1) + knots_in(cases.drive)
        plan = dataclasses.replace(plan, max_steps=2 ** math.ceil(math.log2(room)))
        passes = max(n for n in range(1, 65) if counts.min(initial=2**24) % n == 0)
    plan = dataclasses.replace(plan, passes=passes_at_once(passes))
    # With x64 off the clock starts at the first time, so that float32 resolves what follows.
    zero = 0.0 if jax.enable_x64.value or is_traced(times) else float(times[0])
    if zero:
        cases, times = cases._replace(drive=starting_at(cases.drive, zero)), times - zero
    _require_room_for_the_result(cases, times, plan)
    result = with_progress(lambda times: compiled_solve(cases, network, times, steps, plan), cases, times, steps)
    return result | {"end_time": result["end_time"] + zero} if zero else result


def _require_room_for_the_result(cases: Case, times: Numbers, plan: Plan) -> None:
    if plan.devices[0].platform == "cpu":
        members = math.prod(batch_shape(cases))
        needed = _FEWEST_COLUMNS * members * len(times) * (8 if jax.enable_x64.value else 4)
        result = f"A result of {members} x {len(times)} values"
        require_memory(needed, result, "Ask for fewer times, or split the batch.")


def as_key(seed: int | PRNGKeyArray) -> Array:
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


def checked_steps(
    method: "diffrax.AbstractSolver | None",
    tolerance: float | None,
    max_steps: int | None,
    step: float | None,
    key: PRNGKeyArray | None,
) -> Steps:
    if method is not None:
        import diffrax

        if not isinstance(method, diffrax.AbstractSolver):
            raise DDTEAError(f"method must be a diffrax solver, such as diffrax.Dopri8(), but got {method!r}.")
        if step is None and not isinstance(method, diffrax.AbstractAdaptiveSolver):
            raise DDTEAError(f"{type(method).__name__} does not estimate its error, so it needs a `step`.")
    if step is not None:
        require_duration("step", step)
        if tolerance is not None or max_steps is not None:
            warn("tolerance and max_steps have no effect on the fixed steps that `step` or `temperature` asks for.")
        return Steps(None, step, key)
    if tolerance is None:
        tolerance = 1e-8 if jax.enable_x64.value else 1e-6
    require("tolerance", tolerance, "between 0 and 0.1", lambda x: (x > 0) & (x <= 0.1))
    if max_steps is not None:
        require("max_steps", max_steps, "a positive whole number", lambda n: (n >= 1) & (n % 1 == 0))
    return Steps(tolerance, None, None)
