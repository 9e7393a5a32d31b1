"""Fitting a model's damping, polarisation and stiffness to measurements."""

import abc
import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array, ArrayLike

from ..drives.drive import DriveLike
from ..dynamics.predict import predict
from ..support.errors import DDTEAError, require, require_choice, require_kind, warn
from ..thiele.model import Model

PARAMETERS = ("damping", "spin_polarization", "stiffness")
_UNDETERMINED = 0.2  # a relative error above which a parameter counts as not determined by the data


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Data(abc.ABC):
    """Measured values, each with its standard deviation: one number, or one for each value."""

    frequency: ArrayLike | None = None
    frequency_error: ArrayLike | None = None
    s: ArrayLike | None = None
    s_error: ArrayLike | None = None

    @abc.abstractmethod
    def _predict(self, model: Model, options: dict[str, Any]) -> Any:
        """Anything with `s`, `frequency` and `status`."""

    def _check(self, count: int) -> None:
        if self.frequency is None and self.s is None:
            raise DDTEAError("Give measured values: frequency, s or both.")
        for name in ("frequency", "s"):
            if (values := getattr(self, name)) is not None:
                require(name, values, f"{count} finite values", lambda v: v.shape == (count,))
                require(
                    f"{name}_error",
                    getattr(self, f"{name}_error"),
                    "the positive standard deviation",
                    lambda e: (e > 0) & (e.size in (1, count)),
                )

    def _residuals(self, model: Model, options: dict[str, Any]) -> tuple[Array, Array]:
        result = self._predict(model, options)
        names = [name for name in ("frequency", "s") if getattr(self, name) is not None]
        scaled = [
            (getattr(result, n) - jnp.asarray(getattr(self, n))) / jnp.asarray(getattr(self, f"{n}_error"))
            for n in names
        ]
        return jnp.concatenate(scaled), jnp.any(result.status != 0)


@dataclasses.dataclass(frozen=True)
class SteadyData(_Data):
    """f(J) in Hz, s(J) or both, at constant current densities in A/m²."""

    current: ArrayLike

    def __post_init__(self) -> None:
        self._check(np.size(self.current))

    def _predict(self, model: Model, options: dict[str, Any]) -> Any:
        return model.steady_state(self.current, **options)


@dataclasses.dataclass(frozen=True)
class TraceData(_Data):
    """f(t) in Hz, s(t) or both, under a known drive that starts from the orbit `s0` at `t[0]`."""

    drive: DriveLike
    t: ArrayLike
    s0: float

    def __post_init__(self) -> None:
        self._check(np.size(self.t))

    def _predict(self, model: Model, options: dict[str, Any]) -> Any:
        return predict(model, self.drive, self.t, s0=self.s0, **options)


@dataclasses.dataclass(frozen=True, repr=False)
class Calibration:
    """The fitted model and parameters, with one standard deviation each, and χ² per degree of freedom.

    `covariance` is that of the parameters' logarithms, in the order of `values`. It gives the error of a ratio,
    which the data may fix even where the parameters themselves are `undetermined`.
    """

    model: Model
    values: dict[str, float]
    errors: dict[str, float]
    covariance: np.ndarray
    undetermined: tuple[str, ...]
    reduced_chi_squared: float

    def __repr__(self) -> str:
        lines = [
            f"{name} = {value:.5g} ± {self.errors[name]:.2g}{' (undetermined)' * (name in self.undetermined)}"
            for name, value in self.values.items()
        ]
        return "\n".join([*lines, f"χ² per degree of freedom = {self.reduced_chi_squared:.3g}"])


def least_squares(residuals: Callable[[Array], Array], starts: np.ndarray, iterations: int) -> tuple[np.ndarray, ...]:
    """The best x with its residuals and covariance, by SciPy's trust region from each of some `starts`.

    A weak pull to zero, of one unit, keeps a direction that the data leave free from running away.
    """
    linearise = jax.jit(jax.jacfwd(lambda x: (jnp.append(residuals(x), x),) * 2, has_aux=True))
    at = functools.lru_cache(1)(lambda x: jax.device_get(linearise(np.array(x))))
    problem = {"fun": lambda x: at(tuple(x))[1], "jac": lambda x: at(tuple(x))[0], "x_scale": 0.05}
    fits = [scipy.optimize.least_squares(x0=start, max_nfev=iterations + 1, **problem) for start in starts]
    fit = min(fits, key=lambda fit: fit.cost)
    return fit.x, fit.fun[: -len(fit.x)], np.linalg.inv(fit.jac.T @ fit.jac)


