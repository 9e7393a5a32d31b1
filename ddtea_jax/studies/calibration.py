"""Fitting a model's damping, polarisation and stiffness to measurements."""

import copy
import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..support.errors import DDTEAError, require_choice, require_kind, warn
from ..thiele.changes import with_signs
from ..thiele.family import Family
from ..thiele.model import Model, SignOptions, is_cheap
from .measured import Measured, Series, SteadyData, TraceData, groups_of, series_of
from .regression import least_squares

PARAMETERS = ("damping", "spin_polarization", "stiffness")
_FEW_POINTS = 32  # whose hundreds of evaluations take less time than it would to optimise their code
_UNDETERMINED = 0.2  # a relative error above which a parameter counts as not determined by the data


@dataclasses.dataclass(frozen=True, repr=False)
class Calibration:
    """The fitted model and parameters, with one standard deviation each, and χ² per degree of freedom.

    `covariance` is that of the parameters' logarithms, in the order of `values`. It gives the error of a ratio,
    which the data may fix even where the parameters themselves are `undetermined`.

    Attributes:
        model: a family, if a family was fitted.
        reduced_chi_squared: NaN where the data had no errors.
        series: each measured quantity's `measured` and `fitted` values, and which of them are `stray` and left out.
    """

    model: Model | Family
    values: dict[str, float]
    errors: dict[str, float]
    covariance: np.ndarray
    undetermined: tuple[str, ...]
    reduced_chi_squared: float
    series: tuple[Series, ...] = ()

    def __repr__(self) -> str:
        lines = [
            f"{name} = {value:.5g} ± {self.errors[name]:.2g}{' (undetermined)' * (name in self.undetermined)}"
            for name, value in self.values.items()
        ]
        if np.isnan(self.reduced_chi_squared):
            return "\n".join([*lines, "The data have no errors, so these come from their scatter about the fit."])
        return "\n".join([*lines, f"χ² per degree of freedom = {self.reduced_chi_squared:.3g}"])


def warn_of_strays(series: Sequence[Series]) -> None:
    for one in series:
        if one.stray.any():
            places = (f"{x * 1e3:.5g} mA" if one.is_steady else f"{x * 1e9:.5g} ns" for x in one.x[one.stray])
            offsets = np.abs(one.measured - one.fitted)[one.stray] / one.error[one.stray]
            named = ", ".join(f"at {place} by {offset:.0f} σ" for place, offset in zip(places, offsets, strict=True))
            warn(f"Stray points are left out of the fit. The {one.name} is off {named}.")


def _at_the_fields(model: Model | Family, data: Measured) -> Model:
    field = data._field
    if isinstance(model, Family):
        if field is None or list(model.ranges) != ["bias_field"]:
            raise DDTEAError("A family must be over the bias field alone, and its data need each point's field.")
        return model(bias_field=np.asarray(field, float))
    if field is not None and not np.allclose(field, model.device.bias_field[2], rtol=0.02, atol=1e-3):
        raise DDTEAError("The data have another field than the model's. Calibrate a family over the bias field.")
    return model


