"""Minima, maxima and clipping whose derivatives survive compilation. Code that is differentiated uses only these.

JAX differentiates `max(x)`, and in version 0.10 also `minimum(x, y)`, by asking which operand equals the result. XLA
may compute that operand twice, in two kernels that round a multiply-add differently. No operand then equals the
result, and the derivative is lost without a sign. These functions compare the operands with each other instead.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


def at_most(x: ArrayLike, high: ArrayLike) -> Array:
    return jnp.where(x > high, high, x)  # type: ignore[operator]


def at_least(x: ArrayLike, low: ArrayLike) -> Array:
    return jnp.where(x < low, low, x)  # type: ignore[operator]


def clipped(x: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
    return at_most(at_least(x, low), high)


def smallest(values: Array) -> Array:
    return jnp.ravel(values)[jnp.argmin(values)]


def largest(values: Array) -> Array:
    return jnp.ravel(values)[jnp.argmax(values)]
