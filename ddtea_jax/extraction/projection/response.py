"""How the integrals of a state change with each effective field, through the deformation that it causes.

A slow field, such as a current's or the damping's, acts at fixed coordinates. An applied field may be fast, and its
shift would need terms in its rate of change. So for it the equation is left in the unshifted coordinates, where G does
not depend on the field, and only the results are shifted.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...bases.basis import Term
from ...bases.multipoles import field_patterns, polynomials
from ...devices.layout import Flat, cross, dot, tangential
from ...drives.effective_fields import as_flat
from ...micromagnetics.constrained import Fields, Functional, combination
from ...micromagnetics.energy import field_unit
from ...support.arrays import Floats
from ...support.constants import TIME_UNIT
from .deformation import Deformation, deform
from .integrals import ManifoldPoint, Projector, integrals

MOMENTS, CHI = Term("moments"), Term("chi")
CONSTRAINT = "constraint"  # names the field by which a constrained minimum differs from a state that moves freely

_OVER_CELLS = [1, 2, 3], [1, 2, 3]  # the axes of two stacks of vector fields that a product sums


class Perturbations(NamedTuple):
    """The fields whose deformation a basis can hold, by name. "damping" and `CONSTRAINT` may be among them.

    Attributes:
        slow: those that act at fixed coordinates.
        fast: those that change only the energy and the observables.
        fast_with_shift: those that also change the damping and the torques, and shift the measured coordinates.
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


class _Changes(NamedTuple):
    """The first axis runs over the fields that deform."""

    integrals: dict[Term, Array]
    shifts: Float[Array, "shifting n"]
    stored: Float[Array, "fields fields"]  # the energy ½ ∫ Ms b·δm dV of the deformations


@jax.jit
def _fields_on(functional: Functional, projector: Projector, moving: MovingPoint) -> dict[str, Flat]:
    """Each effective field in tesla, with those of the damping and of the constraints."""
    (_, m, tangents), velocity = moving
    device, layout = functional.device, projector.layout
    fields = {name: as_flat(field.field(m), layout) for name, field in projector.fields.items()}

    # Gilbert's damping is the field −α ṁ/γ.
    m_dot_over_gamma = combination(jnp.asarray(velocity, m.dtype), tangents) / (device.gamma * TIME_UNIT)
    fields["damping"] = -device.damping * m_dot_over_gamma

    # In free motion h − m × ṁ/γ exerts no torque. What is left of it is balanced by the constraints.
    internal = field_unit(device) * layout.per_moment(functional.energy.field(m))
    fields[CONSTRAINT] = tangential(m, jnp.stack(cross(m, m_dot_over_gamma)) - internal)
    return fields


@jax.jit
def _changes(
    projector: Projector,
    point: ManifoldPoint,
    fields: list[Flat],
    on_the_stencil: list[list[Deformation]],
    at_the_centre: list[Flat],
    step: Float[Array, " n"],
) -> _Changes:
    """From the deformations of some fields at each neighbour, and of the other `fields` at the centre alone."""
    free = jnp.array([[one.free for one in row] for row in on_the_stencil])
    shifts = jnp.array([[one.shift for one in row] for row in on_the_stencil])
    tilts = jnp.array([[one.at_fixed_q for one in row] for row in on_the_stencil])

    # δm is the mean over the neighbours, and δ(∂m/∂q) their central difference.
    ahead, behind = jnp.split(tilts, 2, axis=1)
    slopes = (ahead - behind) / (2 * step[None, :, None, None, None])
    dm = jnp.stack([*tilts.mean(axis=1), *at_the_centre])
    dtangents = jnp.stack([*slopes, *[0 * point.tangents] * len(at_the_centre)])

    def change(dm: Flat, dtangents: Fields) -> dict[Term, Array]:
        _, linear = jax.jvp(lambda *state: integrals(projector, *state), (point.m, point.tangents), (dm, dtangents))
        return linear

    def stored_energy(field: Flat, tilt: Flat) -> Array:
        return projector.integral(dot(field, tilt)) / 2

    for_each_pair = jax.vmap(jax.vmap(stored_energy, (None, 0)), (0, None))
    stored = for_each_pair(jnp.stack(fields), jnp.stack([*free.mean(axis=1), *at_the_centre]))
    return _Changes(jax.vmap(change)(dm, dtangents), shifts.mean(axis=1), stored)


def _as_terms(names: list[str], changes: _Changes) -> dict[Term, Floats]:
    """Each change as a term with one more factor. Only the first fields have shifts and changed tangents."""
    terms: dict[Term, Floats] = {}
    for k, name in enumerate(names):
        left_out = {"gyro"}  # all of G's change is from the shift, which a smooth fit gives better
        if k < len(changes.shifts):
            terms[Term("shift", (name,))] = changes.shifts[k]
        else:
            left_out |= {"damping", "force"}
        for (quantity, factors), values in changes.integrals.items():
            if quantity not in left_out:
                terms[Term(quantity, (*factors, name))] = values[k]
        for other, energy in zip(names, changes.stored[k], strict=True):
            terms[Term("stored", (name, other))] = energy
    return terms


def _multipoles(functional: Functional, projector: Projector, stencil: Stencil) -> dict[Term, Floats]:
    """How the state acts on its neighbours, and how their fields deform it."""
    layout, point = projector.layout, stencil.centre.point
    x, y = np.asarray(layout.positions)
    weights = np.asarray(layout.weighted(layout.inside))
    weights = weights / weights.sum()
    patterns = field_patterns(x + 1j * y)
    fields = np.stack([patterns.real, patterns.imag, 0 * patterns.real], axis=1, dtype=np.float32)
    tilts = np.array([deform(functional, point, np.zeros((), np.float32), b, stencil.conjugates).free for b in fields])
    return {
        MOMENTS: np.tensordot(point.m * weights, polynomials(x + 1j * y), ([1, 2], [1, 2])),
        CHI: np.tensordot(fields * weights, tilts, _OVER_CELLS),
    }


def response_at(
    functional: Functional, projector: Projector, stencil: Stencil, perturbations: Perturbations
) -> dict[Term, Floats]:
    """In float32."""
    omega = np.asarray(stencil.omega, np.float32)
    on_neighbours = [_fields_on(functional, projector, neighbour) for neighbour in stencil.neighbours]

    def deformations(name: str) -> list[Deformation]:
        pairs = zip(stencil.neighbours, on_neighbours, strict=True)
        return [deform(functional, moving.point, omega, fields[name], stencil.conjugates) for moving, fields in pairs]

    on_the_stencil = {name: deformations(name) for name in perturbations.slow}
    for name in perturbations.fast_with_shift:  # the equation stays in the unshifted coordinates
        on_the_stencil[name] = [one._replace(at_fixed_q=one.free) for one in deformations(name)]

    point = stencil.centre.point
    fields = _fields_on(functional, projector, stencil.centre)
    at_rest = np.zeros((), np.float32)
    at_the_centre = [
        deform(functional, point, at_rest, fields[name], stencil.conjugates).free for name in perturbations.fast
    ]

    names = [*on_the_stencil, *perturbations.fast]
    acting = [fields[name] for name in names]
    step = stencil.step.astype(np.float32)
    changes = _changes(projector, point, acting, list(on_the_stencil.values()), at_the_centre, step)
    terms = _as_terms(names, jax.device_get(changes))
    return terms | _multipoles(functional, projector, stencil) if perturbations.multipoles else terms
