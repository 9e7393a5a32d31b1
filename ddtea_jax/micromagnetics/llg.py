"""The Landau-Lifshitz-Gilbert equation with spin torque, in float32. Time is in units of 1/(γ μ0 Ms)."""

import math
from collections.abc import Callable, Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..devices.device import Device
from ..devices.grid import Grid
from ..devices.layout import Flat, Layout, cross
from ..drives.effective_fields import Applied, EffectiveField
from ..drives.inputs import INPUTS
from ..support.constants import BOLTZMANN
from ..support.small import Scalar, Vector, inner
from .energy import TERMS, Energy, energy_unit, field_unit, highest_frequency

Forcing = Mapping[str, Scalar]  # how much of each input acts, in its own scale
InputFields = Mapping[str, tuple[EffectiveField, ...]]  # the pushes of each


def renormalize(m: Flat) -> Flat:
    """One Newton step to |m| = 1, which is exact for the drift of one time step and keeps empty cells empty."""
    factor = 1.5 - 0.5 * (m[0] ** 2 + m[1] ** 2 + m[2] ** 2)
    return jnp.stack([m[i] * factor for i in range(3)])


def fields_of_inputs(device: Device, layout: Layout, names: Iterable[str]) -> InputFields:
    """Those that act, for the inputs of these names."""
    every = {name: INPUTS[name].fields(device, layout).values() for name in names}
    return {
        name: tuple(push for push in own if device.oersted or "oersted" not in push.factors)
        for name, own in every.items()
    }


class LLG(eqx.Module):
    """The terms of the equation for a device's material on any grid."""

    energy: Energy
    input_fields: InputFields
    device: Device = eqx.field(static=True)
    energy_unit: float = eqx.field(static=True)
    highest_frequency: float = eqx.field(static=True)

    def __init__(self, device: Device, grid: Grid, inputs: Iterable[str] = ()) -> None:
        self.device = jax.tree.map(float, device)
        self.energy = Energy(device, grid)
        self.energy_unit, self.highest_frequency = energy_unit(device, grid), highest_frequency(device, grid)
        self.input_fields = fields_of_inputs(self.device, self.layout, inputs)

    @property
    def layout(self) -> Layout:
        return self.energy.layout

    @property
    def field_unit(self) -> float:
        return field_unit(self.device)

    @property
    def time_unit(self) -> float:
        """1/(γ μ0 Ms), in s."""
        return 1 / (self.device.gamma * self.field_unit)

    def thermal_strength(self, temperature: float, dt: float) -> float:
        """The standard deviation √(2α kT / dt) of Brown's field when it is held for `dt`."""
        return math.sqrt(2 * self.device.damping * BOLTZMANN * temperature / self.energy_unit / dt)

    def demag_field(self, m: Flat) -> Flat:
        return self.layout.per_moment(self.energy.terms["demag"].field(m))

    def _pushed(self, m: Flat, forcing: Forcing, wanted: Callable[[EffectiveField], object]) -> Vector:
        """The sum of the wanted pushes' fields."""
        acting = [
            (forcing[name] / self.field_unit, push)
            for name, own in self.input_fields.items()
            for push in own
            if wanted(push)
        ]
        sizes, fields = [size for size, _ in acting], [push.field(m) for _, push in acting]
        return [inner(sizes, [field[i] for field in fields]) for i in range(3)]

    def with_applied(self, field: Flat, forcing: Forcing) -> Flat:
        """The field plus those pushes that do not depend on m."""
        applied = self._pushed(field, forcing, lambda push: isinstance(push, Applied))
        return jnp.stack([a + b for a, b in zip(field, applied, strict=True)])

    def rate(self, m: Flat, field: Flat, forcing: Forcing) -> Flat:
        """dm/dt = −(m × h + α m × (m × h)) / (1 + α²), where `field` holds the demagnetising and applied parts of h."""
        alpha = self.device.damping
        conservative = self.layout.per_moment(self.energy.field(m, without="demag")) + field
        others = self._pushed(m, forcing, lambda push: not isinstance(push, Applied))
        precession = cross(m, [conservative[i] + h for i, h in enumerate(others)])
        damping = cross(m, precession)
        return jnp.stack([(a + alpha * b) * (-1 / (1 + alpha**2)) for a, b in zip(precession, damping, strict=True)])

    def energies(self, m: Flat, demag_field: Flat, forcing: Forcing) -> Float[Array, " terms"]:
        """One for each of `TERMS`, in `energy_unit`. Each input's counts with its own kind."""

        def added(term: str) -> Array:
            pushed = self._pushed(m, forcing, lambda push: push.term == term)
            return -jnp.sum(inner(pushed, list(self.layout.weighted(m))), dtype=m.dtype) / (
                1 if term == "zeeman" else 2
            )

        return self.energy.energies(m, self.layout.weighted(demag_field)) + jnp.stack([*map(added, TERMS)])
