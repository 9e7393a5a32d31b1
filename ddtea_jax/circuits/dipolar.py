"""The forces between dots, from their magnetostatic energy

    E = ½ Σ c·N c′ − Σ (½ b + a)·χ(X) b

Here c are the monomials of a core's position, b is the neighbours' field over a dot in the `field_patterns`, and a is
the applied field. Pairs that are far apart count as point dipoles.
"""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from ..thiele.equation import Pair
from ..thiele.patterns import FIELDS
from .links import Links, taken
from .pairs import Dot, dipole_fields, monomials, pair_energies

_NEAR = 2.2  # times the sum of two radii; in a large network only pairs within that are more than dipoles
_FEW = 8  # dots, among which every pair counts as near


class _Far(eqx.Module):
    """Each dot's far neighbours. Unused places hold zeros."""

    others: Int[Any, "dots far"]
    fields: tuple[Float[Any, "dots far"], ...]  # xx, xy, yy and zz
    dipoles: Float[Any, "dots 3 monomials"]

    def moments(self, c: Array) -> Float[Array, "3 dots"]:
        return jnp.sum(self.dipoles * c[:, None], axis=2).T

    def __call__(self, moments: Float[Array, "3 dots"]) -> Float[Array, "3 dots"]:
        """B at each dot, in T."""
        (xx, xy, yy, zz), (mx, my, mz) = self.fields, (taken(part, self.others) for part in moments)
        return jnp.stack([part.sum(axis=1) for part in (xx * mx + xy * my, xy * mx + yy * my, zz * mz)])


class Dipolar(eqx.Module):
    """Energies are in `ENERGY_UNIT`, and positions in each dot's radii."""

    order: int = eqx.field(static=True)
    fields: Links | None  # from the near neighbours' c to b
    pulls: Links | None  # from their c and μ to ∂E/∂c
    far: _Far | None
    chi: Links  # from a dot's own c to χ
    softening: Links  # its transpose
    truncation: float = eqx.field(static=True)  # the largest share of a dot's Σ V/d³ that is left out

    def __init__(self, dots: Sequence[Dot], centres: np.ndarray, neighbours: int) -> None:
        """`centres` are complex, in m. Dots of one kind are one object."""
        count, radii, self.order = len(dots), np.array([dot.device.radius for dot in dots]), dots[0].order
        points = np.column_stack([centres.real, centres.imag])
        distances, others = (
            found[:, 1:] for found in KDTree(points).query(points, np.arange(1, min(neighbours + 1, count) + 1))
        )
        # A pair counts only if each is among the other's neighbours, so that the forces come from one energy.
        reach = distances.max(axis=1, initial=0) * (1 - 1e-6 if count > neighbours + 1 else 2)
        counted = distances <= np.minimum(reach[:, None], reach[others])
        near = counted & ((distances < _NEAR * (radii[:, None] + radii[others])) | (count <= _FEW))
        far, offsets = counted & ~near, centres[others] - centres[:, None]

        pairs = zip(np.nonzero(near)[0].tolist(), others[near], np.round(offsets[near] * 1e13) / 1e13, strict=True)
        links, energies = [(i, k, (dots[i], dots[k], to)) for i, k, to in pairs], functools.cache(pair_energies)
        self.fields = Links.of(links, lambda pair: -energies(*pair)[-FIELDS:, :-FIELDS], count) if links else None
        self.pulls = Links.of(links, lambda pair: energies(*pair)[:-FIELDS], count) if links else None
        selves = [(i, i, dot) for i, dot in enumerate(dots)]
        self.chi = Links.of(selves, lambda dot: dot.chi.reshape(-1, FIELDS**2).T, count)
        self.softening = Links.of(selves, lambda dot: dot.chi.reshape(-1, FIELDS**2), count)

        used = far.any(axis=0)
        kernel = (dipole_fields(offsets, np.zeros(1)) * far)[[0, 0, 1, 2], [0, 1, 1, 2]][..., used]
        dipoles = np.array([dot.patterns[:-FIELDS].sum(axis=-1).T for dot in dots])
        self.far = _Far(others[:, used].astype(np.int32), tuple(kernel), dipoles) if far.any() else None

        some = np.linspace(0, count - 1, min(count, 64)).astype(int)
        whole = [np.sum(np.delete(radii, i) ** 2 / np.abs(np.delete(centres, i) - centres[i]) ** 3) for i in some]
        kept = np.sum(radii[others] ** 2 * counted / distances**3, axis=1)[some]
        self.truncation = round(float(np.max(1 - kept / whole)), 6) + 0.0 if count > 1 else 0.0

    def _monomials(self, x: Array, y: Array) -> Float[Array, "dots monomials"]:
        return jnp.stack(monomials(x, y, self.order), axis=1)

    def _stray(self, c: Array, applied: Pair | None) -> tuple[Array, Array, Array]:
        """b, a and χ."""
        b = self.fields(c) if self.fields else jnp.zeros((len(c), FIELDS))
        if self.far:
            b += _uniform(self.far(self.far.moments(c)))
        chi = self.chi(c[:, : self.chi.matrices.shape[1]]).reshape(-1, FIELDS, FIELDS)
        return b, _uniform(applied) if applied else 0 * b, chi

    def _pull(self, c: Array, induced: Array) -> Array:
        """Σ N (c′, μ′), on each monomial."""
        pull = self.pulls(jnp.concatenate([c, induced], axis=1)) if self.pulls else 0 * c
        if self.far:
            field = self.far(self.far.moments(c) + jnp.pad(induced[:, :2].T, ((0, 1), (0, 0))))
            pull -= jnp.sum(self.far.dipoles * field.T[..., None], axis=1)
        return pull

    def energy(self, x: Array, y: Array, applied: Pair | None = None) -> Array:
        b, a, chi = self._stray(c := self._monomials(x, y), applied)
        return jnp.sum(c * self._pull(c, 0 * b)) / 2 - jnp.sum((b / 2 + a)[:, :, None] * chi * b[:, None])

    def forces(self, x: Array, y: Array, applied: Pair | None = None) -> Pair:
        """−∂E/∂X. N is symmetric, so this needs none of the scattered sums that autodiff would make."""
        c, through_monomials = jax.vjp(self._monomials, x, y)
        b, a, chi = self._stray(c, applied)
        gained = self.softening(((b / 2 + a)[:, :, None] * b[:, None]).reshape(len(c), -1))
        pull = self._pull(c, jnp.sum(chi * (b + a)[:, None], axis=2))
        return through_monomials(jnp.pad(gained, ((0, 0), (0, c.shape[1] - gained.shape[1]))) - pull)


def _uniform(field: Any) -> Float[Array, "dots fields"]:
    """Bx and By as the first two of the patterns."""
    return jnp.pad(jnp.stack([field[0], field[1]], axis=1), ((0, 0), (0, FIELDS - 2)))
