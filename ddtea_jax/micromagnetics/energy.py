"""The magnet's energy, as a list of terms. Time stepping, relaxation, linear response and import all read this list.

Fields are in units of μ0 Ms, and energies in μ0 Ms² times a cell's volume. Cells outside the magnet hold m = 0, which
gives free edges with no mask: m × m = 0 removes a cell's own part of the Laplacian.

Where Ms varies, a term's field is −∂E/∂m, which is the true field times the cell's `weight`, Ms over the device's Ms.
"""

import abc
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..devices.device import Device, factors
from ..devices.grid import Grid
from ..devices.layout import Flat, Layout, dot
from ..devices.shapes import VARIABLE
from ..drives.effective_fields import EffectiveField, as_flat, dmi
from ..support.constants import DMI_UNIT, MU0
from .demag import Demag

TERMS = ("exchange", "demag", "anisotropy", "zeeman", "dmi")


class Term(eqx.Module):
    @abc.abstractmethod
    def field(self, m: Flat) -> Flat: ...

    def energy(self, m: Flat, field: Flat) -> Array:
        """That of a field which is linear in m."""
        return -jnp.sum(m * field) / 2


class Exchange(Term):
    couplings: Float[Array, "3"]  # (l_ex / cell size)² along x, y and z
    width: int = eqx.field(static=True)  # of a row, with its empty cell
    bonds: Float[Array, "3 nz cells"] | None = None  # factors towards the next cell along x, y and z, if A varies

    @property
    def steps(self) -> list[tuple[int, int]]:
        """To the next cell along x, y and z: how far, and along which axis."""
        return [(1, 2), (self.width, 2), (1, 1)]

    def field(self, m: Flat) -> Flat:
        """l_ex² ∇²m, less a part along m that exerts no torque."""
        (cx, cy, cz), (_, nz, n), width = self.couplings, m.shape, self.width
        if self.bonds is not None:
            pairs = zip(self.couplings[:, None, None, None] * self.bonds[:, None], self.steps, strict=True)
            return sum(
                (b * jnp.roll(m, -shift, axis) + jnp.roll(b * m, shift, axis) for b, (shift, axis) in pairs), 0 * m
            )
        padded = jnp.pad(m, ((0, 0), (0, 0), (width, width)))
        left, right, below, above = (padded[..., width + shift :][..., :n] for shift in (-1, 1, -width, width))
        field = cx * (left + right) + cy * (below + above)
        if nz == 2:
            return field + cz * m[:, ::-1]
        if nz > 2:
            layers = jnp.pad(m, ((0, 0), (1, 1), (0, 0)))
            return field + cz * (layers[:, 2:] + layers[:, :-2])
        return field

    def energy(self, m: Flat, field: Flat) -> Array:
        """From differences, which keeps its digits in float32."""
        bonds = (m[..., 1:], m[..., :-1]), (m[..., self.width :], m[..., : -self.width]), (m[:, 1:], m[:, :-1])
        squares = [jnp.where(dot(a, a) * dot(b, b) > 0, dot(a - b, a - b), 0)[0] for a, b in bonds]
        if self.bonds is not None:
            squares = [
                own * factor[: own.shape[0], : own.shape[1]] for own, factor in zip(squares, self.bonds, strict=True)
            ]
        sums = [jnp.sum(own) for own in squares]
        return jnp.sum(self.couplings * jnp.stack(sums)) / 2


class Magnetostatic(Term):
    demag: Demag
    layout: Layout

    def field(self, m: Flat) -> Flat:
        field = self.demag(self.layout.weighted(m).reshape(*m.shape[:2], -1, self.layout.row))
        return self.layout.weighted(field.reshape(m.shape))


class Anisotropy(Term):
    strength: Array  # 2K / μ0 Ms², for all cells or for each
    axis: Float[Array, "3 1 1"]

    def field(self, m: Flat) -> Flat:
        return self.strength * dot(m, self.axis) * self.axis


class Chiral(Term):
    """The interfacial DMI."""

    push: EffectiveField
    size: Array  # of that push, over μ0 Ms
    layout: Layout

    def field(self, m: Flat) -> Flat:
        return self.layout.weighted(self.size * as_flat(self.push.field(m), self.layout))


