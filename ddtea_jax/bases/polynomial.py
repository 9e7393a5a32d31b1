"""Even polynomials in s, the form of every coefficient of a circular dot."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from ..support.arrays import Floats, FloatsLike, as_floats
from ..support.batching import numbers, with_values
from ..support.errors import DDTEAError, require
from ..support.numerics import horner


class EvenPolynomial(eqx.Module):
    """c[0] + c[1] s² + c[2] s⁴ + … Call it with s."""

    coefficients: Float[Floats, "*batch powers"] = numbers(rank=1)

    if TYPE_CHECKING:  # the field is an array, and the argument need not be

        def __init__(self, coefficients: FloatsLike) -> None: ...

    def __check_init__(self) -> None:
        require("A polynomial's coefficients", self.coefficients, "finite")
        if self.coefficients.shape[-1:] in ((), (0,)):
            raise DDTEAError("An EvenPolynomial needs a list of coefficients, starting with that of s⁰.")

    def __call__(self, s: ArrayLike) -> Floats:
        square = as_floats(s) ** 2
        by_power = [self.coefficients[..., k] for k in range(self.coefficients.shape[-1])]
        return horner(by_power, square) + 0 * square  # so that a constant has the shape of s too

    def __mul__(self, factor: ArrayLike) -> "EvenPolynomial":
        with jax.numpy_rank_promotion("allow"):
            return EvenPolynomial(self.coefficients * as_floats(factor)[..., None])

    def __repr__(self) -> str:
        return with_values(self)


def constant(value: float) -> EvenPolynomial:
    return EvenPolynomial(np.array([value]))


def sum_of(a: EvenPolynomial, b: EvenPolynomial) -> EvenPolynomial:
    return EvenPolynomial(np.polynomial.polynomial.polyadd(a.coefficients, b.coefficients))


def energy_of(stiffness: EvenPolynomial, radius: float) -> EvenPolynomial:
    """E(s) − E(0) = R² ∫ k s ds."""
    terms = np.asarray(stiffness.coefficients)
    powers = 2 * np.arange(1, len(terms) + 1)
    return EvenPolynomial(np.append(0, terms * radius**2 / powers))


def stiffness_of(energy: EvenPolynomial, radius: float) -> EvenPolynomial:
    """k = (dE/ds) / (s R²)."""
    terms = np.asarray(energy.coefficients)[1:]
    powers = 2 * np.arange(1, len(terms) + 1)
    return EvenPolynomial(terms * powers / radius**2)
