"""The basis that has the disc's symmetry: polynomials in p = s², times a few angular functions."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..devices.device import USUAL_INPUTS, Device
from ..devices.torques import in_plane_field_like, polarizer_azimuth
from ..support.arrays import Floats, Scalar
from ..support.bounds import at_most
from ..support.constants import CURRENT_UNIT, ENERGY_UNIT, TIME_UNIT
from ..support.numerics import horner
from ..support.small import Matrix, Vector, inner, is_zero
from . import angular
from .angular import AngularFunction, Core
from .basis import Basis, Term, Values, component_count, product_of
from .expansion import AddedField, Expansion
from .multipoles import PERPENDICULAR, Multipoles, multipoles_of_a_disc
from .polar_terms import (
    ANGULAR_PARTS,
    AZIMUTHAL_SUSCEPTIBILITY,
    RADIAL_SUSCEPTIBILITY,
    PolarTerms,
    has_harmonics,
    with_basic_terms,
)
from .polynomial import EvenPolynomial, constant

# A solver's trial points may lie far outside the valid range, where the polynomials would blow up.
_FROZEN_BEYOND = 1.05  # times s_max
# Each part of ⟨m⟩ has an energy in a field. A deformation costs half of what it gains, as in any linear response.
_ZEEMAN_SHARES: dict[AngularFunction, float] = {
    angular.curling: 1,
    angular.along_field: 0.5,
    angular.along_radial_field: 0.5,
}


class PolarBasis(Basis):
    """Each term is a polynomial in p times an angular function.

    Attributes:
        bias: a static field in the plane, or nothing.
        polarizer: the cosine and the sine of its azimuth, or nothing if it lies along z.
        field_like: the torque of its part in the plane as a field, per unit of J.
    """

    terms: tuple[tuple[Term, AngularFunction], ...] = eqx.field(static=True)
    polynomials: tuple[Float[Array, " powers"], ...]
    s_max: Array
    bias: tuple[Array, ...]
    polarizer: tuple[Array, ...]
    field_like: Array

    @property
    def rest(self) -> Vector:
        return 0.0, 0.0

    def squared_distance(self, q: Vector) -> Array:
        return (q[0] ** 2 + q[1] ** 2) / jnp.asarray(self.s_max) ** 2

    def total_inputs(self, u: Values) -> Values:
        field_like = [u["J"] * self.field_like * part for part in self.polarizer] if "J" in u else []
        total = dict(u)
        for field in (self.bias, field_like):
            for name, part in zip(("Bx", "By"), field, strict=False):
                total[name] = total.get(name, 0.0) + part
        return total

    def is_axial_under(self, u: Values) -> bool:
        return not (self.bias or self.polarizer or {"Bx", "By"} & u.keys())

    def evaluate(self, quantity: str, q: Vector, u: Values) -> Vector:
        x, y = q
        u = self.total_inputs(u)
        field = u.get("Bx", 0.0), u.get("By", 0.0)
        core = Core(x, y, field, self.polarizer or (0.0, 0.0))
        return self._sum(quantity, x**2 + y**2, core, u)

    def axial_balance(self, p: Scalar, u: Values) -> tuple[Matrix, Vector]:
        on_the_x_axis = Core(1.0, 0.0)
        entries = self._sum("matrix", p, on_the_x_axis, u)
        force = self._sum("force", p, on_the_x_axis, u)
        return [entries[:2], entries[2:]], force

    def _sum(self, quantity: str, p: Scalar, core: Core, u: Values) -> Vector:
        """Σ amplitude(u) · polynomial(p) · angular(core), over the quantity's terms."""
        p = at_most(p, jax.lax.stop_gradient(_FROZEN_BEYOND * self.s_max) ** 2)
        sizes: dict[AngularFunction, Scalar] = {}
        for (term, function), polynomial in zip(self.terms, self.polynomials, strict=True):
            amplitude = term.amplitude(u) if term.quantity == quantity else 0.0
            if not is_zero(amplitude):
                sizes[function] = sizes.get(function, 0.0) + amplitude * horner(polynomial, p)
        vectors = [function(core) for function in sizes]
        components = range(component_count(quantity, 2))
        return [inner(list(sizes.values()), [vector[i] for vector in vectors]) for i in components]


def _add(sums: dict[tuple[Term, AngularFunction], Array], key: tuple[Term, AngularFunction], series: Array) -> None:
    if key in sums:
        short, long = sorted((series, sums[key]), key=len)
        series = long + jnp.pad(short, (0, len(long) - len(short)))
    sums[key] = series


