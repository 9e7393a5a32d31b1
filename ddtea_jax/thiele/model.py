"""The model, and what can be asked of it with no time stepping."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TypedDict

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..bases.basis import Values
from ..bases.expansion import Expansion
from ..bases.polar_terms import GYROTROPIC, ODD_SPIN_TORQUE, SPIN_TORQUE, STIFFNESS, has_harmonics, has_oersted_slopes
from ..compat.model import ReleasedNames, expansion_from
from ..devices.device import Device
from ..devices.torques import is_uniformly_driven
from ..drives.drive import Drive, as_drive, waveforms_of
from ..drives.inputs import INPUTS
from ..drives.waveforms import Constant
from ..support.arrays import Floats, Scalar, as_floats
from ..support.batching import batch_shape, map_batch, stacked, with_new_views
from ..support.compilation import jit_unoptimised_if, with_separate_derivative, without_derivatives
from ..support.constants import CURRENT_UNIT, TIME_UNIT
from ..support.errors import DDTEAError, is_traced, require, require_sign, warn
from ..support.platforms import computing_on_the_device_for
from ..textures.texture import Coordinate, Texture, require_position, warn_of_unused_signs
from ..textures.vortex import Vortex
from . import steady
from .equation import Equation
from .equilibrium import equilibrium
from .evidence import Evidence
from .orbits import SteadyOrbit, steady_orbit
from .ranges import InputRanges, checked_drive
from .reversal import Reversal
from .status import warn_unless_ok

LARGEST_DAMPING = 0.1  # beyond this the damping and the torque that balances it reshape the vortex
_NO_EVIDENCE, _VORTEX = Evidence(), Vortex()
_FEW_STEADY_STATES = 256
_SYMBOLS = {"polarity": "P", "chirality": "C"}  # the signs as parameters of an expansion


class SignOptions(TypedDict, total=False):
    """The keywords that the functions of a model share."""

    polarity: int | None
    chirality: int | None
    oersted: bool | None


class Model(ReleasedNames):
    """The equation (G + D) q̇ = −∂E/∂q + F of one texture in one device. `derive` and `extract` make one.

    A model with orbits also offers the paper's coefficients, for s from 0 to `s_max`. Each is callable, as in
    `model.G(0.4)`, and is a keyword of `Model` and of `dataclasses.replace`.

    Attributes:
        device: as it was simulated. The coefficients do not follow it; change them with `rescaled`.
        texture: what the coordinates describe.
        expansion: G, D, E and the forces in a basis. Its contents may change between releases.
        polarity, chirality: the defaults of predictions, which are the training run's. In a perpendicular bias
            field the model is valid for this polarity alone.
        ending: the approach to a reversal or an expulsion, and that event, if a run has shown them.
        evidence: what it was made from, and its checks.
        G, D_rr, D_phiphi: the gyrotropic and damping coefficients in kg/s, all negative as in the paper.
        k0: the stiffness, in N/m.
        kappa_oe, kappa_st: the Oersted stiffness and the spin-torque force, in N/m per A/m².
        kappa_st_odd, kappa_fl: the parts that are odd in the polarity, from Λ ≠ 1 and from ε′.
        m_phi: C ⟨m⟩·φ̂ / s, the mean magnetisation through which a field acts and the orbit is read out.
        chi_rr, chi_phiphi: the change of ⟨m⟩ per tesla at a fixed point of the manifold, from the field's deformation.
        oersted_slopes: each coefficient's change with C·J, as the Oersted field deforms the vortex.
        m_z: ⟨mz⟩, for the model's polarity.
        twist_0, twist_1, twist_2: the damping and the torque twist the vortex, which adds to k0 the stiffness
            twist_0 + P J twist_1 + J² twist_2.
        in_plane_torque: the harmonics of the force from the polariser's part in the plane. See docs/method.md.
        in_plane_bias: the bias field's (Bx, By) in T, which acts as a force, or () if it has none.
        moments: the smooth part of m and its susceptibility to smooth fields, from which a network's coupling comes.
        maps: for a dot without the disc's symmetry, its spline tables. They then decide everything. The polynomials
            are their means over the free orbits, and `s_max` is the furthest point of the valid region. If that region
            is a box, `s_max` is 1 and means nothing.
        waves: any spin-wave modes, which are further `coordinates`.
    """

    device: Device
    texture: Texture
    expansion: Expansion
    ending: Reversal | None
    polarity: int = eqx.field(static=True)
    chirality: int = eqx.field(static=True)
    evidence: Evidence = eqx.field(static=True)
    _parameters: Mapping[str, Scalar] | None  # see `prepared`

    def __init__(
        self,
        device: Device,
        *,
        texture: Texture = _VORTEX,
        expansion: Expansion | None = None,
        ending: Reversal | None = None,
        polarity: int = 1,
        chirality: int = -1,
        evidence: Evidence = _NO_EVIDENCE,
        _parameters: Mapping[str, Scalar] | None = None,
        **coefficients: object,
    ) -> None:
        self.device = device
        self.texture = texture
        self.expansion = expansion_from(expansion, coefficients)
        self.ending = ending
        self.polarity = polarity
        self.chirality = chirality
        self.evidence = evidence
        self._parameters = _parameters
        require("s_max", self.expansion.s_max, "between 0 and 1", lambda s: (s > 0) & (s <= 1))
        require_sign("polarity", polarity)
        require_sign("chirality", chirality)

    @property
    def coordinates(self) -> tuple[Coordinate, ...]:
        """Each with its `name` and `unit`."""
        modes = self.expansion.spin_waves
        return self.texture.coordinates + (modes.coordinates if modes else ())

    def steady_state(
        self,
        current: ArrayLike | Drive,
        *,
        polarity: ArrayLike | None = None,
        chirality: ArrayLike | None = None,
        oersted: bool | None = None,
    ) -> steady.SteadyState:
        """The orbit on which the spin torque balances the damping, Γ(s, J) = 0.

        A wall, or a texture on a track, has no orbit. Its steady state is where it comes to rest.

        Args:
            current: J in A/m², an array of them, or a `Drive` of constant inputs.
            polarity, chirality, oersted: by default the model's.

        Returns:
            s, the frequency and the auto-oscillator parameters, each with the shape of the batch.

        Example:
            >>> print(dd.load_model("paper").steady_state(-7e10))
            SteadyState(s = 0.4970, f = 477.63 MHz, OK)
        """
        state, _ = steady_state_and_orbits(self, current, polarity, chirality, oersted)
        return state

    def critical_currents(
        self, *, polarity: ArrayLike | None = None, chirality: ArrayLike | None = None, oersted: bool | None = None
    ) -> steady.CriticalCurrents:
        """The current densities at which Γ = 0 at the centre (`onset`) and at `s_max` (`limit`), in A/m².

        Where no current sustains gyration, as with no spin polarisation, they are infinite, with a warning.
        """
        require_orbits(self, "A threshold")
        warn_of_unused_signs(self.texture, polarity=polarity, chirality=chirality)
        model = prepared(self, polarity, chirality, oersted)
        with computing_on_the_device_for(model):
            currents = _critical_currents(model)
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
        return self._rescaled(damping, None if spin_polarization is None else polarization, stiffness)

    def _rescaled(self, damping: Floats, polarization: Floats | None = None, stiffness: ArrayLike = 1.0) -> "Model":
        device = self.device
        factors = {"damping": damping / device.damping, "stiffness": as_floats(stiffness)}
        if polarization is None:
            polarization = as_floats(device.spin_polarization)
        else:
            factors["polarization"] = polarization / device.spin_polarization
        return dataclasses.replace(
            self,
            device=eqx.tree_at(lambda d: (d.damping, d.spin_polarization), device, (damping, polarization)),
            expansion=self.expansion.rescaled(factors),
            evidence=Evidence(provenance=self.evidence.provenance),
        )

    def with_junction(self, *, resistance: float, tmr: float) -> "Model":
        """The model with its junction's R_P in Ω and its TMR as a fraction. They change only the signal."""
        return dataclasses.replace(self, device=self.device.replace(resistance=resistance, tmr=tmr))

    @classmethod
    def stack(cls, models: Sequence["Model"]) -> "Model":
        """One batch of several models. The defaults for polarity, chirality and Oersted field are the first one's."""
        if not models:
            raise DDTEAError("Give at least one model.")
        expansions = [model.expansion for model in models]
        keeps_reversals = all(model.ending for model in models)
        members = [
            dataclasses.replace(
                model,
                expansion=_with_signs_of(models[0], model).padded_like(expansions),
                ending=model.ending if keeps_reversals else None,
                evidence=_NO_EVIDENCE,
            )
            for model in models
        ]
        _require_stackable(members)
        return stacked(members)

    def __repr__(self) -> str:
        if is_traced(self) or batch_shape(self):
            return f"Model(batch of shape {batch_shape(self)})"
        device, terms = self.device, self.expansion.polar_terms
        kind = "" if self.maps is None else f"{self.texture.name} in {device.shape} with spline tables, "
        size = f"R = {device.radius * 1e9:.4g} nm, h = {device.thickness * 1e9:.4g} nm"
        if not (terms and terms[GYROTROPIC](0)):
            return f"Model({kind}{size})"
        megahertz = -terms[STIFFNESS](0) / terms[GYROTROPIC](0) / (2e6 * np.pi)
        return f"Model({kind}{size}, valid to s = {self.s_max:.3g}, k0/2π|G| = {megahertz:.1f} MHz at the centre)"


