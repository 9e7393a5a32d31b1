"""How small pushes deform a state at fixed coordinates, by linear response.

A push tilts m by the δm that balances the energy's Hessian. Motion along the manifold is the Thiele equation's own
business. So δm is first kept free of it, ∫ δm · (m × ∂m/∂q) dV = 0, which lets the gyrotropic force take up the push's
net force. For a slow push, a current or the damping, the shift δq that restores the texture's coordinates is then
added: δm + δq · ∂m/∂q. An applied field may be fast, and its shift would need terms in its rate of change. So the
equation is left in the unshifted coordinates, where G does not depend on the field, and only the results are shifted.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..devices.layout import Flat, cross, dot, normalized, tangential
from ..drives.effective_fields import as_flat
from ..micromagnetics.constrained import Functional
from ..micromagnetics.energy import field_unit
from ..micromagnetics.hessian import hessian, preconditioner, solve_without
from ..support import small
from ..support.batching import Numbers
from ..support.compiling import quick_jit
from ..support.constants import TIME_UNIT
from ..thiele.equation import Term
from ..thiele.patterns import field_patterns, polynomials
from .integrals import CONSTRAINT, ManifoldPoint, Projector, integrals
from .samples import Fit

MOMENTS, CHI = Term("moments"), Term("chi")


class Moving(NamedTuple):
    """A state, and the q̇ of its free motion."""

    state: ManifoldPoint
    velocity: Numbers


class Site(NamedTuple):
    """Where the response is wanted.

    Attributes:
        around: the states a small `step` along each coordinate, and then back along each.
        omega: the rate of the frame in which the slow pushes are at rest, in units of γ μ0 Ms.
    """

    centre: Moving
    around: Sequence[Moving]
    step: np.ndarray
    omega: float


class Deformation(NamedTuple):
    free: Flat  # δm before the shift
    shift: Float[Array, " n"]
    whole: Flat


@quick_jit
def deform(frame: Functional, state: ManifoldPoint, omega: Array, push: Flat) -> Deformation:
    """Under a `push` in tesla. It is NaN if the state is unstable, or if the solve does not converge."""
    layout, m = frame.energy.layout, state.m
    pins, n = frame.pins(m, state.q)[1], len(state.q)
    gyrotropic = [layout.weighted(jnp.stack(cross(m, tangent))) for tangent in state.tangents]
    curvature, guess = hessian(lambda m: frame.field(m, omega), m)[1], preconditioner(frame.energy, frame.aspect)
    right = layout.weighted(push) / field_unit(frame.device)
    solved = solve_without([*gyrotropic, *pins[n:]], m, curvature, guess, right, 1e-3)
    tilt = jnp.where(solved.converged, solved.x, jnp.nan)

    def measure(m: Flat) -> Array:
        return jnp.stack(list(frame.texture.measure(frame.device, layout, m)))

    # ∂q/∂m. A position's constraint is a smoother measure of it than its tracker is.
    gradients = pins[:n] if frame.texture.gyrates else jax.jacrev(measure)(m)

    def moves(x: Flat) -> Array:
        return jnp.sum(gradients * x[None], axis=(1, 2, 3))

    shift = -jnp.stack(small.solve(list(jax.vmap(moves, out_axes=1)(state.tangents)), list(moves(tilt))))
    return Deformation(tilt, shift, tilt + jnp.sum(shift[:, None, None, None] * state.tangents, axis=0))


@quick_jit
def tidied(state: ManifoldPoint) -> ManifoldPoint:
    """With |m| = 1, and tangents that are tangent, which an interpolated state has only nearly."""
    m = normalized(state.m)
    return ManifoldPoint(state.q.astype(m.dtype), m, jnp.stack([tangential(m, t) for t in state.tangents]))


@quick_jit
def _fields(frame: Functional, projector: Projector, moving: Moving) -> dict[str, Flat]:
    """Of every push; of the damping of the free motion, −α ṁ/γ; and what keeps the state from that motion."""
    (_, m, tangents), velocity = moving
    rate = jnp.sum(velocity[:, None, None, None].astype(m.dtype) * tangents, axis=0) / (frame.device.gamma * TIME_UNIT)
    own = field_unit(frame.device) * projector.layout.per_moment(frame.energy.field(m))
    fields = {name: as_flat(push.field(m), projector.layout) for name, push in projector.pushes.items()}
    return fields | {
        "damping": -frame.device.damping * rate,
        CONSTRAINT: tangential(m, jnp.stack(cross(m, rate)) - own),
    }


@quick_jit
def _changes(
    projector: Projector,
    state: ManifoldPoint,
    fields: list[Flat],
    slow: list[list[Deformation]],
    fast: list[Flat],
    step: Array,
) -> tuple[dict[Term, Array], Float[Array, "slow n"], Float[Array, "pushes pushes"]]:
    """Each integral's change with each push, the shifts, and the energy ½ ∫ Ms b·δm dV that the deformations store."""

    def change(m: Flat, tangents: Array) -> dict[Term, Array]:
        return jax.jvp(lambda *parts: integrals(projector, ManifoldPoint(state.q, *parts)), state[1:], (m, tangents))[1]

    free, shift, whole = (jnp.array([[own[part] for own in around] for around in slow]) for part in range(3))
    ahead, behind = jnp.split(whole, 2, axis=1)
    slopes = (ahead - behind) / (2 * step[None, :, None, None, None])
    slopes = jnp.stack([*slopes, *[0 * state.tangents] * len(fast)])
    changes = jax.vmap(change)(jnp.stack([*whole.mean(axis=1), *fast]), slopes)
    overlap = jax.vmap(jax.vmap(lambda field, tilt: projector.integral(dot(field, tilt)), (None, 0)), (0, None))
    return changes, shift.mean(axis=1), overlap(jnp.stack(fields), jnp.stack([*free.mean(axis=1), *fast])) / 2


