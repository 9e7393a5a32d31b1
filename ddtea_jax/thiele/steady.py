"""Steady orbits, thresholds and small-signal parameters, with no time stepping."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..support.numerics import ratio_where
from .equation import CURRENT_UNIT, TIME_UNIT, Equation
from .maps import MapEquation
from .status import Status, summarize


class SteadyState(eqx.Module):
    """The orbit that a constant current leads to from the centre, and its auto-oscillator parameters.

    Below the threshold s = 0, and the frequency is that of small free gyration. Where the orbit would lie
    beyond the valid range, the status is `LEFT_RANGE` and the values are those at its edge.

    Attributes:
        frequency: in Hz, positive for either polarity.
        relaxation_rate: Γ_p in 1/s. A small change of s² decays as exp(−2 Γ_p t).
        frequency_shift: N = d|ω|/d(s²) at fixed current, in rad/s.
        nonlinearity: ν = N s² / Γ_p, which broadens the line by 1 + ν².
        tunability: df/dJ along the steady orbits, in Hz per A/m².
        linewidth_per_kelvin: the full width at half maximum over the temperature, in Hz/K. It holds well above
            the threshold, while the width is below Γ_p/2π. At s = 0 the width is Γ_p/π instead, whatever the
            temperature, and this is zero.
    """

    s: Array
    frequency: Array
    relaxation_rate: Array
    frequency_shift: Array
    nonlinearity: Array
    tunability: Array
    linewidth_per_kelvin: Array
    status: Array

    def __repr__(self) -> str:
        status = summarize(self.status)
        if self.s.ndim or status == "traced" or isinstance(self.s, jax.core.Tracer):
            return f"SteadyState(shape {self.s.shape}, {status})"
        return f"SteadyState(s = {self.s:.4f}, f = {self.frequency / 1e6:.2f} MHz, {status})"


class CriticalCurrents(NamedTuple):
    """Signed current densities in A/m²: gyration starts at `onset` (J_c1), and leaves the range at `limit` (J_c2)."""

    onset: Array
    limit: Array


def _steady_power(equation: Equation | MapEquation, j: Array) -> tuple[Array, Array, Array]:
    """The least p at which Γ falls to zero, whether it is an orbit, and whether it is out of range."""
    p_max = equation.s_max**2
    trial = jax.lax.stop_gradient(p_max) * jnp.linspace(0, 1, 65)
    damped = jax.vmap(lambda p: equation.rates(p, j)[0] <= 0)(trial)
    first, beyond = jnp.argmax(damped), ~damped.any()
    orbit = first > 0

    def residual(p: Array) -> Array:
        return jnp.where(orbit, equation.rates(p, j)[0], p - jnp.where(beyond, p_max, 0))

    start = jnp.where(beyond, trial[-1], (trial[first] + trial[jnp.maximum(first - 1, 0)]) / 2)
    return jnp.where(orbit | beyond, _root(residual, start), 0), orbit, beyond


def _root(residual: Callable[[Array], Array], start: Array) -> Array:
    """Newton's method from a close start, differentiated implicitly.

    optimistix would do the same, but its derivative rule holds a callback to the host.
    """

    def newton(_: int, x: Array) -> Array:
        value, slope = jax.jvp(residual, (x,), (jnp.ones_like(x),))
        return x - value / jnp.where(slope == 0, 1, slope)

    def divide(linear: Callable[[Array], Array], y: Array) -> Array:
        return y / linear(jnp.ones_like(y))

    return jax.lax.custom_root(residual, start, lambda _, x: jax.lax.fori_loop(0, 6, newton, x), divide)


def steady_state(equation: Equation | MapEquation, current: Array) -> SteadyState:
    j = current / CURRENT_UNIT
    p, orbit, beyond = _steady_power(equation, j)
    moving = p > 0
    growth, omega = equation.rates(p, j)
    (growth_p, growth_j), (omega_p, omega_j) = jax.jacfwd(equation.rates, (0, 1))(p, j)
    relaxation = jnp.where(moving, -p * growth_p, -growth)
    dp_dj = ratio_where(orbit, -growth_j, growth_p)
    nonlinearity = ratio_where(moving & (growth_p != 0), -equation.polarity * omega_p, growth_p)
    # The phase diffuses under azimuthal kicks, and under radial ones through the frequency shift.
    (mu_rr, mu_phiphi), _ = equation.diffusion(p, j)
    diffusion = ratio_where(moving, equation.boltzmann * (mu_phiphi + nonlinearity**2 * mu_rr), p)
    hertz = equation.polarity / (2 * math.pi * TIME_UNIT)
    return SteadyState(
        s=equation.orbit_size(p, j),
        frequency=omega * hertz,
        relaxation_rate=relaxation / TIME_UNIT,
        frequency_shift=equation.polarity * omega_p / TIME_UNIT,
        nonlinearity=nonlinearity,
        tunability=(omega_j + omega_p * dp_dj) * hertz / CURRENT_UNIT,
        linewidth_per_kelvin=diffusion / (math.pi * TIME_UNIT),
        status=jnp.where(beyond, Status.LEFT_RANGE.value, Status.OK.value),
    )


def critical_currents(equation: Equation | MapEquation) -> CriticalCurrents:
    def balancing(p: Array) -> Array:
        j = _root(lambda j: equation.rates(p, j)[0], jnp.zeros_like(p))
        (growth, omega), (free_growth, free_omega) = equation.rates(p, j), equation.rates(p, 0 * j)
        # Γ also vanishes where the Oersted field cancels the stiffness, but there the core does not gyrate.
        found = (jnp.abs(growth) <= 1e-3 * jnp.abs(free_growth)) & (omega / free_omega > 0.05)
        return jnp.where(found, j * CURRENT_UNIT, jnp.inf)

    return CriticalCurrents(*jax.vmap(balancing)(jnp.stack([jnp.zeros_like(equation.s_max), equation.s_max**2])))
