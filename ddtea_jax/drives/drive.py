"""A drive: the current and the applied field, each a waveform."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ..devices.device import MAX_CURRENT_DENSITY
from ..support.batching import map_batch, with_values
from ..support.errors import is_traced, warn
from .inputs import INPUTS
from .waveforms import Function, Table, Waveform, WaveformLike, as_waveform


class Drive(eqx.Module):
    """A current density in A/m² and a uniform applied field in tesla.

    Each is given as a waveform, a number or a JAX function of time, and held as a waveform. A field that is not given
    is None.

    Example:
        >>> drive = dd.Drive(-7e10, bx=dd.Sine(0, 1e-4, 470e6))
    """

    current: Waveform
    bx: Waveform | None
    by: Waveform | None
    bz: Waveform | None

    def __init__(
        self,
        current: WaveformLike = 0.0,
        *,
        bx: WaveformLike | None = None,
        by: WaveformLike | None = None,
        bz: WaveformLike | None = None,
    ) -> None:
        self.current = as_waveform(current)
        self.bx, self.by, self.bz = (None if field is None else as_waveform(field) for field in (bx, by, bz))

    def __repr__(self) -> str:
        return with_values(self)


DriveLike = Drive | WaveformLike


def as_drive(value: DriveLike) -> Drive:
    return value if isinstance(value, Drive) else Drive(value)


def waveforms_of(drive: Drive) -> dict[str, Waveform]:
    """Those that are given, by their input's name."""
    parts = {name: getattr(drive, one.keyword) for name, one in INPUTS.items()}
    return {name: waveform for name, waveform in parts.items() if waveform is not None}


def knots_in(drive: Drive) -> int:
    """How many breaks it has, besides those that recur with its time scale."""
    return sum(waveform._knots() for waveform in waveforms_of(drive).values())


def shortest_period(drive: Drive, start: float, end: float) -> float:
    """Of its periodic parts, over the whole batch."""
    parts = [own for own in waveforms_of(drive).values() if not functions_in(Drive(own))]
    periods = [
        map_batch(lambda one: jnp.asarray(one._time_scale(start, end, False)), jax.device_put(own)) for own in parts
    ]
    return float(min(map(np.min, periods), default=np.inf))


def too_small_for_si(currents: ArrayLike) -> bool:
    """No current below 1e7 A/m² has any effect, so such a one is in some other unit."""
    return bool(0 < np.max(np.abs(np.asarray(currents)), initial=0) < 1e7)


def warn_if_too_large(currents: ArrayLike) -> None:
    if not is_traced(currents) and MAX_CURRENT_DENSITY < (peak := np.max(np.abs(currents), initial=0)) < np.inf:
        warn(f"A current density of {peak:.3g} A/m² would destroy a junction. Was a current in mA taken for A?")


def warn_if_not_in_si(currents: ArrayLike) -> None:
    warn_if_too_large(currents)
    if not is_traced(currents) and too_small_for_si(currents):
        peak = np.max(np.abs(np.asarray(currents)))
        warn(
            f"The current density is at most {peak:.3g} A/m², which has no effect. 1 MA/cm² is 1e10 A/m², and "
            "`device.current_density` converts amperes."
        )


def has_in_plane_field(drive: Drive) -> bool:
    return drive.bx is not None or drive.by is not None


def tabulated_drive(t: np.ndarray, current: np.ndarray, field: np.ndarray) -> Drive:
    """The drive that is linear between rows. A field component that is zero throughout is left out."""
    bx, by, bz = (Table(t, b) if np.any(b) else None for b in field.T)
    return Drive(Table(t, current), bx=bx, by=by, bz=bz)


def sample_drive(drive: Drive, t: ArrayLike) -> Float[np.ndarray, "... inputs"]:
    """Each of `INPUTS` at times `t`, in float64 whether or not x64 is on."""
    with jax.enable_x64(True):
        parts = map(waveforms_of(drive).get, INPUTS)
        return np.stack([np.zeros(np.shape(t)) if part is None else np.asarray(part(t)) for part in parts], axis=-1)


def starting_at(drive: Drive, origin: float) -> Drive:
    """The drive on a clock that reads zero at `origin`, so that float32 resolves the times after it."""
    return jax.tree.map(lambda part: part._from(np.asarray(origin)), drive, is_leaf=lambda x: isinstance(x, Waveform))


def functions_in(drive: Drive) -> list[Function]:
    parts = jax.tree.leaves(drive, is_leaf=lambda part: isinstance(part, Function))
    return [part for part in parts if isinstance(part, Function)]
