import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ddtea_jax as dd

from .conftest import approx, plain_model

pytestmark = pytest.mark.quick_compilation
TIMES = np.linspace(0, 60e-9, 61)


@pytest.fixture(scope="module")
def model():
    return plain_model()


def tensor(x, radial, azimuthal):
    s = np.hypot(*x)
    projector = np.outer(x, x) / s**2 if s else np.eye(2)
    return radial(s) * projector + azimuthal(s) * (np.eye(2) - projector)


def cartesian(model, current, times, start, polarity, chirality, field=None, breaks=()):
    """The paper's equation as printed, with the Zeeman force by differences, in SciPy. Positions are in radii."""
    device, turn = model.device, np.array([[0, -1], [1, 0]])

    def zeeman_energy(x, b):
        mean_m = chirality * model.m_phi(np.hypot(*x)) * (turn @ x)
        deformed = tensor(x, model.chi_rr, model.chi_phiphi) @ b
        return -device.saturation_magnetization * np.pi * device.thickness * (mean_m + deformed / 2) @ b  # over R²

    def velocity(t, x):
        s, j = np.hypot(*x), current(t)
        matrix = polarity * model.G(s) * turn + tensor(x, model.D_rr, model.D_phiphi)
        right = (model.k0(s) + chirality * j * model.kappa_oe(s)) * x + model.kappa_st(s) * j * (turn @ x)
        if field:
            right += [
                (zeeman_energy(x + h, field(t)) - zeeman_energy(x - h, field(t))) / 2e-5 for h in 1e-5 * np.eye(2)
            ]
        return np.linalg.solve(matrix, right)

    path = np.empty(len(times), complex)
    for t0, t1 in itertools.pairwise([times[0], *breaks, times[-1]]):
        piece = solve_ivp(velocity, (t0 + 1e-20, t1 - 1e-20), start, "DOP853", rtol=1e-9, atol=1e-11, dense_output=True)
        inside, start = (times >= t0) & (times <= t1), piece.y[:, -1]
        path[inside] = [complex(*piece.sol(t)) for t in times[inside]]
    return path


def position(path):
    return path.s * np.exp(1j * path.phi)


def test_the_polar_form_solves_the_papers_cartesian_equation(model):
    def current(t):
        return 8e10 + 2e10 * np.sin(2 * np.pi * 3e7 * t) - 5e10 * (20.5e-9 <= t < 20.6e-9)

    polarity = np.array([1, 1, -1, -1])
    chirality = np.array([1, -1, 1, -1])
    drive = -polarity * (dd.Sine(8e10, 2e10, 3e7) + dd.Steps([0, 20.5e-9, 20.6e-9], [0, -5e10, 0]))
    paths = position(
        dd.predict(
            model, drive, TIMES[:31], s0=0.4, phi0=np.pi / 2, polarity=polarity, chirality=chirality, oersted=True
        )
    )
    for path, p, c in zip(paths, polarity, chirality, strict=True):
        exact = cartesian(model, lambda t, p=p: -p * current(t), TIMES[:31], [0, 0.4], p, c, breaks=(20.5e-9, 20.6e-9))
        np.testing.assert_allclose(path, exact, atol=1e-6)


@pytest.mark.parametrize("step", [None, pytest.param(0.02e-9, marks=pytest.mark.slow)])
def test_a_field_drives_the_core_from_rest_as_in_the_cartesian_equation(model, step):
    drive = dd.Drive(5e10, bx=dd.Sine(0, 1e-3, 460e6), by=2e-3)
    path = dd.predict(model, drive, TIMES[:21], s0=0.0, polarity=-1, oersted=True, step=step)
    exact = cartesian(
        model, lambda t: 5e10, TIMES[:21], [0, 0], -1, -1, lambda t: np.array([1e-3 * np.sin(920e6 * np.pi * t), 2e-3])
    )
    assert np.abs(exact).max() > 0.3
    np.testing.assert_allclose(position(path), exact, atol=1e-6)


@pytest.fixture(scope="module")
def linear(model):
    """Constant coefficients, for which s grows exponentially. Also its growth rate at J = 0, and that per A/m²."""
    rigid = dd.conventional_model(model.device)
    g, d = rigid.G(0), rigid.D_rr(0)
    return rigid, d * rigid.k0(0) / (g**2 + d**2), g * rigid.kappa_st(0) / (g**2 + d**2)


