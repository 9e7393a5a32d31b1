"""Newton's method for a minimum of E + ω L under n constraints c(m, q) = 0, and the tangents ∂m/∂q of that minimum.

With Lagrange's multipliers λ, the minimum has h − Σ λᵢ ∂cᵢ/∂m parallel to m, where h is the functional's field. The
rotating frame is an option: with ω = 0 the state is a static minimum. Fields are in μ0 Ms, and lengths in radii.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..devices.device import Device
from ..devices.grid import Grid
from ..devices.layout import Flat, Layout, dot, normalized, tangential
from ..support import small
from ..support.arrays import Floats, Scalar
from ..textures.texture import Texture
from .angular_momentum import AngularMomentum
from .energy import Energy
from .hessian import Operator, conjugate_gradients, hessian, preconditioner

Fields = Float[Array, "k 3 nz cells"]

_LARGEST_TILT = 0.4  # rad in one step, within which the linearisation still points the right way
_NEWTON_TOLERANCE = 0.02  # of each step's linear solve; the next step mends what is left


class Functional(eqx.Module):
    """E + ω L in one device, and the constraints of one texture. Only a position can rotate, and so has an L."""

    energy: Energy
    angular_momentum: AngularMomentum | None
    device: Device
    texture: Texture

    def __init__(self, device: Device, grid: Grid, texture: Texture, dtype: DTypeLike) -> None:
        self.energy = Energy(device, grid, dtype, every_term=True)
        self.device = jax.tree.map(lambda number: jnp.asarray(number, dtype), device)
        self.texture = texture
        self.angular_momentum = None
        if texture.gyrates:
            self.angular_momentum = AngularMomentum(device, grid, self.layout, texture.winding(device, self.layout))

    @property
    def layout(self) -> Layout:
        return self.energy.layout

    def field(self, m: Flat, omega: Scalar) -> Flat:
        """h = −∂(E + ω L)/∂m."""
        if self.angular_momentum is None:
            return self.energy.field(m)
        return self.energy.field(m) - omega * self.angular_momentum.gradient(m)

    def hessian(self, m: Flat, omega: Scalar) -> tuple[Flat, Operator]:
        return hessian(lambda m: self.field(m, omega), m)

    def preconditioner(self) -> Operator:
        return preconditioner(self.energy, self.device.thickness / self.device.radius)

    def constraints(self, m: Flat, q: Array) -> Float[Array, " k"]:
        """c(m, q)."""
        return self.texture.offset(m, q, self.device, self.layout)

    def constraint_gradients(self, m: Flat, q: Array) -> Fields:
        """∂c/∂m."""
        return jax.jacrev(self.constraints)(m, q)


def overlaps(fields: Fields, x: Flat) -> Float[Array, " k"]:
    return jnp.sum(fields * x[None], axis=(1, 2, 3))


def combination(weights: Float[Array, " k"], fields: Fields) -> Flat:
    terms = [weight * field for weight, field in zip(weights, fields, strict=True)]
    return sum(terms[1:], terms[0])


class Perturbation(NamedTuple):
    """What drives a linear solve. Each kind is a weight, so that they all share one compiled function."""

    residual: Scalar  # 1 for Newton's step
    dq: Float[Floats, " n"]
    domega: Scalar
    noise: Scalar  # 1 for a random field, which has a part along every mode and so tests that all are stable


class _Response(NamedTuple):
    tilt: Flat
    torque: Array  # the largest that was left before it
    converged: Array
    evaluations: Array  # of the field or its derivative


@jax.jit
def _linear_response(
    functional: Functional, m: Flat, q: Array, omega: Array, perturbation: Perturbation, tolerance: Scalar
) -> _Response:
    """The tilt δm that restores both the balance of the fields and the constraints, to first order."""

    def constraints(q: Array) -> tuple[Array, Fields]:
        return functional.constraints(m, q), functional.constraint_gradients(m, q)

    (c, dc_dm), (c_change, dc_dm_change) = jax.jvp(constraints, (q,), (perturbation.dq,))

    # The normals of the constraints' surface, and their dual basis: dualᵢ·normalⱼ = δᵢⱼ.
    normals = jax.vmap(tangential, (None, 0))(m, dc_dm)
    gram = jax.vmap(overlaps, (None, 0))(normals, normals)
    duals = small.as_array(small.solve(list(gram), list(normals)))

    def along_the_surface(x: Flat) -> Flat:
        return tangential(m, x) - combination(overlaps(duals, x), normals)

    # The Hessian of the Lagrangian. The multipliers are the constraints' forces, which also take up the mesh's ripple.
    field, curvature = functional.hessian(m, omega)
    multipliers = overlaps(duals, field)
    _, constraint_curvature = hessian(jax.grad(lambda m: jnp.sum(multipliers * functional.constraints(m, q))), m)

    def operator(x: Flat) -> Flat:
        return along_the_surface(curvature(x) - constraint_curvature(x))

    # Across the surface the constraints fix δm.
    across = -combination(perturbation.residual * c + c_change, duals)

    # Along it, δm balances the field that is left.
    torque = along_the_surface(field)
    _, field_change = jax.jvp(lambda omega: functional.field(m, omega), (omega,), (perturbation.domega,))
    unbalanced = perturbation.residual * torque - combination(multipliers, dc_dm_change) + field_change
    unbalanced += perturbation.noise * jax.random.normal(jax.random.key(0), m.shape, m.dtype)
    right = along_the_surface(unbalanced) - operator(across)
    precondition = functional.preconditioner()
    along = conjugate_gradients(operator, lambda x: along_the_surface(precondition(x)), right, tolerance)

    largest_torque = jnp.sqrt(jnp.max(dot(torque, torque)))
    return _Response(across + along.x, largest_torque, along.converged, along.iterations + 2)


def _respond(
    functional: Functional, m: Flat, q: np.ndarray, omega: float, perturbation: Perturbation, tolerance: float
) -> _Response:
    """With every number in the precision of m."""
    arguments = jax.tree.map(lambda values: np.asarray(values, m.dtype), (np.asarray(q), omega, perturbation))
    return _linear_response(functional, m, *arguments, tolerance)


@jax.jit
def tilted(m: Flat, tilt: Flat) -> tuple[Flat, Array]:
    """m after a step that is limited in length, and the largest tilt that was asked for."""
    largest = jnp.sqrt(jnp.max(dot(tilt, tilt)))
    return normalized(m + tilt * jnp.minimum(1, _LARGEST_TILT / largest)), largest


class Minimum(NamedTuple):
    m: Flat
    torque: float  # the largest that was left before the last step
    converged: bool
    evaluations: int


def minimize(functional: Functional, m: Flat, q: np.ndarray, omega: float, accuracy: float, steps: int) -> Minimum:
    """Newton's method from `m`, until a step tilts no cell by more than `accuracy`."""
    newton = Perturbation(residual=1.0, dq=np.zeros(len(q)), domega=0.0, noise=0.0)
    evaluations = 0
    for _ in range(steps):
        step = _respond(functional, m, q, omega, newton, _NEWTON_TOLERANCE)
        m, largest = tilted(m, step.tilt)
        evaluations += int(step.evaluations)
        if not largest > accuracy:
            break
    return Minimum(m, float(step.torque), bool(step.converged & (largest <= accuracy)), evaluations)


