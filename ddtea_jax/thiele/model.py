"""The model, and what can be asked of it with no time stepping."""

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
from ..support.batching import Numbers, as_floats, batch_shape, map_batch
from ..support.errors import DDTEAError, is_traced, require, warn
from . import steady
from .coefficients import Coefficients, Evidence, require_polar
from .maps import Maps
from .oscillator import Oscillator, without_evidence
from .polynomial import EvenPolynomial
from .status import warn_unless_ok

_LARGEST_DAMPING = 0.1  # beyond this the damping and the torque that balances it reshape the vortex


class Model(Coefficients):
    """The Thiele equation of one device, valid for s from 0 to `s_max`. Each coefficient is callable: `model.G(0.4)`.

    Attributes:
        G, D_rr, D_phiphi: the gyrotropic and damping coefficients in kg/s, all negative as in the paper.
        k0: the stiffness, in N/m.
        kappa_oe, kappa_st: the Oersted stiffness and the spin-torque force, in N/m per A/m².
        kappa_st_odd, kappa_fl: the parts that are odd in the polarity, from Λ ≠ 1 and from ε′.
        m_phi: C ⟨m⟩·φ̂ / s, the mean magnetisation through which a field acts and the orbit is read out.
        chi_rr, chi_phiphi: the change of ⟨m⟩ per tesla at a fixed point of the manifold, from the field's deformation.
        oersted_slopes: each coefficient's change with C·J, as the Oersted field deforms the vortex.
        m_z: ⟨mz⟩, for the model's own polarity.
        twist_0, twist_1, twist_2: the damping and the torque twist the vortex, which adds to k0 the stiffness
            twist_0 + P J twist_1 + J² twist_2.
        in_plane_torque: the harmonics of the force from the polariser's part in the plane. See docs/method.md.
        moments: the smooth part of m and its susceptibility to smooth fields, from which a network's coupling comes.
        maps: for a dot without the disc's symmetry, its coefficients over the plane. They then decide everything, the
            polynomials hold only typical constants, and `s_max` is the furthest point of the valid region.
        in_plane_bias: the bias field's (Bx, By) in T, which acts as a force, or () if it has none.
        polarity, chirality: the defaults of predictions, which are the training run's. In a perpendicular bias
            field the model holds for this polarity alone.
        device: as it was simulated. The coefficients do not follow it; change them with `rescaled`.
    """

    def steady_state(
        self,
        current: ArrayLike,
        *,
        polarity: ArrayLike | None = None,
        chirality: ArrayLike | None = None,
        oersted: bool | None = None,
    ) -> steady.SteadyState:
        """The orbit on which the spin torque balances the damping, Γ(s, J) = 0.

        Args:
            current: J in A/m², or an array of them.
            polarity, chirality, oersted: by default the model's.

        Returns:
            s, the frequency and the auto-oscillator parameters, each with the shape of the batch.

        Example:
            >>> print(dd.load_model("paper").steady_state(-7e10))
            SteadyState(s = 0.5168, f = 478.22 MHz, OK)
        """
        require("current", current, "a finite current density in A/m²")
        warn_if_not_in_si(current)
        state = _steady_state(Oscillator(self, polarity, chirality, oersted), as_floats(current))
        warn_unless_ok(state.status)
        return state

    def critical_currents(
        self, *, polarity: ArrayLike | None = None, chirality: ArrayLike | None = None, oersted: bool | None = None
    ) -> steady.CriticalCurrents:
        """The current densities at which Γ = 0 at the centre (`onset`) and at `s_max` (`limit`), in A/m².

        Where no current sustains gyration, as with no spin polarisation, they are infinite, with a warning.
        """
        currents = _critical_currents(Oscillator(self, polarity, chirality, oersted))
        if not is_traced(currents) and np.isinf(currents.onset).any():
            warn("There is no threshold: no current sustains gyration. That takes a spin polarisation along z.")
        return currents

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
        _check_rescaling(device, damping, spin_polarization, stiffness)
        factors = dict.fromkeys(("D_rr", "D_phiphi"), damping / device.damping) | {"k0": stiffness}
        loss, gain = factors["D_rr"], 1.0 if spin_polarization is None else polarization / device.spin_polarization
        factors |= dict.fromkeys(("kappa_st", "kappa_st_odd"), gain)
        factors |= {"twist_0": loss**2, "twist_1": loss * gain, "twist_2": gain**2}
        return dataclasses.replace(
            self,
            device=eqx.tree_at(lambda d: (d.damping, d.spin_polarization), device, (damping, polarization)),
            oersted_slopes={name: slope * factors.get(name, 1.0) for name, slope in self.oersted_slopes.items()},
            in_plane_torque={name: harmonic * gain for name, harmonic in self.in_plane_torque.items()},
            maps=self.maps and _rescaled_maps(self.maps, loss, gain, as_floats(stiffness)),
            evidence=Evidence(provenance=self.evidence.provenance),
            **{name: getattr(self, name) * factor for name, factor in factors.items()},
        )

    def with_junction(self, *, resistance: float, tmr: float) -> "Model":
        """The model with its junction's R_P in Ω and its TMR as a fraction. They change only the signal."""
        return dataclasses.replace(self, device=self.device.replace(resistance=resistance, tmr=tmr))

    @classmethod
    def stack(cls, models: Sequence["Model"]) -> "Model":
        """One batch of several models. The defaults for polarity, chirality and Oersted field are the first one's."""
        if not models:
            raise DDTEAError("Give at least one model.")
        for model in models:
            require_polar(model, "A stack of models")
        devices = [model.device for model in models if not is_traced(model.device)]
        matters = any(model.in_plane_torque for model in models) or any(np.any(device.tmr) for device in devices)
        layers = {(m.device.polarizer, m.device.fixed_layer if m.in_plane_torque else None) for m in models}
        if matters and len(layers) > 1:
            raise DDTEAError("Stacked junctions must share their polariser. Predict each alone, or make a Network.")
        if any(np.any(device.bias_field[2]) for device in devices) and len({model.polarity for model in models}) > 1:
            raise DDTEAError("Stacked models in a bias field must share their polarity. Predict each alone.")
        if any(map(batch_shape, models)):
            raise DDTEAError("Only single models can be stacked, and one of these is a batch already.")
        first = models[0].polarity  # for which the stack holds ⟨mz⟩
        return stacked([dataclasses.replace(model, m_z=model.m_z * (model.polarity * first)) for model in models])

    def __repr__(self) -> str:
        if is_traced(self) or batch_shape(self):
            return f"Model(batch of shape {batch_shape(self)})"
        radius = self.device.radius * 1e9
        thickness = self.device.thickness * 1e9
        if self.maps is not None:
            return f"Model({self.device.shape} with maps, R = {radius:.4g} nm, h = {thickness:.4g} nm)"
        return (
            f"Model(R = {radius:.4g} nm, h = {thickness:.4g} nm, valid to s = {self.s_max:.3g}, "
            f"k0/2π|G| = {-self.k0(0) / self.G(0) / (2e6 * np.pi):.1f} MHz at the centre)"
        )


