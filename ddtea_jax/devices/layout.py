"""A dot's cells as flat arrays, and vector fields on them.

Each layer is stored as one flat array with an empty cell after every row, so that all four neighbours in the plane are
plain shifts. Cells outside the magnet hold m = 0.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from ..support.arrays import Floats, Scalar, in_precision, module_of
from .device import Device
from .grid import Grid
from .shapes import Rows

Flat = Float[Floats, "3 nz cells"]
Scalars = Float[Floats, "1 nz cells"]
Components = Floats | list[Floats]  # a vector field; as a list it compiles to one fused loop


def cross(a: Components, b: Components) -> list[Floats]:
    return [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]


def dot(a: Components, b: Components) -> Scalars:
    return (a[0] * b[0] + a[1] * b[1] + a[2] * b[2])[None]


def normalized(m: Flat) -> Flat:
    square = dot(m, m)
    xp = module_of(m)
    return m / xp.sqrt(xp.where(square > 0, square, 1))


def tangential(m: Flat, x: Flat) -> Flat:
    """The part of x across m. It is zero outside the magnet, where m is."""
    return x * dot(m, m) - m * dot(m, x)


class Layout(eqx.Module):
    """The cells of one device. Lengths are in radii.

    It is made of NumPy's arrays, unless it is given JAX's, and its methods keep to the kind that they get.

    Attributes:
        weight: each cell's Ms over the device's, or None if that does not vary.
    """

    mask: Float[Array, "nz ny nx"]
    positions: Float[Array, "2 nz cells"]
    spacing: Float[Array, "2"]
    weight: Scalars | None

    def __init__(self, device: Device, mask: ArrayLike, positions: ArrayLike, spacing: ArrayLike) -> None:
        self.mask = module_of(mask).asarray(mask)
        self.positions, self.spacing = self.flatten(positions), in_precision(spacing, self.mask.dtype)
        self.weight = self.variation(device, "saturation_magnetization")

    @classmethod
    def of(cls, device: Device, grid: Grid, dtype: DTypeLike = jnp.float32) -> "Layout":
        spacing = np.divide(grid.cell_size[:2], device.radius)
        return cls(device, in_precision(grid.mask, dtype), grid.positions / device.radius, spacing)

    def flatten(self, values: ArrayLike) -> Array:
        """From the grid's (..., nz, ny, nx)."""
        values = in_precision(values, self.mask.dtype)
        padded = module_of(values).pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 1)])
        flat = padded.reshape(*values.shape[:-2], -1)
        return flat if module_of(self.mask) is module_of(flat) else jax.device_put(flat)

    def unflatten(self, values: Floats) -> Float[Floats, "... nz ny nx"]:
        return values.reshape(*values.shape[:-1], self.mask.shape[1], -1)[..., :-1]

    @property
    def row(self) -> int:
        """The length of a row, with its empty cell."""
        return self.mask.shape[2] + 1

    @property
    def inside(self) -> Scalars:
        return self.flatten(self.mask)[None]

    @property
    def x(self) -> Float[Array, "nz cells"]:
        return self.positions[0]

    @property
    def y(self) -> Float[Array, "nz cells"]:
        return self.positions[1]

    @property
    def area(self) -> Array:
        return self.mask[0].sum() * self.spacing.prod()

    @property
    def rim(self) -> Float[Array, "nz cells"]:
        """1 in the magnetic cells that lack a neighbour in the plane."""
        inside = self.inside[0]
        return inside * (1 - math.prod((*self.neighbours(inside, 0), *self.neighbours(inside, 1))))

    def mean(self, values: Float[Array, "nz cells"]) -> Array:
        """Over the magnetic cells."""
        return (self.inside[0] * values).sum() / self.mask.sum()

    def through_the_layers(self, rows: ArrayLike | Rows) -> Float[Array, "nz cells"]:
        """From values with shape (ny, nx)."""
        return self.flatten(np.broadcast_to(rows, self.mask.shape))

    def neighbours(self, values: Floats, axis: int) -> tuple[Floats, Floats]:
        """The values one cell before and one after, along x (0) or y (1)."""
        shift = (1, self.row)[axis]
        padded = module_of(values).pad(values, [(0, 0)] * (values.ndim - 1) + [(shift, shift)])
        return padded[..., : -2 * shift], padded[..., 2 * shift :]

    def variation(self, device: Device, name: str) -> Scalars | None:
        """The factors on one of the material's numbers, if it varies over the cells."""
        factors = dict(device.variations).get(name)
        return None if factors is None else self.through_the_layers(factors)[None]

    def weighted(self, values: Floats) -> Floats:
        """Times each cell's share of Ms."""
        return values if self.weight is None else values * self.weight

    def per_moment(self, values: Scalar) -> Array:
        """Over each cell's share of Ms."""
        xp = module_of(values, self.weight)
        return xp.asarray(values) if self.weight is None else values / xp.where(self.weight > 0, self.weight, 1)


def largest_turn(m: Flat, layout: Layout) -> float:
    """The largest angle between two neighbouring cells in the plane, in rad."""
    m, cosines = jax.device_get(m), []
    for axis in (0, 1):
        neighbour = layout.neighbours(m, axis)[0]
        both_magnetic = dot(m, m) * dot(neighbour, neighbour) > 0
        cosines.append(np.where(both_magnetic, dot(m, neighbour), 1))
    return float(np.arccos(np.clip(np.min(cosines), -1, 1)))
