"""A tunnel junction in a field under a tilted polariser: the solver, its model and its signal, against OOMMF."""

import dataclasses
import json

import jax
import numpy as np
import pytest

import ddtea_jax as dd
from ddtea_jax.micromagnetics.energy import Energy, energy_unit
from ddtea_jax.thiele.model import opposes_the_damping

from .conftest import SMALL, SMALL_TOML, approx
from .references import JUNCTION, oommf_track


@pytest.fixture(scope="module")
def junction():
    return dd.load_model("feb_junction")


@pytest.mark.parametrize("duration", [3e-9, pytest.param(50e-9, marks=pytest.mark.slow)])
def test_the_solver_follows_oommf(shared, duration):
    folder = shared / "devices"
    device, track = dd.load_config(folder / "junction.toml").device, dd.load_track(folder / "junction_track.csv")
    run = dd.simulate(
        device, track.drive, duration=duration, initial=folder / "junction_start.ovf", snapshot_spacing=None
    )
    ours = (run.table["x"] + 1j * run.table["y"])[::4]
    theirs = (track.x + 1j * track.y)[: len(ours)]
    assert device == JUNCTION
    assert np.abs(np.abs(ours) - np.abs(theirs)).max() < 1e-3 * device.radius
    assert np.abs(np.angle(ours / theirs)).max() < 0.02


def test_the_energies_of_a_uniform_state():
    device = SMALL.replace(anisotropy=1e5, anisotropy_axis=(0, 3, 4), bias_field=(0.1, 0, 0.2))
    energy, volume = Energy(device, device.grid), device.grid.mask.sum() * device.grid.cell_volume
    m = np.multiply.outer([0, 0, 1.0], device.grid.mask)
    exchange, _, anisotropy, zeeman, _ = np.array(energy.energies(energy.layout.flatten(m)), float) * energy_unit(
        device, device.grid
    )
    assert [exchange, anisotropy, zeeman] == approx([0, -1e5 * 0.64 * volume, -8e5 * 0.2 * volume], rel=1e-5)


@pytest.mark.slow
def test_a_sweep_gives_a_model_for_both_chiralities():
    model = dd.extract(dd.simulate(JUNCTION))
    drive = dd.composite_drive(-6.5e10, -0.7e10, 150e-9)
    other = dd.simulate(JUNCTION, drive, duration=150e-9, chirality=1, s0=0.3, snapshot_spacing=None)
    for reference in (oommf_track("junction"), other):
        result = dd.validate(model, reference)
        assert result.status == dd.Status.OK and result.error_s < 5e-3 and result.error_f < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("damping", "duration", "limit"), [(0.01, 300e-9, 7e-4), (0.05, 100e-9, 6e-4)])
def test_the_twist_keeps_the_frequency_right_as_the_damping_grows(damping, duration, limit):
    """At α = 0.01 the twist hardly counts. Most of that error is in the widest orbits, with it or without."""
    device = dd.Device.permalloy_disc(damping=damping)
    drive = dd.composite_drive(7.1e12 * damping, 0.6e12 * damping, duration)
    reference = dd.simulate(device, drive, duration=duration, polarity=-1, s0=0.3, snapshot_spacing=None)
    assert dd.validate(dd.extract(dd.simulate(device)), reference).error_f < limit


@pytest.mark.slow
def test_a_mesh_that_would_pin_the_core_is_refused_with_one_that_does_not():
    with pytest.raises(dd.DDTEAError, match=r"would pin the core.*cells = \[68, 68, 1\]"):
        dd.simulate(dd.Device.permalloy_disc(radius=120e-9, thickness=5e-9, damping=0.02))


def test_the_fixed_layers_side_flips_the_torque_and_not_the_oersted_field():
    device = SMALL.replace(oersted=True, polarizer=(0.6, 0, 0.8), epsilon_prime=0.1)
    below, turned = (
        dd.simulate(one, 2e11, duration=0.5e-9, s0=0.3).table["x"]
        for one in (device.replace(fixed_layer="bottom"), device.replace(polarizer=(-0.6, 0, -0.8)))
    )
    np.testing.assert_allclose(below, turned, atol=1e-13)


def test_a_model_in_a_field_never_mirrors_itself(junction):
    with pytest.raises(dd.DDTEAError, match=r"polarity \+1 only"):
        junction.steady_state(5e10, polarity=-1)
    frequency = jax.jit(lambda p: junction.steady_state(0.0, polarity=p).frequency)
    assert np.isnan(frequency(-1.0)) and frequency(1.0) > 1e8


