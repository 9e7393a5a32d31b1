"""The embedded solver: Runge-Kutta steps with one demagnetising field each."""

import functools
import math
from collections.abc import Mapping, Sequence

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
from ..support.errors import DDTEAError
from ..support.numerics import rk4
from .backend import SAMPLE_INTERVAL, Frames, SolverState
from .llg import LLG, Forcing, InputFields, renormalize

History = tuple[Flat, ...]  # the demagnetising field now, and one, two and three steps ago

# The cubic through the history, half a step and a whole step ahead. A straight line is not accurate enough,
# and a field that skips steps lets short spin waves grow.
_EXTRAPOLATION = ((35 / 16, -35 / 16, 21 / 16, -5 / 16), (4.0, -6.0, 4.0, -1.0))


def steps_per_sample(llg: LLG, thermal: bool = False, further: float = 0.0) -> int:
    """The fewest steps with which the scheme is stable and accurate, with a `further` field in T."""
    # RK4 is stable up to ω dt = 2.83 without damping and 2.61 with any. Near that limit it damps the shortest
    # spin waves, which would cool a thermal run.
    reach = 1.0 if thermal else 2.7 if llg.device.damping <= 0.1 else 2.5
    highest = llg.highest_frequency + further / llg.field_unit
    # The extrapolation needs the precession in the demagnetising field itself well resolved.
    longest = min(reach / highest, 0.18 / max(1, (math.hypot(*llg.device.bias_field) + further) / llg.field_unit))
    return math.ceil(SAMPLE_INTERVAL / llg.time_unit / longest)


def _strongest(device: Device, drive: Drive) -> float:
    """By how many tesla the drive can raise the anisotropy field, if its waveform tells."""
    bound = drive.anisotropy._bound() if drive.anisotropy else math.inf
    return 2 * max(bound - abs(device.anisotropy), 0) / device.saturation_magnetization if bound < math.inf else 0.0


@functools.partial(jax.jit, static_argnames=("dt", "noise"))
def _advance(
    llg: LLG,
    m: Flat,
    history: History,
    forcing: Mapping[str, Float[Array, "samples steps 3"]],
    keys: Array,
    dt: float,
    noise: float,
) -> tuple[tuple[Flat, History], tuple[Array, Array]]:
    def ahead(history: History) -> list[Flat]:
        return [sum(w * h for w, h in zip(row, history, strict=True)) for row in _EXTRAPOLATION]  # type: ignore[misc]

    def step(carry: tuple, inputs: tuple[Forcing, Array]) -> tuple[tuple, None]:
        (m, history, extrapolated), (forcing, key) = carry, inputs
        thermal = noise * llg.layout.per_moment(1.0) ** 0.5 * jax.random.normal(key, m.shape, m.dtype) if noise else 0.0
        stages = [{name: own[stage] for name, own in forcing.items()} for stage in range(3)]
        fields = [llg.with_applied(h + thermal, f) for h, f in zip((history[0], *extrapolated), stages, strict=True)]
        m = renormalize(rk4(lambda part, m: llg.rate(m, fields[int(2 * part)], stages[int(2 * part)]), m, dt))
        history = (llg.demag_field(m), *history[:-1])
        # The extrapolated fields are carried, so that XLA computes them once and not in every stage.
        return (m, history, ahead(history)), None

    def sample(carry: tuple[Flat, History], inputs: tuple[Forcing, Array]) -> tuple[tuple, tuple]:
        forcing, key = inputs
        keys = jax.random.split(key, len(forcing["J"]))
        (m, history, _), _ = jax.lax.scan(step, (*carry, ahead(carry[1])), (forcing, keys))
        last = {name: own[-1, -1] for name, own in forcing.items()}
        return (m, history), (llg.layout.unflatten(m), llg.energies(m, history[0], last))

    return jax.lax.scan(sample, (m, history), (forcing, keys))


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
        columns: InputFields | None = None,
    ) -> None:
        """Further dots on the grid have the currents of `others`. The `columns` say what J, J1, J2, … push."""
        self.llg = LLG(device, grid, waveforms_of(drive))
        if columns:
            self.llg = eqx.tree_at(lambda llg: llg.input_fields, self.llg, {**self.llg.input_fields, **columns})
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

    def _forcing(self, t: np.ndarray | float) -> Inputs:
        own, *others = (scaled(sample_drive(drive, t), self.llg.device) for drive in (self.drive, *self.others))
        return own | {f"J{number}": other["J"] for number, other in enumerate(others, 1)}

    def observe(self, sample: int) -> Frames:
        forcing = self._forcing(sample * SAMPLE_INTERVAL)
        energies = jax.jit(LLG.energies)(self.llg, self.m, self.history[0], forcing)
        return Frames(self.llg.layout.unflatten(self.m)[None], np.asarray(energies, float)[None] * self.llg.energy_unit)

    def advance(self, sample: int, count: int) -> Frames:
        samples = sample + np.arange(count)
        stages = (np.arange(self.steps)[:, None] + [0, 0.5, 1]) / self.steps
        forcing = self._forcing((samples[:, None, None] + stages) * SAMPLE_INTERVAL)
        dt = SAMPLE_INTERVAL / self.steps / self.llg.time_unit
        keys = jax.vmap(jax.random.fold_in, (None, 0))(self.key, samples.astype(np.uint32))
        noise = self.llg.thermal_strength(self.temperature, dt)
        (m, history), (frames, energies) = _advance(self.llg, self.m, self.history, forcing, keys, dt, noise)
        if not np.isfinite(energies).all():
            given = sample_drive(self.drive, samples * SAMPLE_INTERVAL).items()
            peaks = ", ".join(f"{name} = {np.abs(own).max():.3g} {INPUTS[name].unit}" for name, own in given)
            raise DDTEAError(
                f"The solver became unstable after t = {sample * SAMPLE_INTERVAL:.4g} s, under up to {peaks}. "
                "Check that the current density is in A/m² and the field in tesla."
            )
        self.m, self.history = m, history
        return Frames(frames, np.asarray(energies, float) * self.llg.energy_unit)

    def state(self) -> SolverState:
        return {"m": np.asarray(self.llg.layout.unflatten(self.m)), "demag_history": np.stack(self.history)}
