"""The oscillator: its geometry, material and spin torque."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from ..support.constants import ELEMENTARY_CHARGE, HBAR, MU0
from ..support.errors import DDTEAError, is_traced, require, require_choice
from .grid import Grid

MAX_CELLS = 2**24

# What each number may be: wide enough for any real device, narrow enough to catch a wrong unit.
_RANGES = {
    "radius": (5e-9, 1e-4, "in metres (100 nm is 100e-9)"),
    "thickness": (1e-10, 1e-6, "in metres (10 nm is 10e-9)"),
    "saturation_magnetization": (1e4, 5e6, "in A/m (Permalloy has 8e5)"),
    "exchange_stiffness": (1e-13, 1e-9, "in J/m (Permalloy has 1.07e-11)"),
    "damping": (1e-5, 1, "the Gilbert constant"),
    "spin_polarization": (0, 1, "a fraction (20 % is 0.2)"),
    "slonczewski_lambda": (1e-2, 100, "Slonczewski's Λ"),
    "epsilon_prime": (-1, 1, "the field-like efficiency ε′"),
}


def _between(low: float, high: float) -> Callable[[Any], Any]:
    return lambda value: (value >= low) & (value <= high)


def _triple(value: Any) -> tuple[Any, ...]:
    return tuple(x.item() if isinstance(x, np.generic) else x for x in np.ravel(np.asarray(value, object)))


class Device(eqx.Module):
    """A circular free layer under a spin-polarised current, with its mesh. SI units throughout.

    Attributes:
        radius, thickness: R and h, in m.
        saturation_magnetization: Ms, in A/m.
        exchange_stiffness: A, in J/m.
        damping: Gilbert's α.
        spin_polarization: the current's polarisation, which is twice mumax's efficiency ε at Λ = 1.
        cells: (nx, ny, nz) across the disc's bounding box.
        polarizer: the fixed layer's direction. With +z, a core of polarity P gyrates for P·J < 0.
        slonczewski_lambda, epsilon_prime: the torque's asymmetry Λ and its field-like part ε′.
        oersted: whether the current's own magnetic field acts.
    """

    _: dataclasses.KW_ONLY
    radius: float
    thickness: float
    saturation_magnetization: float
    exchange_stiffness: float
    damping: float
    spin_polarization: float
    cells: tuple[int, int, int] = eqx.field(static=True, converter=_triple)
    polarizer: tuple[float, float, float] = eqx.field(static=True, converter=_triple, default=(0.0, 0.0, 1.0))
    slonczewski_lambda: float = 1.0
    epsilon_prime: float = 0.0
    oersted: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        for name, (low, high, meaning) in _RANGES.items():
            value = getattr(self, name)
            if not is_traced(value) and np.ndim(np.asarray(value, object)):
                raise DDTEAError(f"{name} must be one number, but got {value!r}.")
            require(name, value, f"{meaning}, from {low:g} to {high:g}", _between(low, high))
        if len(self.cells) != 3 or not all(isinstance(n, int | np.integer) and n > 0 for n in self.cells):
            raise DDTEAError(f"cells must be three positive integers [nx, ny, nz], but got {list(self.cells)}.")
        if math.prod(self.cells) > MAX_CELLS:
            raise DDTEAError(f"cells = {list(self.cells)} is over the limit of {MAX_CELLS} cells. Use a coarser mesh.")
        require("polarizer", self.polarizer, "three numbers")
        if len(self.polarizer) != 3 or not any(self.polarizer):
            raise DDTEAError(f"polarizer must be a direction such as [0, 0, 1], but got {list(self.polarizer)}.")
        if not isinstance(self.oersted, bool):
            raise DDTEAError(f"oersted must be true or false, but got {self.oersted!r}.")

    @classmethod
    def permalloy_disc(cls, **changes: Any) -> "Device":
        """The paper's disc (R = 100 nm, h = 10 nm) on 4 nm cells. The paper's mesh is `cells=(100, 100, 2)`."""
        disc = cls(
            radius=100e-9,
            thickness=10e-9,
            saturation_magnetization=8e5,
            exchange_stiffness=1.07e-11,
            damping=0.01,
            spin_polarization=0.2,
            cells=(50, 50, 1),
        )
        return disc.replace(**changes)

    def replace(self, **changes: Any) -> "Device":
        """A copy with some attributes changed."""
        for name in changes:
            require_choice("attribute of a device", name, vars(self))
        return dataclasses.replace(self, **changes)

    @property
    def grid(self) -> Grid:
        return Grid.disc(self.radius, self.thickness, self.cells)

    @property
    def area(self) -> float:
        """πR², in m²: a current in A over this is the current density."""
        return math.pi * self.radius**2

    @property
    def exchange_length(self) -> float:
        """l_ex = √(2A / μ0 Ms²), in m: about the core's radius."""
        return (2 * self.exchange_stiffness / MU0 / self.saturation_magnetization**2) ** 0.5


def polarizer_direction(device: Device) -> np.ndarray:
    return np.array(device.polarizer) / np.linalg.norm(device.polarizer)


def spin_torque_field(device: Device) -> float:
    """β/J = ħ / (e Ms h), in T per A/m². Times the efficiency ε it is the paper's a_J."""
    return HBAR / ELEMENTARY_CHARGE / (device.saturation_magnetization * device.thickness)


def torque_efficiency(device: Device, m_dot_p: Any) -> Any:
    """Slonczewski's ε = pol Λ² / (Λ² + 1 + (Λ² − 1) m·p)."""
    square = device.slonczewski_lambda**2
    return device.spin_polarization * square / (square + 1 + (square - 1) * m_dot_p)


def oersted_field(x: Any, y: Any) -> tuple[Any, Any]:
    """B/J = μ0/2 (−y, x) inside a long cylindrical conductor, in T per A/m²."""
    return -MU0 / 2 * y, MU0 / 2 * x


def require_resolved_core(device: Device) -> None:
    cell = 2 * device.radius / min(device.cells[:2])
    if cell > device.exchange_length:
        enough = math.ceil(2 * device.radius / (0.8 * device.exchange_length))
        raise DDTEAError(
            f"The mesh is too coarse for the vortex core: cells of {cell * 1e9:.3g} nm are wider than the exchange "
            f"length, {device.exchange_length * 1e9:.3g} nm. "
            f"Use at least cells = [{enough}, {enough}, {device.cells[2]}]."
        )
