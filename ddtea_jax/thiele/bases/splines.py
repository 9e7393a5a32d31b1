"""The basis for any dot and any texture: cubic B-splines over two coordinates."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...devices.device import Device
from ...drives.inputs import INPUTS
from ...support.batching import Numbers, as_floats, numbers
from ...support.bounds import at_least, at_most, clipped
from ...support.numerics import horner, ratio_where, safe_sqrt
from ...support.small import Scalar, Vector, is_zero, turned
from ..equation import Term, Values
from ..patterns import FIELDS
from .expansion import Explicit, with_parameters

_COMPONENTS = {"matrix": 4, "force": 2, "shift": 2, "magnetization": 3}  # any other quantity has one
_CUBICS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6  # by the powers of u


def spline_weights(u: Numbers) -> Numbers:
    """Along a new last axis, of the four knots around a point that is the fraction `u` through its interval."""
    return horner(_CUBICS.reshape(4, *[1] * u.ndim, 4), u[..., None])


class Lattice(eqx.Module):
    """Where the knots start along each coordinate, and how far apart they are."""

    corner: Numbers = numbers(rank=1)
    spacing: Numbers = numbers(rank=1)
    periodic: tuple[bool, ...] = eqx.field(static=True, converter=lambda own: tuple(map(bool, own)), default=(0, 0))

    def around(self, q: Vector, shape: tuple[int, ...]) -> tuple[list[Array], Float[Array, "4 4 1"]]:
        """Along each coordinate the first of the four knots that count at q, and the weights of all sixteen."""
        firsts, weights = [], []
        for axis, position in enumerate(q):
            place, intervals = (position - self.corner[axis]) / self.spacing[axis], shape[axis] - 3
            if self.periodic[axis]:
                place -= intervals * jnp.floor(place / intervals)
            place = clipped(place, 0, intervals)
            first = at_most(jnp.floor(place), shape[axis] - 4)
            firsts.append(first.astype(jnp.int32))
            weights.append(spline_weights(place - first))
        return firsts, weights[0][:, None, None] * weights[1][None, :, None]

    def value(self, splines: Sequence[tuple[Scalar, Numbers]], q: Vector) -> Array:
        """The components of a sum of splines, each with its factor."""
        *shape, count = splines[0][1].shape
        firsts, weights = self.around(q, tuple(shape))
        start = *firsts, jnp.int32(0)
        patch = sum(
            size * jax.lax.dynamic_slice(own, start, (4, 4, count), allow_negative_indices=False)
            for size, own in splines
        )
        return jnp.sum(weights * patch, axis=(0, 1))

    @jax.jit
    def values(self, spline: Numbers, q: Numbers) -> Array:
        """At each row of q."""
        return jax.vmap(lambda point: self.value([(1.0, spline)], point))(q)


class Orbits(eqx.Module):
    """The region within an orbit. Its radius about `rest` is Σ edge[0, n] cos nθ + edge[1, n] sin nθ."""

    rest: Numbers = numbers(rank=1)
    edge: Numbers = numbers(rank=2)

    def radius(self, cos: Numbers, sin: Numbers) -> Numbers:
        radius, harmonic = self.edge[0, 0], (cos, sin)
        for n in range(1, self.edge.shape[1]):
            radius += self.edge[0, n] * harmonic[0] + self.edge[1, n] * harmonic[1]
            harmonic = turned(harmonic, cos, sin)
        return radius

    def squared_distance(self, q: Vector) -> Array:
        x, y = q[0] - self.rest[0], q[1] - self.rest[1]
        distance = safe_sqrt(x**2 + y**2)
        direction = (ratio_where(distance > 0, part, distance) for part in (x, y))
        return (x**2 + y**2) / self.radius(*direction) ** 2

    def contains(self, q: np.ndarray) -> np.ndarray:
        z = (q - self.rest) @ [1, 1j]
        return np.abs(z) <= (1 + 1e-9) * self.radius(np.cos(np.angle(z)), np.sin(np.angle(z)))

    @property
    def border(self) -> np.ndarray:
        """Complex points on its edge."""
        circle = np.exp(2j * np.pi * np.arange(360) / 360)
        return complex(*self.rest) + self.radius(circle.real, circle.imag) * circle

    @property
    def furthest(self) -> float:
        """From the dot's centre."""
        return float(self.edge[0, 0] if self.edge.shape[1] == 1 and not self.rest.any() else np.abs(self.border).max())


UNBOUNDED = 1e9  # the end of a coordinate that turns freely


