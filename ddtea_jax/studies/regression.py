"""Least squares that stray points do not move."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array

from ..support.compilation import jit_unoptimised_if

_STRAY = 5.0  # standard deviations
_FEWEST = 6  # points of one kind, among which a stray one can be told


class Group(NamedTuple):
    """Some residuals of one kind, which follow each other."""

    size: int
    has_errors: bool


class Regression(NamedTuple):
    """`scales` are the factors on each residual's error: 1 where that was given, and else from the scatter."""

    x: np.ndarray
    residuals: np.ndarray
    covariance: np.ndarray
    scales: np.ndarray
    stray: np.ndarray
    converged: bool
    is_out_of_range: bool

    def reduced_chi_squared(self, groups: Sequence[Group]) -> tuple[float, int]:
        """And its degrees of freedom. It is NaN if no errors were given."""
        counted = ~self.stray & np.repeat([one.has_errors for one in groups], [one.size for one in groups])
        freedom = max(int(counted.sum()) - len(self.x), 1)
        return float(np.sum(self.residuals[counted] ** 2) / freedom) if counted.any() else np.nan, freedom


class _Linearised(NamedTuple):
    jacobian: np.ndarray
    values: np.ndarray
    is_out_of_range: np.ndarray


def least_squares(
    residuals: Callable[[Array], tuple[Array, Array]],
    groups: Sequence[Group],
    starts: np.ndarray,
    iterations: int,
    are_cheap: bool = False,
) -> Regression:
    """By SciPy's trust region, from each of some `starts`. The `residuals` also tell whether x is out of range.

    Cauchy's loss first finds the points that lie far from the rest, and the others are then fitted plainly. A weak
    pull to zero, of one unit, keeps a direction that the data leave free from running away.
    """

    def with_the_pull(x: Array) -> tuple[Array, tuple[Array, Array]]:
        values, is_out_of_range = residuals(x)
        return jnp.append(values, x), (jnp.append(values, x), is_out_of_range)

    linearise = jit_unoptimised_if(lambda _: are_cheap)(jax.jacfwd(with_the_pull, has_aux=True))

    @functools.lru_cache(1)
    def at(x: tuple[float, ...]) -> _Linearised:
        jacobian, others = jax.device_get(linearise(np.array(x)))
        return _Linearised(jacobian, *others)

    count, ends = starts.shape[1], np.cumsum([one.size for one in groups])[:-1]

    def solved(start: np.ndarray, weights: np.ndarray, loss: str = "linear") -> scipy.optimize.OptimizeResult:
        w = np.append(weights, np.ones(count))
        problem = {"fun": lambda x: w * at(tuple(x)).values, "jac": lambda x: w[:, None] * at(tuple(x)).jacobian}
        return scipy.optimize.least_squares(
            x0=start, max_nfev=iterations + 1, x_scale=0.05, loss=loss, f_scale=2.4, **problem
        )

    def by_group(x: np.ndarray) -> list[np.ndarray]:
        return np.split(at(tuple(x)).values[:-count], ends)

    def spreads(x: np.ndarray) -> np.ndarray:
        """Of each group's residuals, but no less than errors that were given."""
        scales = [1.4826 * np.median(np.abs(part)) * (1 + 2 * count / len(part)) for part in by_group(x)]
        return np.concatenate(
            [np.full(one.size, max(s, 1 if one.has_errors else 1e-3)) for s, one in zip(scales, groups, strict=True)]
        )

    ones = np.ones(sum(one.size for one in groups))
    x = min((solved(start, ones, "soft_l1") for start in starts), key=lambda fit: fit.cost).x
    for _ in range(3):
        x = solved(x, 1 / spreads(x), "cauchy").x
    far = np.split(np.abs(np.concatenate(by_group(x))) > _STRAY * spreads(x), ends)
    stray = np.concatenate([flags & (len(flags) >= _FEWEST) & (flags.mean() <= 0.3) for flags in far])
    scales = ones
    for _ in range(1 if all(one.has_errors for one in groups) else 3):
        x = solved(x, ~stray / scales).x
        kept = [part[~flags] for part, flags in zip(by_group(x), np.split(stray, ends), strict=True)]
        scatter = [max(np.linalg.norm(part) / max(len(part) - count / len(groups), 1) ** 0.5, 1e-3) for part in kept]
        scales = np.concatenate(
            [np.full(one.size, 1 if one.has_errors else s) for s, one in zip(scatter, groups, strict=True)]
        )
    fit = solved(x, ~stray / scales)
    covariance, is_out_of_range = np.linalg.inv(fit.jac.T @ fit.jac), bool(at(tuple(fit.x)).is_out_of_range)
    return Regression(fit.x, np.concatenate(by_group(fit.x)), covariance, scales, stray, fit.success, is_out_of_range)
