"""The skyrmion: a round domain in a perpendicular dot. It may gyrate, or breathe."""

from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..devices.device import Device
from ..devices.layout import Flat, Layout
from ..support.arrays import Scalar
from ..support.small import Vector
from .texture import Coordinate, Signs, Texture, wall_width

_FIRST_RADII = 0.15, 0.3  # of the dot's: a first guess neither collapses nor touches the rim
_FULL_CORE = 0.8  # the w that its centre must reach
_AT_THE_RIM = 0.5  # the w there, at which its wall has reached the rim
_INNER_PART = 0.8  # of the dot's radius, beyond which the tilt is the rim's
_STEEPNESS = 16  # of the smooth cut-off there
_LARGEST_RADIUS = 0.5  # of a breathing skyrmion, so that its wall stays in that inner part
_LARGEST_TWIST = 0.6  # rad, beyond any that breathing reaches


def _background(cells: Layout, m: Flat) -> Array:
    """The sign of mz at the rim."""
    return jnp.sign(jnp.sum(cells.rim * m[2]))


def _core(cells: Layout, m: Flat) -> Array:
    """w = (1 − mz)² (2 + mz)/4 for a centre that points down. The tilt at the rim hardly enters it."""
    mz = _background(cells, m) * m[2]
    return (1 - mz) ** 2 * (2 + mz) / 4


def _radius(cells: Layout, m: Flat) -> Array:
    """√(∫ w dA / π)."""
    return jnp.sqrt(cells.mean(_core(cells, m)) * cells.area / np.pi)


def _handedness(device: Device) -> Scalar:
    """+1 if the DMI turns the wall of a centre that points down outwards."""
    return 1 - 2 * (device.dmi < 0)


def _profile(device: Device, x: np.ndarray, y: np.ndarray, radius: float, twist: float, polarity: int) -> Vector:
    """A 360° wall across the centre."""
    width, direction = wall_width(device), np.arctan2(y, x) + twist
    theta = 2 * np.arctan2(np.sinh(radius / width), np.sinh(np.minimum(np.hypot(x, y) / width, 40)))
    in_plane = -polarity * _handedness(device) * np.sin(theta)
    return jax.device_put((in_plane * np.cos(direction), in_plane * np.sin(direction), -polarity * np.cos(theta)))


def _usual_radius(device: Device) -> float:
    return float(np.clip(2 * wall_width(device), *_FIRST_RADII))


class Skyrmion(Texture):
    """A Néel skyrmion whose coordinates are its position, the centroid of w. Its radius is an observable.

    Its polarity is the sign of mz at its centre.

    Example:
        >>> model = dd.derive(device, texture=dd.Skyrmion(), polarity=-1)  # doctest: +SKIP
    """

    name = "skyrmion"
    observables: ClassVar[tuple[Coordinate, ...]] = (Coordinate("radius"),)
    mirrors: ClassVar[Mapping[str, tuple[int, int, int]]] = {"polarity": (-1, -1, -1)}

    def guess(self, device: Device, cells: Layout, q: np.ndarray, signs: Signs) -> Vector:
        x, y = np.asarray(cells.positions)
        return _profile(device, x - q[0], y - q[1], _usual_radius(device), 0, signs["polarity"])

    def measure(self, device: Device, cells: Layout, m: Flat) -> Vector:
        w = _core(cells, m)
        return cells.mean(w * cells.x) / cells.mean(w), cells.mean(w * cells.y) / cells.mean(w)

    def observe(self, device: Device, cells: Layout, m: Flat) -> Vector:
        return (_radius(cells, m),)

    def polarity(self, device: Device, cells: Layout, m: Flat) -> Scalar:
        """It is lost when it has collapsed, or has reached the rim."""
        w = _core(cells, m) * cells.inside[0]
        is_whole = (w.max() > _FULL_CORE) & ((w * cells.rim).max() < _AT_THE_RIM)
        return jnp.where(is_whole, -_background(cells, m), 0)


class BreathingSkyrmion(Skyrmion):
    """A skyrmion at the dot's centre. Its coordinates are its radius, and the twist of its wall from Néel's."""

    name = "breathing skyrmion"
    coordinates = (Coordinate("radius"), Coordinate("twist", "rad"))
    observables = ()

    def guess(self, device: Device, cells: Layout, q: np.ndarray, signs: Signs) -> Vector:
        x, y = np.asarray(cells.positions)
        return _profile(device, x, y, q[0], q[1], signs["polarity"])

    def measure(self, device: Device, cells: Layout, m: Flat) -> Vector:
        r = jnp.hypot(cells.x, cells.y) + 1e-6
        in_the_wall = (1 - m[2] ** 2) * jnp.exp(-((r / _INNER_PART) ** _STEEPNESS))
        weight = in_the_wall / r * _background(cells, m) * _handedness(device)
        radial = cells.mean(weight * (cells.x * m[0] + cells.y * m[1]))
        azimuthal = cells.mean(weight * (cells.x * m[1] - cells.y * m[0]))
        return _radius(cells, m), jnp.arctan2(azimuthal, radial)

    def observe(self, device: Device, cells: Layout, m: Flat) -> Vector:
        return ()

    def offset(self, m: Flat, q: Array, device: Device, cells: Layout) -> Array:
        """Its position, which costs next to no energy, is constrained too."""
        return jnp.append(super().offset(m, q, device, cells), jnp.stack(list(Skyrmion().measure(device, cells, m))))

    def limits(self, device: Device) -> list[tuple[float, float]]:
        two_cells = 2 * max(device.grid.cell_size[:2]) / device.radius
        return [(two_cells, _LARGEST_RADIUS), (-_LARGEST_TWIST, _LARGEST_TWIST)]

    def home(self, device: Device, signs: Signs) -> np.ndarray:
        return np.array([_usual_radius(device), 0])
