"""Functions through scattered samples: cubic B-splines with a penalty whose strength cross-validation chooses."""

import numpy as np
import scipy.linalg
import scipy.sparse

from ...thiele.bases.splines import Lattice, spline_weights
from ..samples import Points


class Knots:
    """A lattice that covers some points."""

    def __init__(self, q: Points, spacing: np.ndarray) -> None:
        self.lattice = Lattice(q.min(axis=0) - spacing / 2, spacing)
        self.shape = tuple(np.ceil((q.max(axis=0) - self.lattice.corner) / spacing + 0.5).astype(int) + 3)

    def basis(self, q: Points) -> scipy.sparse.csr_array:
        """From the coefficients to the values at the points."""
        place = np.clip((q - self.lattice.corner) / self.lattice.spacing, 0, np.subtract(self.shape, 3))
        first = np.minimum(place.astype(int), np.subtract(self.shape, 4))
        along_x, along_y = spline_weights((place - first).T)
        rows, columns = first.T[..., None] + np.arange(4)
        index, weights = rows[:, :, None] * self.shape[1] + columns[:, None], along_x[:, :, None] * along_y[:, None]
        parts = weights.ravel(), index.ravel(), 16 * np.arange(len(q) + 1)
        return scipy.sparse.csr_array(parts, shape=(len(q), np.prod(self.shape)))

    def penalty(self) -> np.ndarray:
        """The sum of all squared third differences, which leaves a quadratic free."""

        def squares(count: int, order: int) -> np.ndarray:
            return (differences := np.diff(np.eye(count), order, axis=0)).T @ differences

        rows, columns = self.shape
        return np.sum([n * np.kron(squares(rows, k), squares(columns, 3 - k)) for k, n in enumerate((1, 3, 3, 1))], 0)


class Smoother:
    """Fits any quantity that is sampled at these points. `ripple` holds functions to fit along and leave out."""

    def __init__(self, knots: Knots, q: Points, ripple: np.ndarray) -> None:
        self.knots, self.basis = knots, knots.basis(q)
        self.ripple = scipy.linalg.orth(ripple) if ripple.size else ripple
        overlap = self.basis.T @ self.ripple
        normal = (self.basis.T @ self.basis).toarray() - overlap @ overlap.T
        # In the basis that makes both diagonal, each strength of the penalty costs one division.
        self.shares, self.modes = scipy.linalg.eigh(normal, normal + knots.penalty())

    def __call__(self, values: np.ndarray, least: float) -> np.ndarray:
        """The coefficients, with the components last. The penalty's strength is at `least` this."""
        columns = [self._fitted(column, least) for column in values.reshape(len(values), -1).T]
        return np.transpose(columns).reshape(*self.knots.shape, -1)

    def _fitted(self, values: np.ndarray, least: float) -> np.ndarray:
        mean = values.mean()
        rest = values - mean - self.ripple @ (self.ripple.T @ (values - mean))
        loads, shares = self.modes.T @ (self.basis.T @ rest), np.clip(self.shares, 0, 1)
        strengths = least * 10 ** np.arange(0, 9, 0.5)[:, None]
        amplitudes = loads / (shares + strengths * (1 - shares))
        misfits = rest @ rest - np.sum(amplitudes * (2 * loads - shares * amplitudes), axis=1)
        freedom = np.maximum(len(values) - 2 * np.sum(shares / (shares + strengths * (1 - shares)), axis=1), 1e-3)
        best = np.argmin(np.abs(misfits) / freedom**2)  # generalised cross-validation, with a margin
        # That balances bias and noise at a point. Over an orbit the noise averages out, so a hundredth serves better.
        chosen = amplitudes[max(best - 4, 0) if len(values) > len(shares) else best]
        return self.modes @ chosen + mean
