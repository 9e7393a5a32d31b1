"""Continuation over a position in the plane. Its states are relative equilibria, and its region is an orbit."""

from typing import Self

import numpy as np
from jaxtyping import Float
from numpy.polynomial import Polynomial
from scipy.spatial import Delaunay, KDTree

from ...bases.regions import Orbit, Points, Region, moved_towards
from ...micromagnetics.angular_momentum import rotation_frequency
from ...micromagnetics.minima import ConstrainedSolver, ConstrainedState, Point
from ..fits.regions import fourier_series
from ..projection.samples import Smooth
from .continuation import FEWEST_STATES, Continuation, Done
from .lattice import Node

_FEWEST_FOR_A_FREQUENCY = 9  # states, a site with all its neighbours
_STATES_FOR_A_DEGREE = 40  # of ω as a polynomial in L
_HIGHEST_DEGREE = 2  # of that polynomial
_BASIN_DEPTH = 0.05  # of the energy's range, by which a state must lie below its parent to be in another basin
_RAYS = np.linspace(0, 2 * np.pi, 72, endpoint=False)
_POINTS_ON_A_RAY = 400
_CLEARANCE = 0.3  # steps, that a contour keeps from unstable sites
_EXTRAPOLATION = 0.6  # steps, by which it may pass beyond the stable ones
_BEYOND_THE_CONTOUR = 1.3  # how much further than its last closed contour a texture is stable along a track
_WORST_EDGE = 0.1  # the largest relative misfit of a Fourier series to that contour
_RESPONSES_ON_A_TRACK = 130  # it changes quickly near the ends, and a spline through fewer sites rings in between