class Bias(Term):
    value: Float[Array, "3 ..."]

    def field(self, m: Flat) -> Flat:
        return jnp.broadcast_to(self.value, m.shape)

    def energy(self, m: Flat, field: Flat) -> Array:
        return -jnp.sum(m * field)


class Energy(eqx.Module):
    """A device's terms on a grid. Its numbers are arrays, so devices with one mesh share their compiled code."""

    terms: dict[str, Term]
    layout: Layout

    def __init__(self, device: Device, grid: Grid, dtype: DTypeLike = jnp.float32, *, every_term: bool = False) -> None:
        """Terms that vanish are left out. With `every_term` the anisotropy and the bias are there all the same."""

        def vector(values: np.ndarray) -> Array:
            return jnp.asarray(values, dtype)[:, None, None]

        self.layout = layout = Layout.of(device, grid, dtype)
        couplings = jnp.asarray((device.exchange_length / np.array(grid.cell_size)) ** 2, dtype)
        bonds = layout.flatten(_bonds(device, grid)) if "exchange_stiffness" in dict(device.variations) else None
        terms: dict[str, Term] = {
            "exchange": Exchange(couplings, layout.row, bonds),
            "demag": Magnetostatic(Demag(grid, dtype), layout),
        }
        if device.anisotropy or every_term:
            strength = jnp.asarray(2 * device.anisotropy / device.saturation_magnetization / field_unit(device), dtype)
            varied = layout.variation(device, "anisotropy")
            axis = vector(np.divide(device.anisotropy_axis, math.hypot(*device.anisotropy_axis)))
            terms["anisotropy"] = Anisotropy(strength if varied is None else strength * varied, axis)
        if any(device.bias_field) or every_term:
            terms["zeeman"] = Bias(layout.weighted(vector(np.divide(device.bias_field, field_unit(device)))))
        if device.dmi:
            size = jnp.asarray(device.dmi / DMI_UNIT / field_unit(device), dtype)
            terms["dmi"] = Chiral(dmi(device, layout)["D"], size, layout)
        self.terms = terms

    def field(self, m: Flat, without: str | None = None) -> Flat:
        """The internal field."""
        first, *rest = (term.field(m) for name, term in self.terms.items() if name != without)
        return sum(rest, first)

    def energies(self, m: Flat, demag_field: Flat | None = None) -> Float[Array, " terms"]:
        """One for each of `TERMS`."""
        found = {
            name: term.energy(m, demag_field if name == "demag" and demag_field is not None else term.field(m))
            for name, term in self.terms.items()
        }
        return jnp.stack([found.get(name, jnp.zeros((), m.dtype)) for name in TERMS])


def _bonds(device: Device, grid: Grid) -> np.ndarray:
    """The factors on A towards the next cell along x, y and z: the harmonic mean, as in mumax and OOMMF."""
    own = factors(device, grid, "exchange_stiffness")
    pairs = [(np.roll(own, -1, axis), grid.mask & np.roll(grid.mask, -1, axis)) for axis in (2, 1, 0)]
    means = np.array([2 * own * other / (own + other) * both for other, both in pairs])
    means[0, :, :, -1] = means[1, :, -1] = means[2, -1] = 0
    return means


def field_unit(device: Device) -> float:
    """μ0 Ms, in T."""
    return MU0 * device.saturation_magnetization


def energy_unit(device: Device, grid: Grid) -> float:
    """μ0 Ms² times a cell's volume, in J."""
    return field_unit(device) * device.saturation_magnetization * grid.cell_volume


def highest_frequency(device: Device, grid: Grid) -> float:
    """A bound on the fastest spin wave, in γ μ0 Ms: the Laplacian's largest eigenvalue, plus the other fields."""
    sizes = zip(grid.cell_size, grid.cells, strict=True)
    exchange = sum((device.exchange_length / size) ** 2 * (2 + 2 * math.cos(math.pi / n)) for size, n in sizes)
    others = math.hypot(*device.bias_field) + 2 * abs(device.anisotropy) / device.saturation_magnetization
    others += abs(device.dmi) / device.saturation_magnetization / min(grid.cell_size[:2])
    ms, stiffness, strengths = (factors(device, grid, name) for name in VARIABLE)
    return float(
        ms.max() + (exchange * stiffness.max() + others / field_unit(device) * np.abs(strengths).max()) / ms.min()
    )
