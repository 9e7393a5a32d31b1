"""The Thiele equation for one polarity and chirality, in scaled units.

In polar form it is a 2 x 2 system for the growth rate Γ = ṡ/s and ω = φ̇, and is regular at s = 0:

     D_rr Γ + P|G| ω  = k0 + C J κ_Oe + P J κ_FL
    −P|G| Γ + D_φφ ω  = J κ_ST

Positions are in radii, and p = s². Time is in `TIME_UNIT`, J in `CURRENT_UNIT`, B in tesla, and the
coefficients in |G(0)|, so that no product underflows in float32.
"""

import math
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..support.constants import BOLTZMANN
from ..support.numerics import horner, polynomial
from .polynomial import add_series

if TYPE_CHECKING:
    from .model import Model

TIME_UNIT = 2.0**-30  # s; about a nanosecond, and a power of two, so that scaling moves no jump of a drive
CURRENT_UNIT = 1e10  # A/m²
_TINY = 1e-8  # D_rr − D_φφ vanishes as p; this keeps their ratio finite at the very centre

Series = tuple[Array, ...]  # a polynomial in J, of which each coefficient is a polynomial in p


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

    @classmethod
    def of(cls, model: "Model", polarity: Any, chirality: Any, oersted: bool) -> "Equation":
        polarity = jnp.asarray(polarity, float)
        chirality = jnp.asarray(chirality, float)
        unit = jax.lax.stop_gradient(jnp.abs(model.G.coefficients[0]))
        slopes = model.oersted_slopes if oersted else {}

        def scaled(name: str, factor: Any) -> Series:
            """The coefficient, and its change with J if the Oersted field deforms the vortex."""
            own = jnp.asarray(getattr(model, name).coefficients) / unit * factor
            if name not in slopes:
                return (own,)
            return own, slopes[name].coefficients * CURRENT_UNIT / unit * factor * chirality

        per_current = CURRENT_UNIT * TIME_UNIT
        k0, *k0_slope = scaled("k0", TIME_UNIT)
        kappa_oe, *kappa_oe_slope = scaled("kappa_oe", chirality * per_current) if oersted else (jnp.zeros(1),)
        kappa_st, *kappa_st_slope = scaled("kappa_st", per_current)
        field_like = scaled("kappa_fl", polarity * per_current)[0]
        device = model.device
        total_moment = device.saturation_magnetization * math.pi * device.thickness * TIME_UNIT  # Ms V / R²
        chi_rr, chi_phiphi = (scaled(name, total_moment / 2)[0] for name in ("chi_rr", "chi_phiphi"))
        return cls(
            gyro=scaled("G", -polarity),
            d_rr=scaled("D_rr", 1.0),
            d_phiphi=scaled("D_phiphi", 1.0),
            # Deforming the vortex costs half of the Oersted energy that it gains, as in any linear response.
            stiffness=(k0, add_series(kappa_oe, field_like, *k0_slope), *(slope / 2 for slope in kappa_oe_slope)),
            spin_torque=(add_series(kappa_st, scaled("kappa_st_odd", polarity * per_current)[0]), *kappa_st_slope),
            moment=scaled("m_phi", chirality * total_moment)[0],
            chi_mean=add_series(chi_rr, chi_phiphi),
            chi_anisotropy=add_series(chi_rr, -chi_phiphi, jnp.zeros(2))[1:],
            boltzmann=BOLTZMANN / unit / device.radius * (TIME_UNIT / device.radius),
            polarity=polarity,
            s_max=jnp.asarray(model.s_max),
        )

    def _at(self, p: Array, j: Any, *coefficients: Series) -> tuple[Array, ...]:
        # A solver's trial points may lie far outside the valid range, where the polynomials would blow up.
        p = jnp.minimum(p, jax.lax.stop_gradient(1.05 * self.s_max) ** 2)
        return tuple(horner([polynomial(terms, p) for terms in series], j) for series in coefficients)

    @jax.jit
    def rates(self, p: Array, j: Array) -> tuple[Array, Array]:
        """Γ and ω under the restoring force and the spin torque."""
        *matrix, stiffness, torque = self._at(
            p, j, self.gyro, self.d_rr, self.d_phiphi, self.stiffness, self.spin_torque
        )
        return _balance(matrix, stiffness, j * torque)

    @jax.jit
    def mobility(self, p: Array, j: Array) -> tuple[Array, Array, Array]:
        """μ_rr, μ_φφ and μ_rφ = −μ_φr: the inverse of the system's matrix, which turns a force into a velocity."""
        gyro, d_rr, d_phiphi = self._at(p, j, self.gyro, self.d_rr, self.d_phiphi)
        determinant = gyro**2 + d_rr * d_phiphi
        return -d_phiphi / determinant, -d_rr / determinant, gyro / determinant

    @jax.jit
    def mobility_divergence(self, p: Array, j: Array) -> tuple[Array, Array]:
        """∇·μ along r and φ, over s. With the drift k_B T ∇·μ, exp(−E / k_B T) is stationary."""
        mobility, (rr_slope, _, rphi_slope) = jax.jvp(lambda p: self.mobility(p, j), (p,), (jnp.ones_like(p),))
        return 2 * rr_slope + (mobility[0] - mobility[1]) / (p + _TINY), -2 * rphi_slope

    def zeeman_energy(self, x: Array, y: Array, bx: Array, by: Array) -> Array:
        """−Ms V (⟨m⟩·B + ½ B·χB). The second term is what the vortex gains by deforming in the field."""
        moment, mean, anisotropy = self._at(x**2 + y**2, None, (self.moment,), (self.chi_mean,), (self.chi_anisotropy,))
        radial, azimuthal = x * bx + y * by, x * by - y * bx  # s B_r and s B_φ
        return -moment * azimuthal - (mean * (bx**2 + by**2) + anisotropy * (radial**2 - azimuthal**2)) / 2

    @jax.jit
    def velocity_in_field(self, x: Array, y: Array, j: Array, bx: Array, by: Array) -> tuple[Array, Array]:
        """−μ ∇E_Zeeman in Cartesian form, which unlike the polar one is regular at s = 0."""
        p = x**2 + y**2
        gyro, d_rr, d_phiphi = self._at(p, j, self.gyro, self.d_rr, self.d_phiphi)
        slope_x, slope_y = jax.grad(self.zeeman_energy, (0, 1))(x, y, bx, by)
        # The isotropic part of μ, and then what D_φφ − D_rr adds along the radius.
        radial = (d_phiphi - d_rr) * (x * slope_x + y * slope_y) / (p + _TINY)
        determinant = gyro**2 + d_rr * d_phiphi
        vx = d_rr * slope_x - gyro * slope_y + radial * x
        vy = d_rr * slope_y + gyro * slope_x + radial * y
        return vx / determinant, vy / determinant


@jax.custom_jvp
def _balance(matrix: list[Array], radial: Array, azimuthal: Array) -> tuple[Array, Array]:
    """The Γ and ω that balance the two right-hand sides."""
    gyro, d_rr, d_phiphi = matrix
    determinant = gyro**2 + d_rr * d_phiphi
    return (d_phiphi * radial - gyro * azimuthal) / determinant, (gyro * radial + d_rr * azimuthal) / determinant


@_balance.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """A change of the matrix acts as one more force."""
    growth, omega = _balance(*primals)
    (gyro, d_rr, d_phiphi), radial, azimuthal = tangents
    forces = radial - d_rr * growth - gyro * omega, azimuthal + gyro * growth - d_phiphi * omega
    return (growth, omega), _balance(primals[0], *forces)