def test_the_conventional_model_keeps_a_tilted_polariser_and_the_field_like_torque(junction):
    rigid = dd.conventional_model(junction.device.replace(epsilon_prime=0.1))

    def force(model):
        return model.in_plane_torque["r1"](0) + model.in_plane_torque["r1_odd"](0)

    assert force(rigid) == approx(force(junction), rel=0.25)
    # A field along z raises the frequency by its share of the saturation field, 1.4 T.
    field = 1.0546e-34 / (1.602e-19 * 1.35e6 * 6e-9) * 0.1 * 0.3
    assert rigid.kappa_fl(0) / rigid.k0(0) == approx(field / (1.35 + 0.3), rel=0.05)
    with pytest.raises(dd.DDTEAError, match="Λ ≠ 1"):
        dd.conventional_model(junction.device.replace(slonczewski_lambda=2))


@pytest.mark.slow
def test_the_steady_signal_is_that_of_a_predicted_orbit(junction):
    current = 1.4 * junction.critical_currents().onset
    signal, times = dd.emission(junction, current), np.linspace(0, 1e-6, 8001)
    path = dd.predict(junction, current, times, s0=signal.s)
    f, density = dd.emission_spectrum(junction, current, path)
    near = np.abs(f / signal.frequency - 1) < 0.1
    assert f[np.argmax(density)] == approx(signal.frequency, abs=f[1])
    assert density[near].sum() * f[1] == approx(signal.power, rel=0.02)
    assert dd.voltage(junction, current, path).mean() == approx(signal.voltage, rel=1e-3)
    assert 36 < dd.resistance(junction, current, path).min() < dd.resistance(junction, current, path).max() < 72
    stream = dd.predict_sampled(junction, np.full(100, current), times[1] * 8, s0=signal.s)
    np.testing.assert_allclose(stream.s, path.s[8:801:8], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("temperature", [10.0, 300.0])
def test_the_linewidth_is_that_of_a_noisy_spectrum(model, temperature):
    model, current = model.with_junction(resistance=50, tmr=1), -7.5e10
    signal, times = dd.emission(model, current, temperature=temperature), np.linspace(0, 40e-6, 40_001)
    path = dd.predict(model, current, times, s0=np.full(100, signal.s), temperature=temperature, step=1e-9)
    f, density = dd.power_spectrum(times, np.cos(path.phi), segments=2 if temperature < 100 else 20)
    density = np.convolve(density.mean(axis=0), np.ones(2) / 2, "same")
    assert np.sum(density > density.max() / 2) * f[1] == approx(signal.linewidth, rel=0.25)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: SMALL.replace(bias_field=(0, 0, 300)), "300 mT is 0.3"),
        (lambda: dd.simulate(SMALL.replace(bias_field=(0, 0, 1.2))), "saturates the dot"),
        (lambda: dd.simulate(SMALL.replace(anisotropy=1e6)), "turns the dot perpendicular"),
        (lambda: dd.simulate(SMALL.replace(bias_field=(0, 0, -0.55))), "(reverses|opposes).* polarity"),
        (lambda: SMALL.current_density(dd.Sine(5, 1, 1e6)), "Is it in mA"),
        (lambda: SMALL.replace(polarizer_saturation_field=1.0), "polarizer in the plane"),
        (lambda: dd.emission(dd.load_model("paper"), -7e10), "no resistance and TMR"),
    ],
)
def test_mistakes(attempt, message):
    with pytest.raises(dd.DDTEAError, match=message):
        attempt()


def test_a_configuration_in_amperes(tmp_path):
    extra = "[bias]\nfield = [0, 0, 0.1]\n[junction]\nresistance = 40\ntmr = 0.8\n[drive]\ncurrent = -1e-3\n"
    (tmp_path / "dot.toml").write_text(SMALL_TOML + extra)
    device, drive, _ = dd.load_config(tmp_path / "dot.toml")
    assert device == SMALL.replace(bias_field=(0, 0, 0.1), resistance=40, tmr=0.8)
    assert drive.current(0.0) == approx(-1e-3 / (np.pi * 48e-9**2))


