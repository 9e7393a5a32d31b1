"""A model with the signs of its vortex chosen, which is what has an equation."""

import math
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..devices.device import Device, is_tilted, polarizer_azimuth, polarizer_tilt, spin_torque_field
from ..support.batching import Numbers, numbers, renewed
from ..support.constants import BOLTZMANN
from ..support.errors import DDTEAError, is_traced, require_sign, warn
from .coefficients import NO_EVIDENCE, Coefficients
from .equation import CURRENT_UNIT, TIME_UNIT, Equation, Series
from .maps import MAPS, MapEquation, Maps
from .polynomial import add_series

AnyModel = TypeVar("AnyModel", bound=Coefficients)


def without_evidence(model: AnyModel) -> AnyModel:
    """A shallow copy, which skips the checks of a new module: they would take as long as a prediction."""
    bare = object.__new__(type(model))
    vars(bare).update(vars(model), evidence=NO_EVIDENCE)
    return bare


def _warn_of_the_other_deformation(model: Coefficients, polarity: ArrayLike, chirality: ArrayLike) -> None:
    """One sweep under the Oersted field holds that field's deformation. The sign of C·J on an orbit follows C·P."""
    conventional = model.evidence.provenance.get("method") == "conventional"
    if (
        conventional
        or model.oersted_slopes
        or model.maps
        or not model.device.oersted
        or is_traced((polarity, chirality))
    ):
        return
    if any(p * c != model.polarity * model.chirality for p in np.unique(polarity) for c in np.unique(chirality)):
        warn(
            "This model was trained under the Oersted field with the other sign of C·J, so s may be several per cent "
            "off. Extract from one sweep of each chirality."
        )


def _is_oblique(device: Device) -> bool:
    """Whether the anisotropy's axis lies neither in the plane nor along z."""
    return any(device.anisotropy_axis[:2]) and bool(device.anisotropy_axis[2])


def _is_handed(model: Coefficients) -> bool:
    """Whether the other chirality has other maps. A force in the plane makes it so."""
    return model.maps is not None and bool(model.in_plane_bias or is_tilted(model.device) or _is_oblique(model.device))


class Orientation(NamedTuple):
    """The directions that all models of a stack share, but in which the dots of a network may differ."""

    polarity: Any  # for which the model was made
    tilt: tuple[Any, Any]  # the polariser's lengths in the plane and along z
    azimuth: tuple[Any, Any]  # its cosine and sine
    torque_field: Any  # β/J, whose sign is the fixed layer's side

    @classmethod
    def of(cls, model: Coefficients) -> "Orientation":
        device = model.device
        return cls(model.polarity, polarizer_tilt(device), polarizer_azimuth(device), spin_torque_field(device))