@pytest.mark.parametrize("x64", [True, False])
def test_jit_vmap_and_grad_give_the_closed_form(linear, x64):
    rigid, rest, gain = linear

    def final(amplitude, switch, s0):
        drive = dd.Steps(jnp.stack([0 * switch, switch * 1e-9]), jnp.stack([-5e10, amplitude * 1e10]))
        return dd.predict(rigid, drive, TIMES, s0=s0).s[-1]

    s0 = np.array([0.0, 0.2])
    with jax.enable_x64(x64):
        values, gradients = jax.jit(jax.vmap(jax.value_and_grad(final, (0, 1, 2)), (None, None, 0)))(-9.0, 25.3, s0)
    factor = np.exp(rest * 60e-9 + gain * (-50 * 25.3 - 90 * 34.7))
    tolerance = 1e-8 if x64 else 1e-4
    assert values.dtype == (jnp.float64 if x64 else jnp.float32)
    np.testing.assert_allclose(values, s0 * factor, rtol=tolerance)
    np.testing.assert_allclose(
        gradients, [s0 * factor * gain * 347, s0 * factor * gain * 40, [factor, factor]], rtol=tolerance
    )


@pytest.mark.parametrize("step", [None, pytest.param(0.1e-9, marks=pytest.mark.slow)])
def test_leaving_the_range_is_a_status_with_a_time(linear, step):
    rigid, rest, gain = linear

    def solve(j):
        path = dd.predict(rigid, j * 1e10, TIMES, s0=0.3, step=step)
        return jnp.stack([path.end_time, path.s[-1], path.phi[-1]]), path

    slopes, path = jax.jit(jax.jacfwd(solve, has_aux=True))(-12.0)
    growth = rest - 12e10 * gain
    assert path.status == dd.Status.LEFT_RANGE
    assert path.end_time == approx(np.log(0.8 / 0.3) / growth, rel=1e-5)
    np.testing.assert_array_equal(path.valid, path.end_time > TIMES)
    np.testing.assert_allclose(path.s[~path.valid], 0.8, rtol=1e-5)
    assert slopes[0] == approx(-path.end_time / growth * gain * 1e10, rel=1e-2 if step else 1e-4)
    assert np.isfinite(slopes).all()


@pytest.mark.filterwarnings("ignore:The drive changes at")
def test_an_early_end_warns_and_running_out_of_steps_is_mended(model):
    with pytest.warns(dd.DDTEAWarning, match="left the model's valid range"):
        dd.predict(model, dd.Sine(-20e10, 0, 1e6), TIMES, s0=0.3)
    fast = dd.Sine(-7e10, 1e10, 2e10)
    with pytest.warns(dd.DDTEAWarning, match="ran out of steps"):
        assert not dd.predict(model, fast, TIMES, s0=0.3, max_steps=512).valid[-1]
    assert dd.predict(model, fast, TIMES, s0=0.3).status == dd.Status.OK


def test_kinks_and_sequences_keep_the_accuracy(linear):
    rigid, rest, gain = linear
    drive = dd.Sequence(
        (dd.Triangle(-6e10, 3e10, 1 / 7e-9), 21e-9), (dd.Ramp(-2e10, -8e10, 10e-9), 19e-9), (lambda t: -1e19 * t, 20e-9)
    )
    charge = -60 * 21 - 50 * 10 - 80 * 9 - 1e19 * 20e-9**2 / 2
    assert dd.predict(rigid, drive, TIMES, s0=0.2).s[-1] == approx(
        0.2 * np.exp(rest * 60e-9 + gain * charge), rel=1e-10
    )


def test_steady_states_and_critical_currents(model, linear):
    currents = np.array([-3e10, -6.5e10, -8.5e10])
    state = model.steady_state(currents)
    times = np.array([0, 10e-6])
    path = dd.predict(model, currents, times, s0=0.3)
    np.testing.assert_allclose(
        [state.s, state.frequency], [path.s[:, -1], path.frequency[:, -1]], rtol=1e-8, atol=1e-12
    )
    onset, limit = model.critical_currents()
    assert onset == approx(-model.D_phiphi(0) * model.k0(0) / (model.G(0) * model.kappa_st(0)), rel=1e-7)
    with pytest.warns(dd.DDTEAWarning, match="1 of 3"):
        edge = model.steady_state(np.array([onset * 0.999, limit * 0.99999, limit * 1.001]))
    np.testing.assert_allclose(edge.s, [0, model.s_max, model.s_max], atol=1e-4)
    assert model.critical_currents(polarity=-1).onset == approx(-onset)
    assert linear[0].critical_currents().onset == approx(-linear[1] / linear[2])


