"""The stable equilibrium under constant inputs: the one that the texture slides into from its equilibrium."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from ..bases.basis import Values
from ..support import small
from ..support.bounds import at_least
from ..support.numerics import iteration_tolerance, safe_sqrt
from ..support.small import Vector
from .equation import Equation
from .status import Status

MOST_STEPS = 200
_LONGEST_STEP = 0.1  # of the way from the equilibrium to the boundary, so that no step jumps over a barrier
_NUDGE, _NUDGE_RATIO = 1e-3, 0.6  # off a saddle, in longest steps; less along each further coordinate, to miss all axes
_FAR_OUTSIDE = 1.3  # the `squared_distance` at which the search gives up
_FORCE_ROUNDING, _STIFFNESS_ROUNDING = 4, 40  # in units of the energy's last digit


class Equilibrium(NamedTuple):
    """The coordinates are NaN unless the status is OK."""

    q: Vector
    status: Array


class _Iterate(NamedTuple):
    q: Float[Array, " n"]
    converged: Array
    number: Array


def _lowest_eigenvalue(matrix: Float[Array, "n n"]) -> Array:
    """Its real part. For more than two coordinates it is the symmetric part's, which is a lower bound."""
    if len(matrix) > 2:
        return jnp.linalg.eigvalsh(matrix)[0]
    (a, b), (c, d) = matrix
    return (a + d) / 2 - safe_sqrt((a - d) ** 2 / 4 + b * c)


def _force(equation: Equation, u: Values, q: Array) -> Array:
    return small.as_array(equation.force(list(q), u))


def _solve(matrix: Array, right: Array) -> Array:
    return small.as_array(small.solve(list(matrix), list(right)))


def _search(equation: Equation, u: Values) -> tuple[Array, Array]:
    """Newton's method with Levenberg's shift, (K + λ) δq = F, where K = −∂F/∂q is the stiffness.

    λ = |F| limits the step, and vanishes at the solution. Where K has a negative eigenvalue, λ outweighs that too, so
    that each step goes downhill and none ends on a saddle. Only a current can hold a texture on a maximum, such as its
    Oersted field makes. There the search goes uphill. Spin waves are linear, and need none of this.
    """
    n, size = equation.n, len(equation.basis.rest)
    unit = jnp.append(_LONGEST_STEP * equation.half_widths, jnp.ones(size - n))  # in which steps are measured
    is_nonlinear = jnp.arange(size) < n
    nudge = jnp.array([_NUDGE * _NUDGE_RATIO**i for i in range(n)])

    def force_and_stiffness(share: Array, q: Array) -> tuple[Array, Array]:
        """With this share of the current."""
        inputs = {name: share * value if name == "J" else value for name, value in u.items()}
        slopes, force = jax.jacfwd(lambda q: (_force(equation, inputs, q),) * 2, has_aux=True)(q)
        return unit * force, -jnp.outer(unit, unit) * slopes

    def lowest(stiffness: Array) -> Array:
        return _lowest_eigenvalue(stiffness[:n, :n])

    def advance(iterate: _Iterate) -> _Iterate:
        q = iterate.q
        with_and_without_current = jnp.array([1.0, 0.0])  # as a batch, so that it is compiled once
        forces, stiffnesses = jax.vmap(force_and_stiffness, (0, None))(with_and_without_current, q)
        force, stiffness = forces[0], stiffnesses[0]
        if "J" in u:
            is_maximum = lowest(-stiffness) > 0
            is_stable_without_current = lowest(stiffnesses[1]) > 0
            sign = jnp.where(is_maximum & is_stable_without_current & is_nonlinear, -1, 1)
            force = sign * force
            stiffness = sign[:, None] * stiffness

        # In a long wire the whole force may be below the rounding of the energy that it is the slope of.
        last_digit = jnp.finfo(q.dtype).eps * jnp.abs(equation.energy(list(q), u))
        force = jnp.where(jnp.abs(force) <= _FORCE_ROUNDING * last_digit, 0, force)
        instability = at_least(-lowest(stiffness), 0)
        is_stable = instability <= _STIFFNESS_ROUNDING * last_digit
        force = force.at[:n].add(jnp.where(is_stable, 0, instability) * nudge)

        shift = jnp.linalg.norm(force[:n]) + 2 * instability + _FORCE_ROUNDING * last_digit
        step = _solve(stiffness + jnp.diag(shift * is_nonlinear), force)
        length = jnp.linalg.norm(step[:n])
        converged = is_stable & (length < iteration_tolerance(q))
        return _Iterate(q + unit * step / at_least(length, 1), converged, iterate.number + 1)

    def unfinished(iterate: _Iterate) -> Array:
        is_near = equation.basis.squared_distance(list(iterate.q)) < _FAR_OUTSIDE
        return ~iterate.converged & (iterate.number < MOST_STEPS) & is_near

    start = _Iterate(jnp.array(equation.basis.rest, float), jnp.array(False), jnp.array(0))
    q, converged, _ = jax.lax.while_loop(unfinished, advance, start)
    status = jnp.where(converged, Status.OK.value, Status.NOT_CONVERGED.value)
    is_outside = equation.basis.squared_distance(list(q)) > 1
    return q, jnp.where(is_outside, Status.LEFT_RANGE.value, status)


def with_derivatives(equation: Equation, u: Values, q: Vector) -> Array:
    """An equilibrium that is known, as a function of the equation and the inputs: from F(q) = 0."""

    def tangent_solve(linear: Callable[[Array], Array], right: Array) -> Array:
        return _solve(jax.jacfwd(linear)(right), right)

    known = stop_gradient(small.as_array(q))
    root = jax.lax.custom_root(lambda q: _force(equation, u, q), known, lambda _, known: known, tangent_solve)
    return root * jnp.where(jnp.isnan(known), jnp.nan, 1)  # as a factor, so that it spoils the gradient too


@jax.jit
def equilibrium(equation: Equation, u: Values) -> Equilibrium:
    """A zero of the force that is no saddle. The current and the damping decide whether the texture circles it.

    It has no derivatives until `with_derivatives` gives them.
    """
    q, status = _search(*stop_gradient((equation, u)))
    return Equilibrium(list(jnp.where(status == Status.OK.value, q, jnp.nan)), status)


@jax.jit
def equilibrium_or_rest(equation: Equation, u: Values) -> Array:
    """Where the inputs leave no equilibrium in the valid region, it is the one with no inputs. NaN if none is found."""

    def inputs_times(share: Array) -> Values:
        return {name: share * value for name, value in u.items()}

    def search(share: Array) -> tuple[Array, Array]:
        return _search(*stop_gradient((equation, inputs_times(share))))

    driven, undriven = 0, 1
    q, status = jax.vmap(search)(jnp.array([1.0, 0.0]))
    chosen = jnp.where(status[driven] == Status.LEFT_RANGE.value, undriven, driven)
    rest = jnp.where(status[chosen] == Status.OK.value, q[chosen], jnp.nan)
    return with_derivatives(equation, inputs_times(chosen == driven), rest)
