"""How the integrals of a state change with each effective field, through the deformation that it causes.

A field of amplitude a adds a δm to the state, and so shifts its measured coordinates by −a δq. See `deformation`.

| kind of field | example | the state of coordinates q | why |
| --- | --- | --- | --- |
| slow | a torque, the damping | m + a (δm + δq·∂m/∂q) | q stays what is measured |
| fast, with a shift | Bz, a gate's K | m + a δm | a changing shift would need terms in ȧ, so only results shift |
| fast | Bx on a vortex | m + a δm | the same, but only E and the observables are taken to change |
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ...bases.basis import Term
from ...bases.multipoles import polynomials
from ...devices.layout import Flat
from ...micromagnetics.constrained import Fields, combination, overlaps
from ...micromagnetics.energy import field_unit
from ...micromagnetics.functional import Functional
from ...micromagnetics.symmetries import Operation
from ...support.arrays import Floats
from ...support.constants import TIME_UNIT
from ...support.many import for_many
from .deformation import Deformable, Deformation, deformables, deformed
from .fields import CONSTRAINT, PATTERNS, Cause, DeformingFields, MovingState
from .integrals import Integrals, ManifoldPoint, Projector, integrals

MOMENTS, CHI = Term("moments"), Term("chi")
COMPLIANCE = Term("compliance", (CONSTRAINT,))


class Perturbations(NamedTuple):
    """The fields whose deformation a basis has terms for, by name. "damping" and `CONSTRAINT` may be among them.

    Attributes:
        slow, fast, fast_with_shift: as in the table above.
        multipoles: whether to find the response to a neighbour's smooth fields too.
    """

    slow: Sequence[str]
    fast: Sequence[str] = ()
    fast_with_shift: Sequence[str] = ()
    multipoles: bool = True


class MovingPoint(NamedTuple):
    point: ManifoldPoint
    velocity: Float[Floats, " n"]  # the q̇ of its free motion


class Stencil(NamedTuple):
    """A point at which the response is wanted, and its neighbours for central differences.

    Attributes:
        neighbours: a small `step` ahead along each coordinate, and then as far behind along each.
        omega: the rate of the frame in which the slow fields are at rest, in units of γ μ0 Ms.
        conjugates: how many of the coordinates come in conjugate pairs.
    """

    centre: MovingPoint
    neighbours: Sequence[MovingPoint]
    step: Float[np.ndarray, " n"]
    omega: float
    conjugates: int


class _Variation(NamedTuple):
    """What one unit of an effective field b does to a state."""

    field: Flat  # b
    free: Flat  # δm
    shift: Float[np.ndarray, " n"]  # δq
    at_fixed_q: Flat
    free_gradient: Fields  # the derivatives of those two along each coordinate
    at_fixed_q_gradient: Fields

    @property
    def compliance(self) -> float:
        """|δm|²/(b·δm), the inverse stiffness of the modes that make up δm. It diverges at an instability."""
        work = np.vdot(self.field, self.free)
        return float(np.vdot(self.free, self.free) / work) if work else 0.0

    def under(self, operation: Operation, sign: int) -> "_Variation":
        field, free, at_fixed_q = (sign * operation.on_field(x) for x in (self.field, self.free, self.at_fixed_q))
        gradients = (sign * operation.on_tangents(x) for x in (self.free_gradient, self.at_fixed_q_gradient))
        return _Variation(field, free, sign * operation.matrix @ self.shift, at_fixed_q, *gradients)


class _Change(NamedTuple):
    """Of a state and its tangents."""

    point: ManifoldPoint
    dm: Flat
    dtangents: Fields


@jax.jit
def _change_of_the_integrals(projector: Projector, change: _Change) -> Integrals:
    (_, m, tangents), dm, dtangents = change
    _, linear = jax.jvp(lambda *state: integrals(projector, *state), (m, tangents), (dm, dtangents))
    return linear


class Response:
    """Finds the terms of the linear response in float32, at a point and at its images under some `operations`."""

    def __init__(
        self,
        functional: Functional,
        projector: Projector,
        perturbations: Perturbations,
        operations: Sequence[Operation],
    ) -> None:
        self.functional = functional
        self.projector = projector
        self.on_the_device = jax.device_put(projector)
        self.perturbations = perturbations
        self.operations = operations
        self.fields = DeformingFields(projector, operations)
        self.around = self.fields.equivalents([*perturbations.slow, *perturbations.fast_with_shift])
        self.at_the_centre = self.fields.equivalents([*perturbations.fast, *PATTERNS * perturbations.multipoles])

        layout = projector.layout
        weights = layout.weighted(layout.inside)
        self.shares = weights / weights.sum()  # of the dot's moment
        self.polynomials = polynomials(np.asarray(layout.x + 1j * layout.y))

    def _moving(self, at_rest: Deformable, velocity: Floats) -> MovingState:
        device, (_, m, tangents) = self.projector.device, at_rest.point
        m_dot_over_gamma = combination(velocity, tangents) / (device.gamma * TIME_UNIT)
        internal = field_unit(device) * self.projector.layout.per_moment(at_rest.curvature.field)
        return MovingState(m, m_dot_over_gamma, internal)

    def _variations(self, stencil: Stencil, around: list[Cause], central: list[Cause]) -> dict[Cause, _Variation]:
        """For the causes `around`, δm is the mean over the neighbours, and its gradient their central difference."""
        points, velocities = zip(stencil.centre, *stencil.neighbours, strict=True)
        at_rest = deformables(self.functional, points, 0.0, stencil.conjugates)
        centre, *neighbours = at_rest
        if stencil.omega:
            neighbours = deformables(self.functional, points[1:], stencil.omega, stencil.conjugates)
        here, *nearby = map(self._moving, at_rest, velocities)

        fields = {cause: self.fields.pulled_back(here, cause) for cause in (*around, *central)}
        cases = [(centre, fields[cause]) for cause in central]
        for cause in around:
            cases += zip(neighbours, (self.fields.pulled_back(state, cause) for state in nearby), strict=True)
        deformations = iter(deformed(self.functional, cases))

        def gradient(values: np.ndarray) -> Fields:
            ahead, behind = np.split(values, 2)
            return (ahead - behind) / (2 * stencil.step.astype(np.float32)[:, None, None, None])

        variations, unchanged = {}, np.zeros_like(centre.point.tangents)
        for cause in central:
            variations[cause] = _Variation(fields[cause], *next(deformations), unchanged, unchanged)
        for cause in around:
            free, shift, at_fixed_q = map(np.array, zip(*(next(deformations) for _ in neighbours), strict=True))
            mean = Deformation(free.mean(axis=0), shift.mean(axis=0), at_fixed_q.mean(axis=0))
            variations[cause] = _Variation(fields[cause], *mean, gradient(free), gradient(at_fixed_q))
        return variations

    def at(self, stencil: Stencil, images: Sequence[int]) -> list[dict[Term, Floats]]:
        """At the images of the stencil's centre under the operations of these numbers."""

        def distinct(equivalents: dict[Cause, tuple[int, Cause]]) -> list[Cause]:
            return sorted({first for cause, (_, first) in equivalents.items() if cause.operation in images})

        solved = self._variations(stencil, distinct(self.around), distinct(self.at_the_centre))
        rows = []
        for number in images:
            operation, variations = self.operations[number], {}
            for cause, (sign, first) in (self.around | self.at_the_centre).items():
                if cause.operation == number:
                    variations[cause.name] = solved[first].under(operation, sign)
            rows.append(self._terms(stencil.centre.point.under(operation), variations))
        return rows

    def _terms(self, point: ManifoldPoint, variations: dict[str, _Variation]) -> dict[Term, Floats]:
        """Each change of an integral, as a term with one more factor."""
        slow, fast, fast_with_shift, has_multipoles = self.perturbations
        changes = {
            name: _Change(point, variations[name].at_fixed_q, variations[name].at_fixed_q_gradient) for name in slow
        }
        for name in (*fast_with_shift, *fast):
            changes[name] = _Change(point, variations[name].free, variations[name].free_gradient)

        terms: dict[Term, Floats] = {
            Term("shift", (name,)): variations[name].shift for name in (*slow, *fast_with_shift)
        }
        linear = for_many(_change_of_the_integrals, self.on_the_device, list(changes.values()))
        for name, change in zip(changes, linear, strict=True):
            left_out = {"gyro"}  # all of G's change is from the shift, which a smooth fit gives better
            if name in fast:
                left_out |= {"damping", "force"}
            for (quantity, factors), values in change.terms(self.projector).items():
                if quantity not in left_out:
                    terms[Term(quantity, (*factors, name))] = values
            weighted = self.projector.layout.weighted(variations[name].field) * self.projector.cell_moment
            for other in changes:  # the energy ½ ∫ Ms b·δm dV of the deformations
                terms[Term("stored", (name, other))] = np.vdot(weighted, variations[other].free) / 2

        if CONSTRAINT in slow:
            terms[COMPLIANCE] = np.array(variations[CONSTRAINT].compliance)
        if has_multipoles:  # how the state acts on its neighbours, and how their fields deform it
            dm = np.array([variations[name].free for name in PATTERNS])
            terms[MOMENTS] = np.tensordot(point.m * self.shares, self.polynomials, ([1, 2], [1, 2]))
            terms[CHI] = overlaps(self.fields.patterns * self.shares, dm)
        return terms
