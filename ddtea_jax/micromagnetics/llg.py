"""The Landau-Lifshitz-Gilbert equation with spin torque, in float32. Time is in units of 1/(γ μ0 Ms)."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..devices.device import Device, oersted_field, polarizer_direction, spin_torque_field, torque_efficiency
from ..devices.grid import Grid, Magnetization
from ..support.constants import BOLTZMANN, GAMMA
from .energy import TERMS, Energy, Flat, cross, energy_unit, field_unit, highest_frequency

Forcing = Float[Array, "4"]  # J in A/m², then Bx, By and Bz in T


def renormalize(m: Flat) -> Flat:
    """One Newton step to |m| = 1, which is exact for the drift of one time step and keeps empty cells empty."""
    factor = 1.5 - 0.5 * (m[0] ** 2 + m[1] ** 2 + m[2] ** 2)
    return jnp.stack([m[i] * factor for i in range(3)])


class LLG(eqx.Module):
    """The terms of the equation for a device's material on any grid."""

    energy: Energy
    oersted: Flat | None  # per A/m²
    # The parameters are compiled in, so that the torques that vanish cost nothing.
    device: Device = eqx.field(static=True)
    energy_unit: float = eqx.field(static=True)
    highest_frequency: float = eqx.field(static=True)

    def __init__(self, device: Device, grid: Grid) -> None:
        self.device = jax.tree.map(float, device)
        self.energy = Energy(device, grid)
        self.energy_unit, self.highest_frequency = energy_unit(device, grid), highest_frequency(device, grid)
        field = np.stack([*oersted_field(*grid.positions), np.zeros(grid.mask.shape)])
        self.oersted = self.flatten(field / self.field_unit) if device.oersted else None

    @property
    def field_unit(self) -> float:
        return field_unit(self.device)

    @property
    def time_unit(self) -> float:
        """1/(γ μ0 Ms), in s."""
        return 1 / (GAMMA * self.field_unit)

    def thermal_strength(self, temperature: float, dt: float) -> float:
        """The standard deviation √(2α kT / dt) of Brown's field when it is held for `dt`."""
        return math.sqrt(2 * self.device.damping * BOLTZMANN * temperature / self.energy_unit / dt)

    def flatten(self, m: Magnetization) -> Flat:
        return self.energy.flatten(m)

    def unflatten(self, m: Flat) -> Float[Array, "3 nz ny nx"]:
        return self.energy.unflatten(m)

    def demag_field(self, m: Flat) -> Flat:
        return self.energy.terms["demag"].field(m)

    def external_field(self, forcing: Forcing) -> Array:
        applied = forcing[1:, None, None] / self.field_unit
        return applied if self.oersted is None else applied + forcing[0] * self.oersted

    def torque_field(self, m: Flat, current: Array) -> list[Array]:
        """β (ε m × p + ε′ p): the field whose precession is Slonczewski's torque in Gilbert's form."""
        device = self.device
        p = polarizer_direction(device).round(12).tolist()

        def along(vector: list[float]) -> Array:
            return sum((c * m[i] for i, c in enumerate(vector) if c), jnp.zeros_like(m[0]))

        epsilon = torque_efficiency(device, 0.0 if device.slonczewski_lambda == 1 else along(p))
        m_cross_p = [along(row) for row in np.cross(np.eye(3), p).T.tolist()]
        beta = current * (spin_torque_field(device) / self.field_unit)
        return [beta * epsilon * m_cross_p[i] + beta * (device.epsilon_prime * p[i]) for i in range(3)]

    def rate(self, m: Flat, field: Flat, current: Array) -> Flat:
        """dm/dt = −(m × h + α m × (m × h)) / (1 + α²), where `field` holds the demagnetising and applied parts of h."""
        alpha = self.device.damping
        conservative = self.energy.field(m, without="demag") + field
        precession = cross(m, [conservative[i] + h for i, h in enumerate(self.torque_field(m, current))])
        damping = cross(m, precession)
        return jnp.stack([(a + alpha * b) * (-1 / (1 + alpha**2)) for a, b in zip(precession, damping, strict=True)])

    def energies(self, m: Flat, demag_field: Flat, forcing: Forcing) -> Float[Array, " terms"]:
        """One for each of `TERMS`, in `energy_unit`. The drive's fields count with the bias."""
        applied = -jnp.sum(m * self.external_field(forcing))
        return self.energy.energies(m, demag_field).at[TERMS.index("zeeman")].add(applied)
