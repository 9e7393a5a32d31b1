"""A model by `derive`, against the same model by a simulated sweep."""

from typing import Any

import numpy as np

import ddtea_jax as dd

from .harness import DATA, contest


def derive() -> dict[str, Any]:
    """The paper's disc on 4 nm cells. The error is the largest relative one in f(J), against OOMMF's sweep's model."""
    device, currents = dd.Device.permalloy_disc(), np.linspace(-6.5e10, -8e10, 4)
    exact = dd.load_model(DATA / "model_v2.json").steady_state(currents).frequency
    return contest(
        lambda: dd.derive(device, progress=False),
        lambda: dd.extract(dd.simulate(device, progress=False), progress=False),
        lambda model: np.abs(model.steady_state(currents).frequency / exact - 1).max(),
        5e-3,
        1,
    )
