"""Coupled oscillators."""

import dataclasses
import shutil

import jax
import numpy as np
import pytest

import ddtea_jax as dd
from ddtea_jax.bases.polynomial import energy_of
from ddtea_jax.circuits import coupled
from ddtea_jax.support.constants import ENERGY_UNIT, MU0

from .conftest import DATA, ROOT, approx
from .references import track_errors

PAIR = np.array([[-150e-9, 0], [150e-9, 0]])


@pytest.fixture(scope="module")
def disc():
    """The model of OOMMF's sweep of the paper's disc."""
    return dd.load_model(DATA / "oommf_disc.json")


@pytest.fixture(scope="module")
def junction():
    return dd.load_model("feb_junction")


def against(network, currents, t, z):
    late = t >= 5e-9
    t, z = t[late], z[:, late] / 100e-9
    path = dd.predict_network(network, currents, t, s0=np.abs(z[:, 0]), phi0=np.angle(z[:, 0]))
    return np.max(
        [track_errors(t, *pair) for pair in zip(np.array(path.s * np.exp(1j * path.phi)), z, strict=True)], axis=0
    )


def test_a_pair_follows_oommf(disc):
    t, _, _, x1, y1, x2, y2 = np.loadtxt(DATA / "oommf" / "pair_track.csv", delimiter=",", skiprows=1).T
    found = against(dd.Network(disc, PAIR), [-7.2e10, -8.2e10], t, np.array([x1 + 1j * y1, x2 + 1j * y2]))
    assert np.all(found < [0.0033, 0.00045])


@pytest.fixture(scope="module")
def close_pair(disc):
    """A gap of 60 nm and opposite polarities, with the solver's times and cores."""
    positions, currents = PAIR * 130 / 150, [-7.2e10, 8.2e10]
    tracks = dd.simulate_network(disc.device, positions, currents, duration=90e-9, polarity=[1, -1])
    z = np.array([track.x + 1j * track.y for track in tracks])
    return dd.Network(disc, positions, polarity=[1, -1]), currents, tracks[0].t, z


unstable = pytest.mark.xfail(
    reason="after 60 ns the locked state is unstable, and magnifies each error", strict=True, raises=AssertionError
)


@pytest.mark.slow
@pytest.mark.parametrize("end", [60e-9, pytest.param(90e-9, marks=unstable)])
def test_a_close_pair_follows_the_solver(close_pair, end):
    network, currents, t, z = close_pair
    assert np.all(against(network, currents, t[t <= end], z[:, t <= end]) < [0.016, 0.0035])


@pytest.mark.slow
def test_the_solver_runs_each_dot_under_its_own_current():
    device = dd.Device.permalloy_disc(radius=48e-9, cells=(24, 24, 1), oersted=True)
    tracks = dd.simulate_network(device, [[0, 0], [400e-9, 0]], [0.0, 3e11], duration=0.5e-9, polarity=[1, -1])
    alone = dd.simulate(device, 3e11, duration=0.5e-9, polarity=-1, s0=0.3)
    np.testing.assert_allclose(tracks[1].x, alone.table["x"], atol=0.2e-9)


@pytest.mark.parametrize("count", [2, 9])  # by the patterns, and as far neighbours
def test_far_apart_the_dots_are_point_dipoles(disc, count):
    distance, cores = 30e-6, np.array([0.5 + 0.1j, -0.2 + 0.3j, *[0] * (count - 2)])
    network = dd.Network(disc, np.outer(np.arange(count), [0.6, 0.8]) * distance, chirality=[1, *[-1] * (count - 1)])
    moment = 8e5 * 1976 * 4e-9 * 4e-9 * 10e-9  # of the mesh's cells
    a, b = moment * disc.m_phi(np.abs(cores[:2])) * 1j * cores[:2] * [1, -1] / (0.6 + 0.8j)
    exact = MU0 / (4 * np.pi * distance**3) * (a.imag * b.imag - 2 * a.real * b.real)
    assert network.dipolar.energy(cores.real, cores.imag) * ENERGY_UNIT == approx(exact, rel=0.01)


