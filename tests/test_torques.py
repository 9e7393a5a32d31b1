"""Currents of any path and direction, polarisers that vary, DMI and γ."""

import equinox as eqx
import numpy as np
import pytest

import ddtea_jax as dd
from ddtea_jax.devices.layout import Layout
from ddtea_jax.drives.effective_fields import as_flat
from ddtea_jax.drives.inputs import INPUTS
from ddtea_jax.micromagnetics.initial import descend
from ddtea_jax.micromagnetics.jax_backend import JaxBackend
from ddtea_jax.micromagnetics.llg import LLG
from ddtea_jax.support.constants import GAMMA, MU0

from .conftest import SMALL, SMALL_TOML, approx
from .references import DEVICES, oommf_track
from .writers import write_folder, write_ovf


def field(device, name, push, m):
    layout = Layout.of(device, device.grid, float)
    found = INPUTS[name].fields(device, layout)[push].field(layout.flatten(m))
    return np.asarray(layout.unflatten(as_flat(found, layout)))[:, 0] / INPUTS[name].scale


def uniform(device, direction):
    return np.reshape(direction, (3, 1, 1, 1)) * device.grid.mask


def test_the_solver_follows_oommf_through_standard_problem_5():
    (device, signs), track = DEVICES["problem5"], oommf_track("problem5")
    run = dd.simulate(device, track.drive, duration=2e-9, s0=0.0, **signs)
    gap = np.hypot(*(run.table[name][::4] - getattr(track, name)[:51] for name in "xy"))
    assert np.abs(track.y[:51]).max() > 15e-9 and gap.max() < 0.1e-9


def test_the_dmi_gives_the_standard_problems_radius():
    """Cortés-Ortuño et al., New J. Phys. 20, 113015, which has no demagnetising field."""
    device = SMALL.replace(radius=50e-9, thickness=2e-9, cells=(50, 50, 1), saturation_magnetization=8.6e5)
    device = device.replace(exchange_stiffness=13e-12, anisotropy=0.4e6, dmi=3e-3)
    llg, (x, y) = LLG(device, device.grid), device.grid.positions
    llg = eqx.tree_at(lambda own: own.energy.terms, llg, {k: v for k, v in llg.energy.terms.items() if k != "demag"})
    r = np.hypot(x, y)
    theta = 2 * np.arctan(np.exp((20e-9 - r) / 6e-9))
    m = descend(llg, np.stack([np.sin(theta) * x / r, np.sin(theta) * y / r, np.cos(theta)]) * device.grid.mask, 600.0)
    assert np.interp(0, m[2, 0, 25, 25:42], r[0, 25, 25:42]) == approx(22.0e-9, abs=0.2e-9)


def test_a_contact_has_a_wires_field_and_its_own_amperes():
    contact = SMALL.replace(contact_radius=20e-9, contact_center=(8e-9, -4e-9), cells=(96, 96, 1))
    x, y = contact.grid.positions[:, 0] - np.reshape([8e-9, -4e-9], (2, 1, 1))
    profile = contact.replace(contact_radius=0, contact_center=(0, 0), current_profile=1.0 * (np.hypot(x, y) <= 20e-9))
    m, outside = uniform(contact, (1, 0, 0)), (np.hypot(x, y) > 22e-9) & contact.grid.mask[0]
    for device in (contact, profile):
        assert device.current_density(1e-3) == approx(1e-3 / (np.pi * 20e-9**2), rel=0.01)
        bx, by, _ = field(device, "J", "oersted", m) * device.current_density(1e-3)
        assert (x * by - y * bx)[outside] == approx(MU0 * 1e-3 / (2 * np.pi) + 0 * x[outside], rel=0.01)
        assert np.array_equal(field(device, "J", "torque", m).any(axis=0), np.hypot(x, y) <= 20e-9)


