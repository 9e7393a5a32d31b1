"""Roots of one equation in one unknown.

Each search has its function in one place, so that a long one is compiled once, and takes no derivative of it.
optimistix has no bracketed method but bisection, and its solvers compile the function several times.
"""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .numerics import iteration_tolerance, tree_where

Function = Callable[[Array], Array]
Extra = TypeVar("Extra")

MOST_STEPS = 30  # of the secant method
_ROUNDING = 4  # last digits of the range, within which a function's own rounding hides its root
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


class _Iterate(NamedTuple, Generic[Extra]):
    x: Array  # the next point
    latest: _Point
    extra: Extra
    steps: Array
    converged: Array


def secant_root(function: Callable[[Array], tuple[Array, Extra]], starts: tuple[Array, Array]) -> tuple[Array, Extra]:
    """A root of the function's first result, and its second result there. The root is NaN if it is not found.

    A short step proves a root only if the secant was short too. After a long one, a point nearby is taken first.
    """
    tolerance = iteration_tolerance(starts[0])

    def advance(iterate: _Iterate[Extra]) -> _Iterate[Extra]:
        x, before = iterate.x, iterate.latest
        value, extra = function(x)
        new, is_first = _Point(x, value), iterate.steps == 0
        root = _secant(before, new)
        nearby = math.sqrt(tolerance) * (1 + jnp.abs(x))
        is_short = jnp.abs(root - x) <= tolerance * (1 + jnp.abs(x))
        converged = is_short & (jnp.abs(x - before.x) <= 2 * nearby)
        following = jnp.where(is_short & ~converged, x + nearby, root)
        return _Iterate(jnp.where(is_first, starts[1], following), new, extra, iterate.steps + 1, converged)

    def is_going(iterate: _Iterate[Extra]) -> Array:
        return ~iterate.converged & jnp.isfinite(iterate.x) & (iterate.steps < MOST_STEPS)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, starts[0])[1])
    no_point = _Point(jnp.full_like(starts[0], jnp.nan), jnp.full_like(starts[0], jnp.nan))
    last = jax.lax.while_loop(is_going, advance, _Iterate(starts[0], no_point, blank, jnp.array(0), jnp.array(False)))
    return jnp.where(last.converged, last.x, jnp.nan), last.extra


class Crossing(NamedTuple):
    """Unless it `is_bracketed`, x is the first trial, or the last one if the function `stays_positive`.

    It is NaN if the function has no value on one side of it.
    """

    x: Array
    is_bracketed: Array
    stays_positive: Array


class _Search(NamedTuple):
    x: Array  # the next point
    other: _Point  # the bracket's far end
    latest: _Point
    positive_trials: Array
    steps: Array  # within the bracket
    is_over: Array


def first_zero_crossing(function: Function, trials: Array) -> Crossing:
    """It takes the `trials` in turn until one is not positive, and closes in by Anderson and Björck's method.

    That is the secant through a bracket's ends, where an end that stays has its value scaled down. Its order is 1.7.
    As in Brent's method, no step is shorter than the tolerance, so that the bracket closes from both sides.
    """
    tolerance = _ROUNDING * jnp.finfo(trials.dtype).eps * jnp.abs(trials[-1])
    most_steps = _SECANT_STEPS + jnp.finfo(trials.dtype).nmant

    def advance(search: _Search) -> _Search:
        x, other, latest, count, steps, _ = search
        new = _Point(x, function(x))
        is_positive = ~(new.value <= 0)
        next_trial = _Search(trials[count + 1], new, new, count + 1, steps, count + 1 == len(trials))

        share = 1 - new.value / latest.value
        scaled = _Point(other.x, other.value * jnp.where(share > 0, share, 0.5))
        other = tree_where(is_positive == ~(latest.value <= 0), scaled, latest)
        secant = _secant(other, new)
        is_useful = (steps < _SECANT_STEPS) & ((secant - other.x) * (secant - x) <= 0)
        estimate = jnp.where(is_useful, secant, (other.x + x) / 2)

        is_closed = (jnp.abs(other.x - x) <= 2 * tolerance) | (new.value == 0)
        is_over = (count == 0) | is_closed | (steps >= most_steps)
        is_too_short = (jnp.abs(estimate - x) < tolerance) & ~is_over
        closer = jnp.where(is_too_short, x + tolerance * jnp.sign(other.x - x), estimate)
        within_the_bracket = _Search(closer, other, new, count, steps + 1, is_over)
        return tree_where(is_positive & (steps == 0), next_trial, within_the_bracket)

    first, zero = _Point(trials[0], jnp.ones_like(trials[0])), jnp.array(0)
    start = _Search(trials[0], first, first, zero, zero, jnp.array(False))
    last = jax.lax.while_loop(lambda search: ~search.is_over, advance, start)
    stays_positive = last.positive_trials == len(trials)
    root = jnp.where(jnp.isnan(last.other.value + last.latest.value), jnp.nan, last.x)
    is_bracketed = (last.positive_trials > 0) & ~stays_positive
    return Crossing(jnp.where(stays_positive, trials[-1], root), is_bracketed, stays_positive)
