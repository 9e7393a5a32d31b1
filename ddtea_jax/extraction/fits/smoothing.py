"""Functions through scattered samples: cubic B-splines with a penalty whose strength cross-validation chooses."""

import numpy as np
import scipy.linalg
import scipy.sparse

from ...thiele.bases.splines import Lattice, spline_weights
from ..samples import Points, Smooth

EXACT = 1e-4  # the penalty's strength for samples that have no noise
_RIDGE = 1e-11  # keeps the system regular where the points lie on two lines, and so do not fix a quadratic


class Knots:
    """A lattice that covers some points, and a whole turn of each `periodic` coordinate."""

    def __init__(self, q: Points, spacing: np.ndarray, periodic: np.ndarray | bool = False) -> None:
        self.periodic = periodic = np.broadcast_to(periodic, 2)
        corner = np.where(periodic, -np.pi, q.min(axis=0) - spacing / 2)
        self.intervals = np.ceil(np.where(periodic, 2 * np.pi, q.max(axis=0) - corner + spacing / 2) / spacing).astype(
            int
        )
        self.lattice = Lattice(corner, np.where(periodic, 2 * np.pi / self.intervals, spacing), tuple(periodic))
        self.shape = tuple(self.intervals + 3 * ~periodic)  # of the free coefficients

    def basis(self, q: Points) -> scipy.sparse.csr_array:
        """From the free coefficients to the values at the points."""
        place = (q - self.lattice.corner) / self.lattice.spacing
        place = np.where(self.periodic, place % self.intervals, np.clip(place, 0, self.intervals))
        first = np.minimum(place.astype(int), self.intervals - 1)
        along_x, along_y = spline_weights((place - first).T)
        rows, columns = (first.T[..., None] + np.arange(4)) % np.reshape(self.shape, (2, 1, 1))
        index, weights = rows[:, :, None] * self.shape[1] + columns[:, None], along_x[:, :, None] * along_y[:, None]
        parts = weights.ravel(), index.ravel(), 16 * np.arange(len(q) + 1)
        return scipy.sparse.csr_array(parts, shape=(len(q), np.prod(self.shape)))

    def penalty(self) -> np.ndarray:
        """The sum of all squared third differences, which leaves a quadratic free."""

        def squares(axis: int, order: int) -> np.ndarray:
            unknowns = np.pad(np.eye(self.shape[axis]), ((0, order * self.periodic[axis]), (0, 0)), "wrap")
            return (differences := np.diff(unknowns, order, axis=0)).T @ differences

        return np.sum([n * np.kron(squares(0, k), squares(1, 3 - k)) for k, n in enumerate((1, 3, 3, 1))], 0)

    def stored(self, coefficients: np.ndarray) -> np.ndarray:
        """As a `Lattice` reads them: along a periodic coordinate the first three come again at the end."""
        return np.pad(coefficients, [*((0, 3 * own) for own in self.periodic), (0, 0)], "wrap")

    def function(self, coefficients: np.ndarray, shape: tuple[int, ...]) -> Smooth:
        return lambda q: (self.basis(q) @ coefficients.reshape(np.prod(self.shape), -1)).reshape(-1, *shape)

    def through(self, q: Points, values: np.ndarray) -> Smooth:
        return self.function(Smoother(self, q, np.empty((len(q), 0)))(values, EXACT, searched=False), values.shape[1:])


class Smoother:
    """Fits any quantity that is sampled at these points. `ripple` holds functions to fit along and leave out."""

    def __init__(self, knots: Knots, q: Points, ripple: np.ndarray) -> None:
        self.knots, self.basis = knots, knots.basis(q)
        self.ripple = scipy.linalg.orth(ripple) if ripple.size else ripple
        overlap = self.basis.T @ self.ripple
        normal = (self.basis.T @ self.basis).toarray() - overlap @ overlap.T
        # In the basis that makes both diagonal, each strength of the penalty costs one division.
        self.shares, self.modes = scipy.linalg.eigh(normal, normal + knots.penalty() + _RIDGE * np.eye(len(normal)))

    def __call__(self, values: np.ndarray, least: float, searched: bool = True) -> np.ndarray:
        """The coefficients, with the components last. The penalty's strength is `least`, or `searched` above that."""
        strengths = least * 10 ** np.arange(0, 9 if searched else 0.1, 0.5)[:, None]
        columns = [self._fitted(column, strengths) for column in values.reshape(len(values), -1).T]
        return np.transpose(columns).reshape(*self.knots.shape, -1)

    def _fitted(self, values: np.ndarray, strengths: np.ndarray) -> np.ndarray:
        mean = values.mean()
        rest = values - mean - self.ripple @ (self.ripple.T @ (values - mean))
        loads, shares = self.modes.T @ (self.basis.T @ rest), np.clip(self.shares, 0, 1)
        amplitudes = loads / (shares + strengths * (1 - shares))
        misfits = rest @ rest - np.sum(amplitudes * (2 * loads - shares * amplitudes), axis=1)
        freedom = np.maximum(len(values) - 2 * np.sum(shares / (shares + strengths * (1 - shares)), axis=1), 1e-3)
        best = np.argmin(np.abs(misfits) / freedom**2)  # generalised cross-validation, with a margin
        # That balances bias and noise at a point. Over an orbit the noise averages out, so a hundredth serves better.
        chosen = amplitudes[max(best - 4, 0) if len(values) > len(shares) else best]
        return self.modes @ chosen + mean
