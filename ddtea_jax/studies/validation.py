"""A model against a micromagnetic run that it has not seen."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from ..devices.device import is_tilted
from ..drives.drive import Drive, sample_drive, waveforms_of
from ..drives.waveforms import Sequence, Sine, Triangle, Waveform
from ..dynamics.predict import predict
from ..dynamics.trajectory import Trajectory
from ..micromagnetics.orbits import Window, mean_period, unwrapped_phase
from ..micromagnetics.run import Run, Track
from ..support.errors import DDTEAError, DDTEAWarning, require, require_kind, warn
from ..thiele.model import Model, oscillator_of
from ..thiele.status import Status

_SMALL_BZ = 1e-3  # T


@dataclasses.dataclass(frozen=True, repr=False)
class Validation:
    """The errors, and the curves behind them, each averaged over one mean gyration period.

    Attributes:
        error_s, error_f: the RMSE over the reference's mean absolute value, as fractions.
        status, end_time: how and when the model stopped. It is scored up to then, and its curves are NaN after.
    """

    error_s: float
    error_f: float
    status: Status
    end_time: float
    t: np.ndarray
    current: np.ndarray
    reference_s: np.ndarray
    reference_f: np.ndarray
    model_s: np.ndarray
    model_f: np.ndarray

    def __repr__(self) -> str:
        early = (
            ""
            if self.status == Status.OK
            else f", scored until it left its valid range at {self.end_time * 1e9:.1f} ns"
        )
        return f"{100 * self.error_s:.3g} % in s, {100 * self.error_f:.3g} % in f{early}"


def composite_drive(offset: float = 6e10, scale: float = 1.5e10, duration: float = 400e-9) -> Waveform:
    """J = offset + scale · u(t), a validation drive of the paper's kind; the paper does not give its u(t).

    Here u is one period of a sine between ±2 (35 % of the duration), one of a triangle between ±2 (25 %),
    and steps to 2.2 (27.5 %), −1 (5 %) and 1.5 (7.5 %).
    """
    u = Sequence(
        (Sine(0, 2, 1 / (0.35 * duration)), 0.35 * duration),
        (Triangle(0, 2, 1 / (0.25 * duration)), 0.25 * duration),
        (2.2, 0.275 * duration),
        (-1.0, 0.05 * duration),
        (1.5, 0.075 * duration),
    )
    return offset + scale * u


def validate(
    model: Model,
    reference: Run | Track,
    *,
    polarity: int | None = None,
    chirality: int | None = None,
    oersted: bool | None = None,
    skip: float = 5e-9,
) -> Validation:
    """Predict a reference from its own drive, starting from its core at t = `skip`, once spin waves have died down.

    A run knows its polarity, chirality and Oersted field. A track's polarity is read from its sense of rotation,
    and the other two are the model's unless they are given.
    """
    require_kind("model", model, Model)
    require_kind("reference", reference, Run, Track)
    require("skip", skip, "a time in seconds", lambda t: (t >= 0) & (t < 0.1))
    if isinstance(reference, Run):
        if not reference.polarity:
            raise DDTEAError("The reference holds no vortex to compare with.")
        if abs(reference.device.radius / model.device.radius - 1) > 1e-3:
            raise DDTEAError(
                f"The reference's radius is {reference.device.radius:.4g} m, and the model's "
                f"{model.device.radius:.4g} m. Use a run of the same dot."
            )
        polarity = polarity or reference.polarity
        chirality = chirality or reference.chirality
        oersted = reference.device.oersted if oersted is None else oersted
        reference = reference.track
    if 0 < (bz := np.abs(reference.field[:, 2]).max()) <= _SMALL_BZ:
        warn(f"The reference's Bz of up to {bz * 1e3:.2g} mT is left out. It shifts the frequency by about 0.1 % a mT.")
        reference = dataclasses.replace(reference, field=reference.field * [1, 1, 0])
    # The clock of a run starts at zero, though its first row may come a little later.
    origin = 0.0 if 0 <= reference.t[0] < skip else reference.t[0]
    rows = reference.t >= origin + skip * (1 - 1e-9)
    t = reference.t[rows]
    z = (reference.x + 1j * reference.y)[rows] / model.device.radius
    omega = -model.k0(0) / model.G(0)
    if len(t) < 8 or np.ptp(t) < 4 * np.pi / omega:
        raise DDTEAError(f"The reference is too short: it needs at least two turns after its first {skip * 1e9:g} ns.")
    if abs(z[0]) > model.s_max:
        raise DDTEAError(
            f"The reference starts at s = {abs(z[0]):.3g}, beyond the model's s_max = {model.s_max:.3g}. "
            "Are its positions from the disc's centre?"
        )
    if np.median(np.diff(t)) * omega < 2:  # rows close enough to show the sense of rotation
        sense = 1 if np.median(np.angle(z[1:] * z[:-1].conj())) > 0 else -1
        if polarity == -sense:
            raise DDTEAError(
                f"The reference turns {'anti' * (sense > 0)}clockwise, so its polarity is {sense:+d} and not "
                f"{polarity:+d}."
            )
        polarity = sense
    polarity = polarity or model.polarity

    def follow(track: Track) -> Trajectory:
        with jax.enable_x64(True), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "At t = ", DDTEAWarning)  # an early end is part of the result
            options: dict[str, Any] = {"polarity": polarity, "chirality": chirality, "oersted": oersted}
            return jax.device_get(predict(model, track.drive, t, s0=abs(z[0]), phi0=np.angle(z[0]), **options))

    path = follow(reference)
    if (miss := np.mean(np.abs(path.s - np.abs(z)))) > 0.1 * np.mean(np.abs(z)):
        flipped = follow(dataclasses.replace(reference, current=-reference.current))
        if np.mean(np.abs(flipped.s - np.abs(z))) < miss / 3:
            warn(
                "The current's sign looks wrong: with the other one the model follows the reference far better. "
                "A fixed layer below the free layer flips the torque."
            )
    # An orbit need not enclose the dot's centre, so turns are counted about the resting point.
    rest = complex(*oscillator_of(model).equation().basis.rest)
    phase, ours = (unwrapped_phase(t, own - rest, polarity * omega) for own in (z, path.s * np.exp(1j * path.phi)))
    window = Window(t, mean_period(t, phase))
    status = Status(int(path.status))
    scored = (window.centres + window.period / 2 <= path.end_time) | (status == Status.OK)
    if not scored.any():
        raise DDTEAError(
            f"The model leaves its valid range at t = {path.end_time:.4g} s, within the first turn, so nothing can be "
            "scored."
        )
    s = window.mean(np.abs(z))
    f = np.abs(window.rate(phase)) / (2 * np.pi)
    model_s, model_f = (
        np.where(scored, x, np.nan) for x in (window.mean(path.s), np.abs(window.rate(ours)) / (2 * np.pi))
    )
    errors = [
        float(np.sqrt(np.mean((own - theirs)[scored] ** 2)) / np.mean(theirs[scored]))
        for own, theirs in ((model_s, s), (model_f, f))
    ]
    current = np.interp(window.centres, reference.t, reference.current)
    return Validation(
        errors[0], errors[1], status, float(path.end_time), window.centres, current, s, f, model_s, model_f
    )


def warn_if_only_damped(model: Model, drive: Drive, times: np.ndarray, polarity: int) -> None:
    """A current that only ever damps the core is nearly always a slip of the sign."""
    pumping = -polarity * np.sign(model.kappa_st(0)) * sample_drive(drive, times)[:, 0]
    if pumping.any() and np.all(pumping <= 0) and len(waveforms_of(drive)) == 1 and not is_tilted(model.device):
        warn(
            f"The current has the wrong sign to sustain gyration at polarity {polarity:+d}, so the orbit only decays. "
            f"Did you mean --polarity={-polarity}?"
        )
