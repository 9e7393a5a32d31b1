"""What the rest of the package may ask of a texture."""

import abc
import math
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..devices.device import Device, saturation_field
from ..devices.grid import Grid
from ..devices.layout import Flat, Layout, largest_turn, normalized
from ..support.batching import Numbers
from ..support.errors import DDTEAError, require_sign, warn
from ..support.small import Scalar, Vector
from .names import require_safe

Signs = Mapping[str, int]  # which of a texture's mirror images is meant
UNRESOLVED_TURN = 1.88  # rad between neighbouring cells; beyond it a mesh holds no texture, but only a step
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
        coordinates: in conjugate pairs, such as (x, y), or a wall's position and angle.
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
        if not self.gyrates:
            raise DDTEAError(f"The texture {self.name!r} needs `limits`: a range (low, high) for each coordinate.")
        return [(own.min(), own.max()) for own in device.grid.positions / device.radius]

    def home(self, device: Device, signs: Signs) -> np.ndarray:
        """Coordinates near its rest, at which `guess` is good."""
        return np.zeros(2) if self.gyrates else np.mean(self.limits(device), axis=1)

    def offset(self, m: Flat, q: Array, device: Device, cells: Layout) -> Float[Array, " held"]:
        """A smooth function that vanishes when the texture in m has the coordinates q.

        Any entries beyond the coordinates' are held at zero too.
        """
        return self.wrapped(jnp.stack(list(self.measure(device, cells, m))) - q)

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
        home = self.home(device, _PLAIN)
        mx, my, _ = np.asarray(first_guess(self, device, cells, home, _PLAIN))[:, 0]
        angles = np.angle(np.asarray(cells.x[0] - home[0]) + 1j * np.asarray(cells.y[0] - home[1]))
        return max(range(-3, 4), key=lambda turns: abs(np.sum((mx + 1j * my) * np.exp(-1j * turns * angles))))

    def lowest_mode(self, device: Device) -> float:
        """About where the spin waves start that its coordinates leave out, in Hz. By default, the uniform mode's."""
        return device.gamma * abs(saturation_field(device)) / (2 * math.pi)

    def why_maps(self, device: Device) -> str | None:
        """What keeps its model in this device from being the paper's polynomials."""
        return f"the texture {self.name!r}"

    @property
    def gyrates(self) -> bool:
        """Whether it starts with a position in the plane."""
        return self.coordinates[:2] == POSITION

    def mirror(self, flips: Signs) -> np.ndarray:
        """The factors on mx, my and mz that flip each sign whose value in `flips` is −1."""
        return np.prod([(1, 1, 1), *(own for name, own in self.mirrors.items() if flips.get(name, 1) < 0)], axis=0)

    def wrapped(self, q: Numbers) -> Numbers:
        """With each periodic coordinate, along the last axis, between −π and π."""
        turn = np.reshape([2 * math.pi * one.periodic for one in self.coordinates], (1,) * (q.ndim - 1) + (-1,))
        return q - turn.astype(q.dtype) * (q / (2 * math.pi)).round() if turn.any() else q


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
    parts = texture.guess(device, cells, np.asarray(q), signs)
    return normalized(jnp.stack([cells.inside[0] * part for part in parts]).astype(cells.mask.dtype))


def widths(texture: Texture, device: Device, cells: Layout) -> np.ndarray:
    """The change of each coordinate that turns m by at most a radian."""
    home, spans = texture.home(device, _PLAIN), np.ptp(texture.limits(device), axis=1)
    here, *moved = (
        np.asarray(first_guess(texture, device, cells, home + step, _PLAIN)) for step in (0, *np.diag(1e-3 * spans))
    )
    return 1e-3 * spans / np.array([np.linalg.norm(m - here, axis=0).max() for m in moved])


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
    return np.ones(2) if texture.gyrates else (own := widths(texture, device, layout))[0] / own