def test_small_signal_parameters_describe_a_small_disturbance(model):
    state = model.steady_state(-7.5e10)
    path = dd.predict(model, -7.5e10, TIMES, s0=state.s + 1e-5)
    excess = path.s**2 - state.s**2
    np.testing.assert_allclose(excess, excess[0] * np.exp(-2 * state.relaxation_rate * TIMES), rtol=1e-3)
    np.testing.assert_allclose(
        2 * np.pi * (path.frequency - state.frequency), state.frequency_shift * excess, rtol=1e-3
    )
    assert state.tunability == approx(
        np.diff(model.steady_state(-7.5e10 + np.array([-1e6, 1e6])).frequency)[0] / 2e6, rel=1e-6
    )


def test_a_stream_of_samples_equals_steps(model):
    currents = np.random.default_rng(0).uniform(-9e10, -6e10, 40_000)
    path = dd.predict_sampled(model, currents, 1e-9, s0=0.2)  # long enough to be solved in parallel
    times = np.arange(5001) * 1e-9
    exact = dd.predict(model, dd.Steps(times[:-1], currents[:5000]), times, s0=0.2)
    np.testing.assert_allclose([path.s[:5000], path.phi[:5000]], [exact.s[1:], exact.phi[1:]], rtol=1e-8)
    in_turn = dd.predict_sampled(model, currents[None], 1e-9, s0=0.2)
    np.testing.assert_allclose(path.s, in_turn.s[0], rtol=1e-12)


@pytest.mark.slow
def test_a_stream_whose_memory_does_not_fade_and_one_that_leaves(linear):
    rigid, rest, gain = linear
    currents = np.full(40_000, -rest / gain * 1.0001)
    path = dd.predict_sampled(rigid, currents, 1e-9, s0=0.1)
    np.testing.assert_allclose(path.s, 0.1 * np.exp((rest + gain * currents[0]) * path.t), rtol=1e-9)
    with pytest.warns(dd.DDTEAWarning, match="valid range"):
        path = dd.predict_sampled(rigid, currents, 1e-9, s0=0.7)
    assert path.end_time == approx(np.log(8 / 7) / (rest + gain * currents[0]), rel=1e-6)


def test_models_batch_with_drives(model):
    models = [model, dd.conventional_model(model), model.rescaled(damping=0.012)]
    batch = dd.predict(dd.Model.stack(models), np.array([[-7e10], [-6e10]]), TIMES, s0=0.3, step=1e-9)
    assert batch.s.shape == (2, 3, len(TIMES))
    np.testing.assert_allclose(batch.s[1, 2], dd.predict(models[2], -6e10, TIMES, s0=0.3).s, rtol=1e-7)
    np.testing.assert_allclose(batch.s[0, 1], dd.predict(models[1], -7e10, TIMES, s0=0.3, step=1e-9).s, rtol=1e-12)


def test_the_conventional_model_has_the_papers_constants(model):
    rigid = dd.conventional_model(model, k0=[1e-3, 2e-4])
    assert isinstance(rigid, dd.Model) and rigid.k0(0.5) == approx(1.05e-3)
    np.testing.assert_allclose(
        [rigid.G(0.7), rigid.D_phiphi(0.7), rigid.kappa_st(0.7), rigid.kappa_oe(0.7)],
        [-2.8568e-13, -4.3158e-15, 2.0678e-16, 8.422e-16],
        rtol=2e-4,
    )


def test_the_verdict(model):
    times = np.arange(1, 2001) * 5e-11
    path = dd.predict(model, -8e10, times, s0=0.3)
    track = dd.Track(times, -8e10, path.x, path.y)
    drifting = dd.validate(model.rescaled(stiffness=1.005), track)
    assert drifting.verdict == "good" and drifting.relative_error > 0.5  # an oscillator's phase may drift
    assert dd.validate(model.rescaled(stiffness=1.03), track).verdict == "fair"
    with pytest.warns(dd.DDTEAWarning, match="does not follow the reference.*Check the signs"):
        assert dd.validate(model.rescaled(damping=0.02), track).verdict == "poor"


