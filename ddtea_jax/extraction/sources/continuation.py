"""Continuation: constrained minima on a lattice over n coordinates, filled outwards from the initial point."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Self

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from ...bases.regions import Box, Points, Region
from ...devices.layout import largest_turn
from ...micromagnetics.constrained import largest_of
from ...micromagnetics.minima import ConstrainedSolver, ConstrainedState, FirstGuess, Point, Rotation
from ...micromagnetics.resting import initial_state, refusal
from ...micromagnetics.symmetries import symmetries_of
from ...support.errors import DDTEAError
from ...support.threads import meanwhile
from ...textures.texture import UNRESOLVED_TURN, widths
from ..fits.regions import largest_box, widest_good_range
from ..fits.smoothing import Knots
from ..projection.samples import Smooth, gradient
from .lattice import Node, SiteLattice

Done = Callable[[int], None]  # is told the number of states so far

FEWEST_STATES = 20  # through which a spline has any meaning
_KNOT_SPACING = 1.3  # steps of the lattice, so that the splines have fewer coefficients than there are states
# A wall's coefficients change fast with its angle, and hardly with x. A spline that is as stiff along both turns its
# error in the angle into a slope along x, which is a force. So differences along an angle weigh less in its penalty.
_WEIGHT_OF_AN_ANGLE = 0.4
_NEWTON_STEPS = 14  # to move from a neighbour
_NEWTON_STEPS_PER_WIDTH = 4  # more, for each of the texture's widths in that move
_REFINING_STEPS = 12  # of Newton's method, from a rough state
_REFINED_AT_ONCE = 32  # states
_ANOTHER_STATE = 0.15  # rad in any cell, by which two rough minima at one site differ if they are not the same
_MARGIN = 1.5  # steps around the valid region, in which states are kept so that its splines are good to its boundary
_LEVELS = np.linspace(1, 0.6, 11)  # of the energy's range, up to which the region may end
_FINE = 1e-4  # a spline's misfit, over the energy's range, that is not worth any of the valid region
_NEARLY_AS_GOOD = 1.5  # times the least misfit, which scatters as the few outer sites drop out
_FEWEST_TO_JUDGE = 40  # states; a spline passes through fewer nearly exactly, however abruptly they change
_RESPONSE_CELLS = 6e4  # sites times cells: a small mesh affords the linear response at more sites
_RESPONSE_SITES = 40, 90  # at least and at most


class Continuation:
    """`filled` finds rough states, and `refine` converges those that the model needs.

    Attributes:
        start: the state at the texture's initial point.
        operations: the symmetries, which give the states at other sites with no solve.
        states: at each site where the texture is stable.
        failed: the sites where it is not, or where Newton's method did not converge.
        frequency: the ω of the frame in which the refined states are stationary, against q.
    """

    def __init__(self, solver: ConstrainedSolver, step: Point | None = None) -> None:
        self.solver = solver
        self.lattice = lattice = SiteLattice.of(solver.texture, solver.device, step)
        weights = np.where(lattice.periodic, _WEIGHT_OF_AN_ANGLE, 1)
        self.knots = Knots(lattice.limits.T, _KNOT_SPACING * lattice.step, lattice.periodic, weights)
        with meanwhile(lambda: initial_state(solver)) as start:  # both mostly compile
            self.operations = symmetries_of(solver)
        self.start = start.result()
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

    def images(self, node: Node) -> dict[Node, int]:
        """The nodes that the symmetries take it to, itself first, each with the number of its operation."""
        found: dict[Node, int] = {}
        for number, operation in enumerate(self.operations):
            if (image := self.lattice.node_at(operation.on_point(self.lattice.site(node)))) is not None:
                found.setdefault(image, number)
        return found

    def in_groups(self, nodes: Iterable[Node]) -> dict[Node, dict[Node, int]]:
        """One representative of each set of equivalent nodes, with its `images` among them."""
        left, groups = dict.fromkeys(nodes), {}
        while left:
            node = next(iter(left))
            groups[node] = {node: 0} | {image: k for image, k in self.images(node).items() if image in left}
            for image in groups[node]:
                del left[image]
        return groups

    def _keep(self, state: ConstrainedState | None, images: dict[Node, int]) -> None:
        if state is None:
            self.failed |= images.keys()
            return
        for image, number in images.items():
            self.states[image] = self.operations[number].on_state(state, self.lattice.site(image))

    def _moved(self, moves: list[tuple[Node, ConstrainedState]]) -> list[ConstrainedState | None]:
        """The rough state at each node. It starts from an ansatz, or else from the neighbour's that is given."""
        solver, starts = self.solver, []
        for node, parent in moves:
            q = self.lattice.site(node)
            guess = solver.guess(q) if solver.texture.has_ansatz else parent.m
            starts.append(FirstGuess(q, guess, Rotation(self._rough_frequency(parent))))
        return solver.minima(starts, steps=self._steps_to_a_neighbour)

    @functools.cached_property
    def _steps_to_a_neighbour(self) -> int:
        solver = self.solver
        widths_in_a_step = np.max(self.lattice.step / widths(solver.texture, solver.device, solver.layout))
        return _NEWTON_STEPS + math.ceil(_NEWTON_STEPS_PER_WIDTH * widths_in_a_step)

    def fill(self, done: Done) -> Self:
        """Find rough states, outwards from the initial point. The lower half of the front is solved for at once."""
        start = self.start
        if largest_turn(start.m, self.solver.layout) > UNRESOLVED_TURN:
            raise refusal(self.solver, "it is narrower than a cell")

        first = self.lattice.nearest_node(start.q)
        front = [(first, start)]
        operation_of = self.images(first) | {first: 0}  # for each node that was ever in the front, or is an image
        while front:
            front.sort(key=lambda move: move[1].energy)
            half = math.ceil(len(front) / 2)
            moves, front = front[:half], front[half:]
            for (node, parent), state in zip(moves, self._moved(moves), strict=True):
                if state is None or self._is_in_another_basin(state, parent):
                    self._keep(None, self.images(node))
                    continue
                self._keep(state, self.images(node) | {node: 0})
                for neighbour in self.lattice.neighbours(node):
                    if neighbour not in operation_of:
                        front.append((neighbour, state))
                        operation_of = self.images(neighbour) | operation_of
            done(len(self.states))

        if self._breaks_a_symmetry(operation_of):
            self.operations, self.states, self.failed = self.operations[:1], {}, set()
            return self.fill(done)
        return self

    def _breaks_a_symmetry(self, operation_of: dict[Node, int]) -> bool:
        """Whether an image is another state than a move from its neighbour gives, as for a Bloch skyrmion's mirror."""
        if self.solver.texture.has_ansatz:  # no state then depends on its neighbours
            return False
        moves: dict[int, tuple[Node, ConstrainedState]] = {}
        for node in sorted(self.states, key=lambda node: self.states[node].energy):
            for neighbour in self.lattice.neighbours(node) if operation_of.get(node) == 0 else ():
                if neighbour in self.states and operation_of[neighbour]:
                    moves.setdefault(operation_of[neighbour], (neighbour, self.states[node]))
        pairs = zip(moves.values(), self._moved(list(moves.values())), strict=True)
        return any(
            not state or largest_of(state.m - self.states[node].m) > _ANOTHER_STATE for (node, _), state in pairs
        )

    def refine(self, done: Done) -> None:
        """Keep only the states in and just around the valid region, and give them their tangents."""
        region = self.region()
        self.frequency = self._frequency(region)
        rough = {node: self.states[node] for node in self.within(region, _MARGIN)}
        groups = list(self.in_groups(rough).items())
        self.states = {}
        for first in range(0, len(groups), _REFINED_AT_ONCE):
            some = groups[first : first + _REFINED_AT_ONCE]
            starts = [FirstGuess(rough[node].q, rough[node].m, self.rotation_at(rough[node].q)) for node, _ in some]
            for (_, images), state in zip(some, self.solver.with_tangents(starts, steps=_REFINING_STEPS), strict=True):
                self._keep(state, images)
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

        levels = [level for level in _LEVELS if np.sum(heights <= level) >= min(_FEWEST_TO_JUDGE, len(heights))]
        level = widest_good_range(levels, misfit, _NEARLY_AS_GOOD)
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

        def is_isolated(node: Node) -> bool:
            stable = sum(other in self.states for other in self.lattice.neighbours(node))
            return stable >= len(node) and self.lattice.is_surrounded(node, by=self.states.keys() | self.images(node))

        return [node for node in self.failed if not is_isolated(node)]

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

    def ripple(self, sites: Points) -> Float[np.ndarray, "sites functions"]:
        """+1 and −1 at sites on the two sides of the cells, along x. A fit through few sites would alias that."""
        is_along_the_mesh = [coordinate.name == "x" for coordinate in self.solver.texture.coordinates]
        nodes = np.array([self.lattice.nearest_node(site) for site in sites])
        return (-1.0) ** nodes[:, is_along_the_mesh]

    def response_count(self, region: Region) -> int:
        """At how many sites to find the linear response. Each further coordinate doubles them."""
        in_two = np.clip(_RESPONSE_CELLS / self.solver.grid.mask.size, *_RESPONSE_SITES)
        return int(in_two) * 2 ** (len(self.lattice.step) - 2)
