"""OOMMF's runs and the metric, for the tests and the benchmarks."""

from pathlib import Path

import numpy as np

import ddtea_jax as dd
from ddtea_jax.micromagnetics.orbits import Window, mean_period

# The junction of OOMMF's runs.
JUNCTION = dd.Device(
    radius=100e-9,
    thickness=8e-9,
    saturation_magnetization=1e6,
    exchange_stiffness=1.6e-11,
    damping=0.008,
    anisotropy=1e5,
    spin_polarization=0.5,
    epsilon_prime=0.05,
    polarizer=(0.94, 0, 0.34),
    oersted=True,
    bias_field=(0, 0, 0.3),
    cells=(50, 50, 1),
)


def oommf_track(name):
    """One of OOMMF's runs, with its rows thinned."""
    return dd.load_track(Path(__file__).parent / "data" / "oommf" / f"{name}_track.csv")


def track_errors(t, ours, theirs):
    """In s and f by the usual metric, for complex positions."""
    phases = [np.unwrap(np.angle(z)) for z in (ours, theirs)]
    window = Window(t, mean_period(t, phases[1]))
    pairs = [window.mean(np.abs(z)) for z in (ours, theirs)], [window.rate(phase) for phase in phases]
    return np.array([np.sqrt(np.mean((a - b) ** 2)) / np.mean(np.abs(b)) for a, b in pairs])
