"""Single steps of an ODE whose state is a tuple of scalars, in plain array code that JAX differentiates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev, legendre

from .motion import Forcing, Motion, State

Curve = Float[Array, "components terms"]  # a Chebyshev series over one step, for each component of the state

_NODES = legendre.leggauss(12)[0]
_ITERATIONS = 10
# From the slopes at the nodes: the Chebyshev series of their integral over a unit step, and its values at the nodes.
_TO_SERIES = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1)), lbnd=-1, scl=0.5)
_TO_NODES = chebyshev.chebvander(_NODES, len(_NODES)) @ _TO_SERIES
TERMS = len(_TO_SERIES)


class Solution(NamedTuple):
    """The states at the output times, and the time, state and status at which the integration stopped."""

    states: State
    end_time: Array
    end_state: State
    out_of_steps: Array


def margin(t: Array) -> Array:
    """A few roundings of a time."""
    return jax.lax.stop_gradient(4 * jnp.finfo(t.dtype).eps * jnp.abs(t))


def within(t0: Array, t1: Array, fraction: Any) -> Array:
    """A time in a step, kept a margin from both ends, so that a drive that jumps there is read on this side."""
    inset = jnp.minimum(jnp.maximum(margin(t0), margin(t1)), jax.lax.stop_gradient(t1 - t0) / 2)
    return t0 + inset + fraction * (t1 - t0 - 2 * inset)


def rk4(derivative: Callable[[float, State], State], y: State, dt: Array) -> State:
    """The classical Runge-Kutta step. `derivative` is told the fraction of the step that has passed."""

    def moved(slope: State, by: Array) -> State:
        return tuple(a + by * b for a, b in zip(y, slope, strict=True))

    k1 = derivative(0.0, y)
    k2 = derivative(0.5, moved(k1, dt / 2))
    k3 = derivative(0.5, moved(k2, dt / 2))
    k4 = derivative(1.0, moved(k3, dt))
    return moved(tuple(a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)), dt / 6)


def _apply(matrix: np.ndarray, values: Array) -> Array:
    return jnp.matmul(jnp.asarray(matrix, values.dtype), values, precision="highest")


def collocate(motion: Motion, t0: Array, t1: Array, y0: State) -> tuple[Curve, State]:
    """A Gauss-Legendre collocation step by Picard iteration, and an estimate of its error anywhere in the step.

    All twelve nodes are evaluated as one array. A step then spans tens of nanoseconds for little more than the
    cost of a Runge-Kutta step, whose time on a CPU or a GPU goes into launching scalar operations.
    """
    dt = t1 - t0
    forcing: Forcing = jax.vmap(motion.forcing)(within(t0, t1, jnp.asarray((_NODES + 1) / 2)))

    def slopes_at(nodes: State) -> State:
        return jax.vmap(motion.derivative)(forcing, nodes)

    def integrated(slopes: State) -> State:
        return tuple(start + dt * _apply(_TO_NODES, slope) for start, slope in zip(y0, slopes, strict=True))

    guess = tuple(jnp.full(len(_NODES), start) for start in y0)
    improve = jax.checkpoint(lambda nodes, _: (integrated(slopes_at(nodes)), None), prevent_cse=False)
    nodes, _ = jax.lax.scan(improve, guess, length=_ITERATIONS)
    slopes = slopes_at(nodes)
    change = dt * jnp.stack([_apply(_TO_SERIES, slope) for slope in slopes])
    # The angle follows from the other components. Where they do not depend on it, it need not be iterated at all.
    unsettled = sum(jnp.abs(new[-1] - old[-1]) for new, old in zip(integrated(slopes)[:-1], nodes, strict=False))
    # These measure the last terms and the last iteration that were kept. What was dropped is over ten times smaller.
    error = (jnp.abs(change[:, -1]) + jnp.abs(change[:, -2]) + unsettled) / 10
    return change.at[:, 0].add(jnp.stack(y0)), tuple(error)


def evaluate(curve: Curve, fraction: Any) -> State:
    """The state after this fraction of the step, by Clenshaw's recurrence."""
    x = 2 * fraction - 1
    after = later = jnp.zeros_like(curve[:, 0])
    for k in range(TERMS - 1, 0, -1):
        after, later = curve[:, k] + 2 * x * after - later, after
    return tuple(curve[:, 0] + x * after - later)


def where(condition: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)
