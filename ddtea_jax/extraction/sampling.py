"""The sampler: Thiele's integrals and the linear response, at the states of any source."""

import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Array

from ..micromagnetics.constrained import Functional
from ..micromagnetics.energy import field_unit
from ..support.compiling import quick_jit
from ..support.constants import TIME_UNIT
from ..support.errors import warn
from ..thiele.equation import Term
from .integrals import ManifoldPoint, Projector, integrals, probe_forces
from .response import CHI, Moving, Site, respond, tidied
from .samples import Fit, Points, Samples, Smooth

Near = Callable[
    [int, Points], Sequence[ManifoldPoint]
]  # the states after some small moves from the site of this number


@quick_jit
def first_order(projector: Projector, state: ManifoldPoint) -> dict[Term, Array]:
    return integrals(projector, state) | probe_forces(projector, state)


def sample_response(
    fit: Fit, frame: Functional, states: Sequence[ManifoldPoint], near: Near, velocity: Smooth
) -> Samples | None:
    """At each of the states that is stable, in float32. None, with a warning, if most are not."""
    step = float(np.min(fit.layout.spacing)) / 8 / fit.metric
    moves = np.concatenate([np.diag(step), -np.diag(step)])
    projector, frame = jax.tree.map(functools.partial(jax.numpy.asarray, dtype=np.float32), (fit.projector, frame))

    def moving(state: ManifoldPoint) -> Moving:
        state = tidied(jax.tree.map(np.float32, state))
        return Moving(state, np.float32(velocity(np.asarray(state.q, float)[None])[0]))

    rows = []
    for number, centre in enumerate(map(moving, states)):
        # On a disc the slow pushes are at rest in the frame that turns with the texture. Elsewhere no frame does.
        (x, y), (vx, vy) = np.asarray(centre.state.q), centre.velocity
        omega = 0.0 if fit.texture.why_maps(fit.device) else (x * vy - y * vx) / (x**2 + y**2)
        site = Site(
            centre,
            [*map(moving, near(number, moves))],
            step,
            omega / (fit.device.gamma * field_unit(fit.device) * TIME_UNIT),
        )
        rows.append(respond(frame, projector, site, fit))
    samples = Samples.of(np.array([state.q for state in states], float), rows)
    stable = samples.finite
    if CHI in samples.terms:
        stable &= np.all(np.diagonal(samples.terms[CHI], 0, 1, 2) > 0, axis=1)
    if stable.mean() < 0.5:
        warn(
            "The linear response did not converge, or the texture is unstable, at most sites. So the model lacks all "
            "deformation by the drive."
        )
        return None
    return samples.where(stable)
