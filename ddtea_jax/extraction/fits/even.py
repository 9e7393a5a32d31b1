"""Least squares for even polynomials in s."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...bases.polynomial import EvenPolynomial
from ..projection.samples import Samples

Values = Float[np.ndarray, " points"]

_REWEIGHTINGS = 2
_CAUCHY_SCALE = 4  # times the median miss, beyond which a sample counts as an outlier
_MOST_RIPPLES_WITHOUT_NOISE = 3  # only a run's samples have more functions of ripple, and only they have outliers
_CUTOFF = 1e-10  # of the singular values


class Fitted(NamedTuple):
    polynomial: EvenPolynomial
    r_squared: float


def _robust_weights(matrix: np.ndarray, target: Values) -> Values:
    """Cauchy's. The normal equations are quick, and exact enough for weights."""
    weights = np.ones(len(target))
    for _ in range(_REWEIGHTINGS):
        weighted = matrix.T * weights**2
        coefficients, *_ = np.linalg.lstsq(weighted @ matrix, weighted @ target, rcond=1e-15)
        misses = np.abs(target - matrix @ coefficients)
        scale = _CAUCHY_SCALE * np.median(misses) + np.finfo(float).tiny
        weights = 1 / np.hypot(1, misses / scale)
    return weights


def fit_even(samples: Samples, y: Values, order: int, *, power: int = 0, at_centre: float | None = None) -> Fitted:
    """y = s^power c(s), where c is even, and may have a given value `at_centre`.

    A coefficient whose definition divides by s is fitted times s, because its samples near the centre are noise.
    A run's first turns hold outliers, which would bend the fit just where small orbits need it, so they are weighted.
    """
    s = np.hypot(*samples.q.T)
    powers = s[:, None] ** (np.arange(0, order + 1, 2) + power)
    given = [] if at_centre is None else [at_centre]
    target = y - powers[:, : len(given)] @ given
    matrix = np.hstack([powers[:, len(given) :], samples.ripple])

    has_outliers = samples.ripple.shape[1] > _MOST_RIPPLES_WITHOUT_NOISE and target.any()
    weights = _robust_weights(matrix, target) if has_outliers else np.ones(len(y))
    free, *_ = np.linalg.lstsq(matrix * weights[:, None], target * weights, rcond=_CUTOFF)
    coefficients = np.append(given, free)[: powers.shape[1]]

    misfit = np.sum((y - powers @ coefficients) ** 2)
    spread = np.sum((y - y.mean()) ** 2)
    return Fitted(EvenPolynomial(coefficients), float(1 - misfit / spread) if spread else 1.0)


def fit_pair(samples: Samples, radial: Values, azimuthal: Values, order: int, power: int = 0) -> tuple[Fitted, Fitted]:
    """Two components that by symmetry are equal at the centre."""
    mean = fit_even(samples, (radial + azimuthal) / 2, order, power=power)
    at_centre = float(mean.polynomial(0))
    along_r, along_phi = (fit_even(samples, y, order, power=power, at_centre=at_centre) for y in (radial, azimuthal))
    return along_r, along_phi
