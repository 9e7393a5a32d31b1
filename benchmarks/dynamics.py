"""Predictions against SciPy and Numba, all in float64. Ours run under `jax.jit`, as in any loop that needs speed."""

import math
from typing import Any

import jax
import numpy as np

import ddtea_jax as dd
from ddtea_jax.support.constants import BOLTZMANN

from . import peers
from .harness import contest

MODEL = dd.load_model("paper")
TABLE = peers.coefficient_table(MODEL)
SINE = dd.Sine(-7.5e10, 1e10, 5e6)
TIMES = np.linspace(0, 5e-6, 5000)


def s_and_phi(path: dd.Trajectory) -> tuple[jax.Array, jax.Array]:
    return path.s, path.phi


def trajectory() -> dict[str, Any]:
    """The error is the largest in s, or in φ over a hundred, against DOP853 at a tolerance of 1e-13."""

    def scipy(tolerance: float) -> np.ndarray:
        return peers.dop853(TABLE, lambda t: -7.5 + math.sin(2 * math.pi * 5e-3 * t), TIMES * 1e9, 0.2, tolerance)

    solve = jax.jit(lambda drive: s_and_phi(dd.predict(MODEL, drive, TIMES, s0=0.2, tolerance=1e-8)))
    exact = scipy(1e-13)
    return contest(
        lambda: solve(SINE),
        lambda: scipy(1e-8),
        lambda y: np.abs((np.array(y) - exact) * [[1], [0.01]]).max(),
        1e-5,
        30,
    )


def sine_drives(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform([-7.8, 0, 1e-3], [-6.8, 1, 1e-2], (count, 3))


def ensemble() -> dict[str, Any]:
    """Both take RK4 steps of 5 ns. The error is the largest in s of ten members, against DOP853."""
    drives, times = sine_drives(10_000), np.linspace(0, 1e-6, 51)
    batch = dd.Sine(*(drives * [1e10, 1e10, 1e9]).T)
    angular = drives * [1, 1, 2 * np.pi]
    solve = jax.jit(lambda drive: s_and_phi(dd.predict(MODEL, drive, times, s0=0.2, step=5e-9)))
    exact = [
        peers.dop853(TABLE, lambda t, d=d: d[0] + d[1] * math.sin(d[2] * t), times * 1e9, 0.2, 1e-11)[0]
        for d in angular[:10]
    ]
    return contest(
        lambda: solve(batch),
        lambda: peers.sine_ensemble(TABLE, angular, 0.2, 5.0, 50, 4),
        lambda y: np.abs(np.array(y[0])[:10] - exact).max(),
        1e-5,
        15,
    )


def reservoir() -> dict[str, Any]:
    """Both take one RK4 step for each sample of 2 ns. The error is the largest in s, against quarter steps."""
    currents = np.random.default_rng(0).uniform(-9, -6, 1_000_000)
    solve = jax.jit(lambda j: dd.predict_sampled(MODEL, j, 2e-9, s0=0.2).s)
    on_device = jax.device_put(currents * 1e10)
    exact = peers.sampled(TABLE, np.repeat(currents, 4), 0.2, 0.5)[3::4]
    return contest(
        lambda: solve(on_device),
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
    times = np.linspace(0, 1e-6, 51)
    state = MODEL.steady_state(current)
    thermal = BOLTZMANN * temperature / MODEL.device.radius**2 / -MODEL.G(0) * 1e-9
    solve = jax.jit(lambda s0: s_and_phi(dd.predict(MODEL, current, times, s0=s0, temperature=temperature, step=2e-9)))
    s0 = np.full(members, state.s)

    def error(result: Any) -> float:
        variance = np.var(np.array(result[1]), axis=0)
        return abs(
            (variance[50] - variance[20]) / (2 * np.pi * 0.6e-6) / (state.linewidth_per_kelvin * temperature) - 1
        )

    return contest(
        lambda: solve(s0),
        lambda: peers.noisy_ensemble(TABLE, current / 1e10, s0[0], thermal, 2.0, members, 50, 10),
        error,
        0.1,
        8,
    )
