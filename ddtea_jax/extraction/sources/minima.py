"""The model of any texture in any dot, from a lattice of constrained minima.

A position is constrained in the frame that turns with it, so the constraint has little to do. What a constraint still
deforms is then taken out by linear response, as a current's deformation is taken out of a run.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ...bases.regions import Orbit, Points, Region
from ...devices.layout import Flat
from ...micromagnetics.constrained import Fields
from ...micromagnetics.energy import energy_unit
from ...support.constants import ENERGY_UNIT
from ...support.errors import DDTEAError
from ...support.provenance import stamp
from ...thiele.evidence import Evidence
from ...thiele.model import Model
from ..fits.assembly import assemble, free_motion
from ..fits.smoothing import Knots
from ..fits.splines import SplineFit
from ..projection.fields import CONSTRAINT
from ..projection.integrals import ENERGY, ManifoldPoint
from ..projection.response import COMPLIANCE
from ..projection.samples import Data, Samples, Smooth, gradient, rms, spread_out
from ..projection.sampling import Site, sample_integrals, sample_response
from .continuation import Continuation
from .lattice import Node

_ALWAYS_AFFORDABLE = 14  # solves for the response, so that a dot with few distinct sites has it at all of them
_NEARLY_UNSTABLE = 3  # times the median compliance


def _drift(continuation: Continuation) -> Smooth:
    """q − c, where c is the constraint's value and q the measured coordinates. For a vortex they differ a little."""
    measured = np.array([state.measured for state in continuation.states.values()])
    drifts = continuation.solver.texture.wrapped(measured - continuation.sites)
    lattice = continuation.lattice
    # The tracker's ripple alternates from site to site, so a knot for every second site leaves it out.
    coarse = Knots(lattice.limits.T, 2 * lattice.step, lattice.periodic)
    return coarse.through(continuation.sites, drifts)


def _far_from_instability(response: Samples) -> Samples:
    """Where a mode goes soft the response diverges, and a spline through few sites would spread that over them all."""
    compliance = np.abs(response.terms[COMPLIANCE])
    return response.where(compliance <= _NEARLY_UNSTABLE * np.median(compliance))


class ConstrainedMinima:
    """The states of a refined continuation in the texture's measured coordinates, and their integrals. It needs x64."""

    def __init__(self, continuation: Continuation, fit: type[SplineFit]) -> None:
        solver = continuation.solver
        self.continuation = continuation
        self.solver = solver
        self.region = continuation.region()
        self.fit = fit(solver.device, solver.layout, solver.texture, solver.signs, continuation.knots, [CONSTRAINT])
        self.drift = _drift(continuation)
        states = continuation.states.values()
        points = self._as_measured(continuation.sites, [(state.m, state.tangents) for state in states])
        self.points = dict(zip(continuation.states, points, strict=True))
        self.joules = continuation.energies * energy_unit(solver.device, solver.grid)

        integrals = sample_integrals(self.fit.projector, list(self.points.values()))
        integrals = integrals._replace(amplitudes={CONSTRAINT: np.ones(len(self.points))})
        self.data = Data(integrals, integrals._replace(terms={ENERGY: self.joules / ENERGY_UNIT}))

    def _dc_dq(self, c: Points) -> Float[np.ndarray, "points n n"]:
        return np.linalg.inv(np.eye(c.shape[1]) + gradient(self.drift, c))

    def _as_measured(self, c: Points, states: Sequence[tuple[Flat, Fields | None]]) -> list[ManifoldPoint]:
        points = []
        for q, dc_dq, (m, dm_dc) in zip(c + self.drift(c), self._dc_dq(c), states, strict=True):
            # ∂m/∂q = (∂c/∂q)ᵀ ∂m/∂c
            points.append(ManifoldPoint(q, m, np.tensordot(dc_dq.T.astype(m.dtype), np.asarray(dm_dc), 1)))
        return points

    def _response_nodes(self, region: Region) -> dict[Node, dict[Node, int]]:
        """Spread over the region, in groups of images."""
        continuation = self.continuation
        inside = continuation.within(region)
        groups = continuation.in_groups(inside)
        if len(groups) <= _ALWAYS_AFFORDABLE:
            return groups
        alike = [[inside.index(image) for image in group] for group in groups.values()]
        chosen = spread_out(np.array(inside, float), continuation.response_count(region), alike)
        return continuation.in_groups(inside[number] for number in chosen)

    def response(self, region: Region) -> Samples | None:
        """The linear response at sites that are spread over the region."""
        continuation, fit = self.continuation, self.fit
        groups = self._response_nodes(region)
        states = [continuation.states[node] for node in groups]

        def neighbours(number: int, moves: Points) -> list[ManifoldPoint]:
            state = states[number]
            moves = moves @ self._dc_dq(state.q[None])[0].T
            displaced = self.solver.displaced(state, list(moves), continuation.rotation_at)
            return self._as_measured(state.q + moves, displaced)

        sites = [Site(self.points[node], list(images.values())) for node, images in groups.items()]
        motion, operations = free_motion(fit, self.data), continuation.operations
        functional = self.solver.functional
        samples = sample_response(functional, fit.projector, fit.perturbations, sites, neighbours, motion, operations)
        if samples is None:
            return None
        ripple = continuation.ripple(samples.q - self.drift(samples.q))
        return _far_from_instability(samples._replace(ripple=ripple))

    def model(self, s_max: float | None) -> Model:
        """The model, with its linear response and its evidence."""
        region = self.region if s_max is None else _shrunk(self.region, s_max)
        model = assemble(self.fit, self.data._replace(response=self.response(region)), region)
        evidence = Evidence(
            samples=self.fit.evidence(self.data.integrals) | {"energy": self.joules},
            checks={
                "residual": max(state.torque for state in self.continuation.states.values()),
                "energy_error": self._energy_error(region),
            },
            provenance=stamp()
            | {"method": "derive", "held_states": len(self.points), "evaluations": self.solver.evaluations},
        )
        return dataclasses.replace(model, evidence=evidence)

    def _energy_error(self, region: Region) -> float:
        """The spline's RMS misfit, over the energy's range."""
        spline = self.fit.smooth(self.data.energies, self.data.energies.terms[ENERGY])
        inside = self.data.energies.within(region)
        return rms(spline(inside.q) - inside.terms[ENERGY]) / float(np.ptp(inside.terms[ENERGY]))


def _shrunk(region: Region, s_max: float) -> Orbit:
    if not isinstance(region, Orbit):
        raise DDTEAError("s_max is an orbit's radius, and this model has no orbit. Leave it out.")
    if s_max > region.mean_radius:
        raise DDTEAError(
            f"The last stable orbit is at s = {region.mean_radius:.3f}, before s_max = {s_max:g}. Lower s_max."
        )
    return region.with_mean_radius(s_max)
