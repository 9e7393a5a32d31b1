"""A relaxed vortex with its core where it is wanted."""

import jax
import jax.numpy as jnp
import numpy as np

from ..devices.device import Device
from ..devices.grid import Grid, Magnetization
from ..support.errors import DDTEAError
from .llg import LLG, Flat, cross, dot
from .tracking import CoreStatus, track_core


def two_vortex_ansatz(device: Device, grid: Grid, position: complex, polarity: int, chirality: int) -> np.ndarray:
    """A vortex at `position` (in radii) with its image outside the disc, so that the rim carries no charge."""
    x, y = grid.positions / device.radius
    z = x + 1j * y
    angle = np.angle(1j * chirality * (z - position) * (1 - np.conj(position) * z))
    mz = polarity * np.exp(-((np.abs(z - position) * device.radius / (1.3 * device.exchange_length)) ** 2))
    in_plane = np.sqrt(1 - mz**2)
    return np.stack([in_plane * np.cos(angle), in_plane * np.sin(angle), mz]) * grid.mask


@jax.jit
def descend(llg: LLG, m: Magnetization, duration: float) -> Magnetization:
    """Follow the steepest descent of the energy, dm/dτ = −m × (m × h), for τ = `duration`."""
    step = 1.5 / llg.highest_frequency

    def downhill(_: int, m: Flat) -> Flat:
        m -= step * jnp.stack(cross(m, cross(m, llg.exchange_field(m) + llg.demag_field(m))))
        return m * jax.lax.rsqrt(dot(m, m) + 1e-20)

    return llg.unflatten(jax.lax.fori_loop(0, jnp.ceil(duration / step).astype(int), downhill, llg.flatten(m)))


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
        if core.status != CoreStatus.FOUND:
            raise DDTEAError(
                f"This disc holds no vortex at s = {s:g}: relaxing one left {CoreStatus(int(core.status)).meaning}. "
                "Start nearer the centre, or use a wider or thicker disc."
            )
        reached = float(core.x) / device.radius
        if abs(reached - s) <= 5e-4 or reached <= 0:
            break
        start *= s / reached
    return np.asarray(m)
