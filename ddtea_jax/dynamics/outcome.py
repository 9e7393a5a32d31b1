"""What a model can be asked. Only concrete values are checked; under `jit` the status tells."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ..drives.drive import Drive, drive_of, functions_in, sample_drive, warn_if_not_in_si, waveforms_of
from ..drives.inputs import INPUTS
from ..drives.waveforms import Table, Waveform
from ..support.batching import Numbers, batch_shape
from ..support.errors import DDTEAError, is_traced, warn
from ..thiele.model import Model
from ..thiele.oscillator import Oscillator
from ..thiele.status import Status, warn_unless_ok

_SLOW = 1e8  # Hz, far below any dot's spin waves


class Scope(NamedTuple):
    """The inputs that some models all have, their ranges, and each one's values in the undriven devices."""

    inputs: frozenset[str]
    ranges: tuple[tuple[str, tuple[float, float]], ...]
    undriven: tuple[tuple[str, float], ...]

    @classmethod
    def of(cls, oscillators: Sequence[Oscillator]) -> "Scope":
        devices = [one.device for one in oscillators]
        values = [(name, one.own(device)) for device in devices for name, one in INPUTS.items() if one.attribute]
        known = {(name, x) for name, own in values for x in np.ravel(np.nan if is_traced(own) else own).tolist()}
        inputs = frozenset.intersection(*(frozenset({"J", *one.expansion.inputs}) for one in oscillators))
        return cls(inputs, tuple(sorted({one for device in devices for one in device.ranges})), tuple(sorted(known)))


def _extremes(waveform: Waveform, times: Numbers) -> tuple[float, float]:
    """At the outputs and in between, and at each row of a table."""
    t = np.linspace(times[0], times[-1], 1009)
    rows = np.ravel(getattr(waveform, "times", ()))
    values = sample_drive(Drive(waveform), np.concatenate([t, times, rows[(rows >= t[0]) & (rows <= t[-1])]]))["J"]
    return float(values.min()), float(values.max())


def felt_drive(drive: Drive, times: Numbers, scope: Scope) -> Drive:
    """Without the inputs that the model lacks, which must stay at the device's own value."""
    waveforms = waveforms_of(drive)
    for name in waveforms.keys() - scope.inputs:
        own = [value for which, value in scope.undriven if which == name] or 0.0
        known = not is_traced((waveforms[name], times))
        if not (known and all(np.allclose(end, own, 1e-6, 0) for end in _extremes(waveforms.pop(name), times))):
            raise DDTEAError(
                f"The model has the inputs {', '.join(sorted(scope.inputs))}, and not {name}. Name it with its "
                "limits under [range] (ranges= of the device), and make the model again. A static field is the "
                "device's bias_field."
            )
    return drive if len(waveforms) == len(waveforms_of(drive)) else drive_of(waveforms)


def _pace(waveform: Waveform) -> float:
    """In Hz: a periodic one's frequency, or a table's RMS frequency without its jumps."""
    if not isinstance(waveform, Table):
        parts = jax.tree.leaves(waveform, is_leaf=lambda part: hasattr(part, "frequency"))
        return max((float(np.max(np.abs(part.frequency))) for part in parts if hasattr(part, "frequency")), default=0)
    dt, values = np.broadcast_arrays(np.diff(waveform.times), np.asarray(waveform.values)[..., 1:])
    spread = np.sum(dt * (values - values.mean(axis=-1, keepdims=True)) ** 2) if values.size else 0
    changes = np.where(dt > 1e-12, np.diff(waveform.values) ** 2 / np.maximum(dt, 1e-12), 0)
    return float(np.sqrt(changes.sum() / spread) / (2 * np.pi)) if spread else 0.0


def warn_if_too_fast(drive: Drive, model: Model) -> None:
    pace = 0 if model.waves is not None or is_traced(drive) else max(map(_pace, waveforms_of(drive).values()))
    if pace < _SLOW or is_traced(model.device) or batch_shape(model.device):
        return
    if pace > (lowest := model.texture.lowest_mode(model.device)) / 4:
        warn(
            f"The drive changes at {pace / 1e9:.2g} GHz, and spin waves start near {lowest / 1e9:.2g} GHz. This model "
            "lacks them: derive it with modes=2 (--modes 2)."
        )


def check_drive(drive: Drive, times: Numbers, scope: Scope) -> None:
    waveforms = waveforms_of(drive)
    for name, (low, high) in scope.ranges:
        if name in waveforms and not is_traced((waveforms[name], times)):
            least, most = _extremes(waveforms[name], times)
            if max(low - least, most - high) > 1e-3 * (high - low):
                warn(
                    f"{name} runs from {least:.4g} to {most:.4g} {INPUTS[name].unit}, beyond the model's range of "
                    f"{low:.4g} to {high:.4g}. Check the result with `simulate`."
                )
    if not is_traced(drive.current):
        warn_if_not_in_si(drive.current._bound())
    if not (jax.enable_x64.value or is_traced(times)) and times[-1] - times[0] > 100e-6:
        warn("With x64 off, the phase is good to 1e-7 of itself, which here is a fair part of a turn. Turn x64 on.")


def _require_a_finite_row(result: dict[str, PyTree]) -> None:
    if np.any(np.asarray(result["status"]) == Status.OK):
        return
    columns = jax.tree.leaves((result["s"], result["further"]))
    if not any(np.isfinite(column).any() for column in columns):
        raise DDTEAError(
            "The prediction has no finite row: the equation gives NaN at its very start. Check that the drive is "
            "finite at the first time, and give the texture's coordinates as `start`."
        )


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
    _require_a_finite_row(result)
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
