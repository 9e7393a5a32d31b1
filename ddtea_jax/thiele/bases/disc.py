"""A disc's coefficients by the paper's names, and the terms of the equation that each makes.

 D_rr ṡ/s + P|G| φ̇ = k0 + C J κ_Oe + P J κ_FL + twist
−P|G| ṡ/s + D_φφ φ̇ = J κ_ST
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ...devices.device import Device
from ...devices.torques import in_plane_field_like, polarizer_azimuth
from ...support.batching import Numbers
from ...support.constants import CURRENT_UNIT, ENERGY_UNIT, TIME_UNIT
from ...support.small import Scalar
from ..equation import Term, Values
from ..patterns import multipoles_of_a_disc
from . import polar
from .expansion import with_parameters
from .polynomial import EvenPolynomial


class Coefficient(NamedTuple):
    """Its SI unit, the term that it makes for P = +1 and C = +1, and the factor on each of that term's shapes."""

    unit: str
    term: Term
    shapes: dict[polar.Shape, float]


def _force(unit: str, shape: polar.Shape, *factors: str) -> Coefficient:
    """The paper has the forces on the other side of the equation."""
    return Coefficient(unit, Term("force", factors), {shape: -1})


_DAMPING, _MAGNETIZATION = Term("matrix", ("damping",)), Term("magnetization")
_TORQUE = ("J", "polarization")
OERSTED = ("J", "oersted", "chirality")
COEFFICIENTS = {
    "G": Coefficient("kg/s", Term("matrix", ("polarity",)), {polar.gyrotropic: 1}),
    "D_rr": Coefficient("kg/s", _DAMPING, {polar.radial_projector: -1}),
    "D_phiphi": Coefficient("kg/s", _DAMPING, {polar.isotropic: -1, polar.radial_projector: 1}),
    "k0": _force("N/m", polar.radial, "stiffness"),
    "kappa_oe": _force("N m/A", polar.radial, *OERSTED),
    "kappa_st": _force("N m/A", polar.azimuthal, *_TORQUE),
    "kappa_st_odd": _force("N m/A", polar.azimuthal, *_TORQUE, "polarity"),
    "kappa_fl": _force("N m/A", polar.radial, "J", "polarity"),
    "m_phi": Coefficient("1", Term("magnetization", ("chirality",)), {polar.curling: 1}),
    "chi_rr": Coefficient("1/T", _MAGNETIZATION, {polar.along_radial_field: 1}),
    "chi_phiphi": Coefficient("1/T", _MAGNETIZATION, {polar.along_field: 1, polar.along_radial_field: -1}),
    "m_z": Coefficient("1", Term("magnetization", ("flipped",)), {polar.upright: 1}),
    "twist_0": _force("N/m", polar.radial, "damping", "damping"),
    "twist_1": _force("N m/A", polar.radial, *_TORQUE, "damping", "polarity"),
    "twist_2": _force("N m³/A²", polar.radial, *_TORQUE, *_TORQUE),
}


class TorqueHarmonic(NamedTuple):
    """A part of the force from the polariser's part in the plane."""

    order: int
    axis: int  # 0 along r, and 1 along φ
    odd: bool  # in the polarity

    @property
    def coefficient(self) -> Coefficient:
        factors = [*_TORQUE, *["chirality"] * self.order, *(["polarity"] if self.odd else [])]
        along_r, along_phi = (polar.Harmonic(self.order, own) for own in (polar.radial, polar.azimuthal))
        # The first harmonic stays finite at the centre, where r and φ have no direction.
        shapes: dict[polar.Shape, float] = {(along_r, along_phi)[self.axis]: -1}
        if (self.order, self.axis) == (1, 1):
            shapes = {polar.along_polarizer: -1, along_r: 1}
        return Coefficient("N m/A", Term("force", tuple(factors)), shapes)


HARMONICS = {
    f"{direction}{order}{parity}": TorqueHarmonic(order, axis, odd)
    for order in (1, 2, 3)
    for axis, direction in enumerate(("r", "phi"))
    for odd, parity in ((False, ""), (True, "_odd"))
}

