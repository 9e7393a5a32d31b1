"""Why a model misses its reference. Signs and inputs are cheap to test, so they are tried before any physics."""

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..devices.device import Device
from ..drives.effective_fields import flows_through
from ..drives.inputs import INPUTS, acting
from ..micromagnetics.run import Run, Track, track_of
from ..support.errors import DDTEAError, DDTEAWarning
from ..thiele.model import Model, SignOptions

_FAR_BETTER = 3  # by this factor a change must lessen the error
_FAIR = 3  # and bring it to this many times a good one
_PRECISE = 0.3  # of a good error; after such a fit no less likely change is tried
_AS_GOOD = 1.5  # changes within this factor of the best cannot be told from it
_NO_PHYSICS = ("ranges", "cells", "resistance", "tmr", "oersted", "shape", "size", "mask")  # or checked elsewhere
_SAME = 2e-3  # relative
_FACTORS = {2.0: "twice", 0.5: "half"}


class Case(NamedTuple):
    """A reference, and the options under which it is predicted."""

    track: Track
    options: SignOptions

    def with_columns(self, **columns: np.ndarray) -> "Case":
        return self._replace(track=track_of(self.track.table | columns))


Trial = tuple[str, Case]  # what would be wrong, and the case with that mended


def _other_signs(case: Case, driven: dict[str, np.ndarray]) -> Iterator[Trial]:
    for name, values in driven.items():
        hint = " A fixed layer below the free layer flips the torque." if name == "J" else ""
        subject = "The current's sign" if name == "J" else f"The sign of {name}"
        yield f"{subject} looks wrong.{hint}", case.with_columns(**{name: -values})


def _other_inputs(model: Model, case: Case, driven: dict[str, np.ndarray]) -> Iterator[Trial]:
    """Each in the place of another one with its unit."""
    table = case.track.table
    for name, values in driven.items():
        for other in model.expansion.inputs:
            if other in INPUTS and other not in driven and INPUTS[other].unit == INPUTS[name].unit:
                hint = " Scripts often write the spin-orbit torque as Slonczewski's." if name == "J" else ""
                for sign, written in ((1, other), (-1, f"−{other}")):
                    moved = {name: 0 * table["t"], other: sign * values}
                    yield f"The reference's {name} looks like the model's {written}.{hint}", case.with_columns(**moved)


def _other_sizes(case: Case, driven: dict[str, np.ndarray]) -> Iterator[Trial]:
    for name, values in driven.items():
        for factor, word in _FACTORS.items():
            hint = " spin_polarization is twice mumax's ε." if (name, factor) == ("J", 2) else ""
            yield f"{name} seems to act with {word} its strength.{hint}", case.with_columns(**{name: factor * values})
        yield f"{name} does not seem to act in the reference.", case.with_columns(**{name: 0 * values})


def _other_options(model: Model, case: Case, run: Run | None) -> Iterator[Trial]:
    """A run knows its texture's signs."""
    track, options = case
    if run is None and "polarity" in model.texture.signs:
        sign = -(options["polarity"] or model.polarity)
        yield f"The polarity looks like {sign:+d}.", Case(track, options | {"polarity": sign})
    if run is None and "chirality" in model.texture.signs:
        sign = -(options["chirality"] or model.chirality)
        yield f"The chirality looks like {sign:+d}.", Case(track, options | {"chirality": sign})
    if track.current.any():
        is_on = model.device.oersted if options["oersted"] is None else options["oersted"]
        state = "no" if is_on else "an"
        yield f"The reference seems to have {state} Oersted field.", Case(track, options | {"oersted": not is_on})


def _other_dmi(device: Device, case: Case) -> Iterator[Trial]:
    """Turning m by π about z flips D, and with it whatever acts in the plane."""
    if not device.dmi:
        return
    table = case.track.table
    negated = ["mx", "my", "Bx", "By", *(() if flows_through(device) else ("Jx", "Jy"))]
    turned = {name: -table[name] for name in negated if name in table}
    turned |= {name: np.angle(-np.exp(1j * table[name])) for name in ("angle", "twist") if name in table}
    yield f"The DMI looks like dmi = {-device.dmi:g}, as Ubermag's D has the other sign.", case.with_columns(**turned)


def _trials(model: Model, case: Case, run: Run | None) -> Iterator[list[Trial]]:
    """In groups, the likelier first."""
    table = acting(case.track.table, model.device)
    driven = {name: values for name, values in table.items() if not INPUTS[name].attribute}
    if model.evidence.provenance.get("method") == "conventional":  # it is so rough that other changes fit by chance
        yield list(_other_signs(case, driven))
        return
    yield [*_other_signs(case, driven), *_other_options(model, case, run), *_other_dmi(model.device, case)]
    yield [*_other_inputs(model, case, driven), *_other_sizes(case, driven)]


def known_differences(model: Model, run: Run) -> list[str]:
    """What the run's device, and its import, tell of themselves."""

    def differs(ours: object, theirs: object) -> bool:
        try:
            return not np.allclose(np.asarray(ours, float), np.asarray(theirs, float), rtol=_SAME, atol=0)
        except (ValueError, TypeError):  # text, or patterns of unlike shapes
            return ours != theirs

    ours, theirs = vars(model.device), vars(run.device)
    names = [name for name in ours if name not in _NO_PHYSICS and differs(ours[name], theirs[name])]
    sentences = [f"The run's device differs from the model's in {', '.join(names)}."] if names else []
    if temperature := run.provenance.get("temperature"):
        sentences.append(f"The run is at {temperature:g} K, and the prediction has no noise.")
    return [*sentences, *run.provenance.get("differences", ())]


def likely_cause(
    model: Model, case: Case, run: Run | None, misfit_of: Callable[[Case], float], misfit: float
) -> str | None:
    """The change after which the model follows, if there is one. A misfit up to 1 is good."""

    def tried(trial: Case) -> float:
        with warnings.catch_warnings(action="ignore", category=DDTEAWarning):
            try:
                return misfit_of(trial)
            except DDTEAError:  # such as an input beyond the model's range
                return np.inf

    misfits: dict[str, float] = {}
    for group in _trials(model, case, run):
        misfits |= {sentence: tried(trial) for sentence, trial in group}
        best = min(misfits.values(), default=np.inf)
        if best < min(misfit / _FAR_BETTER, _PRECISE):
            break
    if not best < min(misfit / _FAR_BETTER, _FAIR):
        return None
    first, *others = sorted((one for one in misfits if misfits[one] <= _AS_GOOD * best), key=misfits.__getitem__)
    alternatives = [f"Or else: {sentence}" for sentence in others]
    return " ".join([first, "With that changed, the model follows the reference far better.", *alternatives])