class PlanarContinuation(Continuation):
    """Each state is stationary in the frame that turns with the texture's gyration, if that is possible.

    | case | `fills_rotating`, for the rough states | `rotates`, for the refined ones |
    | --- | --- | --- |
    | a dot | yes | yes |
    | a track, whose flat middle fills first, where ω = −dE/dL is only noise | no | yes |
    | a large skyrmion, with slower modes than its gyration, which then is no minimum of E + ω L | no | no |
    """

    def __init__(
        self, solver: ConstrainedSolver, step: Point | None = None, *, rotates: bool = True, on_a_track: bool = False
    ) -> None:
        super().__init__(solver, step)
        self.rotates = rotates
        self.fills_rotating = rotates and not on_a_track

    @classmethod
    def filled(cls, solver: ConstrainedSolver, done: Done) -> Self:
        """It tries the case of a dot, and fills again as the states tell of another case."""
        found = cls(solver).fill(done)
        if len(found.states) < FEWEST_STATES:
            found = cls(solver, rotates=False).fill(done)
        step = found.lattice.step_for(found.states)
        if found.is_too_coarse():
            found = cls(solver, step, rotates=found.rotates, on_a_track=not found._has_orbits()).fill(done)
        if found.fills_rotating and not found._has_orbits():
            found = cls(solver, step, on_a_track=True).fill(done)
        return found

    # The rotating frame.

    def _energies_and_momenta(self, nodes: list[Node]) -> Float[np.ndarray, "2 nodes"]:
        return np.array([(self.states[node].energy, self.states[node].momentum) for node in nodes]).T

    def _frequency_on_orbits(self, nodes: list[Node]) -> Polynomial:
        """ω against L, which labels the orbits."""
        if not self.rotates or len(nodes) < _FEWEST_FOR_A_FREQUENCY:
            return Polynomial([0.0])
        energy, momentum = self._energies_and_momenta(nodes)
        degree = min(len(nodes) // _STATES_FOR_A_DEGREE, _HIGHEST_DEGREE)
        return rotation_frequency(momentum, energy, momentum, degree)

    def _frequency_on_a_track(self, nodes: list[Node]) -> Polynomial:
        """One ω, from pairs of neighbours across the track, where the gyrotropic force balances that of the edges."""
        across = np.eye(2, dtype=int)[np.argmin(np.ptp(self.sites, axis=0))]
        lower = [node for node in nodes if tuple(node + across) in nodes]
        upper = [tuple(node + across) for node in lower]
        differences = self._energies_and_momenta(upper) - self._energies_and_momenta(lower)
        energy, momentum = np.hstack([differences, -differences])  # both ways, so that the line passes through zero
        return rotation_frequency(momentum, energy, momentum, degree=0)

    def _is_a_track(self, region: Region) -> bool:
        return self.rotates and not region.is_orbit

    def _rough_frequency(self, parent: ConstrainedState) -> float:
        if not self.fills_rotating:
            return 0.0
        return float(self._frequency_on_orbits(list(self.states))(parent.momentum))

    def _frequency(self, region: Region) -> Smooth:
        nodes = self.within(region)
        omega = self._frequency_on_a_track(nodes) if self._is_a_track(region) else self._frequency_on_orbits(nodes)
        momentum = self.smooth(np.array([state.momentum for state in self.states.values()]))
        return lambda q: omega(momentum(q))

    # The valid region.

    def _is_in_another_basin(self, state: ConstrainedState, parent: ConstrainedState) -> bool:
        """Whether it lies so far below its parent that it has crossed a saddle. Among grains that is usual."""
        if self.solver.device.variations or len(self.states) < FEWEST_STATES:
            return False
        return bool(self.energies.min() < state.energy < parent.energy - _BASIN_DEPTH * np.ptp(self.energies))

    def _has_orbits(self) -> bool:
        return len(self.states) >= FEWEST_STATES and bool(self._minima()) and self.region().is_orbit

    def region(self) -> Region:
        """The largest orbit in which the texture is stable, or on a track the largest box.

        Along a track the energy is flat, so that its last closed contour says nothing of how far it is stable.
        """
        energy, rest = self._energy_and_equilibrium()
        contour = self._last_closed_contour(energy, rest)
        orbit = Orbit(rest, fourier_series(_RAYS, contour))
        if (box := self._box(rest)) is None:
            return orbit
        is_smooth = np.allclose(orbit.radius(np.cos(_RAYS), np.sin(_RAYS)), contour, rtol=_WORST_EDGE, atol=0)
        spans = np.ptp(contour * [np.cos(_RAYS), np.sin(_RAYS)], axis=1)
        longest = np.argmax(spans)
        fills_the_box = (box.high - box.low)[longest] < _BEYOND_THE_CONTOUR * spans[longest]
        return orbit if is_smooth and fills_the_box else box

    def _last_closed_contour(self, energy: Smooth, rest: Point) -> Float[np.ndarray, " rays"]:
        """Its distance from the equilibrium along each of `_RAYS`."""
        distances = np.linspace(0, np.ptp(self.sites, axis=0).max(), _POINTS_ON_A_RAY)
        directions = np.stack([np.cos(_RAYS), np.sin(_RAYS)], axis=1)
        points = (rest + distances[:, None, None] * directions).reshape(-1, 2)

        # Each ray is valid up to its first point that is near an unstable site, or far from all stable ones.
        is_valid = (
            Delaunay(self.sites).find_simplex(moved_towards(rest, points, _EXTRAPOLATION * self.lattice.step)) >= 0
        )
        if unstable := [self.lattice.site(node) for node in self._unstable()]:
            steps_away, _ = KDTree(unstable / self.lattice.step).query(points / self.lattice.step)
            is_valid &= steps_away > _CLEARANCE
        is_valid = np.logical_and.accumulate(is_valid.reshape(len(distances), -1))

        # The contour is at the highest energy that every ray reaches.
        highest = np.maximum.accumulate(np.where(is_valid, energy(points).reshape(is_valid.shape), -np.inf))
        level = highest[-1].min()
        contour = []
        for ray in highest.T:
            levels, first_reached = np.unique(ray, return_index=True)
            contour.append(np.interp(level, levels, distances[first_reached]))
        return np.array(contour)

    def _may_lose_its_outer_states(self) -> bool:
        return self.region().is_orbit

    def outermost_orbit(self, region: Region) -> Node:
        return max(self.within(region), key=lambda node: self.states[node].energy)

    def ripple(self, sites: Points) -> Float[np.ndarray, "sites functions"]:
        """None: in the plane its sign changes with the position, so that no constant of it can be taken out."""
        return np.empty((len(sites), 0))

    def response_count(self, region: Region) -> int:
        return _RESPONSES_ON_A_TRACK if self._is_a_track(region) else super().response_count(region)
