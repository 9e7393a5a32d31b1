"""How a weak effective field b deforms a state at fixed coordinates, by linear response: H δm = b.

Motion along the manifold is described by the Thiele equation already. So δm is first kept free of it,
∫ δm · (m × ∂m/∂q) dV = 0, which lets the gyrotropic force take up the field's net force. A coordinate that has no
conjugate partner has no such force, and is kept fixed by its constraint instead. Then the shift δq that restores the
texture's coordinates is found, and δm + δq · ∂m/∂q is the deformation at fixed q.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...devices.layout import Flat, cross
from ...micromagnetics.constrained import (
    Curvature,
    Fields,
    LinearProblem,
    Load,
    State,
    Surface,
    combination,
    linear_response,
    linearized,
    overlaps,
)
from ...micromagnetics.energy import field_unit
from ...micromagnetics.functional import Functional
from ...support import small
from ...support.many import for_many
from ...textures.texture import symmetry_of
from .integrals import ManifoldPoint

_TOLERANCE = 1e-3  # the deformation is itself a small correction


class Deformable(NamedTuple):
    """A state, ready for any field."""

    point: ManifoldPoint
    curvature: Curvature  # on the tilts that are free of the motion along the manifold
    dq_dm: Fields


class Deformation(NamedTuple):
    free: Flat  # δm
    shift: Float[np.ndarray, " n"]  # δq
    at_fixed_q: Flat


@jax.jit
def _gradients_beyond_the_position(functional: Functional, m: Flat) -> Fields:
    def coordinates(m: Flat) -> Array:
        size = symmetry_of(functional.texture).position_size
        return jnp.stack(list(functional.texture.measure(functional.device, functional.layout, m))[size:])

    return jax.jacrev(coordinates)(m)


def deformables(
    functional: Functional, points: Sequence[ManifoldPoint], omega: float, conjugates: int
) -> list[Deformable]:
    """In the frame that turns at `omega`. The first `conjugates` of the coordinates come in conjugate pairs."""
    layout, size = jax.device_get(functional.layout), symmetry_of(functional.texture).position_size
    linearizations = for_many(linearized, functional, [State.of(point.m, point.q, omega) for point in points])
    others: Sequence = [[] for _ in points]
    if len(functional.texture.coordinates) > size:
        others = for_many(_gradients_beyond_the_position, functional, [point.m for point in points])

    found = []
    for point, (curvature, *_), of_the_others in zip(points, linearizations, others, strict=True):
        dc_dm = curvature.surface.normals
        gyrotropic = [layout.weighted(np.stack(cross(point.m, tangent))) for tangent in point.tangents[:conjugates]]
        surface = Surface.of(point.m, np.array([*gyrotropic, *dc_dm[conjugates:]]))
        unconstrained = curvature._replace(surface=surface, multipliers=0 * curvature.multipliers)
        # A position's constraint is a smoother measure of it than its tracker is.
        found.append(Deformable(point, unconstrained, dq_dm=np.array([*dc_dm[:size], *of_the_others])))
    return found


def deformed(functional: Functional, cases: Sequence[tuple[Deformable, Flat]]) -> list[Deformation]:
    """Each state under a field in tesla. It is NaN if the state is unstable, or if the solve does not converge."""
    layout, unit = jax.device_get(functional.layout), field_unit(jax.device_get(functional.device))
    problems = []
    for (point, curvature, _), field in cases:
        load = Load(np.asarray(layout.weighted(field) / unit, point.m.dtype), offsets=0 * curvature.multipliers)
        problems.append(LinearProblem(curvature, load, _TOLERANCE))

    found = []
    for ((point, _, dq_dm), _), solution in zip(cases, for_many(linear_response, functional, problems), strict=True):
        free = solution.x if solution.converged else np.nan * solution.x
        # (∂q/∂m)·(δm + δq·∂m/∂q) = 0
        shift = -np.array(small.solve(list(overlaps(dq_dm, point.tangents)), list(overlaps(dq_dm, free))))
        found.append(Deformation(free, shift, free + combination(shift, point.tangents)))
    return found
