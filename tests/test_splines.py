"""Splines by one gather, against SciPy's and against their own derivatives by autodiff."""

import jax
import numpy as np
import pytest
from scipy.interpolate import NdBSpline

from ddtea_jax.bases.basis import Basis, Term, component_count
from ddtea_jax.bases.knots import Lattice
from ddtea_jax.bases.regions import Box
from ddtea_jax.bases.splines import SplineBasis

pytestmark = pytest.mark.quick_compilation
TERMS = [("matrix", ()), ("matrix", ("J",)), ("energy", ()), ("energy", ("Bz", "J")), ("force", ("J",))]


def random_basis(n, periodic=False):
    rng, knots = np.random.default_rng(n), (7, 6, 5)[:n]
    terms = {Term(*term): rng.normal(size=(*knots, component_count(term[0], n))) for term in TERMS}
    lattice = Lattice(np.full(n, -0.3), np.array([0.2, 0.5, 0.4][:n]), (False, periodic, False)[:n])
    return SplineBasis(terms, lattice, Box(np.zeros(n), -np.ones(n), np.ones(n), (False,) * n))


@pytest.mark.parametrize("n", [2, 3])
def test_the_balance_is_that_of_scipys_splines(n):
    basis, q, u = random_basis(n), np.array([0.23, 0.41, -0.07][:n]), {"J": 0.7, "Bz": -1.5}

    def scipy(quantity, orders=None):
        table = sum(term.amplitude(u) * table for term, table in basis.terms.items() if term.quantity == quantity)
        counts = zip(basis.lattice.spacing, table.shape[:-1], strict=True)
        knots = [-0.3 + step * np.arange(-3, count + 1) for step, count in counts]
        return NdBSpline(tuple(knots), table, 3)(q, nu=orders)

    gradient = np.concatenate([scipy("energy", orders) for orders in np.eye(n, dtype=int)])
    for ready in (basis, basis.ready_for(u), basis.ready_for(["J"])):
        matrix, force = jax.jit(SplineBasis.balance)(ready, list(q), u)
        np.testing.assert_allclose(matrix, scipy("matrix"), atol=1e-12)
        np.testing.assert_allclose(force, scipy("force") - gradient, atol=1e-12)


@pytest.mark.parametrize("method", ["balance", "matrix_with_gradient"])
def test_the_slopes_of_the_weights_are_those_of_autodiff_also_after_whole_turns(method):
    arguments = random_basis(2, periodic=True), list(np.array([0.23, -7.9])), {"J": 0.7}
    ours, general = (jax.tree.leaves(jax.jit(getattr(kind, method))(*arguments)) for kind in (SplineBasis, Basis))
    np.testing.assert_allclose(ours, general, atol=1e-12)
