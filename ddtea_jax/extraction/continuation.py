"""Where a texture can be held: a lattice of sites that is filled outwards from its home."""

import dataclasses
import heapq
import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Polynomial
from scipy.optimize import minimize
from scipy.spatial import Delaunay, KDTree

from ..devices.layout import largest_turn
from ..micromagnetics.constrained import ConstrainedState
from ..micromagnetics.energy import energy_unit
from ..micromagnetics.minima import ConstrainedSolver
from ..textures.texture import UNRESOLVED_TURN, widths
from ..thiele.bases.splines import Box, Orbits, Region
from .fits.regions import fourier_series, largest_box
from .fits.smoothing import Knots
from .samples import Points, Smooth

Node = tuple[int, int]

_STEP = 0.095  # between sites in the plane, in radii
_FINE = 1e-4  # a misfit, over the energy's range, that is not worth any of the valid range
_FEWEST_STATES = 20
_FEWEST_SITES = 7  # across the range of each coordinate; with fewer the lattice is made finer
_WANTED_SITES = 12  # across it then
_BEYOND_THE_CONTOUR = 1.3  # how much further than its last closed contour a texture holds along a track
_WORST_EDGE = 0.1  # the largest relative misfit of a Fourier series to that contour
_RAYS = np.linspace(0, 2 * np.pi, 72, endpoint=False)


def _usual_step(solver: ConstrainedSolver, limits: np.ndarray, periodic: np.ndarray) -> np.ndarray:
    device = solver.device
    if not solver.texture.gyrates:
        return np.ptp(limits, axis=1) / ([32, 20] if periodic.any() else [24, 8])
    grain = device.exchange_length / device.radius if device.variations else math.inf
    return np.maximum(min(_STEP, grain), 1.5 * np.array(solver.grid.cell_size[:2]) / device.radius)