class PolarExpansion(Expansion):
    """A vortex in a disc.

    Attributes:
        moments: how it couples to its neighbours. See `multipoles`.
        in_plane_bias: the bias field's (Bx, By) in T, which acts as a force, or () if it has none.
    """

    _: dataclasses.KW_ONLY
    polar_terms: PolarTerms = eqx.field(converter=with_basic_terms)
    moments: dict[str, EvenPolynomial] = eqx.field(default_factory=dict)
    in_plane_bias: tuple[Scalar, ...] = eqx.field(default=(), converter=tuple)

    @property
    def inputs(self) -> set[str]:
        return set(USUAL_INPUTS)

    @property
    def is_axial(self) -> bool:
        return not (has_harmonics(self.polar_terms) or self.in_plane_bias or self.spin_waves)

    @property
    def has_orbits(self) -> bool:
        return True

    @property
    def has_circular_orbits(self) -> bool:
        return self.spin_waves is None

    def holds_for(self, device: Device, sign: str) -> Floats | bool:
        if self.spin_waves:
            return False
        return device.bias_field[2] == 0 if sign == "polarity" else True

    def added_field(self, device: Device) -> AddedField:
        bx, by = self.in_plane_bias or (0.0, 0.0)
        bias = np.max(np.hypot(bx, by))
        field_like = np.max(np.abs(in_plane_field_like(device))) if has_harmonics(self.polar_terms) else 0.0
        return AddedField(float(bias), float(field_like))

    def texture_basis(self, device: Device, parameters: Values) -> PolarBasis:
        area = (device.radius / math.sqrt(ENERGY_UNIT)) ** 2  # R² in the scaled units, without an underflow
        units = {"matrix": area / TIME_UNIT, "force": area, "magnetization": 1}
        moment = device.saturation_magnetization * math.pi * device.thickness * area
        sums: dict[tuple[Term, AngularFunction], Array] = {}
        for stored, polynomial in self.polar_terms.items():
            term = stored.term.without(parameters)
            if not term.has_only_inputs:
                continue
            taylor = 1 / math.factorial(stored.factors.count("oersted"))  # a term in (C J)² is a second derivative
            per_input = CURRENT_UNIT ** len(term.factors)
            factor = units[term.quantity] * product_of(stored.factors, parameters)
            series = jnp.asarray(polynomial.coefficients) * (taylor * per_input) * factor
            for function, weight in ANGULAR_PARTS[stored.angular_part].items():
                _add(sums, (term, function), weight * series)
                if share := _ZEEMAN_SHARES.get(function):
                    energy = Term("energy", term.factors), angular.Zeeman(function)
                    _add(sums, energy, -moment * share * weight * series)
        polarizer = polarizer_azimuth(device) if has_harmonics(self.polar_terms) else ()
        return PolarBasis(
            terms=tuple(sums),
            polynomials=tuple(sums.values()),
            s_max=jnp.asarray(self.s_max),
            bias=tuple(map(jnp.asarray, self.in_plane_bias)),
            polarizer=tuple(map(jnp.asarray, polarizer)),
            field_like=jnp.asarray(in_plane_field_like(device) * CURRENT_UNIT),
        )

    def multipoles(self, q: Float[np.ndarray, "points 2"], chirality: int) -> Multipoles | None:
        if not self.moments:
            return None
        uniform = {
            "chi_rr": self.polar_terms[RADIAL_SUSCEPTIBILITY],
            "chi_phiphi": self.polar_terms[AZIMUTHAL_SUSCEPTIBILITY],
        }
        moments, chi = multipoles_of_a_disc(uniform | self.moments, q @ [1, 1j])
        return Multipoles(moments * np.array([[chirality], [chirality], [1]]), chi)

    def without_multipoles(self) -> Self:
        return dataclasses.replace(self, moments={})

    def mirrored(self, flips: Values, mirror: np.ndarray) -> Self:
        flipped = {name: self.moments[name] * flips["polarity"] for name in self.moments.keys() & PERPENDICULAR.keys()}
        return dataclasses.replace(self.rescaled(flips), moments=self.moments | flipped)

    def padded_like(self, others: Sequence[Expansion]) -> Self:
        discs = [other for other in others if isinstance(other, PolarExpansion)]
        terms = {term: constant(0.0) for disc in discs for term in disc.polar_terms}
        moments = {name: constant(0.0) for disc in discs for name in disc.moments}
        no_bias = (0.0, 0.0) if any(disc.in_plane_bias for disc in discs) else ()
        return dataclasses.replace(
            self,
            polar_terms=terms | dict(self.polar_terms),
            moments=moments | self.moments,
            in_plane_bias=self.in_plane_bias or no_bias,
        )
