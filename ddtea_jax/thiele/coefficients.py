"""What a model stores: a device's Thiele coefficients as functions of the orbit's radius."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from ..devices.device import Device
from ..support.batching import Numbers, numbers
from ..support.errors import DDTEAError, require, require_sign
from .maps import Maps
from .polynomial import EvenPolynomial

# Each coefficient's unit. All are stored for P = +1 and C = +1.
COEFFICIENTS = {
    "G": "kg/s",
    "D_rr": "kg/s",
    "D_phiphi": "kg/s",
    "k0": "N/m",
    "kappa_oe": "N m/A",
    "kappa_st": "N m/A",
    "kappa_st_odd": "N m/A",
    "kappa_fl": "N m/A",
    "m_phi": "1",
    "chi_rr": "1/T",
    "chi_phiphi": "1/T",
    "m_z": "1",
    "twist_0": "N/m",
    "twist_1": "N m/A",
    "twist_2": "N m³/A²",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Evidence:
    """What a model was made from, and how well it fits that. It takes no part in predictions.

    Attributes:
        samples: the core's position and each integral, at every snapshot.
        r_squared: of each fit.
        checks: `frequency_error` and `power_error`, the RMS misfits to the training run's own motion, and
            `coverage_gap`, the largest distance to a snapshot in exchange lengths.
        balance: those two misfits against s.
        provenance: the runs and the method.
    """

    samples: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    r_squared: dict[str, float] = dataclasses.field(default_factory=dict)
    checks: dict[str, float] = dataclasses.field(default_factory=dict)
    balance: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    provenance: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        checks = [f"{name} = {value:.2g}" for name, value in self.checks.items()]
        count = len(self.samples.get("s", ()))
        return f"Evidence({', '.join([f'{count} samples', *checks])})"


NO_EVIDENCE = Evidence()


def _zero() -> EvenPolynomial:
    return EvenPolynomial([0.0])


class Coefficients(eqx.Module):
    """The fields of a `Model`, which describes them."""

    device: Device
    _: dataclasses.KW_ONLY
    G: EvenPolynomial
    D_rr: EvenPolynomial
    D_phiphi: EvenPolynomial
    k0: EvenPolynomial
    kappa_oe: EvenPolynomial
    kappa_st: EvenPolynomial
    m_phi: EvenPolynomial
    s_max: Numbers = numbers()
    kappa_st_odd: EvenPolynomial = eqx.field(default_factory=_zero)
    kappa_fl: EvenPolynomial = eqx.field(default_factory=_zero)
    chi_rr: EvenPolynomial = eqx.field(default_factory=_zero)
    chi_phiphi: EvenPolynomial = eqx.field(default_factory=_zero)
    oersted_slopes: dict[str, EvenPolynomial] = eqx.field(default_factory=dict)
    m_z: EvenPolynomial = eqx.field(default_factory=_zero)
    twist_0: EvenPolynomial = eqx.field(default_factory=_zero)
    twist_1: EvenPolynomial = eqx.field(default_factory=_zero)
    twist_2: EvenPolynomial = eqx.field(default_factory=_zero)
    in_plane_torque: dict[str, EvenPolynomial] = eqx.field(default_factory=dict)
    moments: dict[str, EvenPolynomial] = eqx.field(default_factory=dict)
    maps: Maps | None = None
    in_plane_bias: tuple[Numbers, ...] = eqx.field(default=(), converter=tuple)
    polarity: int = eqx.field(static=True, default=1)
    chirality: int = eqx.field(static=True, default=-1)
    evidence: Evidence = eqx.field(static=True, default=NO_EVIDENCE)

    def __check_init__(self) -> None:
        require("s_max", self.s_max, "between 0 and 1", lambda s: (s > 0) & (s <= 1))
        require("G(0)", self.G.coefficients[..., 0], "negative, as for P = +1", lambda g: g < 0)
        require_sign("polarity", self.polarity)
        require_sign("chirality", self.chirality)


def is_symmetric(model: Coefficients) -> bool:
    """Whether, with no applied field, every force has the disc's symmetry."""
    return not (model.in_plane_torque or model.in_plane_bias or model.maps)


def require_polar(model: Coefficients, what: str) -> None:
    if model.maps is not None:
        raise DDTEAError(f"{what} needs the disc's symmetry, and this model is in the general form, with maps.")
