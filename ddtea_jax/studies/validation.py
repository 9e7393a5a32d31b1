"""A model against a micromagnetic run that it has not seen."""

import dataclasses
import functools
import warnings
from typing import NamedTuple

import jax
import numpy as np

from ..circuits.junction import observables
from ..devices.torques import is_tilted
from ..drives.drive import Drive, sample_drive, waveforms_of
from ..drives.inputs import INPUTS, acting
from ..drives.sequence import Sequence
from ..drives.waveforms import Sine, Triangle, Waveform
from ..dynamics.predict import predict
from ..dynamics.trajectory import Trajectory
from ..extraction.checks.tangency import outside_the_tangents
from ..micromagnetics.orbits import Window, mean_period, unwrapped_phase
from ..micromagnetics.run import Run, Track, units_of
from ..support.errors import DDTEAError, DDTEAWarning, require, require_kind, warn
from ..textures.texture import Coordinate
from ..textures.vortex import Vortex
from ..thiele.conventional import conventional_model, has_textbook_model
from ..thiele.model import Model, SignOptions, equation_of, free_frequency, prepared
from ..thiele.status import Status
from .diagnosis import Case, known_differences, likely_cause

_SMALL_BZ = 1e-3  # T
_MUCH_OUTSIDE = 0.15
_FAR_OFF = 0.1  # the error in s above which a cause is sought, whatever the verdict
VERDICTS = ("good", "fair", "poor")
# The largest errors that are good, and that are fair.
_LIMITS_OF_MOTION, _LIMITS_OF_S, _LIMITS_OF_F = (0.1, 0.3), (0.05, 0.2), (0.01, 0.05)
_LIMITS_OF_TIME_LEFT_OUT = 0.0, 0.5
_LEAST_MOTION = 1e-3  # in radii or rad; a reference that moves less is at rest


class _EndsAtOnce(DDTEAError):
    """The prediction leaves nothing to score."""


def _percent(share: float) -> str:
    """To two digits, and never as 1e+02."""
    return f"{float(f'{100 * share:.2g}'):g} %"


