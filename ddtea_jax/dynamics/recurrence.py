"""A long recurrence s[n] = advance(s[n − 1], j[n]) that forgets its start, solved in parallel in time."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Advance = Callable[[Array, Array], Array]
Stream = Float[Array, " samples"]

_PIECE = 4096  # samples in each of the pieces that are solved in parallel
_FEWEST_PIECES = 8  # that fill the processor's vector lanes
_LEAD_IN = 1024  # samples before a piece from which its start is first guessed
_PASSES = 3  # beyond these, solving in turn is quicker
_ROUNDING = 1000  # last digits by which the end of a piece may still change


class _Shooting(NamedTuple):
    passes: Array
    has_settled: Array
    ends: Float[Array, " pieces"]
    s: Float[Array, "samples pieces"]


def in_turn(advance: Advance, start: Array, inputs: Array) -> Array:
    """The state after each input."""

    def step(s: Array, j: Array) -> tuple[Array, Array]:
        s = advance(s, j)
        return s, s

    _, states = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), start, inputs)
    return states


def _in_parallel(advance: Advance, s0: Array, j: Stream) -> Stream:
    """The same as `in_turn`, by multiple shooting: the stream is cut into pieces that are solved in parallel.

    Each pass starts every piece where the last pass ended the one before. The orbit forgets its start, so soon no
    start changes, and the result is exact to rounding. If that takes too many passes, the stream is solved in turn.
    """
    pieces = math.ceil(len(j) / _PIECE)
    inputs = jnp.pad(j, (0, pieces * _PIECE - len(j)), "edge").reshape(pieces, _PIECE).T
    advance_all = jax.vmap(advance)

    def another_pass(shooting: _Shooting) -> _Shooting:
        starts = jnp.append(s0, shooting.ends[:-1])
        s = in_turn(advance_all, starts, inputs)
        is_unchanged = jnp.abs(s[-1] - shooting.ends) <= _ROUNDING * jnp.finfo(j.dtype).eps * shooting.ends
        return _Shooting(shooting.passes + 1, jnp.all(is_unchanged[:-1]), s[-1], s)

    def unfinished(shooting: _Shooting) -> Array:
        return (shooting.passes < _PASSES) & ~shooting.has_settled

    guessed_ends = in_turn(advance_all, jnp.full(pieces, s0), inputs[-_LEAD_IN:])[-1]
    last = jax.lax.while_loop(unfinished, another_pass, _Shooting(jnp.array(0), jnp.array(False), guessed_ends, inputs))
    return jax.lax.cond(last.has_settled, lambda: last.s.T.ravel()[: len(j)], lambda: in_turn(advance, s0, j))


def solve_recurrence(advance: Advance, s0: Array, j: Stream) -> Stream:
    """s after each sample, differentiated as the root of s[n] − advance(s[n − 1], j[n]).

    All samples are then linearised at once, and only a linear recurrence is left to run in turn.
    """

    def residual(s: Stream) -> Stream:
        return s - jax.vmap(advance)(jnp.append(s0, s[:-1]), j)

    def tangent_solve(linear: Callable[[Stream], Stream], right: Stream) -> Stream:
        """δs[n] = gain[n] δs[n − 1] + right[n]."""
        gains = 1 - linear(jnp.ones_like(right))

        def step(ds: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            gain, source = row
            ds = gain * ds + source
            return ds, ds

        _, tangents = jax.lax.scan(step, jnp.zeros(()), (gains, right))
        return tangents

    solve = _in_parallel if len(j) >= _FEWEST_PIECES * _PIECE else in_turn
    return jax.lax.custom_root(residual, jnp.zeros_like(j), lambda *_: solve(advance, s0, j), tangent_solve)
