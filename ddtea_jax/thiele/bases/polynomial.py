"""Even polynomials in s, the form of every coefficient of a circular dot."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from ...support.batching import Numbers, as_floats, numbers, with_values
from ...support.errors import DDTEAError, require
from ...support.numerics import horner


class EvenPolynomial(eqx.Module):
    """c[0] + c[1] s² + c[2] s⁴ + … Call it with s."""

    coefficients: Numbers = numbers(rank=1)

    def __check_init__(self) -> None:
        require("A polynomial's coefficients", self.coefficients, "finite")
        if self.coefficients.shape[-1:] in ((), (0,)):
            raise DDTEAError("An EvenPolynomial needs a list of coefficients, starting with that of s⁰.")

    def __call__(self, s: ArrayLike) -> Numbers:
        square = as_floats(s) ** 2
        return horner([self.coefficients[..., k] for k in range(self.coefficients.shape[-1])], square) + 0 * square

    def __mul__(self, factor: ArrayLike) -> "EvenPolynomial":
        with jax.numpy_rank_promotion("allow"):
            return EvenPolynomial(self.coefficients * as_floats(factor)[..., None])

    def __repr__(self) -> str:
        return with_values(self)


class Undefined(EvenPolynomial):
    """Stands for a coefficient that a model does not have."""

    def __call__(self, s: ArrayLike) -> Numbers:
        raise DDTEAError("This model has no orbit, so it has no coefficients in s. `plot.coefficients` draws its own.")

    def __mul__(self, factor: ArrayLike) -> "Undefined":
        return self


def energy_of(stiffness: EvenPolynomial, radius: float) -> EvenPolynomial:
    """E(s) − E(0) = R² ∫ k s ds."""
    terms = np.asarray(stiffness.coefficients)
    return EvenPolynomial(np.append(0, terms * radius**2 / (2 * np.arange(1, len(terms) + 1))))


def stiffness_of(energy: EvenPolynomial, radius: float) -> EvenPolynomial:
    """k = (dE/ds) / (s R²)."""
    terms = np.asarray(energy.coefficients)[1:]
    return EvenPolynomial(terms * 2 * np.arange(1, len(terms) + 1) / radius**2)
