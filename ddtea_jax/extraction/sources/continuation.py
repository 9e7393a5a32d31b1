"""Continuation: constrained minima on a lattice over n coordinates, filled outwards from the initial point."""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import Self

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from ...bases.regions import Box, Points, Region
from ...devices.layout import largest_turn
from ...micromagnetics.minima import ConstrainedSolver, ConstrainedState, Point, Rotation
from ...micromagnetics.resting import initial_state, refusal
from ...support.errors import DDTEAError
from ...textures.texture import UNRESOLVED_TURN, widths
from ..fits.regions import largest_box, widest_good_range
from ..fits.smoothing import Knots
from ..projection.samples import Smooth, gradient
from .lattice import Node, SiteLattice

Done = Callable[[int], None]  # is told the number of states so far

FEWEST_STATES = 20  # through which a spline has any meaning
_KNOT_SPACING = 1.3  # steps of the lattice, so that the splines have fewer coefficients than there are states
_NEWTON_STEPS = 14  # to move from a neighbour
_NEWTON_STEPS_PER_WIDTH = 4  # more, for each of the texture's widths in that move
_REFINING_STEPS = 12  # of Newton's method, from a rough state
_MARGIN = 1.5  # steps around the valid region, in which states are kept so that its splines are good to its boundary
_LEVELS = np.linspace(1, 0.6, 11)  # of the energy's range, up to which the region may end
_FINE = 1e-4  # a spline's misfit, over the energy's range, that is not worth any of the valid region
_NEARLY_AS_GOOD = 1.5  # times the least misfit, which scatters as the few outer sites drop out
_RESPONSE_CELLS = 6e4  # sites times cells: a small mesh affords the linear response at more sites
_RESPONSE_SITES = 40, 90  # at least and at most


