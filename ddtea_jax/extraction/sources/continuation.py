"""Continuation: constrained minima on a lattice over n coordinates, filled outwards from the initial point."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Self

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from ...bases.regions import Box, Points, Region
from ...devices.layout import largest_turn
from ...micromagnetics.minima import ConstrainedSolver, ConstrainedState, Point, Rotation
from ...micromagnetics.resting import initial_state, refusal
from ...textures.texture import UNRESOLVED_TURN, periodic_axes, widths
from ..fits.regions import largest_box
from ..fits.smoothing import Knots
from ..projection.samples import Smooth, gradient

Node = tuple[int, ...]
Done = Callable[[int], None]  # is told the number of states so far

FEWEST_STATES = 20
# Intervals across the limits of the first two coordinates, as a wall needs them and as a breathing skyrmion does.
_INTERVALS_WITH_AN_ANGLE, _INTERVALS = (32, 20), (24, 8)
_FURTHER_INTERVALS = 4  # across each further coordinate, which is a small deformation
_THINNING = 0.5  # of the first two for each coordinate beyond the third, so that the states stay a few thousand
# With fewer sites than this across its valid range a coordinate is filled again, so that it has the second number.
_ENOUGH_SITES, _ENOUGH_FURTHER_SITES = (7, 12), (4, 5)
_KNOT_SPACING = 1.3  # steps of the lattice, so that the splines have fewer coefficients than there are states
_NEWTON_STEPS, _NEWTON_STEPS_PER_WIDTH = 14, 4  # to move from a neighbour, and more for each width of that move
_REFINING_STEPS = 12  # of Newton's method, from a rough state
_MARGIN = 1.5  # steps around the valid region, in which states are kept so that its splines are good to its boundary
_RESPONSE_CELLS, _FEWEST_RESPONSES, _MOST_RESPONSES = 6e4, 40, 90  # sites times cells: a small mesh affords more sites


class Continuation:
    """The sites, and the states at those where the texture is stable."""

    def __init__(self, solver: ConstrainedSolver, step: Point | None = None) -> None:
        self.solver = solver
        self.limits = np.array(solver.texture.limits(solver.device), float)
        self.periodic = periodic_axes(solver.texture)
        self.origin, self.step = self._lattice(self._usual_step() if step is None else step)
        self.knots = Knots(self.limits.T, _KNOT_SPACING * self.step, self.periodic)
        self.states: dict[Node, ConstrainedState] = {}
        self.failed: set[Node] = set()

    @classmethod
    def filled(cls, solver: ConstrainedSolver, done: Done) -> Self:
        """With rough states, on a lattice that has enough sites across each coordinate."""
        first = cls(solver).fill(done)
        return cls(solver, first.wanted_step()).fill(done) if first.is_too_coarse() else first

    # The lattice.

    def _usual_step(self) -> Point:
        further = len(self.limits) - 2
        thinning = _THINNING ** max(further - 1, 0)
        first_two = np.multiply(_INTERVALS_WITH_AN_ANGLE if self.periodic.any() else _INTERVALS, thinning)
        intervals = np.append(np.round(first_two), [_FURTHER_INTERVALS] * further)
        intervals = np.maximum(intervals, np.where(self.periodic, _INTERVALS[1], _FURTHER_INTERVALS))
        return np.ptp(self.limits, axis=1) / intervals

    def _lattice(self, wanted: Point) -> tuple[Point, Point]:
        """The first site, and the step between sites that is nearest to the `wanted` one.

        A quarter of a cell off the mesh, on either side in turn, the cells' ripple in the energy vanishes. So the step
        along a position is an odd number of half cells.
        """
        grid, radius = self.solver.grid, self.solver.device.radius
        origin, step = self.limits[:, 0].copy(), np.array(wanted, float)
        for axis, name in enumerate("xy"):
            if self.solver.texture.coordinates[axis].name == name:
                half_cell = grid.cell_size[axis] / (2 * radius)
                step[axis] = half_cell * (2 * np.floor(wanted[axis] / half_cell / 2) + 1)
                off_the_mesh = grid.positions[axis, 0, 0, 0] / radius + half_cell / 2
                origin[axis] = off_the_mesh + half_cell * np.ceil((origin[axis] - off_the_mesh) / half_cell)
        return origin, step

    def wanted_step(self) -> Point:
        """Finer along each coordinate that has too few stable sites, as across a narrow track."""
        sites = np.array([len({node[axis] for node in self.states}) for axis in range(len(self.step))])
        fewest, wanted = np.transpose([_ENOUGH_SITES] * 2 + [_ENOUGH_FURTHER_SITES] * (len(sites) - 2))
        has_too_few = (sites < fewest) & ~self.periodic
        return self.step * np.where(has_too_few, (sites + 1) / wanted, 1)

    def is_too_coarse(self) -> bool:
        _, finer = self._lattice(self.wanted_step())
        return not np.allclose(finer, self.step)

    def site(self, node: Node) -> Point:
        return self.origin + self.step * node

    def neighbours(self, node: Node) -> list[Node]:
        """Those within the limits. A periodic coordinate wraps around."""
        units = np.eye(len(node), dtype=int)
        nodes = np.array(node) + np.concatenate([units, -units])
        whole_turn = np.round(2 * np.pi / self.step[self.periodic]).astype(int)
        nodes[:, self.periodic] %= whole_turn
        sites, rounding = self.origin + self.step * nodes, 1e-6 * self.step
        is_inside = np.all((sites >= self.limits[:, 0] - rounding) & (sites <= self.limits[:, 1] + rounding), axis=1)
        return [tuple(other) for other in nodes[is_inside].tolist()]

    def _is_surrounded(self, node: Node, by: Iterable[Node]) -> bool:
        return sum(other in by for other in self.neighbours(node)) == 2 * len(node)

    # The states.

    @property
    def sites(self) -> Points:
        return np.array([self.site(node) for node in self.states])

    @property
    def energies(self) -> Float[np.ndarray, " sites"]:
        return np.array([state.energy for state in self.states.values()])

    def smooth(self, values: np.ndarray) -> Smooth:
        """Through a value at each site."""
        return self.knots.through(self.sites, values)

    def fill(self, done: Done) -> Self:
        """Rough states, the lowest in energy first. Each starts from a neighbour's, so that the moves are small."""
        solver, texture = self.solver, self.solver.texture
        widths_in_a_step = np.max(self.step / widths(texture, solver.device, solver.layout))
        steps = _NEWTON_STEPS + math.ceil(_NEWTON_STEPS_PER_WIDTH * widths_in_a_step)
        start = initial_state(solver)
        if largest_turn(start.m, solver.layout) > UNRESOLVED_TURN:
            raise refusal(solver, "it is narrower than a cell")

        first = tuple(np.round((start.q - self.origin) / self.step).astype(int).tolist())
        front, seen = [(start.energy, first, start)], {first}
        while front:
            _, node, parent = heapq.heappop(front)
            q = self.site(node)
            guess = solver.guess(q) if texture.has_ansatz else parent.m
            state = solver.minimum(q, guess, self._rough_frequency(parent), steps=steps)
            if state is None or self._is_in_another_basin(state, parent):
                self.failed.add(node)
                continue
            self.states[node] = state
            for neighbour in set(self.neighbours(node)) - seen:
                heapq.heappush(front, (state.energy, neighbour, state))
                seen.add(neighbour)
            done(len(self.states))
        return self

    def refine(self, done: Done) -> None:
        """Keep only the states in and just around the valid region, and give them their tangents."""
        region = self.region()
        self.frequency = self._frequency(region)
        rough = {node: self.states[node] for node in self.within(region, _MARGIN)}
        self.states = {}
        for node, old in rough.items():
            state = self.solver.with_tangents(old.q, old.m, self.rotation_at(old.q), steps=_REFINING_STEPS)
            if state is None:
                self.failed.add(node)
            else:
                self.states[node] = state
            done(len(rough) + len(self.states))

    # The frame, which is at rest unless a subclass turns it.

    def _rough_frequency(self, parent: ConstrainedState) -> float:
        return 0.0

    def _frequency(self, region: Region) -> Smooth:
        return lambda q: np.zeros(len(q))

    def rotation_at(self, q: Point) -> Rotation:
        """Once it is refined."""
        (omega,), (slope,) = self.frequency(q[None]), gradient(self.frequency, q[None])
        return Rotation(omega, slope)

    # The valid region.

    def _is_in_another_basin(self, state: ConstrainedState, parent: ConstrainedState) -> bool:
        return False

    def _minima(self) -> list[Node]:
        """The sites whose neighbours all have a state, and none a lower energy."""
        inner = [node for node in self.states if self._is_surrounded(node, by=self.states)]
        energy = {node: state.energy for node, state in self.states.items()}
        return [node for node in inner if all(energy[node] <= energy[other] for other in self.neighbours(node))]

    def _energy_and_rest(self) -> tuple[Smooth, Point]:
        """The energy above the lowest state's, and its lowest minimum that stable sites surround."""
        if len(self.states) < FEWEST_STATES:
            raise refusal(self.solver, "it holds at too few places for a model")
        if not (minima := self._minima()):
            raise refusal(self.solver, "its energy has no minimum, so it would collapse or leave the dot")
        energy = self.smooth(self.energies - self.energies.min())
        lowest = self.site(min(minima, key=lambda node: self.states[node].energy))
        scale = np.ptp(self.energies)

        def near_the_lowest(steps: Point) -> float:
            return energy((lowest + steps * self.step)[None])[0] / scale

        found = minimize(near_the_lowest, np.zeros(len(lowest)), bounds=[(-1, 1)] * len(lowest), tol=1e-12)
        return energy, lowest + found.x * self.step

    def _unstable(self) -> list[Node]:
        """A failure among stable neighbours is Newton's, and not the texture's."""
        return [node for node in self.failed if not self._is_surrounded(node, by=self.states)]

    def _box(self, rest: Point) -> Box | None:
        shape = np.round(np.ptp(self.limits, axis=1) / self.step).astype(int) + ~self.periodic
        is_stable = np.zeros(shape, bool)
        for node in self.states.keys() | self.failed - set(self._unstable()):
            is_stable[node] = True
        return largest_box(rest, is_stable, self.origin, self.step, self.periodic)

    def region(self) -> Region:
        """The largest box of stable sites."""
        _, rest = self._energy_and_rest()
        if (box := self._box(rest)) is None:
            raise refusal(self.solver, "it does not hold on every side of its rest")
        return box

    def within(self, region: Region, margin: float = 0.0) -> list[Node]:
        """The stable sites that lie in a region, or less than `margin` steps outside."""
        return list(itertools.compress(self.states, region.is_near(self.sites, margin * self.step)))

    def outermost_orbit(self, region: Region) -> Node:
        """The site of highest energy whose free motion stays in the region."""
        inside = set(self.within(region))
        level = min(self.states[node].energy for node in inside if not self._is_surrounded(node, by=inside))
        below = [node for node in self.within(region) if self.states[node].energy <= level]
        return max(below, key=lambda node: self.states[node].energy)

    def response_count(self, region: Region) -> int:
        """At how many sites to find the linear response. Each further coordinate doubles them."""
        in_two = np.clip(_RESPONSE_CELLS / self.solver.grid.mask.size, _FEWEST_RESPONSES, _MOST_RESPONSES)
        return int(in_two) * 2 ** (len(self.step) - 2)
