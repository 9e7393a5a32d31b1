"""A model against a micromagnetic run that it has not seen."""

import dataclasses
import functools
import warnings

import numpy as np

from ..devices.torques import is_tilted
from ..drives.drive import Drive, sample_drive, waveforms_of
from ..drives.sequence import Sequence
from ..drives.waveforms import Sine, Triangle, Waveform
from ..extraction.checks.tangency import outside_the_tangents
from ..micromagnetics.run import Run, Track
from ..support.errors import DDTEAError, DDTEAWarning, require, require_kind, warn
from ..textures.vortex import Vortex
from ..thiele.conventional import conventional_model, has_textbook_model
from ..thiele.model import Model, SignOptions
from ..thiele.status import Status
from .comparison import EndsAtOnce, compared
from .diagnosis import Case, known_differences, likely_cause
from .scores import Validation, misfit

_SMALL_BZ = 1e-3  # T
_MUCH_OUTSIDE = 0.15
_FAR_OFF = 0.1  # the error in s above which a cause is sought, whatever the verdict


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
        return likely_cause(model, case, run, lambda trial: misfit(compared(model, trial, rows)), misfit(result))

    try:
        result = compared(model, case, rows)
    except EndsAtOnce as error:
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