def calibrate(
    model: Model,
    data: SteadyData | TraceData | Sequence[SteadyData | TraceData],
    *,
    parameters: Sequence[str] = PARAMETERS,
    iterations: int = 60,
    polarity: int | None = None,
    chirality: int | None = None,
    oersted: bool | None = None,
) -> Calibration:
    """Fit the arguments of `model.rescaled` to measurements by least squares, in float64.

    Steady orbits fix only the ratio of damping to polarisation; a transient tells the two apart.

    Args:
        parameters: any of "damping", "spin_polarization" and "stiffness".
        iterations: the most steps of the trust-region search.

    Returns:
        A `Calibration`: the fitted `model`, and the parameters' `values` and `errors`.

    Example:
        >>> data = dd.SteadyData([-7e10, -8e10], frequency=[478e6, 508e6], frequency_error=1e6)
        >>> list(dd.calibrate(dd.load_model("paper"), data, parameters=["damping", "stiffness"]).values)
        ['damping', 'stiffness']
    """
    require_kind("model", model, Model)
    options: dict[str, Any] = {"polarity": polarity, "chirality": chirality, "oersted": oersted}
    sets = [data] if isinstance(data, _Data) else list(data)
    parameters = [parameters] if isinstance(parameters, str) else list(dict.fromkeys(parameters))
    if not sets or not parameters or not all(isinstance(one, _Data) for one in sets):
        raise DDTEAError("Give at least one parameter, and data as SteadyData, TraceData or a list of them.")
    for name in parameters:
        require_choice("parameter", name, PARAMETERS)
    start = np.array([getattr(model.device, name, 1.0) for name in parameters], float)

    own, sets = copy.deepcopy((model, sets))  # JAX would fail on the caller's arrays in float32 after tracing them here

    def scaled(logarithms: Any) -> Model:
        return own.rescaled(**dict(zip(parameters, start * jnp.exp(logarithms), strict=True)))

    def evaluate(logarithms: Array) -> tuple[Array, Array]:
        parts, left = zip(*(one._residuals(scaled(logarithms), options) for one in sets), strict=True)
        return jnp.concatenate(parts), jnp.any(jnp.array(left))

    # Below the threshold and beyond the valid range the misfit is flat, so several thresholds are tried.
    factors = np.linspace(-0.75, 0.75, 11) if all(isinstance(one, SteadyData) for one in sets) else [0.0]
    sets_threshold = np.arange(len(start)) == next((i for i, name in enumerate(parameters) if name != "stiffness"), -1)
    with jax.enable_x64(True):
        best, misfit, covariance = least_squares(
            lambda x: evaluate(x)[0], np.outer(factors, sets_threshold), iterations
        )
        left = jax.jit(evaluate)(best)[1]
    values = start * np.exp(best)
    relative = np.sqrt(np.diag(covariance))
    freedom = max(len(misfit) - len(start), 1)
    if "spin_polarization" in parameters and values[parameters.index("spin_polarization")] > 1:
        raise DDTEAError("The data need a spin polarisation above 1. Fit the damping, or check the current's unit.")
    result = Calibration(
        model.rescaled(**dict(zip(parameters, values, strict=True))),
        dict(zip(parameters, values.tolist(), strict=True)),
        dict(zip(parameters, (values * relative).tolist(), strict=True)),
        covariance,
        tuple(name for name, error in zip(parameters, relative, strict=True) if error > _UNDETERMINED),
        float(np.sum(misfit**2) / freedom),
    )
    if result.undetermined:
        verb = "tell apart" if len(result.undetermined) > 1 else "determine"
        warn(
            f"The data cannot {verb} {' and '.join(result.undetermined)}. "
            "Add a time trace, or leave one out of `parameters`."
        )
    beyond = ", with points beyond the valid range" if left else ""
    if left or not result.reduced_chi_squared < 1 + 8 * np.sqrt(2 / freedom):
        warn(
            f"The fit is poor (χ² per degree of freedom {result.reduced_chi_squared:.3g}{beyond}), so its error bars "
            "do not hold. Check the errors and the current's sign, or start nearer with `model.rescaled`."
        )
    return result
