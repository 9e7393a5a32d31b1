"""The Thiele equation for one polarity and chirality, in scaled units.

In polar form it is a 2 x 2 system for the growth rate Γ = ṡ/s and ω = φ̇, and is regular at s = 0:

     D_rr Γ + P|G| ω  = k0 + C J κ_Oe + P J κ_FL
    −P|G| Γ + D_φφ ω  = J κ_ST

Positions are in radii, and p = s². Time is in `TIME_UNIT`, J in `CURRENT_UNIT`, B in tesla, and the
coefficients in |G(0)|, so that no product underflows in float32.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..support.numerics import horner, ratio_where, safe_sqrt

TIME_UNIT = 2.0**-30  # s; about a nanosecond, and a power of two, so that scaling moves no jump of a drive
CURRENT_UNIT = 1e10  # A/m²
_TINY = 1e-8  # D_rr − D_φφ vanishes as p; this keeps their ratio finite at the very centre

Series = tuple[Array, ...]  # a polynomial in J, of which each coefficient is a polynomial in p
Pair = tuple[Array, Array]


def turned(vector: Pair, cos: Array, sin: Array) -> Pair:
    return vector[0] * cos - vector[1] * sin, vector[0] * sin + vector[1] * cos


def outward(x: Array, y: Array) -> Pair:
    """cos φ and sin φ, with φ = 0 at the centre."""
    s = safe_sqrt(x**2 + y**2)
    return jnp.where(s > 0, ratio_where(s > 0, x, s), 1), ratio_where(s > 0, y, s)


class Equation(eqx.Module):
    """A solver calls these methods from many places, so they are jitted, to be traced only once."""

    gyro: Series  # P|G|
    d_rr: Series
    d_phiphi: Series
    stiffness: Series
    spin_torque: Series  # κ_ST
    moment: Array  # Ms V ⟨m⟩_φ / s
    chi_mean: Array  # Ms V (χ_rr + χ_φφ) / 2
    chi_anisotropy: Array  # Ms V (χ_rr − χ_φφ) / 2p
    boltzmann: Array  # k_B, per kelvin
    polarity: Array
    s_max: Array

    def _at(self, p: Array, j: Any, *coefficients: Series) -> tuple[Array, ...]:
        # A solver's trial points may lie far outside the valid range, where the polynomials would blow up.
        p = jnp.minimum(p, jax.lax.stop_gradient(1.05 * self.s_max) ** 2)
        return tuple(horner([horner(terms, p) for terms in series], j) for series in coefficients)

    def mobility(self, p: Array, j: Array, radial: Any, azimuthal: Any) -> Pair:
        """μ F: the velocity along r and φ under a force along r and φ. μ is minus the inverse of the matrix."""
        gyro, d_rr, d_phiphi = self._at(p, j, self.gyro, self.d_rr, self.d_phiphi)
        determinant = gyro**2 + d_rr * d_phiphi
        return (gyro * azimuthal - d_phiphi * radial) / determinant, -(gyro * radial + d_rr * azimuthal) / determinant

    @jax.jit
    def rates(self, p: Array, j: Array) -> Pair:
        """Γ and ω under the forces that have the disc's symmetry."""
        stiffness, torque = self._at(p, j, self.stiffness, self.spin_torque)
        return self.mobility(p, j, -stiffness, -j * torque)

    @jax.jit
    def diffusion(self, p: Array, j: Array) -> tuple[Pair, Pair]:
        """μ_rr and μ_φφ, and ∇·μ along r and φ over s. With the drift k_B T ∇·μ, exp(−E / k_B T) is stationary."""
        (mu_rr, _), slopes = jax.jvp(lambda p: self.mobility(p, j, 1.0, 0.0), (p,), (jnp.ones_like(p),))
        _, mu_phiphi = self.mobility(p, j, 0.0, 1.0)
        return (mu_rr, mu_phiphi), (2 * slopes[0] + (mu_rr - mu_phiphi) / (p + _TINY), 2 * slopes[1])

    def zeeman_energy(self, x: Array, y: Array, bx: Array, by: Array) -> Array:
        """−Ms V (⟨m⟩·B + ½ B·χB). The second term is what the vortex gains by deforming in the field."""
        moment, mean, anisotropy = self._at(x**2 + y**2, None, (self.moment,), (self.chi_mean,), (self.chi_anisotropy,))
        radial, azimuthal = x * bx + y * by, x * by - y * bx  # s B_r and s B_φ
        return -moment * azimuthal - (mean * (bx**2 + by**2) + anisotropy * (radial**2 - azimuthal**2)) / 2

    @jax.jit
    def velocity_in_field(self, x: Array, y: Array, j: Array, bx: Array, by: Array) -> Pair:
        """−μ ∇E_Zeeman, in Cartesian components."""
        cos, sin = outward(x, y)
        radial, azimuthal = turned(jax.grad(self.zeeman_energy, (0, 1))(x, y, bx, by), cos, -sin)
        return turned(self.mobility(x**2 + y**2, j, -radial, -azimuthal), cos, sin)