def prepared(
    model: Model, polarity: ArrayLike | None = None, chirality: ArrayLike | None = None, oersted: bool | None = None
) -> Model:
    """The model as compiled code takes it, from the arguments that the public functions share.

    It holds their checked values, whose defaults are the model's. The signs may be batches. It has no evidence,
    reversal or multipoles, so that models of one shape share their compiled code.
    """
    parameters: dict[str, Scalar] = {}
    for name, given in (("polarity", polarity), ("chirality", chirality)):
        sign = as_floats(getattr(model, name) if given is None else given)
        require_sign(name, sign)
        parameters[_SYMBOLS[name]] = sign
    if model.device.oersted if oersted is None else oersted:
        parameters["oersted"] = 1.0
    expansion = model.expansion.without_multipoles()
    result = dataclasses.replace(model, expansion=expansion, ending=None, evidence=_NO_EVIDENCE, _parameters=parameters)
    if not is_traced((parameters, model.device)):
        _check_the_signs(result, model.evidence)
    return with_new_views(result)


def signs_of(model: Model) -> dict[str, Scalar]:
    """Those that a `prepared` model is to have."""
    assert model._parameters is not None
    return {name: model._parameters[symbol] for name, symbol in _SYMBOLS.items()}


def flips_of(model: Model) -> dict[str, Scalar]:
    """−1 for each of those signs that it was not made with."""
    return {name: sign * getattr(model, name) for name, sign in signs_of(model).items()}


