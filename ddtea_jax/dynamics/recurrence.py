"""Derivatives of a sequence of steps, taken for many steps at once."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jaxtyping import Array, Float

Steps = Float[Array, "steps components terms"]  # the state after a step is the sum over its terms


def in_blocks(function: Callable[..., Any], *arguments: Any, size: int = 1024, used: Array | None = None) -> Any:
    """`jax.vmap(function)(*arguments)` in blocks that fit the cache, and that a gradient recomputes.

    A block whose first step is not `used` is skipped, and gives zeros.
    """
    count = len(jax.tree.leaves(arguments)[0])
    blocks = math.ceil(count / size)
    size = math.ceil(count / blocks)

    def split(x: Array) -> Array:
        filler = jnp.broadcast_to(x[-1:], (blocks * size - count, *x.shape[1:]))
        return jnp.concatenate([x, filler]).reshape(blocks, size, *x.shape[1:])

    @jax.checkpoint
    def block(inputs: tuple[Any, Array | None]) -> Any:
        arguments, used = inputs
        work = jax.jit(lambda: jax.vmap(function)(*arguments))
        if used is None:
            return work()
        return jax.lax.cond(unvmap_any(used[0]), work, lambda: jax.tree.map(jnp.zeros_like, work.eval_shape()))

    results = jax.lax.map(block, jax.tree.map(split, (arguments, used)))
    return jax.tree.map(lambda x: x.reshape(blocks * size, *x.shape[2:])[:count], results)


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
    components = range(len(start))

    def residual(y: Steps) -> Steps:
        return y - advance(jnp.concatenate([start[None], jnp.sum(y[:-1], axis=-1)]))

    def tangent_solve(linear: Callable[[Steps], Steps], right: Steps) -> Steps:
        probes = jnp.zeros((len(start), *right.shape)).at[..., 0].set(jnp.eye(len(start))[:, None])
        response = probes - jax.vmap(linear)(probes)  # of each step to each component of the state before it

        def propagate(before: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            jacobian, push = step
            return push + sum(jacobian[i] * before[i] for i in components), before

        _, before = jax.lax.scan(propagate, jnp.zeros_like(start), (response.sum(-1).swapaxes(0, 1), right.sum(-1)))
        return right + sum(response[i] * before[:, i, None, None] for i in components)

    return jax.lax.custom_root(residual, jnp.zeros(shape), lambda *_: solve(), tangent_solve, has_aux=True)
