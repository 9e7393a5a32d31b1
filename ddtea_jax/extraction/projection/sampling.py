"""The sampler: Thiele's integrals and the linear response, at the states of any source."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...bases.regions import Points
from ...devices.layout import normalized, tangential
from ...micromagnetics.constrained import Functional
from ...micromagnetics.energy import field_unit
from ...support.constants import TIME_UNIT
from ...support.errors import warn
from ...textures.texture import has_axial_symmetry, metric_of
from .integrals import ManifoldPoint, Projector, projected
from .response import CHI, MovingPoint, Perturbations, Stencil, response_at
from .samples import Samples, Smooth

Neighbours = Callable[[int, Points], Sequence[ManifoldPoint]]  # after some small moves from the point of this number

_STEP = 1 / 8  # of a cell, for central differences: short beside any texture, and long beside float32's rounding


class FreeMotion(NamedTuple):
    """With no damping and no input.

    Attributes:
        conjugates: how many of the first coordinates come in conjugate pairs. The others do not move freely.
    """

    velocity: Smooth
    conjugates: int


def sample_integrals(projector: Projector, points: Sequence[ManifoldPoint]) -> Samples:
    rows = jax.device_get([projected(projector, point) for point in points])
    return Samples.of(np.array([point.q for point in points]), rows)


@jax.jit
def _on_the_sphere(point: ManifoldPoint) -> ManifoldPoint:
    """With |m| = 1, and tangents that are tangent, which an interpolated state has only nearly."""
    m = normalized(point.m)
    return ManifoldPoint(point.q, m, jnp.stack([tangential(m, tangent) for tangent in point.tangents]))


def _frame_rate(projector: Projector, moving: MovingPoint) -> float:
    """On a disc the slow fields are at rest in the frame that turns with the texture. Elsewhere no frame does."""
    device = projector.device
    if not has_axial_symmetry(projector.texture, device):
        return 0.0
    x, y = np.asarray(moving.point.q)
    vx, vy = moving.velocity
    return (x * vy - y * vx) / (x**2 + y**2) / (device.gamma * field_unit(device) * TIME_UNIT)


def sample_response(
    functional: Functional,
    projector: Projector,
    perturbations: Perturbations,
    points: Sequence[ManifoldPoint],
    neighbours: Neighbours,
    motion: FreeMotion,
) -> Samples | None:
    """At each of the points that is stable. None, with a warning, if most are not."""
    metric = metric_of(projector.texture, projector.device, projector.layout)
    step = _STEP * float(np.min(projector.layout.spacing)) / metric
    moves = np.concatenate([np.diag(step), -np.diag(step)])
    functional32, projector32 = jax.tree.map(lambda values: jnp.asarray(values, np.float32), (functional, projector))

    def moving(point: ManifoldPoint) -> MovingPoint:
        point = _on_the_sphere(jax.tree.map(np.float32, point))
        (velocity,) = motion.velocity(np.asarray(point.q, float)[None])
        return MovingPoint(point, velocity.astype(np.float32))

    rows = []
    for number, centre in enumerate(map(moving, points)):
        around = [moving(point) for point in neighbours(number, moves)]
        stencil = Stencil(centre, around, step, _frame_rate(projector, centre), motion.conjugates)
        rows.append(response_at(functional32, projector32, stencil, perturbations))
    samples = Samples.of(np.array([point.q for point in points], float), rows)

    is_stable = samples.is_finite
    if CHI in samples.terms:
        is_stable &= np.all(np.diagonal(samples.terms[CHI], 0, 1, 2) > 0, axis=1)
    if is_stable.mean() < 0.5:
        warn(
            "The linear response did not converge, or the texture is unstable, at most sites. So the model lacks all "
            "deformation by the drive."
        )
        return None
    return samples.where(is_stable)
