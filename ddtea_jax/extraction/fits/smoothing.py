"""Functions through scattered samples in n coordinates: cubic B-splines with a penalty on their third differences.

With the basis B and the penalty P, the coefficients solve (BᵀB + λ P) c = Bᵀ y.
"""

import functools
import itertools
import math
from typing import Protocol

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Float

from ...bases.knots import SUPPORT, Lattice, spline_weights
from ...bases.regions import Points
from ...support.arrays import Floats, Scalar
from ..projection.samples import Smooth

Coefficients = Float[np.ndarray, "*knots components"]

_STIFF = 1e-4  # λ for samples that have no noise, if the spline must also be calm a little beyond them
_ORDER = 3  # of the differences, which leave a quadratic free
_RIDGE = 1e-11  # keeps the system regular where the points lie on two lines, and so do not fix a quadratic
_DIRECT_RIDGE = 1e-13  # the same for one λ, where it is not multiplied by λ
_FACTORS = 10 ** np.arange(0, 9, 0.5)  # on the least λ, among which cross-validation chooses
_CAUTION = 2  # each degree of freedom counts this many times in the cross-validation, which else overfits
# Cross-validation balances bias and noise at a point. Over an orbit the noise averages out, so a hundredth of its λ
# serves better. That is this many `_FACTORS` lower.
_BELOW_THE_BEST = 4


class Knots:
    """A lattice that covers some points, and a whole turn of each `periodic` coordinate.

    The `weights` multiply the differences along each coordinate in the penalty.
    """

    def __init__(self, q: Points, spacing: Floats, periodic: np.ndarray | bool = False, weights: Scalar = 1.0) -> None:
        self.periodic = np.broadcast_to(periodic, q.shape[1])
        self.weights = np.broadcast_to(weights, q.shape[1])
        corner = np.where(self.periodic, -np.pi, q.min(axis=0) - spacing / 2)
        extent = np.where(self.periodic, 2 * np.pi, q.max(axis=0) - corner + spacing / 2)
        self.intervals = np.ceil(extent / spacing).astype(int)
        spacing = np.where(self.periodic, 2 * np.pi / self.intervals, spacing)
        self.lattice = Lattice(corner, spacing, tuple(self.periodic))
        self.shape = tuple(self.intervals + (SUPPORT - 1) * ~self.periodic)  # of the free coefficients

    def basis(self, q: Points) -> scipy.sparse.csr_array:
        """B, from the free coefficients to the values at the points."""
        place = (q - self.lattice.corner) / self.lattice.spacing
        place = np.where(self.periodic, place % self.intervals, np.clip(place, 0, self.intervals))
        first = np.minimum(place.astype(int), self.intervals - 1)

        # The tensor product, one coordinate at a time.
        columns, weights = np.zeros((len(q), 1), int), np.ones((len(q), 1))
        for axis, count in enumerate(self.shape):
            knots = (first[:, axis, None] + np.arange(SUPPORT)) % count
            along_axis = spline_weights(place[:, axis] - first[:, axis])
            columns = (columns[:, :, None] * count + knots[:, None]).reshape(len(q), -1)
            weights = (weights[:, :, None] * along_axis[:, None]).reshape(len(q), -1)
        row_starts = weights.shape[1] * np.arange(len(q) + 1)
        shape = len(q), math.prod(self.shape)
        return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), row_starts), shape=shape)

    @functools.cached_property
    def penalty(self) -> scipy.sparse.csr_array:
        """P, for which c·P c is the sum of the squares of all third differences, mixed ones too."""

        def squared_differences(axis: int, order: int) -> scipy.sparse.csr_array:
            wrapped = np.pad(np.eye(self.shape[axis]), ((0, order * self.periodic[axis]), (0, 0)), "wrap")
            differences = scipy.sparse.csr_array(self.weights[axis] ** order * np.diff(wrapped, order, axis=0))
            return differences.T @ differences

        axes = range(len(self.shape))
        parts = []
        for directions in itertools.product(axes, repeat=_ORDER):
            along_each = [squared_differences(axis, directions.count(axis)) for axis in axes]
            parts.append(functools.reduce(scipy.sparse.kron, along_each))
        return scipy.sparse.csr_array(sum(parts[1:], parts[0]))

    def stored(self, coefficients: Coefficients) -> Coefficients:
        """As a `Lattice` reads them: along a periodic coordinate the first three come again at the end."""
        repeated = [(0, (SUPPORT - 1) * is_periodic) for is_periodic in self.periodic]
        return np.pad(coefficients, [*repeated, (0, 0)], "wrap")

    def function(self, coefficients: Coefficients, shape: tuple[int, ...]) -> Smooth:
        """Whose values have this `shape`."""
        columns = coefficients.reshape(math.prod(self.shape), -1)
        return lambda q: (self.basis(q) @ columns).reshape(-1, *shape)

    def through(self, q: Points, values: np.ndarray) -> Smooth:
        """For values that have no noise."""
        return self.function(Interpolation(self, q, _STIFF)(values), values.shape[1:])


