"""A disc's steady gyrations, at sites along one ray. Its symmetry gives all others."""

import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial import Polynomial

from ...devices.device import Device
from ...micromagnetics.angular_momentum import rotation_frequency
from ...micromagnetics.energy import field_unit
from ...micromagnetics.minima import STEPS_FROM_NEARBY, ConstrainedSolver, ConstrainedState, FirstGuess, Point, Rotation
from ...textures.rigid_vortex import RigidVortex
from ...textures.texture import Signs
from ...textures.vortex import Vortex

Sites = Complex[np.ndarray, " sites"]  # in radii
Place = tuple[Point, ConstrainedState | None]  # a site, and a state near it if one is known

FEWEST_ORBITS = 6
FREQUENCY_DEGREE = 3  # of ω as a polynomial in s²
_SPACING = 0.05  # radii between sites
_LEAST_SPACING = 1.2  # half cells, so that no two sites fall together
_RAY = math.pi / 8  # at which the staircase rim's part in cos 4φ vanishes
_PAIR_OF_RAYS = math.pi / 16, 3 * math.pi / 16  # over which its parts in cos 4φ and cos 8φ both cancel
_PAIRS_FROM = 0.42  # the s from which a rough site is replaced by a pair
_PAIRS_AT_LEAST = 0.35  # the least s that a site of such a pair may then have
_OFF_THE_RAY = 3  # in choosing a site, the weight of its error in angle against that in radius
_LARGEST_DRIFT = 0.05  # radii between a site and the tracked core, beyond which the constraint has lost the core
_SOFTENS_FROM = 0.55  # the s beyond which the stiffness may collapse
_SOFTENING = 0.97  # of the stiffness so far, below which it has collapsed
_ORBITS_FOR_A_LINE = 4  # of ω against s², so that the fit of E has a point to spare
_ORBITS_FOR_A_PARABOLA = 8
_LAST_FEW = 4  # orbits, that give the stiffness so far
_RISE_OF_OMEGA = Polynomial([0.9, 0.3])  # about a real vortex's ω over a rigid one's, against s²


def sites_of(states: Sequence[ConstrainedState]) -> Sites:
    return np.array([state.q for state in states]) @ [1, 1j]


def site_near(device: Device, s: float, angle: float = _RAY) -> Point:
    """The nearest site that is a quarter of a cell off the mesh, where the cells' ripple in the energy vanishes."""
    half_cell = 1 / np.array(device.cells[:2])
    nearest = np.floor(s * np.array([math.cos(angle), math.sin(angle)]) / half_cell)
    x, y = ((nearest + np.arange(-2, 3)[:, None] + 0.5) * half_cell).T
    candidates = (x[:, None] + 1j * y).ravel()
    misses = np.abs(np.abs(candidates) - s) + _OFF_THE_RAY * s * np.abs(np.angle(candidates) - angle)
    best = candidates[np.argmin(misses)]
    return np.array([best.real, best.imag])


def fine_starts(device: Device, rough: ConstrainedState) -> list[Place]:
    """The sites that take the place of a rough one."""
    s = float(np.hypot(*rough.q))
    sites = [rough.q] if s < _PAIRS_FROM else [site_near(device, s, angle) for angle in _PAIR_OF_RAYS]
    return [(site, rough if np.array_equal(site, rough.q) else None) for site in sites]


def pairs_among(sites: Sites) -> int:
    """How many radii have two sites."""
    is_on_the_lower_ray = np.angle(sites) < (_PAIR_OF_RAYS[0] + _RAY) / 2
    return int(np.sum((np.abs(sites) > _PAIRS_AT_LEAST) & is_on_the_lower_ray))


