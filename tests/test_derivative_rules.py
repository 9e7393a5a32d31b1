"""No derivative passes through JAX's min or max. These tests only trace, so they hold whatever a compiler does."""

import functools

import jax
import jax.numpy as jnp
import pytest
from jax.interpreters import ad

from . import gradient_cases
from .gradient_cases import (
    OTHERS,
    PARAMETERS,
    along_a_path,
    at_a_steady_state,
    family,
    of_a_network,
    stored_manifold,
    waveforms,
)

pytestmark = pytest.mark.filterwarnings("ignore:The in-plane field reaches")
model_of = gradient_cases.model_of  # a fixture


@pytest.fixture
def no_derivative_by_equality(monkeypatch):
    """JAX's rules for these ask which operand equals the result. See `support/bounds.py`."""

    def refuse(*_, **__):
        raise AssertionError("A minimum or a maximum of JAX's is being differentiated.")

    jax.clear_caches()
    for primitive in (jax.lax.min_p, jax.lax.max_p, jax.lax.reduce_min_p, jax.lax.reduce_max_p):
        monkeypatch.setitem(ad.primitive_jvps, primitive, refuse)
    with pytest.raises(AssertionError, match="being differentiated"):
        jax.grad(lambda x: jnp.clip(x, 0, 1))(0.5)


def assert_traces(routes):
    for results in routes:
        assert jax.eval_shape(lambda x, results=results: jax.jvp(results, (x,), (x,))[1], PARAMETERS).size >= 1


def test_no_derivative_depends_on_an_equality_of_floats(model_of, no_derivative_by_equality):
    routes = [functools.partial(along_a_path, model_of(kind), kind) for kind in ("axial disc", "reversal")]
    routes += [functools.partial(along_a_path, model_of("wall"), "wall", temperature=3.0)]
    routes += [functools.partial(at_a_steady_state, model_of("junction"), "junction")]
    routes += [functools.partial(function, model_of) for function in (family, waveforms)]
    assert_traces(routes)


@pytest.mark.wide
def test_nor_does_any_of_the_other_models_and_functions(model_of, no_derivative_by_equality):
    routes = [
        functools.partial(along_a_path, model_of(kind), kind) for kind in ("disc", "junction", "ellipse", "modes")
    ]
    routes += [functools.partial(at_a_steady_state, model_of(kind), kind) for kind in ("disc", "ellipse", "wall")]
    routes += [functools.partial(function, model_of) for function in (of_a_network, *OTHERS.values())]
    stored_manifold()  # reads its file now, and not within a transformation
    assert_traces(routes)
