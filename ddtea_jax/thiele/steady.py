"""Steady orbits, thresholds and small-signal parameters, with no time stepping."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..support.arrays import Scalar
from ..support.constants import BOLTZMANN, CURRENT_UNIT, ENERGY_UNIT, TIME_UNIT
from ..support.errors import is_traced
from ..support.numerics import ratio_where, safe_sqrt
from ..support.roots import secant_root, with_implicit_derivative
from ..support.small import Vector
from .equation import Equation
from .equilibrium import equilibrium, with_derivatives
from .orbits import SteadyOrbit, Turn, last_radius, steady_size, turn
from .status import Status, summarize

# The `squared_distance` up to which a torque may bend the last orbit, which with no torque is the boundary.
_NEAR_THE_BOUNDARY = 1.05**2
# Γ also vanishes where the Oersted field cancels the stiffness. The core then circles at less than this share of ω.
_SLOWEST_GYRATION = 0.05
_FIRST_CURRENT = 0.1  # in its scale: the secant from zero to this is the first step towards a threshold
_HERTZ = 1 / (2 * math.pi * TIME_UNIT)  # of an angular frequency of 1

Scales = dict[str, Scalar]  # the factor that takes each of the texture's coordinates to SI units


class SteadyState(eqx.Module):
    """The orbit that a constant current leads to from the centre, and its auto-oscillator parameters.

    Below the threshold s = 0, and the frequency is that of small free gyration. Where the orbit would lie
    beyond the valid range, the status is `LEFT_RANGE` and the values are those at its edge. They are NaN if the
    equilibrium itself lies beyond it. A model whose valid region is a box has no orbits: its s is 0, and its state is
    the `centre`.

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
    centre: dict[str, Array] = eqx.field(default_factory=dict)

    def __repr__(self) -> str:
        status = summarize(self.status)
        if self.s.ndim or is_traced(self):
            return f"SteadyState(shape {self.s.shape}, {status})"
        return f"SteadyState(s = {self.s:.4f}, f = {self.frequency / 1e6:.2f} MHz, {status})"


class CriticalCurrents(NamedTuple):
    """Signed current densities in A/m²: gyration starts at `onset` (J_c1), and leaves the range at `limit` (J_c2)."""

    onset: Array
    limit: Array


def _named(q: Vector, scales: Scales) -> dict[str, Array]:
    return {name: jnp.asarray(value * scale) for (name, scale), value in zip(scales.items(), q, strict=False)}


def _mean_mobilities(equation: Equation, orbit: Turn, j: Array) -> tuple[Array, Array]:
    """μ across an orbit and along it."""
    x0, y0 = jnp.mean(orbit.x), jnp.mean(orbit.y)

    def at(x: Array, y: Array) -> tuple[Array, Array]:
        (xx, xy), (yx, yy) = equation.mobility((x, y), {"J": j})
        x, y = x - x0, y - y0
        square = x**2 + y**2
        across = ratio_where(square > 0, xx * x**2 + (xy + yx) * x * y + yy * y**2, square)
        return across, -across + xx + yy

    across, along = jax.vmap(at)(orbit.x, orbit.y)
    return orbit.time_average(across), orbit.time_average(along)


def limit_cycle(
    equation: Equation, current: Array, found: SteadyOrbit, has_fields: Array, scales: Scales
) -> SteadyState:
    """The auto-oscillator ṗ = 2 Γ(p, J) p, φ̇ = ω(p, J) at Γ = 0.

    `has_fields` says whether any input besides the current acts in the `equation`.
    """
    j = current / CURRENT_UNIT
    u = {"J": j}
    p, is_limit_cycle, status = steady_size(equation, j, found), found.is_limit_cycle, found.status
    is_moving = p > 0

    def rates(p: Array, j: Array) -> tuple[tuple[Array, Array], Turn]:
        orbit = turn(equation, p, j, found.centre)
        return (orbit.growth, equation.sense * orbit.omega), orbit

    slopes, orbit = jax.jacfwd(rates, (0, 1), has_aux=True)(p, j)
    (dgrowth_dp, dgrowth_dj), (domega_dp, domega_dj) = slopes
    dp_dj = ratio_where(is_limit_cycle, -dgrowth_dj, dgrowth_dp)
    nonlinearity = ratio_where(is_moving & (dgrowth_dp != 0), -domega_dp, dgrowth_dp)

    # The phase diffuses under azimuthal kicks, and under radial ones through the frequency shift.
    across, along = _mean_mobilities(equation, orbit, j)
    diffusion = ratio_where(is_moving, along + nonlinearity**2 * across, p) * (BOLTZMANN / ENERGY_UNIT)

    # A field shifts the orbit, which may then cross the boundary on one side.
    distances = jax.vmap(lambda *q: equation.basis.squared_distance(q))(orbit.x, orbit.y)
    crosses_the_boundary = jnp.any(distances > jnp.where(has_fields, 1, _NEAR_THE_BOUNDARY))
    status = jnp.where(crosses_the_boundary, Status.LEFT_RANGE.value, status)
    has_failed = (status == Status.OK.value) & jnp.isnan(orbit.omega)

    x, y = jax.vmap(lambda *q: equation.measured(q, u))(orbit.x, orbit.y)
    centre = equation.measured(list(with_derivatives(equation, u, found.centre)), u)
    return SteadyState(
        s=orbit.time_average(safe_sqrt(x**2 + y**2)) + 0 * p,  # NaN where p is
        frequency=equation.sense * orbit.omega * _HERTZ,
        relaxation_rate=jnp.where(is_moving, -p * dgrowth_dp, -orbit.growth) / TIME_UNIT,
        frequency_shift=domega_dp / TIME_UNIT,
        nonlinearity=nonlinearity,
        tunability=(domega_dj + domega_dp * dp_dj) * _HERTZ / CURRENT_UNIT,
        linewidth_per_kelvin=diffusion / (math.pi * TIME_UNIT),
        status=jnp.where(has_failed, Status.NOT_CONVERGED.value, status),
        centre=_named(centre, scales),
    )


