"""Closed orbits under a constant current, from the return map of one turn. An orbit is labelled by p = s²."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..support.numerics import rk4, safe_sqrt
from ..support.roots import falling_root
from ..support.small import turned
from .equation import Equation
from .equilibrium import equilibrium
from .status import Status

_POINTS = 48  # on one turn
_SMALLEST_P = 1e-5  # of a turn that stands for p = 0, where the angle is no clock
_TRIAL_ORBITS = 65  # among which the first damped one brackets the steady orbit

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
def turn(equation: Equation, p: Array, j: Array, centre: Array | None = None) -> Turn:
    """The turn that starts at the mean radius √p about the equilibrium, which is the `centre` if that is known."""
    if equation.has_axial_rates:
        return _circle(equation, p, j)
    u = {"J": j}
    x0, y0, *_ = equilibrium(equation, u).q if centre is None else centre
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
    p_max = last_radius(equation) ** 2
    centre, centre_status = equilibrium(equation, {"J": j})
    trials = jax.lax.stop_gradient(p_max) * jnp.linspace(0, 1, _TRIAL_ORBITS)
    is_damped = jax.vmap(lambda p: turn(equation, p, j, centre).growth <= 0)(trials)
    first_damped = jnp.argmax(is_damped)
    is_limit_cycle = first_damped > 0
    is_beyond = ~is_damped.any()

    def residual(p: Array) -> Array:
        return jnp.where(is_limit_cycle, turn(equation, p, j, centre).growth, -p)

    root = falling_root(residual, trials[jnp.maximum(first_damped - 1, 0)], trials[first_damped])
    p = jnp.where(is_limit_cycle, root, jnp.where(is_beyond, p_max, 0))
    status = jnp.where(is_beyond, Status.LEFT_RANGE.value, Status.OK.value)
    has_centre = centre_status == Status.OK.value
    return SteadyOrbit(jnp.where(has_centre, p, jnp.nan), is_limit_cycle, jnp.where(has_centre, status, centre_status))
