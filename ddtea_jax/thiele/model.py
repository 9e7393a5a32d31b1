"""The model, and what can be asked of it with no time stepping."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..devices.device import Device, saturation_field
from ..devices.torques import in_plane_field_like
from ..drives.drive import Drive, as_drive, waveforms_of
from ..drives.inputs import INPUTS
from ..drives.waveforms import Constant, Waveform
from ..support.batching import Numbers, as_floats, batch_shape, map_batch, numbers, stacked, with_new_views
from ..support.compiling import quick_jit
from ..support.constants import TIME_UNIT
from ..support.errors import DDTEAError, is_traced, require, require_sign, warn
from ..textures.texture import Coordinate, Texture, warn_of_unused_signs
from ..textures.vortex import Vortex
from . import steady
from .bases.disc import COEFFICIENTS, Disc
from .bases.expansion import Expansion
from .bases.polynomial import EvenPolynomial
from .bases.splines import Splines
from .bases.waves import SpinWaves, WithSpinWaves
from .equation import Term
from .evidence import Evidence
from .oscillator import Oscillator
from .ranges import InputRanges, checked_drive
from .reversal import Reversal
from .status import warn_unless_ok

_LARGEST_SHIFT = 0.1  # the model holds while a static field would shift the core by less than this many radii
_LARGEST_TILT = 0.2  # or would tilt a perpendicular dot's domains by less than this many radians
_LARGEST_DAMPING = 0.1  # beyond this the damping and the torque that balances it reshape the vortex
_LIKE_SPACINGS = 1.5  # two splines whose knots' spacings differ by this factor or more are on different lattices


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
        oersted_slopes: each coefficient's change with C·J, as the Oersted field deforms the vortex.
        m_z: ⟨mz⟩, for the model's own polarity.
        twist_0, twist_1, twist_2: the damping and the torque twist the vortex, which adds to k0 the stiffness
            twist_0 + P J twist_1 + J² twist_2.
        in_plane_torque: the harmonics of the force from the polariser's part in the plane. See docs/method.md.
        moments: the smooth part of m and its susceptibility to smooth fields, from which a network's coupling comes.
        maps: for a dot without the disc's symmetry, its coefficients over the plane. They then decide everything. The
            polynomials are their means over the free orbits, and `s_max` is the furthest point of the valid region.
        texture: what the coordinates describe.
        waves: any spin-wave modes, which are further `coordinates`.
        ending: the stretch beyond the last steady orbit, and the reversal or expulsion, if a run has shown them.
        in_plane_bias: the bias field's (Bx, By) in T, which acts as a force, or () if it has none.
        polarity, chirality: the defaults of predictions, which are the training run's. In a perpendicular bias
            field the model holds for this polarity alone.
        device: as it was simulated. The coefficients do not follow it; change them with `rescaled`.
    """

    device: Device
    _: dataclasses.KW_ONLY
    G: EvenPolynomial = eqx.field(default_factory=_zero)
    D_rr: EvenPolynomial = eqx.field(default_factory=_zero)
    D_phiphi: EvenPolynomial = eqx.field(default_factory=_zero)
    k0: EvenPolynomial = eqx.field(default_factory=_zero)
    kappa_oe: EvenPolynomial = eqx.field(default_factory=_zero)
    kappa_st: EvenPolynomial = eqx.field(default_factory=_zero)
    m_phi: EvenPolynomial = eqx.field(default_factory=_zero)
    s_max: Numbers = numbers(default=1.0)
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
    maps: Splines | None = None
    in_plane_bias: tuple[Numbers, ...] = eqx.field(default=(), converter=tuple)
    polarity: int = eqx.field(static=True, default=1)
    chirality: int = eqx.field(static=True, default=-1)
    evidence: Evidence = eqx.field(static=True, default=Evidence())
    texture: Texture = Vortex()
    waves: SpinWaves | None = None
    ending: Reversal | None = None

    def __check_init__(self) -> None:
        require("s_max", self.s_max, "between 0 and 1", lambda s: (s > 0) & (s <= 1))
        require_sign("polarity", self.polarity)
        require_sign("chirality", self.chirality)
        if self.maps is None:
            require("G(0)", self.G.coefficients[..., 0], "negative, as for P = +1", lambda g: g < 0)

    @property
    def coordinates(self) -> tuple[Coordinate, ...]:
        """Each with its `name` and `unit`."""
        return self.texture.coordinates + (self.waves.coordinates if self.waves else ())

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
        if not isinstance(current, Drive):
            require("current", current, "a finite current density in A/m²")
        drive = as_drive(current)
        if not all(isinstance(waveform, Constant) for waveform in waveforms_of(drive).values()):
            raise DDTEAError("A steady state needs constant inputs. For a drive that changes, use `predict`.")
        warn_of_unused_signs(self.texture, polarity=polarity, chirality=chirality)
        others: dict = waveforms_of(checked_drive(drive, 0.0, input_ranges(self)))
        state = _steady_state(oscillator_of(self, polarity, chirality, oersted), others.pop("J").value, others)
        warn_unless_ok(state.status)
        return state

    def critical_currents(
        self, *, polarity: ArrayLike | None = None, chirality: ArrayLike | None = None, oersted: bool | None = None
    ) -> steady.CriticalCurrents:
        """The current densities at which Γ = 0 at the centre (`onset`) and at `s_max` (`limit`), in A/m².

        Where no current sustains gyration, as with no spin polarisation, they are infinite, with a warning.
        """
        require_orbits(self, "A threshold")
        warn_of_unused_signs(self.texture, polarity=polarity, chirality=chirality)
        currents = _critical_currents(oscillator_of(self, polarity, chirality, oersted))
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

    def _rescaled(self, damping: Numbers, polarization: Numbers | None = None, stiffness: ArrayLike = 1.0) -> "Model":
        device = self.device
        factors = {"damping": damping / device.damping, "stiffness": as_floats(stiffness)}
        if polarization is None:
            polarization = as_floats(device.spin_polarization)
        else:
            factors["polarization"] = polarization / device.spin_polarization

        def scaled(name: str, polynomial: EvenPolynomial) -> EvenPolynomial:
            return polynomial * COEFFICIENTS[name].term.scaled(factors)[1]

        gain = factors.get("polarization", 1.0)
        coefficients: dict = {name: scaled(name, getattr(self, name)) for name in COEFFICIENTS}
        return dataclasses.replace(
            self,
            device=eqx.tree_at(lambda d: (d.damping, d.spin_polarization), device, (damping, polarization)),
            oersted_slopes={name: scaled(name, slope) for name, slope in self.oersted_slopes.items()},
            in_plane_torque={name: harmonic * gain for name, harmonic in self.in_plane_torque.items()},
            maps=self.maps and self.maps.rescaled(factors),
            waves=self.waves and self.waves.rescaled(factors),
            evidence=Evidence(provenance=self.evidence.provenance),
            **coefficients,
        )

    def with_junction(self, *, resistance: float, tmr: float) -> "Model":
        """The model with its junction's R_P in Ω and its TMR as a fraction. They change only the signal."""
        return dataclasses.replace(self, device=self.device.replace(resistance=resistance, tmr=tmr))

    @classmethod
    def stack(cls, models: Sequence["Model"]) -> "Model":
        """One batch of several models. The defaults for polarity, chirality and Oersted field are the first one's."""
        if not models:
            raise DDTEAError("Give at least one model.")
        if len({jax.tree.structure((model.maps, model.texture, model.waves)) for model in models}) > 1:
            raise DDTEAError("Stacked models must have the same terms in one basis. Extract them with one `form`.")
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
        zeros = {  # for the terms that only some have
            part: {name: _zero() for model in models for name in getattr(model, part)}
            for part in ("oersted_slopes", "in_plane_torque", "moments")
        }
        no_bias = (0.0, 0.0) if any(model.in_plane_bias for model in models) else ()

        def filled(model: Model) -> Model:
            parts: dict = {part: terms | getattr(model, part) for part, terms in zeros.items()}
            parts["ending"] = model.ending if all(one.ending for one in models) else None
            parts["m_z"] = model.m_z * (model.polarity * first)
            return dataclasses.replace(
                model, in_plane_bias=model.in_plane_bias or no_bias, evidence=Evidence(), **parts
            )

        return stacked([filled(model) for model in models])

    def __repr__(self) -> str:
        if is_traced(self) or batch_shape(self):
            return f"Model(batch of shape {batch_shape(self)})"
        device = self.device
        kind = "" if self.maps is None else f"{self.texture.name} in {device.shape} with maps, "
        size = f"R = {device.radius * 1e9:.4g} nm, h = {device.thickness * 1e9:.4g} nm"
        if not (has_orbits(self) and self.G(0)):
            return f"Model({kind}{size})"
        megahertz = -self.k0(0) / self.G(0) / (2e6 * np.pi)
        return f"Model({kind}{size}, valid to s = {self.s_max:.3g}, k0/2π|G| = {megahertz:.1f} MHz at the centre)"


