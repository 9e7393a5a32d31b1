"""The model of any texture in any dot, from a lattice of constrained minima.

A position is constrained in the frame that turns with it, so the constraint has little to do. What a constraint still
deforms is then taken out by linear response, as a current's deformation is taken out of a run.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...bases.regions import Orbit, Points, Region
from ...devices.layout import Flat
from ...micromagnetics.constrained import Fields
from ...micromagnetics.energy import energy_unit
from ...micromagnetics.minima import Point
from ...support.constants import ENERGY_UNIT
from ...support.errors import DDTEAError
from ...support.provenance import stamp
from ...thiele.evidence import Evidence
from ...thiele.model import Model
from ..fits.assembly import assemble, free_motion
from ..fits.smoothing import Knots
from ..fits.splines import SplineFit
from ..projection.integrals import ENERGY, ManifoldPoint
from ..projection.response import CONSTRAINT
from ..projection.samples import Data, Samples, Smooth, gradient, rms, spread_out
from ..projection.sampling import sample_integrals, sample_response
from .continuation import Continuation


def _drift(continuation: Continuation) -> Smooth:
    """q − c, where c is the constraint's value and q the measured coordinates. For a vortex they differ a little."""
    measured = np.array([state.measured for state in continuation.states.values()])
    drifts = continuation.solver.texture.wrapped(measured - continuation.sites)
    lattice = continuation.lattice
    # On half as many knots, which leaves out the tracker's ripple.
    coarse = Knots(lattice.limits.T, 2 * continuation.knots.lattice.spacing, lattice.periodic)
    return coarse.through(continuation.sites, drifts)


class ConstrainedMinima:
    """The states of a refined continuation in the texture's measured coordinates, and their integrals. It needs x64."""

    def __init__(self, continuation: Continuation, fit: type[SplineFit]) -> None:
        solver = continuation.solver
        self.continuation = continuation
        self.solver = solver
        self.region = continuation.region()
        self.fit = fit(solver.device, solver.layout, solver.texture, solver.signs, continuation.knots, [CONSTRAINT])
        self.drift = _drift(continuation)
        self.points = {node: self._as_measured(one.q, one.m, one.tangents) for node, one in continuation.states.items()}
        self.joules = continuation.energies * energy_unit(solver.device, solver.grid)

        integrals = sample_integrals(self.fit.projector, list(self.points.values()))
        integrals = integrals._replace(amplitudes={CONSTRAINT: np.ones(len(self.points))})
        self.data = Data(integrals, integrals._replace(terms={ENERGY: self.joules / ENERGY_UNIT}))

    def _dc_dq(self, c: Point) -> Float[np.ndarray, "n n"]:
        (ddrift_dc,) = gradient(self.drift, c[None])
        return np.linalg.inv(np.eye(len(c)) + ddrift_dc)

    def _as_measured(self, c: Point, m: Flat, dm_dc: Fields | None) -> ManifoldPoint:
        (drift,) = self.drift(c[None])
        # ∂m/∂q = (∂c/∂q)ᵀ ∂m/∂c
        tangents = np.einsum("cq,c...->q...", self._dc_dq(c), np.asarray(dm_dc))
        return ManifoldPoint(c + drift, m, jnp.asarray(tangents, m.dtype))

    def response(self, region: Region) -> Samples | None:
        """The linear response at sites that are spread over the region."""
        continuation = self.continuation
        inside = continuation.within(region)
        nodes = [inside[i] for i in spread_out(np.array(inside, float), continuation.response_count(region))]

        def neighbours(number: int, moves: Points) -> list[ManifoldPoint]:
            state, points = continuation.states[nodes[number]], []
            for move in moves @ self._dc_dq(state.q).T:
                c = state.q + move
                m, tangents = self.solver.displaced(state, move, continuation.rotation_at(c))
                points.append(self._as_measured(c, m, tangents))
            return points

        fit = self.fit
        points = [self.points[node] for node in nodes]
        motion = free_motion(fit, self.data)
        return sample_response(self.solver.functional, fit.projector, fit.perturbations, points, neighbours, motion)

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
