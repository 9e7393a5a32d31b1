"""One explicit Runge-Kutta step, written out stage by stage so that XLA fuses it and JAX differentiates it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .motion import State


class Tableau(NamedTuple):
    nodes: Sequence[float]
    rows: Sequence[Sequence[float]]
    weights: Sequence[float]
    error_weights: Sequence[float] = ()


RK4 = Tableau((0, 0.5, 0.5, 1), ((), (0.5,), (0, 0.5), (0, 0, 1)), (1 / 6, 1 / 3, 1 / 3, 1 / 6))
_TSIT5 = diffrax.Tsit5.tableau
TSIT5 = Tableau(
    [0, *_TSIT5.c.tolist()],
    [(), *(row.tolist() for row in _TSIT5.a_lower)],
    _TSIT5.b_sol.tolist(),
    _TSIT5.b_error.tolist(),
)


class Solution(NamedTuple):
    """The states at the output times, and the time, state and status at which the integration stopped."""

    states: State
    end_time: Array
    end_state: State
    out_of_steps: Array


def margin(t: Array) -> Array:
    """A few roundings of a time."""
    return jax.lax.stop_gradient(4 * jnp.finfo(t.dtype).eps * jnp.abs(t))


def step(
    tableau: Tableau, derivative: Callable[[Array, State], State], t0: Array, t1: Array, y: State
) -> tuple[State, State]:
    """The state at `t1`, and an estimate of its error.

    The stages are drawn in by a margin at both ends, so that a drive that jumps there is read on this side.
    """
    dt = t1 - t0
    inset = jnp.minimum(jnp.maximum(margin(t0), margin(t1)), jax.lax.stop_gradient(dt) / 2)
    slopes: list[State] = []

    def change(weights: Sequence[float]) -> Any:
        return [
            dt * sum(w * slope[i] for w, slope in zip(weights, slopes, strict=False) if w)
            for i in range(len(y))
        ]

    def moved(weights: Sequence[float]) -> State:
        return tuple(a + b for a, b in zip(y, change(weights), strict=True)) if len(weights) else y

    for node, row in zip(tableau.nodes, tableau.rows, strict=True):
        slopes.append(derivative(t0 + inset + node * (dt - 2 * inset), moved(row)))
    return moved(tableau.weights), tuple(change(tableau.error_weights))


def where(condition: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)