def expansion_of(model: Model) -> Expansion:
    """The one place that chooses between the bases."""
    slow = _polynomials(model) if model.maps is None else model.maps
    return slow if model.waves is None else WithSpinWaves(slow, model.waves)


def _polynomials(model: Model) -> Disc:
    coefficients = {name: getattr(model, name) for name in COEFFICIENTS}
    parts = model.oersted_slopes, model.in_plane_torque, model.moments, model.in_plane_bias
    return Disc(coefficients, *parts, model.s_max, model.polarity, model.chirality)


def oscillator_of(
    model: Model, polarity: ArrayLike | None = None, chirality: ArrayLike | None = None, oersted: bool | None = None
) -> Oscillator:
    """From the arguments that the public functions share. Their defaults are the model's."""
    return with_new_views(bare_oscillator(model, polarity, chirality, oersted))


def bare_oscillator(
    model: Model, polarity: ArrayLike | None, chirality: ArrayLike | None, oersted: bool | None
) -> Oscillator:
    """For a caller that renews its arrays itself, and to which the time of doing that twice matters."""
    own = {"polarity": model.polarity, "chirality": model.chirality}
    given = {"polarity": polarity, "chirality": chirality}
    signs = {name: as_floats(own[name] if sign is None else sign) for name, sign in given.items()}
    for name, sign in signs.items():
        require_sign(name, sign)
    switches = {"oersted": 1.0} if (model.device.oersted if oersted is None else oersted) else {}
    oscillator = Oscillator(model.device, model.texture, expansion_of(model), signs, own, switches)
    oscillator.require_described()
    if switches and not is_traced(signs):
        _warn_of_the_other_deformation(model, np.multiply.outer(*oscillator.flips.values()))
    return oscillator


