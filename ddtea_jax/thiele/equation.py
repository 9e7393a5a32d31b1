"""The Thiele equation for one polarity and chirality, in scaled units.

In polar form it is a 2 x 2 system for the growth rate Γ = ṡ/s and ω = φ̇, and is regular at s = 0:

     D_rr Γ + P|G| ω  = k0 + C J κ_Oe + P J κ_FL + twist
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


def turned(vector: tuple[Any, Any], cos: Array, sin: Array) -> Pair:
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
    torque_r: tuple[Array, ...]  # the in-plane polariser's harmonics, from the first
    torque_phi: tuple[Array, ...]
    polarizer: Array  # the cosine and the sine of its azimuth
    field_like: Array  # its field-like torque as a field, per J
    bias: tuple[Array, ...]  # Bx and By, or nothing
    moment: Series  # Ms V ⟨m⟩_φ / s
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

    def orbit_size(self, p: Array, j: Array) -> Array:
        return safe_sqrt(p)

    def deformation_energy(self, x: Array, y: Array, bx: Any, by: Any) -> Array:
        """−½ Ms V B·χB, which the vortex gains by deforming in a field."""
        mean, anisotropy = self._at(x**2 + y**2, None, (self.chi_mean,), (self.chi_anisotropy,))
        radial, azimuthal = x * bx + y * by, x * by - y * bx  # s B_r and s B_φ
        return -(mean * (bx**2 + by**2) + anisotropy * (radial**2 - azimuthal**2)) / 2

    def zeeman_energy(self, x: Array, y: Array, j: Array, bx: Array, by: Array) -> Array:
        """−Ms V ⟨m⟩·B, and the deformation's."""
        return self.deformation_energy(x, y, bx, by) - self._at(x**2 + y**2, j, self.moment)[0] * (x * by - y * bx)

    def whole_field(self, j: Array, applied: Pair | None) -> Pair | None:
        """With the bias and the field-like torque, or None if there is none of the three."""
        field_like = tuple(j * self.field_like * part for part in self.polarizer) if self.torque_r else None
        parts: list[Any] = [part for part in (applied, self.bias, field_like) if part]
        total: Any = (sum(part[0] for part in parts), sum(part[1] for part in parts))
        return total if parts else None

    def in_plane_torque(self, s: Array, j: Array, along_r: Array, along_phi: Array) -> Pair:
        """J Σ s^(n−1) (a_n sin nθ, b_n cos nθ) along r and φ, where the polariser has the angle θ to φ̂."""
        radial, azimuthal, (cos, sin) = jnp.zeros(()), jnp.zeros(()), (along_phi, along_r)
        for harmonic in zip(self.torque_r, self.torque_phi, strict=True):
            a, b = self._at(s**2, j, *((terms,) for terms in harmonic))
            radial, azimuthal = radial + j * a * sin, azimuthal + j * b * cos
            cos, sin = turned((cos, sin), s * along_phi, s * along_r)
        return radial, azimuthal

    @jax.jit
    def drift(self, x: Array, y: Array, j: Array, field: Pair | None, frame: Pair, force: Pair | None = None) -> Pair:
        """The velocity from the forces that lack the disc's symmetry, in a frame with this cosine and sine.

        The `field`, and any further `force`, are in the laboratory's frame.
        """
        (cos, sin), back = outward(x, y), (frame[0], -frame[1])
        fx, fy = turned(force or (0.0, 0.0), *back)
        if field := self.whole_field(j, field):
            slope = jax.grad(self.zeeman_energy, (0, 1))(x, y, j, *turned(field, *back))
            fx, fy = fx - slope[0], fy - slope[1]
        radial, azimuthal = turned((fx, fy), cos, -sin)
        polarizer = turned(turned((self.polarizer[0], self.polarizer[1]), *back), cos, -sin)
        torque = self.in_plane_torque(x * cos + y * sin, j, *polarizer)
        return turned(self.mobility(x**2 + y**2, j, radial - torque[0], azimuthal - torque[1]), cos, sin)

    def velocity(self, x: Array, y: Array, j: Array, field: Pair | None = None) -> Pair:
        """The whole velocity, in the laboratory's frame."""
        symmetric = turned((x, y), *self.rates(x**2 + y**2, j))
        drift = self.drift(x, y, j, field, (jnp.ones(()), jnp.zeros(())))
        return symmetric[0] + drift[0], symmetric[1] + drift[1]