def test_a_vortex_polariser_is_the_same_by_name_as_an_array_and_from_a_file(tmp_path):
    named, (x, y) = SMALL.replace(polarizer="vortex", polarizer_angle=0.3), SMALL.grid.positions
    p = np.stack([np.cos(np.arctan2(y, x) + 0.3), np.sin(np.arctan2(y, x) + 0.3), 0 * x])
    write_ovf(tmp_path / "fixed.ovf", 1e6 * p, SMALL.grid.cell_size, width=8)
    (tmp_path / "dot.toml").write_text(SMALL_TOML.replace("[torque]", '[torque]\npolarizer = "fixed.ovf"'))
    expected = field(named, "J", "torque", m := uniform(SMALL, (0, 0, 1)))
    assert np.abs(np.sum(expected * p[:, 0], axis=0)).max() < 1e-25 and expected.any()
    for device in (SMALL.replace(polarizer=p), dd.load_config(tmp_path / "dot.toml").device):
        np.testing.assert_allclose(field(device, "J", "torque", m), expected, atol=1e-20)


def test_a_current_along_x_under_the_dot_turns_m_towards_y_at_the_textbook_rate():
    device = SMALL.replace(thickness=1e-9, spin_hall_angle=0.2, damping=1e-4, anisotropy=MU0 * 8e5**2 / 2)
    frames = JaxBackend(device, device.grid, dd.Drive(jx=1e11), {"m": uniform(device, (0, 0, 1))}).advance(0, 1)
    rate = GAMMA * 1.054571817e-34 * 0.2 * 1e11 / (2 * 1.602176634e-19 * 8e5 * 1e-9)
    assert frames.m[0, 1, 0, 12, 12] == approx(rate * 10e-12, rel=0.02)


def test_another_gamma_is_another_clock(sweep):
    start, slow = np.asarray(sweep.snapshots[100]), SMALL.replace(gamma=GAMMA / 2)
    own, other = (JaxBackend(d, d.grid, dd.Drive(-1e11), {"m": start}).advance(0, 50).m for d in (SMALL, slow))
    assert np.abs(own[24] - start).max() > 0.5 and np.abs(own[24] - other[49]).max() < 0.02


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gamma": 2.21e5}, "OOMMF's 2.21e5"),
        ({"dmi": 3.0}, "3 mJ/m² is 3e-3"),
        ({"contact_radius": 5e-9, "contact_center": (1e-7, 0)}, "covers no cell"),
        ({"polarizer": "fixed.ovf"}, "read_ovf"),
        ({"polarizer": np.ones((3, 5, 5))}, "5 by 5 cells"),
        ({"ranges": {"Jz": (0, 1)}}, "Unknown input 'Jz'"),
        ({"ranges": {"Bz": (15, -15)}}, "low, high"),
    ],
)
def test_bad_devices_are_refused(changes, message):
    with pytest.raises(dd.DDTEAError, match=message):
        SMALL.replace(**changes)


def test_an_input_that_a_model_lacks_must_stay_at_the_devices_value(model):
    times = np.linspace(0, 1e-8, 3)
    plain = dd.predict(model, -7e10, times, s0=0.3).s
    assert dd.predict(model, dd.Drive(-7e10, jx=dd.Table(times, 0 * times), dmi=0.0), times, s0=0.3).s == approx(plain)
    with pytest.raises(dd.DDTEAError, match=r"not K.*\[range\]"):
        dd.predict(model, dd.Drive(anisotropy=dd.Table([0, 1e-12, 2e-12, 1e-8], [0, 1e4, 0, 0])), times)


def test_import_honours_mumax3s_script_and_its_current_in_the_plane(sweep, tmp_path):
    square = SMALL.replace(shape="rectangle", size=(96e-9, 96e-9))
    times, frames = np.arange(3) * 1e-10, np.array([uniform(square, (1, 0, 0))] * 3, float)
    write_folder(out := tmp_path / "sim.out", "mumax3", times, frames, square.grid.cell_size)
    np.savetxt(
        out / "table.txt", np.c_[times, [1e12] * 3, 0 * times], delimiter="\t", header="t (s)\tJx (A/m2)\tJz (A/m2)"
    )
    (out / "log.txt").write_text("GammaLL = 1.85e+11\nFreeLayerThickness = 5e-09 // thinner\n")
    run = dd.import_run(out, square)
    assert (run.device.gamma, run.device.free_layer_thickness) == (1.85e11, 5e-9)
    assert run.table["Jx"] == approx([1e12 * 1.85e11 / GAMMA] * 3)
    dd.save_run(run, tmp_path / "run.h5")
    assert dd.load_run(tmp_path / "run.h5").table.keys() == run.table.keys()


