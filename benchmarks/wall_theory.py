"""The parameters of the one-dimensional wall model, from the energy of its own ansatz. Nothing is fitted to a run.

The ansatz is mz = −tanh((x − X)/Δ), with (mx, my) = sech((x − X)/Δ) (cos φ, sin φ). Its energy is summed on the
device's mesh with the full magnetostatics, so the parameters hold the strip's width, its ends and its cells.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy import constants
from scipy.optimize import minimize_scalar

import ddtea_jax as dd

_SHORTEST_RUN = 10e-12  # s; only its first row is read
_NEEL = (0.0, math.pi)  # the DMI cancels between the two
_BLOCH = (math.pi / 2,)
_PRECESSING = (math.pi / 4, 3 * math.pi / 4)  # these have the means of cos φ and cos² φ over a whole turn


class WallParameters(NamedTuple):
    width: float  # Δ, in m
    anisotropy: float  # the K of the wall's energy 2 K Δ cos² φ, in J/m³
    positions: np.ndarray  # in m
    restoring_field: np.ndarray  # the Hz that the strip's ends exert on a wall at those, in A/m


def wall_energy(device: dd.Device, width: float, position: float, angles: tuple[float, ...]) -> float:
    """The strip's energy over its cross-section, in J/m², averaged over the `angles`."""
    distance = (device.grid.positions[0] - position) / width
    energies = []
    for angle in angles:
        m = np.stack([math.cos(angle) / np.cosh(distance), math.sin(angle) / np.cosh(distance), -np.tanh(distance)])
        run = dd.simulate(device, 0.0, duration=_SHORTEST_RUN, initial=m, texture=dd.Wall(), progress=False)
        energies.append(run.table["E_total"][0])
    return float(np.mean(energies)) / (device.size[1] * device.thickness)


def wall_width(device: dd.Device) -> float:
    """The Δ of least energy, in m."""
    unit = math.sqrt(device.exchange_stiffness / device.anisotropy)

    def energy(ratio: float) -> float:
        return wall_energy(device, ratio * unit, 0.0, _PRECESSING)

    rough = minimize_scalar(energy, bounds=(1, 4), options={"xatol": 0.05}).x

    # The energies are in float32, so their minimum is sharpened by a cubic through those around it.
    ratios = rough * np.linspace(0.85, 1.15, 9)
    cubic = Polynomial.fit(ratios, [energy(ratio) for ratio in ratios], 3)
    return unit * float(minimize_scalar(cubic, bounds=(ratios[0], ratios[-1])).x)


def wall_parameters(device: dd.Device) -> WallParameters:
    """Beyond Walker's field the wall precesses, so Δ and the restoring field come from the mean energy over φ."""
    width = wall_width(device)
    neel = wall_energy(device, width, 0.0, _NEEL)
    bloch = wall_energy(device, width, 0.0, _BLOCH)

    # H = −(dσ/dX) / (2 μ0 Ms), from cell to cell, so that the mesh's ripple drops out.
    centres = device.grid.positions[0, 0, 0]
    positions = centres[np.abs(centres) < device.size[0] / 2 - 1.5 * width]
    energies = [wall_energy(device, width, position, _PRECESSING) for position in positions]
    field = -np.gradient(energies, positions) / (2 * constants.mu_0 * device.saturation_magnetization)
    return WallParameters(width, (neel - bloch) / (2 * width), positions, field)