def _named(
    names: list[str], changes: dict[Term, np.ndarray], shifts: np.ndarray, stored: np.ndarray
) -> dict[Term, np.ndarray]:
    """The first pushes have shifts and changed tangents. The others change only what depends on m alone."""
    found = {Term("shift", (name,)): shift for name, shift in zip(names, shifts, strict=False)}
    for k, name in enumerate(names):
        # All of G's change is from the shift, which a smooth fit gives better.
        left_out = ("gyro",) if k < len(shifts) else ("gyro", "damping", "force")
        found |= {Term(kind, (*own, name)): value[k] for (kind, own), value in changes.items() if kind not in left_out}
        found |= {Term("stored", (name, other)): value for other, value in zip(names, stored[k], strict=True)}
    return found


def _multipoles(frame: Functional, projector: Projector, state: ManifoldPoint) -> dict[Term, np.ndarray]:
    """How the state acts on its neighbours, and how their fields deform it."""
    x, y = np.asarray(projector.layout.positions)
    weight = np.asarray(projector.layout.weighted(projector.layout.inside))
    weight, patterns = weight / weight.sum(), field_patterns(x + 1j * y)
    fields = np.stack([patterns.real, patterns.imag, 0 * patterns.real], axis=1, dtype=np.float32)
    tilts = np.array([deform(frame, state, np.float32(0), field).free for field in fields])
    chi = np.tensordot(fields * weight, tilts, ([1, 2, 3], [1, 2, 3]))
    return {MOMENTS: np.tensordot(state.m * weight, polynomials(x + 1j * y), ([1, 2], [1, 2])), CHI: chi}


def respond(frame: Functional, projector: Projector, site: Site, fit: Fit) -> dict[Term, np.ndarray]:
    """To the pushes that the fit can hold. The slopes of δm along q are central differences."""
    omega, centre = np.float32(site.omega), site.centre
    around = [(one.state, _fields(frame, projector, one)) for one in site.around]
    turning = {
        name: [deform(frame, state, omega, fields[name]) for state, fields in around]
        for name in (*fit.slow, *fit.followed)
    }
    turning |= {name: [own._replace(whole=own.free) for own in turning[name]] for name in fit.followed}
    fields = _fields(frame, projector, centre)
    others = [name for name in fit.fast if name not in turning]
    still = [deform(frame, centre.state, 0 * omega, fields[name]).free for name in others]
    names, step = [*turning, *others], site.step.astype(np.float32)
    changes = _changes(projector, centre.state, [fields[name] for name in names], list(turning.values()), still, step)
    found = _named(names, *jax.device_get(changes))
    return found | jax.device_get(_multipoles(frame, projector, centre.state) if frame.texture.gyrates else {})
