"""The embedded solver: Runge-Kutta steps with one demagnetising field each."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..devices.device import Device
from ..devices.grid import Grid
from ..devices.layout import Components, Flat
from ..drives.drive import Drive, sample_drive, waveforms_of
from ..drives.inputs import INPUTS, Inputs, scaled
from ..support.arrays import Floats, Scalar
from ..support.errors import DDTEAError
from ..support.platforms import computed_once
from ..support.small import inner
from .backend import SAMPLE_INTERVAL, Frames, SolverState
from .llg import LLG, InputFields, renormalize

History = Float[Array, "4 3 nz cells"]  # the demagnetising field now, and one, two and three steps ago

# The cubic through the history: now, half a step and a whole step ahead. A straight line is not accurate enough,
# and a field that skips steps lets short spin waves grow.
_EXTRAPOLATION = np.array([(1, 0, 0, 0), (35 / 16, -35 / 16, 21 / 16, -5 / 16), (4, -6, 4, -1)], np.float32)
_AGES = 4

# The largest ω dt of the fastest spin wave. RK4 is stable up to 2.83 without damping and 2.61 with any. Near that
# limit it damps the shortest waves, which would cool a thermal run.
_PHASE_STEP, _PHASE_STEP_WITH_DAMPING, _PHASE_STEP_WITH_NOISE = 2.7, 2.5, 1.0
_WEAK_DAMPING = 0.1
_DEMAG_PHASE_STEP = 0.18  # of the precession in the demagnetising field itself, which the extrapolation must resolve
_STAGES = (0, 0.5, 1)  # the fractions of a step at which RK4 needs the inputs


def steps_per_sample(llg: LLG, thermal: bool = False, further: float = 0.0) -> int:
    """The fewest steps with which the scheme is stable and accurate, with a `further` field in T."""
    phase_step = _PHASE_STEP if llg.device.damping <= _WEAK_DAMPING else _PHASE_STEP_WITH_DAMPING
    fastest_wave = llg.highest_frequency + further / llg.field_unit
    stable = (_PHASE_STEP_WITH_NOISE if thermal else phase_step) / fastest_wave
    applied = (math.hypot(*llg.device.bias_field) + further) / llg.field_unit
    accurate = _DEMAG_PHASE_STEP / max(1, applied)
    return math.ceil(SAMPLE_INTERVAL / llg.time_unit / min(stable, accurate))


def _strongest(device: Device, drive: Drive) -> float:
    """By how many tesla the drive can raise the anisotropy field, if its waveform tells."""
    bound = drive.anisotropy._bound() if drive.anisotropy else math.inf
    if not bound < math.inf:
        return 0.0
    rise = max(bound - abs(device.anisotropy), 0)
    return 2 * rise / device.saturation_magnetization


class StepState(NamedTuple):
    """What each step hands to the next."""

    m: Flat
    history: History


class _Step(NamedTuple):
    """What one step is given. Within a sample the history is a ring, so that no field of it is ever copied."""

    amplitudes: Mapping[str, Float[Floats, " stages"]]
    key: Array | None
    weights: Float[Floats, "stages 4"]  # of each place in the ring
    oldest: Floats  # the place that the new field takes


def _rk4(rate: Callable[[int, Flat], Components], m: Flat, dt: float) -> Flat:
    """The classical step, written in its trial points alone. Each of them is then one kernel."""

    def trial(slope: Components, by: float) -> Flat:
        return computed_once(jnp.stack([m[i] + by * slope[i] for i in range(3)]))

    start, middle, end = range(len(_STAGES))
    a = trial(rate(start, m), dt / 2)
    b = trial(rate(middle, a), dt / 2)
    c = trial(rate(middle, b), dt)
    last = rate(end, c)
    so_far = ((a - m) + 2 * (b - m) + (c - m)) * (1 / 3)
    return trial([so_far[i] + dt / 6 * last[i] for i in range(3)], 1)


@jax.jit
def run_samples(
    llg: LLG,
    start: StepState,
    amplitudes: Mapping[str, Float[Floats, "samples steps 3"]],
    keys: Array | None,
    dt: float,
    noise: float,
) -> tuple[StepState, tuple[Floats, Array]]:
    """The last state, and each sample's m and energies. With `noise`, each sample needs a key."""
    steps = amplitudes["J"].shape[1]
    weights = np.stack([np.roll(_EXTRAPOLATION, -step, axis=1) for step in range(steps)])
    oldest = (-1 - np.arange(steps, dtype=np.int32)) % _AGES

    def step(before: StepState, given: _Step) -> tuple[StepState, None]:
        m, history = before
        thermal: Scalar = 0.0
        if given.key is not None:
            thermal = (
                noise
                * llg.layout.per_moment(jnp.ones((), m.dtype)) ** 0.5
                * jax.random.normal(given.key, m.shape, m.dtype)
            )
        at_stage = [{name: values[k] for name, values in given.amplitudes.items()} for k in range(len(_STAGES))]
        demag = [jnp.asarray(inner(list(row), list(history))) for row in given.weights]
        fields = computed_once([llg.with_applied(h + thermal, u) for h, u in zip(demag, at_stage, strict=True)])

        after = computed_once(renormalize(_rk4(lambda k, m: llg.rate_by_components(m, fields[k], at_stage[k]), m, dt)))
        history = jax.lax.dynamic_update_index_in_dim(
            history, llg.demag_field(after), given.oldest, 0, allow_negative_indices=False
        )
        return StepState(after, history), None

    def sample(
        before: StepState, given: tuple[Mapping[str, Floats], Array | None]
    ) -> tuple[StepState, tuple[Floats, Array]]:
        amplitudes, key = given
        keys = None if key is None else jax.random.split(key, steps)
        (m, ring), _ = jax.lax.scan(step, before, _Step(amplitudes, keys, weights, oldest))
        history = jnp.roll(ring, steps, axis=0)
        at_the_end = {name: values[-1, -1] for name, values in amplitudes.items()}
        return StepState(m, history), (llg.layout.unflatten(m), llg.energies(m, history[0], at_the_end))

    return jax.lax.scan(sample, start, (amplitudes, keys))


