"""Solving with the energy's Hessian, on the planes that are tangent to m."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..devices.layout import Flat, dot, tangential
from ..support.numerics import in_chunks, passes_at_once, tree_where
from .energy import Anisotropy, Energy, Exchange

Operator = Callable[[Flat], Flat]

MOST_ITERATIONS = 600


def hessian(field: Operator, m: Flat) -> tuple[Flat, Operator]:
    """The field at m, and the map from a tilt δm to the restoring field (m·h) δm − δh."""
    h, change = jax.linearize(field, m)
    along_m = dot(m, h)
    return h, lambda x: tangential(m, along_m * x - change(x))


def preconditioner(energy: Energy, aspect: Array) -> Operator:
    """1/(l_ex² k² + c), where c is about the other terms' stiffness: 1.5 h/R in the plane, and 1 − 2K/μ0Ms² along z.

    In a perpendicular dot the latter's opposite holds in the plane.
    """
    nz, ny, nx = energy.layout.mask.shape
    exchange, anisotropy = energy.terms["exchange"], energy.terms.get("anisotropy")
    assert isinstance(exchange, Exchange)
    hard = 1 - (jnp.mean(anisotropy.strength) if isinstance(anisotropy, Anisotropy) else 0)
    flat, upright = jnp.maximum(1.5 * aspect, -hard), jnp.maximum(jnp.abs(hard), 0.1)
    # The layers' normal modes, which have free ends.
    shapes = np.cos(np.outer(np.arange(nz), np.arange(nz) + 0.5) * np.pi / nz)
    layers = jnp.asarray(shapes / np.linalg.norm(shapes, axis=1, keepdims=True), energy.layout.mask.dtype)
    size = [next(n for n in range(least, 2 * least + 1) if 2**20 * 3**5 * 5**3 % n == 0) for least in (ny, nx)]
    cycles = np.meshgrid(np.arange(nz) / (2 * nz), np.fft.fftfreq(size[0]), np.fft.rfftfreq(size[1]), indexing="ij")
    laplacian = sum(c * (2 - 2 * np.cos(2 * np.pi * k)) for c, k in zip(exchange.couplings[::-1], cycles, strict=True))
    inverse = jnp.stack([1 / (laplacian + c) for c in (flat, flat, upright)]).astype(layers.dtype)

    def apply(x: Flat) -> Flat:
        modes = jnp.einsum("kz,czyx->ckyx", layers, energy.layout.unflatten(x), precision="highest")
        modes = jnp.fft.irfft2(jnp.fft.rfft2(modes, size) * inverse, size)[..., :ny, :nx]
        return energy.layout.flatten(jnp.einsum("kz,ckyx->czyx", layers, modes, precision="highest"))

    return apply


class Solved(NamedTuple):
    x: Flat
    converged: Array  # which it cannot be once the curvature was not positive
    iterations: Array


def conjugate_gradients(operator: Operator, guess: Operator, right: Flat, tolerance: Array | float) -> Solved:
    """It stops at a direction whose curvature is not positive, which is our test of stability. lineax's does not."""

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, size, _, count = state
        better = guess(residual)
        new_size = jnp.sum(residual * better)
        direction = better + new_size / size * direction
        image = operator(direction)
        curvature = jnp.sum(direction * image)
        step = jnp.where(curvature > 0, new_size / curvature, 1.0 * (count == 0))  # else as far as it got
        return x + step * direction, residual - step * image, direction, new_size, curvature > 0, count + 1

    def is_small(residual: Flat) -> Array:
        return jnp.sum(residual**2) <= tolerance**2 * jnp.sum(right**2)

    def unfinished(state: tuple[Array, ...]) -> Array:
        _, residual, *_, positive, count = state
        return positive & (count < MOST_ITERATIONS) & ~is_small(residual)

    start: tuple[Array, ...] = 0 * right, right, 0 * right, jnp.ones((), right.dtype), jnp.array(True), jnp.array(0)
    passes = passes_at_once(8)
    body = iterate if passes == 1 else lambda state: tree_where(unfinished(state), iterate(state), state)
    x, residual, *_, positive, count = jax.lax.while_loop(unfinished, in_chunks(body, passes), start)
    return Solved(x, positive & is_small(residual), count)


def solve_without(
    directions: Sequence[Flat], m: Flat, curvature: Operator, guess: Operator, right: Flat, tolerance: float
) -> Solved:
    """Among the tilts of m that are orthogonal to some directions."""
    units: list[Flat] = []

    def free_part(x: Flat) -> Flat:
        x = tangential(m, x)
        return x - sum(unit * jnp.sum(unit * x) for unit in units)

    def projected(operator: Operator) -> Operator:
        return lambda x: x + free_part(operator(free_part(x)) - x)

    for direction in directions:
        direction = free_part(direction)
        units.append(direction / jnp.linalg.norm(direction))
    return conjugate_gradients(projected(curvature), projected(guess), free_part(right), tolerance)