def _describes(model: Model, sign: str) -> Floats | bool:
    is_unchanged = (flips_of(model)[sign] > 0) | (sign not in model.texture.signs)
    return is_unchanged | model.expansion.holds_for(model.device, sign)


def _check_the_signs(model: Model, evidence: Evidence) -> None:
    for name in _SYMBOLS:
        if not np.all(_describes(model, name)):
            raise DDTEAError(
                f"This model holds for {name} {getattr(model, name):+d} only: in this device the mirror image is "
                f"another {model.texture.name}. Make a model of that one."
            )
    # A model with no slopes holds the Oersted deformation of its sweep. The sign of C·J on an orbit follows C·P.
    is_deformed = model.device.oersted and not has_oersted_slopes(model.expansion.polar_terms)
    if is_deformed and "oersted" in (model._parameters or ()) and evidence.provenance.get("method") != "conventional":
        flips = flips_of(model)
        if np.any(np.multiply.outer(flips["polarity"], flips["chirality"]) < 0):
            warn(
                "This model was trained under the Oersted field with the other sign of C·J, so s may be several per "
                "cent off. Extract from one sweep of each chirality."
            )


def equation_of(model: Model) -> Equation:
    """With the values that it was `prepared` with, or else with its defaults."""
    return _equation(prepared(model) if model._parameters is None else model)


