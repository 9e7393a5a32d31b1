"""How a weak effective field b deforms a state at fixed coordinates, by linear response: H δm = b.

Motion along the manifold is described by the Thiele equation already. So δm is first kept free of it,
∫ δm · (m × ∂m/∂q) dV = 0, which lets the gyrotropic force take up the field's net force. A coordinate that has no
conjugate partner has no such force, and is kept fixed by its constraint instead. Then the shift δq that restores the
texture's coordinates is found, and δm + δq · ∂m/∂q is the deformation at fixed q.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...devices.layout import Flat, cross
from ...micromagnetics.constrained import Fields, Functional, combination, overlaps
from ...micromagnetics.energy import field_unit
from ...micromagnetics.hessian import solve_orthogonal_to
from ...support import small
from ...support.arrays import Scalar
from ...textures.texture import symmetry_of
from .integrals import ManifoldPoint

_TOLERANCE = 1e-3  # the deformation is itself a small correction


class Deformation(NamedTuple):
    free: Flat  # δm
    shift: Float[Array, " n"]  # δq
    at_fixed_q: Flat


def _coordinate_gradients(functional: Functional, m: Flat, dc_dm: Fields) -> Fields:
    """∂q/∂m. A position's constraint is a smoother measure of it than its tracker is."""
    texture = functional.texture
    size = symmetry_of(texture).position_size

    def coordinate(i: int, m: Flat) -> Scalar:
        return texture.measure(functional.device, functional.layout, m)[i]

    others = [jax.grad(functools.partial(coordinate, i))(m) for i in range(size, len(texture.coordinates))]
    return jnp.stack([*dc_dm[:size], *others])


@functools.partial(jax.jit, static_argnames="conjugates")
def deform(functional: Functional, point: ManifoldPoint, omega: Scalar, field: Flat, conjugates: int) -> Deformation:
    """Under a `field` in tesla. It is NaN if the state is unstable, or if the solve does not converge.

    The first `conjugates` of the coordinates come in conjugate pairs.
    """
    layout, (q, m, tangents) = functional.layout, point
    dc_dm = functional.constraint_gradients(m, jnp.asarray(q))
    gyrotropic = [layout.weighted(jnp.stack(cross(m, tangent))) for tangent in tangents[:conjugates]]
    excluded = [*gyrotropic, *dc_dm[conjugates:]]
    _, curvature = functional.hessian(m, omega)
    right = layout.weighted(field) / field_unit(functional.device)
    solution = solve_orthogonal_to(excluded, m, curvature, functional.preconditioner(), right, _TOLERANCE)
    free = jnp.where(solution.converged, solution.x, jnp.nan)

    # (∂q/∂m)·(δm + δq·∂m/∂q) = 0
    dq_dm = _coordinate_gradients(functional, m, dc_dm)
    along_tangents = jax.vmap(overlaps, (None, 0), out_axes=1)(dq_dm, tangents)
    shift = -small.as_array(small.solve(list(along_tangents), list(overlaps(dq_dm, free))))
    return Deformation(free, shift, free + combination(shift, tangents))
