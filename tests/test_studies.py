import numpy as np
import pytest

import ddtea_jax as dd
from ddtea_jax.textures.vortex import two_vortex_ansatz

from .conftest import ROOT, approx


@pytest.mark.slow
def test_steady_data_cannot_tell_damping_from_polarisation(model):
    device = model.rescaled(damping=0.011, stiffness=1.03)
    rng = np.random.default_rng(0)
    currents = np.linspace(-7.2e10, -8.6e10, 15)
    state = device.steady_state(currents)
    data = dd.SteadyData(
        currents,
        frequency=state.frequency + rng.normal(0, 3e5, 15),
        frequency_error=3e5,
        s=state.s + rng.normal(0, 0.01, 15),
        s_error=0.01,
    )
    with pytest.warns(dd.DDTEAWarning, match="cannot tell apart damping and spin_polarization"):
        fit = dd.calibrate(model, data)
    assert abs(fit.values["stiffness"] - 1.03) < 3 * fit.errors["stiffness"] < 0.01
    ratio_error = np.sqrt([1, -1, 0] @ fit.covariance @ [1, -1, 0])
    assert abs(np.log(fit.values["damping"] / fit.values["spin_polarization"] / 0.055)) < 3 * ratio_error < 0.02


def test_calibration_needs_positive_errors():
    with pytest.raises(dd.DDTEAError, match="frequency_error"):
        dd.SteadyData([-7e10], frequency=[470e6], frequency_error=0)


def test_a_target_that_no_orbit_has_is_refused(model):
    with pytest.raises(dd.DDTEAError, match="that of a steady orbit"):
        dd.design_waveform(model, -7e10, 900e6, (-12e10, 0))


@pytest.mark.slow
def test_a_junctions_design_holds_in_the_mean_over_turns():
    junction = dd.load_model("feb_junction")
    before, after = junction.steady_state(-5.5e10), junction.steady_state(-7e10)
    design = dd.design_waveform(junction, -5.5e10, float(after.frequency), (-12e10, 0))
    assert design.settling_time < design.step_settling_time / 5
    times = design.settling_time + np.arange(1, 12) * 5 / after.frequency
    phi = dd.predict(junction, design.waveform, np.append(0, times), s0=before.s).phi[1:]
    missed = np.diff(phi) / np.diff(times) / (2 * np.pi) - after.frequency
    assert np.abs(missed).max() < 0.05 * (after.frequency - before.frequency)


def test_the_signal_is_the_mean_magnetisation_of_the_displaced_vortex(model):
    times = np.linspace(0, 200e-9, 2001)
    state = model.steady_state(-6.3e10)
    path = dd.predict(model, -6.3e10, times, s0=state.s, phi0=0.7)
    signal = dd.magnetoresistance(model, path, (3, 4))
    device = dd.Device.permalloy_disc()
    m = two_vortex_ansatz(device, device.grid, float(state.s) * np.exp(0.7j), 1, -1)[:2, device.grid.mask].mean(axis=1)
    assert signal[0] == approx(m @ [0.6, 0.8], rel=0.1)
    f, density = dd.power_spectrum(times, signal)
    assert f[np.argmax(density)] == approx(state.frequency, abs=f[1])
    assert np.sum(density) * f[1] == approx((model.m_phi(state.s) * state.s) ** 2 / 2, rel=1e-3)


@pytest.mark.slow
def test_weak_locking_follows_adlers_equation():
    model = dd.load_model(ROOT / "examples" / "disc_4nm.json")
    state = model.steady_state(-8.5e10, oersted=False)
    amplitude = 3e-6
    s, device = float(state.s), model.device
    moment = device.saturation_magnetization * np.pi * device.thickness * amplitude / 2 / model.G(s)
    slope = (model.m_phi(s + 1e-4) * (s + 1e-4) - model.m_phi(s - 1e-4) * (s - 1e-4)) / 2e-4
    adler = abs(moment) / s * np.hypot(slope, state.nonlinearity * model.m_phi(s)) / np.pi
    frequencies = state.frequency + adler * np.linspace(-0.75, 0.75, 60)
    tongue = dd.locking_map(model, -8.5e10, frequencies, amplitude, duration=16e-6, oersted=False)
    assert tongue.width[0] == approx(adler, rel=0.08)
