"""A spline model without the terms and digits that lie below its own error, which is about 1e-3.

A correction is weighed against the terms of lower order that it corrects. Its further factors are then as large as
they can be: each input at the end of its range, and the damping and the polarisation as far as `rescaled` goes.
"""

import collections
import dataclasses
import math
from typing import cast

import jax
import numpy as np

from ...bases.basis import Term
from ...bases.knots import Table
from ...bases.splines import SplineExpansion
from ...drives.inputs import INPUTS
from ...thiele.model import LARGEST_DAMPING, Model
from ...thiele.ranges import field_limit

_NEGLIGIBLE = 1e-4  # of the term that a correction belongs to
_LAST_DIGIT = 1e-5  # of a term's own size
_LAST_DIGIT_OF_THE_ENERGY = 1e-7  # whose slope is the force, also where that is weak, as along a wire
_LAST_DIGIT_OF_THE_COUPLING = 1e-5
_LARGEST_CURRENT = 1e12  # A/m², for one that has no declared range
_SIGNS = ("polarity", "chirality")


def _largest_factors(model: Model) -> dict[str, float]:
    """In the equation's units. A sign or a switch has none, and counts as 1."""
    device = model.device
    largest = {name: _LARGEST_CURRENT if one.is_current else math.inf for name, one in INPUTS.items()}
    largest |= dict.fromkeys(("Bx", "By"), field_limit(device, model.expansion))
    for name, ends in device.ranges:
        declared = max(abs(end - INPUTS[name].undriven_value(device)) for end in ends)
        largest[name] = max(declared, largest[name]) if largest[name] < math.inf else declared
    factors = {name: value / INPUTS[name].scale for name, value in largest.items()}
    factors["damping"] = max(LARGEST_DAMPING / device.damping, 2)
    factors["polarization"] = 1 / device.spin_polarization if device.spin_polarization else 1
    return factors


def _scaling_factors(term: Term) -> collections.Counter[str]:
    """Its factors without the signs, and without those that every term of its kind has."""
    factors = collections.Counter(name for name in term.factors if name not in _SIGNS)
    return factors - collections.Counter(["stiffness"])


def _corrects(term: Term, other: Term) -> bool:
    """The damping is small beside G, and still decides a threshold. So its corrections count against it alone."""
    mixes_them = term.quantity == "matrix" and ("damping" in term.factors) != ("damping" in other.factors)
    return term.quantity == other.quantity and _scaling_factors(other) < _scaling_factors(term) and not mixes_them


def _is_leading(term: Term) -> bool:
    """Whether it is the whole effect of one weak input, however small."""
    inputs = [name for name in term.factors if name in INPUTS]
    return len(inputs) == 1 and "damping" not in term.factors and term.quantity != "matrix"


def _sizes(splines: SplineExpansion) -> dict[Term, float]:
    """The largest in the valid region. That of an energy is its change from knot to knot."""
    spacing = np.asarray(splines.lattice.spacing)
    knots = next(iter(splines.terms.values())).shape[:-1]
    places = np.asarray(splines.lattice.corner) + spacing * (np.indices(knots).reshape(len(knots), -1).T - 1)
    counts = splines.region.is_near(places, spacing).reshape(knots)
    sizes = {}
    for term, table in splines.terms.items():
        values = np.asarray(table) * _in_like_units(term, splines)
        if term.quantity == "energy":
            values = np.concatenate(np.gradient(values, axis=tuple(range(len(knots)))), axis=-1)
        sizes[term] = float(np.abs(values[counts]).max())
    return sizes


def _in_like_units(term: Term, splines: SplineExpansion) -> np.ndarray:
    """Factors on its components, for coordinates that count in knots."""
    spacing = np.asarray(splines.lattice.spacing)
    by_quantity = {"matrix": np.outer(spacing, spacing).ravel(), "force": spacing, "shift": 1 / spacing}
    return by_quantity.get(term.quantity, np.ones(1))


def _rounded(values: np.ndarray, step: float) -> np.ndarray:
    """To the largest power of ten that is no larger than `step`."""
    return np.round(values, -math.floor(math.log10(step))) + 0.0 if step > 0 else values


def trimmed(model: Model) -> Model:
    splines = cast(SplineExpansion, model.expansion)
    factors, sizes = _largest_factors(model), _sizes(splines)

    def as_large_as(term: Term, other: Term) -> float:
        further = _scaling_factors(term) - _scaling_factors(other)
        return sizes[other] / math.prod(factors.get(name, 1) for name in further.elements())

    terms: dict[Term, Table] = {}
    for term, table in splines.terms.items():
        corrected = [] if _is_leading(term) else [other for other in sizes if _corrects(term, other)]
        negligible = _NEGLIGIBLE * max((as_large_as(term, other) for other in corrected), default=0)
        if sizes[term] >= negligible:
            last_digit = _LAST_DIGIT_OF_THE_ENERGY if term == Term("energy", ("stiffness",)) else _LAST_DIGIT
            step = max(last_digit * sizes[term], negligible / 3)
            terms[term] = _rounded(np.asarray(table), step / _in_like_units(term, splines).max())

    def rounded_coupling(table: np.ndarray) -> np.ndarray:
        return _rounded(table, _LAST_DIGIT_OF_THE_COUPLING * np.abs(table).max())

    if coupling := splines.coupling:
        moments, chi = jax.tree.map(rounded_coupling, (coupling.moments, coupling.chi))
        coupling = coupling._replace(moments=moments, chi=chi)
    return dataclasses.replace(model, expansion=dataclasses.replace(splines, terms=terms, coupling=coupling))
