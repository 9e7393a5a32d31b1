"""Where a prediction starts."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike

from ..support.arrays import Scalar, as_floats
from ..support.batching import map_batch
from ..support.errors import DDTEAError, is_traced, require, warn
from ..support.small import Vector, turned
from ..thiele.model import Model, equation_of
from .trajectory import Trajectory

DEFAULT_S0 = 0.03
_FAR = 0.1  # of the way to the boundary of the valid region


class Start(NamedTuple):
    """The first coordinates; any further ones start at rest. A position is given along axes turned by `phi0`."""

    q: tuple[Scalar, ...]
    phi0: Scalar


def polar_start(s0: ArrayLike, phi0: ArrayLike, s_max: Scalar) -> Start:
    require("phi0", phi0, "an angle in rad")
    edge = 1.0 if is_traced(s_max) else float(np.max(np.asarray(s_max)))
    expected = f"the core's distance from the centre in radii, from 0 to the model's s_max = {edge:.3g}"
    require("s0", s0, expected, lambda s: (s >= 0) & (s <= edge))
    return Start((as_floats(s0), as_floats(0.0)), as_floats(phi0))


def start_at(q: Vector, *, polar: bool) -> Start:
    """With the first axis through the position (q[0], q[1]).

    That axis's angle has no derivative at the very centre, so there it counts as fixed. The `polar` equation cannot do
    without it, and has no derivative there.
    """
    x, y, *others = q
    if not is_traced(q):
        phi0 = np.arctan2(y, x)
        return Start((*turned((x, y), np.cos(phi0), -np.sin(phi0)), *others), phi0)
    if polar:
        phi0 = jnp.arctan2(y, x)
    else:
        is_central = x**2 + y**2 < jnp.finfo(jnp.result_type(float)).eps
        elsewhere = jnp.arctan2(y, jnp.where(is_central, 1, x))
        phi0 = jnp.where(is_central, jnp.arctan2(stop_gradient(y), stop_gradient(x)), elsewhere)
    return Start((*turned((x, y), jnp.cos(phi0), -jnp.sin(phi0)), *others), phi0)


def _is_default(value: ArrayLike, default: float) -> bool:
    return not is_traced(value) and np.ndim(value) == 0 and bool(value == default)


def start_of(model: Model, start: Sequence[ArrayLike] | str | None, s0: ArrayLike, phi0: ArrayLike) -> Start | None:
    """From the arguments of `predict`. None stands for the equilibrium."""
    has_position = model.texture.gyrates
    if start is None and has_position:
        return polar_start(s0, phi0, model.expansion.s_max)
    if not (_is_default(s0, DEFAULT_S0) and _is_default(phi0, 0.0)):
        cause = "`start` takes their place" if has_position else f"a {model.texture.name} has no orbit"
        names = ", ".join(coordinate.name for coordinate in model.texture.coordinates)
        warn(f"s0 and phi0 have no effect, because {cause}. Give only start=({names}), in SI units.")
    if start is None or (isinstance(start, str) and start == "rest"):
        return None
    q = _in_scaled_units(model, start)
    return start_at(q, polar=model.expansion.is_axial) if has_position else Start(q, as_floats(0.0))


def _in_scaled_units(model: Model, start: Sequence[ArrayLike] | str) -> tuple[Scalar, ...]:
    coordinates = model.coordinates
    names = ", ".join(f"{coordinate.name} ({coordinate.unit})" for coordinate in coordinates)
    if isinstance(start, str) or not hasattr(start, "__len__") or not 2 <= len(start) <= len(coordinates):
        raise DDTEAError(f"start must be 'rest', or a value for each of {names}, but got {start!r}.")
    for value in start:
        require("start", value, f"finite values of {names}")
    return tuple(as_floats(value) / one.scale(model.device) for value, one in zip(start, coordinates, strict=False))


@jax.jit
def _rest_and_half_width(models: Model) -> tuple[Array, Array]:
    """Along the first coordinate, in m."""

    def of_one(model: Model) -> tuple[Array, Array]:
        equation, radius = equation_of(model), model.device.radius
        return jnp.asarray(equation.basis.rest[0] * radius), equation.half_widths[0] * radius

    return map_batch(of_one, models)


def warn_if_displaced(model: Model, path: Trajectory) -> None:
    """Of a start at rest by default. Under a constant field a wall then stands still, as if it were pinned."""
    texture = model.texture
    if texture.coordinates[0].name != "x" or is_traced(path):
        return
    first = np.asarray(path.x)[..., 0]
    rest, half_width = jax.device_get(_rest_and_half_width(model))
    if np.any(np.abs(first - rest) > _FAR * half_width):
        warn(
            f"The {texture.name} starts in equilibrium with the drive's first fields, up to "
            f"{np.nanmax(np.abs(first)) * 1e9:.3g} nm from the middle. To see it move there, as in `simulate`, let the "
            'fields start at 0. To keep this start, give start="rest".'
        )
