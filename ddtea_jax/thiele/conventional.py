"""The textbook Thiele equation, as a model like any other."""

from collections.abc import Sequence

from ..devices.device import Device
from ..devices.rigid_vortex import RigidVortex
from ..support.errors import require_kind
from .coefficients import Evidence
from .model import Model
from .polynomial import EvenPolynomial


def conventional_model(source: Model | Device, *, k0: EvenPolynomial | Sequence[float] | None = None) -> Model:
    """The Thiele equation whose G, D and κ are a rigid vortex's constants.

    The stiffness is `k0` (coefficients of s⁰, s², … in N/m), or else the model's own, or for a bare device the
    constant (10/9) μ0 Ms² h²/R. The core counts as expelled at s = 0.8, or where the model's k0 ends.
    """
    require_kind("source", source, Model, Device)
    model = source if isinstance(source, Model) else None
    device = source.device if isinstance(source, Model) else source
    rigid = RigidVortex.of(device)
    s_max = 0.8
    if k0 is None:
        k0, s_max = (model.k0, model.s_max) if model else ([rigid.k0], s_max)
    return Model(
        device,
        G=EvenPolynomial([rigid.G]),
        D_rr=EvenPolynomial([rigid.D]),
        D_phiphi=EvenPolynomial([rigid.D]),
        k0=k0 if isinstance(k0, EvenPolynomial) else EvenPolynomial(k0),
        kappa_oe=EvenPolynomial([rigid.kappa_oe]),
        kappa_st=EvenPolynomial([rigid.kappa_st]),
        m_phi=EvenPolynomial([-2 / 3]),
        s_max=s_max,
        polarity=model.polarity if model else 1,
        chirality=model.chirality if model else -1,
        evidence=Evidence(provenance={"method": "conventional"}),
    )
