"""What the rest of the package may ask of a texture."""

import abc
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..devices.device import Device
from ..devices.grid import Grid
from ..devices.layout import Flat, Layout

Signs = Mapping[str, int]  # which of a texture's mirror images is meant


class Coordinate(NamedTuple):
    """A length is in m outside, and in radii inside the equation. Any other coordinate is a pure number."""

    name: str
    unit: str
    is_length: bool = False

    def scale(self, device: Device) -> float:
        return device.radius if self.is_length else 1.0


POSITION = (Coordinate("x", "m", is_length=True), Coordinate("y", "m", is_length=True))


class Texture(eqx.Module):
    """A kind of magnetic texture, with the coordinates q that describe it.

    Attributes:
        coordinates: in conjugate pairs, such as (x, y), or a wall's position and angle.
        mirrors: for each of its signs, the factors on mx, my and mz that flip it and leave q as it is.
    """

    name: ClassVar[str]
    coordinates: ClassVar[tuple[Coordinate, ...]]
    mirrors: ClassVar[Mapping[str, tuple[int, int, int]]] = {}

    @abc.abstractmethod
    def guess(self, device: Device, grid: Grid, q: np.ndarray, signs: Signs) -> Float[np.ndarray, "3 nz ny nx"]:
        """A first guess of m."""

    @abc.abstractmethod
    def offset(self, m: Flat, q: Array, device: Device, layout: Layout) -> Float[Array, " n"]:
        """A smooth function that vanishes when the texture in m has the coordinates q."""

    @property
    def gyrates(self) -> bool:
        """Whether it starts with a position in the plane."""
        return self.coordinates[:2] == POSITION

    def mirror(self, flips: Signs) -> np.ndarray:
        """The factors on mx, my and mz that flip each sign whose value in `flips` is −1."""
        return np.prod([(1, 1, 1), *(own for name, own in self.mirrors.items() if flips.get(name, 1) < 0)], axis=0)
