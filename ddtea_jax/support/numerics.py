"""Elementary functions with finite derivatives, and the Runge-Kutta step."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .arrays import Floats, Scalar
from .platforms import computed_once

Carry = TypeVar("Carry")  # an array, or any tree of them


def horner(coefficients: Sequence[Scalar] | Floats, x: Scalar) -> Array:
    """Σ c[k] x^k."""
    value = coefficients[-1]
    for k in reversed(range(len(coefficients) - 1)):
        value = value * x + coefficients[k]
    return cast(Array, value)


@jax.jit
def sine_of_cycles(cycles: Array) -> Array:
    """sin(2π cycles) to rounding, by its Taylor series: XLA's own sine does not vectorise on a CPU."""
    half_turns = jnp.round(2 * cycles)
    x = math.pi * (2 * cycles - half_turns)
    terms = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11 if x.dtype == jnp.float64 else 7)]
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(half_turns / 2))
    square = x * x
    series = horner(terms[0::2], square**2) + square * horner(terms[1::2], square**2)  # two chains that run at once
    return computed_once(sign * x * series)


def cosine_of_cycles(cycles: Array) -> Array:
    return sine_of_cycles(cycles + 0.25)


def safe_sqrt(x: Scalar) -> Array:
    """With a slope of zero, and not infinity, at zero."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def ratio_where(condition: Floats | bool, numerator: Scalar, denominator: Scalar) -> Array:
    """The ratio where `condition` holds and zero elsewhere, with a gradient that is finite there too."""
    return jnp.where(condition, numerator / jnp.where(condition, denominator, 1), 0)


def iteration_tolerance(x: Array) -> float:
    """A step at which an iteration for x of order 1 has converged: 5e-11 in float64, and 2e-4 in float32."""
    return 30 * float(jnp.finfo(x.dtype).eps) ** 0.75


def tree_where(condition: Floats | bool, a: Carry, b: Carry) -> Carry:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


# For each stage: the fraction of the step at which it is taken, its weight, and how far it carries the next one.
_RK4 = ((0.0, 1.0, 0.5), (0.5, 2.0, 0.5), (0.5, 2.0, 1.0), (1.0, 1.0, 0.0))


def rk4(derivative: Callable[[Scalar, Carry], Carry], y: Carry, dt: Scalar, *, unrolled: bool = True) -> Carry:
    """The classical Runge-Kutta step. `derivative` is told the fraction of the step that has passed.

    Unless it is `unrolled`, the stages are a loop, so that a long derivative is compiled only once.
    """

    def moved(start: Carry, slope: Carry, by: Scalar) -> Carry:
        return jax.tree.map(lambda a, b: a + by * b, start, slope)

    def stage(carry: tuple[Carry, Carry], row: Sequence[float] | Array) -> tuple[Carry, Carry]:
        (trial, total), (part, weight, ahead) = carry, row
        slope = derivative(part, trial)
        return moved(y, slope, ahead * dt), moved(total, slope, weight)

    first = y, jax.tree.map(jnp.zeros_like, y)
    if unrolled:
        _, total = functools.reduce(stage, _RK4, first)
    else:
        (_, total), _ = jax.lax.scan(lambda carry, row: (stage(carry, row), None), first, jnp.array(_RK4))
    return moved(y, total, dt / 6)


def in_chunks(body: Callable[[Carry], Carry], passes: int) -> Callable[[Carry], Carry]:
    """A loop's body, repeated a static number of times. It must leave a finished state as it is."""
    if passes == 1:
        return body
    return lambda state: jax.lax.fori_loop(0, passes, lambda _, carry: body(carry), state)