class Oscillator(eqx.Module):
    """A model with the signs of its vortex chosen. Any of the three may be a batch."""

    model: Coefficients
    orientation: Orientation | None  # in place of the model's
    oersted: bool = eqx.field(static=True)
    polarity: Numbers = numbers()
    chirality: Numbers = numbers()

    def __init__(
        self,
        model: Coefficients,
        polarity: ArrayLike | None,
        chirality: ArrayLike | None,
        oersted: bool | None,
        orientation: Orientation | None = None,
    ) -> None:
        """Fill in the defaults, and drop the evidence, so that all models of one shape share their compiled code."""
        self.model, self.orientation = renewed(without_evidence(model)), orientation
        self.polarity = model.polarity if polarity is None else polarity
        self.chirality = model.chirality if chirality is None else chirality
        self.oersted = model.device.oersted if oersted is None else bool(oersted)
        require_sign("polarity", self.polarity)
        require_sign("chirality", self.chirality)
        if not is_traced((self.polarity, self.chirality, model.device)) and np.any(self._wrongly_mirrored):
            signs = f"polarity {model.polarity:+d}" + f" and chirality {model.chirality:+d}" * _is_handed(model)
            raise DDTEAError(
                f"This model holds for {signs} only: under its bias field or polariser the mirror image is another "
                "vortex. Make a model of that one."
            )
        if self.oersted and orientation is None:
            _warn_of_the_other_deformation(model, self.polarity, self.chirality)

    @property
    def _wrongly_mirrored(self) -> Any:
        model, device = self.model, self.model.device
        one_sided = device.bias_field[2] != 0
        if model.maps is not None:  # which hold every force for their own vortex alone
            one_sided = one_sided | (device.slonczewski_lambda != 1) | is_tilted(device) | _is_oblique(device)
        return ((self.polarity != (self.orientation or model).polarity) & one_sided) | (
            (self.chirality != model.chirality) & _is_handed(model)
        )

    @property
    def _unit(self) -> Array:
        """|G(0)|. Under `jit`, where no error can be raised, it is NaN for a wrongly mirrored vortex."""
        return jax.lax.stop_gradient(jnp.abs(self.model.G.coefficients[0])) * jnp.where(
            self._wrongly_mirrored, jnp.nan, 1
        )

    def _map_equation(self, maps: Maps) -> MapEquation:
        model, device, unit = self.model, self.model.device, self._unit
        flipped, mirrored = self.polarity * model.polarity, self.chirality * model.chirality
        energy = TIME_UNIT / device.radius / unit / device.radius
        factors = {"G": self.polarity / unit, "D": 1 / unit, "energy": energy, "m": mirrored, "chi": 1.0}
        factors |= {"oersted": energy * CURRENT_UNIT * mirrored, "torque": CURRENT_UNIT * TIME_UNIT / unit}
        splines = maps.splines | {
            f"torque_{a}": maps.splines[f"torque_{a}"] + flipped * maps.splines[f"field_like_{a}"] for a in "xy"
        }
        names = tuple(name for name in MAPS if name.split("_")[0] in factors and name != "m_z")
        names = tuple(
            name for name in names if self.oersted or not (name.startswith("oersted") or name.endswith("slope"))
        )
        scaled = [
            splines[name]
            * factors[name.split("_")[0]]
            * (CURRENT_UNIT * mirrored if name.endswith(("slope", "_2")) else 1)
            for name in names
        ]
        omega = -model.k0(0.0) / model.G(0.0) * TIME_UNIT
        return MapEquation(
            maps=maps,
            scaled=jnp.stack(scaled, axis=-1),
            names=names,
            moment=device.saturation_magnetization * math.pi * device.thickness * TIME_UNIT / unit,
            free_rates=(-omega * model.D_rr(0.0) / model.G(0.0), omega * self.polarity),
            boltzmann=BOLTZMANN / unit / device.radius * (TIME_UNIT / device.radius),
            polarity=jnp.asarray(self.polarity),
        )

    @property
    def equation(self) -> Any:
        """An `Equation`, or for a model with maps a `MapEquation`."""
        if self.model.maps is not None:
            return self._map_equation(self.model.maps)
        model, polarity, chirality = self.model, jnp.asarray(self.polarity), jnp.asarray(self.chirality)
        device = model.device
        unit = self._unit
        slopes = model.oersted_slopes if self.oersted else {}

        def scaled(name: str, factor: ArrayLike) -> Series:
            """The coefficient, and its change with J if the Oersted field deforms the vortex."""
            own = jnp.asarray(getattr(model, name).coefficients) / unit * factor
            if name not in slopes:
                return (own,)
            return own, slopes[name].coefficients * CURRENT_UNIT / unit * factor * chirality

        per_current = CURRENT_UNIT * TIME_UNIT
        k0, *k0_slope = scaled("k0", TIME_UNIT)
        kappa_oe, *kappa_oe_slope = scaled("kappa_oe", chirality * per_current) if self.oersted else (jnp.zeros(1),)
        kappa_st, *kappa_st_slope = scaled("kappa_st", per_current)
        field_like = scaled("kappa_fl", polarity * per_current)[0]
        total_moment = device.saturation_magnetization * math.pi * device.thickness * TIME_UNIT  # Ms V / R²
        chi_rr, chi_phiphi = (scaled(name, total_moment / 2)[0] for name in ("chi_rr", "chi_phiphi"))
        harmonics = {name: term.coefficients / unit * per_current for name, term in model.in_plane_torque.items()}

        def torque(name: str) -> tuple[Array, ...]:
            orders = range(1, len(harmonics) // 4 + 1)
            pairs = ((harmonics[f"{name}{n}"], harmonics[f"{name}{n}_odd"]) for n in orders)
            return tuple(add_series(even, polarity * odd) * chirality**n for n, (even, odd) in enumerate(pairs, 1))

        orientation = self.orientation or Orientation.of(model)
        in_plane = orientation.torque_field * CURRENT_UNIT * device.epsilon_prime * orientation.tilt[0]
        return Equation(
            torque_r=torque("r"),
            torque_phi=torque("phi"),
            polarizer=jnp.asarray(orientation.azimuth),
            field_like=jnp.asarray(in_plane),
            bias=tuple(map(jnp.asarray, model.in_plane_bias)),
            gyro=scaled("G", -polarity),
            d_rr=scaled("D_rr", 1.0),
            d_phiphi=scaled("D_phiphi", 1.0),
            # Deforming the vortex costs half of the Oersted energy that it gains, as in any linear response.
            stiffness=(
                add_series(k0, *scaled("twist_0", TIME_UNIT)),
                add_series(kappa_oe, field_like, *k0_slope, *scaled("twist_1", polarity * per_current)),
                add_series(*scaled("twist_2", per_current * CURRENT_UNIT), *(slope / 2 for slope in kappa_oe_slope)),
            ),
            spin_torque=(add_series(kappa_st, scaled("kappa_st_odd", polarity * per_current)[0]), *kappa_st_slope),
            moment=scaled("m_phi", chirality * total_moment),
            chi_mean=add_series(chi_rr, chi_phiphi),
            chi_anisotropy=add_series(chi_rr, -chi_phiphi, jnp.zeros(2))[1:],
            boltzmann=BOLTZMANN / unit / device.radius * (TIME_UNIT / device.radius),
            polarity=polarity,
            s_max=jnp.asarray(model.s_max),
        )
