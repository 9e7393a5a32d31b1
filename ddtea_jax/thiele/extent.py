"""Where a model's valid region lies."""

import jax
import numpy as np
from jaxtyping import Float

from .model import Model, equation_of

_ANGLES = np.linspace(0, 2 * np.pi, 145)
_RINGS = np.linspace(0, 1, 50)


def _to_the_boundary(model: Model, directions: Float[np.ndarray, "k rays"]) -> Float[np.ndarray, "k rays"]:
    """From the equilibrium, along vectors in the first k coordinates. A periodic coordinate ends half a turn away."""
    is_periodic = np.array([coordinate.periodic for coordinate in model.texture.coordinates[: len(directions)]])
    with np.errstate(divide="ignore"):
        half_a_turn = np.pi / np.abs(directions[is_periodic]).max(axis=0, initial=0)
    boundary = np.asarray(jax.vmap(equation_of(model).boundary_along)(*directions))
    return directions * np.minimum(boundary, half_a_turn)


def region_of(model: Model) -> Float[np.ndarray, "2 rings angles"]:
    """The first two coordinates on rings from the equilibrium out to the boundary, while any others rest."""
    scales = np.diag(_to_the_boundary(model, np.eye(2)))  # so that the rays are evenly spread in a long region
    border = _to_the_boundary(model, scales[:, None] * [np.cos(_ANGLES), np.sin(_ANGLES)])
    rest = np.array(equation_of(model).basis.rest[:2], float)
    return rest[:, None, None] + border[:, None] * _RINGS[:, None]


def valid_range(model: Model) -> dict[str, list[float]]:
    """The least and the greatest value of each of the texture's coordinates, in SI units."""
    coordinates = model.texture.coordinates
    units = np.eye(len(coordinates))
    rest = np.array(equation_of(model).basis.rest[: len(coordinates)], float)
    along_axes = rest[:, None] + _to_the_boundary(model, np.hstack([-units, units]))
    inside = [*region_of(model), *along_axes[2:]]
    return {
        coordinate.name: [float(end * coordinate.scale(model.device)) for end in (values.min(), values.max())]
        for coordinate, values in zip(coordinates, inside, strict=True)
    }
