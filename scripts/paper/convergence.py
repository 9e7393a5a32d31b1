"""The paper's convergence study (S7): steady orbits at two currents, on finer and finer meshes."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

import ddtea_jax as dd

CURRENTS = (-6.5e10, -9.8e10)  # A/m²
PAPER_SMALL_ORBIT = 0.11  # the start where the model predicts no orbit at all
_STRETCH = 10e-9  # s between looks at the criterion


def revolutions(run: dd.Run) -> np.ndarray:
    """t, s, f and E at each crossing of φ = 0, one row for each."""
    track = run.track
    turns = np.unwrap(np.arctan2(track.y, track.x)) / (2 * np.pi) * run.polarity
    t = np.interp(np.arange(np.floor(turns[0]) + 1, turns[-1]), turns, track.t)
    s, energy = (np.interp(t[1:], run.t, values) for values in (run.s, run.table["E_total"]))
    return np.column_stack([t[1:], s, 1 / np.diff(t), energy])


def first_steady(rows: np.ndarray) -> int | None:
    """The first row at which s, f and E each spread by less than 1e-3 over the last five revolutions."""
    for end in range(5, len(rows) + 1):
        last = rows[end - 5 : end, 1:]
        if np.all(np.ptp(last, axis=0) < 1e-3 * np.mean(np.abs(last), axis=0)):
            return end - 1
    return None


def steady_orbit(
    folder: Path, model: dd.Model, side: int, current: float, oersted: bool, backend: str, longest: float
) -> dict[str, Any]:
    """Start on the model's orbit, and run until the paper's criterion holds, the vortex ends or time is up."""
    with warnings.catch_warnings(action="ignore", category=dd.DDTEAWarning):
        predicted = model.steady_state(current, oersted=oersted)
    device = model.device.replace(cells=(side, side, 2), oersted=oersted)
    path = folder / f"steady_{side}_{abs(current) / 1e10:g}{'_oersted' * oersted}.h5"
    run = dd.load_run(path) if path.exists() else None
    while run is None or (
        run.status in ("completed", "unfinished")
        and run.t[-1] < 0.999 * longest
        and first_steady(revolutions(run)) is None
    ):
        duration = 2 * _STRETCH if run is None else min(run.t[-1] + _STRETCH, longest)
        start = float(predicted.s) or PAPER_SMALL_ORBIT
        run = dd.simulate(
            device, current, duration=duration, s0=start, snapshot_spacing=None, backend=backend, path=path, resume=True
        )

    rows = revolutions(run)
    steady = first_steady(rows)
    result = {"cells": side, "J": current, "oersted": oersted, "duration": float(run.t[-1])}
    result["model_s"] = float(predicted.s) if predicted.status == dd.Status.OK else None
    if run.status in ("expulsion", "core reversal"):
        return result | {"outcome": run.status}
    _, s, f, energy = rows[-1 if steady is None else steady]
    # The criterion can pass while the orbit still creeps, so the creep is reported beside it.
    drift = np.polyfit(rows[-5:, 0], np.log(rows[-5:, 1]), 1)[0]
    return result | {"outcome": "drifting" if steady is None else "steady", "s": s, "f": f, "E": energy, "drift": drift}
