"""The oscillator: its geometry, material and spin torque."""

import dataclasses
import math
from collections.abc import Mapping, Sequence, Sized
from typing import Any, TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import ArrayLike

from ..support.constants import GAMMA, MU0
from ..support.errors import Condition, DDTEAError, is_traced, require, require_choice, warn
from .grid import Grid
from .shapes import (
    SHAPES,
    Polarizer,
    Rows,
    Variations,
    as_polarizer,
    as_profile,
    as_rows,
    as_variations,
    equivalent_radius,
    grain_factors,
    require_direction,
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
    "gamma": (5e10, 1e12, "in rad/(s T) (a free electron has 1.76e11; OOMMF's 2.21e5 is μ0 times that)"),
    "dmi": (-0.02, 0.02, "in J/m² (3 mJ/m² is 3e-3)"),
    "nonadiabaticity": (-2, 2, "Zhang and Li's ξ"),
    "spin_hall_angle": (-20, 20, "a fraction (10 % is 0.1)"),
    "polarizer_angle": (-7, 7, "in radians"),
    "contact_radius": (0, 1e-4, "in metres (60 nm is 60e-9)"),
    "free_layer_thickness": (0, 1e-6, "in metres (10 nm is 10e-9)"),
}
USUAL_INPUTS = ("J", "Bx", "By")  # which every model has
# How far an input may reach, in SI units.
LARGEST_INPUTS = {"J": 1e14, "Jx": 1e14, "Jy": 1e14, "Bx": 2, "By": 2, "Bz": 2, "K": 1e7, "D": 0.02}


def _between(low: float, high: float) -> Condition:
    return lambda value: (value >= low) & (value <= high)


def _triple(value: ArrayLike) -> tuple[float, ...]:
    return tuple(x.item() if isinstance(x, np.generic) else x for x in np.ravel(np.asarray(value, object)))


def _components(value: ArrayLike) -> tuple[float, ...]:
    is_a_traced_vector = is_traced(value) and jnp.asarray(value).shape == (3,)
    return tuple(cast(Sequence[float], value)) if is_a_traced_vector else _triple(value)


