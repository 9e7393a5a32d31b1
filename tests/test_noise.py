import jax
import numpy as np
import pytest
import scipy.stats
from scipy.integrate import cumulative_trapezoid

import ddtea_jax as dd
from ddtea_jax.dynamics.noise import normal_pair
from ddtea_jax.support.constants import BOLTZMANN

from .conftest import approx


def test_the_distribution_at_rest_is_boltzmanns_even_where_the_mobility_varies(model):
    """So hot, and with so strong an anisotropy, that a wrong drift or wrong variances would show."""
    polynomial = dd.EvenPolynomial
    parts = {
        "D_rr": polynomial([-5e-14, 6e-14]),
        "D_phiphi": polynomial([-5e-14, -60e-14]),
        "k0": polynomial([8e-4, 8e-4]),
        "s_max": 0.9,
    }
    hot, temperature = dd.Model(**vars(model) | parts), 15_000.0
    path = dd.predict(hot, 0.0, np.array([0, 15e-9]), s0=np.zeros(20_000), temperature=temperature, step=0.05e-9)
    s = np.linspace(0, 0.9, 2001)
    weight = s * np.exp(-(8e-4 * s**2 / 2 + 8e-4 * s**4 / 4) * model.device.radius**2 / (BOLTZMANN * temperature))
    cumulative = cumulative_trapezoid(weight, s, initial=0)
    assert scipy.stats.kstest(path.s[:, -1], lambda x: np.interp(x, s, cumulative / cumulative[-1])).pvalue > 0.01


def test_equipartition_at_room_temperature_with_the_default_step(model):
    path = dd.predict(model, 0.0, np.linspace(0, 1e-6, 21), s0=np.zeros(2000), temperature=300)
    expected = 2 * BOLTZMANN * 300 / (model.k0(0) * model.device.radius**2)
    assert np.mean(path.s[:, 3:] ** 2) == approx(expected, rel=3 / np.sqrt(2000 * 18))


@pytest.fixture(scope="module")
def ensemble(model):
    state = model.steady_state(-7.5e10)
    return state, dd.predict(
        model, -7.5e10, np.linspace(0, 4e-6, 801), s0=np.full(1000, state.s), temperature=300, step=2.5e-9
    )


def test_the_linewidth_is_that_of_auto_oscillator_theory(model, ensemble):
    state, path = ensemble
    s, g = float(state.s), -model.G(float(state.s))
    # Slavin and Tiberkevich's width, written out from the coefficients.
    theory = (
        BOLTZMANN
        * 300
        / (np.pi * (s * model.device.radius * g) ** 2)
        * (-model.D_rr(s) - state.nonlinearity**2 * model.D_phiphi(s))
    )
    assert state.linewidth_per_kelvin * 300 == approx(theory, rel=1e-3)
    assert dd.linewidth(path, skip=0.2e-6) == approx(theory, rel=0.1)


def test_phase_noise_is_a_random_walk_filtered_by_the_orbits_relaxation(ensemble):
    state, path = ensemble
    f, density = dd.phase_noise(path, skip=0.2e-6)
    share = (1 + state.nonlinearity**2 / (1 + (np.pi * f / state.relaxation_rate) ** 2)) / (1 + state.nonlinearity**2)
    ratio = density / (state.linewidth_per_kelvin * 300 / (np.pi * f**2) * share)
    np.testing.assert_allclose([band.mean() for band in np.array_split(ratio[:60], 6)], 1, atol=0.1)


def test_noise_is_seeded_and_differs_within_a_batch(model):
    a, again, other = (
        dd.predict(model, -7e10, np.linspace(0, 1e-8, 3), s0=np.full(2, 0.3), temperature=300, seed=seed).s
        for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(a, again)
    assert a[0, -1] != a[1, -1] and a[0, -1] != other[0, -1]


def test_the_deviates_are_normal_and_independent():
    keys = jax.random.bits(jax.random.key(0), (200, 3), np.uint32)
    draw = jax.vmap(jax.vmap(normal_pair, (None, 0)), (0, None))
    a, b = np.array(jax.jit(draw)(keys, np.arange(1000, dtype=np.uint32)))
    assert scipy.stats.kstest(np.append(a, b), "norm").pvalue > 0.01
    for x, y in ((a, b), (a[1:], a[:-1]), (a[:, 1:], a[:, :-1]), (a[:, 1:] ** 2, b[:, :-1] ** 2)):
        assert abs(np.corrcoef(x.ravel(), y.ravel())[0, 1]) < 4 / np.sqrt(x.size)
    assert a.sum(axis=1).var() == approx(1000, rel=0.3)


@pytest.mark.filterwarnings("ignore:Rescaling holds")
def test_the_default_step_keeps_equipartition_under_a_strong_damping(model):
    path = dd.predict(model.rescaled(damping=0.3), 0.0, np.linspace(0, 20e-9, 5), s0=np.zeros(10_000), temperature=300)
    expected = 2 * BOLTZMANN * 300 / (model.k0(0) * model.device.radius**2)
    assert np.mean(path.s[:, 1:] ** 2) == approx(expected, rel=0.02)
