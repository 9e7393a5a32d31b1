"""Every differentiable public function against central differences: on every kind of model, by every adjoint, plain and
under `jit`. They are compiled with XLA's usual options, because a derivative can be lost in its fused kernels.
"""

import functools
import inspect
import itertools

import jax
import numpy as np
import pytest

import ddtea_jax as dd
from ddtea_jax.dynamics.loops import ADJOINTS

from . import gradient_cases
from .conftest import ROOT, approx
from .gradient_cases import (
    KINDS,
    OTHERS,
    PARAMETERS,
    STORED,
    TIGHT,
    USUAL,
    along_a_path,
    at_a_steady_state,
    of_a_network,
)

pytestmark = pytest.mark.filterwarnings("ignore:The in-plane field reaches")
model_of = gradient_cases.model_of  # a fixture


def differences(function, step=2e-4):
    """Of fourth order, so that the step can be long. A short one would magnify the solver's own error."""

    def central(length):
        shifts = length * np.eye(len(PARAMETERS))
        return np.transpose([(function(shift) - function(-shift)) / (2 * length) for shift in shifts])

    return (4 * central(step) - central(2 * step)) / 3


def assert_within(share, jacobian, expected, values):
    """Each derivative by itself. One below 1e-5 of its value, or 1e-4 of that value's largest, counts as that size."""
    floor = np.maximum(1e-5 * np.abs(values), 1e-4 * np.abs(expected).max(axis=1))[:, None] + 1e-300
    errors = np.abs(jacobian - expected) / np.maximum(np.abs(expected), floor)
    print(f"largest error: {errors.max():.1e} of {share}")
    assert np.isfinite(expected).all() and np.count_nonzero(expected) >= 2 and errors.max() < share, errors


def maybe_jit(function, compiled):
    return jax.jit(function) if compiled else function


def marked(cases, in_ci):
    """CI takes some of the cases, and the slow tests all the others."""
    return [pytest.param(*case, marks=pytest.mark.wide if in_ci(*case) else pytest.mark.slow) for case in cases]


def count_of_parameters(model, adjoint):
    """The damping scales thousands of a spline's coefficients. "forward" takes minutes to carry them all along."""
    return 3 if adjoint == "forward" and model.maps is not None else 4


def padded(x):
    """The parameters that are not differentiated keep their values."""
    return [*x, *PARAMETERS[len(x) :]]


def under_adaptive_steps_in_ci(kind, adjoint, compiled):
    by_another_route = (kind, adjoint, compiled) in (("junction", "checkpoint", False), ("junction", "direct", True))
    return by_another_route or (adjoint == "auto" and compiled == (kind != "junction") and kind in STORED)


EVERY_CASE = list(itertools.product(KINDS, ADJOINTS, (False, True)))
ADJOINTS_IN_TURN = [
    (kind, ADJOINTS[(number + 2 * compiled) % len(ADJOINTS)], compiled)
    for number, kind in enumerate(KINDS)
    for compiled in (False, True)
]


@pytest.mark.parametrize(("kind", "adjoint", "compiled"), marked(EVERY_CASE, under_adaptive_steps_in_ci))
def test_a_path_in_adaptive_steps(model_of, kind, adjoint, compiled):
    model = model_of(kind)
    count = count_of_parameters(model, adjoint)
    exact = functools.partial(along_a_path, model, kind, tolerance=1e-13)
    expected, values = differences(exact)[:, :count], exact(PARAMETERS)

    def results(x, tolerance):
        return along_a_path(model, kind, padded(x), tolerance=tolerance, adjoint=adjoint)

    jacobian = maybe_jit(jax.jacrev(results), compiled)
    assert_within(1e-3, jacobian(PARAMETERS[:count], TIGHT), expected, values)
    assert_within(1e-2, jacobian(PARAMETERS[:count], USUAL), expected, values)


