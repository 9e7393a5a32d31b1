"""Every public function that takes a model, on dots of every kind."""

import inspect

import numpy as np
import pytest

import ddtea_jax as dd

from .conftest import DATA, approx

pytestmark = [pytest.mark.slow, pytest.mark.quick_compilation]
MODELS = {"disc": "paper", "tilted junction": "feb_junction", "ellipse": DATA / "ellipse_v3.json"}


def public_functions_of_a_model():
    found = {name: getattr(dd, name) for name in dd.__all__} | {
        name: getattr(dd.plot, name) for name in dd.plot.__all__
    }
    takes_one = {
        name
        for name, value in found.items()
        if (inspect.isfunction(value) or value is dd.Network)
        and any("Model" in str(p.annotation) for p in inspect.signature(value).parameters.values())
    }
    return takes_one | {name for name in vars(dd.Model) if callable(getattr(dd.Model, name)) and name[0].islower()}


@pytest.mark.parametrize("kind", MODELS)
def test_every_function_serves_and_agrees_with_the_others(kind, tmp_path):
    called = set()

    def call(function, *arguments, **options):
        called.add(function.__name__)
        return function(*arguments, **options)

    model = call(dd.load_model(MODELS[kind]).with_junction, resistance=50, tmr=1)
    onset, limit = call(model.critical_currents)
    current = float(onset + 0.4 * (limit - onset))
    state, times = call(model.steady_state, current), np.linspace(0, 500e-9, 5001)
    path = call(dd.predict, model, current, times + 300e-9, s0=0.4, step=0.1e-9)
    late = slice(3000, None)
    frequency = np.polyfit(times[late], path.phi[late], 1)[0] / (2 * np.pi)
    assert frequency == approx(state.frequency, rel=2e-3) and path.s[late].mean() == approx(state.s, rel=0.02)
    assert call(dd.predict_sampled, model, np.full(20, current), 1e-9, s0=0.4).s == approx(path.s[10:201:10], abs=1e-3)

    steady = dd.Trajectory(**vars(path) | {name: getattr(path, name)[late] for name in ("t", "s", "phi", "frequency")})
    signal, ohms = call(dd.emission, model, current), call(dd.resistance, model, current, steady)
    assert call(dd.voltage, model, current, steady).mean() == approx(signal.voltage, rel=2e-3)
    assert np.ptp(call(dd.observables, model, current, steady)["mx"]) > 0.3
    assert ohms.min() > 50 and np.ptp(call(dd.magnetoresistance, model, steady)) > 0.3
    f, density = call(dd.emission_spectrum, model, current, steady)
    assert density[np.abs(f / frequency - 1) < 0.1].sum() * f[1] == approx(signal.power, rel=0.1, abs=1e-13)
    assert np.isfinite(call(dd.diode_voltage, model, 0.9 * frequency, 1e9, duration=100e-9))

    track = dd.Track(times[:500], current, path.x[:500], path.y[:500])
    assert call(dd.validate, model, track).error_s < 1e-3
    rigid = call(dd.conventional_model, model)
    assert rigid.steady_state(0.0).frequency == approx(model.steady_state(0.0).frequency, rel=0.05)
    softer = call(model.rescaled, stiffness=0.97)
    both = dd.predict(call(dd.Model.stack, [model, softer]), 0.0, times[:500], s0=0.1, step=0.1e-9)
    assert both.phi[1, -1] / both.phi[0, -1] == approx(0.97, rel=5e-3)
    data = dd.SteadyData([current], frequency=[softer.steady_state(current).frequency], frequency_error=1e4)
    assert call(dd.calibrate, model, data, parameters="stiffness").values["stiffness"] == approx(0.97, rel=1e-4)

    design = call(dd.design_waveform, model, current, 1.02 * frequency, (0, 2 * current), segments=30, iterations=60)
    assert design.settling_time < design.step_settling_time
    assert model.steady_state(design.final_current).frequency == approx(1.02 * frequency, rel=3e-3)
    tongue = call(dd.locking_map, model, current, frequency * np.array([1, 1.2]), 2e-4, duration=200e-9)
    assert tongue.locked.tolist() == [[True, False]]
    task = dd.sine_square_task(6)
    reservoir = call(dd.train_reservoir, model, *task, offset=current, amplitude=0.1 * current, nodes=4, iterations=2)
    assert np.isfinite(reservoir.losses).all()

    network = call(
        dd.Network, [model, dd.load_model("feb_junction")], [[0, 0], [0.1, 0]], circuit=dd.Circuit("series", 1e9)
    )
    pair = dd.predict_network(network, [current, 0.0], times[:201], s0=0.4)
    assert pair.s[0] == approx(path.s[:201], abs=1e-4)

    call(dd.save_model, model, tmp_path / "model.json")
    assert dd.load_model(tmp_path / "model.json").steady_state(current).frequency == approx(state.frequency, rel=1e-6)
    call(dd.export_cell, model, tmp_path / "cell.cir")
    call(dd.plot.write_report, model, tmp_path / "report.html")
    assert ".subckt" in (tmp_path / "cell.cir").read_text() and "laboratory" in (tmp_path / "report.html").read_text()
    for draw in (dd.plot.coefficients, dd.plot.operating_curves, dd.plot.checks):
        assert call(draw, model).axes[0].has_data()
    assert public_functions_of_a_model() - called == set()
