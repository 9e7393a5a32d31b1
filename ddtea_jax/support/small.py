"""Algebra in a few dimensions. A vector is a sequence of scalars, so that a batch of them is a few flat arrays."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

from .batching import Numbers
from .numerics import safe_sqrt

Scalar = Numbers  # a plain number while it is known before tracing, and else an array
Vector = Sequence[Scalar] | Array
Matrix = Sequence[Vector]  # by rows


def is_zero(value: Scalar) -> bool:
    """Whether it is known to vanish before anything is computed."""
    return isinstance(value, int | float) and value == 0


def inner(a: Vector, b: Vector) -> Scalar:
    """Σ a b, without the products that are known to vanish."""
    return sum(x * y for x, y in zip(a, b, strict=True) if not (is_zero(x) or is_zero(y)))


def turned(vector: Vector, cos: Scalar, sin: Scalar) -> tuple[Scalar, Scalar]:
    x, y = vector
    return x * cos - y * sin, x * sin + y * cos


def solve(matrix: Matrix, right: Vector) -> list[Scalar]:
    """By elimination in pairs of rows. A conjugate pair of coordinates is a good pivot however weak its damping."""
    if len(right) < 2:
        return [value / row[0] for value, row in zip(right, matrix, strict=True)]
    (a, b, *upper), (c, d, *lower), *others = matrix
    inverse = 1 / (a * d - b * c)

    def by_first_pair(u: Scalar, v: Scalar) -> Vector:
        return inner((d, -b), (u, v)) * inverse, inner((a, -c), (v, u)) * inverse

    alone = by_first_pair(right[0], right[1])
    columns = [by_first_pair(u, v) for u, v in zip(upper, lower, strict=True)]
    complement = [[row[k] - inner(row[:2], column) for k, column in enumerate(columns, 2)] for row in others]
    rest = solve(complement, [value - inner(row[:2], alone) for value, row in zip(right[2:], others, strict=True)])
    return [alone[i] - inner([column[i] for column in columns], rest) for i in (0, 1)] + rest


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
