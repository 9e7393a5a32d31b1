"""The oscillator: its geometry, material and spin torque."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy.ndimage import binary_erosion

from ..support.constants import ELEMENTARY_CHARGE, HBAR, MU0
from ..support.errors import DDTEAError, is_traced, require, require_choice
from .grid import Grid
from .shapes import (
    SHAPES,
    Variations,
    as_rows,
    as_variations,
    equivalent_radius,
    grain_factors,
    shaped_grid,
)

MAX_CELLS = 2**24
MAX_CURRENT_DENSITY = 5e12  # A/m²; no junction survives more, so a current that gives more is in another unit

Current = TypeVar("Current")  # a number, an array or a waveform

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
    "anisotropy": (-1e7, 1e7, "in J/m³"),
    "polarizer_saturation_field": (0, 20, "in tesla (800 mT is 0.8)"),
    "resistance": (0, 1e7, "in ohms"),
    "tmr": (0, 10, "a fraction (80 % is 0.8)"),
}


def _between(low: float, high: float) -> Callable[[Any], Any]:
    return lambda value: (value >= low) & (value <= high)


def _triple(value: Any) -> tuple[Any, ...]:
    return tuple(x.item() if isinstance(x, np.generic) else x for x in np.ravel(np.asarray(value, object)))


def _components(value: Any) -> tuple[Any, ...]:
    return tuple(value) if is_traced(value) and np.shape(jnp.asarray(value)) == (3,) else _triple(value)


class Device(eqx.Module):
    """A free layer under a spin-polarised current, with its mesh. SI units throughout.

    Attributes:
        radius, thickness: R and h, in m. For another shape R is that of the disc of equal area, and is computed.
        saturation_magnetization: Ms, in A/m.
        exchange_stiffness: A, in J/m.
        damping: Gilbert's α.
        spin_polarization: the current's polarisation, which is twice mumax's efficiency ε at Λ = 1.
        cells: (nx, ny, nz) across the dot's bounding box. By default they are at most 0.75 exchange lengths wide and
            1.5 thick. `replace` keeps them, unless it is given `cells=()`.
        polarizer: the fixed layer's direction. With +z, a core of polarity P gyrates for P·J < 0.
        slonczewski_lambda, epsilon_prime: the torque's asymmetry Λ and its field-like part ε′.
        oersted: whether the current's own magnetic field acts.
        anisotropy, anisotropy_axis: K in J/m³ and the direction u, for the energy density −K (m·u)².
        bias_field: a static field (Bx, By, Bz), in T.
        polarizer_saturation_field: if given, in T, the bias tilts an in-plane `polarizer` to p_z = Bz over this.
        fixed_layer: "top" or "bottom". One below the free layer flips the torque, but not the Oersted field.
        resistance, tmr: the junction's R_P in Ω, and (R_AP − R_P)/R_P. Only voltages and powers need them.
        shape, size: "disc"; or "ellipse", "rectangle" or "mask", with the width and the height of its box in m.
        mask: for that shape, booleans with shape (ny, nx). Positions count from its centroid.
        variations: factors with shape (ny, nx) on "saturation_magnetization", "exchange_stiffness" or "anisotropy", as
            a dictionary. `with_grains` makes some.

    Example:
        >>> junction = dd.Device.feb_junction(bias_field=(0, 0, 0.4))
        >>> print(f"{junction.current_density(5e-3):.3g}")
        4.53e+10
    """

    _: dataclasses.KW_ONLY
    radius: float = 0.0
    thickness: float
    saturation_magnetization: float
    exchange_stiffness: float
    damping: float
    spin_polarization: float
    cells: tuple[int, int, int] = eqx.field(static=True, converter=_triple, default=())
    polarizer: tuple[float, float, float] = eqx.field(static=True, converter=_triple, default=(0.0, 0.0, 1.0))
    slonczewski_lambda: float = 1.0
    epsilon_prime: float = 0.0
    oersted: bool = eqx.field(static=True, default=False)
    anisotropy: float = 0.0
    anisotropy_axis: tuple[float, float, float] = eqx.field(static=True, converter=_triple, default=(0.0, 0.0, 1.0))
    bias_field: tuple[float, float, float] = eqx.field(converter=_components, default=(0.0, 0.0, 0.0))
    polarizer_saturation_field: float = 0.0
    fixed_layer: str = eqx.field(static=True, default="top")
    resistance: float = 0.0
    tmr: float = 0.0
    shape: str = eqx.field(static=True, default="disc")
    size: tuple[float, ...] = eqx.field(static=True, converter=_triple, default=())
    mask: tuple[str, ...] = eqx.field(static=True, converter=as_rows, default=())
    variations: Variations = eqx.field(static=True, converter=as_variations, default=())

    def __check_init__(self) -> None:
        require_choice("shape", self.shape, SHAPES)
        if self.shape != "disc":
            object.__setattr__(self, "radius", equivalent_radius(self.shape, self.size, self.mask))
        elif self.size or self.mask:
            raise DDTEAError("A disc has a radius, and no size or mask. Give another shape, or remove them.")
        for name, (low, high, meaning) in _RANGES.items():
            value = getattr(self, name)
            if not is_traced(value) and np.ndim(np.asarray(value, object)):
                raise DDTEAError(f"{name} must be one number, but got {value!r}.")
            require(name, value, f"{meaning}, from {low:g} to {high:g}", _between(low, high))
        if not self.cells:
            object.__setattr__(self, "cells", default_cells(self))
        if len(self.cells) != 3 or not all(isinstance(n, int | np.integer) and n > 0 for n in self.cells):
            raise DDTEAError(f"cells must be three positive integers [nx, ny, nz], but got {list(self.cells)}.")
        for name, rows in (*[("mask", self.mask)] * bool(self.mask), *self.variations):
            if (len(rows[0]), len(rows)) != self.cells[:2]:
                raise DDTEAError(f"The {name} has {len(rows[0])} by {len(rows)} cells, but cells = {list(self.cells)}.")
        if math.prod(self.cells) > MAX_CELLS:
            raise DDTEAError(f"cells = {list(self.cells)} is over the limit of {MAX_CELLS} cells. Use a coarser mesh.")
        for name in ("polarizer", "anisotropy_axis"):
            require(name, direction := getattr(self, name), "three numbers")
            if len(direction) != 3 or not any(direction):
                raise DDTEAError(f"{name} must be a direction such as [0, 0, 1], but got {list(direction)}.")
        expected = "[Bx, By, Bz] in tesla, at most 5 (300 mT is 0.3)"
        require("The bias field", self.bias_field, expected, lambda b: (abs(b) <= 5) & (b.shape == (3,)))
        if not is_traced(self.polarizer_saturation_field) and self.polarizer_saturation_field and self.polarizer[2]:
            raise DDTEAError("With a polarizer_saturation_field the bias sets p_z. Give a polarizer in the plane.")
        require_choice("side of the fixed layer", self.fixed_layer, ("top", "bottom"))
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

    @classmethod
    def feb_junction(cls, **changes: Any) -> "Device":
        """An FeB tunnel junction of 375 nm by 6 nm in 0.3 T. Its numbers are typical, and are not measured."""
        junction = cls(
            radius=187.5e-9,
            thickness=6e-9,
            saturation_magnetization=1.35e6,
            exchange_stiffness=2e-11,
            damping=0.008,
            spin_polarization=0.6,
            cells=(120, 120, 1),
            polarizer=(1, 0, 0),
            oersted=True,
            anisotropy=2e5,
            bias_field=(0, 0, 0.3),
            polarizer_saturation_field=1.0,
            resistance=36.0,
            tmr=1.0,
        )
        return junction.replace(**changes)

    def current_density(self, amperes: Current) -> Current:
        """A current in A, as a number, an array or a waveform, spread over the dot: the J in A/m² that drives it."""
        given: Any = np.asarray(amperes, float) if isinstance(amperes, list | tuple) else amperes
        if not is_traced((given, self.radius)):
            peak = given._bound() if hasattr(given, "_bound") else np.max(np.abs(given))
            if MAX_CURRENT_DENSITY < peak / np.min(self.area) < math.inf:
                raise DDTEAError(f"A current of {peak:.3g} A would destroy this dot. Is it in mA? 1 mA is 1e-3.")
        return given * (1 / self.area)

    def with_grains(self, size: float, *, seed: int = 0, **spreads: float) -> "Device":
        """A copy made of Voronoi grains with the mean diameter `size`, in m, each with its own Gaussian factors.

        Args:
            spreads: the relative standard deviation of saturation_magnetization, exchange_stiffness and anisotropy.

        Example:
            >>> granular = dd.Device.permalloy_disc().with_grains(20e-9, saturation_magnetization=0.03, seed=1)
        """
        return self.replace(variations=grain_factors(self.grid, size, spreads, seed))

    def replace(self, **changes: Any) -> "Device":
        """A copy with some attributes changed."""
        for name in changes:
            require_choice("attribute of a device", name, vars(self))
        return dataclasses.replace(self, **changes)

    @property
    def grid(self) -> Grid:
        if self.shape == "disc":
            return Grid.disc(self.radius, self.thickness, self.cells)
        return shaped_grid(self.shape, self.size, self.mask, self.thickness, self.cells)

    @property
    def area(self) -> float:
        """πR², in m²: a current in A over this is the current density."""
        return math.pi * self.radius**2

    @property
    def exchange_length(self) -> float:
        """l_ex = √(2A / μ0 Ms²), in m: about the core's radius."""
        return (2 * self.exchange_stiffness / MU0 / self.saturation_magnetization**2) ** 0.5


