"""What the equation asks of a basis: each quantity at the coordinates q under the inputs u, and the valid region.

Lengths are in radii, time in `TIME_UNIT`, energies in `ENERGY_UNIT`, and each input in its scale.
"""

import abc
import functools
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..drives.inputs import INPUTS
from ..support.arrays import Floats, Scalar, as_floats
from ..support.small import Matrix, Vector, difference

Values = Mapping[str, Scalar]  # of inputs or of parameters, by name


class Term(NamedTuple):
    """One coefficient of a quantity, which is a polynomial in the inputs and the parameters.

    Attributes:
        quantity: "matrix" (G + D, by rows), "energy", "force", "magnetization", "shift" or a texture's observable.
        factors: the names of the inputs and parameters that multiply it, such as ("J", "polarization").
    """

    quantity: str
    factors: tuple[str, ...] = ()

    def amplitude(self, values: Values) -> Scalar:
        """The product of the factors. One that has no value is zero."""
        if not set(self.factors) <= values.keys():
            return 0.0
        return product_of(self.factors, values)

    def without(self, values: Values) -> "Term":
        """The term that is left once these values are put in."""
        return Term(self.quantity, tuple(name for name in self.factors if name not in values))

    @property
    def has_only_inputs(self) -> bool:
        return set(self.factors) <= INPUTS.keys()


def product_of(factors: tuple[str, ...], values: Values) -> Scalar:
    """Of those factors that have a value."""
    return math.prod(values[name] for name in factors if name in values)


def with_parameters(terms: Mapping[Term, Floats], parameters: Values) -> dict[Term, Floats]:
    """The terms as polynomials in the inputs alone. A term that needs an absent parameter is left out."""
    sums: dict[Term, Floats] = {}
    for term, coefficients in terms.items():
        reduced = term.without(parameters)
        if reduced.has_only_inputs:
            part = product_of(term.factors, parameters) * jnp.asarray(coefficients)
            sums[reduced] = sums[reduced] + part if reduced in sums else part
    return sums


def rescaled_terms(terms: Mapping[Term, Floats], factors: Values, rank: int) -> dict[Term, Floats]:
    """With some parameters multiplied by `factors`. Arrays of those put a batch before the terms' `rank` axes."""
    scaled = {}
    for term, coefficients in terms.items():
        factor = as_floats(product_of(term.factors, factors))
        scaled[term] = coefficients * factor.reshape(factor.shape + (1,) * rank)
    return scaled


def component_count(quantity: str, n: int) -> int:
    """Of a quantity in n coordinates."""
    return {"matrix": n * n, "force": n, "shift": n, "magnetization": 3}.get(quantity, 1)


class Balance(NamedTuple):
    """The two sides of the equation."""

    matrix: Vector  # G + D, by rows
    force: Vector  # −∂E/∂q + F


class Basis(eqx.Module):
    """The coefficients as functions of q, and the region in which they are valid."""

    @abc.abstractmethod
    def evaluate(self, quantity: str, q: Vector, u: Values) -> Vector:
        """The quantity's components."""

    @abc.abstractmethod
    def squared_distance(self, q: Vector) -> Array:
        """From the equilibrium, in units of the distance to the boundary of the valid region. It exceeds 1 outside."""

    @property
    @abc.abstractmethod
    def rest(self) -> Vector:
        """The coordinates of the equilibrium with no input."""

    def balance(self, q: Vector, u: Values) -> Balance:
        def energy(q: Vector) -> Array:
            return jnp.asarray(self.evaluate("energy", q, u)[0], float)

        gradient = jax.grad(energy)([jnp.asarray(part, float) for part in q])
        return Balance(self.evaluate("matrix", q, u), difference(self.evaluate("force", q, u), gradient))

    def matrix_with_gradient(self, q: Vector, u: Values) -> tuple[Vector, list[Vector]]:
        """The entries of G + D, and their derivatives along each coordinate."""

        def along(k: int, position: Array) -> Vector:
            return [jnp.asarray(entry, float) for entry in self.evaluate("matrix", [*q[:k], position, *q[k + 1 :]], u)]

        pairs = [jax.jvp(functools.partial(along, k), (q[k],), (jnp.ones(()),)) for k in range(len(q))]
        return pairs[0][0], [slopes for _, slopes in pairs]

    def ready_for(self, inputs: Iterable[str]) -> Self:
        """The same basis, with any work done that a loop under these inputs would repeat in each pass."""
        return self

    def axial_balance(self, p: Scalar, u: Values) -> tuple[Matrix, Vector] | None:
        """Along r and φ at s² = p, the matrix and the force over s. None if the basis lacks the disc's symmetry.

        Forces that lack it are left out: to first order they cancel over a turn.
        """
        return None

    def is_axial_under(self, u: Values) -> bool:
        """Whether `axial_balance` is the whole balance under these inputs."""
        return False

    def total_inputs(self, u: Values) -> Values:
        """The inputs, plus any static field of the device that acts as one."""
        return u
