"""A model in another guise."""

import dataclasses

from .averaged import orbit_means
from .bases.disc import COEFFICIENTS
from .bases.polynomial import Undefined
from .model import Model, has_orbits, oscillator_of, require_orbits
from .patterns import UPRIGHT


def with_orbit_means(model: Model) -> Model:
    """A model with maps, with the polynomials that stand for them."""
    if not has_orbits(model):
        return dataclasses.replace(model, **dict.fromkeys(COEFFICIENTS, Undefined([0.0])))  # type: ignore[arg-type]
    coefficients, slopes = orbit_means(oscillator_of(model))
    return dataclasses.replace(model, oersted_slopes=slopes, **coefficients)  # type: ignore[arg-type]


def turn_averaged(model: Model) -> Model:
    """With only the forces that last over a turn, so that steps may span many turns."""
    require_orbits(model, "A mean over a turn")
    edge = model.s_max if model.maps is None else model.maps.region.edge[..., 0, 0]  # type: ignore[union-attr]
    return dataclasses.replace(model, in_plane_torque={}, in_plane_bias=(), maps=None, waves=None, s_max=edge)


def with_signs(model: Model, polarity: int | None, chirality: int | None) -> Model:
    """With other defaults for its predictions."""
    oscillator = oscillator_of(model, polarity, chirality, oersted=False)
    flips = {name: int(flip) if name in model.texture.signs else 1 for name, flip in oscillator.flips.items()}
    if min(flips.values()) > 0:
        return model
    upright = {name: own * (flips["polarity"] if name in UPRIGHT else 1) for name, own in model.moments.items()}
    changes: dict = {name: getattr(model, name) * flip for name, flip in flips.items()}
    if model.maps is not None:
        changes["maps"] = model.maps.mirrored(flips, model.texture.mirror(flips))
    return dataclasses.replace(model, m_z=model.m_z * flips["polarity"], moments=upright, **changes)