def default_cells(device: Device) -> tuple[int, int, int]:
    if is_traced((device.radius, device.thickness, device.exchange_length)):
        raise DDTEAError("A device whose numbers are being differentiated needs its `cells`, which then stay fixed.")
    nx, ny = (
        max(2 * math.ceil(side / (1.5 * device.exchange_length)), 24) for side in device.size or [2 * device.radius] * 2
    )
    if device.mask:
        nx, ny = len(device.mask[0]), len(device.mask)
    return nx, ny, math.ceil(device.thickness / (1.5 * device.exchange_length))


def outline(device: Device) -> np.ndarray:
    """Complex points on the rim, in m."""
    if device.shape == "disc":
        return device.radius * np.exp(2j * np.pi * np.arange(180) / 180)
    grid = device.grid
    x, y = grid.positions[:, 0, grid.mask[0] & ~binary_erosion(grid.mask[0])]
    corners = [complex(a * grid.cell_size[0], b * grid.cell_size[1]) / 2 for a in (-1, 1) for b in (-1, 1)]
    return np.add.outer(x + 1j * y, corners).ravel()


def polarizer_tilt(device: Device) -> tuple[Any, Any]:
    """The lengths of p in the plane and along z."""
    in_plane, z = np.array([math.hypot(*device.polarizer[:2]), device.polarizer[2]]) / math.hypot(*device.polarizer)
    if not in_plane:
        return 0.0, float(z)
    xp: Any = jnp if is_traced(device) else np
    saturation = device.polarizer_saturation_field
    z = xp.where(saturation > 0, xp.clip(device.bias_field[2] / xp.maximum(saturation, 1e-9), -1, 1), z)
    return xp.sqrt(xp.maximum(1 - z**2, 1e-30)), z


