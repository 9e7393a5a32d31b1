"""A motion that goes on through reversals, from one equation to its mirror image's and back."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, PyTree

from ..support.bounds import at_least, at_most
from ..support.numerics import ratio_where, tree_where
from ..support.small import Vector
from ..thiele.equation import Equation
from ..thiele.oscillator import Oscillator
from ..thiele.reversal import Reversal, size_of
from ..thiele.status import Status
from .charts import Laboratory
from .motion import Forcing
from .system import OdeState, Solution, margin

_APPROACH = 0.9  # the share of the way to an event that one step may take
_ORBIT_ACCELERATION = 0.1  # a bound on the acceleration of the orbit's size, over the square of the angular frequency
_SHORTEST = 1e-5  # the step across an event, in `TIME_UNIT`


class Beyond(NamedTuple):
    """The oscillator after a reversal, and the ending of the first and of that one."""

    other: Oscillator
    endings: tuple[Reversal, Reversal]


class Piecewise(Laboratory):
    """y is q; the time since a reversal began; and the side, +1 for the first equation and −1 for the other.

    A reversal has two events: it begins when the orbit reaches the ending's size, and the core lands a delay later.
    The steps shorten as they near either one, so that the step in which it happens is too short to add an error.
    With noise they do not, so that one seed gives the same kicks whatever the parameters are.
    """

    _: dataclasses.KW_ONLY
    other: Equation
    endings: tuple[Reversal, Reversal]

    def _on_its_side(self, y: Vector, function: PyTree) -> PyTree:
        """`function` takes the ending, the present equation and the next."""
        first, second = (
            function(self.endings[0], self.equation, self.other),
            function(self.endings[1], self.other, self.equation),
        )
        return tree_where(y[-1] > 0, first, second)

    def first(self) -> tuple[Vector, Array | None]:
        q, quadrant = super().first()
        return (*q, jnp.zeros(()), jnp.ones(())), quadrant

    def coordinates(self, t: Array, y: Vector) -> Vector:
        return y[:-2]

    def measured(self, forcing: Forcing, y: Vector) -> Vector:
        return self._on_its_side(y, lambda _, own, __: own.measured(y[:-2], forcing.inputs))

    def derivative(self, forcing: Forcing, y: Vector) -> Vector:
        return *self._on_its_side(y, lambda end, own, _: end.velocity(own, y[:-2], forcing.inputs)), *jnp.zeros(2)

    def squared_distance(self, y: Vector) -> Array:
        """Only an expulsion ends the motion."""
        return self._on_its_side(
            y, lambda end, own, _: (end.landing == 0) * own.basis.squared_distance(y[:-2]) / end.size**2
        )

    def next_break(self, state: OdeState) -> Array | None:
        if self.bath is not None:
            return super().next_break(state)
        detached, (t, y, _) = stop_gradient((self, state))
        *q, since, _ = y
        u = detached.forcing(t).inputs

        def safe_step(end: Reversal, own: Equation, _: Equation) -> Array:
            size, rate = jax.jvp(lambda q: size_of(own, q), (q,), (list(end.velocity(own, q, u)),))
            gap = _APPROACH * at_least(end.size - size, 0)
            acceleration = _ORBIT_ACCELERATION * own.free_rates[1] ** 2
            to_the_size = (jnp.sqrt(rate**2 + 2 * acceleration * gap) - rate) / acceleration  # gap = rate t + a t²/2
            to_the_event = jnp.where(since > 0, _APPROACH * (end.delay - since), jnp.where(gap > 0, to_the_size, 0))
            return jnp.where(end.landing > 0, to_the_event, jnp.inf)

        resolved_by_the_clock = 8 * margin(t)
        changes_the_size = 3 * jnp.finfo(t.dtype).eps ** 0.5  # by far more than its rounding
        shortest = at_least(at_least(resolved_by_the_clock, changes_the_size), _SHORTEST)
        nearer = state.t + at_least(detached._on_its_side(y, safe_step), shortest)
        return nearer if (jump := super().next_break(state)) is None else at_most(jump, nearer)

    def moved(self, before: OdeState, t: Array, y: Vector) -> OdeState:
        def after(end: Reversal, own: Equation, other: Equation) -> Vector:
            (*q, since, side), dt = y, t - before.t
            was, now = size_of(own, before.y[:-2]), size_of(own, q)
            share_beyond = jnp.where(was < end.size, ratio_where(now > was, now - end.size, now - was), 1)
            begins = (end.landing > 0) & (now >= end.size)
            since = jnp.where(since > 0, since + dt, jnp.where(begins, share_beyond * dt, 0))
            landed = end.landed(own, other, q, self.forcing(t).inputs, at_least(since - end.delay, 0))
            return tree_where(since > end.delay, (*landed, 0 * since, -side), (*q, since, side))

        return super().moved(before, t, self._on_its_side(y, after))

    def outcome(self, solution: Solution) -> dict[str, PyTree]:
        found, sides = super().outcome(solution), jnp.sign(solution.states.y[-1])
        status = jnp.where(found["status"] == Status.LEFT_RANGE.value, Status.EXPELLED.value, found["status"])
        return found | {"sides": sides, "frequency": sides * found["frequency"], "status": status}
