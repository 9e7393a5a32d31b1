"""What a model can be asked. Only concrete values are checked; under `jit` the status tells."""

from typing import Any

import jax
import numpy as np

from ..drives.drive import Drive, has_in_plane_field, sample_drive, warn_if_not_in_si
from ..drives.waveforms import Function, Waveform
from ..support.errors import DDTEAError, is_traced, require, warn
from ..thiele.model import Model

# The model holds while a static field would shift the core by less than this many radii.
_LARGEST_SHIFT = 0.1


def check_start(model: Model, s0: Any, phi0: Any) -> None:
    require("phi0", phi0, "an angle in rad")
    edge = 1.0 if is_traced(model.s_max) else float(np.max(model.s_max))
    require(
        "s0",
        s0,
        f"the core's distance from the centre in radii, from 0 to the model's s_max = {edge:.3g}",
        lambda s: (s >= 0) & (s <= edge),
    )


def field_limit(model: Model) -> float:
    """The largest in-plane field for which the model holds, in T."""
    device = model.device
    pull = device.saturation_magnetization * np.pi * device.thickness * np.abs(model.m_phi(0))
    return float(np.min(_LARGEST_SHIFT * model.k0(0) / pull))


def _peak(waveform: Waveform | None, times: np.ndarray) -> float:
    if waveform is None:
        return 0.0
    # Uneven points, which no periodic drive can slip between.
    points = times[0] + np.ptp(times) * (np.arange(64) * 0.6180339887 % 1)
    with jax.ensure_compile_time_eval():
        values = waveform(points)
    return 0.0 if is_traced(values) else float(np.abs(np.asarray(values)).max())


def check_drive(model: Model, drive: Drive, times: Any) -> None:
    if drive.bz is not None:
        raise DDTEAError(
            "The model does not cover a perpendicular field, which reshapes the core. Remove Bz from the drive."
        )
    if is_traced((drive, times)):
        return
    times = np.asarray(times)
    parts = jax.tree.leaves(drive.current, is_leaf=lambda part: isinstance(part, Function))
    if not any(isinstance(part, Function) for part in parts):  # of a narrow pulse, only the tails might be seen
        warn_if_not_in_si(_peak(drive.current, times))
    peak = np.hypot(_peak(drive.bx, times), _peak(drive.by, times))
    if peak and not is_traced(model) and peak > (limit := field_limit(model)):
        warn(
            f"The in-plane field reaches {peak * 1e3:.3g} mT, and this model holds up to {limit * 1e3:.2g} mT. "
            "Check the result with `simulate`; fields are in tesla."
        )


def warn_if_only_damped(model: Model, drive: Drive, times: np.ndarray, polarity: int) -> None:
    """A current that only ever damps the core is nearly always a slip of the sign."""
    pumping = -polarity * np.sign(model.kappa_st(0)) * sample_drive(drive, times)[:, 0]
    if pumping.any() and np.all(pumping <= 0) and not has_in_plane_field(drive):
        warn(
            f"The current has the wrong sign to sustain gyration at polarity {polarity:+d}, so the orbit only decays. "
            f"Did you mean --polarity={-polarity}?"
        )
