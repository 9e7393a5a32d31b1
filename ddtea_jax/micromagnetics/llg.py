"""The Landau-Lifshitz-Gilbert equation with spin torque, in float32. Time is in units of 1/(γ μ0 Ms)."""

import math
from collections.abc import Callable, Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..devices.device import Device
from ..devices.grid import Grid
from ..devices.layout import Components, Flat, Layout, cross
from ..drives.effective_fields import EffectiveField, as_flat
from ..drives.inputs import INPUTS
from ..support.arrays import Scalar
from ..support.constants import BOLTZMANN
from ..support.small import Vector, as_array, inner, total
from .energy import TERMS, Energy, energy_unit, field_unit, highest_frequency

Amplitudes = Mapping[str, Scalar]  # how much of each input acts, in its scale
InputFields = Mapping[str, tuple[EffectiveField, ...]]  # the effective fields of each


def renormalize(m: Components) -> Flat:
    """One Newton step to |m| = 1, which is exact for the drift of one time step and keeps empty cells empty."""
    factor = 1.5 - 0.5 * (m[0] ** 2 + m[1] ** 2 + m[2] ** 2)
    return jnp.stack([m[i] * factor for i in range(3)])


def fields_of_inputs(device: Device, layout: Layout, names: Iterable[str]) -> InputFields:
    """Those that act, for the inputs of these names."""
    acting = {}
    for name in names:
        fields = INPUTS[name].fields(device, layout).values()
        acting[name] = tuple(field for field in fields if device.oersted or "oersted" not in field.factors)
    return acting


def total_fields(device: Device, layout: Layout, names: Iterable[str], m: Flat) -> dict[str, Flat]:
    """The whole effective field on m of one scaled unit of each input, in tesla."""
    totals = {}
    for name, fields in fields_of_inputs(device, layout, names).items():
        totals[name] = sum((as_flat(field.field(m), layout) for field in fields), 0 * m)
    return totals


class LLG(eqx.Module):
    """The terms of the equation for a device's material on any grid. Devices on one mesh share their code."""

    energy: Energy
    input_fields: InputFields
    device: Device
    energy_unit: float
    highest_frequency: float

    def __init__(self, device: Device, grid: Grid, inputs: Iterable[str] = ()) -> None:
        self.device = jax.tree.map(float, device)
        self.energy = Energy(device, grid)
        self.energy_unit = energy_unit(device, grid)
        self.highest_frequency = highest_frequency(device, grid)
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
        """The standard deviation √(2α kT / dt) of Brown's field when it lasts for `dt`."""
        return math.sqrt(2 * self.device.damping * BOLTZMANN * temperature / self.energy_unit / dt)

    def demag_field(self, m: Flat) -> Flat:
        return self.layout.per_moment(self.energy.terms["demag"].field(m))

    def _input_field(self, m: Flat, amplitudes: Amplitudes, is_wanted: Callable[[EffectiveField], bool]) -> Vector:
        """The sum of some of the inputs' effective fields."""
        sizes, vectors = [], []
        for name, fields in self.input_fields.items():
            for field in filter(is_wanted, fields):
                sizes.append(amplitudes[name] / self.field_unit)
                vectors.append(field.field(m))
        return [inner(sizes, [vector[i] for vector in vectors]) for i in range(3)]

    def with_applied(self, field: Flat, amplitudes: Amplitudes) -> Flat:
        """The field plus those of the inputs that do not depend on m."""
        applied = self._input_field(field, amplitudes, lambda field: not field.depends_on_m)
        return as_array(total(field, applied))

    def rate(self, m: Flat, field: Flat, amplitudes: Amplitudes) -> Flat:
        return jnp.stack(self.rate_by_components(m, field, amplitudes))

    def rate_by_components(self, m: Flat, field: Flat, amplitudes: Amplitudes) -> Components:
        """dm/dt = −(m × h + α m × (m × h)) / (1 + α²), where `field` holds the demagnetising and applied parts of h."""
        alpha = self.device.damping
        conservative = self.layout.per_moment(self.energy.field(m, without="demag")) + field
        of_the_inputs = self._input_field(m, amplitudes, lambda field: field.depends_on_m)
        precession = cross(m, [conservative[i] + of_the_inputs[i] for i in range(3)])
        damping = cross(m, precession)
        return [(a + alpha * b) * (-1 / (1 + alpha**2)) for a, b in zip(precession, damping, strict=True)]

    def energies(self, m: Flat, demag_field: Flat, amplitudes: Amplitudes) -> Float[Array, " terms"]:
        """One for each of `TERMS`, in `energy_unit`. Each input's counts with the term of its kind."""

        def of_the_inputs(term: str) -> Array:
            field = self._input_field(m, amplitudes, lambda field: field.term == term)
            share = 1 if term == "zeeman" else 0.5  # a field that is linear in m has half of −m·h
            return -share * jnp.sum(inner(field, list(self.layout.weighted(m))), dtype=m.dtype)

        of_the_device = self.energy.energies(m, self.layout.weighted(demag_field))
        return of_the_device + jnp.stack([of_the_inputs(term) for term in TERMS])