def _warn_of_the_other_deformation(model: Model, flipped: np.ndarray) -> None:
    """A model with no slopes holds its own sweep's Oersted deformation. The sign of C·J on an orbit follows C·P."""
    holds_one = model.device.oersted and not model.oersted_slopes
    if holds_one and model.evidence.provenance.get("method") != "conventional" and np.any(flipped < 0):
        warn(
            "This model was trained under the Oersted field with the other sign of C·J, so s may be several per cent "
            "off. Extract from one sweep of each chirality."
        )


def share_a_basis(models: Sequence[Model]) -> bool:
    """Whether a coefficient means the same in each, so that one may interpolate between them."""
    if len({jax.tree.structure(model.maps) for model in models}) > 1:
        return False
    spacings = [model.maps.lattice.spacing for model in models if model.maps is not None]
    return not spacings or bool(np.all(np.max(spacings, axis=0) < _LIKE_SPACINGS * np.min(spacings, axis=0)))


def has_orbits(model: Model) -> bool:
    """Whether its texture circles about the rest. One that gyrates in a dot does not on a track."""
    return model.texture.gyrates and (model.maps is None or model.maps.has_orbits)


def require_orbits(model: Model, what: str) -> None:
    require_gyration(model, what)
    if not has_orbits(model):
        raise DDTEAError(f"{what} needs closed orbits, and this {model.texture.name} is on a track. Use `predict`.")