# Deforming the vortex costs half of the energy that it gains from a field, as in any linear response.
_ZEEMAN_SHARES: dict[polar.Shape, float] = {polar.curling: 1, polar.along_field: 0.5, polar.along_radial_field: 0.5}


class Disc(NamedTuple):
    """The fields of a `Model` as an expansion. They are in SI units."""

    coefficients: dict[str, EvenPolynomial]
    oersted_slopes: dict[str, EvenPolynomial]
    in_plane_torque: dict[str, EvenPolynomial]
    moments: dict[str, EvenPolynomial]
    in_plane_bias: tuple[Numbers, ...]
    s_max: Numbers
    polarity: int
    chirality: int

    @property
    def inputs(self) -> set[str]:
        return {"J", "Bx", "By"}

    @property
    def is_round(self) -> bool:
        return not (self.in_plane_torque or self.in_plane_bias)

    @property
    def has_orbits(self) -> bool:
        return True

    def holds_for(self, device: Device, sign: str) -> ArrayLike:
        return device.bias_field[2] == 0 if sign == "polarity" else True

    def _signs(self, parameters: Values) -> dict[str, Scalar]:
        """The coefficients are stored for P = +1 and C = +1, and ⟨mz⟩ for the model's own polarity."""
        flipped, mirrored = parameters["polarity"], parameters["chirality"]
        return {"polarity": flipped * self.polarity, "chirality": mirrored * self.chirality, "flipped": flipped}

    def _stored(self) -> Iterator[tuple[Coefficient, EvenPolynomial]]:
        yield from ((COEFFICIENTS[name], own) for name, own in self.coefficients.items())
        yield from ((HARMONICS[name].coefficient, own) for name, own in self.in_plane_torque.items())
        for name, slope in self.oersted_slopes.items():
            unit, (quantity, factors), shapes = COEFFICIENTS[name]
            share = 0.5 if factors == OERSTED else 1
            yield Coefficient(unit, Term(quantity, factors + OERSTED), shapes), slope * share

    def basis(self, device: Device, parameters: Values) -> polar.Polar:
        parameters = {**parameters, **self._signs(parameters)}
        area = (device.radius / math.sqrt(ENERGY_UNIT)) ** 2
        units = {"matrix": area / TIME_UNIT, "force": area, "magnetization": 1}
        moment = device.saturation_magnetization * math.pi * device.thickness * area
        sums: dict[tuple[Term, polar.Shape], Array] = {}

        def add(key: tuple[Term, polar.Shape], series: Array) -> None:
            if key in sums:
                short, long = sorted((series, sums[key]), key=len)
                series = long + jnp.pad(short, (0, len(long) - len(short)))
            sums[key] = series

        for (_, stored, shapes), polynomial in self._stored():
            for term, factor in with_parameters([stored], parameters).values():
                per_input = CURRENT_UNIT ** len(term.factors)
                series = jnp.asarray(polynomial.coefficients) * per_input * (units[term.quantity] * factor)
                for shape, weight in shapes.items():
                    add((term, shape), weight * series)
                    if share := _ZEEMAN_SHARES.get(shape):
                        add((Term("energy", term.factors), polar.Zeeman(shape)), -moment * share * weight * series)
        field_like = in_plane_field_like(device) * CURRENT_UNIT
        return polar.Polar(
            terms=tuple(sums),
            polynomials=tuple(sums.values()),
            s_max=jnp.asarray(self.s_max),
            bias=tuple(map(jnp.asarray, self.in_plane_bias)),
            polarizer=tuple(map(jnp.asarray, polarizer_azimuth(device))) if self.in_plane_torque else (),
            field_like=jnp.asarray(field_like),
        )

    def multipoles(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        if not self.moments:
            return None
        moments, chi = multipoles_of_a_disc(self.coefficients | self.moments, q @ [1, 1j])
        return moments * np.array([[self.chirality], [self.chirality], [1]]), chi
