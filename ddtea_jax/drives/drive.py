"""A drive: the current and the applied field, each a waveform."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from ..support.batching import with_values
from ..support.errors import is_traced, warn
from .waveforms import Table, Waveform, as_waveform


def _optional_waveform(value: Any) -> Waveform | None:
    return None if value is None else as_waveform(value)


class Drive(eqx.Module):
    """A current density in A/m² and a uniform applied field in tesla.

    Each is given as a waveform or a number, and held as a waveform. A field that is not given is None.
    """

    current: Any = eqx.field(converter=as_waveform, default=0.0)
    bx: Any = eqx.field(converter=_optional_waveform, default=None, kw_only=True)
    by: Any = eqx.field(converter=_optional_waveform, default=None, kw_only=True)
    bz: Any = eqx.field(converter=_optional_waveform, default=None, kw_only=True)

    def __repr__(self) -> str:
        return with_values(self)


def as_drive(value: Any) -> Drive:
    return value if isinstance(value, Drive) else Drive(value)


def waveforms_of(drive: Drive) -> list[Waveform]:
    return [waveform for waveform in (drive.current, drive.bx, drive.by, drive.bz) if waveform is not None]


def too_small_for_si(currents: Any) -> bool:
    """No current below 1e7 A/m² has any effect, so such a one is in some other unit."""
    return bool(0 < np.max(np.abs(np.asarray(currents)), initial=0) < 1e7)


def warn_if_not_in_si(currents: Any) -> None:
    if not is_traced(currents) and too_small_for_si(currents):
        peak = np.max(np.abs(np.asarray(currents)))
        warn(f"The current density is at most {peak:.3g} A/m², which has no effect. 1 MA/cm² is 1e10 A/m².")


def has_in_plane_field(drive: Drive) -> bool:
    return drive.bx is not None or drive.by is not None


def tabulated_drive(t: np.ndarray, current: np.ndarray, field: np.ndarray) -> Drive:
    """The drive that is linear between rows. A field component that is zero throughout is left out."""
    bx, by, bz = (Table(t, b) if np.any(b) else None for b in field.T)
    return Drive(Table(t, current), bx=bx, by=by, bz=bz)


def sample_drive(drive: Drive, t: ArrayLike) -> Float[np.ndarray, "... 4"]:
    """J, Bx, By and Bz at times `t`, in float64 whether or not x64 is on."""
    with jax.enable_x64(True):
        parts = (drive.current, drive.bx, drive.by, drive.bz)
        return np.stack([np.zeros(np.shape(t)) if part is None else np.asarray(part(t)) for part in parts], axis=-1)