@jax.jit
def _constant_history(llg: LLG, m: Flat) -> History:
    return jnp.stack([llg.demag_field(m)] * _AGES)


class JaxBackend:
    """Runs on any JAX device, and on any grid."""

    def __init__(
        self,
        device: Device,
        grid: Grid,
        drive: Drive,
        state: SolverState,
        *,
        temperature: float = 0.0,
        seed: int = 0,
        others: Sequence[Drive] = (),
        current_fields: InputFields | None = None,
    ) -> None:
        """Further dots on the grid have the currents of `others`. J, J1, J2, … exert the `current_fields`."""
        self.llg = LLG(device, grid, waveforms_of(drive))
        if current_fields:
            self.llg = eqx.tree_at(lambda llg: llg.input_fields, self.llg, {**self.llg.input_fields, **current_fields})
        self.layout, self.on_the_device = self.llg.layout, jax.device_put(self.llg)
        self.drive, self.others = drive, others
        self.temperature = temperature
        self.seed = seed
        self.restart(self.layout.flatten(state["m"]))
        if "demag_history" in state:
            self.history = jax.device_put(state["demag_history"])
        self.steps = steps_per_sample(self.llg, thermal=temperature > 0, further=_strongest(device, drive))

    def restart(self, m: Flat) -> None:
        self.m = m.astype(jnp.float32)
        self.history = _constant_history(self.on_the_device, self.m)

    def _amplitudes(self, t: np.ndarray | float) -> Inputs:
        first, *others = (scaled(sample_drive(drive, t), self.llg.device) for drive in (self.drive, *self.others))
        return first | {f"J{number}": other["J"] for number, other in enumerate(others, 1)}

    def observe(self, sample: int) -> Frames:
        amplitudes = self._amplitudes(sample * SAMPLE_INTERVAL)
        energies = jax.jit(LLG.energies)(self.on_the_device, self.m, np.asarray(self.history)[0], amplitudes)
        return Frames(self.state()["m"][None], np.asarray(energies, float)[None] * self.llg.energy_unit)

    def advance(self, sample: int, count: int) -> Frames:
        samples = sample + np.arange(count)
        stages = (np.arange(self.steps)[:, None] + _STAGES) / self.steps
        amplitudes = self._amplitudes((samples[:, None, None] + stages) * SAMPLE_INTERVAL)
        dt = SAMPLE_INTERVAL / self.steps / self.llg.time_unit
        noise = self.llg.thermal_strength(self.temperature, dt)
        keys = None
        if noise:
            keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(self.seed), samples.astype(np.uint32))
        start = StepState(self.m, self.history)
        (m, history), (frames, energies) = run_samples(self.on_the_device, start, amplitudes, keys, dt, noise)
        if not np.isfinite(energies).all():
            given = sample_drive(self.drive, samples * SAMPLE_INTERVAL).items()
            peaks = ", ".join(f"{name} = {np.abs(values).max():.3g} {INPUTS[name].unit}" for name, values in given)
            raise DDTEAError(
                f"The solver became unstable after t = {sample * SAMPLE_INTERVAL:.4g} s, under up to {peaks}. "
                "Check that the current density is in A/m² and the field in tesla."
            )
        self.m, self.history = m, history
        return Frames(frames, np.asarray(energies, float) * self.llg.energy_unit)

    def state(self) -> SolverState:
        return {"m": np.asarray(self.layout.unflatten(np.asarray(self.m))), "demag_history": np.asarray(self.history)}
