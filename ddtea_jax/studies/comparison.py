"""Predicting a reference from its own drive, and measuring how far apart the two are."""

import warnings
from typing import NamedTuple

import jax
import numpy as np

from ..circuits.junction import observables
from ..drives.drive import Drive
from ..drives.inputs import INPUTS, acting
from ..dynamics.predict import predict
from ..dynamics.trajectory import Trajectory
from ..micromagnetics.orbits import Window, mean_period, unwrapped_phase
from ..micromagnetics.run import units_of
from ..support.errors import DDTEAError, DDTEAWarning
from ..textures.texture import Coordinate
from ..thiele.model import Model, SignOptions, equation_of, free_frequency, prepared
from ..thiele.status import Status
from .diagnosis import Case
from .scores import Validation

_LEAST_MOTION = 1e-3  # in radii or rad; a reference that moves less is at rest


class EndsAtOnce(DDTEAError):
    """The prediction leaves nothing to score."""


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


def compared(model: Model, case: Case, rows: np.ndarray) -> Validation:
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
        raise EndsAtOnce("The reference starts outside the model's valid range, so nothing can be scored.")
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
        raise EndsAtOnce(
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
