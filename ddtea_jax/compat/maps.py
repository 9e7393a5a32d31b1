"""A vortex's spline tables by the paper's names and in SI units, as `model.maps` offers them and format 2 has them."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..bases.basis import Term
from ..bases.knots import Lattice
from ..bases.regions import Orbit
from ..bases.splines import SplineExpansion
from ..devices.device import Device
from ..devices.torques import is_tilted
from ..drives.inputs import INPUTS
from ..support.arrays import Floats, Scalar
from ..support.constants import ENERGY_UNIT, TIME_UNIT
from ..support.errors import require_choice
from ..textures.vortex import Vortex

OERSTED = ("J", "oersted", "chirality")


class Named(NamedTuple):
    """The term that a map belongs to, and its factor in each of that term's components."""

    term: Term
    pattern: tuple[int, ...]

    @property
    def sloped(self) -> "Named":
        """Its change per A/m², from the Oersted field's deformation."""
        return Named(Term(self.term.quantity, self.term.factors + OERSTED), self.pattern)

    def unit(self, radius: Scalar) -> Scalar:
        """What 1 in the scaled term is in SI units. A force is given over the radius, like a stiffness."""
        force = ENERGY_UNIT / radius**2
        units = {"matrix": force * TIME_UNIT, "force": force, "energy": ENERGY_UNIT, "magnetization": 1}
        return units[self.term.quantity] / np.prod([INPUTS[n].scale for n in self.term.factors if n in INPUTS])


_X, _Y, _Z = (1, 0, 0), (0, 1, 0), (0, 0, 1)
_DAMPING, _TORQUE = Term("matrix", ("damping",)), Term("force", ("J", "polarization"))
_SLOPED = {
    "G": Named(Term("matrix", ("polarity",)), (0, 1, -1, 0)),
    "D_xx": Named(_DAMPING, (-1, 0, 0, 0)),
    "D_xy": Named(_DAMPING, (0, -1, -1, 0)),
    "D_yy": Named(_DAMPING, (0, 0, 0, -1)),
    "torque_x": Named(_TORQUE, (-1, 0)),
    "torque_y": Named(_TORQUE, (0, -1)),
    "m_x": Named(Term("magnetization", ("chirality",)), _X),
    "m_y": Named(Term("magnetization", ("chirality",)), _Y),
}
MAPS = {
    **_SLOPED,
    **{f"{name}_slope": one.sloped for name, one in _SLOPED.items()},
    "energy": Named(Term("energy", ("stiffness",)), (1,)),
    "oersted": Named(Term("energy", OERSTED), (1,)),
    "oersted_2": Named(Term("energy", OERSTED + OERSTED), (1,)),
    "field_like_x": Named(Term("force", ("J", "polarity")), (-1, 0)),
    "field_like_y": Named(Term("force", ("J", "polarity")), (0, -1)),
    "m_z": Named(Term("magnetization", ("polarity",)), _Z),
    "chi_xx": Named(Term("magnetization", ("Bx",)), _X),
    "chi_xy": Named(Term("magnetization", ("Bx",)), _Y),
    "chi_yy": Named(Term("magnetization", ("By",)), _Y),
}


def _without_signs(term: Term) -> tuple[str, list[str]]:
    return term.quantity, sorted(name for name in term.factors if name not in Vortex.mirrors)


class Maps(SplineExpansion):
    """`maps("energy", x, y)` reads one of `MAPS` at positions in radii. G is that of P = +1, as in the paper."""

    _: dataclasses.KW_ONLY
    radius: Scalar
    polarity: int

    @property
    def splines(self) -> dict[str, Float[Floats, "y x"]]:
        """Each map's coefficients."""
        knots = next(iter(self.terms.values())).shape[-3:-1]
        found = {}
        for name, named in MAPS.items():
            wanted = _without_signs(named.term)
            parts = [table for term, table in self.terms.items() if _without_signs(term) == wanted]
            whole = sum(parts, np.zeros((*knots, len(named.pattern))))
            along_pattern = (whole @ np.array(named.pattern)).T
            found[name] = along_pattern * named.unit(self.radius) / np.abs(named.pattern).sum()
        return found | {name: found[name] * self.polarity for name in ("G", "G_slope")}

    def __call__(self, name: str, x: ArrayLike, y: ArrayLike) -> Array:
        require_choice("map", name, MAPS)
        points = jnp.stack(jnp.broadcast_arrays(x, y), axis=-1)
        return self.lattice.values(self.splines[name].T[..., None], points.reshape(-1, 2)).reshape(points.shape[:-1])

    rest = property(lambda self: self.region.rest)
    corner = property(lambda self: self.lattice.corner)
    spacing = property(lambda self: self.lattice.spacing[..., 0])
    edge = property(lambda self: self.region.edge)
    edge_along = property(lambda self: self.region.radius)


def as_maps(splines: SplineExpansion, radius: Scalar, polarity: int) -> Maps:
    """It holds the very same leaves, unconverted, so that `eqx.tree_at` can find one through it."""
    maps = object.__new__(Maps)
    vars(maps).update(vars(splines), radius=radius, polarity=polarity)
    return maps


def as_splines(maps: Maps) -> SplineExpansion:
    return SplineExpansion(**{field.name: getattr(maps, field.name) for field in dataclasses.fields(SplineExpansion)})


def from_named(
    named: Mapping[str, np.ndarray], lattice: Lattice, region: Orbit, device: Device, polarity: int
) -> SplineExpansion:
    """The reverse of `Maps.splines`. ⟨m⟩ and χ also give the energy in a field."""
    terms: dict[Term, np.ndarray] = {}
    named = {**named, **{name: named[name] * polarity for name in ("G", "G_slope")}}
    entries = [*MAPS.items(), ("chi_xy", Named(Term("magnetization", ("By",)), _X))]
    for name, one in entries:
        scaled = named[name].T / one.unit(device.radius)
        terms[one.term] = terms.get(one.term, 0) + np.multiply.outer(scaled, one.pattern)
    moment = device.saturation_magnetization * device.area * device.thickness / ENERGY_UNIT
    for (quantity, factors), table in list(terms.items()):
        if quantity == "magnetization":
            share = 0.5 if {"Bx", "By"} & set(factors) else 1  # a deformation costs half of what it gains
            terms |= {
                Term("energy", (*factors, b)): -moment * share * table[..., [i]] for i, b in enumerate(("Bx", "By"))
            }
    oblique = is_tilted(device) or (any(device.anisotropy_axis[:2]) and device.anisotropy_axis[2])
    one_sided = {
        "polarity": oblique or device.bias_field[2] or device.slonczewski_lambda != 1,
        "chirality": oblique or any(device.bias_field[:2]),
    }
    mirrors = tuple(sign for sign, broken in one_sided.items() if not broken)
    terms = {term: table for term, table in terms.items() if table.any()}
    return SplineExpansion(dict(terms), lattice, region, mirrors=mirrors)
