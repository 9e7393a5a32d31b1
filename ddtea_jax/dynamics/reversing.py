"""A motion that goes on through reversals, from one equation to its mirror image's and back."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from ..support.bounds import at_least, at_most
from ..support.numerics import ratio_where, tree_where
from ..support.small import Vector
from ..thiele.equation import Equation
from ..thiele.model import Model
from ..thiele.reversal import Reversal, size_of
from ..thiele.status import Status
from .charts import Cartesian
from .motion import Forcing
from .system import OdeState, Path, Solution, Variables, margin

T = TypeVar("T")

_APPROACH = 0.9  # the share of the way to an event that one step may take
_ORBIT_ACCELERATION = 0.1  # a bound on the acceleration of the orbit's size, over the square of the angular frequency
_SHORTEST = 1e-5  # the step across an event, in `TIME_UNIT`


class Reversals(NamedTuple):
    """The model of the other polarity, and the reversals to it and back."""

    other: Model
    there: Reversal
    back: Reversal


class _Side(NamedTuple):
    """One polarity: its equation, how it ends, and the equation after that."""

    equation: Equation
    reversal: Reversal
    next: Equation


class Reversing(Cartesian):
    """y is q; the time since a reversal began; and the side, +1 for the first equation and −1 for the other.

    A reversal has two events: it begins when the orbit reaches a size, and the reset map acts a delay later.
    The steps shorten as they near either one, so that the step in which it happens is too short to add an error.
    With noise they do not, so that one seed gives the same kicks whatever the parameters are.
    """

    _: dataclasses.KW_ONLY
    other: Equation
    there: Reversal
    back: Reversal

    def _on_its_side(self, y: Variables, function: Callable[[_Side], T]) -> T:
        first = function(_Side(self.equation, self.there, self.other))
        second = function(_Side(self.other, self.back, self.equation))
        return tree_where(y[-1] > 0, first, second)

    def start(self) -> OdeState:
        state = super().start()
        return state._replace(y=(*state.y, jnp.zeros(()), jnp.ones(())))

    def coordinates(self, t: Array, y: Variables) -> Vector:
        return y[:-2]

    def with_equation(self, y: Variables, function: Callable[[Equation], Vector]) -> Vector:
        return self._on_its_side(y, lambda side: function(side.equation))

    def derivative(self, forcing: Forcing, y: Variables) -> Variables:
        velocity = self._on_its_side(y, lambda side: side.reversal.velocity(side.equation, y[:-2], forcing.inputs))
        return *velocity, *jnp.zeros(2)

    def squared_distance(self, y: Variables) -> Array:
        """Only an expulsion ends the motion."""

        def to_the_expulsion(side: _Side) -> Array:
            is_expelled = side.reversal.size_after == 0
            return side.equation.basis.squared_distance(y[:-2]) * is_expelled / side.reversal.size**2

        return self._on_its_side(y, to_the_expulsion)

    def next_break(self, state: OdeState) -> Array | None:
        jump = super().next_break(state)
        if self.bath is not None:
            return jump
        motion, (t, y, _) = stop_gradient((self, state))
        *q, elapsed, _ = y
        u = motion.forcing(t).inputs

        def safe_step(side: _Side) -> Array:
            equation, reversal, _ = side
            velocity = list(reversal.velocity(equation, q, u))
            size, rate = jax.jvp(lambda q: size_of(equation, q), (q,), (velocity,))
            gap = _APPROACH * at_least(reversal.size - size, 0)
            acceleration = _ORBIT_ACCELERATION * equation.free_rates.omega**2
            to_the_size = (jnp.sqrt(rate**2 + 2 * acceleration * gap) - rate) / acceleration  # gap = rate t + a t²/2
            to_the_reset = _APPROACH * (reversal.delay - elapsed)
            to_the_event = jnp.where(elapsed > 0, to_the_reset, jnp.where(gap > 0, to_the_size, 0))
            return jnp.where(reversal.size_after > 0, to_the_event, jnp.inf)

        resolved_by_the_clock = 8 * margin(t)
        changes_the_size = 3 * jnp.finfo(t.dtype).eps ** 0.5  # by far more than its rounding
        shortest = at_least(at_least(resolved_by_the_clock, changes_the_size), _SHORTEST)
        nearer = state.t + at_least(motion._on_its_side(y, safe_step), shortest)
        return nearer if jump is None else at_most(jump, nearer)

    def after_step(self, before: OdeState, t: Array, y: Variables) -> OdeState:
        *q, elapsed, sign = y
        dt = t - before.t

        def with_events(side: _Side) -> Variables:
            equation, reversal, next_equation = side
            old_size = size_of(equation, before.y[:-2])
            size = size_of(equation, q)
            begins = (reversal.size_after > 0) & (size >= reversal.size)
            share_beyond = ratio_where(size > old_size, size - reversal.size, size - old_size)  # of this step
            share_beyond = jnp.where(old_size < reversal.size, share_beyond, 1)
            now = jnp.where(elapsed > 0, elapsed + dt, jnp.where(begins, share_beyond * dt, 0))

            since_the_reset = at_least(now - reversal.delay, 0)
            reset = reversal.reset(equation, next_equation, q, self.forcing(t).inputs, since_the_reset)
            return tree_where(now > reversal.delay, (*reset, 0 * now, -sign), (*q, now, sign))

        return super().after_step(before, t, self._on_its_side(y, with_events))

    def path(self, times: Array, solution: Solution) -> Path:
        path = super().path(times, solution)
        assert path.position is not None
        sides = jnp.sign(solution.outputs.y[-1])
        return path._replace(
            position=path.position._replace(omega=sides * path.position.omega),
            status=jnp.where(path.status == Status.LEFT_RANGE.value, Status.EXPELLED.value, path.status),
            sides=sides,
        )
