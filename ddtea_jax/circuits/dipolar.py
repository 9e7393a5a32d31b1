"""The magnetostatic energy between dots, as a function of their cores' positions.

Each dot's m is a sum of fixed patterns times the monomials c(X) of its core's position. So the energy of a pair is
c(X₁)·N c(X₂), where N is computed once. Pairs that are far apart count as point dipoles.
"""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from ..support.constants import MU0
from ..thiele.model import Model
from ..thiele.patterns import smooth_magnetization

ENERGY_UNIT = 1e-18  # J
_NEAR = 2.2  # times the sum of two radii; in a large network only pairs within that are more than dipoles
_FEW = 8  # dots, among which every pair counts as near


def monomials(x: Any, y: Any, order: int) -> list[Any]:
    return [x ** (n - k) * y**k for n in range(order + 1) for k in range(n + 1)]


def _quadrature(rings: int) -> tuple[np.ndarray, np.ndarray]:
    """Complex points on the unit disc, and weights that sum to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(rings)
    angles = np.exp(2j * np.pi * np.arange(4 * rings) / (4 * rings))
    return np.outer(np.sqrt((nodes + 1) / 2), angles).ravel(), np.repeat(weights / (8 * rings), 4 * rings)


_POINTS, _WEIGHTS = _quadrature(8)


def _patterns(model: Model, polarity: int, chirality: int, order: int) -> Float[np.ndarray, "monomials 3 points"]:
    """The moment in A m² at each point of the quadrature, for each monomial."""
    device, cores = model.device, _POINTS * float(model.s_max)
    moments = model.moments or {"m 0 0": model.m_phi, "z 0 0": model.m_z}
    m = (
        smooth_magnetization(moments, cores, _POINTS)
        * np.array([chirality, chirality, polarity * model.polarity])[:, None]
    )
    fitted = np.linalg.lstsq(np.transpose(monomials(cores.real, cores.imag, order)), m.reshape(len(cores), -1))[0]
    return (
        fitted.reshape(-1, *m.shape[1:]) * _WEIGHTS * (device.saturation_magnetization * device.area * device.thickness)
    )


def _dipole_fields(r: np.ndarray, heights: np.ndarray) -> Float[np.ndarray, "3 3 ..."]:
    """B per moment at the complex offsets r, averaged over some differences in height that come with both signs."""
    square = np.abs(r)[None] ** 2 + heights.reshape(-1, *[1] * r.ndim) ** 2
    cubed, fifth = (np.mean(square**power, axis=0) for power in (-1.5, -2.5))
    upright, zero = 2 * cubed - 3 * np.abs(r) ** 2 * fifth, 0 * cubed
    xx, xy, yy = (3 * a * b * fifth for a, b in ((r.real, r.real), (r.real, r.imag), (r.imag, r.imag)))
    return MU0 / (4 * np.pi) * np.array([[xx - cubed, xy, zero], [xy, yy - cubed, zero], [zero, zero, upright]])


class Dipolar(eqx.Module):
    """For each dot, its near and its far neighbours. Unused places hold zeros."""

    order: int = eqx.field(static=True)
    near: Int[Any, "dots near"]
    energies: Float[Any, "dots near monomials monomials"]  # N, in `ENERGY_UNIT`
    fields: Float[Any, "dots near 2 monomials"]  # the neighbour's mean Bx and By over the dot, in T
    far: Int[Any, "far dots"]
    far_fields: Float[Any, "4 far dots"]  # xx, xy, yy and zz, in T per `ENERGY_UNIT`/T
    dipoles: Float[Any, "dots 3 monomials"]  # in `ENERGY_UNIT`/T
    truncation: float = eqx.field(static=True)  # the largest share of a dot's Σ V/d³ that is left out

    def __init__(
        self, dots: Sequence[tuple[Model, int, int]], centres: np.ndarray, order: int, neighbours: int
    ) -> None:
        """`dots` are (model, polarity, chirality), and `centres` are complex, in m."""
        kinds = {(id(model), p, c): (model, p, c) for model, p, c in dots}
        patterns = {key: _patterns(*dot, order) for key, dot in kinds.items()}
        keys, radii = [(id(model), p, c) for model, p, c in dots], np.array([dot[0].device.radius for dot in dots])

        @functools.cache
        def pair(own: Any, other: Any, offset: complex) -> tuple[np.ndarray, np.ndarray]:
            a, b = kinds[own][0].device, kinds[other][0].device
            heights = np.array([a.thickness + b.thickness, a.thickness - b.thickness]) / np.sqrt(12)
            kernel = _dipole_fields(a.radius * _POINTS[:, None] - b.radius * _POINTS - offset, heights)
            field = np.tensordot(kernel, patterns[other], ([1, 3], [1, 2]))
            return -np.tensordot(patterns[own], field, 2) / ENERGY_UNIT, np.einsum("p,cpk->ck", _WEIGHTS, field[:2])

        points, count = np.column_stack([centres.real, centres.imag]), len(dots)
        distances, others = (
            found[:, 1:] for found in KDTree(points).query(points, np.arange(1, min(neighbours + 1, count) + 1))
        )
        # A pair counts only if each is among the other's neighbours, so that the forces come from one energy.
        reach = distances.max(axis=1, initial=0) * (1 - 1e-6 if count > neighbours + 1 else 2)
        counted = distances <= np.minimum(reach[:, None], reach[others])
        near = counted & ((distances < _NEAR * (radii[:, None] + radii[others])) | (count <= _FEW))
        width, terms = int(np.flatnonzero(near.any(axis=0)).max(initial=-1)) + 1, len(patterns[keys[0]])
        energies, fields = np.zeros((count, width, terms, terms)), np.zeros((count, width, 2, terms))
        for i, k in zip(*np.nonzero(near), strict=True):
            offset = complex(np.round((centres[others[i, k]] - centres[i]) * 1e13)) / 1e13
            energies[i, k], fields[i, k] = pair(keys[i], keys[others[i, k]], offset)
        far = (counted & ~near).any(axis=0)
        kernel = _dipole_fields(centres[others] - centres[:, None], np.zeros(1)) * (counted & ~near) * ENERGY_UNIT
        self.order, self.near, self.energies, self.fields = order, others[:, :width], energies, fields
        self.far, self.far_fields = others[:, far].T, kernel[[0, 0, 1, 2], [0, 1, 1, 2]][..., far].swapaxes(1, 2)
        self.dipoles = np.array([patterns[key].sum(axis=-1).T for key in keys]) / ENERGY_UNIT
        some = np.linspace(0, count - 1, min(count, 64)).astype(int)
        whole = [np.sum(np.delete(radii, i) ** 2 / np.abs(np.delete(centres, i) - centres[i]) ** 3) for i in some]
        kept = np.sum(radii[others] ** 2 * counted / distances**3, axis=1)[some]
        self.truncation = round(float(np.max(1 - kept / whole)), 6) + 0.0 if count > 1 else 0.0

    def __call__(self, x: Float[Array, " dots"], y: Float[Array, " dots"]) -> tuple[Array, Float[Array, "2 dots"]]:
        """The energy in `ENERGY_UNIT`, and the mean stray field in the plane over each dot, in T."""
        c = jnp.stack(monomials(x, y, self.order), axis=1)
        moments = jnp.sum(self.dipoles * c[:, None], axis=2).T
        (mx, my, mz), (xx, xy, yy, zz) = moments[:, self.far], self.far_fields
        far = jnp.stack([(xx * mx + xy * my).sum(0), (xy * mx + yy * my).sum(0), (zz * mz).sum(0)])
        others = c[self.near][:, :, None]
        energy = jnp.sum(c * jnp.sum(self.energies * others, axis=(1, 3))) - jnp.sum(moments * far)
        return energy / 2, far[:2] + jnp.sum(self.fields * others, axis=(1, 3)).T
