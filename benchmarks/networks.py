"""Dots that couple by their stray fields: against Numba, against micromagnetics, and as their number grows."""

import subprocess
import sys
from typing import Any

import numpy as np

import ddtea_jax as dd
from ddtea_jax.support.constants import TIME_UNIT

from . import lattice_peer
from .harness import DATA, best_time, contest, peak_memory, reset_peak_memory, timed

MODEL = dd.load_model(DATA / "oommf_disc.json")
PITCH, STEP = 350e-9, 0.1e-9


def square_lattice(side: int) -> tuple[dd.Network, np.ndarray, np.ndarray]:
    """With random currents, and a random phase for each core."""
    currents, phases = np.random.default_rng(0).uniform([-7e10, 0], [-6.3e10, 2 * np.pi], (side**2, 2)).T.copy()
    return dd.Network(MODEL, np.mgrid[:side, :side].reshape(2, -1).T * PITCH), currents, phases


def network(duration: float = 200e-9) -> dict[str, Any]:
    """1024 dots. The error is the largest in X or Y at 20 ns, against quarter steps; later the motion is chaotic."""
    (lattice, currents, phases), times = square_lattice(32), np.arange(round(duration / 20e-9) + 1) * 20e-9
    tables, omega = lattice_peer.tables(MODEL, lattice, currents), 2 * np.pi * 460e6 * TIME_UNIT

    def numba(step: float, outputs: int) -> np.ndarray:
        start = 0.3 * np.exp(1j * phases)
        return lattice_peer.lattice(tables, start, omega, step / TIME_UNIT, outputs, round(20e-9 / step)).T

    def ours() -> Any:
        path = dd.predict_network(lattice, currents, times, s0=0.3, phi0=phases, step=0.8 * STEP)  # for equal accuracy
        return (path.x + 1j * path.y) / MODEL.device.radius

    exact = numba(STEP / 4, 1)[:, 1]

    def error(z: Any) -> float:
        return np.abs(z[:, 1] - exact).max() if np.isfinite(z).all() else np.inf

    return contest(ours, lambda: numba(STEP, len(times) - 1), error, 1e-4, 1)


def pair_over_micromagnetics() -> float:
    positions, currents, times = [[-150e-9, 0], [150e-9, 0]], [-7.2e10, -8.2e10], np.linspace(0, 1e-6, 1001)

    def solver(duration: float) -> Any:
        return lambda: dd.simulate_network(MODEL.device, positions, currents, duration=duration, progress=False)[0].x

    pair = dd.Network(MODEL, positions)
    per_microsecond = (best_time(solver(6e-9), 1) - best_time(solver(1e-9), 1)) * 200  # without the relaxation
    return per_microsecond / best_time(lambda: dd.predict_network(pair, currents, times, s0=0.3).s)


def cost(side: int) -> tuple[float, float, float]:
    """Seconds to build a lattice and run it for 50 ns, the MB that this adds, and its truncation."""
    reset_peak_memory()
    before = peak_memory()
    building, (lattice, currents, phases) = timed(lambda: square_lattice(side))
    running = best_time(lambda: dd.predict_network(lattice, currents, [0, 50e-9], s0=0.3, phi0=phases).s, 1)
    return building + running, peak_memory() - before, lattice.truncation


def network_growth() -> dict[str, Any]:
    def in_a_fresh_process(side: int) -> np.ndarray:
        code = f"import jax, {__name__} as own; jax.config.update('jax_enable_x64', True); print(*own.cost({side}))"
        return np.array(subprocess.check_output([sys.executable, "-c", code], text=True).split(), float)

    few, many = map(in_a_fresh_process, (32, 102))
    return {
        "time, 10,404 dots over 1024": many[0] / few[0],
        "memory, 10,404 dots over 1024": many[1] / few[1],
        "a pair's speed over micromagnetics": pair_over_micromagnetics(),
        "memory of 10,404 dots, MB": many[1],
        "share of the coupling left out, 1024 dots": few[2],
        "share of the coupling left out, 10,404 dots": many[2],
    }
