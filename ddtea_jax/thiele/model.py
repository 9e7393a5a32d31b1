"""The model: a device's Thiele coefficients as functions of the orbit's radius."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..devices.device import Device
from ..drives.drive import warn_if_not_in_si
from ..support.batching import Numbers, as_floats, batch_shape, map_batch, numbers
from ..support.errors import DDTEAError, is_traced, require, require_kind, require_sign, warn
from . import steady
from .equation import Equation
from .polynomial import EvenPolynomial
from .status import warn_unless_ok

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


_NO_EVIDENCE = Evidence()


def _zero() -> EvenPolynomial:
    return EvenPolynomial([0.0])


class Model(eqx.Module):
    """The Thiele equation of one device, valid for s from 0 to `s_max`. Each coefficient is callable: `model.G(0.4)`.

    Attributes:
        G, D_rr, D_phiphi: the gyrotropic and damping coefficients in kg/s, all negative as in the paper.
        k0: the stiffness, in N/m.
        kappa_oe, kappa_st: the Oersted stiffness and the spin-torque force, in N/m per A/m².
        kappa_st_odd, kappa_fl: the parts that are odd in the polarity, from Λ ≠ 1 and from ε′.
        m_phi: C ⟨m⟩·φ̂ / s, the mean magnetisation through which a field acts and the orbit is read out.
        chi_rr, chi_phiphi: the change of ⟨m⟩ per tesla at a fixed point of the manifold, from the field's deformation.
        oersted_slopes: each coefficient's change with C·J, if the model was made from several runs.
        polarity, chirality: the defaults of predictions, which are the training run's.
        device: as it was simulated. The coefficients do not follow it; change them with `rescaled`.
    """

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
    polarity: int = eqx.field(static=True, default=1)
    chirality: int = eqx.field(static=True, default=-1)
    evidence: Evidence = eqx.field(static=True, default=_NO_EVIDENCE)

    def __check_init__(self) -> None:
        require("s_max", self.s_max, "between 0 and 1", lambda s: (s > 0) & (s <= 1))
        require("G(0)", self.G.coefficients[..., 0], "negative, as for P = +1", lambda g: g < 0)
        require_sign("polarity", self.polarity)
        require_sign("chirality", self.chirality)

    def steady_state(
        self, current: ArrayLike, *, polarity: Any = None, chirality: Any = None, oersted: bool | None = None
    ) -> steady.SteadyState:
        """The orbit under a constant current density in A/m², or under each of an array of them."""
        require("current", current, "a finite current density in A/m²")
        warn_if_not_in_si(current)
        state = _steady_state(Oscillator(self, polarity, chirality, oersted), as_floats(current))
        warn_unless_ok(state.status)
        return state

    def critical_currents(
        self, *, polarity: Any = None, chirality: Any = None, oersted: bool | None = None
    ) -> steady.CriticalCurrents:
        return _critical_currents(Oscillator(self, polarity, chirality, oersted))

    def rescaled(
        self,
        *,
        damping: ArrayLike | None = None,
        spin_polarization: ArrayLike | None = None,
        stiffness: ArrayLike = 1.0,
    ) -> "Model":
        """The model with another damping or polarisation, or with k0 times `stiffness`. Arrays make a batch.

        The manifold hardly depends on the first two, so D and κ_ST are simply in proportion to them.
        """
        device = self.device
        damping = as_floats(device.damping if damping is None else damping)
        polarization = as_floats(device.spin_polarization if spin_polarization is None else spin_polarization)
        require("damping", damping, "positive", lambda a: a > 0)
        require("spin_polarization", polarization, "a fraction (20 % is 0.2)", lambda p: (p >= 0) & (p <= 1))
        require("stiffness", stiffness, "a positive factor", lambda k: k > 0)
        factors = dict.fromkeys(("D_rr", "D_phiphi"), damping / device.damping) | {"k0": stiffness}
        factors |= dict.fromkeys(("kappa_st", "kappa_st_odd"), polarization / device.spin_polarization)
        return dataclasses.replace(
            self,
            device=eqx.tree_at(lambda d: (d.damping, d.spin_polarization), device, (damping, polarization)),
            oersted_slopes={name: slope * factors.get(name, 1.0) for name, slope in self.oersted_slopes.items()},
            evidence=_NO_EVIDENCE,
            **{name: getattr(self, name) * factor for name, factor in factors.items()},
        )

    @classmethod
    def stack(cls, models: Sequence["Model"]) -> "Model":
        """One batch of several models. The defaults for polarity, chirality and Oersted field are the first one's."""
        if len({tuple(sorted(model.oersted_slopes)) for model in models}) != 1:
            raise DDTEAError("Give at least one model, and either all with Oersted slopes or all without.")

        if any(map(batch_shape, models)):
            raise DDTEAError("Only single models can be stacked, and one of these is a batch already.")

        def stacked(*leaves: Any) -> Array:
            if np.ndim(leaves[0]) == 0:
                return jnp.array(leaves, float)
            length = max(map(len, leaves))  # polynomials may differ in order
            return jnp.stack([jnp.pad(terms, (0, length - len(terms))) for terms in leaves])

        leaves = map(stacked, *map(jax.tree.leaves, models))
        return jax.tree.unflatten(jax.tree.structure(_without_evidence(models[0])), leaves)

    def __repr__(self) -> str:
        if is_traced(self) or batch_shape(self):
            return f"Model(batch of shape {batch_shape(self)})"
        radius = self.device.radius * 1e9
        thickness = self.device.thickness * 1e9
        return (
            f"Model(R = {radius:.4g} nm, h = {thickness:.4g} nm, valid to s = {self.s_max:.3g}, "
            f"k0/2π|G| = {-self.k0(0) / self.G(0) / (2e6 * np.pi):.1f} MHz at the centre)"
        )


