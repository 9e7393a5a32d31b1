"""Steady orbits, thresholds and small-signal parameters, with no time stepping."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array, PyTree

from ..support.constants import BOLTZMANN, CURRENT_UNIT, ENERGY_UNIT, TIME_UNIT
from ..support.numerics import ratio_where, rk4, safe_sqrt, tree_where
from ..support.small import Vector, turned
from .equation import Equation
from .equilibrium import equilibrium
from .status import Status, summarize

MOST_STEPS = 20  # of Newton's method
_POINTS = 48  # on one turn
_NEAR_THE_EDGE = (
    1.05**2
)  # the `squared_distance` up to which a torque may bend the last orbit, which with no torque is the edge


def _angles() -> Array:
    return jnp.arange(_POINTS) * (2 * math.pi / _POINTS)


class SteadyState(eqx.Module):
    """The orbit that a constant current leads to from the centre, and its auto-oscillator parameters.

    Below the threshold s = 0, and the frequency is that of small free gyration. Where the orbit would lie
    beyond the valid range, the status is `LEFT_RANGE` and the values are those at its edge. They are NaN if the
    equilibrium itself lies beyond it.

    Attributes:
        frequency: in Hz, positive for either polarity.
        relaxation_rate: Γ_p in 1/s. A small change of s² decays as exp(−2 Γ_p t).
        frequency_shift: N = d|ω|/d(s²) at fixed current, in rad/s.
        nonlinearity: ν = N s² / Γ_p, which broadens the line by 1 + ν².
        tunability: df/dJ along the steady orbits, in Hz per A/m².
        linewidth_per_kelvin: the full width at half maximum over the temperature, in Hz/K. It holds well above
            the threshold, while the width is below Γ_p/2π. At s = 0 the width is Γ_p/π instead, whatever the
            temperature, and this is zero.
        centre: the coordinates of the equilibrium, by name and in SI units. An orbit goes around it.
    """

    s: Array
    frequency: Array
    relaxation_rate: Array
    frequency_shift: Array
    nonlinearity: Array
    tunability: Array
    linewidth_per_kelvin: Array
    status: Array
    centre: PyTree = None

    def __repr__(self) -> str:
        status = summarize(self.status)
        if self.s.ndim or status == "traced" or isinstance(self.s, jax.core.Tracer):
            return f"SteadyState(shape {self.s.shape}, {status})"
        return f"SteadyState(s = {self.s:.4f}, f = {self.frequency / 1e6:.2f} MHz, {status})"


class CriticalCurrents(NamedTuple):
    """Signed current densities in A/m²: gyration starts at `onset` (J_c1), and leaves the range at `limit` (J_c2)."""

    onset: Array
    limit: Array


class Turn(NamedTuple):
    """One turn of an orbit: Γ and ω over it, its points at even angles, and 2π t / period at each."""

    growth: Array
    omega: Array
    points: Vector
    phases: Array

    @property
    def shares(self) -> Array:
        """Of the period, that each point stands for."""
        lag = jnp.fft.rfft(self.phases - _angles())
        return (1 + jnp.fft.irfft(1j * jnp.arange(len(lag)) * lag)) / _POINTS


def root(residual: Callable[[Array], Array], start: Array) -> Array:
    """Of one number, by Newton's method, or NaN if that does not converge. It is differentiated implicitly.

    The derivative is JAX's, because optimistix's own rule calls back to the host.
    """
    tolerance = 30 * jnp.finfo(start.dtype).eps ** 0.75
    newton: optimistix.Newton = optimistix.Newton(tolerance, tolerance)

    def solve(function: Callable[[Array], Array], start: Array) -> Array:
        found: optimistix.Solution = optimistix.root_find(
            lambda x, _: function(x), newton, start, max_steps=MOST_STEPS, throw=False
        )
        return jnp.where(found.result == optimistix.RESULTS.successful, found.value, jnp.nan)

    return jax.lax.custom_root(jax.jit(residual), start, solve, _divide)


def _divide(linear: Callable[[Array], Array], right: Array) -> Array:
    return right / linear(jnp.ones_like(right))


def _falling_root(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """By bisection, which cannot fail where a function falls through zero. It is differentiated implicitly."""

    def solve(function: Callable[[Array], Array], _: Array) -> Array:
        def halved(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            return tree_where(function(middle) > 0, (middle, ends[1]), (ends[0], middle))

        return jax.lax.fori_loop(0, jnp.finfo(low.dtype).nmant, halved, (low, high))[1]

    return jax.lax.custom_root(function, high, solve, _divide)


def _mean_edge(equation: Equation) -> Array:
    return jnp.mean(jax.vmap(equation.edge_along)(jnp.cos(_angles()), jnp.sin(_angles())))


@jax.jit
def turn(equation: Equation, p: Array, j: Array, centre: Array | None = None) -> Turn:
    """The turn that starts at the mean radius √p about the resting point, which is the `centre` if that is known."""
    u = {"J": j}
    if rates := equation.axial_rates(p, u):
        return Turn(rates[0], rates[1], [safe_sqrt(p) * wave(_angles()) for wave in (jnp.cos, jnp.sin)], _angles())
    x, y, *_ = equilibrium(equation, u).q if centre is None else centre
    step = 2 * math.pi * equation.sense / _POINTS
    start = jnp.sqrt(p + 1e-5) * equation.edge_along(1.0, 0.0) / _mean_edge(equation)

    def slopes(angle: Array, log_radius: Array) -> tuple[Array, Array]:
        """Of ln r and of the time. The angle is the clock."""
        cos, sin, radius = jnp.cos(angle), jnp.sin(angle), start * jnp.exp(log_radius)
        radial, azimuthal = turned(equation.velocity((x + radius * cos, y + radius * sin), u), cos, -sin)
        return radial / azimuthal, radius / azimuthal

    def advance(state: tuple[Array, Array], angle: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        return rk4(lambda part, own: slopes(angle + part * step, own[0]), state, step, unrolled=False), state

    angles = equation.sense * _angles()
    (growth, period), (log_radii, times) = jax.lax.scan(advance, (jnp.zeros(()), jnp.zeros(())), angles)
    radii = jnp.where(p > 0, start * jnp.exp(log_radii), 0)
    points = x + radii * jnp.cos(angles), y + radii * jnp.sin(angles)
    return Turn(growth / period, 2 * math.pi * equation.sense / period, points, 2 * math.pi * times / period)


def steady_orbit(equation: Equation, j: Array) -> tuple[Array, Array, Array]:
    """The least p at which Γ falls to zero, whether it is an orbit, and the status."""
    p_max = _mean_edge(equation) ** 2
    centre, centre_status = equilibrium(equation, {"J": j})
    trial = jax.lax.stop_gradient(p_max) * jnp.linspace(0, 1, 65)
    damped = jax.vmap(lambda p: turn(equation, p, j, centre).growth <= 0)(trial)
    first, beyond = jnp.argmax(damped), ~damped.any()
    orbit = first > 0

    def residual(p: Array) -> Array:
        return jnp.where(orbit, turn(equation, p, j, centre).growth, -p)

    found = _falling_root(residual, trial[jnp.maximum(first - 1, 0)], trial[first])
    p = jnp.where(orbit, found, jnp.where(beyond, p_max, 0))
    status = jnp.where(beyond, Status.LEFT_RANGE.value, Status.OK.value)
    has_centre = centre_status == Status.OK.value
    return jnp.where(has_centre, p, jnp.nan), orbit, jnp.where(has_centre, status, centre_status)


def _local_mobilities(equation: Equation, orbit: Turn, j: Array) -> Vector:
    """μ across an orbit and along it, as means over the turn."""
    centre = [jnp.mean(part) for part in orbit.points]

    def at(x: Array, y: Array) -> Vector:
        (xx, xy), (yx, yy) = equation.mobility((x, y), {"J": j})
        x, y = x - centre[0], y - centre[1]
        radial = ratio_where(x**2 + y**2 > 0, xx * x**2 + (xy + yx) * x * y + yy * y**2, x**2 + y**2)
        return radial, xx + yy - radial

    return [jnp.sum(orbit.shares * own) for own in jax.vmap(at)(*orbit.points)]


def steady_state(equation: Equation, current: Array, has_fields: Array) -> SteadyState:
    """`has_fields` says whether any input besides the current acts in the `equation`."""
    j, sense = current / CURRENT_UNIT, equation.sense
    p, on_orbit, status = steady_orbit(equation, j)
    centre = equation.measured(list(equilibrium(equation, {"J": j}).q), {"J": j})
    moving = p > 0

    def rates(p: Array, j: Array) -> tuple[tuple[Array, Array], Turn]:
        orbit = turn(equation, p, j)
        return (orbit.growth, sense * orbit.omega), orbit

    ((growth_p, growth_j), (omega_p, omega_j)), orbit = jax.jacfwd(rates, (0, 1), has_aux=True)(p, j)
    dp_dj = ratio_where(on_orbit, -growth_j, growth_p)
    nonlinearity = ratio_where(moving & (growth_p != 0), -omega_p, growth_p)
    # The phase diffuses under azimuthal kicks, and under radial ones through the frequency shift.
    across, along = _local_mobilities(equation, orbit, j)
    diffusion = ratio_where(moving, along + nonlinearity**2 * across, p) * (BOLTZMANN / ENERGY_UNIT)
    hertz = 1 / (2 * math.pi * TIME_UNIT)
    x, y = jax.vmap(lambda *q: equation.measured(q, {"J": j}))(*orbit.points)
    # A field shifts the orbit, which may then cross the edge on one side.
    reach = jax.vmap(lambda *q: equation.basis.squared_distance(q))(*orbit.points)
    crosses_the_edge = jnp.any(reach > jnp.where(has_fields, 1, _NEAR_THE_EDGE))
    status = jnp.where(crosses_the_edge, Status.LEFT_RANGE.value, status)
    failed = (status == Status.OK.value) & jnp.isnan(orbit.omega)
    return SteadyState(
        s=jnp.sum(orbit.shares * safe_sqrt(x**2 + y**2)) + 0 * p,
        frequency=sense * orbit.omega * hertz,
        relaxation_rate=jnp.where(moving, -p * growth_p, -orbit.growth) / TIME_UNIT,
        frequency_shift=omega_p / TIME_UNIT,
        nonlinearity=nonlinearity,
        tunability=(omega_j + omega_p * dp_dj) * hertz / CURRENT_UNIT,
        linewidth_per_kelvin=diffusion / (math.pi * TIME_UNIT),
        status=jnp.where(failed, Status.NOT_CONVERGED.value, status),
        centre=centre,
    )


def fixed_point(equation: Equation, current: Array) -> SteadyState:
    """Where a texture with no orbits comes to rest, and how it rings about that point."""
    u = {"J": current / CURRENT_UNIT}
    q, status = equilibrium(equation, u)
    (a, b), (c, d) = jax.jacfwd(lambda q: jnp.stack(equation.velocity(list(q), u)))(q[:2])
    # The eigenvalues are −mean_decay ± √discriminant. Their product gives the slower one without cancellation.
    mean_decay, product = -(a + d) / 2, a * d - b * c
    discriminant = mean_decay**2 - product
    fastest_decay = mean_decay + safe_sqrt(discriminant)
    decay = jnp.where(discriminant > 0, product / fastest_decay, mean_decay)
    is_stable = (decay > 0) & (mean_decay > 0)
    status = jnp.where((status == Status.OK.value) & ~is_stable, Status.NOT_CONVERGED.value, status)
    valid = jnp.where(is_stable, 1, jnp.nan)
    frequency = valid * safe_sqrt(-discriminant) / (2 * math.pi * TIME_UNIT)
    zero, centre = 0 * valid, equation.measured(list(valid * q[:2]), u)
    return SteadyState(zero, frequency, valid * decay / TIME_UNIT, zero, zero, zero, zero, status, centre)


def critical_currents(equation: Equation) -> CriticalCurrents:
    def balancing(p: Array) -> Array:
        j = root(lambda j: turn(equation, p, j).growth, jnp.zeros_like(p))
        # Γ also vanishes where the Oersted field cancels the stiffness, but there the core does not gyrate.
        gyrates = turn(equation, p, j).omega * equation.sense > 0.05 * equation.free_rates[1]
        return jnp.where(gyrates & jnp.isfinite(j), j * CURRENT_UNIT, jnp.inf)

    edge = _mean_edge(equation)
    return CriticalCurrents(*jax.vmap(balancing)(jnp.stack([jnp.zeros_like(edge), edge**2])))