@jax.jit
def _equation(model: Model) -> Equation:
    """Under `jit`, where no error can be raised, it is NaN for a mirror image that the model does not describe."""
    device, expansion = model.device, model.expansion
    is_described = jnp.all(jnp.array([_describes(model, name) for name in _SYMBOLS]))
    not_rescaled: dict[str, Scalar] = {
        "damping": jnp.where(is_described, 1.0, jnp.nan),
        "polarization": 1,
        "stiffness": 1,
    }
    basis = expansion.basis(device, {**(model._parameters or {}), **flips_of(model), **not_rescaled})
    undriven = {name: INPUTS[name].undriven_value(device) for name in expansion.inputs if INPUTS[name].attribute}
    return Equation(basis, len(model.texture.coordinates), undriven, not is_uniformly_driven(device))


def input_ranges(model: Model) -> InputRanges:
    return InputRanges.of(model.device, model.texture, model.expansion)


def require_orbits(model: Model, what: str) -> None:
    require_position(model.texture, what)
    if not model.expansion.has_orbits:
        raise DDTEAError(
            f"{what} needs closed orbits, and the valid region of this {model.texture.name} is a box, as on a track. "
            "Use `predict`."
        )


def free_frequency(model: Model) -> np.ndarray:
    """About that of small free motion, in Hz."""
    without_modes = dataclasses.replace(model, expansion=dataclasses.replace(model.expansion, spin_waves=None))
    return np.asarray(_free_rate(prepared(without_modes, oersted=False))) / (2 * np.pi * TIME_UNIT)


def opposes_the_damping(model: Model, currents: np.ndarray) -> np.ndarray:
    """Whether each current's torque makes a small orbit grow, by the signs alone."""
    terms = model.expansion.polar_terms
    torque = terms[SPIN_TORQUE](0) + model.polarity * terms[ODD_SPIN_TORQUE](0)
    return np.asarray(currents * torque * model.polarity * terms[GYROTROPIC](0) > 0)


def _with_signs_of(first: Model, model: Model) -> Expansion:
    """The model's expansion, mirrored to the first one's signs as far as it describes that image."""
    flips = {}
    for name in _SYMBOLS:
        holds = model.expansion.holds_for(model.device, name)
        flips[name] = getattr(model, name) * getattr(first, name) if is_traced(holds) or np.all(holds) else 1
    return model.expansion.mirrored(flips, model.texture.mirror(flips))


def _require_stackable(models: Sequence[Model]) -> None:
    if len({jax.tree.structure((model.expansion, model.texture)) for model in models}) > 1:
        raise DDTEAError(
            "Stacked models must have the same terms in one basis. Make them with the same texture and ranges, on "
            "like meshes, and extract them with one `form`."
        )
    devices = [model.device for model in models if not is_traced(model.device)]
    is_tilted = has_harmonics(models[0].expansion.polar_terms)
    fixed_layers = {(model.device.polarizer, is_tilted and model.device.fixed_layer) for model in models}
    if len(fixed_layers) > 1 and (is_tilted or any(np.any(device.tmr) for device in devices)):
        raise DDTEAError("Stacked junctions must share their polariser. Predict each alone, or make a Network.")
    if any(np.any(device.bias_field[2]) for device in devices) and len({model.polarity for model in models}) > 1:
        raise DDTEAError("Stacked models in a bias field must share their polarity. Predict each alone.")
    if any(map(batch_shape, models)):
        raise DDTEAError("Only single models can be stacked, and one of these is a batch already.")


