"""What the equilibrium of the package may ask of a texture."""

import abc
import math
from collections.abc import Mapping
from typing import ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..devices.device import Device, saturation_field
from ..devices.grid import Grid
from ..devices.layout import Flat, Layout, largest_turn, normalized
from ..support.arrays import Scalar
from ..support.errors import DDTEAError, require_sign, warn
from ..support.small import Vector, as_array
from .names import require_safe
from .symmetry import Axial, Planar, Symmetry

Signs = Mapping[str, int]  # which of a texture's mirror images is meant
UNRESOLVED_TURN = 1.88  # rad between neighbouring cells; beyond it a mesh holds no texture, but only a step
Coordinates = TypeVar("Coordinates", Array, np.ndarray)  # along the last axis
_PROBE = 1e-3  # of a coordinate's range: the step by which the slope of the first guess is taken
_UNKNOWN_WIDTH = 0.1  # of its limits, for a coordinate with which `guess` does not change
_WINDINGS = range(-3, 4)
_PLAIN = {"polarity": 1, "chirality": 1}


class Coordinate(NamedTuple):
    """A coordinate or an observable of a texture.

    Attributes:
        unit: one in "m" is in metres outside the equation, and in radii inside it. Any other is not scaled.
        periodic: whether it is an angle that may turn without end.
    """

    name: str
    unit: str = "m"
    periodic: bool = False

    def scale(self, device: Device) -> float:
        return device.radius if self.unit == "m" else 1.0


POSITION = (Coordinate("x"), Coordinate("y"))


class Texture(eqx.Module):
    """A kind of magnetic texture, with the coordinates q that describe it.

    A subclass needs a `name`, `guess` and `measure`. Unless its coordinates are a position, it also gives `coordinates`
    and `limits`. All lengths here are in units of the device's radius. `cells` has the positions `cells.x` and
    `cells.y`, and `cells.mean(values)` averages over the magnet.

    Attributes:
        coordinates: two or more. Conjugate pairs come first, such as (x, y), or a wall's position and angle. Any that
            have no partner only relax.
        observables: what `observe` gives.
        signs: the names of those that `guess` reads.
        mirrors: for any of its signs, the factors on mx, my and mz that flip it and leave q as it is.
    """

    name: ClassVar[str]
    coordinates: ClassVar[tuple[Coordinate, ...]] = POSITION
    observables: ClassVar[tuple[Coordinate, ...]] = ()
    signs: ClassVar[tuple[str, ...]] = ("polarity",)
    mirrors: ClassVar[Mapping[str, tuple[int, int, int]]] = {}
    has_ansatz: ClassVar[bool] = False  # whether `guess` is close enough to start from anywhere

    def __check_init__(self) -> None:
        coordinates, observables = ([one[:2] for one in part] for part in (self.coordinates, self.observables))
        require_safe(getattr(self, "name", "texture"), coordinates, observables)

    @abc.abstractmethod
    def guess(self, device: Device, cells: Layout, q: np.ndarray, signs: Signs) -> Vector:
        """A first guess of (mx, my, mz) in the cells. It need not be normalised."""

    @abc.abstractmethod
    def measure(self, device: Device, cells: Layout, m: Flat) -> Vector:
        """The coordinates of m, as a smooth JAX function."""

    def observe(self, device: Device, cells: Layout, m: Flat) -> Vector:
        """A value for each of `observables`."""
        return ()

    def polarity(self, device: Device, cells: Layout, m: Flat) -> Scalar:
        """That of the texture in m, or 0 once it is lost."""
        return 1

    def limits(self, device: Device) -> list[tuple[float, float]]:
        """The widest range of each coordinate that is worth a try."""
        limits = symmetry_of(self).position_limits(device)
        if len(limits) < len(self.coordinates):
            raise DDTEAError(f"The texture {self.name!r} needs `limits`: a range (low, high) for each coordinate.")
        return limits

    def home(self, device: Device, signs: Signs) -> np.ndarray:
        """The initial point of every search: coordinates near its equilibrium, at which `guess` is good."""
        size = symmetry_of(self).position_size
        others = [np.mean(self.limits(device)[i]) for i in range(size, len(self.coordinates))]
        return np.append(np.zeros(size), others)

    def offset(self, m: Flat, q: Array, device: Device, cells: Layout) -> Float[Array, " constraints"]:
        """The constraints: a smooth function that vanishes when the texture in m has the coordinates q.

        Any entries beyond the coordinates' are constrained to zero too.
        """
        return self.wrapped(as_array(self.measure(device, cells, m)) - q)

    def locate(self, m: Flat, device: Device, cells: Layout, grid: Grid) -> dict[str, Array]:
        """Its columns of a run's table, in SI units. Once it is lost they are NaN, and the signs 0."""
        polarity = jnp.asarray(self.polarity(device, cells, m), m.dtype)
        values = (*self.measure(device, cells, m), *self.observe(device, cells, m))
        found = zip((*self.coordinates, *self.observables), values, strict=True)
        columns = {one.name: jnp.where(polarity != 0, value * one.scale(device), jnp.nan) for one, value in found}
        return columns | {"polarity": polarity, "chirality": jnp.abs(polarity)}

    def require_fits(self, device: Device) -> None:
        """Refuse a mesh that is too coarse for it."""
        cells = Layout.of(device, device.grid)
        m = first_guess(self, device, cells, self.home(device, _PLAIN), _PLAIN)
        if largest_turn(m, cells) > UNRESOLVED_TURN:
            raise DDTEAError(
                f"The mesh is too coarse for a {self.name}: m turns too far from cell to cell. Use more cells."
            )

    def winding(self, device: Device, cells: Layout) -> int:
        """How often (mx, my) turns along a circle about it: 1 for a vortex or a skyrmion, and −1 for an antivortex."""
        centre = self.home(device, _PLAIN)
        mx, my, _ = first_guess(self, device, cells, centre, _PLAIN)[:, 0]
        x, y = np.asarray(cells.positions)[:, 0]
        angles = np.arctan2(y - centre[1], x - centre[0])
        return max(_WINDINGS, key=lambda turns: abs(np.sum((mx + 1j * my) * np.exp(-1j * turns * angles))))

    def lowest_mode(self, device: Device) -> float:
        """About where the spin waves start that its coordinates leave out, in Hz. By default, the uniform mode's."""
        return device.gamma * abs(saturation_field(device)) / (2 * math.pi)

    def why_maps(self, device: Device) -> str | None:
        """What breaks the disc's symmetry in this device, so that its model needs splines. None if nothing does."""
        return f"the texture {self.name!r}"

    @property
    def gyrates(self) -> bool:
        """Whether its first two coordinates are a position in the plane. By default they are if they are x and y."""
        return self.coordinates[:2] == POSITION

    def mirror(self, flips: Mapping[str, Scalar]) -> np.ndarray:
        """The factors on mx, my and mz that flip each sign whose value in `flips` is −1."""
        mirrors = [factors for name, factors in self.mirrors.items() if flips.get(name, 1) < 0]
        return np.prod([(1, 1, 1), *mirrors], axis=0)

    def wrapped(self, q: Coordinates) -> Coordinates:
        """With each periodic coordinate, along the last axis, between −π and π."""
        is_periodic = periodic_axes(self)
        if not is_periodic.any():
            return q
        periods = (2 * math.pi * is_periodic).astype(q.dtype).reshape((1,) * (q.ndim - 1) + (-1,))
        return q - periods * (q / (2 * math.pi)).round()


