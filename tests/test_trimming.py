"""A spline model loses the terms and digits that lie below its error, and nothing else."""

import dataclasses

import jax
import numpy as np
import pytest

import ddtea_jax as dd
from ddtea_jax.bases.basis import Term
from ddtea_jax.extraction.fits.trimming import trimmed
from ddtea_jax.thiele.model import equation_of, prepared

from .conftest import DATA

pytestmark = pytest.mark.quick_compilation
TORQUE = Term("force", ("J", "polarization"))
SQUARED = Term("force", ("J", "J", "polarization", "polarization"))
WEAK = Term("force", ("Jx", "polarization"))


@pytest.fixture(scope="module")
def whole():
    return dd.load_model(DATA / "ellipse_v2.json")


def with_terms(model, terms):
    return dataclasses.replace(
        model, expansion=dataclasses.replace(model.expansion, terms=model.expansion.terms | terms)
    )


def test_the_equation_stays_to_a_part_in_ten_thousand_in_a_smaller_file(whole, tmp_path):
    def balances(model):
        equation = equation_of(prepared(model, oersted=True))
        points = np.random.default_rng(0).uniform(-0.4, 0.4, (200, 2))
        balance = jax.vmap(lambda q: equation.basis.balance(list(q), {"J": -9.0, "Bx": 2e-3}))
        return np.concatenate(jax.jit(balance)(points))

    for name, model in {"whole": whole, "short": trimmed(whole)}.items():
        dd.save_model(model, tmp_path / name)
    before, after = balances(whole), balances(dd.load_model(tmp_path / "short"))
    assert np.all(np.abs(after - before).max(axis=1) < 1e-4 * np.abs(before).max(axis=1))
    assert (tmp_path / "short").stat().st_size < 0.6 * (tmp_path / "whole").stat().st_size


def test_a_correction_goes_only_if_it_is_negligible_at_the_largest_current_and_a_weak_input_stays(whole):
    def kept(share):
        """At 1e12 A/m² and a polarisation of 1, the amplitude of each factor of J is 500."""
        torque = whole.expansion.terms[TORQUE]
        return trimmed(with_terms(whole, {SQUARED: torque * share / 500, WEAK: 1e-12 * torque})).expansion.terms

    assert SQUARED in kept(2e-4) and SQUARED not in kept(5e-5)
    np.testing.assert_allclose(kept(0)[WEAK], 1e-12 * whole.expansion.terms[TORQUE], atol=1e-5 * kept(0)[WEAK].max())


def test_models_that_kept_other_terms_stack_and_those_with_other_inputs_do_not(whole):
    torque = whole.expansion.terms[TORQUE]
    longer = with_terms(whole, {SQUARED: torque})
    assert whole.expansion.interpolates_with(longer.expansion)
    np.testing.assert_array_equal(dd.Model.stack([whole, longer]).expansion.terms[SQUARED], [0 * torque, torque])
    with pytest.raises(dd.DDTEAError, match="same terms"):
        dd.Model.stack([whole, with_terms(whole, {WEAK: torque})])
