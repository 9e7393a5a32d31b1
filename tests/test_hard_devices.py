"""Devices that `derive` finds hard: each gives a model that follows the solver, or a message with the true cause."""

import json

import jax.numpy as jnp
import numpy as np
import pytest

import ddtea_jax as dd
from ddtea_jax.extraction.fits.regions import largest_box
from ddtea_jax.extraction.fits.smoothing import Knots

from .conftest import SMALL, approx
from .references import COBALT, DEVICES

SKYRMION = {"texture": dd.Skyrmion(), "polarity": -1}
STRONG_DMI = {"saturation_magnetization": 1.1e6, "exchange_stiffness": 16e-12, "anisotropy": 1.27e6, "dmi": 1.5e-3}


def test_the_largest_box_avoids_holes_and_reaches_across_a_turns_seam():
    good, origin, step = np.ones((11, 8), bool), np.array([0, -np.pi]), np.array([1, np.pi / 4])
    periodic, rest = np.array([False, True]), np.array([5, np.pi])
    good[0, 2] = False
    whole = largest_box(rest, good, origin, step, periodic)
    assert (whole.low[0], whole.high[0]) == (1, 10) and whole.contains(np.array([[5, 0.0], [5, 100.0]])).all()
    good[:, 3:6] = False
    part = largest_box(rest, good, origin, step, periodic)
    assert [part.low[1], part.high[1]] == approx([np.pi / 2, 3 * np.pi / 2])
    angles = np.array([3.0, -3.0, 3.0 + 4 * np.pi, 0.0, -1.5])
    expected = [True, True, True, False, False]
    assert part.contains(np.column_stack([np.full(5, 5), angles])).tolist() == expected
    assert [bool(part.squared_distance([5.0, angle]) <= 1) for angle in angles] == expected
    assert largest_box(np.array([0, np.pi]), good, origin, step, periodic) is None


def test_points_on_two_lines_have_a_spline():
    q = np.reshape(np.meshgrid(np.linspace(0, 1, 30), [0.4, 0.5]), (2, -1)).T
    assert Knots(np.array([[0, 0], [1, 1.0]]), np.full(2, 0.1)).through(q, q[:, 0] ** 2)(q) == approx(
        q[:, 0] ** 2, abs=1e-4
    )


def test_a_lower_penalty_on_the_angle_keeps_a_splines_error_from_becoming_a_slope_along_x():
    limits = np.array([[-1, -np.pi], [1, np.pi]])
    sites = np.random.default_rng(0).uniform(*limits, (50, 2))
    grid = np.stack(np.meshgrid(np.linspace(-0.8, 0.8, 30), np.linspace(-3, 3, 20)), axis=-1)

    def change_along_x(weight):
        knots = Knots(limits, np.array([0.08, 0.4]), np.array([False, True]), np.array([1, weight]))
        spline = knots.through(sites, np.cos(2 * sites[:, 1]))
        return spline(grid.reshape(-1, 2)).reshape(20, 30).std(axis=1).mean()

    assert change_along_x(0.4) < change_along_x(1.0) / 3


@pytest.mark.slow
def test_a_skyrmion_runs_along_the_textbook_track(derived, ddtea, tmp_path):
    (device, options), model = DEVICES["track"], derived("track")
    run = dd.simulate(device, dd.Drive(jx=8e11), duration=1.8e-9, s0=0.0, **options)
    result = dd.validate(model, run, skip=0)
    assert np.ptp(run.table["x"]) > 50e-9 and result.status == dd.Status.OK and result.errors["x"] < 0.15e-9
    assert result.verdict == "good" and model.evidence.checks["solver_error"] < 0.1

    dd.save_model(model, tmp_path / "track.json")
    facts = json.loads(ddtea("info", tmp_path / "track.json", "--json")[1])
    assert np.abs(facts["valid_range"]["x"]).min() > 50e-9 and "critical_currents" not in facts
    assert ddtea("report", tmp_path / "track.json", "-o", tmp_path / "report.html")[0] == 0
    with pytest.raises(dd.DDTEAError, match="needs closed orbits"):
        model.critical_currents()


