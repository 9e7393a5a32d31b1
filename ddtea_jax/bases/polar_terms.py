"""The terms of an equation that has the disc's symmetry. Each is an even polynomial in s times angular functions.

The polynomials are in SI units, and are those of a vortex with P = +1 and C = +1. They have the paper's signs, in
which G and D are negative and the forces stand on the other side of the equation.
"""

from collections.abc import Mapping
from typing import NamedTuple

from . import angular
from .angular import AngularFunction, Harmonic
from .basis import Term
from .polynomial import EvenPolynomial, constant


class PolarTerm(NamedTuple):
    """A `Term`, and which of `ANGULAR_PARTS` it has. The factors "P" and "C" are the polarity and the chirality."""

    quantity: str
    factors: tuple[str, ...]
    angular_part: str

    @property
    def term(self) -> Term:
        return Term(self.quantity, self.factors)

    @property
    def oersted_slope(self) -> "PolarTerm":
        """Its derivative by C·J, as the Oersted field deforms the vortex."""
        return self._replace(factors=self.factors + OERSTED)


PolarTerms = Mapping[PolarTerm, EvenPolynomial]

# Each is a weighted sum of angular functions.
ANGULAR_PARTS: dict[str, dict[AngularFunction, float]] = {
    "gyrotropic": {angular.gyrotropic: 1},
    "rr": {angular.radial_projector: -1},
    "phiphi": {angular.isotropic: -1, angular.radial_projector: 1},
    "r": {angular.radial: -1},
    "phi": {angular.azimuthal: -1},
    "curling": {angular.curling: 1},
    "z": {angular.along_z: 1},
    "field along r": {angular.along_radial_field: 1},
    "field along phi": {angular.along_field: 1, angular.along_radial_field: -1},
    "r1": {Harmonic(1, angular.radial): -1},
    "r2": {Harmonic(2, angular.radial): -1},
    "r3": {Harmonic(3, angular.radial): -1},
    # As p̂ less its radial part, which stays finite at the centre, where r and φ have no direction.
    "phi1": {angular.along_polarizer: -1, Harmonic(1, angular.radial): 1},
    "phi2": {Harmonic(2, angular.azimuthal): -1},
    "phi3": {Harmonic(3, angular.azimuthal): -1},
}

TORQUE = ("J", "polarization")
OERSTED = ("J", "oersted", "C")

GYROTROPIC = PolarTerm("matrix", ("P",), "gyrotropic")
RADIAL_DAMPING = PolarTerm("matrix", ("damping",), "rr")
AZIMUTHAL_DAMPING = PolarTerm("matrix", ("damping",), "phiphi")
STIFFNESS = PolarTerm("force", ("stiffness",), "r")
OERSTED_STIFFNESS = PolarTerm("force", OERSTED, "r")
SPIN_TORQUE = PolarTerm("force", TORQUE, "phi")
ODD_SPIN_TORQUE = PolarTerm("force", (*TORQUE, "P"), "phi")
FIELD_LIKE_STIFFNESS = PolarTerm("force", ("J", "P"), "r")
AZIMUTHAL_MOMENT = PolarTerm("magnetization", ("C",), "curling")
RADIAL_SUSCEPTIBILITY = PolarTerm("magnetization", (), "field along r")
AZIMUTHAL_SUSCEPTIBILITY = PolarTerm("magnetization", (), "field along phi")
PERPENDICULAR_MOMENT = PolarTerm("magnetization", ("polarity",), "z")  # the only one not stored for P = +1
# The damping and the torque twist the vortex. That adds a stiffness with the powers 0, 1 and 2 of J.
TWISTS = (
    PolarTerm("force", ("damping", "damping"), "r"),
    PolarTerm("force", (*TORQUE, "damping", "P"), "r"),
    PolarTerm("force", (*TORQUE, *TORQUE), "r"),
)
# Every model with orbits has these, if only as zeros, so that a gradient has an entry for each.
BASIC_TERMS = (
    GYROTROPIC,
    RADIAL_DAMPING,
    AZIMUTHAL_DAMPING,
    STIFFNESS,
    OERSTED_STIFFNESS,
    SPIN_TORQUE,
    ODD_SPIN_TORQUE,
    FIELD_LIKE_STIFFNESS,
    AZIMUTHAL_MOMENT,
    RADIAL_SUSCEPTIBILITY,
    AZIMUTHAL_SUSCEPTIBILITY,
    PERPENDICULAR_MOMENT,
    *TWISTS,
)


class TorqueHarmonic(NamedTuple):
    """A part of the force from the polariser's component in the plane. See `angular.Harmonic`."""

    order: int
    direction: str  # "r" or "phi"
    is_odd: bool  # in the polarity

    @property
    def term(self) -> PolarTerm:
        signs = ("C",) * self.order + ("P",) * self.is_odd
        return PolarTerm("force", TORQUE + signs, f"{self.direction}{self.order}")


TORQUE_HARMONICS = tuple(
    TorqueHarmonic(order, direction, is_odd)
    for order in (1, 2, 3)
    for direction in ("r", "phi")
    for is_odd in (False, True)
)
HARMONIC_TERMS = frozenset(harmonic.term for harmonic in TORQUE_HARMONICS)


def with_basic_terms(terms: PolarTerms) -> dict[PolarTerm, EvenPolynomial]:
    return {term: constant(0.0) for term in BASIC_TERMS if term not in terms} | dict(terms)


def has_harmonics(terms: PolarTerms) -> bool:
    return not HARMONIC_TERMS.isdisjoint(terms)


def has_oersted_slopes(terms: PolarTerms) -> bool:
    return any(term.oersted_slope in terms for term in BASIC_TERMS)
