"""Cubic B-splines on a lattice of knots in n coordinates: their values and slopes at a point."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..support.arrays import Floats
from ..support.batching import numbers
from ..support.bounds import at_most, clipped
from ..support.numerics import horner
from ..support.platforms import is_on_a_cpu
from ..support.small import Vector
from .regions import as_flags

Table = Float[Floats, "*knots components"]  # a spline's coefficients, with an axis for each coordinate
Patch = Float[Array, "*support components"]  # those of them that count at a point

SUPPORT = 4  # the knots along each coordinate that count at a point
_CUBICS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6  # by the powers of the fraction
_SLOPES = np.pad(np.polynomial.polynomial.polyder(_CUBICS), [(0, 1), (0, 0)])


def spline_weights(fraction: Floats) -> Float[Floats, "... 4"]:
    """Of the four knots around a point that is this `fraction` through its interval."""
    cubics = _CUBICS.reshape(SUPPORT, *[1] * fraction.ndim, SUPPORT)
    return horner(cubics, fraction[..., None])


def _by_weights(knots: Array, fraction: Array, is_slope: np.ndarray) -> Array:
    """The cubic along the first axis, or its slope. On a GPU this sum fuses with the gather."""
    cubics = np.where(is_slope, _SLOPES[..., None], _CUBICS[..., None])
    weights = horner(cubics.astype(knots.dtype), fraction)
    terms = [knots[k] * jnp.broadcast_to(weights[k], knots.shape[1:]) for k in range(SUPPORT)]
    return sum(terms[1:], terms[0])


def _by_differences(knots: Array, fraction: Array, is_slope: np.ndarray) -> Array:
    """The same from its Taylor series, which takes less arithmetic."""
    a, b, c, d = (knots[k] for k in range(SUPPORT))
    linear = (c - a) * 0.5
    quadratic = (a + c) * 0.5 - b
    cubic = (d - a) * (1 / 6) + (b - c) * 0.5
    value = horner([b + quadratic * (1 / 3), linear, quadratic, cubic], fraction)
    slope = horner([linear, 2 * quadratic, 3 * cubic], fraction)
    return jnp.where(np.broadcast_to(is_slope, value.shape), slope, value)


class KnotInterval(NamedTuple):
    """Along each coordinate, the first of the knots that count at a point, and how far through its interval it is."""

    firsts: Sequence[Array]
    fractions: Sequence[Array]

    def patch(self, table: Table) -> Patch:
        corner, size = (*self.firsts, jnp.int32(0)), (SUPPORT,) * len(self.firsts) + table.shape[-1:]
        return jax.lax.dynamic_slice(table, corner, size, allow_negative_indices=False)

    def value(self, patch: Patch, slopes: Sequence[int | None] = ()) -> Float[Array, " components"]:
        """`slopes` may name for each component a coordinate along which its change per interval is wanted instead."""
        values, along_one_axis = patch, _by_differences if is_on_a_cpu() else _by_weights
        for axis, fraction in enumerate(self.fractions):
            is_slope = np.array([along == axis for along in slopes or [None]])
            values = along_one_axis(values, fraction, is_slope)
        return values


class Lattice(eqx.Module):
    """Where the knots start along each coordinate, and how far apart they are."""

    corner: Float[Floats, "*batch n"] = numbers(rank=1)
    spacing: Float[Floats, "*batch n"] = numbers(rank=1)
    periodic: tuple[bool, ...] = eqx.field(static=True, converter=as_flags, default=(False, False))

    def place(self, q: Vector, table: Table) -> KnotInterval:
        """Of the point q among the knots of a table. Beyond them it stays on their edge."""
        firsts, fractions = [], []
        for axis, position in enumerate(q):
            intervals = table.shape[axis] - (SUPPORT - 1)
            count = (position - self.corner[axis]) / self.spacing[axis]
            if self.periodic[axis]:
                count -= intervals * jnp.floor(count * (1 / intervals))
            count = clipped(count, 0, intervals)
            first = at_most(jnp.floor(count), intervals - 1)
            firsts.append(first.astype(jnp.int32))
            fractions.append(count - first)
        return KnotInterval(firsts, fractions)

    @jax.jit
    def values(self, table: Table, q: Float[Floats, "points n"]) -> Float[Array, "points components"]:
        def at(point: Floats) -> Array:
            place = self.place(point, table)
            return place.value(place.patch(table))

        return jax.vmap(at)(q)
