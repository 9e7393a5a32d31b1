"""Every route through `predict` gives one result, or says why it cannot."""

import itertools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import odeint

import ddtea_jax as dd
from ddtea_jax.textures.tracking import track_core
from ddtea_jax.textures.vortex import two_vortex_ansatz

from .conftest import SMALL, approx, plain_model

pytestmark = [pytest.mark.quick_compilation, pytest.mark.filterwarnings("ignore:The drive changes at")]
TIMES = np.linspace(0, 200e-9, 21)


@pytest.fixture(scope="module")
def model():
    return plain_model()


def pulse(start, width, height=-30e10, base=-7e10):
    return dd.Steps([0, start, start + width], [base, height, base])


def by_scipy(model, current, edges):
    """The last s from s = 0.3, piece by piece between the drive's jumps."""

    def growth(u, t):
        s = np.exp(u[0])
        g, d_rr, d_pp = -model.G(s), model.D_rr(s), model.D_phiphi(s)
        return (d_pp * model.k0(s) - g * model.kappa_st(s) * current(t * 1e-9)) / (g**2 + d_rr * d_pp) * 1e-9

    u = [np.log(0.3)]
    for a, b in itertools.pairwise(edges):
        u = odeint(growth, u, [a * 1e9 + 1e-9, b * 1e9 - 1e-9], rtol=1e-9, atol=1e-9, mxstep=10**6)[-1]
    return np.exp(u[0])


@pytest.fixture(scope="module")
def jitted(model):
    options = {"adaptive": {}, "noise": {"temperature": 0.0}}
    return {
        name: jax.jit(lambda drive, own=own: dd.predict(model, drive, TIMES[:3], s0=0.3, **own))
        for name, own in options.items()
    }


@settings(max_examples=25)
@given(
    exponent=st.floats(6, 10),
    phase=st.floats(0, 6),
    start=st.floats(1e-9, 15e-9),
    width=st.floats(np.log10(20e-12), -8.7),
    field=st.booleans(),
)
def test_all_routes_agree(model, jitted, exponent, phase, start, width, field):
    def drive(frequency):
        current = dd.Sine(0, 3e10, frequency, phase) + pulse(start, 10**width)
        return dd.Drive(current, bx=dd.Sine(0, 1e-3 * field, frequency) + pulse(start / 2, 10**width, 2e-3 * field, 0))

    one, times = drive(10**exponent), TIMES[:3]
    batch = dd.predict(model, drive(np.array([1e6, 10**exponent])), times, s0=0.3, step=5e-9)
    paths = [
        dd.predict(model, one, times, s0=0.3, step=5e-9),
        dd.predict(model, one, times, s0=0.3, temperature=0.0),
        *(solve(one) for solve in jitted.values()),
    ]
    exact = dd.predict(model, one, times, s0=0.3)
    for s, phi in [(batch.s[1], batch.phi[1]), *((path.s, path.phi) for path in paths)]:
        np.testing.assert_allclose(s, exact.s, atol=2e-4)
        np.testing.assert_allclose(phi, exact.phi, atol=2e-3)


@pytest.mark.parametrize("options", [{}, {"temperature": 0.0}, {"step": 10e-9}])
def test_a_fast_sine_with_a_short_pulse(model, options):
    def current(t):
        return -7e10 + 3e10 * np.cos(4e9 * np.pi * t) - 23e10 * (190.1e-9 < t < 190.3e-9)

    drive = dd.Sine(0, 3e10, 2e9, np.pi / 2) + pulse(190.1e-9, 0.2e-9)
    exact = by_scipy(model, current, [0, 190.1e-9, 190.3e-9, 200e-9])
    assert exact > 0.474 + 0.01
    assert dd.predict(model, drive, TIMES, s0=0.3, **options).s[-1] == approx(exact, abs=2e-6)


def test_a_long_step_in_a_field_is_shortened(model):
    long, adaptive = (dd.predict(model, dd.Drive(-7e10, bx=1e-3), TIMES, s0=0.3, step=step) for step in (2e-9, None))
    assert long.s[-1] == approx(adaptive.s[-1], abs=5e-4)


@pytest.mark.parametrize("current", [2e11, 5e11, 1e12])
def test_so_is_one_under_a_current_that_quenches_the_orbit(model, current):
    exact = by_scipy(model, lambda t: current, [0, 5e-9])
    assert dd.predict(model, current, [0, 5e-9], s0=0.3, step=5e-9).s[-1] == approx(exact, rel=3e-3)
    assert dd.predict_sampled(model, [current], 5e-9, s0=0.3).s[-1] == approx(exact, rel=3e-3)


def test_a_traced_stream_whose_step_is_too_long_fails_and_gives_no_number(model):
    def stream(step):
        return jax.jit(lambda currents: dd.predict_sampled(model, currents, 5e-9, s0=0.3, step=step))(np.full(2, 5e11))

    too_long, short = stream(5e-9), stream(0.5e-9)
    assert too_long.status == dd.Status.TOO_MANY_STEPS and np.isnan(too_long.s).all()
    assert short.s[0] == approx(by_scipy(model, lambda t: 5e11, [0, 5e-9]), rel=1e-3)


def test_a_long_fast_drive_under_jit_runs_to_its_end(model):
    solve = jax.jit(lambda drive: dd.predict(model, drive, 25 * TIMES, s0=0.2))
    drive = dd.Sine(-7.5e10, 1e10, 250e6)
    assert solve(drive).phi[-1] == approx(dd.predict(model, drive, 25 * TIMES, s0=0.2, step=0.2e-9).phi[-1], abs=0.5)


