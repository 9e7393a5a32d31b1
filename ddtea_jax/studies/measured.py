"""Measured values, and what a model makes of each."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..circuits.junction import Emission, emission
from ..drives.drive import DriveLike
from ..dynamics.predict import predict
from ..dynamics.trajectory import Trajectory
from ..support.errors import DDTEAError, require
from ..thiele.model import Model, SignOptions
from ..thiele.steady import SteadyState
from .regression import Group, Regression

# Where the data have no errors, the search starts with these shares of the values. The scatter then takes over.
_FIRST_ERRORS = {"frequency": 3e-4, "s": 1e-2, "linewidth": 0.1, "power": 0.1}


def robust_spread(values: np.ndarray) -> float:
    """The standard deviation of Gaussian values, from the median deviation, which a few stray ones do not move."""
    return float(1.4826 * np.median(np.abs(values - np.median(values))))


class Series(NamedTuple):
    """One measured quantity against the current in A or the time in s, beside the fit."""

    name: str
    is_steady: bool
    x: np.ndarray
    field: np.ndarray
    measured: np.ndarray
    error: np.ndarray
    fitted: np.ndarray
    stray: np.ndarray


@dataclasses.dataclass(frozen=True, kw_only=True)
class Measured(abc.ABC):
    """Values with their standard deviations: one number, one for each value, or None to take their scatter."""

    frequency: ArrayLike | None = None
    frequency_error: ArrayLike | None = None
    s: ArrayLike | None = None
    s_error: ArrayLike | None = None
    _quantities: ClassVar[tuple[str, ...]] = ("frequency", "s")
    _is_steady: ClassVar[bool] = False

    @abc.abstractmethod
    def _abscissa(self, area: float) -> np.ndarray:
        """What the values are drawn against: the current in A through this area, or the time in s."""

    @property
    def _field(self) -> ArrayLike | None:
        """Bz in T at each point, where the data give it."""
        return None

    @abc.abstractmethod
    def _predict(self, model: Model, options: SignOptions) -> SteadyState | Emission | Trajectory:
        """Anything with each of the quantities, and a `status`."""

    def _check(self, count: int) -> None:
        if not self._given:
            raise DDTEAError(f"Give measured values of any of {', '.join(self._quantities)}.")
        for name in self._given:
            require(name, getattr(self, name), f"{count} finite values", lambda v: v.shape == (count,))
            if (error := getattr(self, f"{name}_error")) is not None:
                expected = "the positive standard deviation"
                require(f"{name}_error", error, expected, lambda e: (e > 0) & (e.size in (1, count)))

    @property
    def _given(self) -> list[str]:
        return [name for name in self._quantities if getattr(self, name) is not None]

    def _error(self, name: str) -> np.ndarray:
        values, error = np.abs(np.asarray(getattr(self, name), float)), getattr(self, f"{name}_error")
        if error is None:
            error = _FIRST_ERRORS[name] * (
                values.mean() if name in Measured._quantities else values + 1e-3 * values.max()
            )
        return np.broadcast_to(error, values.shape)

    def _residuals(self, model: Model, options: SignOptions) -> tuple[Array, Array]:
        """Over their errors, and whether any point is beyond the valid range."""
        result = self._predict(model, options)
        scaled = [
            (getattr(result, name) - jnp.asarray(getattr(self, name))) / self._error(name) for name in self._given
        ]
        # Just above the threshold the theory has no linewidth.
        scaled = [
            jnp.nan_to_num(values) if name == "linewidth" else values
            for name, values in zip(self._given, scaled, strict=True)
        ]
        return jnp.concatenate(scaled), jnp.any(result.status != 0)


@dataclasses.dataclass(frozen=True)
class SteadyData(Measured):
    """Any of f(J) in Hz, s(J), the linewidth in Hz and the power in W, at constant current densities in A/m².

    Each may have its `_error`, one standard deviation. Without one, its scatter about the fit stands for it.

    Attributes:
        field: Bz in T at each point, for a family.
        temperature, load: in K and Ω, as in `emission`.
    """

    current: ArrayLike
    _: dataclasses.KW_ONLY
    linewidth: ArrayLike | None = None
    linewidth_error: ArrayLike | None = None
    power: ArrayLike | None = None
    power_error: ArrayLike | None = None
    field: ArrayLike | None = None
    temperature: float = 300.0
    load: float = 50.0
    _quantities = ("frequency", "s", "linewidth", "power")
    _is_steady = True

    def __post_init__(self) -> None:
        self._check(count := np.size(self.current))
        if self.field is not None:
            require("field", self.field, "in tesla: one value, or one for each point", lambda b: b.size in (1, count))

    def _abscissa(self, area: float) -> np.ndarray:
        return np.multiply(self.current, area)

    @property
    def _field(self) -> ArrayLike | None:
        return self.field

    def _predict(self, model: Model, options: SignOptions) -> SteadyState | Emission:
        if self.linewidth is None and self.power is None:
            return model.steady_state(self.current, **options)
        if options.get("oersted") not in (None, model.device.oersted):
            raise DDTEAError("The linewidth and the power are those with the device's own `oersted`. Leave that out.")
        polarity, chirality = options.get("polarity"), options.get("chirality")
        return emission(
            model, self.current, temperature=self.temperature, load=self.load, polarity=polarity, chirality=chirality
        )


@dataclasses.dataclass(frozen=True)
class TraceData(Measured):
    """f(t) in Hz, s(t) or both, under a known drive that starts from the orbit `s0` at `t[0]`."""

    drive: DriveLike
    t: ArrayLike
    s0: float

    def __post_init__(self) -> None:
        self._check(np.size(self.t))

    def _abscissa(self, area: float) -> np.ndarray:
        return np.asarray(self.t)

    def _predict(self, model: Model, options: SignOptions) -> Trajectory:
        return predict(model, self.drive, self.t, s0=self.s0, **options)


def groups_of(sets: Sequence[Measured]) -> list[Group]:
    return [Group(np.size(getattr(one, n)), getattr(one, f"{n}_error") is not None) for one in sets for n in one._given]


def series_of(sets: Sequence[Measured], fit: Regression, area: float) -> tuple[Series, ...]:
    ends = np.cumsum([group.size for group in groups_of(sets)])[:-1]
    parts = zip(*(np.split(values, ends) for values in (fit.residuals, fit.scales, fit.stray)), strict=True)
    found = []
    quantities = [(data, name) for data in sets for name in data._given]
    for (data, name), (residuals, scales, stray) in zip(quantities, parts, strict=True):
        x = data._abscissa(area)
        field = np.broadcast_to(0.0 if data._field is None else data._field, x.shape)
        measured, error = np.asarray(getattr(data, name), float), data._error(name)
        fitted = measured + residuals * error
        found.append(Series(name, data._is_steady, x, field, measured, error * scales, fitted, stray))
    return tuple(found)