def _as_ranges(ranges: Mapping[str, Sequence[float]]) -> tuple[tuple[str, tuple[float, float]], ...]:
    spellings = {name.lower(): name for name in LARGEST_INPUTS}
    given = {spellings.get(name.lower(), name): ends for name, ends in dict(ranges).items()}
    for name, ends in given.items():
        require_choice("input", name, LARGEST_INPUTS)
        require(f"The range of {name}", ends, "[low, high]", lambda ends: ends.shape == (2,) and ends[0] < ends[1])
        require(f"The range of {name}", ends, "in SI units", _between(-LARGEST_INPUTS[name], LARGEST_INPUTS[name]))
    return tuple((name, (float(given[name][0]), float(given[name][1]))) for name in LARGEST_INPUTS if name in given)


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
        gamma: the gyromagnetic ratio, in rad/(s T).
        dmi: the interfacial D in J/m², for the energy density D (mz ∇·m − m·∇mz).
        polarizer: the fixed layer's direction. With +z, a core of polarity P gyrates for P·J < 0. One that varies is an
            array with shape (3, ny, nx), what `read_ovf` returns, or "vortex", which lies `polarizer_angle` ahead of
            the radial direction.
        contact_radius, contact_center: J flows only inside this circle, in m from the dot's centre.
        current_profile: or else factors on J with shape (ny, nx).
        nonadiabaticity: ξ of the Zhang-Li torque, which the currents in the plane, Jx and Jy, exert.
        spin_hall_angle: if given, Jx and Jy flow under the dot, and act as a polariser along ẑ × j. They then exert a
            Zhang-Li torque too only if `nonadiabaticity` is given.
        free_layer_thickness: the thickness by which Slonczewski's torque is divided, if that is not the dot's.
        ranges: (low, high) for each input that a model must cover, as a dictionary. Every model has J, Bx and By, and
            gains any of Jx, Jy, Bz, K and D that are named here.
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
    spin_polarization: float = 0.0
    cells: tuple[int, int, int] = eqx.field(static=True, converter=_triple, default=())
    polarizer: Polarizer = eqx.field(static=True, converter=as_polarizer, default=(0.0, 0.0, 1.0))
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
    gamma: float = GAMMA
    dmi: float = 0.0
    polarizer_angle: float = math.pi / 2
    contact_radius: float = eqx.field(static=True, default=0.0)
    contact_center: tuple[float, float] = eqx.field(static=True, converter=_triple, default=(0.0, 0.0))
    current_profile: Rows = eqx.field(static=True, converter=as_profile, default=())
    nonadiabaticity: float = 0.0
    spin_hall_angle: float = 0.0
    free_layer_thickness: float = eqx.field(static=True, default=0.0)
    ranges: tuple[tuple[str, tuple[float, float]], ...] = eqx.field(static=True, converter=_as_ranges, default=())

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
        for name, rows in patterns_of(self).items():
            if (len(rows[0]), len(rows)) != self.cells[:2]:
                raise DDTEAError(f"The {name} has {len(rows[0])} by {len(rows)} cells, but cells = {list(self.cells)}.")
        if math.prod(self.cells) > MAX_CELLS:
            raise DDTEAError(f"cells = {list(self.cells)} is over the limit of {MAX_CELLS} cells. Use a coarser mesh.")
        require_direction("anisotropy_axis", self.anisotropy_axis)
        expected = "[Bx, By, Bz] in tesla, at most 5 (300 mT is 0.3)"
        require("The bias field", self.bias_field, expected, lambda b: (abs(b) <= 5) & (b.shape == (3,)))
        in_plane = self.polarizer == "vortex" or not self.polarizer[2]
        if not is_traced(self.polarizer_saturation_field) and self.polarizer_saturation_field and not in_plane:
            raise DDTEAError("With a polarizer_saturation_field the bias sets p_z. Give a polarizer in the plane.")
        require_choice("side of the fixed layer", self.fixed_layer, ("top", "bottom"))
        if not isinstance(self.oersted, bool):
            raise DDTEAError(f"oersted must be true or false, but got {self.oersted!r}.")
        _require_a_path_for_the_current(self)
        _warn_of_contradictions(self)

    @classmethod
    def permalloy_disc(cls, **changes: object) -> "Device":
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
    def feb_junction(cls, **changes: object) -> "Device":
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
        """A current in A, as a number, an array or a waveform, spread over its `area`: the J in A/m² that drives it."""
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
        if "radius" in changes and (shape := changes.get("shape", self.shape)) != "disc":
            warn(f"The radius has no effect, because that of the shape {shape!r} is computed. Change its size.")
        return dataclasses.replace(self, **changes)

    @property
    def grid(self) -> Grid:
        if self.shape == "disc":
            return Grid.disc(self.radius, self.thickness, self.cells)
        return shaped_grid(self.shape, self.size, self.mask, self.thickness, self.cells)

    @property
    def area(self) -> float:
        """Of the dot or its contact, in m²: a current in A over this is the current density."""
        if self.current_profile:
            inside = shaped_grid(self.shape, self.size or (1, 1), self.mask, 1, self.cells).mask[0]
            return math.pi * self.radius**2 * float(np.array(self.current_profile)[inside].mean())
        return math.pi * (self.contact_radius or self.radius) ** 2

    @property
    def exchange_length(self) -> float:
        """l_ex = √(2A / μ0 Ms²), in m: about the core's radius."""
        return (2 * self.exchange_stiffness / MU0 / self.saturation_magnetization**2) ** 0.5