def test_a_sweep_that_never_gets_going_says_so(monkeypatch):
    monkeypatch.setattr("ddtea_jax.micromagnetics.protocols.training_protocol", lambda *_: (dd.Drive(), 0.5e-9))
    with pytest.warns(dd.DDTEAWarning, match="never freed"):
        assert dd.simulate(SMALL).status == "pinned"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "duration"), [("problem5", 8e-9), ("contact", 50e-9), ("wall", 30e-9), ("skyrmion", 50e-9)]
)
def test_the_solver_follows_oommf_from_its_first_state(name, duration, shared):
    device, _, options = dd.load_config(shared / "textures" / f"{name}.toml")
    track = dd.load_track(shared / "textures" / f"{name}_track.csv")
    start = shared / "textures" / f"{name}_start.ovf"
    run, rows = dd.simulate(device, track.drive, duration=duration, initial=start, **options), track.t <= duration
    for column in {"x", "y"} & track.table.keys():
        assert np.abs(np.interp(track.t[rows], run.t, run.table[column]) - track.table[column][rows]).max() < 0.1e-9


@pytest.mark.slow
@pytest.mark.parametrize("source", ["derive", "extract"])
@pytest.mark.parametrize("name", ["problem5", "contact"])
def test_a_model_follows_oommf(name, source):
    (device, signs), track = DEVICES[name], oommf_track(name)
    model = dd.derive(device, **signs) if source == "derive" else dd.extract(dd.simulate(device, **signs))
    print(name, source, result := dd.validate(model, track))
    assert result.status == dd.Status.OK
    if name == "contact":
        assert result.error_s < 0.007 and result.error_f < 0.0015
    else:
        end = model.steady_state(dd.Drive(jx=1e12)).centre
        assert np.hypot(result.errors["x"], result.errors["y"]) < 0.5e-9
        assert np.hypot(end["x"] - track.x[-1], end["y"] - track.y[-1]) < 0.2e-9


FINE = SMALL.replace(cells=(30, 30, 1))
UNSEEN = {
    "vortex polariser": (
        FINE.replace(polarizer="vortex", polarizer_saturation_field=0.4, bias_field=(0, 0, 0.15)),
        dd.Drive(dd.Sine(5e11, 1e11, 50e6)),
    ),
    "spin-orbit": (
        FINE.replace(spin_hall_angle=0.3, ranges={"Jx": (-2e11, 2e11), "Jy": (-2e11, 2e11)}),
        dd.Drive(-1.1e11, jx=dd.Sine(0, 1e11, 300e6), jy=dd.Sine(5e10, 5e10, 70e6)),
    ),
    "radio-frequency Bz": (FINE.replace(ranges={"Bz": (-0.03, 0.03)}), dd.Drive(-1.2e11, bz=dd.Sine(0, 0.03, 150e6))),
    "static Bz": (FINE.replace(ranges={"Bz": (-0.03, 0.03)}), dd.Drive(-1.2e11, bz=-0.03)),
    "another gamma": (FINE.replace(gamma=2.0e11), dd.Drive(dd.Sine(-1.15e11, 0.2e11, 50e6))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", UNSEEN)
def test_a_model_follows_the_solver_on_a_drive_that_it_has_not_seen(name):
    device, drive = UNSEEN[name]
    print(name, result := dd.validate(dd.derive(device), dd.simulate(device, drive, duration=30e-9, s0=0.3)))
    assert result.error_s < 0.005 and result.error_f < 0.002 and result.outside_tangents < 0.05
