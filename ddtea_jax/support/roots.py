"""Roots of one equation in one unknown.

Each search has its function in one place, so that a long one is compiled once, and takes no derivative of it.
optimistix has no bracketed method but bisection, and its solvers compile the function several times.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .numerics import iteration_tolerance, tree_where

Function = Callable[[Array], Array]
Extra = TypeVar("Extra")

MOST_STEPS = 30  # of the secant method
_SECANT_STEPS = 16  # in a bracket, after which it is halved, which cannot fail


def with_implicit_derivative(residual: Function, root: Array) -> Array:
    """A root that is known, as a function of all that the `residual` depends on."""

    def tangent_solve(linear: Function, right: Array) -> Array:
        return right / linear(jnp.ones_like(right))

    return jax.lax.custom_root(residual, jax.lax.stop_gradient(root), lambda _, known: known, tangent_solve)


class _Point(NamedTuple):
    x: Array
    value: Array


def _secant(a: _Point, b: _Point) -> Array:
    return b.x - b.value * (b.x - a.x) / (b.value - a.value)


def secant_root(function: Callable[[Array], tuple[Array, Extra]], starts: tuple[Array, Array]) -> tuple[Array, Extra]:
    """A root of the function's first result, and its second result there. The root is NaN if it is not found."""
    tolerance = iteration_tolerance(starts[0])

    def advance(state: tuple[Array, Array, _Point, Extra]) -> tuple[Array, Array, _Point, Extra]:
        number, x, before, _ = state
        value, extra = function(x)
        return number + 1, jnp.where(number == 0, starts[1], _secant(before, _Point(x, value))), _Point(x, value), extra

    def is_moving(state: tuple[Array, Array, _Point, Extra]) -> Array:
        number, x, before, _ = state
        return (number == 0) | (jnp.abs(x - before.x) > tolerance * (1 + jnp.abs(x)))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, starts[0])[1])
    first = jnp.array(0), starts[0], _Point(starts[0], starts[0]), blank
    last = jax.lax.while_loop(lambda state: is_moving(state) & (state[0] < MOST_STEPS), advance, first)
    _, root, _, extra = last
    return jnp.where(is_moving(last), jnp.nan, root), extra


class Fall(NamedTuple):
    """Where a function first falls to zero. That is the first trial or the last one unless it `is_bracketed`."""

    x: Array
    is_bracketed: Array
    never_falls: Array


class _Search(NamedTuple):
    x: Array  # the next point
    other: _Point  # the bracket's far end
    latest: _Point
    trials: Array  # that were above zero
    steps: Array  # within the bracket
    is_over: Array


def first_fall(function: Function, trials: Array) -> Fall:
    """It takes the `trials` in turn until one is not above zero, and closes in by Anderson and Björck's method.

    That is the secant through a bracket's ends, where an end that stays has its value scaled down. Its order is 1.7.
    """
    rounding = 4 * jnp.finfo(trials.dtype).eps
    most_steps = _SECANT_STEPS + jnp.finfo(trials.dtype).nmant

    def advance(search: _Search) -> _Search:
        x, other, latest, count, steps, _ = search
        new = _Point(x, function(x))
        is_above = ~(new.value <= 0)
        next_trial = _Search(trials[count + 1], new, new, count + 1, steps, count + 1 == len(trials))

        share = 1 - new.value / latest.value
        scaled = _Point(other.x, other.value * jnp.where(share > 0, share, 0.5))
        other = tree_where(is_above == ~(latest.value <= 0), scaled, latest)
        secant = _secant(other, new)
        is_useful = (steps < _SECANT_STEPS) & ((secant - other.x) * (secant - x) <= 0)
        closer = jnp.where(is_useful, secant, (other.x + x) / 2)
        is_over = (count == 0) | (jnp.abs(closer - x) <= rounding * jnp.abs(x)) | (steps >= most_steps)
        return tree_where(is_above & (steps == 0), next_trial, _Search(closer, other, new, count, steps + 1, is_over))

    first, zero = _Point(trials[0], jnp.ones_like(trials[0])), jnp.array(0)
    start = _Search(trials[0], first, first, zero, zero, jnp.array(False))
    last = jax.lax.while_loop(lambda search: ~search.is_over, advance, start)
    never_falls = last.trials == len(trials)
    return Fall(jnp.where(never_falls, trials[-1], last.x), (last.trials > 0) & ~never_falls, never_falls)