def symmetry_of(texture: Texture, device: Device | None = None) -> Symmetry:
    """From what the texture declares, by `gyrates`, and in a device from what both declare, by `why_maps`."""
    if not texture.gyrates:
        return Symmetry()
    return Planar() if device is None or texture.why_maps(device) else Axial()


def has_axial_symmetry(texture: Texture, device: Device) -> bool:
    return isinstance(symmetry_of(texture, device), Axial)


def require_position(texture: Texture, what: str) -> None:
    if not texture.gyrates:
        raise DDTEAError(f"{what} needs a texture that gyrates, which a {texture.name} does not. Use `predict`.")


def periodic_axes(texture: Texture) -> np.ndarray:
    return np.array([coordinate.periodic for coordinate in texture.coordinates])


def warn_of_unused_signs(texture: Texture, **signs: ArrayLike | None) -> None:
    """Of those that a caller gave, and that the texture does not have."""
    for name, sign in signs.items():
        if sign is not None and name not in texture.signs:
            warn(f"A {texture.name} has no {name}, so that argument has no effect. Leave it out.")


def chosen_signs(texture: Texture, polarity: int, chirality: int) -> dict[str, int]:
    """From the arguments of a function that makes states. Their defaults are +1 and −1."""
    require_sign("polarity", polarity)
    require_sign("chirality", chirality)
    signs, defaults = {"polarity": int(polarity), "chirality": int(chirality)}, {"polarity": 1, "chirality": -1}
    warn_of_unused_signs(texture, **{name: sign for name, sign in signs.items() if sign != defaults[name]})
    return signs


def first_guess(texture: Texture, device: Device, cells: Layout, q: np.ndarray, signs: Signs) -> Flat:
    """On the host. The texture is handed JAX's arrays, as in all its other methods."""
    parts = texture.guess(device, jax.device_put(cells), np.asarray(q), signs)
    (inside,) = jax.device_get(cells).inside
    return normalized(np.stack([inside * np.asarray(part) for part in parts]).astype(inside.dtype))


def widths(texture: Texture, device: Device, cells: Layout) -> np.ndarray:
    """The change of each coordinate that turns m by at most a radian."""
    centre = texture.home(device, _PLAIN)
    spans = np.ptp(texture.limits(device), axis=1).astype(float)
    steps = _PROBE * spans

    def guess(q: np.ndarray) -> np.ndarray:
        return np.asarray(first_guess(texture, device, cells, q, _PLAIN))

    here = guess(centre)
    turns = np.array([np.linalg.norm(guess(centre + move) - here, axis=0).max() for move in np.diag(steps)])
    return np.divide(steps, turns, out=_UNKNOWN_WIDTH * spans, where=turns > 0)


def wall_width(device: Device) -> float:
    """Δ = √(A/K_eff) in radii, where K_eff is the anisotropy along z less a thin film's."""
    effective = -saturation_field(device) * device.saturation_magnetization / 2
    if effective <= 0:
        raise DDTEAError(
            f"This texture needs a perpendicular dot, and an anisotropy of {device.anisotropy:.3g} J/m³ leaves m in "
            f"the plane. It must exceed about {device.anisotropy - effective:.2g} J/m³, along z. Walls in the plane, "
            "such as head-to-head ones, are not supported yet."
        )
    return (device.exchange_stiffness / effective) ** 0.5 / device.radius


def metric_of(texture: Texture, device: Device, layout: Layout) -> np.ndarray:
    """Factors on the coordinates, after which a like step in any of them changes m about as much."""
    size = symmetry_of(texture).position_size  # a position keeps the plane's metric
    if size == len(texture.coordinates):
        return np.ones(size)
    scales = widths(texture, device, layout)
    return np.append(np.ones(size), scales[0] / scales[size:])
