"""Algebra in a few dimensions. A vector is a sequence of scalars, so that a batch of them is a few flat arrays."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

from .arrays import Floats, Scalar
from .numerics import safe_sqrt

Vector = Sequence[Scalar] | Floats
Matrix = Sequence[Vector]  # by rows


def is_zero(value: Scalar) -> bool:
    """Whether it is known to vanish before anything is computed."""
    return isinstance(value, int | float) and value == 0


def inner(a: Vector, b: Vector) -> Scalar:
    """Σ a b, without the products that are known to vanish."""
    return sum(x * y for x, y in zip(a, b, strict=True) if not (is_zero(x) or is_zero(y)))


def times(a: Scalar, b: Scalar) -> Scalar:
    """a b, which is a plain zero if either is."""
    return inner([a], [b])


def total(a: Vector, b: Vector) -> list[Scalar]:
    return [x + y for x, y in zip(a, b, strict=True)]


def difference(a: Vector, b: Vector) -> list[Scalar]:
    return [x - y for x, y in zip(a, b, strict=True)]


def as_array(vector: Vector) -> Array:
    return jnp.stack(list(vector))


def as_rows(entries: Vector) -> Matrix:
    """A square matrix from its entries."""
    n = math.isqrt(len(entries))
    return [entries[row * n : (row + 1) * n] for row in range(n)]


def turned(vector: Vector, cos: Scalar, sin: Scalar) -> tuple[Scalar, Scalar]:
    x, y = vector
    return x * cos - y * sin, x * sin + y * cos


def solve(matrix: Matrix, right: Vector) -> list[Scalar]:
    """By elimination in pairs of rows. A conjugate pair of coordinates is a good pivot however weak its damping."""
    if len(right) < 2:
        return [value / row[0] for value, row in zip(right, matrix, strict=True)]
    (a, b, *upper), (c, d, *lower), *other_rows = matrix
    inverse_determinant = 1 / (a * d - b * c)

    def solve_first_pair(u: Scalar, v: Scalar) -> Vector:
        return inner((d, -b), (u, v)) * inverse_determinant, inner((a, -c), (v, u)) * inverse_determinant

    # With the blocks [[A, B], [C, D]], the other unknowns obey Schur's complement D − C A⁻¹ B.
    uncoupled = solve_first_pair(right[0], right[1])
    columns = [solve_first_pair(u, v) for u, v in zip(upper, lower, strict=True)]  # of A⁻¹ B
    complement = [difference(row[2:], [inner(row[:2], column) for column in columns]) for row in other_rows]
    reduced_right = difference(right[2:], [inner(row[:2], uncoupled) for row in other_rows])
    others = solve(complement, reduced_right)
    first_pair = difference(uncoupled, [inner([column[i] for column in columns], others) for i in (0, 1)])
    return first_pair + others


def inverse(matrix: Matrix) -> Matrix:
    n = len(matrix)
    columns = [solve(matrix, [float(i == k) for i in range(n)]) for k in range(n)]
    return list(zip(*columns, strict=True))


def cholesky(matrix: Matrix) -> list[list[Scalar]]:
    """The lower triangle L for which L Lᵀ is the matrix's symmetric part."""
    rows: list[list[Scalar]] = []
    for i in range(len(matrix)):
        row: list[Scalar] = []
        for k, above in enumerate(rows):
            symmetric = (matrix[i][k] + matrix[k][i]) / 2
            row.append((symmetric - inner(row, above[:k])) / above[k])
        rows.append([*row, safe_sqrt(jnp.asarray(matrix[i][i] - inner(row, row)))])
    return rows
