"""The sampler: Thiele's integrals and the linear response, at the states of any source."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from ...bases.regions import Points
from ...devices.layout import normalized, tangential
from ...micromagnetics.energy import field_unit
from ...micromagnetics.functional import Functional
from ...micromagnetics.symmetries import Operation
from ...support.constants import TIME_UNIT
from ...support.errors import warn
from ...support.many import for_many
from ...textures.texture import has_axial_symmetry, metric_of
from .integrals import ManifoldPoint, Projector, projected
from .response import CHI, MovingPoint, Perturbations, Response, Stencil
from .samples import Samples, Smooth

Tree = TypeVar("Tree")
Neighbours = Callable[[int, Points], Sequence[ManifoldPoint]]  # after some small moves from the site of this number

_STEP = 1 / 8  # of a cell, for central differences: short beside any texture, and long beside float32's rounding


class FreeMotion(NamedTuple):
    """With no damping and no input.

    Attributes:
        conjugates: how many of the first coordinates come in conjugate pairs. The others do not move freely.
    """

    velocity: Smooth
    conjugates: int


class Site(NamedTuple):
    """A point at which the response is wanted, and at its images under the operations of some numbers."""

    point: ManifoldPoint
    images: Sequence[int] = (0,)


def sample_integrals(projector: Projector, points: Sequence[ManifoldPoint]) -> Samples:
    rows = [one.terms(projector) for one in for_many(projected, jax.device_put(projector), points)]
    return Samples.of(np.array([point.q for point in points]), rows)


def _in_float32(tree: Tree) -> Tree:
    return jax.tree.map(lambda values: np.asarray(values, np.float32), tree)


def _on_the_sphere(point: ManifoldPoint) -> ManifoldPoint:
    """With |m| = 1, and tangents that are tangent, which an interpolated state has only nearly."""
    m = normalized(point.m)
    return ManifoldPoint(point.q, m, np.stack([tangential(m, tangent) for tangent in point.tangents]))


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
    sites: Sequence[Site],
    neighbours: Neighbours,
    motion: FreeMotion,
    operations: Sequence[Operation] = (),
) -> Samples | None:
    """At each of the sites that is stable. None, with a warning, if most are not."""
    metric = metric_of(projector.texture, projector.device, projector.layout)
    step = _STEP * float(np.min(projector.layout.spacing)) / metric
    moves = np.concatenate([np.diag(step), -np.diag(step)])
    operations = operations or [Operation.identity(projector.layout, len(step))]
    response = Response(jax.device_put(_in_float32(functional)), _in_float32(projector), perturbations, operations)

    q, rows = [], []
    for number, (point, images) in enumerate(sites):
        points = [_on_the_sphere(_in_float32(one)) for one in (point, *neighbours(number, moves))]
        velocities = motion.velocity(np.array([one.q for one in points], float)).astype(np.float32)
        centre, *around = map(MovingPoint, points, velocities)
        rows += response.at(Stencil(centre, around, step, _frame_rate(projector, centre), motion.conjugates), images)
        q += [operations[image].on_point(np.asarray(point.q, float)) for image in images]
    samples = Samples.of(np.array(q), rows)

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
