"""Gradient descent for the design studies."""

from collections.abc import Callable
from typing import TypeVar

import jax
import optax
from jaxtyping import Array

Parameters = TypeVar("Parameters")  # an array, or any tree of them


def descend(
    loss: Callable[[Parameters], Array],
    start: Parameters,
    optimizer: optax.GradientTransformation,
    iterations: int,
    project: Callable[[Parameters], Parameters] = lambda x: x,
) -> tuple[Parameters, Array]:
    """Take optax steps in one compiled loop. Returns the last parameters, and the loss before each step."""

    def update(carry: tuple[Parameters, optax.OptState], _: None) -> tuple[tuple[Parameters, optax.OptState], Array]:
        parameters, state = carry
        value, gradient = jax.value_and_grad(loss)(parameters)
        change, state = optimizer.update(gradient, state, parameters)
        return (project(optax.apply_updates(parameters, change)), state), value

    run = jax.jit(lambda start: jax.lax.scan(update, (start, optimizer.init(start)), length=iterations))
    (parameters, _), losses = run(start)
    return parameters, losses
