"""Closed orbits under a constant current, from the return map of one turn. An orbit is labelled by p = s²."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..support.numerics import rk4, safe_sqrt
from ..support.roots import first_zero_crossing, with_implicit_derivative
from ..support.small import Vector, turned
from .equation import Equation
from .equilibrium import equilibrium, with_derivatives
from .status import Status

_POINTS = 48  # on one turn
_SMALLEST_P = 1e-5  # of a turn that stands for p = 0, where the angle is no clock
# The trial orbits' p over the last one's. The first that is damped brackets the steady orbit. A turn through splines
# costs 200 times as much as a circle, and they have about eight knots along a radius.
_SHARES_OF_CIRCLES = np.linspace(0, 1, 65)
_SHARES_OF_TURNS = np.linspace(0, 1, 25) ** 2

OnTheTurn = Float[Array, " points"]


def _angles() -> OnTheTurn:
    return jnp.arange(_POINTS) * (2 * math.pi / _POINTS)


class Turn(NamedTuple):
    """One turn of an orbit, at even angles.

    Attributes:
        growth, omega: Γ = ṡ/s and ω = φ̇, as means over the turn.
        phases: 2π t / period at each point.
    """

    growth: Array
    omega: Array
    x: OnTheTurn
    y: OnTheTurn
    phases: OnTheTurn

    @property
    def weights(self) -> OnTheTurn:
        """The share of the period that each point stands for: d(phase)/d(angle), by Fourier's series."""
        lag = jnp.fft.rfft(self.phases - _angles())
        slope = jnp.fft.irfft(1j * jnp.arange(len(lag)) * lag)
        return (1 + slope) / _POINTS

    def time_average(self, values: OnTheTurn) -> Array:
        return jnp.sum(self.weights * values)


class _Progress(NamedTuple):
    """Since the start of a turn."""

    log_radius: Array
    time: Array


class SteadyOrbit(NamedTuple):
    """What the searches find, with no derivatives. A model that has no orbits has its `centre` and p = 0."""

    centre: Vector
    p: Array
    is_limit_cycle: Array  # and neither the equilibrium nor the boundary of the valid region
    status: Array


def last_radius(equation: Equation) -> Array:
    """The mean radius of the valid region's boundary."""
    return jnp.mean(jax.vmap(equation.boundary_along)(jnp.cos(_angles()), jnp.sin(_angles())))


def _circle(equation: Equation, p: Array, j: Array) -> Turn:
    growth, omega = map(jnp.asarray, equation.axial_rates(p, {"J": j}))
    s = safe_sqrt(p)
    return Turn(growth, omega, s * jnp.cos(_angles()), s * jnp.sin(_angles()), _angles())


@jax.jit
def turn(equation: Equation, p: Array, j: Array, centre: Vector) -> Turn:
    """The turn that starts at the mean radius √p about the `centre`, which is the equilibrium under this current."""
    if equation.has_axial_rates:
        return _circle(equation, p, j)
    u = {"J": j}
    x0, y0, *_ = with_derivatives(equation, u, centre)
    first_radius = jnp.sqrt(p + _SMALLEST_P) * equation.boundary_along(1.0, 0.0) / last_radius(equation)
    whole_turn = 2 * math.pi * equation.sense
    step = whole_turn / _POINTS

    def slopes(angle: Array, progress: _Progress) -> _Progress:
        """d ln r/dφ = v_r/v_φ and dt/dφ = r/v_φ."""
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        radius = first_radius * jnp.exp(progress.log_radius)
        velocity = equation.velocity((x0 + radius * cos, y0 + radius * sin), u)
        radial, azimuthal = turned(velocity, cos, -sin)
        return _Progress(jnp.asarray(radial / azimuthal), radius / azimuthal)

    def advance(progress: _Progress, angle: Array) -> tuple[_Progress, _Progress]:
        after = rk4(lambda part, now: slopes(angle + part * step, now), progress, step, unrolled=False)
        return after, progress

    angles = equation.sense * _angles()
    end, points = jax.lax.scan(advance, _Progress(jnp.zeros(()), jnp.zeros(())), angles)
    period = end.time
    radii = jnp.where(p > 0, first_radius * jnp.exp(points.log_radius), 0)
    return Turn(
        growth=end.log_radius / period,
        omega=whole_turn / period,
        x=x0 + radii * jnp.cos(angles),
        y=y0 + radii * jnp.sin(angles),
        phases=2 * math.pi * points.time / period,
    )


def steady_orbit(equation: Equation, j: Array) -> SteadyOrbit:
    """The least p at which Γ falls to zero."""
    centre, centre_status = equilibrium(equation, {"J": j})
    shares = _SHARES_OF_CIRCLES if equation.has_axial_rates else _SHARES_OF_TURNS
    trials = last_radius(equation) ** 2 * jnp.array(shares)
    crossing = first_zero_crossing(lambda p: turn(equation, p, j, centre).growth, trials)
    status = jnp.where(crossing.stays_positive, Status.LEFT_RANGE.value, Status.OK.value)
    has_centre = centre_status == Status.OK.value
    p = jnp.where(has_centre, crossing.x, jnp.nan)
    return SteadyOrbit(centre, p, crossing.is_bracketed, jnp.where(has_centre, status, centre_status))


def steady_size(equation: Equation, j: Array, found: SteadyOrbit) -> Array:
    """Its p, with derivatives: from Γ = 0, or as those of the boundary."""

    def residual(p: Array) -> Array:
        return jnp.where(found.is_limit_cycle, turn(equation, p, j, found.centre).growth, -p)

    root = with_implicit_derivative(residual, jnp.where(found.is_limit_cycle, found.p, 0))
    p = jnp.where(found.is_limit_cycle, root, jnp.where(found.p > 0, last_radius(equation) ** 2, 0))
    return jnp.where(jnp.isnan(found.p), jnp.nan, p)
