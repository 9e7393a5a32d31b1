"""What an experiment measures: the resistance, its spectrum, and the noise of its phase."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike

from ..circuits.junction import read_out, require_junction
from ..drives.drive import Drive, DriveLike, as_drive, shortest_period
from ..dynamics.trajectory import Trajectory
from ..support.errors import DDTEAError, require, require_kind, warn
from ..thiele.model import Model


class Spectrum(NamedTuple):
    """A one-sided power spectral density, in the signal's unit squared per Hz, at frequencies in Hz."""

    frequency: np.ndarray
    density: np.ndarray


def magnetoresistance(model: Model, path: Trajectory, reference: Sequence[float] = (1.0, 0.0)) -> Array:
    """⟨m⟩·p along a path, for a reference layer along the in-plane direction p = (px, py).

    A junction's conductance is G0 (1 + η ⟨m⟩·p), with η = TMR / (2 + TMR).
    """
    require("reference", reference, "a direction (px, py) in the plane", lambda p: p.shape == (2,) and p.any())
    px, py = jnp.asarray(reference, float) / jnp.linalg.norm(jnp.asarray(reference, float))
    m = read_out(model, 0.0, path).observables
    return px * m["mx"] + py * m["my"]


def _interval(t: ArrayLike) -> float:
    t = np.asarray(t, float)
    enough = t.ndim == 1 and len(t) >= 16
    if not enough or not np.allclose(t, np.linspace(t[0], t[-1], len(t)), rtol=0, atol=0.05 * np.ptp(t) / len(t)):
        raise DDTEAError("This needs at least 16 evenly spaced times. Make them with np.linspace.")
    return float(np.ptp(t) / (len(t) - 1))


def power_spectrum(t: ArrayLike, signal: ArrayLike, *, segments: int = 1) -> Spectrum:
    """Welch's estimate along the last axis, from `segments` Hann windows laid end to end and those between them.

    A batch keeps its axes; average the densities over an ensemble. Sample at over twice the gyration frequency.
    """
    require("segments", segments, "a positive whole number", lambda n: (n >= 1) & (n % 1 == 0))
    if np.shape(signal)[-1:] != np.shape(t):
        raise DDTEAError(
            f"The signal's last axis must match the times, but their shapes are {np.shape(signal)} and {np.shape(t)}."
        )
    return Spectrum(
        *scipy.signal.welch(np.asarray(signal, float), 1 / _interval(t), nperseg=max(np.size(t) // segments, 2))
    )


def _require_sampled(path: Trajectory, drive: Drive) -> None:
    """A line above half the sampling rate would appear at another frequency."""
    interval = _interval(path.t)
    gyration = 0.0 if path.phi is None else np.nanmax(np.abs(np.diff(path.phi).mean(axis=-1))) / (2 * np.pi * interval)
    highest = max(gyration, 1 / shortest_period(drive, float(path.t[0]), float(path.t[-1])))
    advice = f"The path's sampling, every {interval:.3g} s, is too coarse for its line at {highest:.4g} Hz"
    if 2 * highest * interval > 1:
        raise DDTEAError(f"{advice}, which would alias. Predict at times at most {0.2 / highest:.2g} s apart.")
    if 4 * gyration * interval > 1:
        warn(f"{advice}: the second harmonic aliases. Predict at times at most {0.2 / highest:.2g} s apart.")


def emission_spectrum(
    model: Model, drive: DriveLike, path: Trajectory, *, load: float = 50.0, segments: int = 1
) -> Spectrum:
    """The power in W/Hz that a `load` in Ω receives behind a bias tee: the spectrum of I δR, times Z/(R + Z)².

    `path` is what `predict` gave for `drive`. The load's own current is taken not to act on the core.
    """
    require("load", load, "a positive resistance in ohms", lambda z: z > 0)
    amperes, ohms = np.array(read_out(model, drive, path)[1:], float)
    require_junction(model.device)
    _require_sampled(path, as_drive(drive))
    mean = ohms.mean(axis=-1, keepdims=True)
    source = amperes * (ohms - mean)
    return power_spectrum(path.t, source * np.sqrt(load) / (mean + load), segments=segments)


def _phase_deviation(path: Trajectory, skip: float) -> tuple[np.ndarray, np.ndarray]:
    """The times after `skip`, and each member's phase less the ensemble's mean rotation."""
    require_kind("path", path, Trajectory)
    path = jax.device_get(path)
    if np.any(path.status):
        raise DDTEAError(
            f"{np.count_nonzero(path.status)} members of the ensemble ended early. "
            "Lower the current or the temperature."
        )
    t = np.asarray(path.t, float)
    keep = t >= t[0] + skip
    _interval(t := t[keep])
    phi = np.asarray(path.phi, float).reshape(-1, len(keep))[:, keep]
    return t, phi - np.mean(phi[:, -1] - phi[:, 0]) * (t - t[0]) / np.ptp(t)


def phase_noise(path: Trajectory, *, skip: float = 0.0, segments: int = 1) -> Spectrum:
    """S_φ in rad²/Hz against the offset frequency, averaged over the batch, after the first `skip` seconds.

    The single-sideband noise in dBc/Hz is 10 log₁₀(S_φ/2). The spectrum is taken of the phase's increments, since a
    random walk's own would leak.
    """
    t, deviation = _phase_deviation(path, skip)
    dt = _interval(t)
    f, density = scipy.signal.welch(np.diff(deviation), 1 / dt, nperseg=max((len(t) - 1) // segments, 4), detrend=False)
    return Spectrum(f[1:-1], density.mean(axis=0)[1:-1] / (2 * np.sin(np.pi * f[1:-1] * dt)) ** 2)


def linewidth(path: Trajectory, *, skip: float = 0.0, lag: float | None = None) -> float:
    """The full width at half maximum in Hz, from the phase's diffusion in a batch of like oscillators.

    The variance of φ(t + τ) − φ(t) grows as 2π Δf τ once τ is well above the orbit's relaxation time. Its slope is
    taken between τ = `lag` and twice that; by default `lag` is a tenth of the record.
    """
    t, deviation = _phase_deviation(path, skip)
    dt = _interval(t)
    steps = len(t) // 10 if lag is None else round(lag / dt)
    if not 1 <= steps <= len(t) // 3:
        raise DDTEAError(
            f"lag must lie between the output interval, {dt:.3g} s, and a third of the record, but is {lag:.3g} s."
        )
    short, long = (np.mean((deviation[:, n:] - deviation[:, :-n]) ** 2) for n in (steps, 2 * steps))
    return float((long - short) / (2 * np.pi * steps * dt))
