"""Smooth maps through scattered samples: cubic B-splines with a penalty whose strength cross-validation chooses."""

import numpy as np
import scipy.linalg
import scipy.sparse

from ..thiele.maps import spline_weights


class Knots:
    """A square lattice that covers some complex positions."""

    def __init__(self, positions: np.ndarray, spacing: float) -> None:
        points = np.array([positions.real, positions.imag])
        self.spacing, self.corner = spacing, points.min(axis=1) - spacing / 2
        self.columns, self.rows = np.ceil((points.max(axis=1) - self.corner) / spacing + 0.5).astype(int) + 3

    def basis(self, positions: np.ndarray, slope: str = "") -> scipy.sparse.csr_array:
        """From the coefficients to the values at the positions, or to their `slope` along "x" or "y"."""
        firsts, weights = [], []
        for axis, own, low, count in zip(
            "xy", (positions.real, positions.imag), self.corner, (self.columns, self.rows), strict=True
        ):
            place = np.clip((own - low) / self.spacing, 0, count - 3)
            firsts.append(np.minimum(place.astype(int), count - 4))
            values, slopes = spline_weights(place - firsts[-1])
            weights.append(np.transpose(slopes) / self.spacing if axis == slope else np.transpose(values))
        near = np.arange(4)
        index = (firsts[1][:, None] + near)[:, :, None] * self.columns + (firsts[0][:, None] + near)[:, None]
        parts = (
            (weights[1][:, :, None] * weights[0][:, None]).ravel(),
            index.ravel(),
            16 * np.arange(len(positions) + 1),
        )
        return scipy.sparse.csr_array(parts, shape=(len(positions), self.rows * self.columns))

    def penalty(self) -> np.ndarray:
        """The sum of all squared third differences, which leaves a quadratic free."""

        def squares(count: int, order: int) -> np.ndarray:
            return (differences := np.diff(np.eye(count), order, axis=0)).T @ differences

        terms = [n * np.kron(squares(self.rows, k), squares(self.columns, 3 - k)) for k, n in enumerate((1, 3, 3, 1))]
        return sum(terms[1:], terms[0])


class Smoother:
    """Fits any quantity that is sampled at these positions. `ripple` holds functions to fit along and leave out."""

    def __init__(self, knots: Knots, positions: np.ndarray, ripple: np.ndarray | None = None) -> None:
        self.knots, self.basis = knots, knots.basis(positions)
        self.ripple = np.empty((len(positions), 0)) if ripple is None else scipy.linalg.orth(ripple)
        self.overlap = self.basis.T @ self.ripple
        normal = (self.basis.T @ self.basis).toarray() - self.overlap @ self.overlap.T
        # In the basis that makes both diagonal, each strength of the penalty costs one division.
        self.shares, self.modes = scipy.linalg.eigh(normal, normal + knots.penalty())

    def __call__(self, values: np.ndarray, least: float = 1e-4) -> np.ndarray:
        """The coefficients, with shape (rows, columns). The penalty's strength is at `least` this."""
        mean = values.mean()
        rest = values - mean - self.ripple @ (self.ripple.T @ (values - mean))
        loads, shares = self.modes.T @ (self.basis.T @ rest), np.clip(self.shares, 0, 1)
        strengths = least * 10 ** np.arange(0, 9, 0.5)[:, None]
        amplitudes = loads / (shares + strengths * (1 - shares))
        misfits = rest @ rest - np.sum(amplitudes * (2 * loads - shares * amplitudes), axis=1)
        freedom = np.maximum(len(values) - 2 * np.sum(shares / (shares + strengths * (1 - shares)), axis=1), 1e-3)
        best = amplitudes[np.argmin(np.abs(misfits) / freedom**2)]  # generalised cross-validation, with a margin
        return (self.modes @ best + mean).reshape(self.knots.rows, self.knots.columns)