class Tangents(NamedTuple):
    dm_dq: Fields
    torque: float  # the largest that is left in the state
    converged: bool
    evaluations: int


def tangents_at(
    functional: Functional, m: Flat, q: np.ndarray, omega: float, domega_dq: np.ndarray, tolerance: float, *, test: bool
) -> Tangents:
    """By implicit differentiation of the minimum m. With `test`, they count as converged only if it is stable."""
    n = len(q)
    perturbations = [Perturbation(0.0, dq, domega, 0.0) for dq, domega in zip(np.eye(n), domega_dq, strict=True)]
    if test:
        perturbations.append(Perturbation(0.0, np.zeros(n), 0.0, noise=1.0))
    responses = [_respond(functional, m, q, omega, perturbation, tolerance) for perturbation in perturbations]
    return Tangents(
        dm_dq=jnp.stack([response.tilt for response in responses[:n]]),
        torque=float(responses[0].torque),
        converged=all(response.converged for response in responses),
        evaluations=sum(int(response.evaluations) for response in responses),
    )


@jax.jit
def energy_and_momentum(functional: Functional, m: Flat) -> tuple[Array, Scalar]:
    """In the functional's precision."""
    m = normalized(m.astype(functional.layout.mask.dtype))
    momentum = 0.0 if functional.angular_momentum is None else functional.angular_momentum(m)
    return jnp.sum(functional.energy.energies(m)), momentum
