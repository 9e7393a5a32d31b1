"""The paper's names for the terms of a disc. The API, the files and a model's evidence use them.

 D_rr ṡ/s + P|G| φ̇ = k0 + C J κ_Oe + P J κ_FL + twist
−P|G| ṡ/s + D_φφ φ̇ = J κ_ST
"""

from collections.abc import Mapping
from typing import NamedTuple

from jaxtyping import ArrayLike

from ..bases import polar_terms as polar
from ..bases.polar_terms import PolarTerm, PolarTerms
from ..bases.polynomial import EvenPolynomial
from ..support.arrays import Floats
from ..support.errors import DDTEAError


class Coefficient(NamedTuple):
    term: PolarTerm
    unit: str


COEFFICIENTS = {
    "G": Coefficient(polar.GYROTROPIC, "kg/s"),
    "D_rr": Coefficient(polar.RADIAL_DAMPING, "kg/s"),
    "D_phiphi": Coefficient(polar.AZIMUTHAL_DAMPING, "kg/s"),
    "k0": Coefficient(polar.STIFFNESS, "N/m"),
    "kappa_oe": Coefficient(polar.OERSTED_STIFFNESS, "N m/A"),
    "kappa_st": Coefficient(polar.SPIN_TORQUE, "N m/A"),
    "kappa_st_odd": Coefficient(polar.ODD_SPIN_TORQUE, "N m/A"),
    "kappa_fl": Coefficient(polar.FIELD_LIKE_STIFFNESS, "N m/A"),
    "m_phi": Coefficient(polar.AZIMUTHAL_MOMENT, "1"),
    "chi_rr": Coefficient(polar.RADIAL_SUSCEPTIBILITY, "1/T"),
    "chi_phiphi": Coefficient(polar.AZIMUTHAL_SUSCEPTIBILITY, "1/T"),
    "m_z": Coefficient(polar.PERPENDICULAR_MOMENT, "1"),
    "twist_0": Coefficient(polar.TWISTS[0], "N/m"),
    "twist_1": Coefficient(polar.TWISTS[1], "N m/A"),
    "twist_2": Coefficient(polar.TWISTS[2], "N m³/A²"),
}
BASIC = {name: coefficient.term for name, coefficient in COEFFICIENTS.items()}
SLOPES = {name: term.oersted_slope for name, term in BASIC.items()}
HARMONICS = {f"{one.direction}{one.order}{'_odd' * one.is_odd}": one.term for one in polar.TORQUE_HARMONICS}

_TIMES_S = ("kappa_oe", "kappa_st", "kappa_st_odd", "kappa_fl", "m_phi")  # whose definitions divide by s
# The names of the sampled integrals, in `thiele_integrals` and in a model's evidence.
SAMPLE_NAMES = {term: f"s_{name}" if name in _TIMES_S else name for name, term in BASIC.items()}
SAMPLE_NAMES |= {term: f"torque_{name}" for name, term in HARMONICS.items()}
NAMES = {term: name for name, term in BASIC.items()}


class Undefined(EvenPolynomial):
    """Stands for a coefficient that a model does not have."""

    def __call__(self, s: ArrayLike) -> Floats:
        raise DDTEAError("This model has no orbit, so it has no coefficients in s. `plot.coefficients` draws its own.")

    def __mul__(self, factor: ArrayLike) -> "Undefined":
        return self


def by_name(terms: PolarTerms, names: Mapping[str, PolarTerm]) -> dict[str, EvenPolynomial]:
    """Those of the terms that have one of these names."""
    return {name: terms[term] for name, term in names.items() if term in terms}
