"""A model by `derive`, against the same model by a simulated sweep."""

import warnings
from typing import Any

import numpy as np

import ddtea_jax as dd
from ddtea_jax.micromagnetics.protocols import training_protocol

from .harness import DATA, best_time, contest
from .scaling import solver_seconds


def derive() -> dict[str, Any]:
    """The paper's disc on 4 nm cells. The error is the largest relative one in f(J), against OOMMF's sweep's model."""
    device, currents = dd.Device.permalloy_disc(), np.linspace(-6.5e10, -8e10, 4)
    exact = dd.load_model(DATA / "oommf_disc.json").steady_state(currents).frequency
    return contest(
        lambda: dd.derive(device, progress=False),
        lambda: dd.extract(dd.simulate(device, progress=False), progress=False),
        lambda model: np.abs(model.steady_state(currents).frequency / exact - 1).max(),
        5e-3,
        1,
        peer_compiles=False,
    )


def derive_junction() -> dict[str, float]:
    """The FeB preset, whose sweep is too long to run here: the solver's speed, times the sweep's predicted length.

    That leaves out the probe, the last turns and the extraction, so the ratio is a lower bound.
    """
    device, model = dd.Device.feb_junction(), dd.load_model("feb_junction")
    drive, longest = training_protocol("sweep", device, 1, -1, float(model.critical_currents().onset))
    with warnings.catch_warnings(action="ignore", category=dd.DDTEAWarning):  # a sweep is meant to leave the range
        nanoseconds = float(dd.predict(model, drive, np.linspace(0, longest, 101), s0=0.03).end_time) * 1e9
    ours = best_time(lambda: dd.derive(device, progress=False), 1)
    return {
        "FeB preset, seconds to derive": ours,
        "FeB preset, ns of its sweep": nanoseconds,
        "FeB preset, ratio at least (should reach 30)": nanoseconds * solver_seconds(device, 50) / ours,
    }
