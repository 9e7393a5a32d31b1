"""Skyrmions and walls, from their coordinates to the command line."""

import json

import jax
import numpy as np
import pytest

import ddtea_jax as dd
from ddtea_jax.devices.layout import Layout
from ddtea_jax.micromagnetics.functional import Functional
from ddtea_jax.support.constants import BOLTZMANN, MU0
from ddtea_jax.textures.texture import first_guess

from .conftest import DATA, SMALL, approx
from .references import DEVICES, oommf_track

STRIP, DOT = DEVICES["wall"][0], DEVICES["skyrmion"][0]
WALL_X, WALL_ANGLE = 1.5 * 1.2e-9, 1.5 * 0.041


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture(scope="module")
def wall():
    return dd.load_model(DATA / "wall_v3.json")


@pytest.mark.parametrize("polarity", [1, -1])
@pytest.mark.parametrize(
    ("texture", "device", "q"),
    [(dd.Wall(), STRIP, [0.7, -2.0]), (dd.Skyrmion(), DOT, [0.1, -0.05]), (dd.BreathingSkyrmion(), DOT, [0.4, 0.3])],
)
def test_a_texture_is_measured_where_it_was_put(texture, device, q, polarity):
    cells = Layout.of(device, device.grid, float)
    m = jax.device_put(first_guess(texture, device, cells, q, {"polarity": polarity}))
    assert texture.measure(device, cells, m) == approx(q, abs=0.02) and texture.polarity(device, cells, m) == polarity
    assert texture.polarity(device, cells, m.at[:2].set(0).at[2].set(cells.inside[0])) == 0


@pytest.mark.parametrize("turns", [1, -1, 2])
def test_the_turning_frame_knows_how_a_texture_winds(turns):
    class Wound(dd.Skyrmion):
        def guess(self, device, cells, q, signs):
            angle = turns * np.arctan2(cells.y, cells.x) + 0.7
            return np.cos(angle), np.sin(angle), 0 * angle

    assert Functional(DOT, DOT.grid, Wound(), float).angular_momentum.winding == turns


@pytest.mark.quick_compilation
def test_the_walls_coefficients_are_the_one_dimensional_models(wall):
    """Beyond Walker's field the angle turns at γB/(1 + α²), and a drift u moves the wall at (1 + αξ) u/(1 + α²)."""
    times, start = np.array([0, 1e-12]), (0.0, np.linspace(-np.pi, np.pi, 16, endpoint=False))
    angles = dd.predict(wall, dd.Drive(bz=np.array([[0.01], [0.0]])), times, start=start).further["angle"]
    rates = (angles[0, :, 1] - angles[1, :, 1]) / 1e-12
    x = dd.predict(wall, dd.Drive(jx=np.array([[1e12], [0.0]])), times, start=start).x
    drift = -0.5 * 9.274e-24 * 1e12 / (1.602e-19 * 1e6 * (1 + 0.05**2))
    drift *= (4 / 7) / np.sinh(4 / 7)  # from central differences on cells of 4 nm, across a wall with Δ = 7 nm
    assert 1 / np.mean(1 / np.abs(rates)) == approx(STRIP.gamma * 0.01 / 1.01, rel=0.015)  # over a whole turn
    assert np.average((x[0] - x[1])[:, 1], weights=1 / rates) / 1e-12 == approx(drift * 1.005 / 1.01, rel=0.015)


@pytest.mark.quick_compilation
def test_the_wall_is_held_by_the_domains_dipoles_and_not_by_the_mesh(wall):
    """Each end's missing dipoles give μ0 Ms h w/(8π d²) at a distance d."""
    fields = np.linspace(-0.4e-3, 0.4e-3, 9)
    x = wall.steady_state(dd.Drive(bz=fields)).centre["x"]
    dipolar = MU0 * 1e6 * 2e-9 * 40e-9 / (8 * np.pi) * ((128e-9 - x) ** -2 - (128e-9 + x) ** -2)
    assert dipolar == approx(fields, abs=0.015e-3)


@pytest.mark.quick_compilation
def test_a_wall_on_the_command_line(ddtea, tmp_path):
    model, track, out = DATA / "wall_v3.json", DATA / "oommf" / "wall_track.csv", tmp_path / "track.csv"
    assert ddtea("predict", model, "--drive", track, "--start=rest", "-o", out)[0] == 0
    ours, theirs = dd.load_track(out).table, oommf_track("wall").table
    gap, twist = ours["x"] - theirs["x"], np.angle(np.exp(1j * (ours["angle"] - theirs["angle"])))
    assert rms(gap) < WALL_X and rms(twist) < 0.07 and np.abs(gap[:200]).max() < 0.3e-9
    assert rms(gap[:350]) < 0.5e-9 and rms(twist[:350]) < 0.03  # until it nears the end, which magnifies any error
    assert ours["mz"] == approx(ours["x"] / 128e-9, abs=1e-3)
    scores = json.loads(ddtea("validate", model, track, "--json")[1])
    assert scores["error_s"] is None and scores["errors"]["x"] < WALL_X and scores["verdict"] == "good"
    facts = json.loads(ddtea("info", model, "--json")[1])
    assert facts["coordinates"] == {"x": "m", "angle": "rad"} and facts["valid_range"]["x"][1] > 100e-9
    assert ddtea("report", model, "--reference", track, "-o", tmp_path / "report.html")[0] == 0
    assert "angle (rad)" in (tmp_path / "report.html").read_text()
    assert ddtea("export", model, "--resistance", 50, "--tmr", 1, "-o", tmp_path / "wall.cir")[0] == 0
    assert "anglepin" in (tmp_path / "wall.cir").read_text()


