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
from ..micromagnetics.gyration import gyrate
from ..micromagnetics.held import Holder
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
from .fits.smoothing import Knots
from .fits.splines import SplineFit
from .integrals import ENERGY, HOLDING, State
from .samples import Data, Points, Samples, Smooth, spread_out
from .sampling import first_order, sample_response
from .survey import Survey, filled_survey
from .trial import tried_against_the_solver

_RESPONSES_ON_A_TRACK = 130  # it changes quickly near the ends, and a spline through fewer sites rings in between


def _is_a_track(survey: Survey, region: Region) -> bool:
    return survey.turning and isinstance(region, Box)


def _refine(survey: Survey, done: Callable[[int], None]) -> Smooth:
    """Give the states in and just around the valid region their tangents. Returns the frame's ω over the sites."""
    region = survey.region()
    fit = survey.frequency_on_a_track if _is_a_track(survey, region) else survey.frequency
    frequency = fit(survey.within(region))
    momentum = survey.smooth(np.array([state.momentum for state in survey.states.values()]))
    rough, survey.states = {node: survey.states[node] for node in survey.within(region, 1.5)}, {}

    def omega(q: Points) -> np.ndarray:
        return frequency(momentum(q))

    sites = np.array([survey.site(node) for node in rough])
    for (node, old), q, rate, slope in zip(rough.items(), sites, omega(sites), gradient(omega, sites), strict=True):
        if state := survey.holder.at(q, old.m, rate, slope, steps=12):
            survey.states[node] = state
        else:
            survey.failed.add(node)
        done(len(rough) + len(survey.states))
    return omega


def _drift(survey: Survey) -> Smooth:
    """From where the pin is to where the texture is measured, which for a vortex differ a little."""
    texture = survey.holder.texture
    measured = np.array([survey.holder.measured(state.m) for state in survey.states.values()])
    coarse = Knots(survey.limits.T, 2 * survey.knots.lattice.spacing, survey.periodic)
    return survey.smooth(texture.wrapped(measured - survey.sites), coarse)


class HeldStates:
    """A survey's states in the texture's own coordinates. It needs x64."""

    def __init__(self, device: Device, texture: Texture, signs: Signs, done: Callable[[int], None]) -> None:
        self.holder = Holder(device, texture, signs)
        self.survey = survey = filled_survey(self.holder, done)
        self.omega = _refine(survey, done)
        survey.trim()
        self.drift = _drift(survey)
        self.region: Region = survey.region()
        self.fit = SplineFit(device, self.holder.layout, texture, signs, knots=survey.knots, also_slow=[HOLDING])
        self.states = {node: self._state(survey.site(node), one.m, one.tangents) for node, one in survey.states.items()}
        q = np.array([state.q for state in self.states.values()])
        rows = jax.device_get([first_order(self.fit.specimen, state) for state in self.states.values()])
        integrals = Samples.of(q, rows)._replace(pushes={HOLDING: np.ones(len(q))})
        self.data = Data(integrals, integrals._replace(terms={ENERGY: survey.energies / ENERGY_UNIT}), None)

    def _back(self, site: np.ndarray) -> np.ndarray:
        """∂site/∂q."""
        return np.linalg.inv(np.eye(2) + gradient(self.drift, site[None])[0])

    def _state(self, site: np.ndarray, m: jax.Array, tangents: jax.Array) -> State:
        own = np.tensordot(self._back(site).T, np.asarray(tangents), 1).astype(np.float32)
        return State(site + self.drift(site[None])[0], m, own)  # type: ignore[arg-type]

    def response(self) -> Samples | None:
        """At sites that are spread over the valid region. A small mesh affords more of them."""
        survey, inside = self.survey, self.survey.within(self.region)
        count = int(np.clip(6e4 / self.holder.grid.mask.size, 40, 90))
        if _is_a_track(survey, self.region):
            count = _RESPONSES_ON_A_TRACK
        nodes = [inside[i] for i in spread_out(np.array(inside, float), count)]

        def beside(number: int, move: np.ndarray) -> State:
            site, (m, tangents, *_) = survey.site(nodes[number]), survey.states[nodes[number]]
            step = self._back(site) @ move
            m, moved = (
                normalized(m + np.tensordot(step, np.asarray(tangents), 1).astype(np.float32)),
                (site + step)[None],
            )
            omega, slope = self.omega(moved)[0], gradient(self.omega, moved)[0]
            found = gyrate(self.holder.frame, m, moved[0], omega, slope, 0.02, test=False, tolerance=1e-3)
            return self._state(moved[0], found.m if found.stable else np.nan * m, found.tangents)

        states, velocity = [self.states[node] for node in nodes], free_velocity(self.fit, self.data)
        return sample_response(
            self.fit, self.holder.frame, states, lambda i, moves: [beside(i, d) for d in moves], velocity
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


def held_model(device: Device, texture: Texture, signs: Signs, s_max: float | None, progress: bool) -> Model:
    with progress_bar("Deriving", 500, progress) as update:
        held = HeldStates(device, texture, signs, update)
        if s_max is not None:
            held.region = _shrunk(held.region, s_max)
        model = held.model(held.response())
    (integrals, energies, _), survey = held.data, held.survey
    inside = held.region.contains(integrals.q)
    misfit = (held.fit.smooth(energies, energies.terms[ENERGY])(energies.q) - energies.terms[ENERGY])[inside]
    checks = {
        "residual": max(float(state.residual) for state in survey.states.values()),
        "energy_error": rms(misfit) / float(np.ptp(energies.terms[ENERGY][inside])),
    }
    samples = held.fit.evidence(integrals) | {"energy": survey.energies}
    provenance = stamp() | {
        "method": "derive",
        "held_states": len(survey.states),
        "evaluations": held.holder.evaluations,
    }
    model = dataclasses.replace(model, evidence=Evidence(samples, checks=checks, provenance=provenance))
    return tried_against_the_solver(model, integrals.q, [state.m for state in held.states.values()])
