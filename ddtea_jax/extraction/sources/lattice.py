"""The lattice of sites over a texture's n coordinates, at which the constrained minima are found."""

import math
from collections.abc import Collection, Container
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from ...devices.device import Device
from ...micromagnetics.minima import Point
from ...textures.texture import Texture, periodic_axes, symmetry_of

Node = tuple[int, ...]  # a site's number along each coordinate

_ROUNDING = 1e-6  # of a step

# Along a position in the plane.
_STEP = 0.095  # radii: about twenty sites across the dot
_FEWEST_CELLS = 1.5  # in a step, so that the sites sample the texture's motion and not the mesh

# Intervals across the limits of any other coordinate.
_WITH_AN_ANGLE = 32, 20  # the first two, as a wall's position and angle need them
_WITHOUT_AN_ANGLE = 24, 8  # as a breathing skyrmion's radius and helicity do
_FURTHER = 4  # each further coordinate, which is a small deformation
_FEWEST_AROUND = 8  # a periodic one
_THINNING = 0.5  # of the first two for each coordinate beyond the third, so that the states stay a few thousand


class _SiteCounts(NamedTuple):
    """How many stable sites a coordinate needs, and how many a second lattice is given if it has fewer."""

    fewest: int
    wanted: int


_ALONG_THE_FIRST_TWO = _SiteCounts(fewest=7, wanted=12)
_ALONG_A_FURTHER = _SiteCounts(fewest=4, wanted=5)


def _usual_step(texture: Texture, device: Device, limits: Float[np.ndarray, "n 2"]) -> Point:
    is_periodic, further = periodic_axes(texture), len(limits) - 2
    thinning = _THINNING ** max(further - 1, 0)
    first_two = _WITH_AN_ANGLE if is_periodic[:2].any() else _WITHOUT_AN_ANGLE
    intervals = np.append(np.round(thinning * np.array(first_two)), [_FURTHER] * further)
    intervals = np.maximum(intervals, np.where(is_periodic, _FEWEST_AROUND, _FURTHER))
    step = np.ptp(limits, axis=1) / intervals

    position = slice(symmetry_of(texture).position_size)
    grain = device.exchange_length / device.radius if device.variations else math.inf
    cells = np.array(device.grid.cell_size[position])
    step[position] = np.maximum(min(_STEP, grain) / thinning, _FEWEST_CELLS * cells / device.radius)
    return step


class SiteLattice(NamedTuple):
    """The sites q = origin + step · node that lie within the texture's limits."""

    limits: Float[np.ndarray, "n 2"]
    periodic: Bool[np.ndarray, " n"]
    origin: Point
    step: Point

    @classmethod
    def of(cls, texture: Texture, device: Device, wanted: Point | None = None) -> Self:
        """The lattice whose step is nearest to the `wanted` one.

        A quarter of a cell off the mesh, on either side in turn, the cells' ripple in the energy vanishes. So the step
        along x or y is an odd number of half cells. The middle of the mesh lies between two sites, so that its
        mirrors take sites to sites.
        """
        limits, grid = np.array(texture.limits(device), float), device.grid
        step = _usual_step(texture, device, limits) if wanted is None else np.array(wanted, float)
        origin = limits[:, 0].copy()
        for axis, name in enumerate("xy"):
            if texture.coordinates[axis].name == name:
                half_cell = grid.cell_size[axis] / (2 * device.radius)
                step[axis] = half_cell * (2 * np.floor(step[axis] / half_cell / 2) + 1)
                beside_the_middle = grid.offset[axis] / device.radius + step[axis] / 2
                origin[axis] = beside_the_middle + step[axis] * np.ceil((origin[axis] - beside_the_middle) / step[axis])
        return cls(limits, periodic_axes(texture), origin, step)

    @property
    def shape(self) -> tuple[int, ...]:
        intervals = np.round(np.ptp(self.limits, axis=1) / self.step).astype(int)
        return tuple(np.where(self.periodic, intervals, intervals + 1))

    def site(self, node: Node) -> Point:
        return self.origin + self.step * node

    def nearest_node(self, q: Point) -> Node:
        return tuple(np.round((q - self.origin) / self.step).astype(int).tolist())

    def neighbours(self, node: Node) -> list[Node]:
        """The adjacent nodes within the limits. A periodic coordinate wraps around."""
        units = np.eye(len(node), dtype=int)
        nodes = np.array(node) + np.concatenate([units, -units])
        return self._within_the_limits(nodes)

    def node_at(self, q: Point) -> Node | None:
        """None unless q is a site."""
        node = self.nearest_node(q)
        is_a_site = np.all(np.abs(self.site(node) - q) <= _ROUNDING * self.step)
        return next(iter(self._within_the_limits(np.array([node]))), None) if is_a_site else None

    def _within_the_limits(self, nodes: np.ndarray) -> list[Node]:
        whole_turn = np.round(2 * np.pi / self.step[self.periodic]).astype(int)
        nodes[:, self.periodic] %= whole_turn
        sites, rounding = self.origin + self.step * nodes, _ROUNDING * self.step
        is_inside = np.all((sites >= self.limits[:, 0] - rounding) & (sites <= self.limits[:, 1] + rounding), axis=1)
        return [tuple(other) for other in nodes[is_inside].tolist()]

    def is_at_a_limit(self, node: Node) -> Bool[np.ndarray, " n"]:
        """Along each coordinate, whether the node is the first or the last."""
        room = np.abs(self.limits - self.site(node)[:, None]).min(axis=1)
        return (room < (1 - _ROUNDING) * self.step) & ~self.periodic

    def is_surrounded(self, node: Node, by: Container[Node]) -> bool:
        return sum(other in by for other in self.neighbours(node)) == 2 * len(node)

    def step_for(self, stable: Collection[Node]) -> Point:
        """A step that is finer along each coordinate that has too few stable sites, as across a narrow track."""
        n = len(self.step)
        counts = np.array([len({node[axis] for node in stable}) for axis in range(n)])
        fewest, wanted = np.transpose([_ALONG_THE_FIRST_TWO] * 2 + [_ALONG_A_FURTHER] * (n - 2))
        has_too_few = (counts < fewest) & ~self.periodic
        return self.step * np.where(has_too_few, (counts + 1) / wanted, 1)
