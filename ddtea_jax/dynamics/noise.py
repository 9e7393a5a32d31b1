"""Thermal noise, as the fluctuation-dissipation theorem gives it."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, UInt32

from ..support.numerics import cosine_of_cycles, safe_sqrt, sine_of_cycles
from ..support.small import Vector, cholesky, inner
from ..thiele.equation import Equation, Values

Seed = UInt32[Array, "3"]


def normal_pair(seed: Seed, count: Array) -> tuple[Array, Array]:
    """Two normal deviates for each count, by Box and Muller's transform of SplitMix-style hashes in 32 bits."""

    def uniform(word: Array) -> Array:
        bits = word + count * jnp.uint32(0x9E3779B9)
        for factor in (0x21F0AAAD, 0x735A2D97):
            bits = (bits ^ bits >> 15) * jnp.uint32(factor) + seed[2]
        return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) / 2**23

    radius, cycles = jnp.sqrt(-2 * jnp.log(uniform(seed[0]))), uniform(seed[1])
    return (radius * cosine_of_cycles(cycles)).astype(float), (radius * sine_of_cycles(cycles)).astype(float)


@jax.jit
def thermal_kick(equation: Equation, q: Vector, u: Values, heat: Array, seed: Seed, count: Array) -> Vector:
    """The Itô drift k_B T ∇·μ dt, and a displacement with the covariance 2 k_B T μ dt; `heat` is k_B T dt.

    With that drift exp(−E / k_B T) is stationary, also where the mobility μ varies.
    """
    n, pairs = len(q), (len(q) + 1) // 2
    normal = [one for pair in range(pairs) for one in normal_pair(seed, count * pairs + pair)]

    def column(k: int, position: Array) -> Vector:
        return [row[k] for row in equation.mobility([*q[:k], position, *q[k + 1 :]], u)]

    columns, slopes = zip(
        *(jax.jvp(functools.partial(column, k), (q[k],), (jnp.ones(()),)) for k in range(n)), strict=True
    )
    spread = [inner(row, normal[: len(row)]) for row in cholesky(columns)]
    return [heat * sum(slope[i] for slope in slopes) + safe_sqrt(2 * heat) * spread[i] for i in range(n)]