@pytest.mark.slow
@pytest.mark.quick_compilation
def test_a_wall_has_noise_gradients_steady_states_a_voltage_and_an_end(wall):
    times, junction = np.linspace(0, 120e-9, 4), wall.with_junction(resistance=50, tmr=1)
    drive, slope = dd.Drive(bz=0.1e-3), jax.grad(lambda bz: wall.steady_state(dd.Drive(bz=bz)).centre["x"])(0.0)
    path = dd.predict(wall, drive, times, start=(0, np.pi))
    assert path.x[-1] == approx(wall.steady_state(drive).centre["x"], rel=0.02)
    assert path.x[-1] == approx(0.1e-3 * slope, rel=0.1)
    assert dd.resistance(junction, drive, path)[-1] == approx(50 * (4 / 3) / (1 + path.x[-1] / 128e-9 / 3), rel=1e-3)
    # Equipartition, with the stiffness from the slope: a field pushes with the force 2 Ms B w h.
    noisy = dd.predict(wall, 0.0, times, temperature=np.full(400, 5.0), step=0.05e-9)
    assert np.var(noisy.x[:, 1:]) == approx(BOLTZMANN * 5 * slope / (2e6 * 40e-9 * 2e-9), rel=0.15)
    with pytest.warns(dd.DDTEAWarning, match="left the model's valid range"):
        assert dd.predict(wall, dd.Drive(bz=0.015), 3 * times, start=(0, np.pi)).status == dd.Status.LEFT_RANGE
    with pytest.raises(dd.DDTEAError, match="no orbit"):
        wall.k0(0.1)


def test_a_configuration_names_its_texture(tmp_path):
    head = "[dot]\nradius=5e-8\nthickness=1e-9\n"
    head += "[material]\nsaturation_magnetization=6e5\nexchange_stiffness=1e-11\ndamping=0.1\n"
    (path := tmp_path / "dot.toml").write_text(
        head + '[Skyrmion]\npolarity=-1\ncoordinates="Breathing"\n[range]\nk=[-1,2]'
    )
    device, _, options = dd.load_config(path)
    assert options == {"polarity": -1, "texture": dd.BreathingSkyrmion()} and device.ranges == (("K", (-1, 2)),)
    path.write_text(head + "[wall]\n[vortex]")
    with pytest.raises(dd.DDTEAError, match="one texture"):
        dd.load_config(path)
    with pytest.raises(dd.DDTEAError, match="needs a perpendicular dot"):
        dd.derive(SMALL, texture=dd.Skyrmion())
    with pytest.raises(dd.DDTEAError, match="texture"):
        dd.derive(SMALL, texture="wall")


@pytest.mark.slow
def test_a_dot_that_holds_no_skyrmion_is_refused_by_name():
    with pytest.raises(dd.DDTEAError, match="no stable skyrmion"):
        dd.derive(DOT.replace(dmi=0.2e-3), texture=dd.Skyrmion(), polarity=-1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*It agrees for as long as it lasts")  # the test says which one may end early
@pytest.mark.parametrize("source", ["derive", "extract"])
@pytest.mark.parametrize("name", ["skyrmion", "wall", "ellipse"])
def test_a_model_follows_oommf(name, source):
    device, options = DEVICES[name]
    model = dd.derive(device, **options) if source == "derive" else dd.extract(dd.simulate(device, **options))
    print(name, source, result := dd.validate(model, oommf_track(name), skip=0 if name == "wall" else 5e-9))
    # The skyrmion's track goes as far out as its ring-down starts, and the first turn of that is not steady.
    assert result.status == dd.Status.OK or ((name, source) == ("skyrmion", "extract") and result.end_time > 30e-9)
    if (name, source) == ("wall", "extract"):  # it is less exact, and the track magnifies that once it nears the end
        assert rms(np.subtract(*result.curves["x"])[result.times < 7e-9]) < 0.3e-9 and result.errors["x"] < 10e-9
    elif name == "wall":
        assert result.errors["x"] < WALL_X and result.errors["angle"] < WALL_ANGLE
    else:
        assert np.less([result.error_s, result.error_f], [0.01, 0.007] if name == "skyrmion" else [0.005, 0.0015]).all()


@pytest.mark.slow
def test_a_breathing_skyrmion_follows_mumax3(shared):
    device, _, options = dd.load_config(shared / "textures" / "breathing.toml")
    result = dd.validate(dd.derive(device, **options), dd.load_track(shared / "public" / "breathing_track.csv"))
    theirs, ours = result.curves["mz"]
    print(share := rms(ours - theirs) / np.std(theirs))
    assert share < 0.08


@pytest.mark.slow
def test_a_family_of_ellipses_gives_the_model_between_its_members():
    device = SMALL.replace(shape="ellipse", size=(112e-9, 88e-9), cells=(28, 22, 1))
    family = dd.derive_family(device, members=3, thickness=(8e-9, 12e-9))
    ours, between = family(thickness=9e-9), dd.derive(device.replace(thickness=9e-9))
    print(ours.critical_currents(), between.critical_currents(), ours.steady_state(0.0), between.steady_state(0.0))
    assert ours.steady_state(0.0).frequency == approx(between.steady_state(0.0).frequency, rel=3e-3)
    assert ours.critical_currents().onset == approx(between.critical_currents().onset, rel=0.01)
