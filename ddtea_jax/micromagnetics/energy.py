"""The magnet's energy, as a list of terms. Time stepping, relaxation, linear response and import all read this list.

Fields are in units of μ0 Ms, and energies in μ0 Ms² times a cell's volume. Cells outside the magnet hold m = 0, which
gives free edges with no mask: m × m = 0 removes the central part of the Laplacian.

Where Ms varies, a term's field is −∂E/∂m, which is the true field times the cell's `weight`, Ms over the device's Ms.
"""

import abc
import math
from typing import cast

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
from ..support.arrays import Floats, Scalar, in_precision
from ..support.constants import DMI_UNIT, MU0
from ..support.platforms import with_zeros
from .demag import Demag

TERMS = ("exchange", "demag", "anisotropy", "zeeman", "dmi")


class EnergyTerm(eqx.Module):
    @abc.abstractmethod
    def field(self, m: Flat) -> Flat: ...

    def energy(self, m: Flat, field: Flat) -> Array:
        """That of a field which is linear in m."""
        return -jnp.sum(m * field) / 2


class Exchange(EnergyTerm):
    couplings: Float[Array, "3"]  # (l_ex / cell size)² along x, y and z
    width: int = eqx.field(static=True)  # of a row, with its empty cell
    bonds: Float[Array, "3 nz cells"] | None = None  # factors towards the next cell along x, y and z, if A varies

    @property
    def steps(self) -> list[tuple[int, int]]:
        """To the next cell along x, y and z: how far, and along which axis."""
        return [(1, 2), (self.width, 2), (1, 1)]

    def field(self, m: Flat) -> Flat:
        """l_ex² ∇²m, less a part along m that exerts no torque."""
        if self.bonds is not None:
            return self._varying_field(m, self.bonds)
        cx, cy, cz = self.couplings
        _, nz, n = m.shape
        width = self.width
        padded = with_zeros(jnp.asarray(m), width, width)
        left, right, below, above = (padded[..., width + shift :][..., :n] for shift in (-1, 1, -width, width))
        field = cx * (left + right) + cy * (below + above)
        if nz == 2:
            return field + cz * m[:, ::-1]
        if nz > 2:
            layers = jnp.pad(m, ((0, 0), (1, 1), (0, 0)))
            return field + cz * (layers[:, 2:] + layers[:, :-2])
        return field

    def _varying_field(self, m: Flat, bonds: Array) -> Flat:
        field = 0 * m
        for coupling, bond, (shift, axis) in zip(self.couplings, bonds, self.steps, strict=True):
            strength = (coupling * bond)[None]
            field += strength * jnp.roll(m, -shift, axis) + jnp.roll(strength * m, shift, axis)
        return field

    def energy(self, m: Flat, field: Flat) -> Array:
        """½ Σ coupling |m − m′|² over the bonds. Differences keep their digits in float32."""
        along_x = m[..., 1:], m[..., :-1]
        along_y = m[..., self.width :], m[..., : -self.width]
        along_z = m[:, 1:], m[:, :-1]
        sums = []
        for axis, (a, b) in enumerate((along_x, along_y, along_z)):
            both_magnetic = dot(a, a) * dot(b, b) > 0
            (squares,) = jnp.where(both_magnetic, dot(a - b, a - b), 0)
            if self.bonds is not None:
                squares *= self.bonds[axis, : squares.shape[0], : squares.shape[1]]
            sums.append(jnp.sum(squares))
        return jnp.sum(self.couplings * jnp.stack(sums)) / 2


class Magnetostatic(EnergyTerm):
    demag: Demag
    layout: Layout

    def field(self, m: Flat) -> Flat:
        field = self.demag(self.layout.weighted(m).reshape(*m.shape[:2], -1, self.layout.row))
        return self.layout.weighted(field.reshape(m.shape))


class Anisotropy(EnergyTerm):
    strength: Array  # 2K / μ0 Ms², for all cells or for each
    axis: Float[Array, "3 1 1"]

    def field(self, m: Flat) -> Flat:
        return self.strength * dot(m, self.axis) * self.axis


