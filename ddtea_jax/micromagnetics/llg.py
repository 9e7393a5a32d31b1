"""The Landau-Lifshitz-Gilbert equation with spin torque, in float32. Time is in units of 1/(γ μ0 Ms)."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..devices.device import (
    Device,
    oersted_field,
    oersted_profile,
    polarizer_direction,
    spin_torque_field,
    torque_efficiency,
)
from ..devices.grid import Grid, Magnetization
from ..support.constants import BOLTZMANN, GAMMA
from .energy import TERMS, Energy, Flat, cross, energy_unit, field_unit, highest_frequency, weighted

Forcing = Float[Array, " 3+dots"]  # J in A/m², then Bx, By and Bz in T, then the J of any further dots


def renormalize(m: Flat) -> Flat:
    """One Newton step to |m| = 1, which is exact for the drift of one time step and keeps empty cells empty."""
    factor = 1.5 - 0.5 * (m[0] ** 2 + m[1] ** 2 + m[2] ** 2)
    return jnp.stack([m[i] * factor for i in range(3)])


def _weighted(forcing: Forcing, parts: Array) -> Array:
    """The sum over the dots of J times their part."""
    return sum((forcing[3 + dot] * parts[dot] for dot in range(1, len(parts))), forcing[0] * parts[0])


class LLG(eqx.Module):
    """The terms of the equation for a device's material on any grid."""

    energy: Energy
    oersted: Float[Array, "dots 3 nz cells"] | None  # per A/m²
    regions: Float[Array, "dots nz cells"] | None  # the cells of each dot, if there are several
    # The parameters are compiled in, so that the torques that vanish cost nothing.
    device: Device = eqx.field(static=True)
    energy_unit: float = eqx.field(static=True)
    highest_frequency: float = eqx.field(static=True)

    def __init__(self, device: Device, grid: Grid, centres: np.ndarray | None = None) -> None:
        """With `centres`, in m, the grid holds a copy of the dot at each, with a current of its own."""
        self.device = jax.tree.map(float, device)
        self.energy = Energy(device, grid)
        self.energy_unit, self.highest_frequency = energy_unit(device, grid), highest_frequency(device, grid)
        x, y = grid.positions[:, None] - (np.zeros((1, 2)) if centres is None else centres).T[..., None, None, None]
        beyond = 1 if centres is None else np.maximum((x**2 + y**2) / device.radius**2, 1)  # a wire's field falls there
        field = np.stack([*oersted_field(x / beyond, y / beyond), 0 * x], axis=1)
        if centres is None:
            field[0, :2] = oersted_profile(device, grid)
        self.oersted = self.flatten(field / self.field_unit) if device.oersted else None
        self.regions = None if centres is None else self.flatten(np.hypot(x, y) <= device.radius * (1 + 1e-9))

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
        return self.per_moment(self.energy.terms["demag"].field(m))

    def per_moment(self, x: Any) -> Any:
        """Over each cell's share of Ms."""
        return x if self.energy.weight is None else x / jnp.where(self.energy.weight > 0, self.energy.weight, 1)

    def external_field(self, forcing: Forcing) -> Array:
        applied = forcing[1:4, None, None] / self.field_unit
        return applied if self.oersted is None else applied + _weighted(forcing, self.oersted)

    def current(self, forcing: Forcing) -> Array:
        return forcing[0] if self.regions is None else _weighted(forcing, self.regions)

    def torque_field(self, m: Flat, current: Array) -> list[Array]:
        """β (ε m × p + ε′ p): the field whose precession is Slonczewski's torque in Gilbert's form."""
        device = self.device
        p = polarizer_direction(device).round(12).tolist()

        def along(vector: list[float]) -> Array:
            return sum((c * m[i] for i, c in enumerate(vector) if c), jnp.zeros_like(m[0]))

        epsilon = torque_efficiency(device, 0.0 if device.slonczewski_lambda == 1 else along(p))
        m_cross_p = [along(row) for row in np.cross(np.eye(3), p).T.tolist()]
        beta = current * (spin_torque_field(device) / self.field_unit)
        beta = beta if self.energy.weight is None else self.per_moment(beta)[0]
        return [beta * epsilon * m_cross_p[i] + beta * (device.epsilon_prime * p[i]) for i in range(3)]

    def rate(self, m: Flat, field: Flat, current: Array) -> Flat:
        """dm/dt = −(m × h + α m × (m × h)) / (1 + α²), where `field` holds the demagnetising and applied parts of h."""
        alpha = self.device.damping
        conservative = self.per_moment(self.energy.field(m, without="demag")) + field
        precession = cross(m, [conservative[i] + h for i, h in enumerate(self.torque_field(m, current))])
        damping = cross(m, precession)
        return jnp.stack([(a + alpha * b) * (-1 / (1 + alpha**2)) for a, b in zip(precession, damping, strict=True)])

    def energies(self, m: Flat, demag_field: Flat, forcing: Forcing) -> Float[Array, " terms"]:
        """One for each of `TERMS`, in `energy_unit`. The drive's fields count with the bias."""
        applied = -jnp.sum(weighted(m, self.energy.weight) * self.external_field(forcing))
        return self.energy.energies(m, weighted(demag_field, self.energy.weight)).at[TERMS.index("zeeman")].add(applied)
