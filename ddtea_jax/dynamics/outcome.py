"""What a solve met on its way, as errors and warnings. Under a transformation only the status tells."""

import jax
import numpy as np
from jaxtyping import PyTree

from ..drives.drive import Drive, functions_in
from ..support.errors import DDTEAError, is_traced, warn
from ..thiele.status import Status, warn_unless_ok


def _require_a_finite_row(result: dict[str, PyTree]) -> None:
    if np.any(np.asarray(result["status"]) == Status.OK):
        return
    columns = jax.tree.leaves((result["s"], result["further"]))
    if not any(np.isfinite(column).any() for column in columns):
        raise DDTEAError(
            "The prediction has no finite row: the equation gives NaN at its very start. Check that the drive is "
            "finite at the first time, and give the texture's coordinates as `start`."
        )


def checked(result: dict[str, PyTree], drive: Drive) -> dict[str, PyTree]:
    """Report what the solver met on its way, and leave only the fields of a `Trajectory`."""
    period, outside = result.pop("period", None), result.pop("outside")
    if is_traced((result["status"], result["end_time"], period)):
        return result
    if np.all(np.asarray(outside)):
        raise DDTEAError(
            "The start lies outside the region that the model's data cover. Start nearer to where the texture rests, "
            "as start='rest' does. Lengths in `start` are in metres."
        )
    _require_a_finite_row(result)
    for function in functions_in(drive):
        if np.isclose(period, function.resolution / 50, atol=0).any():
            warn(
                f"The drive's function has a feature shorter than its resolution of {np.max(function.resolution):.3g} "
                "s, so the steps were made very short. Give Function(..., resolution=...), and its jumps as `breaks`."
            )
            break
    warn_unless_ok(result["status"], result["end_time"])
    return result
