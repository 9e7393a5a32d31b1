"""What a model can be driven with. Every function that takes a model and a drive checks the drive here.

Only concrete values can be checked; under a transformation the status tells.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..bases.expansion import Expansion
from ..bases.polar_terms import AZIMUTHAL_MOMENT, STIFFNESS
from ..devices.device import Device, saturation_field
from ..drives.drive import Drive, drive_of, waveforms_of
from ..drives.extremes import Interval, is_known, peak, peak_bound, peak_magnitude, value_range, warn_if_not_in_si
from ..drives.inputs import INPUTS
from ..drives.waveforms import Constant, Table, Waveform
from ..support.arrays import Scalar
from ..support.batching import batch_shape
from ..support.errors import DDTEAError, is_traced, warn
from ..textures.texture import Texture

_LARGEST_SHIFT = 0.1  # the model is valid while a static field would shift the core by less than this many radii
_LARGEST_TILT = 0.2  # or would tilt a perpendicular dot's domains by less than this many radians
_SLOW = 1e8  # Hz, far below any dot's spin waves
_BELOW_THE_MODES = 4  # a drive must be this many times slower than the lowest spin wave
_JUMP = 1e-12  # s; rows of a table that are nearer than this make a jump
_RANGE_SLACK = 1e-3  # of a declared range, by which rounding may exceed it


def field_limit(device: Device, expansion: Expansion) -> float:
    """The largest in-plane field for which a model is valid, in T."""
    anisotropy_field = -saturation_field(device)
    if np.all(anisotropy_field > 0):
        return float(np.min(_LARGEST_TILT * anisotropy_field))
    if not expansion.polar_terms:
        return np.inf
    stiffness = expansion.polar_terms[STIFFNESS](0)
    moment = np.abs(expansion.polar_terms[AZIMUTHAL_MOMENT](0))
    force_per_tesla = device.saturation_magnetization * np.pi * device.thickness * moment  # over the radius
    return float(np.min(_LARGEST_SHIFT * stiffness / force_per_tesla)) if np.all(force_per_tesla) else np.inf


class InputRanges(NamedTuple):
    """The limits of one model, or those that several have in common. Numbers that are traced set no limit.

    Attributes:
        inputs: the names of those that it has.
        declared: the device's `ranges`.
        undriven: the device's values of the inputs that have one, such as K.
        largest_field: in the plane, in T.
        bias_field, field_like: what adds to that field: a static one in T, and one in T per A/m² of J.
        lowest_mode: about where the spin waves start that it lacks, in Hz.
        unshifted: the inputs that shift its texture's coordinates, and for which it has no such term.
    """

    inputs: frozenset[str]
    declared: frozenset[tuple[str, tuple[float, float]]]
    undriven: frozenset[tuple[str, float]]
    unshifted: frozenset[str]
    largest_field: float = np.inf
    bias_field: float = 0.0
    field_like: float = 0.0
    lowest_mode: float = np.inf

    @classmethod
    def of(cls, device: Device, texture: Texture, expansion: Expansion) -> "InputRanges":
        undriven: set[tuple[str, float]] = set()
        for name, definition in INPUTS.items():
            if definition.attribute:
                batch = definition.undriven_value(device)
                undriven |= {(name, value) for value in np.ravel(np.nan if is_traced(batch) else batch).tolist()}
        ranges = cls(
            inputs=frozenset({"J", *expansion.inputs}),
            declared=frozenset(device.ranges),
            undriven=frozenset(undriven),
            unshifted=frozenset(filter(expansion.lacks_shift, INPUTS)),
        )
        if is_traced((device, expansion)):
            return ranges
        added = expansion.added_field(device)
        lacks_modes = not (expansion.spin_waves or batch_shape(device))
        return ranges._replace(
            largest_field=field_limit(device, expansion),
            bias_field=added.static,
            field_like=added.per_current,
            lowest_mode=float(texture.lowest_mode(device)) if lacks_modes else np.inf,
        )

    @classmethod
    def common_to(cls, several: Sequence["InputRanges"]) -> "InputRanges":
        return cls(
            inputs=frozenset.intersection(*(one.inputs for one in several)),
            declared=frozenset.union(*(one.declared for one in several)),
            undriven=frozenset.union(*(one.undriven for one in several)),
            unshifted=frozenset.union(*(one.unshifted for one in several)),
            largest_field=min(one.largest_field for one in several),
            bias_field=max(one.bias_field for one in several),
            field_like=max(one.field_like for one in several),
            lowest_mode=min(one.lowest_mode for one in several),
        )


def checked_drive(drive: Drive, times: Scalar, ranges: InputRanges) -> Drive:
    """Warn of each input that leaves its range between the first and the last of the `times`.

    An input that the model lacks must stay at the device's value, and is left out of the result.
    """
    given = waveforms_of(drive)
    known = {name: waveform for name, waveform in given.items() if is_known(waveform)}
    if is_traced(times):
        span = 0.0, 0.0
        known = {name: waveform for name, waveform in known.items() if isinstance(waveform, Constant)}
    else:
        span = float(np.min(times)), float(np.max(times))
    for name in given.keys() - ranges.inputs:
        _require_idle(name, known.get(name), span, ranges)
    acting = {name: waveform for name, waveform in known.items() if name in ranges.inputs}
    for name, waveform in acting.items():
        if INPUTS[name].is_current:
            warn_if_not_in_si(name, waveform, span)
        if name in ranges.unshifted and peak_bound(waveform, span) > 0:
            warn(
                f"{name} tilts the domains, and this stored model leaves that out of the angle that it reports, which "
                "may then be half of the true one. Derive or extract it again."
            )
    for name, limits in sorted(ranges.declared):
        if name in acting:
            _warn_beyond(name, value_range(acting[name], span), limits)
    _warn_of_a_strong_field(acting, span, ranges)
    _warn_of_spin_waves(acting.values(), ranges.lowest_mode)
    if given.keys() <= ranges.inputs:
        return drive
    return drive_of({name: waveform for name, waveform in given.items() if name in ranges.inputs})


def _require_idle(name: str, waveform: Waveform | None, span: Interval, ranges: InputRanges) -> None:
    undriven = [value for which, value in ranges.undriven if which == name] or [0.0]
    if waveform is None or not all(np.allclose(end, undriven, 1e-6, 0) for end in value_range(waveform, span)):
        raise DDTEAError(
            f"The model has the inputs {', '.join(sorted(ranges.inputs))}, and not {name}. Name it with its limits "
            "under [range] (ranges= of the device), and make the model again. A static field is the device's "
            "bias_field."
        )


def _warn_beyond(name: str, extremes: tuple[float, float], limits: tuple[float, float]) -> None:
    (least, greatest), (low, high) = extremes, limits
    if max(low - least, greatest - high) > _RANGE_SLACK * (high - low):
        warn(
            f"{name} runs from {least:.4g} to {greatest:.4g} {INPUTS[name].unit}, beyond the model's range of "
            f"{low:.4g} to {high:.4g}. Check the result with `simulate`."
        )


def _warn_of_a_strong_field(inputs: dict[str, Waveform], span: Interval, ranges: InputRanges) -> None:
    components: dict[str, Waveform] = {name: inputs[name] for name in ("Bx", "By") if name in inputs}
    added = ranges.bias_field
    if ranges.field_like and "J" in inputs:
        added += ranges.field_like * peak_bound(inputs["J"], span)
    room = ranges.largest_field - added
    if math.hypot(*(waveform._bound() for waveform in components.values())) <= room:
        return
    peaks = [peak(waveform, span) for waveform in components.values()]
    strongest = max(peaks, default=0.0)
    if strongest <= room < math.hypot(*peaks):  # it then depends on whether the two components peak together
        strongest = peak_magnitude(components["Bx"], components["By"], span)
    if strongest > room:
        warn(
            f"The in-plane field reaches {(strongest + added) * 1e3:.3g} mT, and this model holds up to "
            f"{ranges.largest_field * 1e3:.2g} mT. Check the result with `simulate`; fields are in tesla."
        )


def _pace(waveform: Waveform) -> float:
    """In Hz: a periodic one's frequency, or a table's RMS frequency without its jumps."""
    if not isinstance(waveform, Table):
        parts = jax.tree.leaves(waveform, is_leaf=lambda part: hasattr(part, "frequency"))
        return max((float(np.max(np.abs(part.frequency))) for part in parts if hasattr(part, "frequency")), default=0)
    # ω² = ∫ u̇² dt / ∫ (u − ⟨u⟩)² dt
    dt, values = np.broadcast_arrays(np.diff(waveform.times), np.asarray(waveform.values)[..., 1:])
    spread = np.sum(dt * (values - values.mean(axis=-1, keepdims=True)) ** 2) if values.size else 0
    changes = np.where(dt > _JUMP, np.diff(waveform.values) ** 2 / np.maximum(dt, _JUMP), 0)
    return float(np.sqrt(changes.sum() / spread) / (2 * np.pi)) if spread else 0.0


def _warn_of_spin_waves(waveforms: Iterable[Waveform], lowest_mode: float) -> None:
    if (pace := max(map(_pace, waveforms), default=0)) > max(lowest_mode / _BELOW_THE_MODES, _SLOW):
        warn(
            f"The drive changes at {pace / 1e9:.2g} GHz, and spin waves start near {lowest_mode / 1e9:.2g} GHz. This "
            "model lacks them: derive it with modes=2 (--modes 2)."
        )
