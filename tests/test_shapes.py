"""Dots without the disc's symmetry."""

import jax
import numpy as np
import pytest

import ddtea_jax as dd
from ddtea_jax.micromagnetics.run import COLUMNS
from ddtea_jax.support.constants import MU0
from ddtea_jax.textures.vortex import two_vortex_ansatz

from .conftest import DATA, SMALL, approx
from .references import oommf_track

TIMES = np.linspace(0, 100e-9, 21)


@pytest.fixture(scope="module")
def ellipse():
    """The model of our solver's sweep of the ellipse that OOMMF ran."""
    return dd.load_model(DATA / "ellipse_v2.json")


def test_the_ellipse_follows_oommf(ellipse):
    result = dd.validate(ellipse, oommf_track("ellipse"))
    assert result.status == dd.Status.OK and result.error_s < 0.005 and result.error_f < 0.001


@pytest.mark.slow
def test_the_steady_orbit_is_where_a_prediction_ends(ellipse):
    path = dd.predict(ellipse, -7.5e10, np.linspace(0, 1e-6, 20001), s0=0.3, step=0.05e-9)
    frequency = np.polyfit(path.t[-4000:], path.phi[-4000:], 1)[0] / (2 * np.pi)
    assert ellipse.steady_state(-7.5e10).frequency == approx(frequency, rel=1e-3)


def test_fixed_and_adaptive_steps_agree_and_gradients_match_differences(ellipse):
    def end(scale):
        return dd.predict(ellipse, -7e10 * scale, TIMES, s0=0.3, step=0.02e-9).s[-1]

    both = jax.jit(jax.value_and_grad(end))
    assert both(1.0)[0] == approx(dd.predict(ellipse, -7e10, TIMES, s0=0.3).s[-1], rel=1e-4)
    assert both(1.0)[1] == approx((both(1.001)[0] - both(0.999)[0]) / 0.002, rel=1e-3)


@pytest.mark.slow
def test_the_report_draws_the_maps(ellipse, tmp_path):
    dd.plot.write_report(ellipse, tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size > 50_000


def test_a_start_beyond_the_data_is_refused(ellipse):
    with pytest.raises(dd.DDTEAError, match="cover"):
        dd.predict(ellipse, 0.0, TIMES, s0=0.8, phi0=np.pi / 2)


@pytest.mark.parametrize(("cut", "said"), [(np.s_[10:13, 10:13], "hole"), (np.s_[:, 11:13], "pieces")])
def test_a_mask_must_be_one_whole_piece(cut, said):
    mask = np.ones((24, 24), bool)
    mask[cut] = False
    with pytest.raises(dd.DDTEAError, match=said):
        SMALL.replace(shape="mask", size=(96e-9, 96e-9), mask=mask)


def test_grains_are_seeded():
    first, again, other = (SMALL.with_grains(20e-9, saturation_magnetization=0.03, seed=seed) for seed in (1, 1, 2))
    assert first.variations == again.variations != other.variations


@pytest.mark.slow
def test_the_solver_follows_oommf_in_an_ellipse(shared):
    device = dd.load_config(shared / "devices" / "ellipse.toml").device
    track = dd.load_track(shared / "devices" / "ellipse_track.csv")
    run = dd.simulate(device, track.drive, duration=50e-9, initial=shared / "devices" / "ellipse_start.ovf")
    z = (run.table["x"] + 1j * run.table["y"])[::4]
    assert np.abs(z - (track.x + 1j * track.y)[: len(z)]).max() < 0.1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("device", "limits"),
    [
        (dd.Device.permalloy_disc(bias_field=(0.015, 0, 0)), (0.007, 0.0015)),
        (dd.Device.permalloy_disc().with_grains(20e-9, saturation_magnetization=0.03, seed=1), (0.02, 0.003)),
    ],
)
def test_a_biased_and_a_granular_disc_follow_the_solver(device, limits):
    unseen = dd.simulate(device, dd.Sine(-7e10, 1.2e10, 8e6), duration=150e-9, s0=0.35, snapshot_spacing=None)
    print(result := dd.validate(dd.extract(dd.simulate(device)), unseen))
    assert result.error_s < limits[0] and result.error_f < limits[1]


def test_the_polynomials_of_a_model_with_maps_are_its_means_over_an_orbit(ellipse):
    times = np.linspace(0, 4e-9, 201)
    free = ellipse.rescaled(damping=1e-5)
    path = dd.predict(free, 0.0, times, s0=0.4, step=0.02e-9)
    period, turn = np.interp(2 * np.pi, path.phi, times), path.phi <= 2 * np.pi
    s = np.sqrt(
        np.mean(np.interp(np.linspace(0, 2 * np.pi, 400), path.phi, path.s) ** 2)
    )  # of the circle of equal area
    assert -ellipse.k0(s) / ellipse.G(s) == approx(2 * np.pi / period, rel=1e-3)
    swings = [np.ptp(dd.magnetoresistance(free, path, p)[turn]) / 2 for p in np.eye(2)]
    assert -s * ellipse.m_phi(s) == approx(np.mean(swings), rel=0.03)


def test_the_integrals_of_another_shape_have_its_own_oersted_field():
    """Inside an elliptic wire of half axes a and b, B = μ0 J (−a y, b x)/(a + b)."""
    device = SMALL.replace(shape="ellipse", size=(128e-9, 72e-9), cells=(32, 18, 1))
    grid, centres = device.grid, (np.mgrid[-4:5, -4:5].reshape(2, -1).T * 0.04) @ [1, 1j]
    snapshots = np.array([two_vortex_ansatz(device, grid, z, 1, 1) for z in centres], np.float32)
    table = dict.fromkeys(COLUMNS, np.zeros(81)) | {"polarity": np.ones(81), "chirality": np.ones(81)}
    table |= {"t": np.arange(81) * 1e-11, "x": centres.real * device.radius, "y": centres.imag * device.radius}
    manifold = dd.Manifold.from_run(
        dd.Run(device, grid, table, snapshots, np.arange(81), "imported", {}), symmetry=False
    )
    (x, y), (dmx, dmy, _) = grid.positions, manifold.tangents(np.array([0.1, 0.0]))[0]
    integral = np.sum(dmx * -64 * y + dmy * 36 * x) / 100 * grid.cell_volume
    expected = -device.saturation_magnetization * MU0 * integral / device.radius**2
    assert dd.thiele_integrals(manifold, [0.1, 0.0])["s_kappa_oe"] == approx(expected, rel=0.02)