@dataclasses.dataclass(frozen=True, repr=False)
class Validation:
    """The errors, and the curves behind them.

    Attributes:
        error_s, error_f: the RMSE over the reference's mean absolute value, as fractions. The curves of s and f are
            averaged over one mean gyration period. Where the reference does not circle, they are empty and these NaN.
        status, end_time: how and when the model stopped. It is scored up to then, and its curves are NaN after.
        errors: the RMSE in SI units of each coordinate and observable that the reference has.
        curves: their values in the reference and in the model, at the `times`.
        units: theirs.
        outside_tangents: the share of a run's ∫|ṁ|² dV that lies outside the tangents. It is NaN for a track.
        relative_error: the RMS distance between the two paths, over the RMS swing of the reference's.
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
    errors: dict[str, float]
    times: np.ndarray
    curves: dict[str, tuple[np.ndarray, np.ndarray]]
    units: dict[str, str]
    outside_tangents: float
    relative_error: float = np.nan

    @property
    def verdict(self) -> str:
        """One of "good", "fair" and "poor". An oscillator's phase drifts, so it is enough that its s and f are right.

        A model that ends before its reference does is at best fair, and poor if it ends before half of it.
        """

        def grade(error: float, limits: tuple[float, float]) -> int:
            return sum(not error <= limit for limit in limits)

        of_the_path = grade(self.relative_error, _LIMITS_OF_MOTION)
        of_the_orbit = max(grade(self.error_s, _LIMITS_OF_S), grade(self.error_f, _LIMITS_OF_F))
        return VERDICTS[max(min(of_the_path, of_the_orbit), grade(self._time_left_out, _LIMITS_OF_TIME_LEFT_OUT))]

    @property
    def _time_left_out(self) -> float:
        return 0.0 if self.status == Status.OK else (self.times[-1] - self.end_time) / np.ptp(self.times)

    def __repr__(self) -> str:
        early = (
            ""
            if self.status == Status.OK
            else f", scored until it left its valid range at {self.end_time * 1e9:.1f} ns"
        )
        parts = [f"{100 * self.error_s:.3g} % in s", f"{100 * self.error_f:.3g} % in f"]
        if np.isnan(self.error_s):
            parts = [
                f"{error:.3g}{f' {self.units[name]}'.removesuffix(' 1')} in {name}"
                for name, error in self.errors.items()
            ] + [f"which is {_percent(self.relative_error)} of the motion"]
        outside = (
            ""
            if np.isnan(self.outside_tangents)
            else f"; {_percent(self.outside_tangents)} of ṁ lies outside the tangents"
        )
        return f"{', '.join(parts)}{early}{outside}. The agreement is {self.verdict}"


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
    """Predict a reference from its own drive, starting from its state at t = `skip`, once spin waves have died down.

    A reference that is less than twice that long is scored whole, and one with no coordinates starts from rest. A run
    knows its polarity, chirality and Oersted field. A track's polarity is read from its sense of rotation, and the
    other two are the model's unless they are given. It warns if the result's `verdict` is "poor". It then tries
    each input with the other sign, with a factor of two and as another input, and names the change that fits.
    """
    require_kind("model", model, Model)
    require_kind("reference", reference, Run, Track)
    require("skip", skip, "a time in seconds", lambda t: (t >= 0) & (t < 0.1))
    run, options = None, SignOptions(polarity=polarity, chirality=chirality, oersted=oersted)
    if isinstance(reference, Run):
        _require_same_dot(model, run := reference)
        if "polarity" in model.texture.signs:
            options["polarity"] = polarity or run.polarity
        if "chirality" in model.texture.signs:
            options["chirality"] = chirality or run.chirality
        options["oersted"], reference = run.device.oersted if oersted is None else oersted, run.track
    if "Bz" not in model.expansion.inputs and 0 < (bz := np.abs(reference.field[:, 2]).max()) <= _SMALL_BZ:
        warn(f"The reference's Bz of up to {bz * 1e3:.2g} mT is left out. It shifts the frequency by about 0.1 % a mT.")
        reference = dataclasses.replace(reference, field=reference.field * [1, 1, 0])
    if run and run.provenance.get("moving_window"):  # its ⟨m⟩ is the window's, and not a dot's
        further = {name: values for name, values in reference.further.items() if name not in ("mx", "my", "mz")}
        reference = dataclasses.replace(reference, further=further)
    case, rows = Case(reference, options), _scored_rows(model, reference, skip)

    def cause_of(result: Validation | None) -> str | None:
        return likely_cause(model, case, run, lambda trial: _misfit(_compared(model, trial, rows)), _misfit(result))

    try:
        result = _compared(model, case, rows)
    except _EndsAtOnce as error:
        raise DDTEAError(f"{error} {cause_of(None) or ''}".strip()) from None
    if run is not None:
        scored = slice(np.searchsorted(run.t, result.times[0]), None)
        result = dataclasses.replace(result, outside_tangents=outside_the_tangents(run, model.texture, scored))
    is_much_outside = result.outside_tangents > _MUCH_OUTSIDE
    is_far_off = result.verdict == "poor" or result.error_s > _FAR_OFF or (is_much_outside and result.verdict != "good")
    if cause := cause_of(result) if is_far_off else None:
        warn(cause)
    elif is_much_outside:
        warn(
            f"{result.outside_tangents:.0%} of the run's ṁ lies outside the model's tangents, so a coordinate is "
            "missing: the drive excites a motion that these do not describe. Add spin-wave modes, or choose other "
            "coordinates."
        )
    if is_far_off and run and (differences := known_differences(model, run)):
        warn(" ".join(["The run is not quite what the model describes.", *differences]))
    if result.verdict == "poor":
        advice = "" if cause else " Check the signs, the drive and the coordinates."
        if dataclasses.replace(result, status=Status.OK).verdict != "poor":
            advice = " It agrees for as long as it lasts, so it needs a wider valid range, or a lower drive."
        warn(f"The model does not follow the reference: {result}.{advice}")
    return result


def _misfit(result: Validation | None) -> float:
    """Its error, over the largest that is good. It is infinite for a model that ends before half of the reference."""
    if result is None or result._time_left_out > _LIMITS_OF_TIME_LEFT_OUT[1]:
        return np.inf
    of_the_orbit = np.maximum(result.error_s / _LIMITS_OF_S[0], result.error_f / _LIMITS_OF_F[0])
    return float(np.nan_to_num(np.fmin(result.relative_error / _LIMITS_OF_MOTION[0], of_the_orbit), nan=np.inf))


def _followed(
    model: Model, drive: Drive, t: np.ndarray, start: list[float] | str, options: SignOptions
) -> tuple[Trajectory, dict[str, np.ndarray]]:
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "At t = ", DDTEAWarning)  # an early end is part of the result
        path = predict(model, drive, t, start=start, **options)
        return jax.device_get((path, path.coordinates | observables(model, drive, path)))


def _from_rest(
    model: Model, drive: Drive, table: dict[str, np.ndarray], options: SignOptions
) -> tuple[Trajectory, dict[str, np.ndarray]]:
    """A reference with no coordinates was relaxed in its first field or before that came on. Its first row tells."""
    in_the_field = _followed(model, drive, table["t"], "rest", options)
    if all(
        INPUTS[name].is_current for name in acting({name: values[:1] for name, values in table.items()}, model.device)
    ):
        return in_the_field
    idle = _followed(model, Drive(), table["t"], "rest", options)[0]
    start = [float(idle.coordinates[one.name][0]) for one in model.coordinates]
    without_it = _followed(model, drive, table["t"], start, options)

    def first_miss(followed: tuple[Trajectory, dict[str, np.ndarray]]) -> float:
        scales = {one.name: one.scale(model.device) for one in (*model.coordinates, *model.texture.observables)}
        misses = [
            (ours[0] - table[name][0]) / scales.get(name, 1) for name, ours in followed[1].items() if name in table
        ]
        return float(np.nan_to_num(np.linalg.norm(misses), nan=np.inf))

    return min(in_the_field, without_it, key=first_miss)


def _compared(model: Model, case: Case, rows: np.ndarray) -> Validation:
    """The model's prediction against these rows of a reference."""
    texture, table = model.texture, {name: column[rows] for name, column in case.track.table.items()}
    t, located = table["t"], all(one.name in table for one in texture.coordinates)
    z, options = _orbit(model, table) if located and model.expansion.has_orbits else None, case.options.copy()
    if z is not None and "polarity" in texture.signs:
        options["polarity"] = _polarity(model, t, z, options["polarity"])
    if located:
        start = [table[one.name][0] for one in texture.coordinates]
        path, predicted = _followed(model, case.track.drive, t, start, options)
    else:
        path, predicted = _from_rest(model, case.track.drive, table, options)

    curves = {
        name: (table[name], np.where(path.valid, ours, np.nan)) for name, ours in predicted.items() if name in table
    }
    if not curves:
        raise DDTEAError(f"The reference has none of the model's columns, which are {', '.join(predicted)}.")
    if not np.any(path.valid):
        raise _EndsAtOnce("The reference starts outside the model's valid range, so nothing can be scored.")
    for one in texture.coordinates:
        if one.periodic and one.name in curves:
            curves[one.name] = _alongside(*curves[one.name])
    return Validation(
        **_orbit_scores(model, table, z, path)._asdict(),
        status=Status(int(path.status)),
        end_time=float(path.end_time),
        errors={name: float(np.sqrt(np.nanmean((ours - theirs) ** 2))) for name, (theirs, ours) in curves.items()},
        times=t,
        curves=curves,
        units=units_of(curves, texture),
        outside_tangents=np.nan,
        relative_error=_relative_error(model, curves),
    )


