"""Minima, maxima and clipping whose derivatives survive compilation. Code that is differentiated uses only these.

JAX differentiates `max(x)`, and in version 0.10 also `minimum(x, y)`, by asking which operand equals the result. XLA
may compute that operand twice, in two kernels that round a multiply-add differently. No operand then equals the
result, and the derivative is lost without a sign. These functions compare the operands with each other instead.
"""

import jax.numpy as jnp
from jaxtyping import Array

from .arrays import Scalar


def at_most(x: Scalar, high: Scalar) -> Array:
    return jnp.where(x > high, high, x)


def at_least(x: Scalar, low: Scalar) -> Array:
    return jnp.where(x < low, low, x)


def clipped(x: Scalar, low: Scalar, high: Scalar) -> Array:
    return at_most(at_least(x, low), high)


def smallest(values: Array) -> Array:
    return jnp.ravel(values)[jnp.argmin(values)]


def largest(values: Array) -> Array:
    return jnp.ravel(values)[jnp.argmax(values)]
