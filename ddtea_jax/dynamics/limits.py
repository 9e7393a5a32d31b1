"""What a model can be asked. Only concrete values are checked; under `jit` the status tells."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..drives.drive import Drive, functions_in, warn_if_not_in_si, waveforms_of
from ..support.batching import Numbers, as_floats
from ..support.errors import DDTEAError, is_traced, require, warn
from ..thiele.model import Model
from ..thiele.status import warn_unless_ok


def polar_start(s0: ArrayLike, phi0: ArrayLike, s_max: Numbers) -> tuple[Numbers, Numbers]:
    require("phi0", phi0, "an angle in rad")
    edge = 1.0 if is_traced(s_max) else float(np.max(np.asarray(s_max)))
    expected = f"the core's distance from the centre in radii, from 0 to the model's s_max = {edge:.3g}"
    require("s0", s0, expected, lambda s: (s >= 0) & (s <= edge))
    return as_floats(s0), as_floats(phi0)


def origin_of(model: Model, start: Sequence[ArrayLike] | str) -> tuple[Numbers, ...]:
    """From the coordinates in SI units, or "rest"."""
    coordinates = model.texture.coordinates
    if isinstance(start, str) and start == "rest":
        return ()
    names = ", ".join(f"{one.name} ({one.unit})" for one in coordinates)
    if isinstance(start, str) or not hasattr(start, "__len__") or not 2 <= len(start) <= len(coordinates):
        raise DDTEAError(f"start must be 'rest', or a value for each of {names}, but got {start!r}.")
    for value in start:
        require("start", value, f"finite values of {names}")
    q = [as_floats(value) / one.scale(model.device) for value, one in zip(start, coordinates, strict=False)]
    if not model.texture.gyrates:
        return tuple(q)
    xp = jax.numpy if is_traced(q) else np
    return xp.hypot(q[0], q[1]), xp.arctan2(q[1], q[0]), *q[2:]


def check_drive(drive: Drive, times: Numbers, inputs: set[str]) -> None:
    if lacking := [name for name in waveforms_of(drive) if name not in inputs | {"J"}]:
        raise DDTEAError(
            f"The model has the inputs {', '.join(sorted(inputs))}, and not {lacking[0]}. Give a static perpendicular "
            "field to the device as its bias_field."
        )
    if not is_traced(drive.current):
        warn_if_not_in_si(drive.current._bound())
    if not (jax.enable_x64.value or is_traced(times)) and times[-1] - times[0] > 100e-6:
        warn("With x64 off, the phase is good to 1e-7 of itself, which here is a fair part of a turn. Turn x64 on.")


def checked(result: dict[str, PyTree], drive: Drive, largest_field: float) -> dict[str, PyTree]:
    """Report what the solver met on its way, and leave only the fields of a `Trajectory`."""
    field, period, outside = (result.pop(name, None) for name in ("field", "period", "outside"))
    if is_traced((result["status"], result["end_time"], field, period)):
        return result
    if np.all(np.asarray(outside)):
        raise DDTEAError(
            "The start lies outside the region that the model's data cover. Start nearer to where the texture rests, "
            "as start='rest' does. Lengths in `start` are in metres."
        )
    if field is not None and (peak := float(np.nanmax(field, initial=0))) > largest_field:
        warn(
            f"The in-plane field reaches {peak * 1e3:.3g} mT, and this model holds up to {largest_field * 1e3:.2g} mT. "
            "Check the result with `simulate`; fields are in tesla."
        )
    for function in functions_in(drive):
        if np.isclose(period, function.resolution / 50, atol=0).any():
            warn(
                f"The drive's function has a feature shorter than its resolution of {np.max(function.resolution):.3g} "
                "s, so the steps were made very short. Give Function(..., resolution=...), and its jumps as `breaks`."
            )
            break
    warn_unless_ok(result["status"], result["end_time"])
    return result