def validate_with_conventional(
    model: Model,
    reference: Run | Track,
    polarity: int | None = None,
    chirality: int | None = None,
    oersted: bool | None = None,
) -> dict[str, Validation]:
    """The model's validation, and the conventional model's if there is one. That this one is poor is no news."""
    scored = functools.partial(validate, reference=reference, polarity=polarity, chirality=chirality, oersted=oersted)
    results = {"DD-TEA": scored(model)}
    if has_textbook_model(model):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The model does not follow|The run is not quite", DDTEAWarning)
            results["conventional"] = scored(conventional_model(model))
    return results


def _relative_error(model: Model, curves: dict[str, tuple[np.ndarray, np.ndarray]]) -> float:
    """Each coordinate counts by how much it changes m, which is √D_ii. With no coordinates the observables count."""
    equation = equation_of(model)
    damping = np.abs(np.diag(np.array(equation.matrix(equation.basis.rest, {}), float)))
    weights = dict(zip(model.texture.coordinates, damping, strict=False))
    columns = [(one, weight) for one, weight in weights.items() if one.name in curves]
    columns = columns or [(Coordinate(name, "1"), 1.0) for name in curves]
    misses, swings = 0.0, 0.0
    for one, weight in columns:
        theirs, ours = (values / one.scale(model.device) for values in curves[one.name])
        swing = max(np.std(theirs[np.isfinite(ours)]), _LEAST_MOTION)
        swings += weight * (min(swing, 1.0) if one.periodic else swing) ** 2  # or many turns would hide all else
        misses += weight * np.nanmean((ours - theirs) ** 2)
    return float(np.sqrt(misses / swings))


def _require_same_dot(model: Model, run: Run) -> None:
    if not run.polarity or run.texture.coordinates[:2] != model.texture.coordinates[:2]:
        raise DDTEAError(f"The reference holds no {model.texture.name} to compare with.")
    if abs(run.device.radius / model.device.radius - 1) > 1e-3:
        raise DDTEAError(
            f"The reference's radius is {run.device.radius:.4g} m, and the model's {model.device.radius:.4g} m. "
            "Use a run of the same dot."
        )


def _scored_rows(model: Model, reference: Track, skip: float) -> np.ndarray:
    table, t = reference.table, reference.t
    # The clock of a run starts at zero, though its first row may come a little later.
    origin = 0.0 if 0 <= t[0] < skip else t[0]
    if t[-1] - origin < 2 * skip or not all(one.name in table for one in model.texture.coordinates):
        skip = 0.0
    rows = t >= origin + skip * (1 - 1e-9)
    if rows.sum() < 8:
        raise DDTEAError(f"The reference is too short: it needs at least 8 rows after its first {skip * 1e9:g} ns.")
    return rows


