"""A model of four coordinates from a closed form goes through the same code as a vortex's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import ddtea_jax as dd
from ddtea_jax.bases.basis import Basis
from ddtea_jax.bases.expansion import Expansion
from ddtea_jax.extraction.sources.lattice import SiteLattice
from ddtea_jax.support.batching import numbers
from ddtea_jax.support.constants import BOLTZMANN, ENERGY_UNIT, TIME_UNIT
from ddtea_jax.textures.texture import POSITION, Coordinate, has_axial_symmetry
from ddtea_jax.textures.vortex import Vortex
from ddtea_jax.thiele.equation import Equation

from .conftest import SMALL, approx

pytestmark = pytest.mark.quick_compilation
MATRIX = np.array([[0.3, -2, 0.05, 0.2], [2, 0.3, -0.1, 0], [0.05, 0.1, 0.2, 1], [-0.2, 0, -1, 0.25]])
STIFFNESS = np.array([[4, 0, 0.5, 0], [0, 5, 0, -0.4], [0.5, 0, 6, 0], [0, -0.4, 0, 7]])
FORCE = np.array([0.1, 0, 0.2, -0.1])
START = np.array([0.2, -0.1, 0.05, 0.0])
TIMES = np.linspace(0, 4, 9) * TIME_UNIT


class WithAMode(Vortex):
    coordinates = (*POSITION, Coordinate("a", "1"), Coordinate("b", "1"))


class Linear(Expansion, Basis):
    """A core that is coupled to one mode, in a quadratic energy."""

    stiffness: jax.Array = numbers(rank=2)
    shift: jax.Array = numbers(default=0.0)
    inputs = frozenset({"J"})
    rest = (0.0,) * 4

    def texture_basis(self, device, parameters):
        return self

    def squared_distance(self, q):
        return sum(part**2 for part in q)

    def evaluate(self, quantity, q, u):
        q = jnp.stack(q)
        return {
            "matrix": MATRIX.ravel().tolist(),
            "energy": [q @ self.stiffness @ q / 2],
            "force": list(u.get("J", 0.0) * FORCE),
            "magnetization": [q[2], q[0], 0.0],
            "shift": [self.shift * u.get("J", 0.0), 0.0],
        }[quantity]


def predicted(current, stiffness=STIFFNESS, times=TIMES, start=START, shift=0.0, **options):
    model = dd.Model(SMALL, expansion=Linear(jnp.asarray(stiffness), shift), texture=WithAMode())
    scales = [SMALL.radius, SMALL.radius, 1, 1]
    path = dd.predict(
        model, current * 1e10, times, start=[a * b for a, b in zip(start, scales, strict=True)], **options
    )
    return jnp.stack([path.coordinates[name] / scale for name, scale in zip("xyab", scales, strict=True)], axis=-1)


def exact(current, stiffness=STIFFNESS):
    rest = np.linalg.solve(stiffness, current * FORCE)
    return np.array([rest + expm(-np.linalg.solve(MATRIX, stiffness) * t) @ (START - rest) for t in TIMES / TIME_UNIT])


@pytest.mark.parametrize("options", [{}, {"step": 0.005e-9}, {"step": 0.005e-9, "temperature": 0.0}])
def test_it_moves_as_the_matrix_exponential(options):
    np.testing.assert_allclose(predicted(2.0, **options), exact(2.0), atol=1e-7)


def test_an_input_that_displaces_the_texture_moves_its_start_and_its_path():
    displacement = np.array([0.02, 0, 0, 0])
    path = predicted(2.0, start=START - displacement, shift=0.01, step=0.005e-9)
    np.testing.assert_allclose(path, exact(2.0) - displacement, atol=1e-7)


def test_its_gradients_are_those_of_the_matrix_exponential():
    def of(solve):
        return lambda x: solve(x[0], STIFFNESS * x[1])[-1] @ np.arange(1.0, 5)

    at = np.array([2.0, 1.0])
    differences = [(of(exact)(at + h) - of(exact)(at - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert jax.jit(jax.grad(of(predicted)))(at) == approx(differences, rel=1e-5)


def test_a_coordinate_that_only_relaxes_does_not_hide_the_gyration():
    """It decays at √2 times the angular frequency of the other two, so that the Jacobian's square has no trace."""

    class Relaxing(Basis):
        rest = (0.0,) * 3
        squared_distance = Linear.squared_distance

        def evaluate(self, quantity, q, u):
            matrix = [1e-3, -1.0, 0.0, 1.0, 1e-3, 0.0, 0.0, 0.0, 0.5**0.5]
            return {"matrix": matrix, "energy": [sum(part**2 for part in q) / 2], "force": [0.0] * 3}[quantity]

    assert 1 <= Equation(Relaxing(), 3).free_rates.omega <= 2**0.5


def test_a_vortex_with_more_coordinates_is_sampled_on_a_lattice_that_is_alike_along_x_and_y():
    class Bounded(WithAMode):
        def limits(self, device):
            return [*Vortex().limits(device), (-1, 1), (-1, 1)]

    class Renamed(Vortex):
        name = "my vortex"

    assert not has_axial_symmetry(Bounded(), SMALL) and has_axial_symmetry(Renamed(), SMALL)
    along_x, along_y, *_ = SiteLattice.of(Bounded(), SMALL).step
    assert along_x == along_y < 0.25
    with pytest.raises(dd.DDTEAError, match="derive works under no transformation"):
        jax.grad(lambda damping: dd.derive(SMALL.replace(damping=damping), texture=Bounded()).s_max)(0.01)


def test_noise_gives_boltzmanns_covariance():
    start, times = np.zeros((4, 8000)), np.array([0, 15 * TIME_UNIT])
    q = predicted(0.0, times=times, start=start, temperature=300.0, step=0.02e-9)[:, -1]
    expected = np.linalg.inv(STIFFNESS) * BOLTZMANN * 300 / ENERGY_UNIT
    np.testing.assert_allclose(np.cov(q.T), expected, atol=4 * expected.max() * np.sqrt(2 / 8000))
