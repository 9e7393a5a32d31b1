"""A motion that goes on through reversals, from one equation to its mirror image's and back."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..support.bounds import at_least, at_most
from ..support.numerics import ratio_where, tree_where
from ..support.small import Vector
from ..thiele.ending import Ending, size_of
from ..thiele.equation import Equation
from ..thiele.oscillator import Oscillator
from ..thiele.status import Status
from .charts import Laboratory
from .motion import Forcing
from .system import Solution, State


class Beyond(NamedTuple):
    """The oscillator after a reversal, and the ending of the first and of that one."""

    other: Oscillator
    endings: tuple[Ending, Ending]


class Piecewise(Laboratory):
    """y is q; the time since a reversal began; and the side, +1 for the first equation and −1 for the other."""

    _: dataclasses.KW_ONLY
    other: Equation
    endings: tuple[Ending, Ending]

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

    def reach(self, y: Vector) -> Array:
        """Only an expulsion ends the motion."""
        return self._on_its_side(y, lambda end, own, _: (end.landing == 0) * own.basis.reach(y[:-2]) / end.size**2)

    def moved(self, before: State, t: Array, y: Vector) -> State:
        def after(end: Ending, own: Equation, other: Equation) -> Vector:
            (*q, since, side), dt = y, t - before.t
            was, now = size_of(own, before.y[:-2]), size_of(own, q)
            begins = (end.landing > 0) & (now >= end.size)
            since = jnp.where(
                since > 0, since + dt, dt * at_most(ratio_where(begins & (now > was), now - end.size, now - was), 1)
            )
            landed = end.landed(own, other, q, self.forcing(t).inputs, at_least(since - end.delay, 0))
            return tree_where(since > end.delay, (*landed, 0 * since, -side), (*q, since, side))

        return super().moved(before, t, self._on_its_side(y, after))

    def outcome(self, solution: Solution) -> dict[str, PyTree]:
        found, sides = super().outcome(solution), jnp.sign(solution.states.y[-1])
        status = jnp.where(found["status"] == Status.LEFT_RANGE.value, Status.EXPELLED.value, found["status"])
        return found | {"sides": sides, "frequency": sides * found["frequency"], "status": status}
