"""The textbook Thiele equation, as a model like any other."""

import math
from collections.abc import Sequence

from ..bases import polar_terms as polar
from ..bases.polar import PolarExpansion
from ..bases.polar_terms import HARMONIC_TERMS, PolarTerm, PolarTerms, TorqueHarmonic
from ..bases.polynomial import EvenPolynomial, constant
from ..devices.device import USUAL_INPUTS, Device, cone, saturation_field
from ..devices.torques import is_tilted, is_uniformly_driven, polarizer_tilt, spin_torque_field, torque_efficiency
from ..support.arrays import as_floats
from ..support.errors import DDTEAError, require_kind
from ..textures.rigid_vortex import RigidVortex
from ..textures.vortex import Vortex
from .changes import turn_averaged
from .evidence import Evidence
from .model import Model

_EXPELLED_AT = 0.8  # the s at which the paper counts the core as lost


def conventional_model(source: Model | Device, *, k0: EvenPolynomial | Sequence[float] | None = None) -> Model:
    """The Thiele equation whose G, D and κ are a rigid vortex's constants.

    The stiffness is `k0` (coefficients of s⁰, s², … in N/m), or else the model's, or for a device the
    constant (10/9) μ0 Ms² h²/R. The core counts as expelled at s = 0.8, or where the model's k0 ends.
    Any other shape counts as the disc of equal area. A tilted polariser's force in the plane is the model's, or else a
    rigid vortex's.
    """
    require_kind("source", source, Model, Device)
    model = source if isinstance(source, Model) else None
    if model and model.texture != Vortex():
        raise DDTEAError(f"The textbook's coefficients are a vortex's, and this is a {model.texture.name}.")
    device = source.device if isinstance(source, Model) else source
    if not is_uniformly_driven(device):
        raise DDTEAError("The rigid vortex has no formula for a polariser or a current that varies. Use `derive`.")
    polarity, chirality = (model.polarity, model.chirality) if model else (1, -1)
    terms = _rigid_terms(device, polarity)
    if is_tilted(device):
        terms |= _harmonics(device, model)
    s_max = as_floats(_EXPELLED_AT)
    if k0 is not None:
        terms[polar.STIFFNESS] = k0 if isinstance(k0, EvenPolynomial) else EvenPolynomial(as_floats(k0))
    elif model:
        averaged = turn_averaged(model).expansion
        terms[polar.STIFFNESS], s_max = averaged.polar_terms[polar.STIFFNESS], averaged.s_max
    bias = device.bias_field[:2] if any(device.bias_field[:2]) else ()
    return Model(
        device,
        expansion=PolarExpansion(polar_terms=terms, s_max=s_max, in_plane_bias=bias),
        polarity=polarity,
        chirality=chirality,
        evidence=Evidence(provenance={"method": "conventional"}),
    )


def has_textbook_model(model: Model) -> bool:
    """Whether the rigid vortex has a force for each of its inputs."""
    has_usual_inputs = model.expansion.inputs <= set(USUAL_INPUTS)
    return bool(model.texture == Vortex()) and has_usual_inputs and is_uniformly_driven(model.device)


def _rigid_terms(device: Device, polarity: int) -> dict[PolarTerm, EvenPolynomial]:
    rigid = RigidVortex.of(device, polarity)
    cosine = cone(device)
    sine = math.sqrt(1 - cosine**2)
    # A field-like torque along z tilts the cone, which changes G. To first order that equals a stiffness.
    _, pz = polarizer_tilt(device)
    tilt_per_current = spin_torque_field(device) * device.epsilon_prime * float(pz) / saturation_field(device)
    values = {
        polar.GYROTROPIC: rigid.G,
        polar.RADIAL_DAMPING: rigid.D,
        polar.AZIMUTHAL_DAMPING: rigid.D,
        polar.STIFFNESS: rigid.k0,
        polar.OERSTED_STIFFNESS: rigid.kappa_oe,
        polar.SPIN_TORQUE: rigid.kappa_st,
        polar.FIELD_LIKE_STIFFNESS: rigid.k0 * tilt_per_current / (1 + polarity * cosine),
        polar.AZIMUTHAL_MOMENT: -2 / 3 * sine,
        polar.PERPENDICULAR_MOMENT: cosine,
    }
    return {term: constant(value) for term, value in values.items()}


def _harmonics(device: Device, model: Model | None) -> PolarTerms:
    """The force of a tilted polariser: the model's, or else Ms β ε ∫ p·(m × ∂m/∂X) dV of a rigid vortex.

    Usov's core of radius 2 l_ex gives the part that is odd in P, and the cone gives the rest.
    """
    if model and (fitted := HARMONIC_TERMS & model.expansion.polar_terms.keys()):
        return {term: model.expansion.polar_terms[term] for term in fitted}
    if device.slonczewski_lambda != 1 and not model:
        raise DDTEAError("The rigid vortex has no formula for a tilted polariser with Λ ≠ 1. Start from a model.")
    in_plane, _ = polarizer_tilt(device)
    field = spin_torque_field(device) * torque_efficiency(device, 0.0) * float(in_plane)
    strength = math.pi * device.saturation_magnetization * device.thickness * field
    of_the_cone = 2 / 3 * cone(device) * math.sqrt(1 - cone(device) ** 2)
    of_the_core = (math.pi - 2) * 2 * device.exchange_length / device.radius
    return {
        TorqueHarmonic(1, direction, is_odd).term: constant(strength * part)
        for direction in ("r", "phi")
        for is_odd, part in ((False, of_the_cone), (True, of_the_core))
    }
