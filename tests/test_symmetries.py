"""The symmetries that spare `derive` most of its solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ddtea_jax as dd
from ddtea_jax.extraction.fits.splines import PlanarSplineFit, SplineFit
from ddtea_jax.extraction.projection.fields import CONSTRAINT
from ddtea_jax.extraction.projection.integrals import ManifoldPoint
from ddtea_jax.extraction.projection.sampling import FreeMotion, Site, sample_integrals, sample_response
from ddtea_jax.extraction.sources import continuation
from ddtea_jax.extraction.sources.planar import PlanarContinuation
from ddtea_jax.micromagnetics.minima import AT_REST, ConstrainedSolver, FirstGuess
from ddtea_jax.micromagnetics.symmetries import symmetries_of

from .conftest import SMALL
from .references import DEVICES

SIGNS = {"polarity": 1, "chirality": -1}
SQUARE = SMALL.replace(shape="rectangle", size=(96e-9, 96e-9))
WALL, _ = DEVICES["wall"]


@pytest.mark.parametrize(
    ("changes", "count"),
    [
        ({}, 8),
        ({"contact_radius": 20e-9, "contact_center": (10e-9, 0)}, 8),  # the inputs do not count
        ({"bias_field": (0, 0, 0.01)}, 8),
        ({"dmi": 1e-5}, 4),  # a mirror of the vortex needs one in z too
        ({"size": (96e-9, 90e-9)}, 4),
        ({"anisotropy": 1e3, "anisotropy_axis": (1, 1, 0)}, 4),
        ({"bias_field": (1e-6, 0, 0)}, 2),
        ({"bias_field": (1e-6, 2e-6, 0)}, 1),
    ],
)
def test_a_vortex_in_a_square_keeps_those_that_its_energy_has(changes, count):
    assert len(symmetries_of(ConstrainedSolver(SQUARE.replace(**changes), dd.Vortex(), SIGNS))) == count


@pytest.mark.parametrize(
    ("device", "texture", "fit", "q"),
    [
        pytest.param(SQUARE.replace(polarizer=(0.6, 0.3, 0.74)), dd.Vortex(), PlanarSplineFit, [0.3, 0.1], id="vortex"),
        pytest.param(WALL, dd.Wall(), SplineFit, [0.9, 0.7], id="wall", marks=pytest.mark.wide),
    ],
)
def test_an_image_and_its_response_are_those_of_a_solve_though_the_torque_lacks_the_symmetry(device, texture, fit, q):
    solver = ConstrainedSolver(device, texture, SIGNS)
    fit, operations = fit(device, solver.layout, texture, SIGNS, acting=[CONSTRAINT]), symmetries_of(solver)
    sites = [operation.on_point(np.array(q)) for operation in operations]
    states = solver.with_tangents([FirstGuess(site, solver.guess(site)) for site in sites], accuracy=1e-4)
    assert len(operations) >= 4
    for operation, state in zip(operations, states, strict=True):
        image = operation.on_state(states[0], state.q)
        np.testing.assert_allclose(image.m, state.m, atol=1e-4)
        np.testing.assert_allclose(image.tangents, state.tangents, atol=1e-3 * np.abs(state.tangents).max())
        np.testing.assert_allclose(texture.wrapped(image.measured - state.measured), 0, atol=1e-4)

    def response(sites, operations=()):
        def neighbours(number, moves):
            found = solver.displaced(states[number], list(moves), lambda _: AT_REST)
            return [ManifoldPoint(states[number].q + move, *one) for move, one in zip(moves, found, strict=True)]

        return sample_response(
            solver.functional, fit.projector, fit.perturbations, sites, neighbours, FreeMotion(flow, 2), operations
        )

    def flow(q):
        """A Hamiltonian one that has each symmetry."""
        x, y = q.T
        return np.stack([-y if texture.gyrates else -np.sin(2 * y), x], axis=1)

    points = [ManifoldPoint(state.q, state.m, state.tangents) for state in states]
    solved = response([Site(point) for point in points])
    imaged = response([Site(points[0], range(len(points)))], operations)
    whole = sample_integrals(fit.projector, points).terms
    np.testing.assert_allclose(imaged.q, solved.q)
    for term, values in solved.terms.items():
        if term.quantity == "force" and fit.projector.fields[term.factors[0]].energy_share:
            continue  # a model takes that force from the energy
        if term.quantity == "energy" and term.factors[0] == "Bz":
            continue  # a wall's x is ⟨mz⟩, so this is rounding
        allowed = 0.03 * np.abs(values).max()
        if term.factors[-1:] == (CONSTRAINT,):  # it is as small as what Newton's method leaves, so count the whole
            allowed += 1e-4 * np.abs(whole.get(term._replace(factors=term.factors[:-1]), 0)).max()
        np.testing.assert_allclose(imaged.terms[term], values, atol=allowed, err_msg=str(term))


@pytest.mark.slow
def test_a_bloch_bubble_breaks_the_mirrors_of_its_first_guess_and_keeps_one_handedness():
    device = dd.Device(
        radius=60e-9,
        thickness=10e-9,
        cells=(40, 40, 1),
        saturation_magnetization=1e6,
        exchange_stiffness=1e-11,
        anisotropy=7e5,
        dmi=2e-4,
        damping=0.05,
    )
    solver = ConstrainedSolver(device, dd.Skyrmion(), SIGNS)
    assert len(symmetries_of(solver)) == 8
    states = PlanarContinuation.filled(solver, lambda _: None).states.values()
    x, y = solver.layout.positions
    curls = [np.sum((x - one.q[0]) * one.m[1] - (y - one.q[1]) * one.m[0]) for one in states]
    assert len(curls) > 20 and np.ptp(np.sign(curls)) == 0


@pytest.mark.slow
def test_the_model_is_that_of_solves_at_every_site(monkeypatch):
    device = SQUARE.replace(shape="ellipse", size=(144e-9, 112e-9), cells=(36, 28, 1))
    device = device.replace(contact_radius=40e-9, contact_center=(8e-9, 4e-9), oersted=True)
    by_images = dd.derive(device)
    monkeypatch.setattr(continuation, "symmetries_of", lambda solver: symmetries_of(solver)[:1])
    by_solves = dd.derive(device)
    assert by_solves.evidence.provenance["evaluations"] > 3 * by_images.evidence.provenance["evaluations"]
    currents = np.array([0, 1.03]) * float(by_solves.critical_currents().onset)
    states = [model.steady_state(currents) for model in (by_images, by_solves)]
    np.testing.assert_allclose(*(state.frequency for state in states), rtol=1e-3)
    np.testing.assert_allclose(*(model.critical_currents().onset for model in (by_images, by_solves)), rtol=1e-3)


def test_a_second_device_on_the_same_mesh_compiles_no_solve_again(caplog):
    def solve(device):
        solver = ConstrainedSolver(device, dd.Vortex(), SIGNS)
        assert solver.with_tangents([FirstGuess(np.array([0.2, 0.1]), solver.guess(np.array([0.2, 0.1])))])[0]

    solve(SQUARE)
    with jax.log_compiles():
        solve(SQUARE.replace(saturation_magnetization=7e5, anisotropy=1e4, damping=0.02, bias_field=(0, 0, 0.05)))
    assert "Compiling" not in caplog.text


def test_a_constraint_may_have_no_derivative_in_the_empty_cells():
    class Normalised(dd.Vortex):
        def offset(self, m, q, device, cells):
            return super().offset(m * jnp.sqrt(jnp.sum(m**2, axis=0, keepdims=True)), q, device, cells)

    q, solvers = np.array([0.2, 0.1]), [ConstrainedSolver(SQUARE, one, SIGNS) for one in (Normalised(), dd.Vortex())]
    ours, plain = (solver.minimum(q, solver.guess(q)) for solver in solvers)
    np.testing.assert_allclose(ours.energy, plain.energy, rtol=1e-5)


def test_antiparallel_cells_on_opposite_edges_exert_no_gyrotropic_field():
    functional = ConstrainedSolver(SQUARE, dd.Vortex(), SIGNS).functional
    angle = np.linspace(0, np.pi, SQUARE.cells[1])[:, None] * np.ones(SQUARE.grid.mask.shape)
    m = functional.layout.flatten(np.stack([np.cos(angle), np.sin(angle).round(6), 0 * angle]))
    assert np.isfinite(functional.angular_momentum.gradient(m)).all()