def _without_evidence(model: Model) -> Model:
    """A shallow copy, which skips the checks of a new module: they would take as long as a prediction."""
    bare = object.__new__(Model)
    vars(bare).update(vars(model), evidence=_NO_EVIDENCE)
    return bare


def _warn_of_the_other_deformation(model: Model, polarity: Any, chirality: Any) -> None:
    """One sweep under the Oersted field holds that field's deformation. The sign of C·J on an orbit follows C·P."""
    conventional = model.evidence.provenance.get("method") == "conventional"
    if conventional or model.oersted_slopes or not model.device.oersted or is_traced((polarity, chirality)):
        return
    if any(p * c != model.polarity * model.chirality for p in np.unique(polarity) for c in np.unique(chirality)):
        warn(
            "This model was trained under the Oersted field with the other sign of C·J, so s may be several per cent "
            "off. Extract from one sweep of each chirality."
        )


class Oscillator(eqx.Module):
    """A model with the signs of its vortex chosen. Any of the three may be a batch."""

    model: Model
    oersted: bool = eqx.field(static=True)
    polarity: Numbers = numbers()
    chirality: Numbers = numbers()

    def __init__(self, model: Model, polarity: Any, chirality: Any, oersted: bool | None) -> None:
        """Fill in the defaults, and drop the evidence, so that all models of one shape share their compiled code."""
        require_kind("model", model, Model)
        self.model = _without_evidence(model)
        self.polarity = model.polarity if polarity is None else polarity
        self.chirality = model.chirality if chirality is None else chirality
        self.oersted = model.device.oersted if oersted is None else bool(oersted)
        require_sign("polarity", self.polarity)
        require_sign("chirality", self.chirality)
        if self.oersted:
            _warn_of_the_other_deformation(model, self.polarity, self.chirality)

    @property
    def equation(self) -> Equation:
        return Equation.of(self.model, self.polarity, self.chirality, self.oersted)


@jax.jit
def _steady_state(oscillator: Oscillator, current: Array) -> steady.SteadyState:
    return map_batch(lambda one: steady.steady_state(one[0].equation, one[1]), (oscillator, current))


@jax.jit
def _critical_currents(oscillator: Oscillator) -> steady.CriticalCurrents:
    return map_batch(lambda one: steady.critical_currents(one.equation), oscillator)
