"""A relaxed vortex with its core where it is wanted."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..devices.device import Device, cone, needs_maps
from ..devices.grid import Grid, Magnetization
from ..devices.rigid_vortex import RigidVortex
from ..support.errors import DDTEAError
from .energy import Flat, cross, normalized
from .llg import LLG
from .tracking import Core, CoreStatus, track_core


def two_vortex_ansatz(device: Device, grid: Grid, position: complex, polarity: int, chirality: int) -> np.ndarray:
    """A vortex at `position` (in radii) with its image outside the disc, so that the rim carries no charge."""
    x, y = grid.positions / device.radius
    z = x + 1j * y
    if device.shape != "disc":  # as if it were an ellipse
        z = z.real / (2 * x[grid.mask].std()) + 1j * z.imag / (2 * y[grid.mask].std())
    angle = np.angle(1j * chirality * (z - position) * (1 - np.conj(position) * z))
    core = np.exp(-((np.abs(z - position) * device.radius / (1.3 * device.exchange_length)) ** 2))
    mz = cone(device) + (polarity - cone(device)) * core
    in_plane = np.sqrt(np.maximum(1 - mz**2, 0))
    return np.stack([in_plane * np.cos(angle), in_plane * np.sin(angle), mz]) * grid.mask


@jax.jit
def descend(llg: LLG, m: Magnetization, duration: float, field: Any = 0.0) -> Magnetization:
    """Follow the steepest descent of the energy, dm/dτ = −m × (m × h), for τ = `duration`, with a further `field`."""
    step = 1.5 / llg.highest_frequency

    def downhill(_: int, m: Flat) -> Flat:
        m -= step * jnp.stack(cross(m, cross(m, llg.per_moment(llg.energy.field(m)) + field)))
        return normalized(m)

    return llg.unflatten(jax.lax.fori_loop(0, jnp.ceil(duration / step).astype(int), downhill, llg.flatten(m)))


def require_vortex(device: Device, core: Core, polarity: int, s: float) -> None:
    """Say why relaxing a vortex at `s` did not leave one."""
    if core.polarity == polarity:
        return
    if polarity * device.bias_field[2] < 0 and core.polarity:
        raise DDTEAError(
            f"The bias field of {device.bias_field[2]:g} T reverses a core of polarity {polarity:+d}. "
            "Use the other polarity, or a weaker field."
        )
    fix = (
        f"a weaker bias field than {list(device.bias_field)} T" if any(device.bias_field) else "a wider or thicker dot"
    )
    raise DDTEAError(
        f"This dot holds no vortex at s = {s:g}: relaxing one left {CoreStatus(int(core.status)).meaning}. "
        f"Start nearer the centre, or use {fix}."
    )


def displaced_vortex(device: Device, s: float, polarity: int, chirality: int, *, from_rest: bool = False) -> np.ndarray:
    """A vortex at (sR, 0) whose core and spin waves have relaxed. `from_rest` counts s from where it would rest.

    The descent also pulls the core inwards, so it is kept short for a large s, and the ansatz is moved
    outwards until the core ends where it should.
    """
    if needs_maps(device):
        return _held_vortex(device, s, polarity, chirality, from_rest)
    grid = device.grid
    llg, start = LLG(device, grid), s
    for _ in range(4):
        ansatz = two_vortex_ansatz(device, grid, start, polarity, chirality)
        m = descend(llg, ansatz, 2 + 30 * (1 - s) ** 3)
        core = track_core(m, grid)
        require_vortex(device, core, polarity, s)
        reached = float(core.x) / device.radius
        if abs(reached - s) <= 5e-4 or reached <= 0:
            break
        start *= s / reached
    return np.asarray(m)


def _held_vortex(device: Device, s: float, polarity: int, chirality: int, from_rest: bool) -> np.ndarray:
    """A dot with no ansatz of its own is relaxed, and a field in the plane then pulls its core into place."""
    grid, radius = device.grid, device.radius
    llg, stiffness = LLG(device, grid), RigidVortex.of(device, polarity).k0
    pull = 2 / 3 * np.pi * device.saturation_magnetization * device.thickness * llg.field_unit
    relaxation = pull / stiffness * radius / device.exchange_length  # about the core's own time in this descent

    def relaxed(m: Any, field: complex, duration: float) -> tuple[Any, complex]:
        m = descend(llg, m, duration, np.array([field.real, field.imag, 0], np.float32)[:, None, None])
        require_vortex(device, core := track_core(m, grid), polarity, s)
        return m, complex(core.x, core.y) / radius

    m, core = relaxed(two_vortex_ansatz(device, grid, 0, polarity, chirality), 0j, 1.5 * relaxation)
    target, field = s + from_rest * core, 0j
    for _ in range(8):
        if abs(target - core) < 2e-3:
            break
        field += -1j * chirality * (target - core) * 0.8 * stiffness / pull
        m, core = relaxed(m, field, relaxation)
    return np.asarray(m)
