"""A waveform's extremes, and the one check that every function makes of a drive."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ddtea_jax as dd
from ddtea_jax.drives.extremes import value_range
from ddtea_jax.thiele.model import input_ranges
from ddtea_jax.thiele.ranges import checked_drive

from .conftest import DATA, SMALL, approx

pytestmark = pytest.mark.quick_compilation
TIMES = np.linspace(0, 1e-6, 3)


def brief(height, base=0.0):
    """Half a nanosecond in a microsecond."""
    return dd.Sequence((base, 503.3e-9), (height, 0.5e-9), (base, 500e-9))


def pulse(start, end, height):
    return dd.Steps([0, start, end], [0, height, 0])


class Gaussian(dd.Waveform):
    """A user's own waveform, which gives only its values."""

    height: float

    def _at(self, t):
        return self.height * jnp.exp(-(((t - 777e-9) / 0.2e-9) ** 2))


@pytest.fixture(scope="module")
def wall():
    return dd.load_model(DATA / "wall_v3.json")


@pytest.mark.parametrize(
    ("waveform", "expected"),
    [
        (brief(3.0, 1.0), (1, 3)),
        (-2 * brief(dd.Sine(0, 1, 1e9)), (-2, 0)),  # half a period
        (dd.Sine(1, -2, 1 / 12e-6), (0, 1)),  # a twelfth of one
        (dd.Triangle(np.array([0, 5.0]), 1, 3e7), (-1, 6)),
        (pulse(1e-7, 2e-7, 1) + pulse(2e-7, 2.001e-7, 1), (0, 1)),
        (dd.Ramp(0, 1, 2e-6) + dd.Ramp(1, 0, 2e-6), (1, 1)),
        (dd.Table([0, 2e-6, 3e-6], [0, 4, 100]), (0, 2)),
        (dd.Function(lambda t: jnp.exp(-(((t - 777e-9) / 0.2e-9) ** 2))), (0, 1)),
    ],
)
def test_the_extremes_of_a_waveform(waveform, expected):
    assert value_range(waveform, (0, 1e-6)) == approx(expected, abs=1e-3 if isinstance(waveform, dd.Function) else 1e-9)


@settings(max_examples=25)
@given(
    values=st.lists(st.floats(-5, 5), min_size=5, max_size=5), start=st.floats(0, 40e-9), length=st.floats(1e-9, 60e-9)
)
def test_no_sample_lies_beyond_the_extremes_and_some_come_near(values, start, length):
    a, b, c, d, phase = values
    first = dd.Triangle(a, b, 7e7, phase) - dd.Table([0, 9e-9, 9e-9, 30e-9], [a, b, c, d])
    waveform = dd.Sequence((first, 35e-9), (dd.Sine(c, d, 2e7, phase), 20e-9), (dd.Ramp(a, c, 10e-9), 1e-9))
    samples = waveform(np.linspace(start, start + length, 20_001)[1:-1])
    least, greatest = value_range(waveform, (start, start + length))
    assert least - 1e-9 <= samples.min() and samples.max() <= greatest + 1e-9
    assert min(samples.min(), waveform(start)) - least < 0.02 and greatest - max(samples.max(), waveform(start)) < 0.02


def test_a_field_that_no_equilibrium_withstands_is_no_steady_state(model):
    with pytest.warns(dd.DDTEAWarning, match="valid range"), pytest.warns(dd.DDTEAWarning, match="reaches 1e.03 mT"):
        state = model.steady_state(dd.Drive(0.0, bx=1.0))
    assert state.status == dd.Status.LEFT_RANGE and np.isnan(state.frequency)
    status = jax.jit(lambda field: model.steady_state(dd.Drive(-8.6e10, bx=field)).status)
    assert [status(0.0), status(10e-3), status(1.0)] == [dd.Status.OK, dd.Status.LEFT_RANGE, dd.Status.LEFT_RANGE]


def test_a_steady_orbit_under_a_field_leaves_the_range_when_the_predicted_one_does(model):
    def statuses(current):
        drive = dd.Drive(current, bx=4.1e-3)
        return model.steady_state(drive).status, dd.predict(model, drive, 2 * TIMES, s0=0.3).status

    steady, predicted = jax.vmap(statuses)(np.array([-8.2e10, -8.6e10, -8.7e10]))
    assert steady.tolist() == predicted.tolist() == [dd.Status.OK, dd.Status.LEFT_RANGE, dd.Status.LEFT_RANGE]


def test_a_brief_pulse_is_checked_by_every_function(model, wall):
    junction = model.with_junction(resistance=50, tmr=1)
    path = dd.predict(junction, -7e10, TIMES, s0=0.3)
    takers = [
        lambda drive: dd.predict(junction, drive, TIMES, s0=0.3, step=1e-9),
        lambda drive: dd.predict_network(dd.Network([junction]), drive, TIMES, s0=0.3),
        lambda drive: dd.observables(junction, drive, path),
        lambda drive: dd.voltage(junction, drive, path),
    ]
    for take in takers:
        with pytest.raises(dd.DDTEAError, match="and not Bz"):
            take(dd.Drive(-7e10, bz=brief(0.01)))
    for take in takers[::2]:
        with pytest.warns(dd.DDTEAWarning, match="reaches 8 mT"):
            take(dd.Drive(-7e10, by=brief(-8e-3)))
    with pytest.warns(dd.DDTEAWarning, match=r"Bz runs from 0 to 0\.03 T"):
        dd.predict(wall, dd.Drive(bz=brief(0.03)), TIMES, step=0.1e-9)
    with pytest.raises(dd.DDTEAError, match="Bx must be in tesla"):
        dd.simulate(SMALL, dd.Drive(bx=brief(30.0)), duration=1e-6)
    with pytest.raises(dd.DDTEAError, match="Bx must be in tesla"):
        dd.simulate_network(SMALL, [[0, 0]], [dd.Drive(bx=brief(30.0))], duration=1e-6)