def test_the_metric(model):
    times = np.arange(1, 2001) * 5e-11
    path = dd.predict(model, -8e10, times, s0=0.3)
    late = np.where(times > 5.01e-9, 1.01, 1)  # the model starts from the reference's core at 5 ns
    track = dd.Track(times, -8e10, path.x * late, path.y * late)
    with pytest.raises(dd.DDTEAError, match="a row for each time"):
        dd.Track(times, -8e10, path.x[1:], path.y)
    result = dd.validate(model, track)
    assert result.error_s == approx(0.01 * np.sqrt(np.mean(result.model_s**2)) / np.mean(result.reference_s), rel=0.01)
    assert result.error_f < 1e-7
    with pytest.warns(dd.DDTEAWarning, match="is poor. It agrees for as long as it lasts"):  # less than half
        expelled = dd.validate(dataclasses.replace(model, s_max=0.45), track)
    assert (
        expelled.status == dd.Status.LEFT_RANGE
        and "left its valid range" in str(expelled)
        and np.isnan(expelled.model_s[-1])
    )
    with pytest.raises(dd.DDTEAError, match=r"polarity is \+1"):
        dd.validate(model, track, polarity=-1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"s0": 20}, "in radii"),
        ({"times": np.linspace(0, 100, 5)}, "in seconds"),
        ({"times": TIMES[::-1]}, "sort the times"),
        ({"drive": np.full(61, -7e10)}, "ambiguous"),
        ({"polarity": 0}, r"\+1 or -1"),
        ({"drive": dd.Drive(0, bz=0.1)}, "static field is the device's bias_field"),
        ({"temperature": -1}, "in K"),
        ({"model": "paper"}, r"a Model \(from extract or load_model\), but got a str"),
        ({"devices": "gpu"}, "some of jax.devices"),
    ],
)
def test_mistakes(model, options, message):
    with pytest.raises(dd.DDTEAError, match=message):
        dd.predict(**{"model": model, "drive": -7e10, "times": TIMES} | options)


def test_doubtful_requests_warn_at_the_users_line(model):
    one_sweep = dataclasses.replace(model, device=model.device.replace(oersted=True))
    requests = [
        ("1 MA/cm² is 1e10", lambda: dd.predict(model, dd.Sine(-7, 1, 1e6), TIMES, s0=0.3)),
        ("1 MA/cm² is 1e10", lambda: model.steady_state(-7e6)),
        ("other sign of C·J", lambda: one_sweep.critical_currents(polarity=-1)),
    ]
    for message, request in requests:
        with pytest.warns(dd.DDTEAWarning, match=message) as caught:
            request()
        assert [warning.filename for warning in caught] == [__file__]
    assert one_sweep.critical_currents(polarity=-1, chirality=1).onset == approx(-one_sweep.critical_currents().onset)


def test_a_long_step_over_the_edge_still_ends_on_it(linear):
    rigid, rest, gain = linear
    with pytest.warns(dd.DDTEAWarning, match="valid range"):
        path = dd.predict_sampled(rigid, np.full(9, -30e10), 40e-9, s0=0.5)
    assert path.end_time == approx(np.log(0.8 / 0.5) / (rest - 30e10 * gain), rel=1e-2)
    np.testing.assert_allclose(path.s, 0.8, rtol=1e-12)


def test_a_strong_field_warns(model):
    with pytest.warns(dd.DDTEAWarning, match="holds up to"):
        dd.predict(model, dd.Drive(0, bx=12e-3), TIMES[:3], step=0.1e-9)


def test_a_brief_excursion_within_one_step_counts_as_leaving(linear):
    rigid, rest, gain = linear
    drive = dd.Sine(-rest / gain, -0.1e10, 1 / 40e-9)  # s swells by a known factor at 20 ns, and returns
    swell = np.exp(-gain * 0.1e10 * 40e-9 / np.pi)
    for start in np.linspace(0, 12e-9, 9):  # so that the peak falls anywhere within a step
        times = start + TIMES
        s0 = 0.8 / swell ** np.cos(np.pi * start / 40e-9) ** 2
        with pytest.warns(dd.DDTEAWarning, match="valid range"):
            assert 18e-9 < dd.predict(rigid, drive, times, s0=s0 * 1.00003).end_time < 20e-9
        assert dd.predict(rigid, drive, times, s0=s0 * 0.99997).status == dd.Status.OK


def test_the_figure_of_a_batch_shows_only_what_is_valid(model):
    with pytest.warns(dd.DDTEAWarning, match="1 of 2"):
        path = dd.predict(model, np.array([-7e10, -20e10]), TIMES, s0=0.3, step=1e-9)
    steady, expelled = (line.get_ydata() for line in dd.plot.trajectory(path).axes[0].lines)
    np.testing.assert_array_equal(steady, path.s[0])
    np.testing.assert_array_equal(np.isnan(expelled), path.end_time[1] <= TIMES)
