"""Everything that can drive a dot. The solver, the model, the drive file and the netlist all read this one table."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..devices.device import Device
from ..devices.layout import Layout
from ..support.constants import CURRENT_UNIT
from .pushes import Applied, Push, oersted, spin_torques

Pushes = Callable[[Device, Layout], dict[str, Push]]


class Input(NamedTuple):
    """One input.

    Attributes:
        keyword: its argument of `Drive`.
        unit: in SI.
        scale: what counts as 1 in the equation.
        pushes: the fields that this much of it exerts, by name.
    """

    keyword: str
    unit: str
    scale: float
    pushes: Pushes
    is_current: bool = False


def _current(device: Device, layout: Layout) -> dict[str, Push]:
    return spin_torques(device, layout) | {"oersted": oersted(device, layout)}


def _uniform_field(name: str, axis: int) -> Pushes:
    def pushes(device: Device, layout: Layout) -> dict[str, Push]:
        return {
            name: Applied(
                tuple(jnp.ones((), layout.mask.dtype) if i == axis else None for i in range(3)), factors=(name,)
            )
        }

    return pushes


INPUTS = {
    "J": Input("current", "A/m2", CURRENT_UNIT, _current, is_current=True),
    "Bx": Input("bx", "T", 1.0, _uniform_field("Bx", 0)),
    "By": Input("by", "T", 1.0, _uniform_field("By", 1)),
    "Bz": Input("bz", "T", 1.0, _uniform_field("Bz", 2)),
}


def scaled(values: np.ndarray) -> np.ndarray:
    """From SI values with the inputs along the last axis, to each in its own scale, in float32."""
    return (values / [one.scale for one in INPUTS.values()]).astype(np.float32)
