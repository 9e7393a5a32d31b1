"""What a model can be asked. Only concrete values are checked; under `jit` the status tells."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..drives.drive import Drive, functions_in, has_in_plane_field, sample_drive, warn_if_not_in_si
from ..support.errors import DDTEAError, is_traced, require, warn
from ..thiele.model import Model
from ..thiele.status import warn_unless_ok
from .trajectory import Trajectory

# The model holds while a static field would shift the core by less than this many radii.
_LARGEST_SHIFT = 0.1


def check_start(model: Model, s0: Any, phi0: Any) -> None:
    require("phi0", phi0, "an angle in rad")
    edge = 1.0 if is_traced(model.s_max) else float(np.max(np.asarray(model.s_max)))
    require(
        "s0",
        s0,
        f"the core's distance from the centre in radii, from 0 to the model's s_max = {edge:.3g}",
        lambda s: (s >= 0) & (s <= edge),
    )
    if model.maps is not None and not is_traced((model.maps, s0, phi0)):
        offset = np.multiply(s0, np.exp(1j * np.asarray(phi0))) - complex(*model.maps.rest)
        if np.any(np.abs(offset) > model.maps.edge_along(np.cos(np.angle(offset)), np.sin(np.angle(offset)))):
            x, y = model.maps.rest
            raise DDTEAError(
                "The start lies outside the region that the model's data cover. Choose s0 and phi0 nearer to where the "
                f"core rests, at s = {np.hypot(x, y):.3g} and phi = {np.arctan2(y, x):.3g}."
            )


def field_limit(model: Model) -> float:
    """The largest in-plane field for which the model holds, in T."""
    device = model.device
    pull = device.saturation_magnetization * np.pi * device.thickness * np.abs(model.m_phi(0))
    return float(np.min(_LARGEST_SHIFT * model.k0(0) / pull))


def check_drive(drive: Drive, times: Any) -> None:
    if drive.bz is not None:
        raise DDTEAError(
            "The model does not cover a change of the perpendicular field, "
            "which reshapes the core. Remove Bz from the drive, and give it to the device as its bias_field."
        )
    if not is_traced(drive.current):
        warn_if_not_in_si(drive.current._bound())
    if not (jax.enable_x64.value or is_traced(times)) and times[-1] - times[0] > 100e-6:
        warn("With x64 off, the phase is good to 1e-7 of itself, which here is a fair part of a turn. Turn x64 on.")


def check_result(model: Model, drive: Drive, path: Trajectory, field: Array, time_scale: Array) -> None:
    """Warn of what the solver met on its way: the largest `field`, and the drive's shortest `time_scale`."""
    if is_traced((path, field, time_scale)):
        return
    if (has_in_plane_field(drive) or model.in_plane_bias) and (peak := float(np.nanmax(field, initial=0))) > (
        limit := field_limit(model)
    ):
        warn(
            f"The in-plane field reaches {peak * 1e3:.3g} mT, and this model holds up to {limit * 1e3:.2g} mT. "
            "Check the result with `simulate`; fields are in tesla."
        )
    for function in functions_in(drive):
        if np.isclose(time_scale, function.resolution / 50, atol=0).any():
            warn(
                f"The drive's function has a feature shorter than its resolution of {np.max(function.resolution):.3g} "
                "s, so the steps were made very short. Give Function(..., resolution=...), and its jumps as `breaks`."
            )
            break
    warn_unless_ok(path.status, path.end_time)


def warn_if_only_damped(model: Model, drive: Drive, times: np.ndarray, polarity: int) -> None:
    """A current that only ever damps the core is nearly always a slip of the sign."""
    pumping = -polarity * np.sign(model.kappa_st(0)) * sample_drive(drive, times)[:, 0]
    if pumping.any() and np.all(pumping <= 0) and not has_in_plane_field(drive) and not model.in_plane_torque:
        warn(
            f"The current has the wrong sign to sustain gyration at polarity {polarity:+d}, so the orbit only decays. "
            f"Did you mean --polarity={-polarity}?"
        )
