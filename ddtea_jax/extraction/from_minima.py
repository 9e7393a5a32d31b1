"""Held states as the source of a model, for any texture in any dot.

A texture that gyrates is held in the frame that turns with it, so the pin has little to do. What the pin still
deforms is then taken out by linear response, as a current's deformation is taken out of a run.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from ..devices.device import Device
from ..devices.layout import normalized
from ..micromagnetics.constrained import solve_constrained
from ..micromagnetics.minima import ConstrainedSolver
from ..support.constants import ENERGY_UNIT
from ..support.errors import DDTEAError
from ..support.progress import progress_bar
from ..support.provenance import stamp
from ..textures.texture import Signs, Texture
from ..thiele.bases.splines import Box, Orbits, Region
from ..thiele.evidence import Evidence
from ..thiele.model import Model
from .assembly import assemble, free_velocity, gradient
from .balance import rms
from .continuation import Continuation, continued
from .fits.smoothing import Knots
from .fits.splines import SplineFit
from .integrals import CONSTRAINT, ENERGY, ManifoldPoint
from .samples import Data, Points, Samples, Smooth, spread_out
from .sampling import first_order, sample_response
from .trial import tried_against_the_solver

_RESPONSES_ON_A_TRACK = 130  # it changes quickly near the ends, and a spline through fewer sites rings in between


def _is_a_track(continuation: Continuation, region: Region) -> bool:
    return continuation.turning and isinstance(region, Box)


def _refine(continuation: Continuation, done: Callable[[int], None]) -> Smooth:
    """Give the states in and just around the valid region their tangents. Returns the frame's ω over the sites."""
    region = continuation.region()
    fit = continuation.frequency_on_a_track if _is_a_track(continuation, region) else continuation.frequency
    frequency = fit(continuation.within(region))
    momentum = continuation.smooth(np.array([state.momentum for state in continuation.states.values()]))
    rough, continuation.states = {node: continuation.states[node] for node in continuation.within(region, 1.5)}, {}

    def omega(q: Points) -> np.ndarray:
        return frequency(momentum(q))

    sites = np.array([continuation.site(node) for node in rough])
    for (node, old), q, rate, slope in zip(rough.items(), sites, omega(sites), gradient(omega, sites), strict=True):
        if state := continuation.solver.at(q, old.m, rate, slope, steps=12):
            continuation.states[node] = state
        else:
            continuation.failed.add(node)
        done(len(rough) + len(continuation.states))
    return omega


def _drift(continuation: Continuation) -> Smooth:
    """From where the pin is to where the texture is measured, which for a vortex differ a little."""
    texture = continuation.solver.texture
    measured = np.array([continuation.solver.measured(state.m) for state in continuation.states.values()])
    coarse = Knots(continuation.limits.T, 2 * continuation.knots.lattice.spacing, continuation.periodic)
    return continuation.smooth(texture.wrapped(measured - continuation.sites), coarse)


class ConstrainedMinima:
    """A continuation's states in the texture's own coordinates. It needs x64."""

    def __init__(self, device: Device, texture: Texture, signs: Signs, done: Callable[[int], None]) -> None:
        self.solver = ConstrainedSolver(device, texture, signs)
        self.continuation = continuation = continued(self.solver, done)
        self.omega = _refine(continuation, done)
        continuation.trim()
        self.drift = _drift(continuation)
        self.region: Region = continuation.region()
        self.fit = SplineFit(
            device, self.solver.layout, texture, signs, knots=continuation.knots, also_slow=[CONSTRAINT]
        )
        self.states = {
            node: self._state(continuation.site(node), one.m, one.tangents) for node, one in continuation.states.items()
        }
        q = np.array([state.q for state in self.states.values()])
        rows = jax.device_get([first_order(self.fit.projector, state) for state in self.states.values()])
        integrals = Samples.of(q, rows)._replace(pushes={CONSTRAINT: np.ones(len(q))})
        self.data = Data(integrals, integrals._replace(terms={ENERGY: continuation.energies / ENERGY_UNIT}), None)

    def _back(self, site: np.ndarray) -> np.ndarray:
        """∂site/∂q."""
        return np.linalg.inv(np.eye(2) + gradient(self.drift, site[None])[0])

    def _state(self, site: np.ndarray, m: jax.Array, tangents: jax.Array) -> ManifoldPoint:
        own = np.tensordot(self._back(site).T, np.asarray(tangents), 1).astype(np.float32)
        return ManifoldPoint(site + self.drift(site[None])[0], m, own)  # type: ignore[arg-type]

    def response(self) -> Samples | None:
        """At sites that are spread over the valid region. A small mesh affords more of them."""
        continuation, inside = self.continuation, self.continuation.within(self.region)
        count = int(np.clip(6e4 / self.solver.grid.mask.size, 40, 90))
        if _is_a_track(continuation, self.region):
            count = _RESPONSES_ON_A_TRACK
        nodes = [inside[i] for i in spread_out(np.array(inside, float), count)]

        def beside(number: int, move: np.ndarray) -> ManifoldPoint:
            site, (m, tangents, *_) = continuation.site(nodes[number]), continuation.states[nodes[number]]
            step = self._back(site) @ move
            m, moved = (
                normalized(m + np.tensordot(step, np.asarray(tangents), 1).astype(np.float32)),
                (site + step)[None],
            )
            omega, slope = self.omega(moved)[0], gradient(self.omega, moved)[0]
            found = solve_constrained(self.solver.frame, m, moved[0], omega, slope, 0.02, test=False, tolerance=1e-3)
            return self._state(moved[0], found.m if found.stable else np.nan * m, found.tangents)

        states, velocity = [self.states[node] for node in nodes], free_velocity(self.fit, self.data)
        return sample_response(
            self.fit, self.solver.frame, states, lambda i, moves: [beside(i, d) for d in moves], velocity
        )

    def model(self, response: Samples | None) -> Model:
        return assemble(self.fit, self.data._replace(response=response), self.region)


def _shrunk(region: Region, s_max: float) -> Orbits:
    if not isinstance(region, Orbits):
        raise DDTEAError("s_max is an orbit's radius, and this model has no orbit. Leave it out.")
    if s_max > region.edge[0, 0]:
        raise DDTEAError(
            f"The last stable orbit is at s = {region.edge[0, 0]:.3f}, before s_max = {s_max:g}. Lower s_max."
        )
    return Orbits(region.rest, region.edge * s_max / region.edge[0, 0])


def model_from_minima(device: Device, texture: Texture, signs: Signs, s_max: float | None, progress: bool) -> Model:
    with progress_bar("Deriving", 500, progress) as update:
        held = ConstrainedMinima(device, texture, signs, update)
        if s_max is not None:
            held.region = _shrunk(held.region, s_max)
        model = held.model(held.response())
    (integrals, energies, _), continuation = held.data, held.continuation
    inside = held.region.contains(integrals.q)
    misfit = (held.fit.smooth(energies, energies.terms[ENERGY])(energies.q) - energies.terms[ENERGY])[inside]
    checks = {
        "residual": max(float(state.residual) for state in continuation.states.values()),
        "energy_error": rms(misfit) / float(np.ptp(energies.terms[ENERGY][inside])),
    }
    samples = held.fit.evidence(integrals) | {"energy": continuation.energies}
    provenance = stamp() | {
        "method": "derive",
        "held_states": len(continuation.states),
        "evaluations": held.solver.evaluations,
    }
    model = dataclasses.replace(model, evidence=Evidence(samples, checks=checks, provenance=provenance))
    return tried_against_the_solver(model, integrals.q, [state.m for state in held.states.values()])
