import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ddtea_jax as dd
from ddtea_jax.micromagnetics.demag import demag_tensor
from ddtea_jax.micromagnetics.initial import descend
from ddtea_jax.micromagnetics.jax_backend import JaxBackend
from ddtea_jax.micromagnetics.llg import LLG
from ddtea_jax.support.constants import BOLTZMANN, GAMMA, MU0
from ddtea_jax.textures.vortex import two_vortex_ansatz

from .conftest import SMALL, approx


def box(cells, size):
    return dd.Grid(np.ones(cells[::-1], bool), size)


def uniform(grid, direction):
    return np.multiply.outer(np.array(direction) / np.linalg.norm(direction), grid.mask)


def demag_field(grid, m):
    return jax.jit(lambda llg, m: llg.layout.unflatten(llg.demag_field(llg.layout.flatten(m))))(LLG(SMALL, grid), m)


@pytest.mark.parametrize("layers", [2, 5])
def test_a_cube_has_a_demagnetising_factor_of_a_third(layers):
    grid = box((8, 6, layers), (24e-9 / 8, 24e-9 / 6, 24e-9 / layers))
    direction = np.array([1, 2, 2]) / 3
    np.testing.assert_allclose(
        demag_field(grid, uniform(grid, direction)).mean(axis=(1, 2, 3)), -direction / 3, atol=1e-6
    )


@pytest.mark.parametrize("layers", [1, 2, 3])
def test_the_fft_equals_the_direct_sum(layers):
    grid = box((5, 4, layers), (2e-9, 3e-9, 4e-9))
    m = np.random.default_rng(0).normal(size=(3, layers, 4, 5))
    z, y, x = (
        index[..., None, None, None] - index + n - 1
        for index, n in zip(np.indices(m.shape[1:]), m.shape[1:], strict=True)
    )
    direct = [-sum(np.tensordot(demag_tensor(grid, a, b)[z, y, x], m[b], 3) for b in range(3)) for a in range(3)]
    np.testing.assert_allclose(demag_field(grid, m), direct, atol=2e-6)


@pytest.mark.parametrize("cells", [12, 30])  # Newell's formulas, and the dipole sum beyond them
def test_distant_cells_act_as_dipoles(cells):
    grid = box((cells, 8, 4), (1e-9, 1e-9, 1e-9))
    r = np.array([cells - 1, 7, 3])
    tensor = [[demag_tensor(grid, a, b)[-1, -1, -1] for b in range(3)] for a in range(3)]
    np.testing.assert_allclose(
        tensor, (np.eye(3) * (r @ r) - 3 * np.outer(r, r)) / (4 * np.pi * (r @ r) ** 2.5), rtol=2e-4
    )


@pytest.mark.slow
def test_standard_problem_4():
    """Field 1 of µMAG's problem. The figures are from mumax3's test suite and from magnum.np 2.2, on this mesh."""
    device = SMALL.replace(exchange_stiffness=1.3e-11, damping=0.02, thickness=3e-9)
    grid = box((128, 32, 1), (500e-9 / 128, 125e-9 / 32, 3e-9))
    relaxed = descend(LLG(device, grid), uniform(grid, (1, 0.1, 0)), 1200.0)
    np.testing.assert_allclose(relaxed.mean(axis=(1, 2, 3)), [0.96697, 0.12527, 0], atol=1e-3)
    frames = JaxBackend(device, grid, dd.Drive(bx=-24.6e-3, by=4.3e-3), {"m": relaxed}).advance(0, 100)
    mean = np.mean(frames.m, axis=(2, 3, 4))
    assert mean[12, 0] > 0 > mean[13, 0]  # the published solutions cross zero between 0.13 and 0.14 ns
    np.testing.assert_allclose(mean[-1], [-0.984093, 0.131195, 0.042949], atol=1e-4)  # magnum.np, with our γ
    # mumax3's ⟨my⟩ is 0.005 from both. It is still ringing, and moves that far in under a picosecond.
    assert np.all(np.abs(mean[-1] - np.array([-0.98461, 0.12604, 0.04327])) < np.array([1e-3, 1e-2, 1e-3]))