@pytest.mark.parametrize(
    ("kind", "adjoint", "compiled"), marked(ADJOINTS_IN_TURN, lambda kind, _, compiled: kind == "wall" and compiled)
)
def test_a_path_in_fixed_steps_with_noise(model_of, kind, adjoint, compiled):
    """One seed gives one realisation, which is smooth in the parameters."""
    model = model_of(kind)
    count = count_of_parameters(model, adjoint)

    def results(x, **options):
        return along_a_path(model, kind, padded(x), temperature=3 * (1 + x[2]), **options)

    step = 1e-6 if kind == "reversal" else 2e-4  # the path jumps a little where an event passes into the next step
    jacobian = maybe_jit(jax.jacrev(functools.partial(results, adjoint=adjoint)), compiled)(PARAMETERS[:count])
    assert_within(1e-3, jacobian, differences(results, step)[:, :count], results(PARAMETERS))


@pytest.mark.wide
@pytest.mark.parametrize(
    ("name", "field", "duration", "expected"),
    [("feb_junction", None, 70e-9, -0.2004), ("paper", dd.Sine(0, 1e-4, 470e6), 200e-9, 0.00965)],
)
def test_two_gradients_that_fused_arithmetic_can_spoil(name, field, duration, expected):
    model, times = dd.load_model(name), np.linspace(0, duration, 61)
    slope = jax.grad(lambda j: dd.predict(model, dd.Drive(j * 1e10, bx=field), times, s0=0.3).s[-1])(-7.0)
    assert slope == approx(expected, rel=1e-3)


def test_the_reversal_happens_in_its_case(model_of):
    _, drive, start, duration, _, options = KINDS["reversal"]
    path = dd.predict(model_of("reversal"), drive(1, 1), np.linspace(0, duration, 13), start=start, **options)
    assert path.polarities[0] == 1 and path.polarities[-3] == -1


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=pytest.mark.wide if kind == "wall" else pytest.mark.slow) for kind in KINDS]
)
def test_steady_states_thresholds_and_emission(model_of, kind, compiled):
    results = functools.partial(at_a_steady_state, model_of(kind), kind)
    step = 1e-6 if kind == "ellipse" else 2e-4  # its rates' slopes jump where a point of the orbit crosses a knot
    jacobian = maybe_jit(jax.jacrev(results), compiled)(PARAMETERS)
    assert_within(1e-3, jacobian, differences(results, step), results(PARAMETERS))


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("adjoint", ADJOINTS)
def test_a_network(model_of, adjoint, compiled):
    results = functools.partial(of_a_network, model_of)
    jacobian = maybe_jit(jax.jacrev(functools.partial(results, adjoint=adjoint)), compiled)(PARAMETERS)
    assert_within(1e-3, jacobian, differences(results), results(PARAMETERS))


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("name", OTHERS)
def test_the_functions_that_have_no_adjoint(model_of, name, compiled):
    results = functools.partial(OTHERS[name], model_of)
    values = results(PARAMETERS)  # which also reads its files
    step = 3e-2 if name == "manifold" else 2e-4  # its snapshots are in float32
    jacobian = maybe_jit(jax.jacrev(results), compiled)(PARAMETERS)
    assert_within(1e-3, jacobian, differences(results, step), values)


# These work in NumPy or on files, or are searches. `derive` has its test beside its others.
NO_GRADIENT = """calibrate composite_drive conventional_model derive derive_family design_waveform emission_spectrum
export_cell extract find_peaks fit_device import_run linewidth load_config load_drive load_family load_model
load_network load_run load_spectra load_track locking_range modes phase_noise power_spectrum read_ovf save_model
save_run select_interpolator simulate simulate_network sine_square_task train_reservoir validate"""


def test_no_public_function_is_left_out():
    functions = {name for name in dd.__all__ if inspect.isroutine(inspect.unwrap(getattr(dd, name)))}
    cases = (ROOT / "tests" / "gradient_cases.py").read_text()
    assert {name for name in functions if f"dd.{name}(" not in cases} - set(NO_GRADIENT.split()) == set()


@pytest.mark.wide
@pytest.mark.parametrize("adjoint", ["checkpoint", "direct"])
def test_a_gradients_loop_has_room_for_the_steps_that_a_wall_needs(model_of, adjoint):
    def x(temperature, **options):
        noise = {"temperature": temperature, "step": 5e-9}
        return dd.predict(model_of("wall"), 0.0, [0, 5e-9], start=(0, np.pi), **noise, **options).x[-1]

    value, slope = jax.value_and_grad(x)(300.0, adjoint=adjoint)
    assert value == approx(x(300.0)) and slope == approx((x(300.01) - x(299.99)) / 0.02, rel=1e-3)
