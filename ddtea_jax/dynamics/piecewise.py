"""A motion that goes on through reversals, from one equation to its mirror image's and back."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..support.numerics import tree_where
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
    """y is q, and then the side: +1 for the first equation and −1 for the other. A reversal waits for a step's end."""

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
        return (*q, jnp.ones(())), quadrant

    def coordinates(self, t: Array, y: Vector) -> Vector:
        return y[:-1]

    def derivative(self, forcing: Forcing, y: Vector) -> Vector:
        return *self._on_its_side(y, lambda end, own, _: end.velocity(own, y[:-1], forcing.inputs)), jnp.zeros(())

    def reach(self, y: Vector) -> Array:
        """Only an expulsion ends the motion."""
        return self._on_its_side(y, lambda end, own, _: (end.landing == 0) * own.basis.reach(y[:-1]) / end.size**2)

    def moved(self, before: State, t: Array, y: Vector) -> State:
        def after(end: Ending, own: Equation, other: Equation) -> Vector:
            reverses = (end.landing > 0) & (size_of(own, y[:-1]) >= end.size)
            return tree_where(reverses, (*end.landed(own, other, y[:-1]), -y[-1]), tuple(y))

        return super().moved(before, t, self._on_its_side(y, after))

    def outcome(self, solution: Solution) -> dict[str, PyTree]:
        found, sides = super().outcome(solution), jnp.sign(solution.states.y[-1])
        status = jnp.where(found["status"] == Status.LEFT_RANGE.value, Status.EXPELLED.value, found["status"])
        return found | {"sides": sides, "frequency": sides * found["frequency"], "status": status}
