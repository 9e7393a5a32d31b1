"""The embedded solver: Runge-Kutta steps with one demagnetising field each."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..devices.device import Device
from ..devices.grid import Grid
from ..devices.layout import Flat
from ..drives.drive import Drive, sample_drive, waveforms_of
from ..drives.inputs import INPUTS, Inputs, scaled
from ..support.arrays import Scalar
from ..support.errors import DDTEAError
from ..support.numerics import rk4
from ..support.small import inner
from .backend import SAMPLE_INTERVAL, Frames, SolverState
from .llg import LLG, InputFields, renormalize

History = tuple[Flat, ...]  # the demagnetising field now, and one, two and three steps ago

# The cubic through the history, half a step and a whole step ahead. A straight line is not accurate enough,
# and a field that skips steps lets short spin waves grow.
_EXTRAPOLATION = ((35 / 16, -35 / 16, 21 / 16, -5 / 16), (4.0, -6.0, 4.0, -1.0))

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


class _Stepping(NamedTuple):
    m: Flat
    history: History
    ahead: list[Flat]  # the extrapolated fields are carried, so that XLA computes them once and not in every stage


def _extrapolated(history: History) -> list[Flat]:
    return [jnp.asarray(inner(weights, history)) for weights in _EXTRAPOLATION]


@functools.partial(jax.jit, static_argnames=("dt", "noise"))
def _advance(
    llg: LLG,
    m: Flat,
    history: History,
    amplitudes: Mapping[str, Float[Array, "samples steps 3"]],
    keys: Array,
    dt: float,
    noise: float,
) -> tuple[tuple[Flat, History], tuple[Array, Array]]:
    """Returns the last m with its history, and each sample's m and energies."""

    def step(before: _Stepping, inputs: tuple[Mapping[str, Array], Array]) -> tuple[_Stepping, None]:
        amplitudes, key = inputs
        thermal: Scalar = 0.0
        if noise:
            thermal = noise * llg.layout.per_moment(1.0) ** 0.5 * jax.random.normal(key, m.shape, m.dtype)
        at_stage = [{name: values[stage] for name, values in amplitudes.items()} for stage in range(len(_STAGES))]
        demag = before.history[0], *before.ahead
        fields = [llg.with_applied(h + thermal, u) for h, u in zip(demag, at_stage, strict=True)]

        def rate(fraction: Scalar, m: Flat) -> Flat:
            stage = _STAGES.index(fraction)
            return llg.rate(m, fields[stage], at_stage[stage])

        after = renormalize(rk4(rate, before.m, dt))
        history = llg.demag_field(after), *before.history[:-1]
        return _Stepping(after, history, _extrapolated(history)), None

    def sample(
        before: tuple[Flat, History], inputs: tuple[Mapping[str, Array], Array]
    ) -> tuple[tuple[Flat, History], tuple[Array, Array]]:
        (m, history), (amplitudes, key) = before, inputs
        keys = jax.random.split(key, len(amplitudes["J"]))
        after, _ = jax.lax.scan(step, _Stepping(m, history, _extrapolated(history)), (amplitudes, keys))
        at_the_end = {name: values[-1, -1] for name, values in amplitudes.items()}
        energies = llg.energies(after.m, after.history[0], at_the_end)
        return (after.m, after.history), (llg.layout.unflatten(after.m), energies)

    return jax.lax.scan(sample, (m, history), (amplitudes, keys))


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
        self.drive, self.others = drive, others
        self.temperature = temperature
        self.key = jax.random.key(seed)
        self.restart(self.llg.layout.flatten(state["m"]))
        if "demag_history" in state:
            self.history = tuple(jnp.asarray(field) for field in state["demag_history"])
        self.steps = steps_per_sample(self.llg, thermal=temperature > 0, further=_strongest(device, drive))

    def restart(self, m: Flat) -> None:
        self.m = m.astype(jnp.float32)
        self.history = (jax.jit(LLG.demag_field)(self.llg, self.m),) * 4

    def _amplitudes(self, t: np.ndarray | float) -> Inputs:
        first, *others = (scaled(sample_drive(drive, t), self.llg.device) for drive in (self.drive, *self.others))
        return first | {f"J{number}": other["J"] for number, other in enumerate(others, 1)}

    def observe(self, sample: int) -> Frames:
        amplitudes = self._amplitudes(sample * SAMPLE_INTERVAL)
        energies = jax.jit(LLG.energies)(self.llg, self.m, self.history[0], amplitudes)
        return Frames(self.llg.layout.unflatten(self.m)[None], np.asarray(energies, float)[None] * self.llg.energy_unit)

    def advance(self, sample: int, count: int) -> Frames:
        samples = sample + np.arange(count)
        stages = (np.arange(self.steps)[:, None] + _STAGES) / self.steps
        amplitudes = self._amplitudes((samples[:, None, None] + stages) * SAMPLE_INTERVAL)
        dt = SAMPLE_INTERVAL / self.steps / self.llg.time_unit
        keys = jax.vmap(jax.random.fold_in, (None, 0))(self.key, samples.astype(np.uint32))
        noise = self.llg.thermal_strength(self.temperature, dt)
        (m, history), (frames, energies) = _advance(self.llg, self.m, self.history, amplitudes, keys, dt, noise)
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
        return {"m": np.asarray(self.llg.layout.unflatten(self.m)), "demag_history": np.stack(self.history)}
