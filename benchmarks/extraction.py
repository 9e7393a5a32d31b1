"""The coefficients at every snapshot, against SciPy's RBF with central differences."""

from typing import Any

import numpy as np
from scipy.interpolate import RBFInterpolator

import ddtea_jax as dd
from ddtea_jax.devices.device import spin_torque_field
from ddtea_jax.extraction.integrals import sample_integrals
from ddtea_jax.manifold.manifold import as_points, core_positions
from ddtea_jax.micromagnetics.initial import two_vortex_ansatz
from ddtea_jax.micromagnetics.run import COLUMNS
from ddtea_jax.support.constants import GAMMA, MU0

from .harness import contest

DEVICE = dd.Device.permalloy_disc(cells=(100, 100, 2))
NAMES = ("G", "D_rr", "D_phiphi", "s_kappa_oe", "s_kappa_st")


def spiral_run(count: int) -> dd.Run:
    """Closed-form vortices on a sunflower spiral, one for each 4 nm² as in a sweep, so that the truth is known."""
    index, grid = np.arange(count), DEVICE.grid
    positions = np.sqrt((index + 0.5) * 4e-4 / np.pi) * np.exp(2.399963j * index)
    snapshots = np.empty((count, 3, *grid.mask.shape), np.float32)
    for i, position in enumerate(positions):
        snapshots[i] = two_vortex_ansatz(DEVICE, grid, position, 1, 1)
    table = dict.fromkeys(COLUMNS, np.zeros(count)) | dict.fromkeys(("polarity", "chirality"), np.ones(count))
    table |= {"t": index * 1e-11, "x": positions.real * DEVICE.radius, "y": positions.imag * DEVICE.radius}
    return dd.Run(DEVICE, grid, table, snapshots, index, "completed", {})


def by_differences(field: Any, points: np.ndarray, h: float = 1e-4) -> np.ndarray:
    """The five integrals at some points, where `field` gives m with the axes (points, 3, cells)."""
    grid = DEVICE.grid
    ms = DEVICE.saturation_magnetization
    radius = DEVICE.radius
    x, y = grid.positions[:, grid.mask]
    radial = points / np.linalg.norm(points, axis=1, keepdims=True)
    m = field(points)
    dr, dphi = ((field(points + h * e) - field(points - h * e)) / (2 * h) for e in (radial, radial[:, ::-1] * [-1, 1]))
    sums = [
        -np.einsum("pcx,pcx->p", m, np.cross(dr, dphi, axis=1)) / GAMMA,
        -DEVICE.damping / GAMMA * np.einsum("pcx,pcx->p", dr, dr),
        -DEVICE.damping / GAMMA * np.einsum("pcx,pcx->p", dphi, dphi),
        MU0 / 2 * (dr[:, 0] @ y - dr[:, 1] @ x),
        spin_torque_field(DEVICE)
        * DEVICE.spin_polarization
        / 2
        * np.sum(m[:, 0] * dphi[:, 1] - m[:, 1] * dphi[:, 0], axis=1),
    ]
    return np.array(sums).T * ms * grid.cell_volume / radius**2


def ours(run: dd.Run) -> np.ndarray:
    samples = sample_integrals(
        dd.Manifold.from_run(run, symmetry=False), as_points(core_positions(run, run.snapshot_rows))
    )
    return np.stack([samples[name] for name in NAMES], axis=1)


def extraction() -> dict[str, Any]:
    """The error is the largest RMS relative error of a coefficient, against the closed form at 60 inner points."""
    run = spiral_run(3000)
    points = as_points(core_positions(run, run.snapshot_rows))
    mask = run.grid.mask

    def peer() -> np.ndarray:
        rbf = RBFInterpolator(points, run.snapshots[:, :, mask], kernel="multiquadric", epsilon=10, smoothing=1e-5)
        return np.concatenate([by_differences(rbf, chunk) for chunk in np.array_split(points, 12)])

    checked = np.arange(100, 2500, 40)
    exact = by_differences(
        lambda at: np.stack([two_vortex_ansatz(DEVICE, run.grid, complex(*p), 1, 1)[:, mask] for p in at]),
        points[checked],
    )

    def error(result: np.ndarray) -> float:
        return float(np.sqrt(np.mean((result[checked] / exact - 1) ** 2, axis=0)).max())

    return contest(lambda: ours(run), peer, error, 5e-3, 2, peer_compiles=False)