def polarizer_azimuth(device: Device) -> tuple[float, float]:
    angle = math.atan2(device.polarizer[1], device.polarizer[0])
    return round(math.cos(angle), 15), round(math.sin(angle), 15)


def polarizer_direction(device: Device) -> np.ndarray:
    (in_plane, z), (cos, sin) = polarizer_tilt(device), polarizer_azimuth(device)
    return np.array([in_plane * cos, in_plane * sin, z])


def is_tilted(device: Device) -> bool:
    return any(device.polarizer[:2])


def needs_maps(device: Device) -> str | None:
    """What robs the dot of the disc's symmetry, by more than a force that the polar model can add."""
    stiffness = 10 / 9 * MU0 * device.saturation_magnetization * device.thickness / device.radius
    reasons = {
        f"the shape {device.shape!r}": device.shape != "disc",
        "a material that varies": device.variations,
        "an anisotropy in the plane": device.anisotropy and any(device.anisotropy_axis[:2]),
        "a strong bias field in the plane": 2 * math.pi / 3 * math.hypot(*device.bias_field[:2]) > 0.09 * stiffness,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def is_axial(device: Device) -> bool:
    """Whether nothing but the mesh singles out a direction in the plane."""
    return not (is_tilted(device) or any(device.bias_field[:2]) or needs_maps(device))


def rotations(device: Device, grid: Grid) -> int:
    """How many of the turns by right angles about z leave the device as it is, on this mesh: 1, 2 or 4."""
    ux, uy, uz = device.anisotropy_axis if device.anisotropy else (0, 0, 1)
    if is_tilted(device) or any(device.bias_field[:2]) or device.variations or ((ux or uy) and uz):
        return 1
    return 4 if grid._maps_onto_itself(1) and not (ux or uy) else 2 if grid._maps_onto_itself(2) else 1


def spin_torque_field(device: Device) -> float:
    """β/J = ±ħ / (e Ms h), in T per A/m². Times the efficiency ε it is the paper's a_J."""
    side = 1 if device.fixed_layer == "top" else -1
    return side * HBAR / ELEMENTARY_CHARGE / (device.saturation_magnetization * device.thickness)


def saturation_field(device: Device) -> float:
    """About the perpendicular field that saturates the dot, in T: μ0 Ms N_z less the anisotropy field."""
    aspect, ms = device.thickness / device.radius, device.saturation_magnetization
    n_z = 1 / (1 + 1.13 * aspect)
    along_z = device.anisotropy_axis[2] ** 2 / np.sum(np.square(device.anisotropy_axis))
    return MU0 * ms * n_z - 2 * device.anisotropy / ms * along_z


def cone(device: Device) -> float:
    """About the mz = cos θ to which the bias tilts the vortex far from its core."""
    if (saturation := saturation_field(device)) <= 0:
        raise DDTEAError(
            f"An anisotropy of {device.anisotropy:.3g} J/m³ turns the dot perpendicular, so it holds no vortex. "
            f"It must stay below about {MU0 * device.saturation_magnetization**2 / 2:.2g} J/m³."
        )
    if abs(device.bias_field[2]) > 0.9 * saturation:
        raise DDTEAError(
            f"A bias field of {device.bias_field[2]:g} T all but saturates the dot, which takes about "
            f"{saturation:.2g} T, and leaves no vortex to follow. Fields are in tesla: 300 mT is 0.3."
        )
    return device.bias_field[2] / saturation


def torque_efficiency(device: Device, m_dot_p: Any) -> Any:
    """Slonczewski's ε = pol Λ² / (Λ² + 1 + (Λ² − 1) m·p)."""
    square = device.slonczewski_lambda**2
    return device.spin_polarization * square / (square + 1 + (square - 1) * m_dot_p)


def factors(device: Device, grid: Grid, name: str) -> np.ndarray:
    """By how much a material's number varies over the cells."""
    return np.broadcast_to(np.array(dict(device.variations).get(name, 1.0)), grid.mask.shape)


def require_resolved_core(device: Device) -> None:
    cell = max(device.grid.cell_size[:2])
    if cell > device.exchange_length:
        nx, ny = (math.ceil(side / (0.8 * device.exchange_length)) for side in device.size or [2 * device.radius] * 2)
        raise DDTEAError(
            f"The mesh is too coarse for the vortex core: cells of {cell * 1e9:.3g} nm are wider than the exchange "
            f"length, {device.exchange_length * 1e9:.3g} nm. "
            f"Use at least cells = [{nx}, {ny}, {device.cells[2]}]."
        )
