"""Everything that can drive a dot. The solver, the model and the netlist all read this table."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..devices.device import USUAL_INPUTS, Device
from ..devices.layout import Layout
from ..support.arrays import in_precision
from ..support.constants import ANISOTROPY_UNIT, CURRENT_UNIT, DMI_UNIT
from .effective_fields import Applied, EffectiveField, anisotropy, dmi, oersted, spin_torques, torques_in_plane

Inputs = dict[str, np.ndarray]  # values in SI units, by name
FieldsOfInput = Callable[[Device, Layout], dict[str, EffectiveField]]


class Input(NamedTuple):
    """One input.

    Attributes:
        keyword: its argument of `Drive`.
        unit: in SI.
        scale: what counts as 1 in the equation.
        fields: the fields that this much of it exerts, by name.
        attribute: the device's number that it replaces, if any. Only the difference then acts.
    """

    keyword: str
    unit: str
    scale: float
    fields: FieldsOfInput
    is_current: bool = False
    attribute: str | None = None

    def undriven_value(self, device: Device) -> float:
        """Its value in the undriven device."""
        return getattr(device, self.attribute) if self.attribute else 0.0


def _current(device: Device, layout: Layout) -> dict[str, EffectiveField]:
    return spin_torques(device, layout) | {"oersted": oersted(device, layout)}


def _uniform_field(name: str, axis: int) -> FieldsOfInput:
    def fields(device: Device, layout: Layout) -> dict[str, EffectiveField]:
        one = in_precision(1, layout.mask.dtype)
        unit_vector = tuple(one if i == axis else None for i in range(3))
        return {name: Applied(unit_vector, factors=(name,))}

    return fields


INPUTS = {
    "J": Input("current", "A/m2", CURRENT_UNIT, _current, is_current=True),
    "Bx": Input("bx", "T", 1.0, _uniform_field("Bx", 0)),
    "By": Input("by", "T", 1.0, _uniform_field("By", 1)),
    "Bz": Input("bz", "T", 1.0, _uniform_field("Bz", 2)),
    "Jx": Input("jx", "A/m2", CURRENT_UNIT, functools.partial(torques_in_plane, "Jx", 0), is_current=True),
    "Jy": Input("jy", "A/m2", CURRENT_UNIT, functools.partial(torques_in_plane, "Jy", 1), is_current=True),
    "K": Input("anisotropy", "J/m3", ANISOTROPY_UNIT, anisotropy, attribute="anisotropy"),
    "D": Input("dmi", "J/m2", DMI_UNIT, dmi, attribute="dmi"),
}
FIELD = ("Bx", "By", "Bz")


def inputs_of(device: Device) -> list[str]:
    """Those that its model has."""
    return [name for name in INPUTS if name in USUAL_INPUTS or name in dict(device.ranges)]


def scaled(values: Inputs, device: Device) -> Inputs:
    """How much of each acts, in its scale and in float32."""
    changes = {name: whole - INPUTS[name].undriven_value(device) for name, whole in values.items()}
    return {name: (change / INPUTS[name].scale).astype(np.float32) for name, change in changes.items()}


def acting(table: Mapping[str, np.ndarray], device: Device) -> Inputs:
    """The inputs among a table's columns that ever differ from the undriven device's."""
    given = {name: table[name] for name in INPUTS if name in table}
    return {
        name: values
        for name, values in given.items()
        if not np.allclose(values, INPUTS[name].undriven_value(device), 1e-6, 0)
    }
