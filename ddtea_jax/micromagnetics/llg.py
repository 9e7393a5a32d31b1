"""The Landau-Lifshitz-Gilbert equation with spin torque, by finite differences in float32.

Fields are in units of μ0 Ms and time is in units of 1/(γ μ0 Ms). Each layer is stored as one flat array with
an empty cell after every row, so that all four neighbours in the plane are plain shifts. Cells outside the
magnet hold m = 0, which gives free edges with no mask: m × m = 0 removes a cell's own part of the Laplacian.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..devices.device import Device, oersted_field, polarizer_direction, spin_torque_field, torque_efficiency
from ..devices.grid import Grid, Magnetization
from ..support.constants import BOLTZMANN, GAMMA, MU0
from .demag import Demag

Flat = Float[Array, "3 nz cells"]
Vector = Array | list[Array]  # as a list of components it compiles to one fused loop
Forcing = Float[Array, "4"]  # J in A/m², then Bx, By and Bz in T


def cross(a: Vector, b: Vector) -> list[Array]:
    return [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]


def dot(a: Flat, b: Flat) -> Float[Array, "1 nz cells"]:
    return (a[0] * b[0] + a[1] * b[1] + a[2] * b[2])[None]


def renormalize(m: Flat) -> Flat:
    """One Newton step to |m| = 1, which is exact for the drift of one time step and keeps empty cells empty."""
    factor = 1.5 - 0.5 * (m[0] ** 2 + m[1] ** 2 + m[2] ** 2)
    return jnp.stack([m[i] * factor for i in range(3)])


class LLG(eqx.Module):
    """The terms of the equation for a device's material on any grid."""

    demag: Demag
    oersted: Flat | None  # per A/m²
    mask: Float[Array, "nz ny nx"]
    # The parameters are compiled in, so that the terms that vanish cost nothing.
    device: Device = eqx.field(static=True)
    cell_size: tuple[float, float, float] = eqx.field(static=True)

    def __init__(self, device: Device, grid: Grid) -> None:
        self.device = jax.tree.map(float, device)
        self.cell_size = grid.cell_size
        self.demag = Demag(grid)
        self.mask = jnp.asarray(grid.mask, jnp.float32)
        field = np.stack([*oersted_field(*grid.positions), np.zeros(grid.mask.shape)])
        self.oersted = self.flatten(field / self.field_unit) if device.oersted else None

    @property
    def field_unit(self) -> float:
        """μ0 Ms, in T."""
        return MU0 * self.device.saturation_magnetization

    @property
    def time_unit(self) -> float:
        """1/(γ μ0 Ms), in s."""
        return 1 / (GAMMA * self.field_unit)

    @property
    def energy_unit(self) -> float:
        """μ0 Ms² times a cell's volume, in J."""
        return self.field_unit * self.device.saturation_magnetization * math.prod(self.cell_size)

    @property
    def couplings(self) -> list[float]:
        """The exchange coupling (l_ex / cell size)² along x, y and z."""
        return [(self.device.exchange_length / size) ** 2 for size in self.cell_size]

    @property
    def highest_frequency(self) -> float:
        """A bound on the fastest spin wave: the Laplacian's largest eigenvalue, plus 1 for demagnetisation."""
        counts = self.mask.shape[::-1]
        return 1 + sum(c * (2 + 2 * math.cos(math.pi / n)) for c, n in zip(self.couplings, counts, strict=True))

    def thermal_strength(self, temperature: float, dt: float) -> float:
        """The standard deviation √(2α kT / dt) of Brown's field when it is held for `dt`."""
        return math.sqrt(2 * self.device.damping * BOLTZMANN * temperature / self.energy_unit / dt)

    def flatten(self, m: Magnetization) -> Flat:
        return jnp.pad(jnp.asarray(m, jnp.float32), ((0, 0), (0, 0), (0, 0), (0, 1))).reshape(3, m.shape[1], -1)

    def unflatten(self, m: Flat) -> Float[Array, "3 nz ny nx"]:
        return m.reshape(3, *self.mask.shape[:2], -1)[..., :-1]

    def demag_field(self, m: Flat) -> Flat:
        return self.demag(m.reshape(3, *self.mask.shape[:2], -1)).reshape(m.shape)

    def exchange_field(self, m: Flat) -> Flat:
        """l_ex² ∇²m, less a part along m that exerts no torque."""
        cx, cy, cz = self.couplings
        nz, _, nx = self.mask.shape
        n = m.shape[-1]
        padded = jnp.pad(m, ((0, 0), (0, 0), (nx + 1, nx + 1)))
        left, right, below, above = (padded[..., nx + 1 + shift :][..., :n] for shift in (-1, 1, -nx - 1, nx + 1))
        field = cx * (left + right) + cy * (below + above)
        if nz == 2:
            return field + cz * m[:, ::-1]
        if nz > 2:
            layers = jnp.pad(m, ((0, 0), (1, 1), (0, 0)))
            return field + cz * (layers[:, 2:] + layers[:, :-2])
        return field

    def external_field(self, forcing: Forcing) -> Array:
        applied = forcing[1:, None, None] / self.field_unit
        return applied if self.oersted is None else applied + forcing[0] * self.oersted

    def torque_field(self, m: Flat, current: Array) -> list[Array]:
        """β (ε m × p + ε′ p): the field whose precession is Slonczewski's torque in Gilbert's form."""
        device = self.device
        p = polarizer_direction(self.device).tolist()

        def along(vector: list[float]) -> Array:
            return sum((c * m[i] for i, c in enumerate(vector) if c), jnp.zeros_like(m[0]))

        epsilon = torque_efficiency(device, 0.0 if device.slonczewski_lambda == 1 else along(p))
        m_cross_p = [along(row) for row in np.cross(np.eye(3), p).T.tolist()]
        beta = current * (spin_torque_field(device) / self.field_unit)
        return [beta * epsilon * m_cross_p[i] + beta * (device.epsilon_prime * p[i]) for i in range(3)]

    def rate(self, m: Flat, field: Flat, current: Array) -> Flat:
        """dm/dt = −(m × h + α m × (m × h)) / (1 + α²), where h is `field` plus exchange and spin torque."""
        alpha = self.device.damping
        conservative = self.exchange_field(m) + field
        precession = cross(m, [conservative[i] + h for i, h in enumerate(self.torque_field(m, current))])
        damping = cross(m, precession)
        return jnp.stack([(a + alpha * b) * (-1 / (1 + alpha**2)) for a, b in zip(precession, damping, strict=True)])

    def energies(self, m: Flat, demag_field: Flat, forcing: Forcing) -> Float[Array, "3"]:
        """The exchange, demagnetising and Zeeman energies, in `energy_unit`."""
        cells, exchange = self.unflatten(m), jnp.zeros((), m.dtype)
        for axis, coupling in zip((2, 1, 0), self.couplings, strict=True):
            bonds = jnp.diff(self.mask, axis=axis) == 0
            exchange += coupling / 2 * jnp.sum(jnp.where(bonds[None], jnp.diff(cells, axis=axis + 1) ** 2, 0))
        return jnp.stack([exchange, -jnp.sum(m * demag_field) / 2, -jnp.sum(m * self.external_field(forcing))])
