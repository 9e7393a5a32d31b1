"""Solving with the energy's Hessian, on the planes that are tangent to m."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..devices.layout import Flat, dot, tangential
from ..support.arrays import Scalar
from ..support.numerics import in_chunks, tree_where
from ..support.platforms import computed_once, passes_at_once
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


def _standing_waves(n: int) -> Float[np.ndarray, "modes cells"]:
    """cos(π k (i + ½)/n) along a line of cells with free ends, each of unit length."""
    waves = np.cos(np.outer(np.arange(n), np.arange(n) + 0.5) * np.pi / n)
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
    kz, ky, kx = np.meshgrid(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in (nz, ny, nx)), indexing="ij")
    cx, cy, cz = energy.exchange.couplings
    exchange = cz * kz + cy * ky + cx * kx
    inverse = jnp.stack([1 / (exchange + c) for c in (in_plane, in_plane, along_z)]).astype(layout.mask.dtype)
    in_z, in_y, in_x = (_standing_waves(n).astype(layout.mask.dtype) for n in (nz, ny, nx))
    in_x = np.pad(in_x, [(0, 0), (0, 1)])  # for the empty cell after each row
    product = functools.partial(jnp.einsum, precision="highest")

    def apply(x: Flat) -> Flat:
        """By products of matrices, which on a small mesh are quicker than FFTs, and need no padding."""
        modes = product("czyx,ix->cziy", x.reshape(3, nz, ny, -1), in_x)
        modes = product("cziy,jy->czij", modes, in_y)
        modes = product("czij,kz->ckij", modes, in_z) * inverse.mT
        modes = product("ckij,kz->czij", modes, in_z)
        modes = product("czij,jy->czyi", modes, in_y)
        return product("czyi,ix->czyx", modes, in_x).reshape(x.shape)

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
    goal: Array  # the |r|² that counts as converged
    is_small: Array
    is_positive: Array  # the curvature so far
    number: Array  # −1 in the pass that takes the `start`


def _inner(a: Flat, b: Flat) -> Array:
    return jnp.vdot(a, b, precision="highest")


def conjugate_gradients(
    operator: Operator, precondition: Operator, right: Flat, tolerance: Scalar, start: Flat | None = None
) -> LinearSolution:
    """Solve A x = b, with M ≈ A⁻¹. The `tolerance` is relative to the residual at the `start`.

    It stops at a direction whose curvature is not positive, which is our test of stability. lineax's does not.
    The start counts as a first direction with a step of 1, so that A is compiled only once.
    """

    def iterate(old: _Iterate) -> _Iterate:
        takes_the_start, is_first = old.number < 0, old.number == 0
        preconditioned = precondition(old.residual)
        overlap = _inner(old.residual, preconditioned)
        beta = jnp.where(takes_the_start, 1, jnp.where(is_first, 0, overlap / old.overlap))
        direction = computed_once(jnp.where(takes_the_start, 0, preconditioned) + beta * old.direction)
        image = operator(direction)
        curvature = _inner(direction, image)
        # With no positive curvature x stays as far as it got, or at first takes one step downhill.
        step = jnp.where((curvature > 0) & ~takes_the_start, overlap / curvature, 1.0 * (old.number <= 0))
        residual = old.residual - step * image
        square = _inner(residual, residual)
        goal = jnp.where(takes_the_start, tolerance**2 * square, old.goal)
        is_positive = (curvature > 0) | takes_the_start
        x = old.x + step * direction
        return _Iterate(x, residual, direction, overlap, goal, square <= goal, is_positive, old.number + 1)

    def unfinished(now: _Iterate) -> Array:
        return now.is_positive & (now.number < MOST_ITERATIONS) & ~now.is_small

    def iterate_if_unfinished(now: _Iterate) -> _Iterate:
        return tree_where(unfinished(now), iterate(now), now)

    start = jnp.zeros_like(right) if start is None else start
    has_a_start, square = _inner(start, start) != 0, _inner(right, right)
    first = _Iterate(
        x=jnp.zeros_like(right),
        residual=right,
        direction=start,
        overlap=square,
        goal=tolerance**2 * square,
        is_small=(square == 0) & ~has_a_start,
        is_positive=jnp.array(True),
        number=-has_a_start.astype(jnp.int32),
    )
    passes = passes_at_once(_ITERATIONS_AT_ONCE)
    last = jax.lax.while_loop(unfinished, iterate if passes == 1 else in_chunks(iterate_if_unfinished, passes), first)
    return LinearSolution(last.x, last.is_positive & last.is_small, last.number + has_a_start)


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
