"""Predictions against SciPy and Numba, all in float64. Ours are plain calls with no setting, as a user makes them."""

import functools
import math
from typing import Any

import jax
import numpy as np

import ddtea_jax as dd
from ddtea_jax.support.constants import BOLTZMANN

from . import peers
from .harness import DATA, best_time, contest, timed

MODEL = peers.plain(dd.load_model("paper"))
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

    def error(y: Any) -> float:
        return np.abs((np.array(y) - exact) * [[1], [0.01]]).max()

    exact, stock = scipy(1e-13), peers.by_diffrax(TABLE, TIMES * 1e9, 0.2, 1e-10)
    result = contest(lambda: s_and_phi(dd.predict(MODEL, SINE, TIMES, s0=0.2)), lambda: scipy(1e-8), error, 1e-6, 30)
    x, y = stock()
    figures = {"stock diffrax's time over ours": best_time(stock) / result["ours"]["seconds"]}
    return result | {"figures": figures | {"its error in s": np.abs(np.hypot(x, y) - exact[0]).max()}}


def gradient() -> dict[str, Any]:
    """Of that trajectory, both under `jit`. The ratio is by the drive's and the material's seven numbers."""

    def loss(drive: dd.Sine, material: dict[str, float], model: dd.Model, **options: str) -> jax.Array:
        return dd.predict(model.rescaled(**material), drive, TIMES, s0=0.2, **options).s.mean()

    arguments = jax.device_put((SINE, {"damping": 0.01, "spin_polarization": 0.2, "stiffness": 1.0}, MODEL))

    def costs(function: Any) -> tuple[float, float]:
        """Seconds to run, and to compile."""
        jax.clear_caches()
        work = functools.partial(jax.jit(function), *arguments)
        first, seconds = timed(work)[0], best_time(work, 10)
        return seconds, first - seconds

    costs(loss)  # which imports diffrax
    forward, ours = np.array(costs(loss)), np.array(costs(jax.grad(loss, (0, 1))))
    figures = {
        "the forward solve, s": forward[0],
        "its compile time, s": forward[1],
        "the gradient's compile time over that": ours[1] / forward[1],
        "by the whole model, in forward solves": costs(jax.grad(loss, 2))[0] / forward[0],
        "the same by checkpoints": costs(jax.grad(functools.partial(loss, adjoint="checkpoint"), 2))[0] / forward[0],
    }
    return {"ratio": ours[0] / forward[0], "figures": figures}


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
    """A dot with maps, for 1 µs, against RK4 in Numba. The error is the largest in X or Y, in radii."""
    model, times = dd.load_model(DATA / "ellipse_v2.json"), TIMES / 5
    drive = dd.Sine(-7e10, 1e10, 5e6)

    maps = peers.map_table(model)

    def numba(substeps: int) -> np.ndarray:
        return peers.on_maps(
            maps, *model.maps.corner, model.maps.spacing, np.diff(times)[0] * 1e9, len(times), substeps
        )

    def ours() -> tuple[jax.Array, jax.Array]:
        path = dd.predict(model, drive, times, s0=0.2, step=np.diff(times)[0] / 10)
        return path.x / model.device.radius, path.y / model.device.radius

    exact = numba(80)
    return contest(ours, lambda: numba(10), lambda y: np.abs(np.array(y) - exact).max(), 2e-3, 5)
