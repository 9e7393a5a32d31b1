"""Thermal noise, as the fluctuation-dissipation theorem gives it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, UInt32

from ..bases.basis import Values
from ..support.arrays import Scalar
from ..support.numerics import cosine_of_cycles, safe_sqrt, sine_of_cycles
from ..support.small import Matrix, Vector, as_array, as_rows, cholesky, inner, inverse
from ..thiele.equation import Equation

Seed = UInt32[Array, "3"]

_GOLDEN_RATIO = 0x9E3779B9  # 2³²/φ, the increment of SplitMix's counter
_MIXERS = (0x21F0AAAD, 0x735A2D97)  # multipliers of a 32-bit hash with a low bias
_MANTISSA = 23  # bits of a float32


def normal_pair(seed: Seed, count: Array) -> tuple[Array, Array]:
    """Two normal deviates for each count, by Box and Muller's transform of SplitMix-style hashes in 32 bits."""

    def uniform(word: Array) -> Array:
        bits = word + count * jnp.uint32(_GOLDEN_RATIO)
        for mixer in _MIXERS:
            bits = (bits ^ bits >> 15) * jnp.uint32(mixer) + seed[2]
        whole = (bits >> 32 - _MANTISSA).astype(jnp.int32)
        return (whole.astype(jnp.float32) + 0.5) / 2**_MANTISSA

    radius = jnp.sqrt(-2 * jnp.log(uniform(seed[0])))
    cycles = uniform(seed[1])
    return (radius * cosine_of_cycles(cycles)).astype(float), (radius * sine_of_cycles(cycles)).astype(float)


def _by_scalars(equation: Equation, q: Vector, u: Values) -> tuple[Matrix, Vector]:
    """μ, and ∇·μ. For two coordinates this is the faster."""
    entries, gradient = equation.basis.matrix_with_gradient(q, u)
    mobility = inverse(as_rows(entries))

    # Σₖ ∂μᵢₖ/∂qₖ = −Σₖ (μ ∂ₖM μ)ᵢₖ
    columns = zip(*mobility, strict=True)
    products = [
        [inner(row, column) for row in as_rows(slopes)] for slopes, column in zip(gradient, columns, strict=True)
    ]
    summed = [sum(parts) for parts in zip(*products, strict=True)]
    return mobility, [-inner(row, summed) for row in mobility]


def _by_matrices(equation: Equation, q: Vector, u: Values) -> tuple[Matrix, Vector]:
    """The same for more coordinates, whose scalar formulas would take minutes to compile."""

    def mobility(q: Array) -> Array:
        return jnp.linalg.inv(jnp.array(equation.matrix(list(q), u)))

    point = as_array(q)
    return list(mobility(point)), jnp.trace(jax.jacfwd(mobility)(point), axis1=1, axis2=2)


@jax.jit
def thermal_kick(equation: Equation, q: Vector, u: Values, heat: Scalar, seed: Seed, count: Array) -> Vector:
    """The Itô drift k_B T ∇·μ dt, and a displacement with the covariance 2 k_B T μ dt; `heat` is k_B T dt.

    With that drift exp(−E / k_B T) is stationary, also where the mobility μ varies.
    """
    n = len(q)
    pairs = (n + 1) // 2
    normal = [deviate for pair in range(pairs) for deviate in normal_pair(seed, count * pairs + pair)]

    mobility, divergence = (_by_scalars if n <= 2 else _by_matrices)(equation, q, u)
    spread = [inner(row, normal[: len(row)]) for row in cholesky(mobility)]
    return [heat * divergence[i] + safe_sqrt(2 * heat) * spread[i] for i in range(n)]