def rim_ripple(sites: Sites) -> Float[np.ndarray, "sites functions"]:
    """Functions in cos 4φ for a fit to take out: one for every two pairs of sites, and at most three."""
    powers = np.array([0, 4, 8])[: (pairs_among(sites) + 1) // 2]
    return np.real(sites**4)[:, None] * np.abs(sites)[:, None] ** powers


def frequency_of(states: Sequence[ConstrainedState], degree: int = FREQUENCY_DEGREE) -> Polynomial:
    """ω against the square of the site's s."""
    sites = sites_of(states)
    energy, momentum = np.array([(state.energy, state.momentum) for state in states]).T
    return rotation_frequency(np.abs(sites) ** 2, energy, momentum, degree, rim_ripple(sites))


def rotation_at(site: Point, omega: Polynomial) -> Rotation:
    square = site @ site
    return Rotation(float(omega(square)), 2 * omega.deriv()(square) * site)


class Ray:
    """Finds the relative equilibria of one vortex in one disc, in float64."""

    def __init__(self, device: Device, signs: Signs) -> None:
        self.device = device
        self.signs = signs
        axial = eqx.tree_at(lambda d: d.bias_field[:2], device, (0.0, 0.0))  # that part of the bias acts as a force
        self.solver = ConstrainedSolver(axial, Vortex(), signs, dtype=jnp.float64)

    def _up_to_the_first_unstable(self, sites: list[Place], omega: Polynomial, *, fine: bool) -> list[ConstrainedState]:
        """The relative equilibria, as far as a stable vortex gyrates there."""
        solver = self.solver
        starts = [FirstGuess(q, nearby.m if nearby else solver.guess(q), rotation_at(q, omega)) for q, nearby in sites]
        states = []
        for state in solver.with_tangents(starts) if fine else solver.minima(starts, steps=STEPS_FROM_NEARBY):
            if state is None or not np.linalg.norm(state.measured - state.q) < _LARGEST_DRIFT:
                break
            states.append(state)
        return states

    def self_consistent(self, starts: list[Place], omega: Polynomial) -> list[ConstrainedState]:
        """Fine orbits with their tangents. A rough pass at `omega` first finds the frequencies that they have."""
        rough = self._up_to_the_first_unstable(starts, omega, fine=False)
        if len(rough) < FEWEST_ORBITS:
            return rough
        return self._up_to_the_first_unstable([(state.q, state) for state in rough], frequency_of(rough), fine=True)

    def _frequency_so_far(self, states: list[ConstrainedState]) -> Polynomial:
        """ω against s²: a rigid vortex's at first, then a line through the states, and then a parabola."""
        if len(states) >= _ORBITS_FOR_A_LINE:
            return frequency_of(states, degree=1 if len(states) < _ORBITS_FOR_A_PARABOLA else 2)
        polarity = self.signs["polarity"]
        rigid = RigidVortex.of(self.device, polarity)
        return _RISE_OF_OMEGA * (-polarity * rigid.k0 / rigid.G / self.device.gamma / field_unit(self.device))

    def outwards(self, limit: float, done: Callable[[int], None]) -> list[ConstrainedState]:
        """Continuation: rough orbits up to the last stable one. Each takes its frequency from those before it."""
        states: list[ConstrainedState] = []
        spacing = max(_SPACING, _LEAST_SPACING / min(self.device.cells[:2]))
        for s in np.linspace(0, limit, math.ceil(limit / spacing) + 1)[1:]:
            site = site_near(self.device, s)
            if any(np.array_equal(site, state.q) for state in states):
                continue
            found = self._up_to_the_first_unstable([(site, None)], self._frequency_so_far(states), fine=False)
            if not found or _stiffness_collapses(states, *found):
                break
            states += found
            done(len(states))
        return states


def _stiffness_collapses(states: list[ConstrainedState], new: ConstrainedState) -> bool:
    """Near the rim the stiffness dE/d(s²) collapses, and no orbit beyond that is steady."""
    s = np.abs(sites_of([*states, new]))
    energy = np.array([state.energy for state in (*states, new)])
    is_further_in = s < s[-1] - _SPACING / 2
    if np.any(energy[is_further_in] >= new.energy):  # in a thin dot, where only the constraint keeps the core in
        return True
    if len(states) < FEWEST_ORBITS or s[-1] < _SOFTENS_FROM:
        return False
    last_few = slice(-_LAST_FEW - 1, -1)
    stiffness, _ = np.polyfit(s[last_few] ** 2, energy[last_few], 1)
    return bool(energy[-1] - energy[-2] <= _SOFTENING * stiffness * (s[-1] ** 2 - s[-2] ** 2))
