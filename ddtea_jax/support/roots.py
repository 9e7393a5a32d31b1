"""Roots of one equation in one unknown. They are differentiated implicitly."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array

from .numerics import iteration_tolerance, tree_where

Function = Callable[[Array], Array]

MOST_STEPS = 20  # of Newton's method


def _tangent_solve(linear: Function, right: Array) -> Array:
    return right / linear(jnp.ones_like(right))


def newton_root(residual: Function, start: Array) -> Array:
    """NaN if it does not converge. The derivative is JAX's, because optimistix's rule calls back to the host."""
    tolerance = iteration_tolerance(start)
    newton: optimistix.Newton = optimistix.Newton(tolerance, tolerance)

    def solve(function: Function, start: Array) -> Array:
        found: optimistix.Solution = optimistix.root_find(
            lambda x, _: function(x), newton, start, max_steps=MOST_STEPS, throw=False
        )
        return jnp.where(found.result == optimistix.RESULTS.successful, found.value, jnp.nan)

    return jax.lax.custom_root(jax.jit(residual), start, solve, _tangent_solve)


def falling_root(residual: Function, low: Array, high: Array) -> Array:
    """By bisection, which cannot fail where a function falls through zero."""

    def solve(function: Function, _: Array) -> Array:
        def halved(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = ends
            middle = (low + high) / 2
            return tree_where(function(middle) > 0, (middle, high), (low, middle))

        _, root = jax.lax.fori_loop(0, jnp.finfo(low.dtype).nmant, halved, (low, high))
        return root

    return jax.lax.custom_root(residual, high, solve, _tangent_solve)