def turn_averaged(model: Model) -> Model:
    """Without the forces in the plane, which to first order cancel over a turn, so that steps may span many turns."""
    return dataclasses.replace(model, in_plane_torque={}, in_plane_bias=())


def stacked(models: Sequence[Model]) -> Model:
    """The models' numbers along a new first axis. All else is the first one's."""

    def joined(*leaves: Any) -> Array:
        if np.ndim(leaves[0]) == 0:
            return jnp.array(leaves, float)
        length = max(map(len, leaves))  # polynomials may differ in order
        return jnp.stack([jnp.pad(terms, (0, length - len(terms))) for terms in leaves])

    zeros = {  # for the terms that only some have
        part: {name: EvenPolynomial([0.0]) for model in models for name in getattr(model, part)}
        for part in ("oersted_slopes", "in_plane_torque", "moments")
    }
    no_bias = (0.0, 0.0) * any(model.in_plane_bias for model in models)

    def filled(model: Model) -> Model:
        parts: dict[str, Any] = {part: terms | getattr(model, part) for part, terms in zeros.items()}
        return dataclasses.replace(model, in_plane_bias=model.in_plane_bias or no_bias, **parts)

    models = [filled(model) for model in models]
    return jax.tree.unflatten(
        jax.tree.structure(without_evidence(models[0])), map(joined, *map(jax.tree.leaves, models))
    )


def _rescaled_maps(maps: Maps, loss: Any, gain: Any, stiffness: Any) -> Maps:
    factors = {"D": loss, "torque": gain, "energy": stiffness}
    splines = {
        name: own * as_floats(factors.get(name.split("_")[0], 1.0))[..., None, None]
        for name, own in maps.splines.items()
    }
    return dataclasses.replace(maps, splines=splines)


def _check_rescaling(device: Device, damping: Numbers, polarization: ArrayLike | None, stiffness: ArrayLike) -> None:
    if is_traced((device, damping, stiffness)):
        return
    if polarization is not None and not np.all(device.spin_polarization):
        raise DDTEAError("This model has no spin torque to scale. Rescale one whose spin_polarization is not zero.")
    if np.any((damping > _LARGEST_DAMPING) & (damping > 2 * device.damping)):
        warn(
            f"Rescaling holds up to a damping of {_LARGEST_DAMPING:g}, and {np.max(damping):g} reshapes the vortex. "
            "Make a model of the device with that damping."
        )
    if np.any(np.abs(np.log2(stiffness)) > 1):
        warn("A stiffness that differs by over a factor of 2 is that of another device. Make a model of that device.")


@jax.jit
def _steady_state(oscillator: Oscillator, current: Array) -> steady.SteadyState:
    return map_batch(lambda one: steady.steady_state(one[0].equation, one[1]), (oscillator, current))


@jax.jit
def _critical_currents(oscillator: Oscillator) -> steady.CriticalCurrents:
    return map_batch(lambda one: steady.critical_currents(one.equation), oscillator)
