import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ddtea_jax as dd

from .conftest import approx

pytestmark = pytest.mark.quick_compilation
TIMES = np.linspace(0, 80e-9, 41)
NAMES = ("G", "D_rr", "D_phiphi", "k0", "kappa_oe", "kappa_st", "m_phi")


def varied(model, x):
    """Every coefficient, the damping and the polarisation, each moved by one of `x`."""
    model = model.rescaled(damping=0.01 * (1 + x[0]), spin_polarization=0.2 * (1 + x[1]))
    parts = {
        name: dd.EvenPolynomial(getattr(model, name).coefficients * (1 + x[2 + i] * jnp.arange(1.0, 6)))
        for i, name in enumerate(NAMES)
    }
    return dd.Model(**vars(model) | parts)


def sine(x):
    return dd.Sine(-7.5e10 * (1 + x[9]), 1e10 * (1 + x[10]), 2e7 * (1 + x[11]), x[12])


def summary(path):
    return jnp.mean(path.s) + path.phi[-1] / 100 + path.frequency[-1] / 1e9


LOSSES = {
    "polar": lambda m, x: summary(
        dd.predict(m, sine(x), TIMES, s0=0.3 + x[13], phi0=x[14], oersted=True, tolerance=1e-11)
    ),
    "field": lambda m, x: summary(
        dd.predict(
            m,
            dd.Drive(sine(x), bx=dd.Sine(1e-3, 1e-4 * (1 + x[14]), 470e6)),
            TIMES[:6],
            s0=0.3 + x[13],
            tolerance=1e-11,
        )
    ),
    "noise": lambda m, x: summary(dd.predict(m, sine(x), TIMES, s0=0.3 + x[13], temperature=300 * (1 + x[14]))),
    "batch": lambda m, x: dd.predict(m, sine(x), TIMES[::20], s0=np.array([0.2, 0.4]) + x[13], step=1e-9).s.sum(),
    "closure": lambda m, x: summary(dd.predict(m, lambda t: -7e10 * (1 + x[9] * jnp.cos(1e8 * t)), TIMES, s0=0.3)),
    "sampled": lambda m, x: summary(dd.predict_sampled(m, sine(x)(TIMES), 8e-9, s0=0.3 + x[13])),
    "steady": lambda m, x: (
        (state := m.steady_state(-7.5e10 * (1 + x[9]), oersted=True)).s
        + state.frequency / 1e9
        + m.critical_currents().limit / 1e11
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in ("polar", "steady"))) for name in LOSSES]
)
def test_gradients_agree_with_central_differences(model, name):
    def loss(x):
        return LOSSES[name](varied(model, x), x)

    zero = np.zeros(15)
    compiled = jax.jit(jax.value_and_grad(loss))
    differences = [(compiled(step)[0] - compiled(-step)[0]) / 2e-6 for step in 1e-6 * np.eye(15)]
    gradient = compiled(zero)[1]
    assert np.count_nonzero(gradient) >= 8
    np.testing.assert_allclose(gradient, differences, rtol=1e-5, atol=1e-8)
    if name in ("polar", "sampled", "steady"):
        direction = np.linspace(1, 2, 15)
        assert jax.jit(lambda x: jax.jvp(loss, (x,), (direction,))[1])(zero) == approx(gradient @ direction, rel=1e-9)


def test_gradients_hold_on_a_steady_orbit_where_the_solver_has_nothing_to_resolve(model):
    state = model.steady_state(-8e10)
    slope = jax.grad(lambda j: dd.predict(model, j, np.array([0, 3e-6]), s0=state.s).frequency[-1])(-8e10)
    assert slope == approx(state.tunability, rel=1e-6)


@pytest.mark.parametrize("x64", [pytest.param(True, marks=pytest.mark.slow), False])
@pytest.mark.slow
def test_gradients_stay_finite_at_the_centre_the_threshold_and_after_expulsion(model, x64):
    onset = float(model.critical_currents().onset)
    currents = np.array([0, onset, onset, 3 * onset, 3 * onset])
    starts = np.array([0, 0, 0.2, 0.5, 0])

    def loss(model, currents, starts):
        path = dd.predict(model, currents, 50 * TIMES, s0=starts)
        state = model.steady_state(currents)
        return (
            jnp.sum(path.s[:4])
            + jnp.sum(path.frequency + state.frequency[:, None]) / 1e9
            + jnp.sum(state.s + path.end_time * 1e6)
        )

    with jax.enable_x64(x64):
        gradients = jax.jit(jax.grad(loss, (0, 1, 2)))(model, currents, starts)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients)) and gradients[2][0] > 0


@pytest.mark.slow
@pytest.mark.parametrize("steps", [{"tolerance": 1e-11}, {"step": 0.5e-9}])
def test_second_derivatives_agree_with_central_differences(model, steps):
    def loss(x):
        drive = dd.Sine(-7.5e10 * (1 + x[0]), 1e10, 2e7)
        return summary(dd.predict(model.rescaled(stiffness=1 + x[1]), drive, TIMES, s0=0.3, **steps))

    gradient = jax.jit(jax.grad(loss))
    differences = [(gradient(shift) - gradient(-shift)) / 2e-5 for shift in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.hessian(loss))(np.zeros(2)), differences, rtol=1e-5)


@pytest.mark.parametrize("steps", [{}, pytest.param({"step": 1e-9}, marks=pytest.mark.slow)])
def test_every_adjoint_gives_one_gradient(model, steps):
    def gradient(adjoint):
        def loss(values):
            drive = dd.Table(TIMES[:15:2], values * 1e10)
            return summary(dd.predict(model, drive, TIMES[:15], s0=0.3, adjoint=adjoint, **steps))

        return jax.jit(jax.grad(loss))(np.linspace(-6, -9, 8))

    forward = gradient("forward")
    assert np.all(forward != 0)
    np.testing.assert_allclose([gradient("checkpoint"), gradient("direct")], [forward] * 2, rtol=1e-9)
    with pytest.raises(dd.DDTEAError, match="Did you mean 'checkpoint'"):
        gradient("checkpoints")


def test_a_jump_that_falls_on_an_output_has_its_gradient_in_fixed_steps(model):
    def phases(when, **steps):
        drive = dd.Steps(jnp.stack([0 * when, when]), [-9e10, -5e10])
        path = dd.predict(model, drive, TIMES[:5], s0=0.3, **steps)
        return jnp.stack([path.s[-1], path.phi[-1], path.s[2]])

    when, shift = TIMES[2], 1e-13
    later = (phases(when + shift, tolerance=1e-13) - phases(when, tolerance=1e-13)) / shift
    np.testing.assert_allclose(jax.jacfwd(lambda t: phases(t, step=0.5e-9))(when), later, rtol=1e-3, atol=10)


def test_the_response_to_a_field_has_its_gradient_at_no_field(model):
    """The core then stays at the very centre, where s and φ have no derivatives."""

    def position(field):
        drive = dd.Drive(bx=field * dd.Sine(1, 1, 400e6))
        path = dd.predict(model, drive, TIMES[:3], start="rest", step=0.05e-9)
        return jnp.stack([path.x[-1], path.y[0], path.y[-1]])

    np.testing.assert_allclose(jax.jacfwd(position)(0.0), position(1e-8) / 1e-8, rtol=1e-4)
