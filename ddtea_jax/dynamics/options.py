"""How a prediction is to be solved: the arguments that `predict` and `predict_network` share, checked once."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ..support.arrays import Floats, as_floats
from ..support.errors import DDTEAError, require, require_choice, require_duration, warn
from ..support.platforms import Devices, checked_devices
from .loops import ADJOINTS

if TYPE_CHECKING:
    import diffrax

MOST_STEPS = 2**24
_TOLERANCE, _TOLERANCE_IN_FLOAT32 = 1e-8, 1e-6


class Options(eqx.Module):
    """The steps are adaptive with a `tolerance`, and fixed with a `step` in s. With a `key` there is noise.

    Attributes:
        max_steps: in all, or for fixed steps between two outputs when they are differentiated.
        devices: those that the caller named, if any.
        passes: the steps that a loop takes at once.
    """

    tolerance: Floats | None
    step: Floats | None
    key: PRNGKeyArray | None
    method: "diffrax.AbstractSolver | None" = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    adjoint: str = eqx.field(static=True)
    devices: Devices | None = eqx.field(static=True)
    passes: int = eqx.field(static=True, default=1)


def checked_options(
    *,
    step: float | None,
    seed: int | PRNGKeyArray | None,
    adjoint: str,
    devices: Sequence[jax.Device] | None,
    method: "diffrax.AbstractSolver | None" = None,
    tolerance: float | None = None,
    max_steps: int | None = None,
) -> Options:
    require_choice("adjoint", adjoint, ADJOINTS)
    if method is not None:
        _require_a_solver(method, adaptive=step is None)
    if step is not None:
        require_duration("step", step)
        if tolerance is not None or max_steps is not None:
            warn("tolerance and max_steps have no effect on the fixed steps that `step` or `temperature` asks for.")
        tolerance = None
    else:
        if tolerance is None:
            tolerance = _TOLERANCE if jax.enable_x64.value else _TOLERANCE_IN_FLOAT32
        require("tolerance", tolerance, "between 0 and 0.1", lambda x: (x > 0) & (x <= 0.1))
        if max_steps is not None:
            require("max_steps", max_steps, "a positive whole number", lambda n: (n >= 1) & (n % 1 == 0))
    return Options(
        tolerance=None if tolerance is None else as_floats(tolerance),
        step=None if step is None else as_floats(step),
        key=None if seed is None else _as_key(seed),
        method=method,
        max_steps=int(max_steps or MOST_STEPS),
        adjoint=adjoint,
        devices=checked_devices(devices),
    )


def as_temperature(temperature: ArrayLike | None) -> Floats | None:
    if temperature is None:
        return None
    require("temperature", temperature, "in K and not negative", lambda t: t >= 0)
    return as_floats(temperature)


def _require_a_solver(method: object, *, adaptive: bool) -> None:
    import diffrax

    if not isinstance(method, diffrax.AbstractSolver):
        raise DDTEAError(f"method must be a diffrax solver, such as diffrax.Dopri8(), but got {method!r}.")
    if adaptive and not isinstance(method, diffrax.AbstractAdaptiveSolver):
        raise DDTEAError(f"{type(method).__name__} does not estimate its error, so it needs a `step`.")


def _as_key(seed: int | PRNGKeyArray) -> Array:
    if isinstance(seed, jax.Array) and seed.dtype == jnp.uint32 and seed.shape == (2,):
        return jax.random.wrap_key_data(seed)
    if np.ndim(seed):
        raise DDTEAError(
            "Give one seed. For many realisations make another argument a batch, as in s0=np.full(1000, 0.2)."
        )
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed
    require("seed", seed, "a whole number or a JAX key", lambda n: n.dtype.kind != "f")
    return jax.random.key(seed)
