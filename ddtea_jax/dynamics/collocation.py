"""One step of Gauss-Legendre collocation, which gives the state as a polynomial in time.

All nodes are evaluated as one array. A step then spans tens of nanoseconds for little more than the cost of a
Runge-Kutta step, whose time on a CPU or a GPU goes into launching scalar operations.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev, legendre

from .motion import Motion, State
from .steps import within

Curve = Float[Array, "components terms"]  # a Chebyshev series over one step, for each component of the state

_NODES = legendre.leggauss(12)[0]
_ITERATIONS = 10
TERMS = len(_NODES) + 1

# From the slopes at the nodes to the series of their integral over a unit step, to its values there, and back.
_TO_SERIES = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(_NODES, TERMS - 2)), lbnd=-1, scl=0.5)
_TO_VALUES = chebyshev.chebvander(_NODES, TERMS - 1) @ _TO_SERIES
_TO_SLOPES = chebyshev.chebvander(_NODES, TERMS - 2) @ chebyshev.chebder(np.eye(TERMS), scl=2)


def _apply(matrix: np.ndarray, components: Any) -> State:
    return tuple(jnp.matmul(jnp.asarray(matrix, one.dtype), one, precision="highest") for one in components)


def _slopes_of(motion: Motion, t0: Array, t1: Array, y0: State) -> Callable[[State], State]:
    """The map from the state's changes at the nodes to its slopes there, per unit step."""
    forcing = jax.vmap(motion.forcing)(within(t0, t1, jnp.asarray((_NODES + 1) / 2)))

    def slopes(changes: State) -> State:
        nodes = tuple(start + change for start, change in zip(y0, changes, strict=True))
        return tuple((t1 - t0) * rate for rate in jax.vmap(motion.derivative)(forcing, nodes))

    return slopes


def _curve(y0: State, slopes: State) -> Curve:
    return jnp.stack(_apply(_TO_SERIES, slopes)) + jnp.outer(jnp.stack(y0), jnp.arange(TERMS) == 0)


def collocate(motion: Motion, t0: Array, t1: Array, y0: State) -> tuple[Curve, State]:
    """The step by Picard iteration, and an estimate of each component's error anywhere in it."""
    slopes_at = _slopes_of(motion, t0, t1, y0)
    guess = tuple(jnp.zeros(len(_NODES)) for _ in y0)
    changes = jax.lax.fori_loop(0, _ITERATIONS, lambda _, changes: _apply(_TO_VALUES, slopes_at(changes)), guess)
    slopes = slopes_at(changes)
    curve = _curve(y0, slopes)
    # The angle follows from the other components. Where they do not depend on it, it need not be iterated at all.
    improved = _apply(_TO_VALUES[-1], slopes[:-1])
    unsettled = sum(jnp.abs(new - old[-1]) for new, old in zip(improved, changes[:-1], strict=True))
    # These measure the last terms and the last iteration that were kept. What was dropped is over ten times smaller.
    return curve, tuple((jnp.abs(curve[:, -1]) + jnp.abs(curve[:, -2]) + unsettled) / 10)


def differentiable(motion: Motion, t0: Array, t1: Array, y0: State, known: Curve) -> Curve:
    """A `known` step, differentiated as the root of its equations and not through its iterations."""
    slopes_at = _slopes_of(motion, t0, t1, y0)

    def residual(slopes: State) -> State:
        return jax.tree.map(jnp.subtract, slopes, slopes_at(_apply(_TO_VALUES, slopes)))

    def tangent_solve(linear: Callable[[State], State], right: State) -> State:
        # These slopes move one component by 1 at every node, and so show the Jacobian's columns.
        unit = jnp.asarray(np.linalg.solve(_TO_VALUES, np.ones(len(_NODES))))
        probes = [tuple(unit * (i == k) for k in range(len(y0))) for i in range(len(y0))]
        columns = [jax.tree.map(jnp.subtract, probe, linear(probe)) for probe in probes]

        def improve(slopes: State, _: None) -> tuple[State, None]:
            pairs = list(zip(columns, _apply(_TO_VALUES, slopes), strict=True))
            return tuple(own + sum(column[k] * change for column, change in pairs) for k, own in enumerate(right)), None

        return jax.lax.scan(improve, right, length=_ITERATIONS + 2)[0]

    return _curve(y0, jax.lax.custom_root(residual, _apply(_TO_SLOPES, known), lambda _, root: root, tangent_solve))


def evaluate(curve: Float[Array, "components terms ..."], fraction: Any) -> State:
    """The state after this fraction of the step, by Clenshaw's recurrence."""
    x = 2 * fraction - 1

    def summed(terms: Array) -> Array:
        after, later = terms[-1], 0.0
        for k in range(TERMS - 2, 0, -1):
            after, later = terms[k] + 2 * x * after - later, after
        return terms[0] + x * after - later

    return tuple(map(summed, curve))


def end_of(curve: Curve) -> State:
    return tuple(jnp.sum(curve, axis=1))