class SplineSolver(Protocol):
    def __call__(self, values: np.ndarray) -> Coefficients:
        """From any scalars, vectors or matrices at its points."""


class Interpolation:
    """Fits samples that have no noise, with one small λ. Any `ripple` holds functions to fit along and leave out."""

    def __init__(self, knots: Knots, q: Points, strength: float, ripple: np.ndarray | None = None) -> None:
        self.knots = knots
        self.basis = knots.basis(q)
        self.ripple = scipy.linalg.orth(ripple) if ripple is not None and ripple.size else np.empty((len(q), 0))
        overlap = self.basis.T @ self.ripple
        matrix = (self.basis.T @ self.basis + strength * knots.penalty).toarray() - overlap @ overlap.T
        matrix[np.diag_indices_from(matrix)] += _DIRECT_RIDGE
        self.factors = scipy.linalg.lu_factor(matrix, overwrite_a=True)

    def __call__(self, values: np.ndarray) -> Coefficients:
        columns = values.reshape(len(values), -1)
        means = columns.mean(axis=0)
        y = columns - means - self.ripple @ (self.ripple.T @ (columns - means))
        coefficients = scipy.linalg.lu_solve(self.factors, self.basis.T @ y, check_finite=False) + means
        return coefficients.reshape(*self.knots.shape, -1)


class Smoothing:
    """Fits noisy samples, with the λ that generalised cross-validation chooses, from `least` upwards.

    `ripple` holds functions to fit along and leave out.
    """

    def __init__(self, knots: Knots, q: Points, ripple: np.ndarray, least: float) -> None:
        self.knots = knots
        self.basis = knots.basis(q)
        self.strengths = least * _FACTORS[:, None]
        self.ripple = scipy.linalg.orth(ripple) if ripple.size else ripple
        overlap = self.basis.T @ self.ripple
        normal = (self.basis.T @ self.basis).toarray() - overlap @ overlap.T
        # In these modes BᵀB is diag(shares) and P is diag(1 − shares), so each λ costs one division.
        both = normal + knots.penalty.toarray() + _RIDGE * np.eye(len(normal))
        shares, self.modes = scipy.linalg.eigh(normal, both)
        self.shares = np.clip(shares, 0, 1)

    def __call__(self, values: np.ndarray) -> Coefficients:
        columns = [self._fitted(column) for column in values.reshape(len(values), -1).T]
        return np.transpose(columns).reshape(*self.knots.shape, -1)

    def _fitted(self, values: np.ndarray) -> np.ndarray:
        mean = values.mean()
        y = values - mean - self.ripple @ (self.ripple.T @ (values - mean))
        loads = self.modes.T @ (self.basis.T @ y)
        diagonals = self.shares + self.strengths * (1 - self.shares)  # a row for each λ
        amplitudes = loads / diagonals

        # The score is |y − B c|² / (points − degrees of freedom)².
        misfits = y @ y - np.sum(amplitudes * (2 * loads - self.shares * amplitudes), axis=1)
        degrees_of_freedom = np.sum(self.shares / diagonals, axis=1)
        spare_points = np.maximum(len(values) - _CAUTION * degrees_of_freedom, 1e-3)
        best = int(np.argmin(np.abs(misfits) / spare_points**2))
        if len(values) > len(self.shares):
            best = max(best - _BELOW_THE_BEST, 0)
        return self.modes @ amplitudes[best] + mean
