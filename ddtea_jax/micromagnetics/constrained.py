"""A steady gyration with no time stepping: a stationary point of E + ω L, with the texture held at a site.

L is the angular momentum. Its gradient is the gyrotropic force of the rotation, so the state has the deformation
that the core's speed causes. Frequencies are in units of γ μ0 Ms, and lengths in radii.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..devices.device import Device
from ..devices.grid import Grid
from ..devices.layout import Flat, cross, dot, normalized, tangential
from ..support import small
from ..support.compiling import quick_jit
from ..support.small import Scalar
from ..textures.texture import Texture
from .energy import Energy
from .hessian import conjugate_gradients, hessian, preconditioner

_LARGEST_TILT = 0.4  # rad in one step


class Functional(eqx.Module):
    """A dot's energy, and what the turning frame and the pin need besides."""

    energy: Energy
    weights: Float[Array, "nz cells"]  # w = ψ / cell area, for each plaquette of four magnetic cells
    device: Device
    texture: Texture
    winding: int = eqx.field(static=True)

    def __init__(self, device: Device, grid: Grid, texture: Texture, dtype: DTypeLike) -> None:
        self.energy, self.texture = Energy(device, grid, dtype, every_term=True), texture
        self.device = jax.tree.map(lambda number: jnp.asarray(number, dtype), device)
        self.winding = texture.winding(device, self.energy.layout) if texture.gyrates else 0
        self.weights = self.energy.layout.flatten(_stream_function(device, grid) / np.prod(grid.cell_size[:2]))

    @property
    def aspect(self) -> Array:
        return jnp.asarray(self.device.thickness / self.device.radius)

    @property
    def row(self) -> int:
        return self.energy.layout.row

    def momentum(self, m: Flat) -> Array:
        """L = winding · Σ mz + Σ w Ω, where Ω is a plaquette's solid angle, averaged over both ways to halve it."""
        corners = jnp.stack([jnp.roll(m, -shift, -1) for shift in (0, 1, self.row + 1, self.row)], axis=1)
        angles = _solid_angle(corners, jnp.roll(corners, -1, 1), jnp.roll(corners, -2, 1))
        return self.winding * jnp.sum(m[2]) + jnp.sum(self.weights * jnp.sum(angles, axis=0)) / 2

    def momentum_gradient(self, m: Flat) -> Flat:
        """∂L/∂m. Moving a and b changes the solid angle on the left of their bond by −(δa + δb)·(a × b)/(1 + a·b)."""
        w, gradient = self.weights, self.winding * jnp.eye(3, dtype=m.dtype)[2, :, None, None]
        for shift, left_less_right in ((1, w - jnp.roll(w, self.row, -1)), (self.row, jnp.roll(w, 1, -1) - w)):
            neighbour = jnp.roll(m, -shift, -1)
            bond = jnp.stack(cross(m, neighbour)) * left_less_right[None] / (1 + dot(m, neighbour))
            gradient -= bond + jnp.roll(bond, shift, -1)
        return gradient

    def field(self, m: Flat, omega: Array) -> Flat:
        return self.energy.field(m) - (omega * self.momentum_gradient(m) if self.texture.gyrates else 0)

    def offset(self, m: Flat, q: Array) -> Array:
        return self.texture.offset(m, q, self.device, self.energy.layout)

    def pins(self, m: Flat, site: Array) -> tuple[Array, Float[Array, "held 3 nz cells"]]:
        """The offsets, and their gradients."""
        return self.offset(m, site), jax.jacrev(self.offset)(m, site)


def _stream_function(device: Device, grid: Grid) -> np.ndarray:
    """ψ of a flow that circles along the rim: ∇²ψ = −2, with ψ = 0 there. In a disc it is ½ (R² − r²)."""
    pairs = grid.mask[..., 1:] & grid.mask[..., :-1]
    whole = np.pad(pairs[:, 1:] & pairs[:, :-1], ((0, 0), (0, 1), (0, 1)))
    if device.shape == "disc":
        x, y = grid.positions + np.reshape(grid.cell_size[:2], (2, 1, 1, 1)) / 2
        return whole * (device.radius**2 - x**2 - y**2) / 2
    along_x, along_y = (
        scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) / size**2
        for n, size in zip(grid.cells[:2], grid.cell_size, strict=False)
    )
    inside, psi = np.flatnonzero(whole[0]), np.zeros(whole.shape[1:])
    laplacian = scipy.sparse.kronsum(along_x, along_y, "csr")[inside][:, inside]
    psi.flat[inside] = scipy.sparse.linalg.spsolve(laplacian, np.full(len(inside), 2.0))
    return whole * psi


def _solid_angle(a: Array, b: Array, c: Array) -> Array:
    """Berg and Lüscher's, of three unit vectors."""
    return 2 * jnp.arctan2(dot(a, jnp.stack(cross(b, c))), 1 + dot(a, b) + dot(b, c) + dot(c, a))[0]


