"""The numbers that the paper quotes, from our runs."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import ddtea_jax as dd

from .runs import ensure_model, ensure_run

NAMES = ("G", "D_rr", "D_phiphi", "k0", "kappa_oe", "kappa_st")


def coefficient_figures(model: dd.Model) -> dict[str, Any]:
    s_max = float(model.s_max)
    s = np.linspace(0, s_max, 100)
    return {
        "s_max": s_max,
        "last orbit": float(model.evidence.samples["s"].max()),
        "change over the range": {
            name: float(getattr(model, name)(s_max) / getattr(model, name)(0) - 1) for name in NAMES
        },
        "R2": model.evidence.r_squared,
        "kappa_st off the analytic value": float(
            np.abs(model.kappa_st(s) / dd.conventional_model(model).kappa_st(s) - 1).max()
        ),
        "checks": model.evidence.checks,
    }


def ramp_against_sweep(folder: Path, backend: str) -> dict[str, Any]:
    ramp_run, sweep_run = (ensure_run(folder, name, backend) for name in ("ramp_50", "sweep_50"))
    ramp, sweep = (ensure_model(folder, name, [name], backend) for name in ("ramp_50", "sweep_50"))
    with warnings.catch_warnings(action="ignore", category=dd.DDTEAWarning):
        literal = ensure_model(folder, "ramp_50_paper_method", ["ramp_50"], backend, method="paper", strict=False)
    s = np.linspace(0.05, 0.75, 71)
    return {
        "largest difference up to s = 0.75": {
            name: float(np.abs(getattr(sweep, name)(s) / getattr(ramp, name)(s) - 1).max()) for name in NAMES
        },
        "ramp": f"{ramp_run}, ending at J = {ramp_run.table['J'][-1]:.4g}; {ramp}",
        "sweep": f"{sweep_run}; {sweep}",
        "share of the cost": float(sweep_run.t[-1] / ramp_run.t[-1]),
        "the paper's method on the ramp": coefficient_figures(literal),
    }


def interpolator_search(folder: Path, backend: str) -> dict[str, Any]:
    path = folder / "interpolators.json"
    if not path.exists():
        run = ensure_run(folder, "sweep_100", backend)
        search = dd.select_interpolator(run, symmetry=False)
        # The search drops candidates early, so each family's best and the paper's choice meet again on equal terms.
        families = {getattr(trial.interpolator, "kernel", None): trial.interpolator for trial in search.trials[::-1]}
        final = dd.select_interpolator(run, symmetry=False, candidates=[*families.values(), dd.RBF()], halving=False)
        found = {
            "winners for mx, my and mz": [str(one) for one in search.best],
            "RMS errors": {str(trial.interpolator): trial.errors for trial in final.trials},
        }
        path.write_text(json.dumps(found))
    return dict(json.loads(path.read_text()))
