"""Elementary functions, in forms that vectorise and that have cheap, finite derivatives.

XLA copies a cheap expression into each place that uses it, but computes a quotient once. So a result with many
uses ends in a division, here and in the Thiele equation; without that a gradient takes several times as long.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float


def horner(coefficients: Any, x: Any) -> Any:
    """Σ c[k] x^k."""
    value = coefficients[-1]
    for k in reversed(range(len(coefficients) - 1)):
        value = value * x + coefficients[k]
    return value


@jax.custom_jvp
def polynomial(coefficients: Float[Array, " terms"], x: Float[Array, ""]) -> Float[Array, ""]:
    """`horner`, whose gradient for all coefficients is one matrix product over a batch."""
    return horner(coefficients, x)


@functools.partial(polynomial.defjvp, symbolic_zeros=True)
def _(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (coefficients, x), (d_coefficients, dx) = primals, tangents
    change = jnp.zeros_like(x)
    if not isinstance(d_coefficients, SymbolicZero):
        powers = jnp.stack([x**k for k in range(len(coefficients))])
        change += jnp.dot(d_coefficients, powers, precision="highest")
    if not isinstance(dx, SymbolicZero) and len(coefficients) > 1:
        change += polynomial(coefficients[1:] * jnp.arange(1.0, len(coefficients)), x) * dx
    return polynomial(coefficients, x), change


@jax.custom_jvp
@jax.jit
def sine_of_cycles(cycles: Array) -> Array:
    """sin(2π cycles) to rounding, by its Taylor series: XLA's own sine does not vectorise on a CPU."""
    half_turns = jnp.round(2 * cycles)
    x = math.pi * (2 * cycles - half_turns)
    terms = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11 if x.dtype == jnp.float64 else 7)]
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(half_turns / 2))
    return x * horner(terms, x * x) / sign


def cosine_of_cycles(cycles: Array) -> Array:
    return sine_of_cycles(cycles + 0.25)


sine_of_cycles.defjvps(lambda tangent, _, cycles: 2 * math.pi * cosine_of_cycles(cycles) * tangent)


def safe_sqrt(x: Array) -> Array:
    """With a slope of zero, and not infinity, at zero."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def ratio_where(condition: Array, numerator: Any, denominator: Array) -> Array:
    """The ratio where `condition` holds and zero elsewhere, with a gradient that is finite there too."""
    return jnp.where(condition, numerator / jnp.where(condition, denominator, 1), 0)


def tree_where(condition: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)