def _lattice(solver: ConstrainedSolver, limits: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first site, and the step between sites that is nearest to the `wanted` one.

    A quarter of a cell off the mesh, on either side in turn, the cells' ripple in the energy vanishes. So the step
    along a position is an odd number of half cells.
    """
    half = np.array(solver.grid.cell_size[:2]) / (2 * solver.device.radius)
    step = half * (2 * np.floor(wanted / half / 2) + 1)
    off_the_mesh = solver.grid.positions[:, 0, 0, 0] / solver.device.radius + half / 2
    first = off_the_mesh + half * np.ceil((limits[:, 0] - off_the_mesh) / half)
    is_position = [one.name == axis for one, axis in zip(solver.texture.coordinates, "xy", strict=True)]
    return np.where(is_position, first, limits[:, 0]), np.where(is_position, step, wanted)


def continued(solver: ConstrainedSolver, done: Callable[[int], None]) -> "Continuation":
    """On a lattice that has enough sites across each coordinate, also across a narrow track."""

    def filled(step: np.ndarray | None, turning: bool) -> Continuation:
        continuation = Continuation(solver, step, turning=turning)
        continuation.fill(done)
        return continuation

    continuation = filled(None, turning=True)
    if continuation.turning and len(continuation.states) < _FEWEST_STATES:
        # A large skyrmion has slower modes than its gyration, which then is no minimum in the turning frame.
        continuation = filled(None, turning=False)
    turning = continuation.turning
    sites = np.array([len({node[axis] for node in continuation.states}) for axis in (0, 1)])
    too_few = (sites < _FEWEST_SITES) & ~continuation.periodic
    wanted = continuation.step * np.where(too_few, (sites + 1) / _WANTED_SITES, 1)
    _, finer_step = _lattice(solver, continuation.limits, wanted)
    # A track fills along its flat middle first, where ω = −dE/dL is only noise. So its rough states are at rest.
    if not np.allclose(finer_step, continuation.step):
        continuation = filled(wanted, turning=turning and continuation.has_orbits())
    if continuation.turning and not continuation.has_orbits():
        continuation = filled(wanted, turning=False)
    continuation.turning = turning
    return continuation


class Continuation:
    """The sites, and the states at those where the texture holds. With `turning` they are those of its gyration."""

    def __init__(self, solver: ConstrainedSolver, step: np.ndarray | None = None, *, turning: bool = True) -> None:
        self.solver, texture = solver, solver.texture
        self.turning = turning and texture.gyrates
        self.limits = np.array(texture.limits(solver.device), float)
        self.periodic = np.array([one.periodic for one in texture.coordinates])
        wanted = _usual_step(solver, self.limits, self.periodic) if step is None else step
        self.origin, self.step = _lattice(solver, self.limits, wanted)
        self.knots = Knots(self.limits.T, 1.3 * self.step, self.periodic)
        self.states: dict[Node, ConstrainedState] = {}
        self.failed: set[Node] = set()

    def site(self, node: Node) -> np.ndarray:
        return self.origin + self.step * node

    @property
    def sites(self) -> Points:
        return np.array([self.site(node) for node in self.states])

    @property
    def energies(self) -> np.ndarray:
        return np.array([state.energy for state in self.states.values()])

    def around(self, node: Node) -> list[Node]:
        turn = np.where(self.periodic, np.round(2 * np.pi / self.step), 2**30).astype(int)
        others = (np.add(node, move) for move in ((1, 0), (-1, 0), (0, 1), (0, -1)))
        others = (np.where(self.periodic, other % turn, other) for other in others)
        low, high = self.limits.T + np.outer([-1e-6, 1e-6], self.step)
        return [(int(i), int(k)) for i, k in others if np.all((low <= self.site((i, k))) & (self.site((i, k)) <= high))]

    def frequency(self, nodes: list[Node]) -> Polynomial:
        """ω = −dE/dL, against L. It is zero unless the frame is turning, and while there are few states."""
        if not self.turning or len(nodes) < 9:
            return Polynomial([0.0])
        energy, momentum = np.array([(self.states[node].energy, self.states[node].momentum) for node in nodes]).T
        unit = energy_unit(self.solver.device, self.solver.grid)
        return -Polynomial.fit(momentum, energy / unit, min(1 + len(nodes) // 40, 3)).deriv()

    def frequency_on_a_track(self, nodes: list[Node]) -> Polynomial:
        """A constant, from ω = −∂E/∂L across the track, where the gyrotropic force balances that of the edges."""
        across = np.eye(2, dtype=int)[np.argmin(np.ptp(self.sites, axis=0))]
        pairs = [(node, other) for node in nodes if (other := tuple(node + across)) in nodes]
        d_energy = np.array([self.states[a].energy - self.states[b].energy for a, b in pairs])
        d_momentum = np.array([self.states[a].momentum - self.states[b].momentum for a, b in pairs])
        unit = energy_unit(self.solver.device, self.solver.grid)
        omega = -(d_energy / unit) @ d_momentum / (d_momentum @ d_momentum)
        return Polynomial([omega])

    def fill(self, done: Callable[[int], None]) -> None:
        """Rough states, the lowest in energy first. Each starts from a neighbour's, so that the moves are small."""
        solver, texture = self.solver, self.solver.texture
        steps = 14 + math.ceil(4 * np.max(self.step / widths(texture, solver.device, solver.layout)))
        home = np.round((texture.home(solver.device, solver.signs) - self.origin) / self.step).astype(int)
        start = solver.at_initial_point()
        if largest_turn(start.m, solver.layout) > UNRESOLVED_TURN:
            raise solver.refusal("it is narrower than a cell")
        first = int(home[0]), int(home[1])
        waiting, tried = [(0.0, first, start)], {first}
        while waiting:
            level, node, parent = heapq.heappop(waiting)
            q, omega = self.site(node), float(self.frequency(list(self.states))(parent.momentum))
            state = solver.at(q, solver.guess(q) if texture.has_ansatz else parent.m, omega, steps=steps)
            if state is None or self._is_over_a_pass(state, level):
                self.failed.add(node)
                continue
            self.states[node] = state
            for other in set(self.around(node)) - tried:
                heapq.heappush(waiting, (state.energy, other, state))
                tried.add(other)
            done(len(self.states))

    def _is_over_a_pass(self, state: ConstrainedState, level: float) -> bool:
        """Sites fill as a basin does with water, so one below the `level` lies in another. Grains make many basins."""
        if not self.solver.texture.gyrates or self.solver.device.variations or len(self.states) < 20:
            return False
        return bool(self.energies.min() < state.energy < level - 0.05 * np.ptp(self.energies))

    def smooth(self, values: np.ndarray, knots: Knots | None = None) -> Smooth:
        """Through a value at each site."""
        return (knots or self.knots).through(self.sites, values)

    def trim(self) -> None:
        """Give up the outermost orbits, where the texture is about to give way and no spline follows its energy."""
        if isinstance(self.region(), Box):
            return
        sites, energies, misfits = self.sites, self.energies, {}
        for level in energies.min() + np.ptp(energies) * np.linspace(1, 0.6, 11):
            kept = energies <= level + 1e-9 * np.ptp(energies)
            smooth = self.knots.through(sites[kept], energies[kept] - level)
            misfits[level] = np.std(smooth(sites[kept]) - energies[kept]) / np.ptp(energies)
        allowed = max(_FINE, 1.5 * min(misfits.values()))
        highest = next(level for level, misfit in misfits.items() if misfit <= allowed) + 1e-9 * np.ptp(energies)
        self.states = {node: state for node, state in self.states.items() if state.energy <= highest}

    def _minima(self) -> list[Node]:
        """The sites whose four neighbours all have a state, and none a lower energy."""
        inner = [
            node for node in self.states if len(around := self.around(node)) == 4 and self.states.keys() >= {*around}
        ]
        return [
            node for node in inner if all(self.states[node].energy <= self.states[n].energy for n in self.around(node))
        ]

    def has_orbits(self) -> bool:
        return len(self.states) >= _FEWEST_STATES and bool(self._minima()) and isinstance(self.region(), Orbits)

    def rest(self, energy: Smooth) -> np.ndarray:
        """The lowest minimum that held sites surround."""
        if not (lowest := self._minima()):
            raise self.solver.refusal("its energy has no minimum, so it would collapse or leave the dot")
        first, scale = self.site(min(lowest, key=lambda node: self.states[node].energy)), np.ptp(self.energies)
        found = minimize(
            lambda x: energy((first + x * self.step)[None])[0] / scale, [0, 0], bounds=[(-1, 1)] * 2, tol=1e-12
        )
        return first + found.x * self.step

    def region(self) -> Region:
        """The largest orbit in which the texture holds, or else the largest box.

        Along a track the energy is flat, so that its last closed contour says nothing of how far the texture holds.
        """
        if len(self.states) < _FEWEST_STATES:
            raise self.solver.refusal("it holds at too few places for a model")
        energy = self.smooth(self.energies - self.energies.min())
        rest = self.rest(energy)
        box = self._box(rest)
        if self.solver.texture.gyrates:
            contour = self._last_closed_contour(energy, rest)
            orbit = Orbits(rest, fourier_series(_RAYS, contour))
            is_followed = np.allclose(orbit.radius(np.cos(_RAYS), np.sin(_RAYS)), contour, rtol=_WORST_EDGE, atol=0)
            spans = np.ptp(contour * [np.cos(_RAYS), np.sin(_RAYS)], axis=1)
            along = np.argmax(spans)
            if box is None or (is_followed and (box.high - box.low)[along] < _BEYOND_THE_CONTOUR * spans[along]):
                return orbit
        if box is None:
            raise self.solver.refusal("it does not hold on every side of its rest")
        return box

    def _lost(self) -> list[Node]:
        """A failure among held neighbours is Newton's, and not the texture's."""
        return [node for node in self.failed if sum(other in self.states for other in self.around(node)) < 4]

    def _box(self, rest: np.ndarray) -> Box | None:
        good = np.zeros(np.round(np.ptp(self.limits, axis=1) / self.step).astype(int) + ~self.periodic, bool)
        good[tuple(np.transpose([*self.states, *self.failed - set(self._lost())]))] = True
        return largest_box(rest, good, self.origin, self.step, self.periodic)

    def _last_closed_contour(self, energy: Smooth, rest: np.ndarray) -> np.ndarray:
        """Its distance from the rest along each of `_RAYS`."""
        distances = np.linspace(0, np.ptp(self.sites, axis=0).max(), 400)
        points = (rest + distances[:, None, None] * np.stack([np.cos(_RAYS), np.sin(_RAYS)], axis=1)).reshape(-1, 2)
        lost = np.array([self.site(node) for node in self._lost()] or [np.full(2, 1e3)])
        clear = KDTree(lost / self.step).query(points / self.step)[0] > 0.3
        near = Delaunay(self.sites).find_simplex(self._pulled_in(points, rest, 0.6)) >= 0
        inside = np.minimum.accumulate((clear & near).reshape(400, -1))
        highest = np.maximum.accumulate(np.where(inside, energy(points).reshape(inside.shape), -np.inf))
        edge = np.array([np.interp(highest[-1].min(), *np.unique(ray, return_index=True)) for ray in highest.T])
        return edge * distances[1]

    def _pulled_in(self, points: Points, rest: np.ndarray, steps: float) -> Points:
        offsets = points - rest
        length = np.linalg.norm(offsets / self.step, axis=1, keepdims=True)
        return rest + offsets * np.maximum(1 - steps / np.maximum(length, 1e-9), 0)

    def within(self, region: Box | Orbits, margin: float = 0.0) -> list[Node]:
        """The held sites that lie in a region, or less than `margin` steps outside."""
        if isinstance(region, Box):
            low, high = region.low - margin * self.step, region.high + margin * self.step
            inside = dataclasses.replace(region, low=low, high=high).contains(self.sites)
        else:
            inside = region.contains(self._pulled_in(self.sites, region.rest, margin))
        return list(itertools.compress(self.states, inside))
