"""The stable equilibrium under constant inputs: the one that the texture slides into from its rest."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from ..support import small
from ..support.bounds import at_least
from ..support.numerics import safe_sqrt
from .equation import Equation, Values
from .status import Status

MOST_STEPS = 200
_LONGEST_STEP = 0.1  # of the way from the rest to the edge, so that no step jumps over a barrier
_NUDGE = (1e-3, 0.6e-3)  # off a saddle, in longest steps, and along no axis of symmetry
_FAR_OUTSIDE = 1.3  # the `squared_distance` at which the search gives up
_FORCE_ROUNDING, _STIFFNESS_ROUNDING = 4, 40  # in units of the energy's last digit


class Equilibrium(NamedTuple):
    """The coordinates are NaN unless the status is OK."""

    q: Float[Array, " n"]
    status: Array


def _lowest_eigenvalue(matrix: Array) -> Array:
    """Its real part, for the block of the first two coordinates."""
    (a, b), (c, d) = matrix[:2, :2]
    return (a + d) / 2 - safe_sqrt((a - d) ** 2 / 4 + b * c)


def _force(equation: Equation, u: Values, q: Array) -> Array:
    return jnp.stack(equation.force(list(q), u))


def _search(equation: Equation, u: Values) -> Equilibrium:
    """Newton's method with Levenberg's shift, (K + λ) δq = F, where K = −∂F/∂q is the stiffness.

    λ = |F| limits the step, and vanishes at the solution. Where K has a negative eigenvalue, λ outweighs that too, so
    that each step goes downhill and none ends on a saddle. Only a current can hold a texture on a summit, such as its
    own Oersted field makes. There the search goes uphill.
    """
    unit = jnp.append(_LONGEST_STEP * equation.extents, jnp.ones(len(equation.basis.rest) - 2))
    is_nonlinear = jnp.arange(len(unit)) < 2
    eps = jnp.finfo(unit.dtype).eps
    shortest_step = 30 * eps**0.75  # well above a step's rounding: 5e-11 in float64, and 2e-4 in float32

    def stiffness_under(inputs: Values, q: Array) -> Array:
        return -jnp.outer(unit, unit) * jax.jacfwd(_force, 2)(equation, inputs, q)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        q, _, count = state
        force, stiffness = unit * _force(equation, u, q), stiffness_under(u, q)
        if "J" in u:
            is_summit = _lowest_eigenvalue(-stiffness) > 0
            is_stable_without_current = _lowest_eigenvalue(stiffness_under({**u, "J": 0 * u["J"]}, q)) > 0
            sign = jnp.where(is_summit & is_stable_without_current & is_nonlinear, -1, 1)
            force, stiffness = sign * force, sign[:, None] * stiffness
        # In a long wire the whole force may be below the rounding of the energy that it is the slope of.
        last_digit = eps * jnp.abs(equation.energy(list(q), u))
        force = jnp.where(jnp.abs(force) <= _FORCE_ROUNDING * last_digit, 0, force)
        instability = at_least(-_lowest_eigenvalue(stiffness), 0)
        is_stable = instability <= _STIFFNESS_ROUNDING * last_digit
        force = force.at[:2].add(jnp.where(is_stable, 0, instability) * jnp.array(_NUDGE))
        shift = jnp.linalg.norm(force[:2]) + 2 * instability + _FORCE_ROUNDING * last_digit
        step = jnp.stack(small.solve(list(stiffness + jnp.diag(shift * is_nonlinear)), list(force)))
        length = jnp.linalg.norm(step[:2])
        return q + unit * step / at_least(length, 1), is_stable & (length < shortest_step), count + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        q, converged, count = state
        return ~converged & (count < MOST_STEPS) & (equation.basis.squared_distance(list(q)) < _FAR_OUTSIDE)

    start = jnp.array(equation.basis.rest, float), jnp.array(False), jnp.array(0)
    q, converged, _ = jax.lax.while_loop(unfinished, advance, start)
    status = jnp.where(converged, Status.OK.value, Status.NOT_CONVERGED.value)
    return Equilibrium(q, jnp.where(equation.basis.squared_distance(list(q)) > 1, Status.LEFT_RANGE.value, status))


def _with_derivatives(equation: Equation, u: Values, q: Array) -> Array:
    """By the implicit function theorem, from F(q) = 0."""

    def divide(linear: Callable[[Array], Array], right: Array) -> Array:
        return jnp.stack(small.solve(list(jax.jacfwd(linear)(right)), list(right)))

    return jax.lax.custom_root(lambda q: _force(equation, u, q), q, lambda _, known: known, divide)


@jax.jit
def equilibrium(equation: Equation, u: Values) -> Equilibrium:
    """It is no saddle. Whether the texture rests there or circles about it is for the current and the damping."""
    q, status = _search(*stop_gradient((equation, u)))
    return Equilibrium(_with_derivatives(equation, u, q) * jnp.where(status == Status.OK.value, 1, jnp.nan), status)


@jax.jit
def equilibrium_or_rest(equation: Equation, u: Values) -> Array:
    """Where the inputs leave no equilibrium in the valid region, it is the one with no inputs. NaN if none is found."""

    def under(share: Array) -> Values:
        return {name: share * value for name, value in u.items()}

    driven, undriven = 0, 1
    q, status = jax.vmap(lambda share: _search(*stop_gradient((equation, under(share)))))(jnp.array([1.0, 0.0]))
    chosen = jnp.where(status[driven] == Status.LEFT_RANGE.value, undriven, driven)
    rest = jnp.where(status[chosen] == Status.OK.value, q[chosen], jnp.nan)
    return _with_derivatives(equation, under(chosen == driven), rest)
