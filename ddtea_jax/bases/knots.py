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


class Place(NamedTuple):
    """Along each coordinate, the first of the knots that count at a point, and how far through its interval it is."""

    firsts: Sequence[Array]
    fractions: Sequence[Array]

    def patch(self, table: Table) -> Patch:
        corner, size = (*self.firsts, jnp.int32(0)), (SUPPORT,) * len(self.firsts) + table.shape[-1:]
        return jax.lax.dynamic_slice(table, corner, size, allow_negative_indices=False)

    def value(self, patch: Patch, slopes: Sequence[int | None] = ()) -> Float[Array, " components"]:
        """`slopes` may name for each component a coordinate along which its change per interval is wanted instead."""
        values = patch
        for axis, fraction in enumerate(self.fractions):
            is_slope = np.array([along == axis for along in slopes or [None]])
            cubics = np.where(is_slope, _SLOPES[..., None], _CUBICS[..., None])
            weights = horner(cubics.astype(patch.dtype), fraction)
            # Plain sums fuse with the gather, where `jnp.sum` does not.
            terms = [values[k] * jnp.broadcast_to(weights[k], values.shape[1:]) for k in range(SUPPORT)]
            values = sum(terms[1:], terms[0])
        return values


class Lattice(eqx.Module):
    """Where the knots start along each coordinate, and how far apart they are."""

    corner: Float[Floats, "*batch n"] = numbers(rank=1)
    spacing: Float[Floats, "*batch n"] = numbers(rank=1)
    periodic: tuple[bool, ...] = eqx.field(static=True, converter=as_flags, default=(False, False))

    def place(self, q: Vector, table: Table) -> Place:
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
        return Place(firsts, fractions)

    @jax.jit
    def values(self, table: Table, q: Float[Floats, "points n"]) -> Float[Array, "points components"]:
        def at(point: Floats) -> Array:
            place = self.place(point, table)
            return place.value(place.patch(table))

        return jax.vmap(at)(q)
