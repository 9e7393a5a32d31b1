"""Gradient descent for the design studies."""

from collections.abc import Callable
from typing import Any

import jax
import optax
from jaxtyping import Array


def descend(
    loss: Callable[[Any], Array],
    start: Any,
    optimizer: Any,
    iterations: int,
    project: Callable[[Any], Any] = lambda x: x,
) -> tuple[Any, Array]:
    """Take optax steps in one compiled loop. Returns the last parameters, and the loss before each step."""

    def update(carry: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], Array]:
        parameters, state = carry
        value, gradient = jax.value_and_grad(loss)(parameters)
        change, state = optimizer.update(gradient, state, parameters)
        return (project(optax.apply_updates(parameters, change)), state), value

    run = jax.jit(lambda start: jax.lax.scan(update, (start, optimizer.init(start)), length=iterations))
    (parameters, _), losses = run(start)
    return parameters, losses
