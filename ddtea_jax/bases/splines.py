"""The basis for any dot and any texture: cubic B-splines over n coordinates."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..devices.device import Device
from ..drives.inputs import INPUTS
from ..support.arrays import Floats, Scalar
from ..support.batching import numbers
from ..support.bounds import at_most, clipped
from ..support.numerics import horner
from ..support.small import Vector, is_zero
from .basis import Basis, Term, Values, component_count, rescaled_terms, with_parameters
from .expansion import Expansion
from .multipoles import FIELDS, Multipoles
from .regions import Region, as_flags

Table = Float[Floats, "*knots components"]  # a spline's coefficients, with an axis for each coordinate

SUPPORT = 4  # the knots along each coordinate that count at a point
_CUBICS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6  # by the powers of the fraction
_LIKE_SPACINGS = 1.5  # two lattices whose spacings differ by this factor or more do not count as one


def spline_weights(fraction: Floats) -> Float[Floats, "... 4"]:
    """Of the four knots around a point that is this `fraction` through its interval."""
    cubics = _CUBICS.reshape(SUPPORT, *[1] * fraction.ndim, SUPPORT)
    return horner(cubics, fraction[..., None])


class Lattice(eqx.Module):
    """Where the knots start along each coordinate, and how far apart they are."""

    corner: Float[Floats, "*batch n"] = numbers(rank=1)
    spacing: Float[Floats, "*batch n"] = numbers(rank=1)
    periodic: tuple[bool, ...] = eqx.field(static=True, converter=as_flags, default=(False, False))

    def _along(self, axis: int, position: Scalar, knots: int) -> tuple[Array, Floats]:
        """The first of the four knots that count at a position, and their weights."""
        intervals = knots - (SUPPORT - 1)
        place = (position - self.corner[axis]) / self.spacing[axis]
        if self.periodic[axis]:
            place -= intervals * jnp.floor(place / intervals)
        place = clipped(place, 0, intervals)
        first = at_most(jnp.floor(place), intervals - 1)
        return first.astype(jnp.int32), spline_weights(place - first)

    def value(self, tables: Sequence[tuple[Scalar, Table]], q: Vector) -> Float[Array, " components"]:
        """Of a sum of splines, each with its factor."""
        *knots, components = tables[0][1].shape
        n = len(knots)
        firsts, weights = [], []
        for axis, position in enumerate(q):
            first, along_axis = self._along(axis, position, knots[axis])
            firsts.append(first)
            weights.append(jnp.expand_dims(along_axis, [other for other in range(n + 1) if other != axis]))

        def patch(table: Table) -> Array:
            corner, size = (*firsts, jnp.int32(0)), (SUPPORT,) * n + (components,)
            return jax.lax.dynamic_slice(table, corner, size, allow_negative_indices=False)

        coefficients = sum(factor * patch(table) for factor, table in tables)
        tensor_product = math.prod(weights[1:], start=weights[0])
        return jnp.sum(tensor_product * coefficients, axis=tuple(range(n)))

    @jax.jit
    def values(self, table: Table, q: Float[Floats, "points n"]) -> Float[Array, "points components"]:
        return jax.vmap(lambda point: self.value([(1.0, table)], point))(q)


def _table_rank(splines: "SplineBasis | SplineExpansion") -> int:
    return len(splines.lattice.periodic) + 1


class SplineBasis(Basis):
    terms: dict[Term, Table] = eqx.field(metadata={"rank": _table_rank})
    lattice: Lattice
    region: Region

    @property
    def rest(self) -> Vector:
        return self.region.rest

    def squared_distance(self, q: Vector) -> Array:
        return self.region.squared_distance(q)

    def evaluate(self, quantity: str, q: Vector, u: Values) -> Vector:
        tables = [(term.amplitude(u), table) for term, table in self.terms.items() if term.quantity == quantity]
        acting = [(amplitude, table) for amplitude, table in tables if not is_zero(amplitude)]
        if not acting:
            return [0.0] * component_count(quantity, len(q))
        return list(self.lattice.value(acting, q))


class PlanarSpline(eqx.Module):
    coefficients: Float[Floats, "*batch x y components"] = numbers(rank=3)


class MultipoleSplines(NamedTuple):
    """How the dot couples to its neighbours, on a coarser lattice over the texture's position. See `multipoles`."""

    lattice: Lattice
    moments: PlanarSpline
    chi: PlanarSpline


class SplineExpansion(Expansion):
    """A table of spline coefficients for each term, in the equation's scaled units.

    Attributes:
        mirrors: the signs of the texture whose other value it describes too.
    """

    terms: dict[Term, Table] = eqx.field(metadata={"rank": _table_rank})
    lattice: Lattice
    region: Region
    coupling: MultipoleSplines | None = None
    mirrors: tuple[str, ...] = eqx.field(static=True, converter=tuple, default=())

    @property
    def inputs(self) -> set[str]:
        return {name for term in self.terms for name in term.factors} & INPUTS.keys()

    @property
    def has_orbits(self) -> bool:
        return self.region.is_orbit

    @property
    def mean_radius(self) -> Floats:
        return self.region.mean_radius

    def texture_basis(self, device: Device, parameters: Values) -> SplineBasis:
        return SplineBasis(with_parameters(self.terms, parameters), self.lattice, self.region)

    def holds_for(self, device: Device, sign: str) -> Floats | bool:
        return sign in self.mirrors and self.spin_waves is None

    def lacks_shift(self, name: str) -> bool:
        """A wall in an older file may lack the shift of its angle by a field in the plane."""
        has_an_angle = any(self.lattice.periodic)
        return has_an_angle and name in ("Bx", "By") and Term("shift", (name,)) not in self.terms

    def multipoles(self, q: Float[np.ndarray, "points 2"], chirality: int) -> Multipoles | None:
        if self.coupling is None:
            return None
        lattice, moments, chi = self.coupling
        return Multipoles(
            moments=np.asarray(lattice.values(moments.coefficients, q), float).reshape(len(q), 3, -1),
            chi=np.asarray(lattice.values(chi.coefficients, q), float).reshape(len(q), FIELDS, FIELDS),
        )

    def rescaled(self, factors: Values) -> Self:
        terms = rescaled_terms(self.terms, factors, _table_rank(self))
        return dataclasses.replace(super().rescaled(factors), terms=terms)

    def mirrored(self, flips: Values, mirror: np.ndarray) -> Self:
        if self.coupling is None:
            return self.rescaled(flips)
        moments = self.coupling.moments.coefficients
        signs = np.repeat(mirror, moments.shape[-1] // 3)  # the components run over mx, then my, then mz
        coupling = self.coupling._replace(moments=PlanarSpline(moments * signs))
        return dataclasses.replace(self.rescaled(flips), coupling=coupling)

    def interpolates_with(self, other: Expansion) -> bool:
        if not isinstance(other, SplineExpansion) or len({*map(jax.tree.structure, (self, other))}) > 1:
            return False
        ratios = np.divide(self.lattice.spacing, other.lattice.spacing)
        return bool(np.all(np.maximum(ratios, 1 / ratios) < _LIKE_SPACINGS))
