"""The textbook Thiele equation, as a model like any other."""

import math
from collections.abc import Sequence

from ..devices.device import USUAL_INPUTS, Device, cone, saturation_field
from ..devices.torques import is_tilted, is_uniformly_driven, polarizer_tilt, spin_torque_field, torque_efficiency
from ..support.errors import DDTEAError, require_kind
from ..textures.rigid_vortex import RigidVortex
from ..textures.vortex import Vortex
from .bases.polynomial import EvenPolynomial
from .changes import turn_averaged
from .evidence import Evidence
from .model import Model, expansion_of


def conventional_model(source: Model | Device, *, k0: EvenPolynomial | Sequence[float] | None = None) -> Model:
    """The Thiele equation whose G, D and κ are a rigid vortex's constants.

    The stiffness is `k0` (coefficients of s⁰, s², … in N/m), or else the model's own, or for a bare device the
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
    rigid = RigidVortex.of(device, polarity := model.polarity if model else 1)
    tilt, sine = cone(device), math.sqrt(1 - cone(device) ** 2)
    # A field-like torque along z tilts the cone, which changes G. To first order that equals a stiffness.
    field_like = spin_torque_field(device) * device.epsilon_prime * polarizer_tilt(device)[1] / saturation_field(device)
    in_plane = {}
    if is_tilted(device):
        if device.slonczewski_lambda != 1 and not model:
            raise DDTEAError("The rigid vortex has no formula for a tilted polariser with Λ ≠ 1. Start from a model.")
        in_plane = (model and model.in_plane_torque) or _in_plane_torque(device)
    s_max = 0.8
    if k0 is None:
        k0, s_max = (model.k0, turn_averaged(model).s_max) if model else ([rigid.k0], s_max)
    return Model(
        device,
        G=EvenPolynomial([rigid.G]),
        D_rr=EvenPolynomial([rigid.D]),
        D_phiphi=EvenPolynomial([rigid.D]),
        k0=k0 if isinstance(k0, EvenPolynomial) else EvenPolynomial(k0),
        kappa_oe=EvenPolynomial([rigid.kappa_oe]),
        kappa_st=EvenPolynomial([rigid.kappa_st]),
        m_phi=EvenPolynomial([-2 / 3 * sine]),
        m_z=EvenPolynomial([tilt]),
        kappa_fl=EvenPolynomial([rigid.k0 * field_like / (1 + polarity * tilt)]),
        in_plane_torque=in_plane,
        in_plane_bias=device.bias_field[:2] if any(device.bias_field[:2]) else (),
        s_max=s_max,
        polarity=polarity,
        chirality=model.chirality if model else -1,
        evidence=Evidence(provenance={"method": "conventional"}),
    )


def has_textbook_model(model: Model) -> bool:
    """Whether the rigid vortex has a force for each of its inputs."""
    usual = expansion_of(model).inputs <= set(USUAL_INPUTS)
    return bool(model.texture == Vortex()) and usual and is_uniformly_driven(model.device)


def _in_plane_torque(device: Device) -> dict[str, EvenPolynomial]:
    """Ms β ε ∫ p·(m × ∂m/∂X) dV: Usov's core of radius 2 l_ex gives the part that is odd in P, the cone the rest."""
    strength = device.saturation_magnetization * device.thickness * spin_torque_field(device)
    strength *= torque_efficiency(device, 0.0) * polarizer_tilt(device)[0] * math.pi
    core = (math.pi - 2) * 2 * device.exchange_length / device.radius
    parts = {"1": 2 / 3 * cone(device) * math.sqrt(1 - cone(device) ** 2), "1_odd": core}
    return {name + key: EvenPolynomial([strength * part]) for name in ("r", "phi") for key, part in parts.items()}
