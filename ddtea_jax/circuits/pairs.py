"""What is computed once for the stray fields: each dot's patterns, and the energies between those of two dots.

A dot's m is a sum of fixed patterns. Their amplitudes are the monomials c(X) of its core's position, and then the
moments μ that its neighbours induce along each of the `field_patterns`.
"""

import functools

import jax
import numpy as np
from jaxtyping import Float

from ..bases.multipoles import FIELDS, POINTS, WEIGHTS, field_patterns, polynomials
from ..devices.device import Device
from ..support.arrays import Floats
from ..support.constants import ENERGY_UNIT, MU0
from ..thiele.model import Model, equation_of, flips_of

_CHI_ORDER = 4  # the deformation is a small correction, and needs no more
_BLOCKS = 18  # across a dot that is no disc


def monomials(x: Floats, y: Floats, order: int) -> list[Floats]:
    return [x ** (n - k) * y**k for n in range(order + 1) for k in range(n + 1)]


def _quadrature(device: Device) -> tuple[np.ndarray, np.ndarray]:
    """Complex points over the dot, in radii, and weights that sum to 1. Blocks of cells serve for any shape."""
    if device.shape == "disc":
        return POINTS, WEIGHTS
    grid = device.grid
    x, y = grid.positions[:, grid.mask] / device.radius
    _, block, counts = np.unique(
        x // (2 / _BLOCKS) + 1j * (y // (2 / _BLOCKS)), return_inverse=True, return_counts=True
    )
    return (np.bincount(block, x) + 1j * np.bincount(block, y)) / counts, counts / len(x)


def _duals(functions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The combinations whose means with the functions themselves make the unit matrix."""
    return np.linalg.solve(np.real(functions * weights @ functions.T.conj()), functions)


def dipole_fields(r: np.ndarray, heights: np.ndarray) -> Float[np.ndarray, "3 3 ..."]:
    """B per moment at the complex offsets r, averaged over some differences in height that come with both signs."""
    square = np.abs(r)[None] ** 2 + heights.reshape(-1, *[1] * r.ndim) ** 2
    cubed, fifth = (np.mean(square**power, axis=0) for power in (-1.5, -2.5))
    upright, zero = 2 * cubed - 3 * np.abs(r) ** 2 * fifth, 0 * cubed
    xx, xy, yy = (3 * a * b * fifth for a, b in ((r.real, r.real), (r.real, r.imag), (r.imag, r.imag)))
    tensor = np.array([[xx - cubed, xy, zero], [xy, yy - cubed, zero], [zero, zero, upright]])
    return MU0 / (4 * np.pi) * ENERGY_UNIT * tensor


class Dot:
    """One kind of dot. Its moments are in `ENERGY_UNIT` per tesla.

    Attributes:
        is_rough: whether its model stores only its mean moment.
    """

    def __init__(self, model: Model, order: int) -> None:
        self.device, self.order = model.device, order
        self.points, self.weights = _quadrature(self.device)
        grid = self.device.grid  # whose cells the model's coefficients were summed over
        self.moment = self.device.saturation_magnetization * grid.mask.sum() * grid.cell_volume / ENERGY_UNIT
        equation, direction = equation_of(model), POINTS / np.abs(POINTS)
        x, y, *others = equation.basis.rest
        self.cores = x + 1j * y + POINTS * np.asarray(jax.vmap(equation.boundary_along)(direction.real, direction.imag))
        q = np.column_stack([self.cores.real, self.cores.imag])
        stored = model.expansion.multipoles(q, model.chirality)
        self.is_rough = stored is None
        if stored is not None:
            moments = stored.moments * model.texture.mirror(flips_of(model))[:, None]
            self.m, self.susceptibility = moments @ _duals(polynomials(self.points), self.weights), stored.chi
            return

        def mean_m(q: Floats, field: Floats) -> jax.Array:
            return jax.numpy.array(equation.magnetization((*q, *others), {"Bx": field[0], "By": field[1]}), float)

        self.m = np.multiply.outer(jax.vmap(mean_m, (0, None))(q, np.zeros(2)), np.ones(len(self.points)))
        chi = np.asarray(jax.vmap(jax.jacfwd(mean_m, 1), (0, None))(q, np.zeros(2)))[:, :2]
        self.susceptibility = np.pad(chi, ((0, 0), (0, FIELDS - 2), (0, FIELDS - 2)))

    def _fitted(self, values: np.ndarray, order: int) -> np.ndarray:
        """The factors of the monomials, for values at `cores`."""
        basis = np.transpose(monomials(self.cores.real, self.cores.imag, order))
        return np.linalg.lstsq(basis, values.reshape(len(basis), -1))[0].reshape(-1, *values.shape[1:])

    @functools.cached_property
    def patterns(self) -> Float[np.ndarray, "amplitudes 3 points"]:
        """The moment at each point of the quadrature."""
        fields = _duals(field_patterns(self.points), self.weights)
        induced = np.stack([fields.real, fields.imag, 0 * fields.real], axis=1)
        return np.concatenate([self._fitted(self.m, self.order) * self.moment, induced]) * self.weights

    @functools.cached_property
    def chi(self) -> Float[np.ndarray, "monomials fields fields"]:
        """μ per tesla."""
        return self._fitted(self.susceptibility, min(self.order, _CHI_ORDER)) * self.moment

    @functools.cached_property
    def along_fields(self) -> Float[np.ndarray, "monomials fields"]:
        """The moment along each of the field patterns."""
        in_plane = self.patterns[:-FIELDS, 0] + 1j * self.patterns[:-FIELDS, 1]
        return np.real(in_plane @ field_patterns(self.points).T.conj())


def pair_energies(dot: Dot, other: Dot, offset: complex) -> Float[np.ndarray, "amplitudes amplitudes"]:
    """N, of which the pair's energy is u·N u′. The other dot's centre is at `offset`, in m."""
    a, b = dot.device, other.device
    heights = np.array([a.thickness + b.thickness, a.thickness - b.thickness]) / np.sqrt(12)
    kernel = dipole_fields(a.radius * dot.points[:, None] - b.radius * other.points - offset, heights)
    return -np.tensordot(dot.patterns, np.tensordot(kernel, other.patterns, ([1, 3], [1, 2])), 2)