class Continuation:
    """`filled` finds rough states, and `refine` converges those that the model needs.

    Attributes:
        states: at each site where the texture is stable.
        failed: the sites where it is not, or where Newton's method did not converge.
        frequency: the ω of the frame in which the refined states are stationary, against q.
    """

    def __init__(self, solver: ConstrainedSolver, step: Point | None = None) -> None:
        self.solver = solver
        self.lattice = lattice = SiteLattice.of(solver.texture, solver.device, step)
        self.knots = Knots(lattice.limits.T, _KNOT_SPACING * lattice.step, lattice.periodic)
        self.states: dict[Node, ConstrainedState] = {}
        self.failed: set[Node] = set()
        self.frequency: Smooth = lambda q: np.zeros(len(q))

    @classmethod
    def filled(cls, solver: ConstrainedSolver, done: Done) -> Self:
        """A continuation with rough states, on a lattice that has enough sites across each coordinate."""
        first = cls(solver).fill(done)
        if first.is_too_coarse():
            return cls(solver, first.lattice.step_for(first.states)).fill(done)
        return first

    def is_too_coarse(self) -> bool:
        finer = SiteLattice.of(self.solver.texture, self.solver.device, self.lattice.step_for(self.states))
        return not np.allclose(finer.step, self.lattice.step)

    # The states.

    @property
    def sites(self) -> Points:
        return np.array([self.lattice.site(node) for node in self.states])

    @property
    def energies(self) -> Float[np.ndarray, " sites"]:
        return np.array([state.energy for state in self.states.values()])

    def smooth(self, values: np.ndarray) -> Smooth:
        """A spline through a value at each site."""
        return self.knots.through(self.sites, values)

    def fill(self, done: Done) -> Self:
        """Find rough states, the lowest in energy first. Each starts from an ansatz, or else from a neighbour's."""
        solver, texture = self.solver, self.solver.texture
        widths_in_a_step = np.max(self.lattice.step / widths(texture, solver.device, solver.layout))
        steps = _NEWTON_STEPS + math.ceil(_NEWTON_STEPS_PER_WIDTH * widths_in_a_step)
        start = initial_state(solver)
        if largest_turn(start.m, solver.layout) > UNRESOLVED_TURN:
            raise refusal(solver, "it is narrower than a cell")

        first = self.lattice.nearest_node(start.q)
        front, seen = [(start.energy, first, start)], {first}
        while front:
            _, node, parent = heapq.heappop(front)
            q = self.lattice.site(node)
            guess = solver.guess(q) if texture.has_ansatz else parent.m
            state = solver.minimum(q, guess, self._rough_frequency(parent), steps=steps)
            if state is None or self._is_in_another_basin(state, parent):
                self.failed.add(node)
                continue
            self.states[node] = state
            for neighbour in set(self.lattice.neighbours(node)) - seen:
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
        if self._may_lose_its_outer_states():
            self.states = self._states_that_a_spline_follows()

    def _may_lose_its_outer_states(self) -> bool:
        """Further coordinates lead to softer states. A wall's highest energies lie within its turn, so it keeps all."""
        return len(self.lattice.step) > 2 and not self.lattice.periodic[:2].any()

    def _states_that_a_spline_follows(self) -> dict[Node, ConstrainedState]:
        """All but those of the highest energies, where the texture is nearly unstable and changes abruptly."""
        sites = self.sites
        heights = (self.energies - self.energies.min()) / np.ptp(self.energies)

        def misfit(level: float) -> float:
            is_kept = heights <= level
            spline = self.knots.through(sites[is_kept], heights[is_kept])
            return float(np.std(spline(sites[is_kept]) - heights[is_kept])) / _FINE

        level = widest_good_range(_LEVELS, misfit, _NEARLY_AS_GOOD)
        return dict(itertools.compress(self.states.items(), heights <= level))

    # The frame, which is at rest unless a subclass turns it.

    def _rough_frequency(self, parent: ConstrainedState) -> float:
        return 0.0

    def _frequency(self, region: Region) -> Smooth:
        return self.frequency

    def rotation_at(self, q: Point) -> Rotation:
        """ω and its gradient at q."""
        (omega,), (slope,) = self.frequency(q[None]), gradient(self.frequency, q[None])
        return Rotation(omega, slope)

    # The valid region.

    def _is_in_another_basin(self, state: ConstrainedState, parent: ConstrainedState) -> bool:
        return False

    def _minima(self) -> list[Node]:
        """The sites whose neighbours all have a state, and none a lower energy."""
        inner = [node for node in self.states if self.lattice.is_surrounded(node, by=self.states)]
        energy = {node: state.energy for node, state in self.states.items()}
        return [node for node in inner if all(energy[node] <= energy[other] for other in self.lattice.neighbours(node))]

    def _energy_and_equilibrium(self) -> tuple[Smooth, Point]:
        """The energy above the lowest state's, and its lowest minimum that stable sites surround."""
        if len(self.states) < FEWEST_STATES:
            raise refusal(self.solver, "it is stable at too few places for a model")
        if not (minima := self._minima()):
            self._require_room_within_the_limits()
            raise refusal(self.solver, "its energy has no minimum, so it would collapse or leave the dot")
        energy = self.smooth(self.energies - self.energies.min())
        lowest = self.lattice.site(min(minima, key=lambda node: self.states[node].energy))
        scale = np.ptp(self.energies)

        def near_the_lowest(steps: Point) -> float:
            return energy((lowest + steps * self.lattice.step)[None])[0] / scale

        found = minimize(near_the_lowest, np.zeros(len(lowest)), bounds=[(-1, 1)] * len(lowest), tol=1e-12)
        return energy, lowest + found.x * self.lattice.step

    def _require_room_within_the_limits(self) -> None:
        """Those of a further coordinate are the user's choice, so they may miss the equilibrium."""
        texture = self.solver.texture
        lowest = min(self.states, key=lambda node: self.states[node].energy)
        is_at_a_limit = self.lattice.is_at_a_limit(lowest)
        at_a_limit = list(itertools.compress(texture.coordinates[2:], is_at_a_limit[2:]))
        if at_a_limit:
            raise DDTEAError(
                f"The energy of this {texture.name} is lowest at a limit of its coordinate {at_a_limit[0].name}. "
                "Change its `limits`, so that the equilibrium lies near their middle."
            )

    def _unstable(self) -> list[Node]:
        """The failed sites, except isolated ones: those are non-convergence, and not instability."""
        return [node for node in self.failed if not self.lattice.is_surrounded(node, by=self.states)]

    def _box(self, rest: Point) -> Box | None:
        lattice = self.lattice
        is_stable = np.zeros(lattice.shape, bool)
        for node in self.states.keys() | self.failed - set(self._unstable()):
            is_stable[node] = True
        return largest_box(rest, is_stable, lattice.origin, lattice.step, lattice.periodic)

    def region(self) -> Region:
        """The largest box of stable sites."""
        _, rest = self._energy_and_equilibrium()
        if (box := self._box(rest)) is None:
            raise refusal(self.solver, "it is not stable on every side of its equilibrium")
        return box

    def within(self, region: Region, margin: float = 0.0) -> list[Node]:
        """The stable sites that lie in a region, or less than `margin` steps outside."""
        return list(itertools.compress(self.states, region.is_near(self.sites, margin * self.lattice.step)))

    def outermost_orbit(self, region: Region) -> Node:
        """The site of highest energy whose free motion stays in the region."""
        inside = set(self.within(region))
        level = min(self.states[node].energy for node in inside if not self.lattice.is_surrounded(node, by=inside))
        below = [node for node in self.within(region) if self.states[node].energy <= level]
        return max(below, key=lambda node: self.states[node].energy)

    def response_count(self, region: Region) -> int:
        """At how many sites to find the linear response. Each further coordinate doubles them."""
        in_two = np.clip(_RESPONSE_CELLS / self.solver.grid.mask.size, *_RESPONSE_SITES)
        return int(in_two) * 2 ** (len(self.lattice.step) - 2)
