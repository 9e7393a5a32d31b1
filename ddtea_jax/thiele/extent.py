"""Where a model's valid region lies."""

import jax
import numpy as np

from .model import Model, oscillator_of


def region_of(model: Model) -> np.ndarray:
    """The first two coordinates on rings from the rest out to the edge, with shape (2, rings, angles).

    A periodic coordinate ends half a turn from the rest.
    """
    equation, angle = oscillator_of(model).equation(), np.linspace(0, 2 * np.pi, 145)
    half_turns = np.array([np.pi if one.periodic else np.inf for one in model.texture.coordinates[:2]])

    def edge(directions: np.ndarray) -> np.ndarray:
        limit = 1 / np.maximum(np.max(np.abs(directions) / half_turns[:, None], axis=0), 1e-30)
        return directions * np.minimum(np.asarray(jax.vmap(equation.edge_along)(*directions)), limit)

    border = edge(np.diag(edge(np.eye(2)))[:, None] * [np.cos(angle), np.sin(angle)])
    return np.array(equation.basis.rest[:2], float)[:, None, None] + border[:, None] * np.linspace(0, 1, 50)[:, None]


def valid_range(model: Model) -> dict[str, list[float]]:
    """The least and the greatest value of those coordinates, in SI units."""
    pairs = zip(model.texture.coordinates, region_of(model), strict=False)
    return {one.name: [float(end * one.scale(model.device)) for end in (own.min(), own.max())] for one, own in pairs}
