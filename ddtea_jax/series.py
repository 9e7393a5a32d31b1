"""Power series, written out term by term so that they fuse and vectorise."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array


def horner(coefficients: Any, x: Any) -> Any:
    """Σ c[k] x^k."""
    value = coefficients[-1]
    for k in reversed(range(len(coefficients) - 1)):
        value = value * x + coefficients[k]
    return value


def sine_of_cycles(cycles: Array) -> Array:
    """sin(2π cycles) to rounding, by its Taylor series: XLA's own sine does not vectorise on a CPU."""
    half_turns = jnp.round(2 * cycles)
    x = math.pi * (2 * cycles - half_turns)
    terms = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11 if x.dtype == jnp.float64 else 7)]
    return x * horner(terms, x * x) * (1 - 2 * (half_turns - 2 * jnp.floor(half_turns / 2)))