@pytest.mark.slow
def test_curves_and_calibration_on_the_command_line(ddtea, junction, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dd.save_model(junction.rescaled(damping=0.011, stiffness=0.95), "truth.json")
    assert ddtea("curves", "truth.json", "-o", "curves.csv", "--points", "20")[0] == 0
    table = np.loadtxt("curves.csv", delimiter=",", skiprows=1)
    rows = "".join(f"{i * 1e3:.4f};{f'{f / 1e6:.3f}' if p else ''}\n" for i, _, f, p, *_ in table).replace(".", ",")
    (tmp_path / "measured.csv").write_text(f"Sample 7\nCurrent [mA];Frequency [MHz]\n{rows}", "utf-16")
    code, output, _ = ddtea("calibrate", "feb_junction", "measured.csv", "-o", "fit.json", "--json")
    assert code == 0 and json.loads(output)["values"] == {
        "damping": approx(0.011, 1e-3),
        "stiffness": approx(0.95, 1e-3),
    }
    assert (tmp_path / "curves.png").stat().st_size > 10_000
    for heading, message in (("I (A)", "If it is in mA"), ("I (mA)", "wrong sign")):
        (tmp_path / "bad.csv").write_text(f"{heading},f (MHz)\n5,250\n6,255\n7,260\n")
        assert message in ddtea("calibrate", "feb_junction", "bad.csv", "-o", "fit.json")[2]


@pytest.mark.parametrize("polarity", [1, -1])
def test_the_signs_alone_tell_on_which_side_the_threshold_lies(junction, polarity):
    for model in (junction, dd.load_model("paper")):
        model = dataclasses.replace(model, polarity=polarity)
        onset = float(model.critical_currents(oersted=False).onset)
        assert opposes_the_damping(model, np.array([onset, 0, -onset])).tolist() == [True, False, False]


@pytest.mark.slow
def test_the_report_shows_the_laboratory_and_the_evidence(junction, tmp_path):
    dd.plot.write_report(junction, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "spin diode" in page and "two routes to the frequency" in page and page.count("<img") == 5


@pytest.mark.slow
def test_a_bias_in_the_plane_is_a_static_field(model):
    biased, times = dataclasses.replace(model, in_plane_bias=(2e-3, -1e-3)), np.linspace(0, 20e-9, 5)
    applied = dd.predict(model, dd.Drive(-7e10, bx=2e-3, by=-1e-3), times, s0=0.3, step=0.1e-9)
    np.testing.assert_allclose(dd.predict(biased, -7e10, times, s0=0.3, step=0.1e-9).x, applied.x, rtol=1e-9)


@pytest.mark.wide
def test_the_gyration_does_not_alias_into_the_diode_voltage(junction):
    """At an eighth of the gyration's frequency, as just beside it."""
    frequencies = np.array([1, 1.01]) * junction.steady_state(-6.5e10).frequency / 8
    at, beside = (dd.diode_voltage(junction, f[None], 1e8, bias=-6.5e10)[0] for f in frequencies)
    assert [at, beside] == approx([4.4e-10] * 2, rel=0.1)  # which a mean over 4 µs gives at both


def test_a_spectrum_that_would_alias_is_refused_by_its_sampling(junction):
    times = np.linspace(0, 1e-6, 401)
    path = dd.predict(junction, -6.5e10, times, s0=0.65, step=0.1e-9)
    with pytest.raises(dd.DDTEAError, match=r"sampling, every 2.5e-09 s.* 3.98\de\+08 Hz"):
        dd.emission_spectrum(junction, -6.5e10, path)
    path = dd.predict(junction, -6.5e10, times / 2.5, s0=0.65, step=0.1e-9)
    with pytest.warns(dd.DDTEAWarning, match="second harmonic"):
        dd.emission_spectrum(junction, -6.5e10, path)
    with pytest.raises(dd.DDTEAError, match=r"line at 7e\+08 Hz"):
        dd.emission_spectrum(junction, dd.Sine(-6.5e10, 1e9, 7e8), path)


def test_few_steady_states_agree_with_many_whose_code_is_optimised():
    junction, currents = dd.load_model("feb_junction"), np.linspace(-4e10, -7e10, 300)
    few, all_of_them = junction.steady_state(currents[::50]), junction.steady_state(currents)
    for ours, theirs in zip(jax.tree.leaves(few), jax.tree.leaves(all_of_them), strict=True):
        np.testing.assert_allclose(ours, theirs[::50], rtol=1e-9)
