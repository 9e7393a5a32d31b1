"""Where a prediction starts."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike

from ..support.batching import Numbers, as_floats, map_batch
from ..support.compiling import quick_jit
from ..support.errors import DDTEAError, is_traced, require, warn
from ..support.small import Vector, turned
from ..thiele.model import Model, expansion_of
from ..thiele.oscillator import Oscillator
from .trajectory import Trajectory

DEFAULT_S0 = 0.03
_FAR = 0.1  # of the way to the valid range's edge


class Start(NamedTuple):
    """The first coordinates; any further ones start at rest. A position is given along axes turned by `phi0`."""

    q: tuple[Numbers, ...]
    phi0: Numbers


def polar_start(s0: ArrayLike, phi0: ArrayLike, s_max: Numbers) -> Start:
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
    xp = jnp if is_traced(q) else np
    x, y, *others = q
    if xp is np or polar:
        phi0 = xp.arctan2(y, x)
    else:
        is_central = x**2 + y**2 < jnp.finfo(jnp.result_type(float)).eps
        elsewhere = jnp.arctan2(y, jnp.where(is_central, 1, x))
        phi0 = jnp.where(is_central, jnp.arctan2(stop_gradient(y), stop_gradient(x)), elsewhere)
    return Start((*turned((x, y), xp.cos(phi0), -xp.sin(phi0)), *others), phi0)


def _is_default(value: ArrayLike, default: float) -> bool:
    return not is_traced(value) and np.ndim(value) == 0 and bool(value == default)


def start_of(model: Model, start: Sequence[ArrayLike] | str | None, s0: ArrayLike, phi0: ArrayLike) -> Start | None:
    """From the arguments of `predict`. None stands for the equilibrium."""
    if start is None and model.texture.gyrates:
        return polar_start(s0, phi0, model.s_max)
    if not (_is_default(s0, DEFAULT_S0) and _is_default(phi0, 0.0)):
        cause = "`start` takes their place" if model.texture.gyrates else f"a {model.texture.name} has no orbit"
        names = ", ".join(one.name for one in model.texture.coordinates)
        warn(f"s0 and phi0 have no effect, because {cause}. Give only start=({names}), in SI units.")
    if start is None or (isinstance(start, str) and start == "rest"):
        return None
    coordinates = model.coordinates
    names = ", ".join(f"{one.name} ({one.unit})" for one in coordinates)
    if isinstance(start, str) or not hasattr(start, "__len__") or not 2 <= len(start) <= len(coordinates):
        raise DDTEAError(f"start must be 'rest', or a value for each of {names}, but got {start!r}.")
    for value in start:
        require("start", value, f"finite values of {names}")
    q = tuple(as_floats(value) / one.scale(model.device) for value, one in zip(start, coordinates, strict=False))
    if not model.texture.gyrates:
        return Start(q, as_floats(0.0))
    return start_at(q, polar=expansion_of(model).is_round)


@quick_jit
def _rest_and_extent(oscillator: Oscillator) -> tuple[Array, Array]:
    def along_x(one: Oscillator) -> tuple[Array, Array]:
        equation = one.equation()
        return equation.basis.rest[0] * one.device.radius, equation.extents[0] * one.device.radius

    return map_batch(along_x, oscillator)


def warn_if_displaced(oscillator: Oscillator, path: Trajectory) -> None:
    """Of a default start. Under a constant field a wall then stands still, which looks as if it were pinned."""
    texture = oscillator.texture
    if texture.gyrates or texture.coordinates[0].name != "x" or is_traced(path):
        return
    first, (rest, extent) = np.asarray(path.x)[..., 0], jax.device_get(_rest_and_extent(oscillator))
    if np.any(np.abs(first - rest) > _FAR * extent):
        warn(
            f"The {texture.name} starts in equilibrium with the drive's first fields, up to "
            f"{np.nanmax(np.abs(first)) * 1e9:.3g} nm from the middle. To see it move there, as in `simulate`, let the "
            'fields start at 0. To keep this start, give start="rest".'
        )