def calibrate(
    model: Model | Family,
    data: SteadyData | TraceData | Sequence[SteadyData | TraceData],
    *,
    parameters: Sequence[str] = PARAMETERS,
    iterations: int = 60,
    polarity: int | None = None,
    chirality: int | None = None,
    oersted: bool | None = None,
) -> Calibration:
    """Fit the arguments of `model.rescaled` to measurements by least squares, in float64.

    Steady orbits fix only the ratio of damping to polarisation; a transient tells the two apart, as does the
    linewidth. A point that lies far from the rest is left out, with a warning that names it.

    Args:
        model: or a family over the bias field, for data at several fields.
        parameters: any of "damping", "spin_polarization" and "stiffness".
        iterations: the most steps of the trust-region search.

    Returns:
        A `Calibration`: the fitted `model`, and the parameters' `values` and `errors`.

    Example:
        >>> data = dd.SteadyData([-4e10, -7e10, -8e10], frequency=[450e6, 478e6, 507e6], frequency_error=1e6)
        >>> list(dd.calibrate(dd.load_model("paper"), data, parameters=["damping", "stiffness"]).values)
        ['damping', 'stiffness']
    """
    require_kind("model", model, Model, Family)
    options: SignOptions = {"polarity": polarity, "chirality": chirality, "oersted": oersted}
    sets = [data] if isinstance(data, Measured) else list(data)
    parameters = [parameters] if isinstance(parameters, str) else list(dict.fromkeys(parameters))
    if not sets or not parameters or not all(isinstance(one, Measured) for one in sets):
        raise DDTEAError("Give at least one parameter, and data as SteadyData, TraceData or a list of them.")
    for name in parameters:
        require_choice("parameter", name, PARAMETERS)
    members = model.members if isinstance(model, Family) else (model,)
    start = np.array([getattr(members[0].device, name, 1.0) for name in parameters], float)
    with jax.enable_x64(True):  # on copies: JAX would fail on the caller's arrays in float32 after tracing them here
        copied, sets = copy.deepcopy((model, sets))
        models, groups = [_at_the_fields(copied, one) for one in sets], groups_of(sets)

    def evaluate(logarithms: Array) -> tuple[Array, Array]:
        values = dict(zip(parameters, start * jnp.exp(logarithms), strict=True))
        found = (one._residuals(at.rescaled(**values), options) for one, at in zip(sets, models, strict=True))
        parts, left = zip(*found, strict=True)
        return jnp.concatenate(parts), jnp.any(jnp.array(left))

    # Below the threshold and beyond the valid range the misfit is flat, so several thresholds are tried.
    are_steady = all(one._is_steady for one in sets)
    factors = np.linspace(-0.75, 0.75, 11) if are_steady else [0.0]
    sets_threshold = np.arange(len(start)) == next((i for i, name in enumerate(parameters) if name != "stiffness"), -1)
    starts = np.unique(np.outer(factors, sets_threshold), axis=0)
    are_cheap = are_steady and is_cheap(members[0]) and sum(one.size for one in groups) <= _FEW_POINTS
    with jax.enable_x64(True):
        fit = least_squares(evaluate, groups, starts, iterations, are_cheap)
    left = fit.is_out_of_range
    values, relative = start * np.exp(fit.x), np.sqrt(np.diag(fit.covariance))
    (chi_squared, freedom), series = fit.reduced_chi_squared(groups), series_of(sets, fit, members[0].device.area)
    if "spin_polarization" in parameters and values[parameters.index("spin_polarization")] > 1:
        raise DDTEAError("The data need a spin polarisation above 1. Fit the damping, or check the current's unit.")
    fitted = [
        with_signs(one.rescaled(**dict(zip(parameters, values, strict=True))), polarity, chirality) for one in members
    ]
    result = Calibration(
        dataclasses.replace(model, members=tuple(fitted)) if isinstance(model, Family) else fitted[0],
        dict(zip(parameters, values.tolist(), strict=True)),
        dict(zip(parameters, (values * relative).tolist(), strict=True)),
        fit.covariance,
        tuple(name for name, error in zip(parameters, relative, strict=True) if error > _UNDETERMINED),
        chi_squared,
        series,
    )
    warn_of_strays(series)
    if result.undetermined:
        verb = "tell apart" if len(result.undetermined) > 1 else "determine"
        warn(
            f"The data cannot {verb} {' and '.join(result.undetermined)}. "
            "Add a time trace, or leave one out of `parameters`."
        )
    beyond = ", with points beyond the valid range" if left else ""
    scatter = max((np.mean(one.error / one.measured) for one in series if one.name == "frequency"), default=0)
    if (
        left
        or not fit.converged
        or chi_squared > 1 + 8 * np.sqrt(2 / freedom)
        or (np.isnan(chi_squared) and scatter > 0.01)
    ):
        measure = (
            f"f scatters by {scatter:.1%}" if np.isnan(chi_squared) else f"χ² per degree of freedom {chi_squared:.3g}"
        )
        warn(
            f"The fit is poor ({measure}{beyond}), so its error bars "
            "do not hold. Check the errors and the current's sign, or start nearer with `model.rescaled`."
        )
    return result
