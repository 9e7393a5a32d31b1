"""A relaxed vortex with its core where it is wanted."""

import jax
import jax.numpy as jnp
import numpy as np

from ..devices.device import Device, cone
from ..devices.grid import Grid, Magnetization
from ..support.errors import DDTEAError
from .energy import Flat, cross, normalized
from .llg import LLG
from .tracking import Core, CoreStatus, track_core


def two_vortex_ansatz(device: Device, grid: Grid, position: complex, polarity: int, chirality: int) -> np.ndarray:
    """A vortex at `position` (in radii) with its image outside the disc, so that the rim carries no charge."""
    x, y = grid.positions / device.radius
    z = x + 1j * y
    angle = np.angle(1j * chirality * (z - position) * (1 - np.conj(position) * z))
    core = np.exp(-((np.abs(z - position) * device.radius / (1.3 * device.exchange_length)) ** 2))
    mz = cone(device) + (polarity - cone(device)) * core
    in_plane = np.sqrt(np.maximum(1 - mz**2, 0))
    return np.stack([in_plane * np.cos(angle), in_plane * np.sin(angle), mz]) * grid.mask


@jax.jit
def descend(llg: LLG, m: Magnetization, duration: float) -> Magnetization:
    """Follow the steepest descent of the energy, dm/dτ = −m × (m × h), for τ = `duration`."""
    step = 1.5 / llg.highest_frequency

    def downhill(_: int, m: Flat) -> Flat:
        m -= step * jnp.stack(cross(m, cross(m, llg.energy.field(m))))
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


def displaced_vortex(device: Device, s: float, polarity: int, chirality: int) -> np.ndarray:
    """A vortex at (sR, 0) whose core and spin waves have relaxed.

    The descent also pulls the core inwards, so it is kept short for a large s, and the ansatz is moved
    outwards until the core ends where it should.
    """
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