def _slowest_mode(jacobian: Float[Array, "n n"]) -> tuple[Array, Array]:
    """Γ and ω of the eigenvalue −Γ ± iω that has the least Γ."""
    if len(jacobian) > 2:
        eigenvalues = jnp.linalg.eigvals(jnp.nan_to_num(jacobian)) + 0 * jacobian.sum()
        slowest = eigenvalues[jnp.argmax(eigenvalues.real)]
        return -slowest.real, jnp.abs(slowest.imag)
    # The eigenvalues are −mean_decay ± √discriminant. Their product gives the slower one without cancellation.
    (a, b), (c, d) = jacobian
    mean_decay = -(a + d) / 2
    product = a * d - b * c
    discriminant = mean_decay**2 - product
    fastest_decay = mean_decay + safe_sqrt(discriminant)
    decay = jnp.where((discriminant > 0) & (mean_decay > 0), product / fastest_decay, mean_decay)
    return decay, safe_sqrt(-discriminant)


def fixed_point(equation: Equation, current: Array, found: SteadyOrbit, scales: Scales) -> SteadyState:
    """Where a texture with no orbits comes to rest, and how it rings about that point."""
    u = {"J": current / CURRENT_UNIT}
    q, status = with_derivatives(equation, u, found.centre)[: equation.n], found.status
    decay, omega = _slowest_mode(equation.jacobian(q, u))
    is_stable = decay > 0
    failure = jnp.where(is_stable, 1, jnp.nan)
    zero = 0 * failure
    return SteadyState(
        s=zero,
        frequency=failure * omega * _HERTZ,
        relaxation_rate=failure * decay / TIME_UNIT,
        frequency_shift=zero,
        nonlinearity=zero,
        tunability=zero,
        linewidth_per_kelvin=zero,
        status=jnp.where((status == Status.OK.value) & ~is_stable, Status.NOT_CONVERGED.value, status),
        centre=_named(equation.measured(list(failure * q), u), scales),
    )


def critical_currents(equation: Equation) -> CriticalCurrents:
    fixed = jax.lax.stop_gradient(equation)

    def balancing(p: Array) -> Array:
        """The current at which Γ(p, J) = 0."""

        def growth(j: Array) -> tuple[Array, tuple[Vector, Array]]:
            centre = fixed.basis.rest if fixed.has_axial_rates else equilibrium(fixed, {"J": j}).q
            orbit = turn(fixed, jax.lax.stop_gradient(p), j, centre)
            return orbit.growth, (jax.tree.map(jnp.asarray, list(centre)), orbit.omega)

        root, (centre, omega) = secant_root(growth, starts=(jnp.zeros_like(p), jnp.full_like(p, _FIRST_CURRENT)))
        j = with_implicit_derivative(lambda j: turn(equation, p, j, centre).growth, root)
        circles = omega * fixed.sense > _SLOWEST_GYRATION * fixed.free_rates.omega
        return jnp.where(circles & jnp.isfinite(j), j * CURRENT_UNIT, jnp.inf)

    p_max = last_radius(equation) ** 2
    return CriticalCurrents(*jax.vmap(balancing)(jnp.stack([jnp.zeros_like(p_max), p_max])))
