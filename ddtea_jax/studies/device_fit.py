"""Fitting a device's own numbers, such as Ms and the anisotropy, to measured frequencies."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..support.arrays import Floats
from ..support.errors import DDTEAError, require, require_choice, require_kind, warn
from ..thiele.family import Family
from .calibration import Calibration, warn_of_strays
from .measured import SteadyData, groups_of, series_of
from .regression import least_squares


def fit_device(family: Family, data: SteadyData, *, iterations: int = 60, **known: ArrayLike) -> Calibration:
    """Fit a family's parameters to steady orbits by least squares, within its ranges.

    Args:
        data: the measured points. Their current densities are fixed, whatever radius is fitted.
        known: the parameters that are not to be fitted: one value, or one for each point, as for the field of a map.

    Returns:
        A `Calibration`, whose `covariance` is that of the values themselves. Its model is at the known values' means.

    Example:
        >>> fit = dd.fit_device(family, data, bias_field=fields)  # doctest: +SKIP
    """
    require_kind("family", family, Family)
    if not isinstance(data, SteadyData):
        raise DDTEAError(f"data must be a SteadyData, but got a {type(data).__name__}.")
    known = known if data.field is None else {"bias_field": data.field} | known
    for name, value in known.items():
        require_choice("parameter of this family", name, family.ranges)
        require(name, value, "one value, or one for each point", lambda v: v.size in (1, np.size(data.current)))
    if not (names := [name for name in family.ranges if name not in known]):
        raise DDTEAError("Every parameter of the family is known, so there is nothing to fit. Leave one out.")
    low, high = np.array([family.ranges[name] for name in names]).T
    family(**dict(zip(names, low, strict=True)), **known)  # checks the known values

    family, data, known = copy.deepcopy((family, data, known))  # as in `calibrate`

    def values_of(x: Floats) -> Floats:
        return (low + high) / 2 + (high - low) / 2 * jnp.tanh(x)

    def residuals(x: Array) -> tuple[Array, Array]:
        return data._residuals(family(**dict(zip(names, values_of(x), strict=True)), **known), {})

    with jax.enable_x64(True):
        fit = least_squares(residuals, groups_of([data]), np.zeros((1, len(names))), iterations)
        best, covariance = fit.x, fit.covariance
        values, slopes = np.asarray(values_of(best)), (high - low) / 2 / np.cosh(best) ** 2
        fitted = dict(zip(names, values.tolist(), strict=True))
        model = jax.device_get(family(**fitted, **{name: np.mean(value) for name, value in known.items()}))
    covariance *= np.outer(slopes, slopes)
    errors = np.sqrt(np.diag(covariance))
    loose = tuple(name for name, error, slope in zip(names, errors, slopes, strict=True) if error > 0.5 * slope)
    chi_squared, freedom = fit.reduced_chi_squared(groups_of([data]))
    warn_of_strays(series := series_of([data], fit, float(model.device.area)))
    if loose:
        warn(f"The data do not determine {' and '.join(loose)} within the family's range. Add points at other fields.")
    if np.abs(best).max() > 2 or not fit.converged or chi_squared > 1 + 8 * np.sqrt(2 / freedom):
        warn(f"The fit is poor (χ² per degree of freedom {chi_squared:.3g}), or ends at the family's edge. Widen it.")
    return Calibration(
        model, fitted, dict(zip(names, errors.tolist(), strict=True)), covariance, loose, chi_squared, series
    )
