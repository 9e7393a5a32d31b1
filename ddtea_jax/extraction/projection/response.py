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
from .deformation import deform
from .integrals import ManifoldPoint, Projector, integrals

MOMENTS, CHI = Term("moments"), Term("chi")
CONSTRAINT = "constraint"  # names the field by which a constrained minimum differs from a state that moves freely

_OVER_CELLS = [1, 2, 3], [1, 2, 3]  # the axes of two stacks of vector fields that a product sums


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
    dm: Flat  # the change of the state of coordinates q
    dtangents: Fields  # the change of its tangents


class _Changes(NamedTuple):
    """The first axis runs over the fields that deform."""

    integrals: dict[Term, Array]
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
def _across_the_stencil(field: Flat, free: list[Flat], dm: list[Flat], step: Float[Array, " n"]) -> _Variation:
    """δm is the mean over the neighbours, and δ(∂m/∂q) their central difference."""
    ahead, behind = jnp.split(jnp.stack(dm), 2)
    dtangents = (ahead - behind) / (2 * step[:, None, None, None])
    return _Variation(field, jnp.stack(free).mean(axis=0), jnp.stack(dm).mean(axis=0), dtangents)


@jax.jit
def _changes(projector: Projector, point: ManifoldPoint, variations: list[_Variation]) -> _Changes:
    every = jax.tree.map(lambda *parts: jnp.stack(parts), *variations)

    def change(dm: Flat, dtangents: Fields) -> dict[Term, Array]:
        _, linear = jax.jvp(lambda *state: integrals(projector, *state), (point.m, point.tangents), (dm, dtangents))
        return linear

    def stored_energy(field: Flat, dm: Flat) -> Array:
        return projector.integral(dot(field, dm)) / 2

    for_each_pair = jax.vmap(jax.vmap(stored_energy, (None, 0)), (0, None))
    return _Changes(jax.vmap(change)(every.dm, every.dtangents), for_each_pair(every.field, every.free))


def _as_terms(names: list[str], changes: _Changes, fast: Sequence[str]) -> dict[Term, Floats]:
    """Each change as a term with one more factor."""
    terms: dict[Term, Floats] = {}
    for k, name in enumerate(names):
        left_out = {"gyro"}  # all of G's change is from the shift, which a smooth fit gives better
        if name in fast:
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
    dm = np.array([deform(functional, point, np.zeros((), np.float32), b, stencil.conjugates).free for b in fields])
    return {
        MOMENTS: np.tensordot(point.m * weights, polynomials(x + 1j * y), ([1, 2], [1, 2])),
        CHI: np.tensordot(fields * weights, dm, _OVER_CELLS),
    }


def response_at(
    functional: Functional, projector: Projector, stencil: Stencil, perturbations: Perturbations
) -> dict[Term, Floats]:
    """The terms of the linear response at the stencil's centre, in float32."""
    point, step = stencil.centre.point, stencil.step.astype(np.float32)
    omega, at_rest = np.asarray(stencil.omega, np.float32), np.zeros((), np.float32)
    fields = _fields_on(functional, projector, stencil.centre)
    neighbours = [(moving.point, _fields_on(functional, projector, moving)) for moving in stencil.neighbours]
    variations: dict[str, _Variation] = {}
    terms: dict[Term, Floats] = {}

    for name in (*perturbations.slow, *perturbations.fast_with_shift):
        around = [deform(functional, there, omega, b[name], stencil.conjugates) for there, b in neighbours]
        free = [one.free for one in around]
        dm = [one.at_fixed_q for one in around] if name in perturbations.slow else free
        variations[name] = _across_the_stencil(fields[name], free, dm, step)
        terms[Term("shift", (name,))] = np.mean([one.shift for one in around], axis=0)

    for name in perturbations.fast:
        centre = deform(functional, point, at_rest, fields[name], stencil.conjugates)
        variations[name] = _Variation(fields[name], centre.free, centre.free, jnp.zeros_like(point.tangents))

    changes = jax.device_get(_changes(projector, point, list(variations.values())))
    terms |= _as_terms(list(variations), changes, perturbations.fast)
    return terms | _multipoles(functional, projector, stencil) if perturbations.multipoles else terms