class Box(eqx.Module):
    """The region between a `low` and a `high` value of each coordinate. They are far away for one that turns freely.

    Attributes:
        wraps: which coordinates are angles that hold over only a part of a turn. That part recurs in every turn.
    """

    rest: Numbers = numbers(rank=1)
    low: Numbers = numbers(rank=1)
    high: Numbers = numbers(rank=1)
    wraps: tuple[bool, ...] = eqx.field(static=True, converter=lambda own: tuple(map(bool, own)), default=(0, 0))
    furthest: ClassVar[float] = 1.0

    def squared_distance(self, q: Vector) -> Array:
        shares = []
        for value, rest, low, high, wraps in zip(q, self.rest, self.low, self.high, self.wraps, strict=True):
            if wraps:
                value -= 2 * np.pi * jnp.floor((value - (low + high) / 2) / (2 * np.pi) + 0.5)
            shares.append((value - rest) / (jnp.where(value > rest, high, low) - rest))
        return functools.reduce(at_least, [share**2 for share in shares])

    def contains(self, q: np.ndarray) -> np.ndarray:
        q = q - 2 * np.pi * np.round((q - (self.low + self.high) / 2) / (2 * np.pi)) * self.wraps
        return np.all((q >= self.low - 1e-9) & (q <= self.high + 1e-9), axis=1)


Region = Orbits | Box


class Multipoles(NamedTuple):
    """How the dot couples to its neighbours, on a coarser lattice. See `patterns`."""

    lattice: Lattice
    moments: "Spline"
    chi: "Spline"


class Spline(eqx.Module):
    coefficients: Numbers = numbers(rank=3)  # along both coordinates, then the components


class Splines(Explicit):
    """An expansion, and with its parameters put in, a basis. Its numbers are in the equation's scaled units.

    Attributes:
        mirrors: the signs of the texture whose other value it describes too.
    """

    terms: dict[Term, Numbers] = eqx.field(metadata={"rank": 3})
    lattice: Lattice
    region: Region
    coupling: Multipoles | None = None
    mirrors: tuple[str, ...] = eqx.field(static=True, converter=tuple, default=())

    @property
    def rest(self) -> Vector:
        return self.region.rest

    @property
    def has_orbits(self) -> bool:
        return isinstance(self.region, Orbits)

    @property
    def knots(self) -> tuple[int, ...]:
        return next(iter(self.terms.values())).shape[-3:-1]

    def squared_distance(self, q: Vector) -> Array:
        return self.region.squared_distance(q)

    def evaluate(self, quantity: str, q: Vector, u: Values) -> Vector:
        parts = [(term.amplitude(u), own) for term, own in self.terms.items() if term.quantity == quantity]
        if present := [(size, own) for size, own in parts if not is_zero(size)]:
            return list(self.lattice.value(present, q))
        return [0.0] * _COMPONENTS.get(quantity, 1)

    @property
    def inputs(self) -> set[str]:
        return {name for term in self.terms for name in term.factors} & INPUTS.keys()

    def holds_for(self, device: Device, sign: str) -> ArrayLike:
        return sign in self.mirrors

    def basis(self, device: Device, parameters: Values) -> "Splines":
        sums: dict[Term, Numbers] = {}
        for stored, (term, factor) in with_parameters(self.terms, parameters).items():
            sums[term] = sums.get(term, 0) + factor * jnp.asarray(self.terms[stored])
        return Splines(sums, self.lattice, self.region)

    def rescaled(self, factors: Values) -> "Splines":
        """With some parameters multiplied. Arrays make a batch."""
        terms = {t: own * as_floats(t.scaled(factors)[1])[..., None, None, None] for t, own in self.terms.items()}
        return dataclasses.replace(self, terms=terms)

    def mirrored(self, flips: Values, factors: np.ndarray) -> "Splines":
        """As the model of the mirror image, whose m has these factors."""
        if self.coupling is None:
            return self.rescaled(flips)
        lattice, moments, chi = self.coupling
        signs = np.repeat(factors, moments.coefficients.shape[-1] // 3)
        return dataclasses.replace(
            self.rescaled(flips), coupling=Multipoles(lattice, Spline(moments.coefficients * signs), chi)
        )

    def multipoles(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        if self.coupling is None:
            return None
        lattice, *splines = self.coupling
        moments, chi = (np.asarray(lattice.values(spline.coefficients, q), float) for spline in splines)
        return moments.reshape(len(q), 3, -1), chi.reshape(-1, FIELDS, FIELDS)
