"""What lies beyond the last steady orbit: the approach to an event, and then a reversal or an expulsion."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..bases.basis import Values
from ..support import small
from ..support.arrays import Floats
from ..support.batching import numbers
from ..support.bounds import at_least
from ..support.numerics import horner, ratio_where, safe_sqrt
from ..support.small import Vector, turned
from .equation import Equation

_SMALLEST_SIZE = 0.5  # no reversal starts below λ = 1. This keeps the reset map finite where its result is not used


class Reversal(eqx.Module):
    """Orbits are counted by λ, their size over the last steady one's. Rates are per `TIME_UNIT`.

    Attributes:
        growth, turning: what the approach adds to the last orbit's ṡ/s and |φ̇|, as factors on λ − 1 and (λ − 1)².
        size: the λ at which the core is expelled, or starts to reverse.
        delay: how long it then takes to reverse.
        size_after: its λ after a reversal, traced back to that moment. It is zero for an expulsion.
        twist: the angle that it gains in a reversal, in the sense in which it turned before.
    """

    growth: Float[Floats, "*batch 2"] = numbers(rank=1)
    turning: Float[Floats, "*batch 2"] = numbers(rank=1)
    size: Float[Floats, "*batch"] = numbers()
    delay: Float[Floats, "*batch"] = numbers()
    size_after: Float[Floats, "*batch"] = numbers()
    twist: Float[Floats, "*batch"] = numbers()

    landing = property(lambda self: self.size_after)  # its released name

    def velocity(self, equation: Equation, q: Vector, u: Values) -> Vector:
        """Within the valid region it is the equation's. Beyond, it has the last orbit's rates plus the approach's."""
        x0, y0, *_ = equation.basis.rest
        x, y = q[0] - x0, q[1] - y0
        size = at_least(size_of(equation, q), 1)
        vx, vy, *others = equation.velocity([x0 + x / size, y0 + y / size, *q[2:]], u)
        excess = size - 1
        growth = excess * horner(self.growth, excess)
        turning = excess * horner(self.turning, excess)
        added_x, added_y = turned((x, y), growth, equation.sense * turning)
        return size * vx + added_x, size * vy + added_y, *others

    def reset(self, before: Equation, after: Equation, q: Vector, u: Values, elapsed: Array) -> Vector:
        """The reset map: from the q that the old motion has, a short time after the reversal, to the new motion's."""
        old_rest, new_rest = before.basis.rest[:2], after.basis.rest[:2]
        others = after.basis.rest[2:]

        # Back to the moment of the reversal.
        offset = small.difference(q[:2], old_rest)
        offset = _along_the_spiral(offset, self.velocity(before, q, u), -elapsed)
        size = size_of(before, (*small.total(old_rest, offset), *q[2:]))

        # The jump.
        shrinking = self.size_after / at_least(size, _SMALLEST_SIZE)
        twist = before.sense * self.twist
        offset = list(turned(offset, shrinking * jnp.cos(twist), shrinking * jnp.sin(twist)))

        # Forwards again, with the other polarity.
        velocity = after.velocity([*small.total(new_rest, offset), *others], u)
        offset = _along_the_spiral(offset, velocity, elapsed)
        return *small.total(new_rest, offset), *others


def _along_the_spiral(offset: Vector, velocity: Vector, dt: Array) -> list[small.Scalar]:
    """The offset from the equilibrium after a time dt, if its rates of growth and of turning stay as they are."""
    x, y = offset
    vx, vy, *_ = velocity
    square = x**2 + y**2
    growth = jnp.exp(dt * ratio_where(square > 0, x * vx + y * vy, square))
    angle = dt * ratio_where(square > 0, x * vy - y * vx, square)
    return list(turned(offset, growth * jnp.cos(angle), growth * jnp.sin(angle)))


def size_of(equation: Equation, q: Vector) -> Array:
    """λ."""
    return safe_sqrt(equation.basis.squared_distance(q))