def _alongside(theirs: np.ndarray, ours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two angles without their jumps, less than half a turn apart."""
    return np.unwrap(theirs), np.unwrap(theirs) + (ours - theirs + np.pi) % (2 * np.pi) - np.pi


def _rest(model: Model) -> complex:
    """An orbit need not enclose the dot's centre, so turns are counted about the resting point."""
    return complex(*equation_of(model).basis.rest[:2])


def _orbit(model: Model, table: dict[str, np.ndarray]) -> np.ndarray | None:
    """X + iY in radii, if that circles at least one and a half times."""
    z, t = (table["x"] + 1j * table["y"]) / model.device.radius, table["t"]
    is_capped = model.s_max >= 1  # the range of a long dot reaches beyond one radius, and s_max does not
    if abs(z[0]) > model.s_max and not is_capped:
        raise DDTEAError(
            f"The reference starts at s = {abs(z[0]):.3g}, beyond the model's s_max = {model.s_max:.3g}. "
            "Are its positions from the disc's centre?"
        )
    return z if _is_sparse(model, t) or np.ptp(np.unwrap(np.angle(z - _rest(model)))) > 3 * np.pi else None


def _is_sparse(model: Model, t: np.ndarray) -> bool:
    """Whether the rows are too far apart to show the sense of rotation."""
    return bool(np.median(np.diff(t)) * np.pi * free_frequency(model) > 1)


def _polarity(model: Model, t: np.ndarray, z: np.ndarray, given: int | None) -> int:
    if _is_sparse(model, t):
        return given or model.polarity
    sense = 1 if np.median(np.angle(z[1:] * z[:-1].conj())) > 0 else -1
    polarity = sense * int(equation_of(model).sense) * model.polarity
    if given == -polarity:
        raise DDTEAError(
            f"The reference turns {'anti' * (sense > 0)}clockwise, so its polarity is {polarity:+d} and not {given:+d}."
        )
    return polarity


class _OrbitScores(NamedTuple):
    """The fields of a `Validation` that only a texture that circles has."""

    error_s: float = np.nan
    error_f: float = np.nan
    t: np.ndarray = np.empty(0)
    current: np.ndarray = np.empty(0)
    reference_s: np.ndarray = np.empty(0)
    reference_f: np.ndarray = np.empty(0)
    model_s: np.ndarray = np.empty(0)
    model_f: np.ndarray = np.empty(0)


def _orbit_scores(model: Model, table: dict[str, np.ndarray], z: np.ndarray | None, path: Trajectory) -> _OrbitScores:
    if z is None:
        return _OrbitScores()
    t, sense = table["t"], float(equation_of(prepared(model, path.polarity)).sense)
    omega = 2 * np.pi * sense * float(free_frequency(model))
    phase, ours = (
        unwrapped_phase(t, position - _rest(model), omega) for position in (z, path.s * np.exp(1j * path.phi))
    )
    window = Window(t, mean_period(t, phase))
    scored = (window.centres + window.period / 2 <= path.end_time) | (path.status == Status.OK)
    if not scored.any():
        raise _EndsAtOnce(
            f"The model leaves its valid range at t = {path.end_time:.4g} s, within the first turn, so nothing can be "
            "scored."
        )
    s, f = window.mean(np.abs(z)), np.abs(window.rate(phase)) / (2 * np.pi)
    model_s, model_f = (
        np.where(scored, x, np.nan) for x in (window.mean(path.s), np.abs(window.rate(ours)) / (2 * np.pi))
    )
    error_s, error_f = [
        float(np.sqrt(np.mean((predicted - theirs)[scored] ** 2)) / np.mean(theirs[scored]))
        for predicted, theirs in ((model_s, s), (model_f, f))
    ]
    current = np.interp(window.centres, t, table["J"])
    return _OrbitScores(error_s, error_f, window.centres, current, s, f, model_s, model_f)


def warn_if_only_damped(model: Model, drive: Drive, times: np.ndarray, polarity: int) -> None:
    """A current that only ever damps the core is nearly always a slip of the sign."""
    if model.texture != Vortex() or len(waveforms_of(drive)) > 1 or is_tilted(model.device):
        return
    pumping = -polarity * np.sign(model.kappa_st(0)) * sample_drive(drive, times)["J"]
    if pumping.any() and np.all(pumping <= 0):
        warn(
            f"The current has the wrong sign to sustain gyration at polarity {polarity:+d}, so the orbit only decays. "
            f"Did you mean --polarity={-polarity}?"
        )