def test_a_users_subclass_of_waveform_is_checked_too(model):
    assert value_range(1 - Gaussian(3.0), (0, 1e-6)) == approx((-2, 1), abs=3e-3)
    with pytest.raises(dd.DDTEAError, match="and not Bz"):
        dd.predict(model, dd.Drive(-7e10, bz=Gaussian(0.2)), TIMES)
    with pytest.warns(dd.DDTEAWarning, match="reaches 12 mT"):
        checked_drive(dd.Drive(Gaussian(-7e10), bx=Gaussian(12e-3)), TIMES, input_ranges(model))


def test_a_pulse_after_the_last_time_and_a_field_that_turns_are_no_cause_for_a_warning(model):
    path = dd.predict(model, -7e10, TIMES / 2, s0=0.3)
    turning = dd.Drive(-7e10, bx=dd.Sine(0, 4e-3, 1e8), by=dd.Sine(0, 4e-3, 1e8, np.pi / 2), bz=brief(0.01))
    assert np.isfinite(dd.observables(model, turning, path)["mx"]).all()
    with pytest.warns(dd.DDTEAWarning, match=r"reaches 5\.6. mT"):
        dd.observables(model, dd.Drive(-7e10, bx=turning.bx, by=turning.bx), path)


def test_a_known_drive_is_checked_inside_jit_too(wall):
    def last(x):
        return dd.predict(wall, dd.Drive(bz=dd.Sine(0, 0.02, 1e8)), [0, 5e-9], start=(x, np.pi)).x[-1]

    with pytest.warns(dd.DDTEAWarning, match="Bz runs from"):
        jax.eval_shape(last, 0.0)


def test_any_current_in_the_wrong_unit_is_named(model, wall):
    with pytest.warns(dd.DDTEAWarning, match="Jx is at most 70 A/m²"):
        wall.steady_state(dd.Drive(jx=70.0))
    with pytest.warns(dd.DDTEAWarning, match="J is at most 7 A/m²"):
        dd.predict(model, lambda t: -7.0 + 0 * t, TIMES / 100)
    with pytest.warns(dd.DDTEAWarning, match="J is at most 8 A/m²"):
        dd.predict_sampled(model, [-7.0, -8.0], 1e-9)
    with pytest.warns(dd.DDTEAWarning, match="Jy is at most 70 A/m²"):
        dd.simulate(SMALL, dd.Drive(jy=70.0), duration=1e-11)


@pytest.mark.parametrize(
    "current",
    [dd.Sine(-7e10, 1e-3, 5e6), -7e10 + 1e-3 * dd.Sine(0, 1, 5e6), dd.Sequence((-7e10, 5e-9), (-1e-3, 1e-6))],
)
def test_so_is_a_part_of_one(model, current):
    with pytest.warns(dd.DDTEAWarning, match=r"A part of the current density J is at most 0\.001 A/m²"):
        checked_drive(dd.Drive(current), TIMES, input_ranges(model))
    checked_drive(dd.Drive(1e10 * dd.Sine(-7, 1e-3, 5e6)), TIMES, input_ranges(model))


def test_so_is_that_of_one_dot_in_a_network(model):
    with pytest.raises(dd.DDTEAWarning, match="dot 2 has no effect"):  # as the tests' filter raises it, before any work
        dd.predict_network(dd.Network([model] * 2), [-6e10, -7e-3], TIMES)


@pytest.mark.parametrize("delay", [300e-9, 300.7e-9])
def test_a_brief_pulse_along_a_diagonal_is_found_wherever_it_lies(model, delay):
    def pulse(after):
        return dd.Sequence((0, after), (4.4e-3, 0.5e-9), (0, 700e-9))

    checked_drive(dd.Drive(bx=pulse(delay), by=pulse(delay + 1e-9)), TIMES, input_ranges(model))  # one after the other
    with pytest.warns(dd.DDTEAWarning, match="reaches 6.22 mT"):
        checked_drive(dd.Drive(bx=pulse(delay), by=pulse(delay)), TIMES, input_ranges(model))


def test_a_strong_current_holds_the_core_on_the_summit_of_its_oersted_field(model):
    state = model.steady_state(np.array([1e12, 3e12]), oersted=True)
    assert np.all(state.status == dd.Status.OK) and np.all(state.s == 0) and np.all(state.relaxation_rate > 0)


def test_a_read_out_under_jit_takes_an_idle_input(model):
    junction, drive = model.with_junction(resistance=50, tmr=1), dd.Drive(-7e10, bz=0.0)
    path = dd.predict(junction, -7e10, TIMES, s0=0.3)
    assert jax.jit(dd.voltage)(junction, drive, path) == approx(dd.voltage(junction, drive, path))


@pytest.mark.wide
def test_amperes_beside_a_bias_in_the_right_unit_are_named():
    with pytest.warns(dd.DDTEAWarning, match="at most 0.0001 A/m²"):
        dd.diode_voltage(dd.load_model("feb_junction"), 3e8, 1e-4, bias=-2e10, duration=1e-7)


def test_a_product_of_waveforms_and_the_radius_of_an_ellipse_are_not_taken_in_silence():
    with pytest.raises(dd.DDTEAError, match="write a `Function`"):
        dd.Sine(0, 1, 1e9) * dd.Ramp(0, 1, 1e-9)
    with pytest.warns(dd.DDTEAWarning, match="radius has no effect"):
        SMALL.replace(shape="ellipse", size=(96e-9, 80e-9)).replace(radius=40e-9)