def patterns_of(device: Device) -> dict[str, Sequence[Sized]]:
    """All that is given cell by cell, as rows."""
    patterns: dict[str, Sequence[Sized]] = {
        "mask": device.mask,
        "current_profile": device.current_profile,
        **dict(device.variations),
    }
    if np.ndim(device.polarizer) == 3:
        patterns["polarizer"] = np.asarray(device.polarizer)[0].tolist()
    return {name: rows for name, rows in patterns.items() if rows}


def _require_a_path_for_the_current(device: Device) -> None:
    require("contact_center", device.contact_center, "[x, y] in metres", lambda r: (r.shape == (2,)) & (abs(r) < 1e-4))
    if device.contact_radius and device.current_profile:
        raise DDTEAError("Give a contact_radius or a current_profile, but not both.")
    if any(device.contact_center) and not device.contact_radius:
        raise DDTEAError("A contact_center needs a contact_radius, in metres.")
    if device.contact_radius and not is_traced((device.radius, device.thickness)):
        x, y = device.grid.positions[:, device.grid.mask] - np.array(device.contact_center)[:, None]
        if np.hypot(x, y).min() > device.contact_radius:
            raise DDTEAError("The contact covers no cell of the dot. Its centre counts from the dot's, in metres.")
        dx, dy, _ = device.grid.cell_size
        covered = np.sum(np.hypot(x, y) <= device.contact_radius) * dx * dy
        whole_cells = math.pi * max(device.contact_radius - math.hypot(dx, dy) / 2, 0) ** 2  # the least that it covers
        if covered < 0.95 * whole_cells or device.contact_radius > 1.001 * device.radius:
            warn(
                f"The contact, of radius {device.contact_radius:.3g} m, is wider than the dot or juts over its edge. "
                "Amperes count through the whole circle, so part of them misses the dot. For a current through all of "
                "it, give no contact."
            )


def _warn_of_contradictions(device: Device) -> None:
    for name, value in (("K", device.anisotropy), ("D", device.dmi)):
        low, high = dict(device.ranges).get(name, (-math.inf, math.inf))
        if not is_traced(value) and not low <= value <= high:
            warn(
                f"The range of {name}, from {low:g} to {high:g}, leaves out the device's own {value:g}, about which a "
                f"model is made. {name} is a whole value and not a change, so give a range around {value:g}."
            )
    has_anisotropy = is_traced(device.anisotropy) or device.anisotropy != 0 or "K" in dict(device.ranges)
    if "anisotropy" in dict(device.variations) and not has_anisotropy:
        warn("The anisotropy's variations are factors on K, which is zero, so they have no effect. Give an anisotropy.")
    angle = device.polarizer_angle
    is_given = not is_traced(angle) and not np.allclose(angle, math.pi / 2, rtol=1e-6)  # float32 rounds the default
    if is_given and device.polarizer != "vortex":
        warn("polarizer_angle has no effect without polarizer = 'vortex'. A uniform one is a direction [px, py, pz].")


def default_cells(device: Device) -> tuple[int, int, int]:
    if is_traced((device.radius, device.thickness, device.exchange_length)):
        raise DDTEAError("A device whose numbers are being differentiated needs its `cells`, which then stay fixed.")
    nx, ny = (
        max(2 * math.ceil(side / (1.5 * device.exchange_length)), 24) for side in device.size or [2 * device.radius] * 2
    )
    for rows in patterns_of(device).values():
        nx, ny = len(rows[0]), len(rows)
    return nx, ny, math.ceil(device.thickness / (1.5 * device.exchange_length))


def outline(device: Device) -> np.ndarray:
    """Complex points on the rim, in m."""
    if device.shape == "disc":
        return device.radius * np.exp(2j * np.pi * np.arange(180) / 180)
    grid = device.grid
    x, y = grid.positions[:, 0, grid.mask[0] & ~scipy.ndimage.binary_erosion(grid.mask[0])]
    corners = [complex(a * grid.cell_size[0], b * grid.cell_size[1]) / 2 for a in (-1, 1) for b in (-1, 1)]
    return np.add.outer(x + 1j * y, corners).ravel()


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
