"""The released attributes and keywords of `Model`, as views of its expansion."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from ..bases.expansion import Expansion
from ..bases.polar import PolarExpansion
from ..bases.polar_terms import GYROTROPIC, PolarTerm, with_basic_terms
from ..bases.polynomial import EvenPolynomial, constant
from ..bases.spin_waves import SpinWaves
from ..bases.splines import SplineExpansion
from ..devices.device import Device
from ..support.arrays import Floats, Scalar
from ..support.errors import require, require_choice
from .maps import Maps, as_maps, as_splines
from .paper import BASIC, HARMONICS, SLOPES, Undefined, by_name

# The keywords that `Model` takes in place of an expansion, with their defaults.
KEYWORDS: dict[str, object] = {
    **dict.fromkeys(BASIC, constant(0.0)),
    "s_max": 1.0,
    "oersted_slopes": {},
    "in_plane_torque": {},
    "moments": {},
    "maps": None,
    "in_plane_bias": (),
    "waves": None,
}


class _Coefficient:
    """One of the paper's coefficients, as an attribute of a model."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.term = BASIC[name]

    def __get__(self, model: "ReleasedNames", owner: type) -> EvenPolynomial:
        if model is None:
            return self
        return model.expansion.polar_terms.get(self.term) or Undefined(np.zeros(1))


class ReleasedNames(eqx.Module):
    """What `Model` inherits, so that each of these names reads its part of the expansion."""

    device: Device
    expansion: Expansion
    polarity: int = eqx.field(static=True)

    G = _Coefficient()
    D_rr = _Coefficient()
    D_phiphi = _Coefficient()
    k0 = _Coefficient()
    kappa_oe = _Coefficient()
    kappa_st = _Coefficient()
    kappa_st_odd = _Coefficient()
    kappa_fl = _Coefficient()
    m_phi = _Coefficient()
    chi_rr = _Coefficient()
    chi_phiphi = _Coefficient()
    m_z = _Coefficient()
    twist_0 = _Coefficient()
    twist_1 = _Coefficient()
    twist_2 = _Coefficient()

    @property
    def s_max(self) -> Floats:
        return self.expansion.s_max

    @property
    def oersted_slopes(self) -> dict[str, EvenPolynomial]:
        return by_name(self.expansion.polar_terms, SLOPES)

    @property
    def in_plane_torque(self) -> dict[str, EvenPolynomial]:
        return by_name(self.expansion.polar_terms, HARMONICS)

    @property
    def moments(self) -> dict[str, EvenPolynomial]:
        return getattr(self.expansion, "moments", {})

    @property
    def in_plane_bias(self) -> tuple[Scalar, ...]:
        return getattr(self.expansion, "in_plane_bias", ())

    @property
    def waves(self) -> SpinWaves | None:
        return self.expansion.spin_waves

    @property
    def maps(self) -> Expansion | None:
        if isinstance(self.expansion, SplineExpansion):
            return as_maps(self.expansion, self.device.radius, self.polarity)
        return None if isinstance(self.expansion, PolarExpansion) else self.expansion


def _with_named_terms(
    terms: Mapping[PolarTerm, EvenPolynomial], keywords: Mapping[str, Any]
) -> dict[PolarTerm, EvenPolynomial]:
    changed = dict(terms) | {term: keywords[name] for name, term in BASIC.items() if name in keywords}
    for group, names in (("oersted_slopes", SLOPES), ("in_plane_torque", HARMONICS)):
        if group in keywords:
            changed = {term: values for term, values in changed.items() if term not in names.values()}
            for name, values in keywords[group].items():
                require_choice(f"entry of {group}", name, names)
                changed[names[name]] = values
    return {term: values for term, values in changed.items() if not isinstance(values, Undefined)}


def expansion_from(expansion: Expansion | None, keywords: Mapping[str, Any]) -> Expansion:
    """The expansion with the parts that these `KEYWORDS` name replaced, as `dataclasses.replace(model, k0=…)` asks."""
    if unknown := keywords.keys() - KEYWORDS.keys():
        raise TypeError(f"Model got an unexpected keyword argument {min(unknown)!r}.")
    if expansion is not None and not keywords:
        return expansion
    maps = keywords.get("maps", None if isinstance(expansion, PolarExpansion) else expansion)
    old = expansion or maps or PolarExpansion(polar_terms={})
    terms = _with_named_terms(old.polar_terms, keywords)
    s_max, spin_waves = keywords.get("s_max", old.s_max), keywords.get("waves", old.spin_waves)
    if maps is not None:
        splines = as_splines(maps) if isinstance(maps, Maps) else maps
        terms = terms and with_basic_terms(terms)
        return dataclasses.replace(splines, s_max=s_max, polar_terms=terms, spin_waves=spin_waves)
    disc = PolarExpansion(
        s_max=s_max,
        polar_terms=terms,
        spin_waves=spin_waves,
        moments=keywords.get("moments", getattr(old, "moments", {})),
        in_plane_bias=keywords.get("in_plane_bias", getattr(old, "in_plane_bias", ())),
    )
    require("G(0)", disc.polar_terms[GYROTROPIC].coefficients[..., 0], "negative, as for P = +1", lambda g: g < 0)
    return disc
