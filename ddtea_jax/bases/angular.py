"""The angular functions that the disc's symmetry allows. Each gives a quantity's components at the core's position."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from ..support.arrays import Scalar
from ..support.small import Vector, inner, times, turned

_TINY = 1e-8  # what is divided by s² vanishes as s²; this keeps the ratio finite at the very centre


class Core(NamedTuple):
    """Where the core is, and the directions in the plane that act on it."""

    x: Scalar
    y: Scalar
    field: Vector = (0.0, 0.0)
    polarizer: Vector = (0.0, 0.0)

    @property
    def inverse_square(self) -> Scalar:
        """1/s²."""
        return 1 / (self.x**2 + self.y**2 + _TINY)

    def along_r(self, vector: Vector) -> Scalar:
        """s r̂·vector."""
        return inner(vector, (self.x, self.y))

    def along_phi(self, vector: Vector) -> Scalar:
        """s φ̂·vector."""
        return inner(vector, (-self.y, self.x))


AngularFunction = Callable[[Core], Vector]


def gyrotropic(core: Core) -> Vector:
    return 0.0, 1.0, -1.0, 0.0


def isotropic(core: Core) -> Vector:
    return 1.0, 0.0, 0.0, 1.0


def radial_projector(core: Core) -> Vector:
    """r̂ r̂ᵀ."""
    position = core.x, core.y
    return [a * b * core.inverse_square for a in position for b in position]


def radial(core: Core) -> Vector:
    """s r̂."""
    return core.x, core.y


def azimuthal(core: Core) -> Vector:
    """s φ̂."""
    return -core.y, core.x


def along_polarizer(core: Core) -> Vector:
    return core.polarizer


@dataclasses.dataclass(frozen=True)
class Harmonic:
    """s^(n−1) sin nθ r̂, or s^(n−1) cos nθ φ̂, where θ is the polariser's angle to φ̂."""

    order: int
    direction: AngularFunction

    def __call__(self, core: Core) -> Vector:
        first = core.along_phi(core.polarizer), core.along_r(core.polarizer)  # s (cos θ, sin θ)
        cos, sin = first
        for _ in range(self.order - 1):
            cos, sin = turned((cos, sin), *first)
        size = (sin if self.direction is radial else cos) * core.inverse_square
        return [size * part for part in self.direction(core)]


def curling(core: Core) -> Vector:
    """s φ̂, with a third component."""
    return -core.y, core.x, 0.0


def along_z(core: Core) -> Vector:
    return 0.0, 0.0, 1.0


def along_field(core: Core) -> Vector:
    return *core.field, 0.0


def along_radial_field(core: Core) -> Vector:
    """(B·r̂) r̂."""
    size = times(core.along_r(core.field), core.inverse_square)
    return times(size, core.x), times(size, core.y), 0.0


@dataclasses.dataclass(frozen=True)
class Zeeman:
    """B·⟨m⟩, for a part of ⟨m⟩."""

    magnetization: AngularFunction

    def __call__(self, core: Core) -> Vector:
        return (inner(self.magnetization(core)[:2], core.field),)