def _check_rescaling(device: Device, damping: Floats, polarization: ArrayLike | None, stiffness: ArrayLike) -> None:
    if is_traced((device, damping, stiffness)):
        return
    if polarization is not None and not np.all(device.spin_polarization):
        raise DDTEAError("This model has no spin torque to scale. Rescale one whose spin_polarization is not zero.")
    if np.any((damping > LARGEST_DAMPING) & (damping > 2 * device.damping)):
        warn(
            f"Rescaling holds up to a damping of {LARGEST_DAMPING:g}, and {np.max(damping):g} reshapes the vortex. "
            "Make a model of the device with that damping."
        )
    if np.any(np.abs(np.log2(stiffness)) > 1):
        warn("A stiffness that differs by over a factor of 2 is that of another device. Make a model of that device.")


def _under_constants(model: Model, drive: Drive) -> tuple[Equation, Array, Values]:
    """The equation under the inputs besides J, the current in A/m², and those inputs."""
    equation, now = equation_of(model).ready_for(waveforms_of(drive)), jnp.zeros(())
    u = equation.inputs({name: waveform for name, waveform in waveforms_of(drive).items() if name != "J"}, now)
    return equation.under(u), jnp.asarray(drive.current._at(now)), u


def is_cheap(models: Model, *others: object) -> bool:
    """Whether these steady states take a few milliseconds at most, even in code that is not optimised."""
    return models.expansion.has_circular_orbits and math.prod(batch_shape((models, others))) <= _FEW_STEADY_STATES


@jit_unoptimised_if(is_cheap)
def _search(models: Model, drives: Drive) -> SteadyOrbit:
    def of_one(member: tuple[Model, Drive]) -> SteadyOrbit:
        equation, current, _ = _under_constants(*member)
        j = current / CURRENT_UNIT
        if member[0].expansion.has_orbits:
            return steady_orbit(equation, j)
        centre, status = equilibrium(equation, {"J": j})
        return SteadyOrbit(centre, jnp.zeros(()), jnp.array(False), status)

    return map_batch(of_one, (models, drives))


def steady_state_and_orbits(
    model: Model,
    current: ArrayLike | Drive,
    polarity: ArrayLike | None,
    chirality: ArrayLike | None,
    oersted: bool | None = None,
) -> tuple[steady.SteadyState, SteadyOrbit]:
    """The searches are a program of their own, which a gradient uses again."""
    if not isinstance(current, Drive):
        require("current", current, "a finite current density in A/m²")
    drive = as_drive(current)
    if not all(isinstance(waveform, Constant) for waveform in waveforms_of(drive).values()):
        raise DDTEAError("A steady state needs constant inputs. For a drive that changes, use `predict`.")
    warn_of_unused_signs(model.texture, polarity=polarity, chirality=chirality)
    drive = checked_drive(drive, 0.0, input_ranges(model))
    model = prepared(model, polarity, chirality, oersted)
    with computing_on_the_device_for(model, drive):
        orbits = _search(*without_derivatives((model, drive)))
        state = _steady_state(model, drive, orbits)
    warn_unless_ok(state.status)
    return state, orbits


@with_separate_derivative
@jit_unoptimised_if(is_cheap)
def _steady_state(models: Model, drives: Drive, orbits: SteadyOrbit) -> steady.SteadyState:
    def of_one(member: tuple[Model, Drive, SteadyOrbit]) -> steady.SteadyState:
        model, drive, found = member
        equation, current, u = _under_constants(model, drive)
        scales: steady.Scales = {one.name: one.scale(model.device) for one in model.texture.coordinates}
        if not model.expansion.has_orbits:
            return steady.fixed_point(equation, current, found, scales)
        has_fields = jnp.any(jnp.array([value != 0 for value in u.values()]))
        return steady.limit_cycle(equation, current, found, has_fields, scales)

    return map_batch(of_one, (models, drives, orbits))


@jit_unoptimised_if(is_cheap)
def _critical_currents(models: Model) -> steady.CriticalCurrents:
    return map_batch(lambda model: steady.critical_currents(equation_of(model).ready_for(["J"])), models)


@jax.jit
def _free_rate(models: Model) -> Array:
    return map_batch(lambda model: equation_of(model).free_rates.omega, models)
