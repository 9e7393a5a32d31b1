"""Models that are made from a model: its mean over a turn, and its mirror image."""

import dataclasses

from ..bases.polar import PolarExpansion
from ..bases.polar_terms import HARMONIC_TERMS
from .averaged import orbit_means
from .model import Model, flips_of, prepared, require_orbits


def with_orbit_means(model: Model) -> Model:
    """A model with splines, with the polynomials in s that stand for them if it has orbits."""
    terms = orbit_means(model) if model.expansion.has_orbits else {}
    return dataclasses.replace(model, expansion=dataclasses.replace(model.expansion, polar_terms=terms))


def turn_averaged(model: Model) -> Model:
    """With only the forces that last over a turn, so that steps may span many turns."""
    require_orbits(model, "A mean over a turn")
    terms = {term: values for term, values in model.expansion.polar_terms.items() if term not in HARMONIC_TERMS}
    return dataclasses.replace(model, expansion=PolarExpansion(polar_terms=terms, s_max=model.expansion.mean_radius))


def with_signs(model: Model, polarity: int | None, chirality: int | None) -> Model:
    """With other defaults for its predictions."""
    wanted = flips_of(prepared(model, polarity, chirality, oersted=False))
    flips = {name: int(flip) if name in model.texture.signs else 1 for name, flip in wanted.items()}
    if min(flips.values()) > 0:
        return model
    return dataclasses.replace(
        model,
        expansion=model.expansion.mirrored(flips, model.texture.mirror(flips)),
        polarity=model.polarity * flips["polarity"],
        chirality=model.chirality * flips["chirality"],
    )