def test_switching_with_lambda_and_a_field_like_torque():
    """The figure is from mumax3's test suite, which verified it against OOMMF."""
    angle = np.radians(20)
    grid = box((64, 32, 1), (2.5e-9, 2.5e-9, 5e-9))
    device = SMALL.replace(
        exchange_stiffness=1.3e-11,
        thickness=5e-9,
        spin_polarization=0.5669,
        slonczewski_lambda=2,
        epsilon_prime=1,
        polarizer=(np.cos(angle), np.sin(angle), 0),
    )
    frames = JaxBackend(device, grid, dd.Drive(-6e-3 / (160e-9 * 80e-9)), {"m": uniform(grid, (1, 0, 0))}).advance(
        0, 50
    )
    assert frames.m[-1, 0].mean() == approx(-0.95384, abs=1e-3)


def test_a_macrospin_follows_gilberts_equation_under_drives_that_vary():
    device = SMALL.replace(damping=0.05, slonczewski_lambda=1.7, epsilon_prime=0.1, polarizer=(0.6, 0, 0.8))
    grid = box((1, 1, 1), (1e-8,) * 3)
    p = np.array([0.6, 0, 0.8])
    drive = dd.Drive(dd.Sine(0, 1e12, 4e9), by=dd.Ramp(0, 0.2, 1e-9), bz=0.1)

    def gilbert(t, m):
        beta = 1e12 * np.sin(8e9 * np.pi * t) * 1.054571817e-34 / (1.602176634e-19 * 8e5 * 1e-8)
        epsilon = 0.2 * 1.7**2 / (1.7**2 + 1 + (1.7**2 - 1) * m @ p)
        torque = -np.cross(m, [0, 0.2e9 * t, 0.1]) + beta * (
            epsilon * np.cross(m, np.cross(p, m)) - 0.1 * np.cross(m, p)
        )
        return np.linalg.solve(np.eye(3) - 0.05 * np.cross(m, np.eye(3)).T, GAMMA * torque)

    frames = JaxBackend(device, grid, drive, {"m": uniform(grid, (1, 0, 0))}).advance(0, 50)
    exact = solve_ivp(gilbert, (0, 0.5e-9), [1, 0, 0], rtol=1e-9, atol=1e-9).y[:, -1]
    np.testing.assert_allclose(frames.m[-1].ravel(), exact, atol=2e-4)


def test_the_oersted_energy_of_a_centred_vortex():
    device = dd.Device.permalloy_disc(oersted=True)
    current = 1e11
    frame = JaxBackend(
        device, device.grid, dd.Drive(current), {"m": two_vortex_ansatz(device, device.grid, 0, 1, 1)}
    ).observe(0)
    assert frame.energies[0, 3] == approx(-np.pi / 3 * MU0 * 8e5 * current * 100e-9**3 * 10e-9, rel=0.015)


def test_a_thermal_macrospin_follows_langevins_function():
    grid = box((1, 1, 1), (3e-9,) * 3)
    field = 0.4
    temperature = 300
    solver = JaxBackend(
        SMALL.replace(damping=0.5), grid, dd.Drive(bz=field), {"m": uniform(grid, (0, 0, 1))}, temperature=temperature
    )
    x = 8e5 * 27e-27 * field / (BOLTZMANN * temperature)
    assert solver.advance(0, 20_000).m[:, 2].mean() == approx(1 / np.tanh(x) - 1 / x, abs=0.02)


@pytest.mark.parametrize("duration", [5e-9, pytest.param(100e-9, marks=pytest.mark.slow)])
def test_the_solver_follows_oommf(shared, duration):
    device, drive, _ = dd.load_config(shared / "oommf" / "device.toml")
    run = dd.simulate(
        device, drive, duration=duration, initial=shared / "oommf" / "sweep_start.ovf", snapshot_spacing=None
    )
    track = dd.load_track(shared / "oommf" / "sweep_track.csv")
    rows = np.rint(track.t[track.t <= duration] / 1e-11).astype(int)
    ours = (run.table["x"] + 1j * run.table["y"])[rows]
    theirs = (track.x + 1j * track.y)[: len(rows)]
    assert np.abs(np.abs(ours) - np.abs(theirs)).max() < 1e-3 * device.radius
    assert np.abs(np.angle(ours / theirs)).max() < 0.02
