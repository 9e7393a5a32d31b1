"""Injection locking to a radio-frequency field."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..drives.drive import Drive
from ..drives.waveforms import Sine
from ..dynamics.predict import predict
from ..support.arrays import as_floats
from ..support.errors import DDTEAError, require_duration, require_kind, require_number
from ..thiele.model import Model, SignOptions, require_orbits
from ..thiele.status import Status


class LockingMap(eqx.Module):
    """Over (amplitude, frequency): the oscillator's mean frequency in Hz, and whether it follows the field's."""

    frequency: Array
    locked: Array
    width: Array  # of the locking range at each amplitude, in Hz, to the resolution of the frequencies


def locking_map(
    model: Model,
    current: float,
    frequencies: ArrayLike,
    amplitudes: ArrayLike,
    *,
    duration: float = 2e-6,
    polarity: int | None = None,
    chirality: int | None = None,
    oersted: bool | None = None,
) -> LockingMap:
    """Apply Bx = amplitude · sin(2π frequency t), in T and Hz, to the free orbit at `current`, for every pair.

    It counts as locked where the phase slips by less than half a turn in the second half of `duration`.
    """
    require_kind("model", model, Model)
    require_orbits(model, "A locking map")
    require_number("current", current, "A/m²")
    options: SignOptions = {"polarity": polarity, "chirality": chirality, "oersted": oersted}
    frequencies = as_floats(frequencies)
    amplitudes = np.atleast_1d(as_floats(amplitudes))
    if frequencies.ndim != 1 or amplitudes.ndim != 1 or len(frequencies) < 2:
        raise DDTEAError("Give a list of at least two frequencies, and one amplitude or a list of them.")
    require_duration("duration", duration)
    drive = Drive(current, bx=Sine(0.0, amplitudes[:, None], frequencies[None]))
    times = np.linspace(0, duration, 2 * max(round(duration / 20e-9), 1) + 1)
    path = predict(model, drive, times, s0=model.steady_state(current, **options).s, step=0.125e-9, **options)
    turns = path.polarity * (path.phi[..., -1] - path.phi[..., len(times) // 2]) / (2 * np.pi)
    locked = (jnp.abs(turns - frequencies[None] * duration / 2) < 0.5) & (path.status == Status.OK.value)
    width = jnp.sum(jnp.where(locked, np.abs(np.gradient(frequencies))[None], 0), axis=1)
    return LockingMap(turns / (duration / 2), locked, width)