class Chiral(EnergyTerm):
    """The interfacial DMI."""

    unit_field: EffectiveField  # of one unit of D
    size: Array  # D in that unit, over μ0 Ms
    layout: Layout

    def field(self, m: Flat) -> Flat:
        return self.layout.weighted(self.size * as_flat(self.unit_field.field(m), self.layout))


class Bias(EnergyTerm):
    value: Float[Floats, "3 ..."]

    def field(self, m: Flat) -> Flat:
        return jnp.broadcast_to(self.value, m.shape)

    def energy(self, m: Flat, field: Flat) -> Array:
        return -jnp.sum(m * field)


class Energy(eqx.Module):
    """A device's terms on a grid. Its numbers are arrays, so devices with one mesh share their compiled code."""

    terms: dict[str, EnergyTerm]
    layout: Layout

    def __init__(self, device: Device, grid: Grid, dtype: DTypeLike = jnp.float32, *, every_term: bool = False) -> None:
        """Terms that vanish are left out. With `every_term` the anisotropy and the bias are there all the same."""

        def vector(values: np.ndarray) -> Array:
            return in_precision(values, dtype)[:, None, None]

        self.layout = layout = Layout.of(device, grid, dtype)
        couplings = in_precision((device.exchange_length / np.array(grid.cell_size)) ** 2, dtype)
        bonds = layout.flatten(_bonds(device, grid)) if "exchange_stiffness" in dict(device.variations) else None
        terms: dict[str, EnergyTerm] = {
            "exchange": Exchange(couplings, layout.row, bonds),
            "demag": Magnetostatic(Demag(grid, dtype), layout),
        }
        if device.anisotropy or every_term:
            strength = in_precision(2 * device.anisotropy / device.saturation_magnetization / field_unit(device), dtype)
            varied = layout.variation(device, "anisotropy")
            axis = vector(np.divide(device.anisotropy_axis, math.hypot(*device.anisotropy_axis)))
            terms["anisotropy"] = Anisotropy(strength if varied is None else strength * varied, axis)
        if any(device.bias_field) or every_term:
            terms["zeeman"] = Bias(layout.weighted(vector(np.divide(device.bias_field, field_unit(device)))))
        if device.dmi:
            size = in_precision(device.dmi / DMI_UNIT / field_unit(device), dtype)
            terms["dmi"] = Chiral(dmi(device, layout)["D"], size, layout)
        self.terms = terms

    @property
    def exchange(self) -> Exchange:
        return cast(Exchange, self.terms["exchange"])

    @property
    def mean_anisotropy(self) -> Scalar:
        """2K / μ0 Ms²."""
        return jnp.mean(cast(Anisotropy, self.terms["anisotropy"]).strength) if "anisotropy" in self.terms else 0.0

    def field(self, m: Flat, without: str | None = None) -> Flat:
        """The internal field."""
        first, *rest = (term.field(m) for name, term in self.terms.items() if name != without)
        return sum(rest, first)

    def energies(self, m: Flat, demag_field: Flat | None = None) -> Float[Array, " terms"]:
        """One for each of `TERMS`."""
        found = {}
        for name, term in self.terms.items():
            field = demag_field if name == "demag" and demag_field is not None else term.field(m)
            found[name] = term.energy(m, field)
        return jnp.stack([found.get(name, jnp.zeros((), m.dtype)) for name in TERMS])


def _bonds(device: Device, grid: Grid) -> np.ndarray:
    """The factors on A towards the next cell along x, y and z: the harmonic mean, as in mumax and OOMMF."""
    here = factors(device, grid, "exchange_stiffness")
    means = np.zeros((3, *grid.mask.shape))
    for direction, axis in enumerate((2, 1, 0)):
        there = np.roll(here, -1, axis)
        both_magnetic = grid.mask & np.roll(grid.mask, -1, axis)
        means[direction] = 2 * here * there / (here + there) * both_magnetic
    means[0, :, :, -1] = means[1, :, -1] = means[2, -1] = 0  # the box does not wrap around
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
    ms, stiffness, anisotropy = (factors(device, grid, name) for name in VARIABLE)
    local = exchange * stiffness.max() + others / field_unit(device) * np.abs(anisotropy).max()
    return float(ms.max() + local / ms.min())  # the demagnetising field is at most Ms
