"""The forces between dots, from their magnetostatic energy

    E = ½ Σ c·N c′ − Σ (½ b + a)·χ(X) b

Here c are the monomials of a core's position, b is the neighbours' field over a dot in the `field_patterns`, and a is
the applied field. Pairs that are far apart count as point dipoles. The Oersted field w of the neighbours' currents is
a part of b, and adds its own energy −w·μ(X).
"""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

from ..bases.multipoles import FIELDS
from ..support.constants import CURRENT_UNIT, MU0
from ..support.small import Vector
from .links import Links, taken
from .pairs import Dot, dipole_fields, monomials, pair_energies

_NEAR = 2.2  # times the sum of two radii; in a large network only pairs within that are more than dipoles
_FEW = 8  # dots, among which every pair counts as near


class _Far(eqx.Module):
    """Each dot's far neighbours. Unused places hold zeros."""

    others: Int[np.ndarray, "dots far"]
    fields: tuple[Float[np.ndarray, "dots far"], ...]  # xx, xy, yy and zz
    dipoles: Float[np.ndarray, "dots 3 monomials"]

    def moments(self, c: Array) -> Float[Array, "3 dots"]:
        return jnp.sum(self.dipoles * c[:, None], axis=2).T

    def __call__(self, moments: Float[Array, "3 dots"]) -> Float[Array, "3 dots"]:
        """B at each dot, in T."""
        (xx, xy, yy, zz), (mx, my, mz) = self.fields, (taken(part, self.others) for part in moments)
        return jnp.stack([part.sum(axis=1) for part in (xx * mx + xy * my, xy * mx + yy * my, zz * mz)])


class _Wires(eqx.Module):
    """The field of each dot's current outside it, which is an endless wire's and so reaches all the others."""

    fields: Float[np.ndarray, "dots 6 dots"]  # the first six patterns, per unit of each J
    moments: Float[np.ndarray, "dots monomials 6"]

    def __init__(self, dots: Sequence[Dot], centres: np.ndarray, carrying: np.ndarray) -> None:
        """Bx + i By = i μ0 I / 2π (r − r′)*, as a series in r*."""
        radii = np.array([dot.device.radius for dot in dots])
        contacts = centres + np.array([complex(*dot.device.contact_center) for dot in dots])
        offsets = (contacts - centres[:, None]).conj() * (1 - np.eye(len(dots)))
        inverse = np.divide(1, offsets, out=np.zeros_like(offsets), where=offsets != 0)
        uniform = -0.5j * MU0 * CURRENT_UNIT * np.array([dot.device.area for dot in dots]) / np.pi * carrying * inverse
        series = [uniform * (radii[:, None] * inverse) ** n / np.sqrt(n + 1) for n in range(3)]
        self.fields = np.stack([part for term in series for part in (term.real, term.imag)], axis=1)
        self.moments = np.array([dot.along_fields[:, :6] for dot in dots])


class Dipolar(eqx.Module):
    """Energies are in `ENERGY_UNIT`, and positions in each dot's radii."""

    order: int = eqx.field(static=True)
    fields: Links | None  # from the near neighbours' c to b
    pulls: Links | None  # from their c and μ to ∂E/∂c
    far: _Far | None
    chi: Links  # from a dot's own c to χ
    softening: Links  # its transpose
    wires: _Wires | None
    truncation: float = eqx.field(static=True)  # the largest share of a dot's Σ V/d³ that is left out

    def __init__(self, dots: Sequence[Dot], centres: np.ndarray, neighbours: int, carrying: np.ndarray) -> None:
        """`centres` are complex, in m. Dots of one kind are one object. Those `carrying` have an Oersted field."""
        count, radii, self.order = len(dots), np.array([dot.device.radius for dot in dots]), dots[0].order
        points = np.column_stack([centres.real, centres.imag])
        distances, others = (
            found[:, 1:]
            for found in scipy.spatial.KDTree(points).query(points, np.arange(1, min(neighbours + 1, count) + 1))
        )
        # A pair counts only if each is among the other's neighbours, so that the forces come from one energy.
        cutoff = distances.max(axis=1, initial=0) * (1 - 1e-6 if count > neighbours + 1 else 2)
        counted = distances <= np.minimum(cutoff[:, None], cutoff[others])
        near = counted & ((distances < _NEAR * (radii[:, None] + radii[others])) | (count <= _FEW))
        far, offsets = counted & ~near, centres[others] - centres[:, None]

        pairs = zip(np.nonzero(near)[0].tolist(), others[near], np.round(offsets[near] * 1e13) / 1e13, strict=True)
        links, energies = [(i, k, (dots[i], dots[k], to)) for i, k, to in pairs], functools.cache(pair_energies)
        self.fields = Links.of(links, lambda pair: -energies(*pair)[-FIELDS:, :-FIELDS], count) if links else None
        self.pulls = Links.of(links, lambda pair: energies(*pair)[:-FIELDS], count) if links else None
        selves = [(i, i, dot) for i, dot in enumerate(dots)]
        self.chi = Links.of(selves, lambda dot: dot.chi.reshape(-1, FIELDS**2).T, count)
        self.softening = Links.of(selves, lambda dot: dot.chi.reshape(-1, FIELDS**2), count)

        self.wires = _Wires(dots, centres, carrying) if carrying.any() and count > 1 else None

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

    def _oersted(self, currents: Array | None, c: Array) -> tuple[Array, Array]:
        """w, and the slope of w·μ by c."""
        if self.wires is None or currents is None:
            return jnp.zeros((len(c), FIELDS)), 0 * c
        w = jnp.matmul(self.wires.fields, currents, precision="highest")
        return jnp.pad(w, ((0, 0), (0, FIELDS - 6))), jnp.sum(self.wires.moments * w[:, None], axis=2)

    def _stray(self, c: Array, applied: Vector | None, w: Array) -> tuple[Array, Array, Array]:
        """b, a and χ."""
        b = w + self.fields(c) if self.fields else w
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

    def energy(self, x: Array, y: Array, applied: Vector | None = None, currents: Array | None = None) -> Array:
        w, zeeman = self._oersted(currents, c := self._monomials(x, y))
        b, a, chi = self._stray(c, applied, w)
        return jnp.sum(c * (self._pull(c, 0 * b) / 2 - zeeman)) - jnp.sum((b / 2 + a)[:, :, None] * chi * b[:, None])

    def forces(self, x: Array, y: Array, applied: Vector | None = None, currents: Array | None = None) -> Vector:
        """−∂E/∂X. N is symmetric, so this needs none of the scattered sums that autodiff would make."""
        c, through_monomials = jax.vjp(self._monomials, x, y)
        w, zeeman = self._oersted(currents, c)
        b, a, chi = self._stray(c, applied, w)
        gained = self.softening(((b / 2 + a)[:, :, None] * b[:, None]).reshape(len(c), -1))
        pull = self._pull(c, jnp.sum(chi * (b + a)[:, None], axis=2))
        return through_monomials(jnp.pad(gained, ((0, 0), (0, c.shape[1] - gained.shape[1]))) + zeeman - pull)


def _uniform(field: Vector | Array) -> Float[Array, "dots fields"]:
    """Bx and By as the first two of the patterns."""
    return jnp.pad(jnp.stack([field[0], field[1]], axis=1), ((0, 0), (0, FIELDS - 2)))