def test_opposite_polarities_couple_about_three_times_as_strongly(disc):
    """Abreu Araujo et al., arXiv:1506.01960. Over a turn, the stiffnesses along x and y add, or subtract."""
    dipolar, cores = dd.Network(disc, PAIR).dipolar, np.array([[0.1, 0.1], [0.1, -0.1]])
    xx, yy = (np.subtract(*(dipolar.energy(*np.outer(axis, pair)) for pair in cores)) for axis in np.eye(2))
    assert abs((xx - yy) / (xx + yy)) == approx(3, rel=0.2)


def test_the_forces_are_the_slopes_of_the_energy(disc):
    """On a lattice with near and far pairs, in an applied field."""
    rng, sites = np.random.default_rng(0), np.mgrid[:3, :4].reshape(2, -1).T * 280e-9
    dipolar = dd.Network(disc, sites, polarity=rng.choice([-1, 1], 12)).dipolar
    arguments = *rng.uniform(-0.5, 0.5, (2, 12)), tuple(rng.normal(0, 2e-3, (2, 12)))
    forces, slopes = jax.jit(lambda *at: (dipolar.forces(*at), jax.grad(dipolar.energy, (0, 1))(*at)))(*arguments)
    assert dipolar.far is not None and dipolar.pulls is not None
    np.testing.assert_allclose(forces, np.negative(slopes), rtol=1e-8)


@pytest.mark.slow
def test_with_no_damping_a_pair_keeps_its_energy(disc):
    free = dataclasses.replace(disc, **{name: getattr(disc, name) * 0 for name in ("D_rr", "D_phiphi", "twist_0")})
    network = dd.Network(free, PAIR * 0.87, polarity=[1, -1])
    path = dd.predict_network(network, 0.0, np.linspace(0, 60e-9, 61), s0=np.array([0.5, 0.1]), step=0.05e-9)
    x, y = np.array([path.x, path.y]) / 100e-9
    coupling, s = jax.vmap(network.dipolar.energy, 1)(x, y), np.array(path.s)
    total = np.sum(energy_of(disc.k0, 100e-9)(s), axis=0) + coupling * ENERGY_UNIT
    assert np.ptp(s[1]) > 0.1 and np.ptp(total) < 1e-3 * np.ptp(coupling) * ENERGY_UNIT


@pytest.mark.slow
def test_uncoupled_dots_in_a_batch_are_single_oscillators_and_stop_together(junction):
    times, currents = np.linspace(0, 100e-9, 11), np.array([[-6e10, -7e10], [-6e10, -30e10]])
    drive = dd.Drive(dd.Sine(currents, 1e10, 2e7), bx=2e-4)
    with pytest.warns(dd.DDTEAWarning, match="left its valid range"):
        path = dd.predict_network(dd.Network([junction] * 2), drive, times, s0=0.3, temperature=0.0)
    alone = dd.predict(junction, dd.Drive(dd.Sine(currents[0], 1e10, 2e7), bx=2e-4), times, s0=0.3, step=0.1e-9)
    np.testing.assert_allclose([path.s[0], path.phi[0]], [alone.s, alone.phi], rtol=1e-7)
    assert path.status.tolist() == [[0, 0], [dd.Status.STOPPED, dd.Status.LEFT_RANGE]] and np.isnan(path.s[1, 0, -1])


@pytest.mark.slow
def test_unlike_junctions_each_move_and_sound_as_they_do_alone(disc, junction):
    """They differ in polarity, polariser, its side and the Oersted field. So large a load lets no current pass."""
    device = junction.device.replace(bias_field=(0, 0, -0.3), polarizer=(0, 1, 0), fixed_layer="bottom")
    mirrored = dataclasses.replace(junction, device=device, polarity=-1, m_z=junction.m_z * -1.0)
    models, currents = [disc.with_junction(resistance=80, tmr=0.5), junction, mirrored], [-7e10, -6e10, 2e10]
    times, network = np.linspace(0, 10e-9, 11), dd.Network(models, circuit=dd.Circuit("series", load=1e12))
    path, volts = dd.predict_network(network, currents, times, s0=0.3, step=0.05e-9), 0
    for number, (model, current) in enumerate(zip(models, currents, strict=True)):
        alone = dd.predict(model, current, times, s0=np.array([0.3, 0]), step=0.05e-9)
        np.testing.assert_allclose([path.s[number], path.phi[number]], [alone.s[0], alone.phi[0]], atol=1e-6)
        moving, resting = dd.voltage(model, current, alone)
        volts += moving - resting[0]
    np.testing.assert_allclose(path.voltage, volts, atol=1e-7)
    with pytest.raises(dd.DDTEAError, match="holds for polarity -1 only"):
        dd.Network(models, polarity=1)


