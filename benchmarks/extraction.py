"""All of `extract`, and its integrals alone, against SciPy's RBF with central differences."""

import dataclasses
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy.interpolate import RBFInterpolator

import ddtea_jax as dd
from ddtea_jax.compat.paper import SAMPLE_NAMES
from ddtea_jax.devices.torques import spin_torque_field
from ddtea_jax.extraction.sources.snapshots import integrals_on, polar_sampler_of
from ddtea_jax.manifold.manifold import as_points, core_positions
from ddtea_jax.micromagnetics.run import COLUMNS
from ddtea_jax.support.constants import GAMMA, MU0
from ddtea_jax.textures.vortex import two_vortex_ansatz

from .harness import DATA, contest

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


def by_differences(device: dd.Device, field: Any, points: np.ndarray, h: float = 1e-4) -> np.ndarray:
    """The five integrals at some points, where `field` gives m with the axes (points, 3, cells)."""
    grid = device.grid
    ms = device.saturation_magnetization
    radius = device.radius
    x, y = grid.positions[:, grid.mask]
    radial = points / np.linalg.norm(points, axis=1, keepdims=True)
    m = field(points)
    dr, dphi = ((field(points + h * e) - field(points - h * e)) / (2 * h) for e in (radial, radial[:, ::-1] * [-1, 1]))
    sums = [
        -np.einsum("pcx,pcx->p", m, np.cross(dr, dphi, axis=1)) / GAMMA,
        -device.damping / GAMMA * np.einsum("pcx,pcx->p", dr, dr),
        -device.damping / GAMMA * np.einsum("pcx,pcx->p", dphi, dphi),
        MU0 / 2 * (dr[:, 0] @ y - dr[:, 1] @ x),
        spin_torque_field(device)
        * device.spin_polarization
        / 2
        * np.sum(m[:, 0] * dphi[:, 1] - m[:, 1] * dphi[:, 0], axis=1),
    ]
    return np.array(sums).T * ms * grid.cell_volume / radius**2


def ours(run: dd.Run) -> np.ndarray:
    manifold, points = dd.Manifold.from_run(run, symmetry=False), as_points(core_positions(run, run.snapshot_rows))
    sampler = polar_sampler_of(manifold)
    values = sampler.values(points, integrals_on(manifold, sampler.projector, points))
    samples = {SAMPLE_NAMES[term]: values[term] for term in values}
    return np.stack([samples[name] for name in NAMES], axis=1)


def by_scipy(run: dd.Run) -> np.ndarray:
    """The five integrals at each snapshot."""
    points, values = as_points(core_positions(run, run.snapshot_rows)), run.snapshots[:, :, run.grid.mask]
    rbf = RBFInterpolator(points, values, kernel="multiquadric", epsilon=10, smoothing=1e-5)
    return np.concatenate([by_differences(run.device, rbf, chunk) for chunk in np.array_split(points, 12)])


def extraction() -> dict[str, Any]:
    """From a simulated sweep. The error is the largest relative one of a coefficient, against OOMMF's sweep's model.

    The peer has no linear response and no checks, and is told the valid range.
    """
    run, exact = dd.simulate(dd.Device.permalloy_disc(), progress=False), dd.load_model(DATA / "oommf_disc.json")
    names, s, inside = [name.removeprefix("s_") for name in (*NAMES, "k0")], np.linspace(0.2, 0.7, 6), run.s <= 0.79

    def peer() -> np.ndarray:
        kept = inside[run.snapshot_rows]
        some = dataclasses.replace(run, snapshots=run.snapshots[kept], snapshot_rows=run.snapshot_rows[kept])
        radii = run.s[some.snapshot_rows]
        samples = by_scipy(some).T / [*[radii**0] * 3, radii * run.chirality, radii]
        fits = [Polynomial.fit(radii**2, y, 4, w=radii) for y in samples]
        energy = Polynomial.fit(run.s[inside] ** 2, run.table["E_total"][inside], 5)
        return np.array([fit(s**2) for fit in (*fits, energy.deriv() * (2 / run.device.radius**2))])

    def values(model: dd.Model) -> np.ndarray:
        return np.array([getattr(model, name)(s) for name in names])

    return contest(
        lambda: values(dd.extract(run, progress=False)),
        peer,
        lambda found: np.abs(found / values(exact) - 1).max(),
        1e-2,
        2,
        peer_compiles=False,
    )


def integrals() -> dict[str, Any]:
    """Alone, on the paper's mesh. The error is a coefficient's largest RMS one, against the closed form."""
    run = spiral_run(3000)
    points = as_points(core_positions(run, run.snapshot_rows))
    mask = run.grid.mask

    checked = np.arange(100, 2500, 40)
    exact = by_differences(
        DEVICE,
        lambda at: np.stack([two_vortex_ansatz(DEVICE, run.grid, complex(*p), 1, 1)[:, mask] for p in at]),
        points[checked],
    )

    def error(result: np.ndarray) -> float:
        return float(np.sqrt(np.mean((result[checked] / exact - 1) ** 2, axis=0)).max())

    return {"ratio": contest(lambda: ours(run), lambda: by_scipy(run), error, 5e-3, 2, peer_compiles=False)["ratio"]}
