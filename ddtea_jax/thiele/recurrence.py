"""Derivatives of a sequence of steps, taken for all steps at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Steps = Float[Array, "steps components terms"]  # the state after a step is the sum over its terms


def solved_recurrence(
    advance: Callable[[Float[Array, "steps components"]], Steps],
    start: Array,
    shape: tuple[int, ...],
    solve: Callable[[], tuple[Steps, Any]],
) -> tuple[Steps, Any]:
    """What `solve` returns, differentiated as the root of y = advance(the states before each step).

    It then does not matter how `solve` works. Each step is linearised in parallel with all others, and only a
    linear recurrence for the few components of the state is left to run in turn, forwards or backwards.
    """

    def residual(y: Steps) -> Steps:
        return y - advance(jnp.concatenate([start[None], jnp.sum(y[:-1], axis=-1)]))

    def tangent_solve(linear: Callable[[Steps], Steps], right: Steps) -> Steps:
        probes = jnp.zeros((len(start), *right.shape)).at[..., 0].set(jnp.eye(len(start))[:, None])
        response = probes - jax.vmap(linear)(probes)  # of each step to each component of the state before it

        def propagate(before: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            return step[1] + sum(step[0][i] * before[i] for i in range(len(start))), before

        _, before = jax.lax.scan(propagate, jnp.zeros_like(start), (response.sum(-1).swapaxes(0, 1), right.sum(-1)))
        return right + sum(response[i] * before[:, i, None, None] for i in range(len(start)))

    return jax.lax.custom_root(residual, jnp.zeros(shape), lambda *_: solve(), tangent_solve, has_aux=True)
