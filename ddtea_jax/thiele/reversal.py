"""What lies beyond the last steady orbit: a last stretch, and then a reversal or an expulsion."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..support.batching import Numbers, numbers
from ..support.bounds import at_least
from ..support.numerics import horner, ratio_where, safe_sqrt
from ..support.small import Vector, turned
from .equation import Equation, Values


class Reversal(eqx.Module):
    """Orbits are counted by λ, their size over the last steady one's. Rates are per `TIME_UNIT`.

    Attributes:
        growth, turning: what the stretch adds to the last orbit's ṡ/s and |φ̇|, as factors on λ − 1 and (λ − 1)².
        size: the λ at which the core is expelled, or starts to reverse.
        delay: how long it then takes to reverse.
        landing: its λ after a reversal, traced back to that moment. It is zero for an expulsion.
        twist: the angle that it gains in a reversal, in the sense in which it turned before.
    """

    growth: Numbers = numbers(rank=1)
    turning: Numbers = numbers(rank=1)
    size: Numbers = numbers()
    delay: Numbers = numbers()
    landing: Numbers = numbers()
    twist: Numbers = numbers()

    def velocity(self, equation: Equation, q: Vector, u: Values) -> Vector:
        """Within the valid region it is the equation's."""
        (x0, y0, *_), size = equation.basis.rest, at_least(size_of(equation, q), 1)
        x, y = q[0] - x0, q[1] - y0
        vx, vy, *others = equation.velocity([x0 + x / size, y0 + y / size, *q[2:]], u)
        growth, turning = ((size - 1) * horner(own, size - 1) for own in (self.growth, self.turning))
        added = turned((x, y), growth, equation.sense * turning)
        return size * vx + added[0], size * vy + added[1], *others

    def landed(self, before: Equation, after: Equation, q: Vector, u: Values, late: Array) -> Vector:
        """The coordinates a short time `late` after the reversal, from the q that the old motion has got to by then."""
        (x0, y0, *_), (x1, y1, *others) = before.basis.rest, after.basis.rest
        x, y = _along_the_spiral((q[0] - x0, q[1] - y0), self.velocity(before, q, u), -late)
        shrinking = self.landing / at_least(size_of(before, (x0 + x, y0 + y, *q[2:])), 0.5)
        twist = before.sense * self.twist
        x, y = turned((x, y), shrinking * jnp.cos(twist), shrinking * jnp.sin(twist))
        x, y = _along_the_spiral((x, y), after.velocity([x1 + x, y1 + y, *others], u), late)
        return x1 + x, y1 + y, *others


def _along_the_spiral(offset: Vector, velocity: Vector, dt: Array) -> Vector:
    """The offset from the rest after a time dt, if its rates of growth and of turning stay as they are."""
    (x, y), (vx, vy, *_) = offset, velocity
    square = x**2 + y**2
    growth = jnp.exp(dt * ratio_where(square > 0, x * vx + y * vy, square))
    angle = dt * ratio_where(square > 0, x * vy - y * vx, square)
    return turned(offset, growth * jnp.cos(angle), growth * jnp.sin(angle))


def size_of(equation: Equation, q: Vector) -> Array:
    return safe_sqrt(equation.basis.squared_distance(q))
