"""The basis for any dot and any texture: cubic B-splines over n coordinates."""

import dataclasses
import itertools
from collections.abc import Container, Iterable, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..devices.device import Device
from ..drives.inputs import INPUTS
from ..support.arrays import Floats
from ..support.batching import numbers
from ..support.small import Vector, difference, inner, is_zero
from .basis import Balance, Basis, Term, Values, component_count, product_of, rescaled_terms, with_parameters
from .expansion import Expansion
from .knots import Lattice, Table
from .multipoles import FIELDS, Multipoles
from .regions import Region

_LIKE_SPACINGS = 1.5  # two lattices whose spacings differ by this factor or more do not count as one


def _table_rank(splines: "SplineBasis | SplineExpansion") -> int:
    return len(splines.lattice.periodic) + 1


class _Part(NamedTuple):
    """A quantity, or its derivative `along` a coordinate."""

    quantity: str
    along: int | None = None


_Products = tuple[tuple[str, ...], ...]  # the inputs that multiply each of some terms


class _Joined(eqx.Module):
    """Some parts in one table, so that one gather finds them all. It has all their components for each product."""

    table: Table
    parts: tuple[_Part, ...] = eqx.field(static=True)
    products: _Products = eqx.field(static=True)

    def at(self, lattice: Lattice, q: Vector, u: Values) -> list[Vector]:
        """The components of each part."""
        place = lattice.place(q, self.table)
        amplitudes = [product_of(factors, u) for factors in self.products]
        patch = jnp.asarray(inner(amplitudes, jnp.split(place.patch(self.table), len(amplitudes), axis=-1)))
        counts = [component_count(part.quantity, len(q)) for part in self.parts]
        slopes = [part.along for part, count in zip(self.parts, counts, strict=True) for _ in range(count)]
        values = iter(place.value(patch, slopes))
        return [list(itertools.islice(values, count)) for count in counts]


class SplineBasis(Basis):
    """`joined` holds tables that were put together in advance, outside any loop."""

    terms: dict[Term, Table] = eqx.field(metadata={"rank": _table_rank})
    lattice: Lattice
    region: Region
    joined: tuple[_Joined, ...] = eqx.field(default=(), metadata={"rank": _table_rank})

    @property
    def rest(self) -> Vector:
        return self.region.rest

    def squared_distance(self, q: Vector) -> Array:
        return self.region.squared_distance(q)

    def evaluate(self, quantity: str, q: Vector, u: Values) -> Vector:
        acting = self._acting({quantity}, u)
        if not acting:
            return [0.0] * component_count(quantity, len(q))
        place = self.lattice.place(q, self.terms[acting[0]])
        patch = sum(term.amplitude(u) * place.patch(self.terms[term]) for term in acting)
        return list(place.value(jnp.asarray(patch)))

    def balance(self, q: Vector, u: Values) -> Balance:
        matrix, force, *gradient = self._joined(self._balance_parts, u).at(self.lattice, q, u)
        return Balance(matrix, difference(force, [slope for (slope,) in gradient]))

    def matrix_with_gradient(self, q: Vector, u: Values) -> tuple[Vector, list[Vector]]:
        matrix, *gradient = self._joined(self._matrix_parts, u).at(self.lattice, q, u)
        return matrix, gradient

    def ready_for(self, inputs: Iterable[str]) -> Self:
        u = dict.fromkeys(inputs, 1.0)
        joined = self._joined(self._balance_parts, u), self._joined(self._matrix_parts, u)
        return dataclasses.replace(self, joined=joined)

    @property
    def _balance_parts(self) -> tuple[_Part, ...]:
        return _Part("matrix"), _Part("force"), *self._gradient_of("energy")

    @property
    def _matrix_parts(self) -> tuple[_Part, ...]:
        return _Part("matrix"), *self._gradient_of("matrix")

    def _gradient_of(self, quantity: str) -> list[_Part]:
        return [_Part(quantity, along) for along in range(len(self.lattice.periodic))]

    def _acting(self, quantities: Container[str], u: Values) -> list[Term]:
        return [term for term in self.terms if term.quantity in quantities and not is_zero(term.amplitude(u))]

    def _joined(self, parts: tuple[_Part, ...], u: Values) -> _Joined:
        acting = self._acting({part.quantity for part in parts}, u)
        products = tuple(sorted({term.factors for term in acting}))
        for known in self.joined:
            if (known.parts, known.products) == (parts, products):
                return known

        knots = self.terms[acting[0]].shape[:-1]
        tables = []
        for factors, (quantity, along) in itertools.product(products, parts):
            absent = np.zeros((*knots, component_count(quantity, len(knots))))
            table = self.terms.get(Term(quantity, factors), absent)
            tables.append(table if along is None else table * (1 / self.lattice.spacing[along]))
        return _Joined(jnp.concatenate(tables, axis=-1), parts, products)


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

    def without_multipoles(self) -> Self:
        return dataclasses.replace(self, coupling=None)

    def mirrored(self, flips: Values, mirror: np.ndarray) -> Self:
        if self.coupling is None:
            return self.rescaled(flips)
        moments = self.coupling.moments.coefficients
        signs = np.repeat(mirror, moments.shape[-1] // 3)  # the components run over mx, then my, then mz
        coupling = self.coupling._replace(moments=PlanarSpline(moments * signs))
        return dataclasses.replace(self.rescaled(flips), coupling=coupling)

    def padded_like(self, others: Sequence[Expansion]) -> Self:
        """Each may have dropped other terms as negligible."""
        knots = next(iter(self.terms.values())).shape[:-1]
        zeros: dict[Term, Table] = {}
        for other in others:
            if isinstance(other, SplineExpansion) and other._kind == self._kind:
                zeros |= {term: np.zeros((*knots, table.shape[-1])) for term, table in other.terms.items()}
        return dataclasses.replace(self, terms=zeros | self.terms)

    @property
    def _kind(self) -> tuple[set[str], tuple[bool, ...]]:
        return self.inputs, self.lattice.periodic

    def interpolates_with(self, other: Expansion) -> bool:
        if not isinstance(other, SplineExpansion):
            return False
        if len({*map(jax.tree.structure, (self.padded_like([other]), other.padded_like([self])))}) > 1:
            return False
        ratios = np.divide(self.lattice.spacing, other.lattice.spacing)
        return bool(np.all(np.maximum(ratios, 1 / ratios) < _LIKE_SPACINGS))
