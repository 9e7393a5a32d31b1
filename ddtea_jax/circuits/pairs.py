"""What is computed once for the stray fields: each dot's patterns, and the energies between those of two dots.

A dot's m is a sum of fixed patterns. Their amplitudes are the monomials c(X) of its core's position, and then the
moments μ that its neighbours induce along each of the `field_patterns`.
"""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from ..support.constants import MU0
from ..thiele.model import Model
from ..thiele.patterns import field_patterns, smooth_magnetization, susceptibility

ENERGY_UNIT = 1e-18  # J; moments are in this per tesla
_CHI_ORDER = 4  # the deformation is a small correction, and needs no more


def monomials(x: Any, y: Any, order: int) -> list[Any]:
    return [x ** (n - k) * y**k for n in range(order + 1) for k in range(n + 1)]


def _quadrature(rings: int) -> tuple[np.ndarray, np.ndarray]:
    """Complex points on the unit disc, and weights that sum to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(rings)
    angles = np.exp(2j * np.pi * np.arange(4 * rings) / (4 * rings))
    return np.outer(np.sqrt((nodes + 1) / 2), angles).ravel(), np.repeat(weights / (8 * rings), 4 * rings)


_POINTS, _WEIGHTS = _quadrature(8)


def dipole_fields(r: np.ndarray, heights: np.ndarray) -> Float[np.ndarray, "3 3 ..."]:
    """B per moment at the complex offsets r, averaged over some differences in height that come with both signs."""
    square = np.abs(r)[None] ** 2 + heights.reshape(-1, *[1] * r.ndim) ** 2
    cubed, fifth = (np.mean(square**power, axis=0) for power in (-1.5, -2.5))
    upright, zero = 2 * cubed - 3 * np.abs(r) ** 2 * fifth, 0 * cubed
    xx, xy, yy = (3 * a * b * fifth for a, b in ((r.real, r.real), (r.real, r.imag), (r.imag, r.imag)))
    tensor = np.array([[xx - cubed, xy, zero], [xy, yy - cubed, zero], [zero, zero, upright]])
    return MU0 / (4 * np.pi) * ENERGY_UNIT * tensor


class Dot:
    """One kind of dot: a model with its vortex's signs."""

    def __init__(self, model: Model, polarity: int, chirality: int, order: int) -> None:
        self.model, self.device, self.order = model, model.device, order
        self.signs = np.array([chirality, chirality, polarity * model.polarity])
        self.cores = _POINTS * float(model.s_max)
        grid = self.device.grid  # whose cells the model's coefficients were summed over
        self.moment = self.device.saturation_magnetization * grid.mask.sum() * grid.cell_volume / ENERGY_UNIT

    def _fitted(self, values: np.ndarray, order: int) -> np.ndarray:
        """The factors of the monomials, for values at `cores`."""
        basis = np.transpose(monomials(self.cores.real, self.cores.imag, order))
        return np.linalg.lstsq(basis, values.reshape(len(basis), -1))[0].reshape(-1, *values.shape[1:])

    @functools.cached_property
    def patterns(self) -> Float[np.ndarray, "amplitudes 3 points"]:
        """The moment at each point of the quadrature."""
        moments = self.model.moments or {"m 0 0": self.model.m_phi, "z 0 0": self.model.m_z}
        m = smooth_magnetization(moments, self.cores, _POINTS) * self.signs[:, None]
        fields = field_patterns(_POINTS)
        induced = np.stack([fields.real, fields.imag, 0 * fields.real], axis=1)
        return np.concatenate([self._fitted(m, self.order) * self.moment, induced]) * _WEIGHTS

    @functools.cached_property
    def chi(self) -> Float[np.ndarray, "monomials fields fields"]:
        """μ per tesla, in the laboratory's frame."""
        fixed = field_patterns(_POINTS).conj() * _WEIGHTS
        turns = np.real([fixed @ field_patterns(_POINTS, core / abs(core)).T for core in self.cores])
        chi = turns @ susceptibility(self.model, np.abs(self.cores)) @ turns.swapaxes(1, 2)
        return self._fitted(chi, min(self.order, _CHI_ORDER)) * self.moment


def pair_energies(own: Dot, other: Dot, offset: complex) -> Float[np.ndarray, "amplitudes amplitudes"]:
    """N, of which the pair's energy is u·N u′. The other dot's centre is at `offset`, in m."""
    a, b = own.device, other.device
    heights = np.array([a.thickness + b.thickness, a.thickness - b.thickness]) / np.sqrt(12)
    kernel = dipole_fields(a.radius * _POINTS[:, None] - b.radius * _POINTS - offset, heights)
    return -np.tensordot(own.patterns, np.tensordot(kernel, other.patterns, ([1, 3], [1, 2])), 2)