@pytest.mark.slow
def test_a_skyrmion_runs_along_a_narrow_track_under_a_spin_orbit_torque():
    """For 50 nm the energy is flat to a thousandth of the rise across the track."""
    track = DEVICES["track"][0].replace(size=(160e-9, 40e-9), dmi=3.5e-3, spin_hall_angle=0.1, nonadiabaticity=0)
    track = track.replace(ranges={"Jx": (-1e11, 1e11)})
    run = dd.simulate(track, dd.Drive(jx=5e10), duration=2e-9, s0=0.0, **SKYRMION)
    result = dd.validate(dd.derive(track, **SKYRMION), run, skip=0)
    assert np.ptp(run.table["x"]) > 30e-9 and result.status == dd.Status.OK and result.errors["x"] < 0.15e-9


class HeadToHead(dd.Texture):
    """The angle is that of the whole wire's ⟨m⟩, so holding it tilts the domains and not the wall."""

    name = "head-to-head wall"
    coordinates = (dd.Coordinate("x"), dd.Coordinate("angle", "rad"))

    def guess(self, device, cells, q, signs):
        mx = -jnp.tanh((cells.x - q[0]) * device.radius / 10e-9)
        return mx, jnp.sqrt(1 - mx**2) * np.cos(q[1]), jnp.sqrt(1 - mx**2) * np.sin(q[1])

    def measure(self, device, cells, m):
        return cells.mean(m[0]) * device.size[0] / 2 / device.radius, jnp.arctan2(cells.mean(m[2]), cells.mean(m[1]))

    def limits(self, device):
        return [(-140e-9 / device.radius, 140e-9 / device.radius), (-0.5, 0.5)]


@pytest.mark.wide
def test_a_wrong_model_is_called_wrong_by_derive_and_by_validate():
    stiffer_at_the_ends = np.tile(1 + 0.3 * np.linspace(-0.99, 0.99, 100) ** 2, (5, 1))
    wire = SMALL.replace(shape="rectangle", size=(400e-9, 20e-9), thickness=5e-9, cells=(100, 5, 1), damping=0.02)
    wire = wire.replace(exchange_stiffness=13e-12, variations={"exchange_stiffness": stiffer_at_the_ends})
    with pytest.warns(dd.DDTEAWarning, match="parts from the micromagnetic solver.*coordinates"):
        model = dd.derive(wire, texture=HeadToHead())
    run = dd.simulate(wire, dd.Drive(bx=1e-3), duration=1e-9, texture=HeadToHead())
    with pytest.warns(dd.DDTEAWarning, match="does not follow the reference.*is poor"):
        result = dd.validate(model, run.track)
    assert np.ptp(run.table["x"]) == approx(51e-9, rel=0.05) and model.evidence.checks["solver_error"] > 0.5
    assert result.verdict == "poor" and result.relative_error > 0.5


@pytest.mark.slow
def test_a_wall_that_the_dmi_keeps_from_turning_has_a_model_for_the_angles_that_hold(tmp_path):
    strip = dd.Device(
        shape="rectangle",
        size=(192e-9, 32e-9),
        thickness=0.6e-9,
        cells=(96, 16, 1),
        damping=0.5,
        ranges={"Bz": (-0.02, 0.02)},
        **STRONG_DMI,
    )
    dd.save_model(dd.derive(strip, texture=dd.Wall()), tmp_path / "wall.json")
    model = dd.load_model(tmp_path / "wall.json")
    result = dd.validate(model, dd.simulate(strip, dd.Drive(bz=0.01), duration=2e-9, texture=dd.Wall()))
    assert result.verdict == "good" and result.errors["x"] < 0.1e-9 and np.ptp(result.curves["x"][0]) > 30e-9
    assert dd.predict(model, 0.0, [0, 1e-9], start=(0, np.array([3.0, -3.0]))).valid.all()
    with pytest.raises(dd.DDTEAError, match="start lies outside"):
        dd.predict(model, 0.0, [0, 1e-9], start=(0, 0))