@pytest.mark.slow
def test_a_damped_core_follows_the_field_however_far_apart_the_outputs_are(model):
    frequencies = np.linspace(350e6, 600e6, 6)
    np.testing.assert_allclose(
        dd.locking_map(model, -3e10, frequencies, 1e-4, duration=1e-6).frequency[0], frequencies, 1e-6
    )
    path = dd.predict(model, dd.Drive(-3e10, bx=dd.Sine(0, 1e-4, 350e6)), 5 * TIMES, s0=0.0)
    assert path.phi[-1] - path.phi[10] == approx(2 * np.pi * 175, rel=1e-5)


def test_a_bare_function_keeps_its_pulse_and_warns_of_its_resolution(model):
    def current(t):
        return jnp.where((t > 19.1e-9) & (t < 19.3e-9), -30e10, -7e10)

    exact = by_scipy(model, lambda t: float(current(t)), [0, 19.1e-9, 19.3e-9, 20e-9])
    with pytest.warns(dd.DDTEAWarning, match="resolution of 2e-09 s"):
        assert dd.predict(model, current, TIMES[:3], s0=0.3).s[-1] == approx(exact, abs=1e-6)
    declared = dd.Function(current, breaks=[19.1e-9, 19.3e-9])
    assert dd.predict(model, declared, TIMES[:3], s0=0.3, step=1e-9).s[-1] == approx(exact, abs=1e-6)


def test_with_no_spin_torque_there_is_no_threshold(model):
    for oersted in (False, True):
        with pytest.warns(dd.DDTEAWarning, match="no threshold"):
            assert np.isinf(model.rescaled(spin_polarization=0.0).critical_currents(oersted=oersted)).all()
    with pytest.raises(dd.DDTEAError, match="no spin torque to scale"):
        model.rescaled(spin_polarization=0.0).rescaled(spin_polarization=0.2)


def test_what_lies_beyond_the_model_warns(model):
    with pytest.warns(dd.DDTEAWarning, match="reaches 20 mT"):
        dd.predict(model, dd.Drive(-3e10, bx=pulse(503e-9, 2e-9, 20e-3, 0)), 5 * TIMES, s0=0.1)
    with pytest.warns(dd.DDTEAWarning, match="up to a damping of 0.1"):
        model.rescaled(damping=1.0)
    with pytest.warns(dd.DDTEAWarning, match="factor of 2"):
        model.rescaled(stiffness=5.0)


def test_with_x64_off_a_late_start_loses_nothing(model):
    def phase(origin):
        late = dd.Sine(0, 1e10, 5e6) + dd.Table(origin + np.array([0, 0.5e-6, 0.5e-6]), [0, 1e9, 0])
        drive = late + dd.Sequence((0.0, origin + 1e-9), (dd.Ramp(-8e10, -7e10, 30e-9), 1e-6))
        return dd.predict(model, drive, origin + 5 * TIMES, s0=0.2).phi[-1]

    exact = phase(0.0)
    with jax.enable_x64(False):
        assert phase(1e-3) == approx(exact, abs=5e-3)


@pytest.mark.slow
def test_what_ran_in_float64_runs_in_float32_afterwards():
    """`calibrate` and `derive` turn x64 on for themselves, and JAX remembers the arrays that they traced."""
    model, currents = dd.load_model("paper"), np.array([-7e10, -8e10])
    m = two_vortex_ansatz(SMALL, SMALL.grid, 0.3, 1, 1)
    held = jax.jit(lambda damping: model.rescaled(damping=damping).steady_state(currents).frequency)
    core = track_core(m, SMALL.grid)
    with jax.enable_x64(False):
        frequency = held(0.01)
        fit = dd.calibrate(
            model, dd.SteadyData(currents, frequency=frequency, frequency_error=1e6), parameters="stiffness"
        )
        for one in (model, fit.model):
            assert one.steady_state(currents).frequency == approx(frequency, rel=1e-4)
        assert track_core(m, SMALL.grid).x == approx(core.x, rel=1e-4)


def test_a_failure_under_jit_is_nan_and_so_is_its_gradient(model):
    def last(amplitude):
        path = dd.predict(model, dd.Sine(-7e10, amplitude, 2e9), TIMES, s0=0.3, max_steps=16)
        return path.s[-1], path.status

    s, slope, status = jax.jit(lambda a: jax.jvp(last, (a,), (1.0,), has_aux=True))(1e10)
    assert np.isnan(s) and np.isnan(slope) and status == dd.Status.TOO_MANY_STEPS
    with pytest.warns(dd.DDTEAWarning, match="gave NaN"):
        path = dd.predict(model, lambda t: -7e10 * jnp.sqrt(1 - (t / 95e-9) ** 8), TIMES, s0=0.3, step=1e-9)
    np.testing.assert_array_equal(np.isnan(path.s), ~path.valid)
    assert path.valid.sum() == 10


@pytest.mark.parametrize("options", [{"method": diffrax.Dopri8()}, {"method": diffrax.Heun(), "step": 0.05e-9}])
def test_any_of_diffraxs_solvers_serves(model, options):
    exact = by_scipy(model, lambda t: -7e10 - 23e10 * (190e-9 < t < 191e-9), [0, 190e-9, 191e-9, 200e-9])
    assert dd.predict(model, pulse(190e-9, 1e-9), TIMES, s0=0.3, **options).s[-1] == approx(exact, abs=2e-6)


def test_a_method_is_never_ignored_in_silence(model):
    with pytest.raises(dd.DDTEAError, match="needs a `step`"):
        dd.predict(model, -7e10, TIMES, method=diffrax.Euler())
    with pytest.warns(dd.DDTEAWarning, match="no effect on the fixed steps"):
        dd.predict(model, -7e10, TIMES, temperature=0.0, tolerance=1e-10)
