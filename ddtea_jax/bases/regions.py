"""Where a model is valid: within a closed orbit, or in a box."""

import abc
import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..support.arrays import Floats, Scalar
from ..support.batching import numbers
from ..support.bounds import at_least
from ..support.numerics import ratio_where, safe_sqrt
from ..support.small import Vector, turned

Points = Float[np.ndarray, "points n"]

UNBOUNDED = 1e9  # the end of an angle that turns freely
_ROUNDING = 1e-9  # by which a point on the boundary may seem to lie outside
_TURN = 2 * math.pi


def as_flags(flags: Iterable[object]) -> tuple[bool, ...]:
    return tuple(map(bool, flags))


class Region(eqx.Module):
    """It surrounds the `rest`, which is the equilibrium with no input."""

    rest: Float[Floats, "*batch n"] = numbers(rank=1)
    is_orbit: ClassVar[bool]

    @abc.abstractmethod
    def squared_distance(self, q: Vector) -> Array:
        """From the equilibrium, in units of the distance to the boundary."""

    @abc.abstractmethod
    def contains(self, q: Points) -> Bool[np.ndarray, " points"]: ...

    @abc.abstractmethod
    def is_near(self, q: Points, margin: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " points"]:
        """Whether each point is inside, or within the `margin` that each coordinate has."""

    @property
    @abc.abstractmethod
    def s_max(self) -> float:
        """Its furthest point from the dot's centre."""

    @property
    @abc.abstractmethod
    def mean_radius(self) -> Floats:
        """Of its boundary about the equilibrium."""


class Orbit(Region):
    """Within a closed curve, whose radius about the equilibrium is Σ edge[0, n] cos nθ + edge[1, n] sin nθ."""

    edge: Float[Floats, "*batch 2 harmonics"] = numbers(rank=2)
    is_orbit = True

    @classmethod
    def circle(cls, radius: float) -> Self:
        """About the dot's centre."""
        return cls(np.zeros(2), np.array([[radius], [0]]))

    def with_mean_radius(self, radius: float) -> Self:
        return dataclasses.replace(self, edge=self.edge * radius / self.mean_radius)

    def radius(self, cos: Scalar, sin: Scalar) -> Floats:
        radius = self.edge[0, 0]
        harmonic = cos, sin
        for n in range(1, self.edge.shape[1]):
            radius += self.edge[0, n] * harmonic[0] + self.edge[1, n] * harmonic[1]
            harmonic = turned(harmonic, cos, sin)
        return radius

    def squared_distance(self, q: Vector) -> Array:
        x = q[0] - self.rest[0]
        y = q[1] - self.rest[1]
        square = jnp.asarray(x**2 + y**2)
        distance = safe_sqrt(square)
        cos, sin = (ratio_where(distance > 0, part, distance) for part in (x, y))
        return square / self.radius(cos, sin) ** 2

    def contains(self, q: Points) -> Bool[np.ndarray, " points"]:
        offsets = (q - self.rest) @ [1, 1j]
        angles = np.angle(offsets)
        boundary = np.asarray(self.radius(np.cos(angles), np.sin(angles)))
        return np.abs(offsets) <= (1 + _ROUNDING) * boundary

    def is_near(self, q: Points, margin: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " points"]:
        return self.contains(moved_towards(np.asarray(self.rest), q, margin))

    @property
    def border(self) -> np.ndarray:
        """Complex points on its boundary."""
        circle = np.exp(1j * np.radians(np.arange(360)))
        return complex(*self.rest) + np.asarray(self.radius(circle.real, circle.imag)) * circle

    @property
    def s_max(self) -> float:
        is_centred_circle = self.edge.shape[1] == 1 and not self.rest.any()
        return float(self.mean_radius if is_centred_circle else np.abs(self.border).max())

    @property
    def mean_radius(self) -> Floats:
        return self.edge[..., 0, 0]


def moved_towards(centre: Float[np.ndarray, " n"], q: Points, steps: Float[np.ndarray, " n"]) -> Points:
    """Each point one step nearer to the centre, where each coordinate has its length of a step."""
    if not steps.any():
        return q
    offsets = q - centre
    count = np.linalg.norm(offsets / steps, axis=1, keepdims=True)
    return centre + offsets * (1 - 1 / np.maximum(count, 1))


class Box(Region):
    """The region between a `low` and a `high` value of each coordinate.

    Attributes:
        wraps: which coordinates are angles that hold over only a part of a turn. That part recurs in every turn.
    """

    low: Float[Floats, "*batch n"] = numbers(rank=1)
    high: Float[Floats, "*batch n"] = numbers(rank=1)
    wraps: tuple[bool, ...] = eqx.field(static=True, converter=as_flags, default=(False, False))
    is_orbit = False

    def squared_distance(self, q: Vector) -> Array:
        squares = []
        for value, rest, low, high, wraps in zip(q, self.rest, self.low, self.high, self.wraps, strict=True):
            if wraps:
                middle = (low + high) / 2
                value -= _TURN * jnp.floor((value - middle) / _TURN + 0.5)
            boundary = jnp.where(value > rest, high, low)
            squares.append(((value - rest) / (boundary - rest)) ** 2)
        return functools.reduce(at_least, squares)

    def contains(self, q: Points) -> Bool[np.ndarray, " points"]:
        return self.is_near(q, np.zeros(q.shape[1]))

    def is_near(self, q: Points, margin: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " points"]:
        low = np.asarray(self.low) - margin
        high = np.asarray(self.high) + margin
        turns = np.round((q - (low + high) / 2) / _TURN) * self.wraps
        q = q - _TURN * turns
        return np.all((q >= low - _ROUNDING) & (q <= high + _ROUNDING), axis=1)

    @property
    def s_max(self) -> float:
        return 1.0

    @property
    def mean_radius(self) -> Floats:
        return np.ones(())
