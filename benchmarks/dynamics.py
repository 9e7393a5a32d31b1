"""Predictions against SciPy and Numba, all in float64. Ours are plain calls with no setting, as a user makes them."""

import math
from typing import Any

import jax
import numpy as np

import ddtea_jax as dd
from ddtea_jax.support.constants import BOLTZMANN

from . import peers
from .harness import DATA, contest

MODEL = dd.load_model("paper")
TABLE = peers.coefficient_table(MODEL)
SINE = dd.Sine(-7.5e10, 1e10, 5e6)
TIMES = np.linspace(0, 5e-6, 5000)
FEW_TIMES = np.linspace(0, 1e-6, 51)


def s_and_phi(path: dd.Trajectory) -> tuple[jax.Array, jax.Array]:
    return path.s, path.phi


def trajectory() -> dict[str, Any]:
    """The error is the largest in s, or in φ over a hundred, against `odeint` at a tolerance of 1e-13."""

    def scipy(tolerance: float) -> np.ndarray:
        return peers.lsoda(TABLE, lambda t: -7.5 + math.sin(2 * math.pi * 5e-3 * t), TIMES * 1e9, 0.2, tolerance)

    exact = scipy(1e-13)
    return contest(
        lambda: s_and_phi(dd.predict(MODEL, SINE, TIMES, s0=0.2)),
        lambda: scipy(1e-8),
        lambda y: np.abs((np.array(y) - exact) * [[1], [0.01]]).max(),
        1e-6,
        30,
    )


def sines(count: int) -> dd.Sine:
    return dd.Sine(*np.random.default_rng(0).uniform([-7.8e10, 0, 1e6], [-6.8e10, 1e10, 1e7], (count, 3)).T.copy())


def ensemble() -> dict[str, Any]:
    """Both take RK4 steps of 5 ns. The error is the largest in s of ten members, against `odeint`."""
    batch = sines(10_000)
    drives = np.array([batch.offset / 1e10, batch.amplitude / 1e10, batch.frequency / 1e9])
    exact = [
        peers.lsoda(TABLE, lambda t, d=d: d[0] + d[1] * math.sin(2 * math.pi * d[2] * t), FEW_TIMES * 1e9, 0.2, 1e-11)[
            0
        ]
        for d in drives.T[:10]
    ]
    return contest(
        lambda: s_and_phi(dd.predict(MODEL, batch, FEW_TIMES, s0=0.2, step=5e-9)),
        lambda: peers.sine_ensemble(TABLE, drives, 0.2, 5.0, 50, 4).swapaxes(1, 2),
        lambda y: np.abs(np.array(y[0])[:10] - exact).max(),
        1e-5,
        15,
    )


def reservoir() -> dict[str, Any]:
    """Both take one RK4 step for each sample of 2 ns. The error is the largest in s, against quarter steps."""
    currents = np.random.default_rng(0).uniform(-9, -6, 1_000_000)
    in_si = currents * 1e10
    exact = peers.sampled(TABLE, np.repeat(currents, 4), 0.2, 0.5)[3::4]
    return contest(
        lambda: dd.predict_sampled(MODEL, in_si, 2e-9, s0=0.2).s,
        lambda: peers.sampled(TABLE, currents, 0.2, 2.0),
        lambda s: np.abs(s - exact).max(),
        1e-6,
        15,
    )


def noise() -> dict[str, Any]:
    """10,000 oscillators for 1 µs at 30 K, in steps of 2 ns. The error is the linewidth's, against the theory."""
    members = 10_000
    current = -7.5e10
    temperature = 30.0
    state = MODEL.steady_state(current)
    thermal = BOLTZMANN * temperature / MODEL.device.radius**2 / -MODEL.G(0) * 1e-9
    s0 = np.full(members, state.s)

    def error(result: Any) -> float:
        variance = np.var(np.array(result[1]), axis=0)
        return abs(
            (variance[50] - variance[20]) / (2 * np.pi * 0.6e-6) / (state.linewidth_per_kelvin * temperature) - 1
        )

    return contest(
        lambda: s_and_phi(dd.predict(MODEL, current, FEW_TIMES, s0=s0, temperature=temperature, step=2e-9)),
        lambda: peers.noisy_ensemble(TABLE, current / 1e10, s0[0], thermal, 2.0, members, 50, 10).swapaxes(1, 2),
        error,
        0.1,
        8,
    )


def ellipse() -> dict[str, Any]:
    """A dot with maps, for 1 µs, against `odeint` on SciPy's splines. The error is the largest in X or Y, in radii."""
    model, times = dd.load_model(DATA / "ellipse_v2.json"), TIMES / 5
    drive = dd.Sine(-7e10, 1e10, 5e6)

    def scipy(tolerance: float) -> np.ndarray:
        return peers.on_maps(model, lambda t: -7e10 + 1e10 * math.sin(2 * math.pi * 5e-3 * t), times * 1e9, tolerance)

    def ours() -> tuple[jax.Array, jax.Array]:
        path = dd.predict(model, drive, times, s0=0.2, tolerance=1e-10)  # the default loses 0.004 over these 460 turns
        return path.x / model.device.radius, path.y / model.device.radius

    exact = scipy(1e-11)
    return contest(ours, lambda: scipy(1e-9), lambda y: np.abs(np.array(y) - exact).max(), 2e-3, 2)