def require_gyration(model: Model, what: str) -> None:
    if not model.texture.gyrates:
        raise DDTEAError(f"{what} needs a texture that gyrates, which a {model.texture.name} does not. Use `predict`.")


@quick_jit
def _free_rate(oscillator: Oscillator) -> Array:
    return map_batch(lambda one: one.equation().free_rates[1], oscillator)


def free_frequency(model: Model) -> np.ndarray:
    """About that of small free motion, in Hz."""
    return np.asarray(_free_rate(oscillator_of(dataclasses.replace(model, waves=None), oersted=False))) / (
        2 * np.pi * TIME_UNIT
    )


def field_limit(model: Model) -> float:
    """The largest in-plane field for which the model holds, in T."""
    device = model.device
    if is_traced(model):
        return np.inf
    if np.all((perpendicular := -saturation_field(device)) > 0):
        return float(np.min(_LARGEST_TILT * perpendicular))
    if not has_orbits(model):
        return np.inf
    pull = device.saturation_magnetization * np.pi * device.thickness * np.abs(model.m_phi(0))
    return float(np.min(_LARGEST_SHIFT * model.k0(0) / pull)) if np.all(pull) else np.inf


def _unshifted_inputs(model: Model) -> frozenset[str]:
    """A stored wall may lack the shift of its angle by a field in the plane."""
    if model.maps is None or not any(one.periodic for one in model.texture.coordinates):
        return frozenset()
    return frozenset(name for name in ("Bx", "By") if Term("shift", (name,)) not in model.maps.terms)


def input_ranges(model: Model) -> InputRanges:
    device, inputs = model.device, frozenset({"J", *expansion_of(model).inputs})
    undriven = {name: one.undriven_value(device) for name, one in INPUTS.items() if one.attribute}
    known = {name: np.nan if is_traced(value) else value for name, value in undriven.items()}
    values = frozenset((name, value) for name, batch in known.items() for value in np.ravel(batch).tolist())
    declared, unshifted = frozenset(device.ranges), _unshifted_inputs(model)
    if is_traced(model):
        return InputRanges(inputs, declared, values, np.inf, 0.0, 0.0, np.inf, unshifted)
    bias = float(np.max(np.hypot(*model.in_plane_bias))) if model.in_plane_bias else 0.0
    field_like = float(np.max(np.abs(in_plane_field_like(device)))) if model.in_plane_torque else 0.0
    lowest_mode = np.inf if model.waves or batch_shape(device) else float(model.texture.lowest_mode(device))
    return InputRanges(inputs, declared, values, field_limit(model), bias, field_like, lowest_mode, unshifted)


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


@quick_jit
def _steady_state(oscillator: Oscillator, current: Array, others: dict[str, Waveform]) -> steady.SteadyState:
    def one(member: tuple[Oscillator, Array, dict[str, Waveform]]) -> steady.SteadyState:
        oscillator, current, others = member
        equation = oscillator.equation()
        u = equation.inputs(others, jnp.zeros(()))
        if oscillator.has_orbits:
            has_fields = jnp.any(jnp.array([value != 0 for value in u.values()]))
            state = steady.steady_state(equation.under(u), current, has_fields)
        else:
            state = steady.fixed_point(equation.under(u), current)
        named = zip(oscillator.texture.coordinates, state.centre, strict=False)
        return dataclasses.replace(state, centre={own.name: q * own.scale(oscillator.device) for own, q in named})

    # So a gradient compiles the derivatives of the results that it uses, and not of all.
    return map_batch(jax.checkpoint(one), (oscillator, current, others))


@quick_jit
def _critical_currents(oscillator: Oscillator) -> steady.CriticalCurrents:
    return map_batch(lambda one: steady.critical_currents(one.equation()), oscillator)