@pytest.mark.slow
def test_a_skyrmion_that_fills_its_dot_has_a_model():
    dot = dd.Device(
        radius=40e-9,
        cells=(40, 40, 1),
        dmi=4.5e-3,
        damping=0.3,
        spin_hall_angle=0.1,
        ranges={"Jx": (-3e11, 3e11)},
        **COBALT,
    )
    run = dd.simulate(dot, dd.Drive(jx=dd.Sine(0, 3e11, 5e8)), duration=2e-9, s0=0.0, **SKYRMION)
    model = dd.derive(dot, **SKYRMION)
    assert dd.validate(model, run.track).relative_error < 0.15
    with pytest.warns(dd.DDTEAWarning, match="no threshold"):
        assert np.isinf(model.critical_currents()).all()


@pytest.mark.wide
def test_the_rim_of_a_small_dot_does_not_spoil_its_inner_orbits():
    """Only six sites lie between the middle and the rim, so a spline that rings there is wrong everywhere."""
    device = dd.Device.permalloy_disc(shape="ellipse", size=(80e-9, 64e-9), thickness=15e-9, cells=(20, 16, 1))
    result = dd.validate(dd.derive(device), dd.simulate(device, 0.0, duration=10e-9, s0=0.3), skip=2e-9)
    assert result.error_s < 0.01 and result.error_f < 0.003


@pytest.mark.slow
def test_bz_shifts_a_coarse_ellipses_frequency_as_a_bias_field_does():
    device = dd.Device.permalloy_disc(shape="ellipse", size=(104e-9, 80e-9), cells=(26, 20, 1))
    model = dd.derive(device.replace(ranges={"Bz": (-0.03, 0.03)}))
    as_an_input = [model.steady_state(dd.Drive(bz=bz)).frequency for bz in (-0.01, 0.01)]
    as_a_bias = [dd.derive(device.replace(bias_field=(0, 0, bz))).steady_state(0.0).frequency for bz in (-0.01, 0.01)]
    assert np.diff(as_an_input) == approx(np.diff(as_a_bias), rel=0.1)


@pytest.mark.slow
def test_a_vortex_in_a_long_rectangle_keeps_its_orbits():
    model = dd.derive(SMALL.replace(shape="rectangle", size=(200e-9, 100e-9), thickness=20e-9, cells=(48, 24, 1)))
    onset, limit = model.critical_currents()
    assert model.steady_state((onset + limit) / 2).s > 0.1


@pytest.mark.parametrize(
    ("device", "options", "message"),
    [
        pytest.param(
            dd.Device(radius=40e-9, cells=(20, 20, 1), dmi=3e-3, damping=0.3, **COBALT),
            SKYRMION,
            r"mesh is too coarse.*cells = \[40, 40, 1\]",
            marks=pytest.mark.wide,
        ),
        pytest.param(
            dd.Device(
                shape="rectangle", size=(512e-9, 48e-9), thickness=0.6e-9, cells=(48, 4, 1), damping=0.5, **STRONG_DMI
            ),
            {"texture": dd.Wall()},
            "mesh is too coarse: m turns by 1[45]",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            dd.Device(radius=40e-9, cells=(20, 20, 1), dmi=1e-3, damping=0.3, **COBALT),
            SKYRMION,
            "no stable skyrmion.*Finer cells do not help",
            marks=pytest.mark.wide,
        ),
    ],
)
def test_a_refusal_blames_the_mesh_only_if_the_mesh_is_to_blame(device, options, message):
    with pytest.raises(dd.DDTEAError, match=message):
        dd.derive(device, **options)