class ConstrainedState(NamedTuple):
    m: Flat
    tangents: Float[Array, "2 3 nz cells"]
    energy: Scalar
    momentum: Scalar
    residual: Array  # the largest torque that is left, in μ0 Ms
    stable: Array
    evaluations: Array  # of the field or its derivative


def _overlaps(directions: Array, x: Flat) -> Array:
    return jnp.sum(directions * x[None], axis=(1, 2, 3))


def _combined(weights: Array, directions: Array) -> Flat:
    return sum(
        (weight * own for weight, own in zip(weights[1:], directions[1:], strict=True)), weights[0] * directions[0]
    )


@quick_jit
def _linear_step(
    frame: Functional, m: Flat, site: Array, omega: Array, change: Array, tolerance: Array
) -> tuple[Array, ...]:
    """One solve with the Hessian among the tilts that keep the pin. `change` weighs what drives it.

    Its five parts are the torque that is left (Newton's step), a move of the site along X and along Y, a change of ω,
    and a random push, which has a part along every mode and so tests that all are stable.
    """
    (offsets, pins), (moved_offsets, moved_pins) = jax.jvp(lambda q: frame.pins(m, q), (site,), (change[1:3],))
    normals = jax.vmap(tangential, (None, 0))(m, pins)
    duals = jnp.stack(small.solve(list(jax.vmap(_overlaps, (None, 0))(normals, normals)), list(normals)))

    def free_part(x: Flat) -> Flat:
        return tangential(m, x) - _combined(_overlaps(duals, x), normals)

    field, curvature = hessian(lambda m: frame.field(m, omega), m)
    force = _overlaps(duals, field)  # of the pin: it takes up the mesh's ripple
    _, pin_curvature = hessian(jax.grad(lambda m: jnp.sum(force * frame.offset(m, site))), m)
    torque = free_part(field)
    push = (
        change[0] * torque
        - _combined(force, moved_pins)
        + jax.jvp(lambda w: frame.field(m, w), (omega,), (change[3],))[1]
    )
    push += change[4] * jax.random.normal(jax.random.key(0), m.shape, m.dtype)
    back_to_the_pin = -_combined(change[0] * offsets + moved_offsets, duals)

    def operator(x: Flat) -> Flat:
        return free_part(curvature(x) - pin_curvature(x))

    guess = preconditioner(frame.energy, frame.aspect)
    right = free_part(push) - operator(back_to_the_pin)
    tilt, converged, count = conjugate_gradients(operator, lambda x: free_part(guess(x)), right, tolerance)
    return back_to_the_pin + tilt, jnp.sqrt(jnp.max(dot(torque, torque))), converged, count + 2


@quick_jit
def tilted(m: Flat, tilt: Flat) -> tuple[Flat, Array]:
    largest = jnp.sqrt(jnp.max(dot(tilt, tilt)))
    return normalized(m + tilt * jnp.minimum(1, _LARGEST_TILT / largest)), largest


@quick_jit
def totals(frame: Functional, m: Flat) -> tuple[Array, Array]:
    """The energy and the momentum, in the frame's precision."""
    m = normalized(m.astype(frame.weights.dtype))
    return jnp.sum(frame.energy.energies(m)), frame.momentum(m)


def solve_constrained(
    frame: Functional,
    m: Flat,
    site: np.ndarray,
    omega: float,
    slope: np.ndarray | None,
    accuracy: float,
    *,
    test: bool = True,
    steps: int = 30,
    tolerance: float = 1e-4,
) -> ConstrainedState:
    """Newton's method from `m`, until a step tilts no cell by more than `accuracy`.

    With the `slope` of ω along X and Y, it also finds the tangents by implicit differentiation, and may `test`
    stability. Those solves have this `tolerance`.
    """
    evaluations, weights = 0, np.eye(5, dtype=m.dtype)
    site, omega = np.asarray(site, m.dtype), m.dtype.type(omega)
    slope = None if slope is None else np.asarray(slope, m.dtype)
    for _ in range(steps):
        tilt, residual, converged, count = _linear_step(frame, m, site, omega, weights[0], 0.02)
        m, largest = tilted(m, tilt)
        evaluations += int(count)
        if not largest > accuracy:
            break
    stable, tangents = converged & (largest <= accuracy), [0 * m] * 2
    if slope is not None and stable:
        changes = weights[1] + slope[0] * weights[3], weights[2] + slope[1] * weights[3], weights[4]
        solved = [_linear_step(frame, m, site, omega, change, tolerance) for change in changes[: 2 + test]]
        tangents, residual = [one[0] for one in solved[:2]], solved[0][1]
        stable = jnp.asarray(all(one[2] for one in solved))
        evaluations += sum(int(one[3]) for one in solved)
    energy, momentum = totals(frame, m)
    return ConstrainedState(m, jnp.stack(tangents), energy, momentum, residual, stable, jnp.asarray(evaluations))
