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


_PERMALLOY = dd.Device.permalloy_disc()
_PERPENDICULAR = {"saturation_magnetization": 1e6, "exchange_stiffness": 1.5e-11, "spin_polarization": 0.5}
COBALT = {"saturation_magnetization": 5.8e5, "exchange_stiffness": 15e-12, "anisotropy": 8e5, "thickness": 0.4e-9}
# The devices of the other runs, and two that have no run of OOMMF, each with its texture and signs.
DEVICES = {
    "junction": (JUNCTION, {}),
    "track": (
        dd.Device(
            shape="rectangle",
            size=(200e-9, 50e-9),
            cells=(80, 20, 1),
            dmi=3e-3,
            damping=0.3,
            spin_polarization=0.4,
            nonadiabaticity=0.35,
            ranges={"Jx": (-1e12, 1e12)},
            **COBALT,
        ),
        {"texture": dd.Skyrmion(), "polarity": -1},
    ),
    "breathing": (
        dd.Device(radius=40e-9, cells=(40, 40, 1), dmi=3.3e-3, damping=0.05, ranges={"Bz": (-0.02, 0.02)}, **COBALT),
        {"texture": dd.BreathingSkyrmion(), "polarity": -1},
    ),
    "contact": (_PERMALLOY.replace(oersted=True, contact_radius=68e-9, contact_center=(16e-9, 0)), {}),
    "ellipse": (_PERMALLOY.replace(shape="ellipse", size=(240e-9, 176e-9), cells=(60, 44, 1)), {"polarity": -1}),
    "pulse": (_PERMALLOY.replace(cells=(80, 80, 1)), {}),
    "reversal": (
        _PERMALLOY.replace(radius=120e-9, thickness=20e-9, exchange_stiffness=1.3e-11, cells=(60, 60, 1)),
        {"chirality": 1},
    ),
    "problem5": (
        _PERMALLOY.replace(
            shape="rectangle",
            size=(100e-9, 100e-9),
            cells=(40, 40, 1),
            exchange_stiffness=1.3e-11,
            damping=0.1,
            spin_polarization=1.0,
            nonadiabaticity=0.05,
            ranges={"Jx": (-1.2e12, 1.2e12)},
        ),
        {"chirality": 1},
    ),
    "skyrmion": (
        dd.Device(
            radius=72e-9,
            thickness=1e-9,
            cells=(36, 36, 1),
            damping=0.05,
            anisotropy=7.5e5,
            dmi=1.45e-3,
            polarizer="vortex",
            polarizer_angle=np.pi / 6,
            **_PERPENDICULAR,
        ),
        {"texture": dd.Skyrmion(), "polarity": -1},
    ),
    "wall": (
        dd.Device(
            shape="rectangle",
            size=(256e-9, 40e-9),
            thickness=2e-9,
            cells=(64, 10, 1),
            damping=0.1,
            anisotropy=8e5,
            dmi=0.05e-3,
            nonadiabaticity=0.05,
            ranges={"Bz": (-15e-3, 15e-3), "Jx": (-1.3e12, 1.3e12)},
            **_PERPENDICULAR,
        ),
        {"texture": dd.Wall()},
    ),
}
