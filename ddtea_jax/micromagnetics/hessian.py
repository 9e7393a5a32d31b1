"""Solving with the energy's Hessian, on the planes that are tangent to m."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.fft import next_fast_len

from ..devices.layout import Flat, dot, tangential
from ..support.arrays import Scalar
from ..support.numerics import in_chunks, tree_where
from ..support.platforms import passes_at_once
from .energy import Energy

Operator = Callable[[Flat], Flat]

MOST_ITERATIONS = 600
_ITERATIONS_AT_ONCE = 8  # on a GPU, which else waits for the host after each
_IN_PLANE_STIFFNESS = 1.5  # times h/R: about the demagnetising factor of a smooth tilt in the plane
_LEAST_STIFFNESS = 0.1  # along z, where the anisotropy may cancel the demagnetising field


def hessian(field: Operator, m: Flat) -> tuple[Flat, Operator]:
    """The field at m, and the map from a tilt δm to the restoring field (m·h) δm − δh."""
    h, change = jax.linearize(field, m)
    along_m = dot(m, h)
    return h, lambda x: tangential(m, along_m * x - change(x))


def _layer_modes(nz: int) -> Float[np.ndarray, "modes nz"]:
    """The standing waves cos(π k (z + ½)/nz) of a stack of cells with free ends, each of unit length."""
    waves = np.cos(np.outer(np.arange(nz), np.arange(nz) + 0.5) * np.pi / nz)
    return waves / np.linalg.norm(waves, axis=1, keepdims=True)


def preconditioner(energy: Energy, aspect: Scalar) -> Operator:
    """An approximate inverse of the Hessian, 1/(l_ex² k² + c), where c stands for all terms but the exchange.

    Along z, c is the film's hard-axis stiffness 1 − 2K/μ0Ms². In the plane it is a thin dot's, 1.5 h/R, or the
    opposite of that stiffness if the dot is perpendicular.
    """
    layout = energy.layout
    nz, ny, nx = layout.mask.shape
    hard_axis = 1 - energy.mean_anisotropy
    in_plane = jnp.maximum(_IN_PLANE_STIFFNESS * aspect, -hard_axis)
    along_z = jnp.maximum(jnp.abs(hard_axis), _LEAST_STIFFNESS)

    # l_ex² k² on the mesh is Σ (l_ex/Δ)² (2 − 2 cos kΔ) over the three axes.
    padded = next_fast_len(ny, real=True), next_fast_len(nx, real=True)
    cycles = np.arange(nz) / (2 * nz), np.fft.fftfreq(padded[0]), np.fft.rfftfreq(padded[1])
    kz, ky, kx = (2 - 2 * np.cos(2 * np.pi * k) for k in np.meshgrid(*cycles, indexing="ij"))
    cx, cy, cz = energy.exchange.couplings
    exchange = cz * kz + cy * ky + cx * kx
    inverse = jnp.stack([1 / (exchange + c) for c in (in_plane, in_plane, along_z)]).astype(layout.mask.dtype)
    layer_modes = jnp.asarray(_layer_modes(nz), layout.mask.dtype)

    def apply(x: Flat) -> Flat:
        modes = jnp.einsum("kz,czyx->ckyx", layer_modes, layout.unflatten(x), precision="highest")
        spectrum = jnp.fft.rfft2(modes, padded) * inverse
        modes = jnp.fft.irfft2(spectrum, padded)[..., :ny, :nx]
        return layout.flatten(jnp.einsum("kz,ckyx->czyx", layer_modes, modes, precision="highest"))

    return apply


class LinearSolution(NamedTuple):
    x: Flat
    converged: Array  # which it cannot be once the curvature was not positive
    iterations: Array


class _Iterate(NamedTuple):
    x: Flat
    residual: Flat  # r
    direction: Flat  # p
    overlap: Array  # r·M r
    is_positive: Array  # the curvature so far
    number: Array


def conjugate_gradients(operator: Operator, precondition: Operator, right: Flat, tolerance: Scalar) -> LinearSolution:
    """Solve A x = b, with M ≈ A⁻¹.

    It stops at a direction whose curvature is not positive, which is our test of stability. lineax's does not.
    """

    def iterate(old: _Iterate) -> _Iterate:
        preconditioned = precondition(old.residual)
        overlap = jnp.sum(old.residual * preconditioned)
        direction = preconditioned + overlap / old.overlap * old.direction
        image = operator(direction)
        curvature = jnp.sum(direction * image)
        # With no positive curvature x stays as far as it got, or at first takes one step downhill.
        step = jnp.where(curvature > 0, overlap / curvature, 1.0 * (old.number == 0))
        x = old.x + step * direction
        return _Iterate(x, old.residual - step * image, direction, overlap, curvature > 0, old.number + 1)

    def is_small(residual: Flat) -> Array:
        return jnp.sum(residual**2) <= tolerance**2 * jnp.sum(right**2)

    def unfinished(now: _Iterate) -> Array:
        return now.is_positive & (now.number < MOST_ITERATIONS) & ~is_small(now.residual)

    def iterate_if_unfinished(now: _Iterate) -> _Iterate:
        return tree_where(unfinished(now), iterate(now), now)

    passes = passes_at_once(_ITERATIONS_AT_ONCE)
    body = iterate if passes == 1 else in_chunks(iterate_if_unfinished, passes)
    start = _Iterate(0 * right, right, 0 * right, jnp.ones((), right.dtype), jnp.array(True), jnp.array(0))
    last = jax.lax.while_loop(unfinished, body, start)
    return LinearSolution(last.x, last.is_positive & is_small(last.residual), last.number)


def solve_orthogonal_to(
    directions: Sequence[Flat], m: Flat, curvature: Operator, precondition: Operator, right: Flat, tolerance: float
) -> LinearSolution:
    """Among the tilts of m that are orthogonal to some directions."""
    units: list[Flat] = []

    def project(x: Flat) -> Flat:
        x = tangential(m, x)
        return x - sum(unit * jnp.sum(unit * x) for unit in units)

    def restricted(operator: Operator) -> Operator:
        """P A P + (1 − P), which is regular."""
        return lambda x: x + project(operator(project(x)) - x)

    for direction in directions:  # by Gram and Schmidt
        direction = project(direction)
        units.append(direction / jnp.linalg.norm(direction))
    return conjugate_gradients(restricted(curvature), restricted(precondition), project(right), tolerance)
