"""The micromagnetic solver against plain RK4 in JAX, with the demagnetising field at every stage."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ddtea_jax as dd
from ddtea_jax.devices.torques import spin_torque_field
from ddtea_jax.micromagnetics.backend import SAMPLE_INTERVAL
from ddtea_jax.micromagnetics.demag import demag_tensor
from ddtea_jax.micromagnetics.initial import displaced_vortex
from ddtea_jax.micromagnetics.jax_backend import JaxBackend
from ddtea_jax.support.constants import GAMMA, MU0

from .harness import contest

CURRENT = -9e10


def plain_solver(device: dd.Device, dt: float, steps: int) -> Callable[[jax.Array], jax.Array]:
    """What one would write first: float32, padded FFTs in the plane, a sum over layers, and one compiled loop."""
    grid = device.grid
    alpha = device.damping
    nx, ny, nz = device.cells
    unit = MU0 * device.saturation_magnetization
    h = dt * GAMMA * unit
    a_j = CURRENT * spin_torque_field(device) * device.spin_polarization / 2 / unit

    def transform(a: int, b: int) -> jax.Array:
        tensor = np.roll(np.pad(demag_tensor(grid, a, b), ((0, 0), (0, 1), (0, 1))), (1 - ny, 1 - nx), (1, 2))
        return jnp.asarray(-np.fft.rfft2(tensor)[np.arange(nz) - np.arange(nz)[:, None] + nz - 1], jnp.complex64)

    kernel = [[transform(a, b) for b in range(3)] for a in range(3)]
    cx, cy, cz = ((device.exchange_length / size) ** 2 for size in grid.cell_size)

    def cross(a: Any, b: Any) -> jax.Array:
        return jnp.stack([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])

    def rate(m: jax.Array) -> jax.Array:
        spectrum = jnp.fft.rfft2(m, (2 * ny, 2 * nx))
        mixed = jnp.stack([sum(row[b][z] * spectrum[b, z] for b in range(3) for z in range(nz)) for row in kernel])
        p = jnp.pad(m, ((0, 0), (1, 1), (1, 1), (1, 1)))
        field = jnp.fft.irfft2(mixed)[..., :ny, :nx] + a_j * jnp.stack([m[1], -m[0], jnp.zeros_like(m[0])])
        field += cx * (p[:, 1:-1, 1:-1, 2:] + p[:, 1:-1, 1:-1, :-2]) + cy * (
            p[:, 1:-1, 2:, 1:-1] + p[:, 1:-1, :-2, 1:-1]
        )
        torque = cross(m, field + cz * (p[:, 2:, 1:-1, 1:-1] + p[:, :-2, 1:-1, 1:-1]) if nz > 1 else field)
        return -(torque + alpha * cross(m, torque)) / (1 + alpha**2)

    def step(_: int, m: jax.Array) -> jax.Array:
        k1 = rate(m)
        k2 = rate(m + h / 2 * k1)
        k3 = rate(m + h / 2 * k2)
        m += h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(m + h * k3))
        return m * jax.lax.rsqrt(m[0] ** 2 + m[1] ** 2 + m[2] ** 2 + 1e-30)

    return jax.jit(lambda m: jax.lax.fori_loop(0, steps, step, m))


def one_mesh(cells: tuple[int, int, int], samples: int) -> dict[str, Any]:
    device = dd.Device.permalloy_disc(cells=cells)
    duration = samples * SAMPLE_INTERVAL
    start = displaced_vortex(device, 0.3, 1, -1)
    solver = JaxBackend(device, device.grid, dd.Drive(CURRENT), {"m": start})
    state, steps = (solver.m, solver.history), samples * solver.steps

    def ours() -> Any:
        solver.m, solver.history = state
        return solver.advance(0, samples).m[-1]

    def position(m: Any) -> complex:
        core = dd.track_core(m, device.grid)
        return complex(core.x, core.y) / device.radius

    exact = position(plain_solver(device, duration / steps / 2, 2 * steps)(start))

    def error(m: Any) -> float:
        return abs(position(m) - exact)

    plain = plain_solver(device, duration / steps, steps)
    report = contest(ours, lambda: plain(start), error, 1e-4, 8)
    per_ns = {name: report[name]["seconds"] / duration * 1e-9 for name in ("ours", "peer")}
    return report | {"seconds_per_ns": per_ns}


def llg() -> dict[str, Any]:
    """The error is the core's distance, in radii, from that of plain RK4 at half the step."""
    meshes = {"50 x 50 x 1": one_mesh((50, 50, 1), 100), "100 x 100 x 2": one_mesh((100, 100, 2), 6)}
    return {"ratio": min(mesh["ratio"] for mesh in meshes.values()), "cases": meshes}
