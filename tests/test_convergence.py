"""No solve fails in silence."""

from concurrent.futures import ThreadPoolExecutor

import equinox.internal
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ddtea_jax as dd
from ddtea_jax.micromagnetics import hessian
from ddtea_jax.support.roots import first_zero_crossing, secant_root
from ddtea_jax.thiele import equilibrium

from .conftest import SMALL, approx

pytestmark = pytest.mark.quick_compilation


def test_conjugate_gradients_say_whether_they_converged(monkeypatch):
    diagonal, right = jnp.linspace(1, 100, 50), jnp.ones(50)

    def solved(diagonal):
        return hessian.conjugate_gradients(lambda x: diagonal * x, lambda x: x, right, 1e-8)

    assert solved(diagonal).converged and solved(diagonal).x == approx(1 / diagonal)
    assert not solved(diagonal - 30).converged
    monkeypatch.setattr(hessian, "MOST_ITERATIONS", 5)
    assert not solved(diagonal).converged


def test_a_root_that_is_not_found_is_nan():
    starts = jnp.array(0.7), jnp.array(0.8)
    assert secant_root(lambda x: (x**2 - 2, 3 * x), starts) == approx([np.sqrt(2), 3 * np.sqrt(2)], rel=1e-10)
    assert np.isnan(secant_root(lambda x: (x**2 + 2, x), starts)[0])


@pytest.mark.parametrize(
    ("function", "root", "most_calls"),
    [
        (lambda x: jnp.cos(9 * x), np.pi / 18, 3 + 7),
        (lambda x: 1e-9 * (1 - jnp.exp(40 * (x - 0.43))), 0.43, 6 + 12),
        (lambda x: jnp.where(x < 0.777, 1e-6, -1e6), 0.777, 9 + 68),  # a jump, which only halving finds
        (lambda x: -1 - x, 0.0, 1),
        (lambda x: 1 + x, 1.0, 11),
    ],
)
def test_the_first_zero_crossing_is_found_to_rounding_in_few_steps(function, root, most_calls):
    calls = []

    def counted(x):
        jax.debug.callback(calls.append, x)
        return function(x)

    crossing = first_zero_crossing(counted, jnp.linspace(0, 1, 11))
    jax.effects_barrier()
    assert crossing.x == approx(root, abs=2e-15) and len(calls) <= most_calls
    assert (crossing.is_bracketed, crossing.stays_positive) == (0 < root < 1, root == 1)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_a_short_step_or_a_gap_is_not_taken_for_a_root(dtype):
    trials = jnp.linspace(0, 1, 11, dtype=dtype)
    assert first_zero_crossing(lambda x: jnp.exp(-400 * (x - 0.35)) - 1, trials[2:]).x == approx(0.35, abs=2e-6)
    assert np.isnan(first_zero_crossing(lambda x: jnp.where(abs(x - 0.5) < 0.15, jnp.nan, 0.5 - x), trials).x)
    assert np.isnan(secant_root(lambda x: (jnp.exp(-200 * (x - 0.1)) + 1, ()), (trials[0], trials[1]))[0])
    assert secant_root(lambda x: (3 * x - 2, ()), (trials[0], trials[1]))[0] == approx(2 / 3)


def test_a_steady_state_that_is_not_found_has_a_status(monkeypatch):
    jax.clear_caches()
    monkeypatch.setattr(equilibrium, "MOST_STEPS", 1)
    with pytest.warns(dd.DDTEAWarning, match="steady state was found"):
        state = dd.load_model("feb_junction").steady_state(-7e10)
    jax.clear_caches()
    assert state.status == dd.Status.NOT_CONVERGED and np.isnan(state.frequency)


@pytest.mark.slow
def test_states_and_responses_that_do_not_converge_are_not_used(sweep, monkeypatch):
    jax.clear_caches()
    monkeypatch.setattr(hessian, "MOST_ITERATIONS", 2)
    with pytest.raises(dd.DDTEAError, match="did not converge"):
        dd.derive(SMALL)
    with pytest.warns(dd.DDTEAWarning, match="did not converge"):
        assert not dd.extract(sweep).oersted_slopes
    jax.clear_caches()


def test_threads_predict_at_once_and_leave_the_libraries_alone(model):
    before, times = equinox.internal.error_if, np.linspace(0, 20e-9, 5)
    drives = [-7e10, dd.Sine(-7e10, 0, 1e7), dd.Ramp(-7e10, -7e10, 1e-8)]
    with ThreadPoolExecutor(3) as pool:
        first, *others = pool.map(lambda drive: dd.predict(model, drive, times, s0=0.3).s, drives)
    assert equinox.internal.error_if is before
    np.testing.assert_allclose(others, [first] * 2, rtol=1e-7)
