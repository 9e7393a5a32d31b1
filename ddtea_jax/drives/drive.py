"""A drive: the currents, the applied field and the material's numbers that change, each a waveform."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..support.batching import map_batch, with_values
from .inputs import INPUTS, Inputs
from .waveforms import Function, Table, Waveform, WaveformLike, as_waveform


def _if_given(value: WaveformLike | None) -> Waveform | None:
    return None if value is None else as_waveform(value)


class Drive(eqx.Module):
    """The inputs over time.

    Each is given as a waveform, a number or a JAX function of time, and held as a waveform. One that is not given is
    None.

    Attributes:
        current: J, through the dot's thickness, in A/m².
        bx, by, bz: a uniform field in tesla, besides the device's bias.
        jx, jy: current densities in the plane, in A/m².
        anisotropy, dmi: K in J/m³ and D in J/m². They are whole values, in place of the device's.

    Example:
        >>> drive = dd.Drive(-7e10, bx=dd.Sine(0, 1e-4, 470e6))
    """

    current: Waveform
    bx: Waveform | None
    by: Waveform | None
    bz: Waveform | None
    jx: Waveform | None
    jy: Waveform | None
    anisotropy: Waveform | None
    dmi: Waveform | None

    def __init__(
        self,
        current: WaveformLike = 0.0,
        *,
        bx: WaveformLike | None = None,
        by: WaveformLike | None = None,
        bz: WaveformLike | None = None,
        jx: WaveformLike | None = None,
        jy: WaveformLike | None = None,
        anisotropy: WaveformLike | None = None,
        dmi: WaveformLike | None = None,
    ) -> None:
        self.current = as_waveform(current)
        self.bx = _if_given(bx)
        self.by = _if_given(by)
        self.bz = _if_given(bz)
        self.jx = _if_given(jx)
        self.jy = _if_given(jy)
        self.anisotropy = _if_given(anisotropy)
        self.dmi = _if_given(dmi)

    def __repr__(self) -> str:
        return with_values(self)


DriveLike = Drive | WaveformLike


def as_drive(value: DriveLike) -> Drive:
    return value if isinstance(value, Drive) else Drive(value)


def waveforms_of(drive: Drive) -> dict[str, Waveform]:
    """Those that are given, by their input's name."""
    parts = {name: getattr(drive, one.keyword) for name, one in INPUTS.items()}
    return {name: waveform for name, waveform in parts.items() if waveform is not None}


def drive_of(waveforms: Mapping[str, WaveformLike]) -> Drive:
    """The reverse of `waveforms_of`."""
    return Drive(**{INPUTS[name].keyword: waveform for name, waveform in waveforms.items()})


def knots_in(drive: Drive) -> int:
    """How many breaks it has, besides those that recur with its time scale."""
    return sum(waveform._knots() for waveform in waveforms_of(drive).values())


def shortest_period(drive: Drive, start: float, end: float) -> float:
    """Of its periodic parts, over the whole batch."""
    parts = [waveform for waveform in waveforms_of(drive).values() if not functions_in(Drive(waveform))]
    periods = [
        map_batch(lambda one: jnp.asarray(one._time_scale(start, end, False)), jax.device_put(waveform))
        for waveform in parts
    ]
    return float(min(map(np.min, periods), default=np.inf))


def too_small_for_si(currents: ArrayLike) -> bool:
    """No current below 1e7 A/m² has any effect, so such a one is in some other unit."""
    return bool(0 < np.max(np.abs(np.asarray(currents)), initial=0) < 1e7)


def tabulated_drive(t: np.ndarray, columns: Mapping[str, np.ndarray]) -> Drive:
    """The drive that is linear between a table's rows. Any field or Jx or Jy that stays zero is left out."""
    given = [name for name, one in INPUTS.items() if name in columns and (one.attribute or np.any(columns[name]))]
    return drive_of({"J": Table(t, 0 * t)} | {name: Table(t, columns[name]) for name in given})


def sample_drive(drive: Drive, t: ArrayLike) -> Inputs:
    """Each input that is given at times `t`, in float64 whether or not x64 is on."""
    with jax.enable_x64(True):
        return {name: np.array(waveform(t)) for name, waveform in waveforms_of(drive).items()}


def starting_at(drive: Drive, origin: float) -> Drive:
    """The drive on a clock that reads zero at `origin`, so that float32 resolves the times after it."""
    return jax.tree.map(lambda part: part._from(np.asarray(origin)), drive, is_leaf=lambda x: isinstance(x, Waveform))


def functions_in(drive: Drive) -> list[Function]:
    parts = jax.tree.leaves(drive, is_leaf=lambda part: isinstance(part, Function))
    return [part for part in parts if isinstance(part, Function)]