def test_a_stack_keeps_each_models_mz_or_refuses(disc):
    up = disc.with_junction(resistance=80, tmr=0.5)
    down = dataclasses.replace(up, polarity=-up.polarity, m_z=up.m_z * -1.0)  # the same dot, from the other run
    assert np.ptp(dd.Model.stack([up, down]).m_z(0.3)) == 0
    with pytest.raises(dd.DDTEAError, match="share their polariser"):
        dd.Model.stack([up, dataclasses.replace(up, device=up.device.replace(polarizer=(0, 0, -1)))])


@pytest.mark.slow
def test_gradients_pass_through_both_couplings_and_the_delay(junction):
    network = dd.Network(junction, PAIR * 1.7, circuit=dd.Circuit("parallel", gain=0.3, delay=2e-9))

    def loss(x):
        path = dd.predict_network(network, [-6e10 * x, dd.Sine(-7e10, 1e10, 2e7)], np.linspace(0, 20e-9, 5), s0=0.4)
        return dd.order_parameter(path).mean() + 1e2 * path.voltage[-1]

    value = jax.jit(jax.value_and_grad(loss))
    assert value(1.0)[1] == approx((value(1 + 1e-6)[0] - value(1 - 1e-6)[0]) / 2e-6, rel=1e-5)


@pytest.mark.slow
def test_two_locked_junctions_have_half_the_linewidth(junction):
    """Lebrun et al., Nat. Commun. 8, 15825. The lone junction has twice the load, and so feels the same feedback."""
    widths, times = [], np.linspace(0, 4e-6, 201)
    for count in (1, 2):
        circuit = dd.Circuit("parallel", load=100 / count, gain=2.0, delay=0.7e-9)
        s0 = np.full((128, count), junction.steady_state(-6.5e10).s)
        network = dd.Network([junction] * count, circuit=circuit)
        path = dd.predict_network(network, -6.5e10, times, s0=s0, temperature=1.0, step=0.25e-9)
        widths.append(dd.linewidth(path, skip=0.4e-6, lag=0.5e-6))
    assert widths[1] / widths[0] == approx(0.5, rel=0.15)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda m: dd.Network(m, PAIR / 2), "Dots 1 and 2 overlap"),
        (lambda m: dd.Network(m, PAIR * 1e9), "in metres"),
        (lambda m: dd.Network(m, PAIR, circuit=dd.Circuit("series")), "no resistance and TMR"),
        (lambda m: dd.Circuit("series", gain=1), "needs a delay"),
        (lambda m: dd.predict_network(dd.Network(m, PAIR), [0.0] * 3, [0, 1e-9]), "each of the 2 dots"),
        (lambda m: dd.export_cell(m.with_junction(resistance=1, tmr=1), "a.cir", name="a\n.end"), "cannot name a cell"),
    ],
)
def test_mistakes(disc, attempt, message):
    with pytest.raises(dd.DDTEAError, match=message):
        attempt(disc)


def test_an_older_model_falls_back_on_its_mean_moment_and_says_so(disc):
    with pytest.warns(dd.DDTEAWarning, match="only its mean moment"):
        old = dd.Network(dd.load_model(ROOT / "examples" / "disc_4nm.json"), 3 * PAIR)
    cores = np.array([0.4, 0.3]), np.array([0.1, 0.0])
    assert old.dipolar.energy(*cores) == approx(dd.Network(disc, 3 * PAIR).dipolar.energy(*cores), rel=0.1)


def test_the_command_follows_its_contract(ddtea, disc, tmp_path):
    shutil.copy(DATA / "oommf_disc.json", tmp_path / "model.json")
    dot = "[[oscillator]]\nmodel = 'model.json'\nposition = [{}, 0]\nstart = [0, 30e-9]\n"
    (tmp_path / "pair.toml").write_text(dot.format(-150e-9) + dot.format(150e-9))
    (tmp_path / "drive.csv").write_text(f"t (ns),J1 (A/m2),I2 (mA)\n0,-7e10,{-8e13 * disc.device.area}\n9,-7e10,0\n")
    assert (
        ddtea("network", tmp_path / "pair.toml", "--drive", tmp_path / "drive.csv", "-o", tmp_path / "out.csv")[0] == 0
    )
    heading, *rows = (tmp_path / "out.csv").read_text().splitlines()
    assert heading == "t (s),J1 (A/m2),J2 (A/m2),x1 (m),y1 (m),x2 (m),y2 (m)" and (tmp_path / "out.png").exists()
    assert np.array(rows[0].split(","), float) == approx([0, -7e10, -8e10, 0, 30e-9, 0, 30e-9], rel=1e-9, abs=1e-20)


def test_an_idle_core_moves_in_its_neighbours_oersted_field(junction):
    """By 3.2 nm, as it does in a uniform field of the wire's strength."""
    times, distance = np.linspace(0, 400e-9, 3), 1.5e-6
    path = dd.predict_network(dd.Network(junction, [[0, 0], [distance, 0]]), [-3e10, 0.0], times, s0=0.0)
    field = MU0 * -3e10 * junction.device.area / (2 * np.pi * distance)
    alone = dd.predict(junction, dd.Drive(0.0, by=field), times, s0=0.0, step=0.1e-9)
    assert path.x[1, -1] == approx(alone.x[-1], rel=0.02) and abs(path.x[1, -1]) == approx(3.2e-9, rel=0.02)


def test_the_papers_disc_couples_by_its_moments_with_no_warning(model, disc):
    cores = np.array([0.4, 0.3]), np.array([0.1, -0.2])
    assert dd.Network(model, PAIR).dipolar.energy(*cores) == approx(
        dd.Network(disc, PAIR).dipolar.energy(*cores), rel=0.03
    )


def test_far_apart_an_ellipse_and_a_disc_are_point_dipoles(disc):
    models, distance = [dd.load_model(DATA / "ellipse_v3.json"), disc], 30e-6
    dipolar, x, y = dd.Network(models, [[0, 0], [distance, 0]]).dipolar, np.array([0.5, 0.1]), np.array([0.2, -0.4])
    volumes = [model.device.grid.mask.sum() * model.device.grid.cell_volume for model in models]
    a = 8e5 * volumes[0] * complex(*(models[0].maps(name, x[0], y[0]) for name in ("m_x", "m_y")))
    b = 8e5 * volumes[1] * disc.m_phi(np.hypot(x[1], y[1])) * 1j * complex(x[1], y[1]) * disc.chirality
    exact = MU0 / (4 * np.pi * distance**3) * (a.imag * b.imag - 2 * a.real * b.real)
    assert dipolar.energy(x, y) * ENERGY_UNIT == approx(exact, rel=0.02)


@pytest.mark.wide
def test_interpolated_stray_fields_give_the_motion_of_exact_ones(disc, monkeypatch):
    """In uneven steps, with opposite polarities."""
    rng, times = np.random.default_rng(0), np.array([0, 1.003e-9, 1.004e-9, 4e-9, 4.02e-9, 10e-9])
    lattice = dd.Network(disc, np.mgrid[:3, :3].reshape(2, -1).T * 300e-9, polarity=rng.choice([-1, 1], 9))
    options, paths = {"s0": 0.3, "phi0": rng.uniform(0, 6, 9)}, []
    for few in (8, 9):
        monkeypatch.setattr(coupled, "_FEW", few)
        paths.append(dd.predict_network(lattice, 0.0, times[: 14 - few], **options))  # another shape compiles anew
    a, b = (np.array([path.x, path.y])[..., :5] for path in paths)
    assert 0 < np.abs(a - b).max() < 1e-4 * disc.device.radius
