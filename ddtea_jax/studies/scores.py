"""A model's errors against a reference, and the verdict on them."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from ..thiele.status import Status

VERDICTS = ("good", "fair", "poor")
# The largest errors that are good, and that are fair.
_LIMITS_OF_MOTION, _LIMITS_OF_S, _LIMITS_OF_F = (0.1, 0.3), (0.05, 0.2), (0.01, 0.05)
_LIMITS_OF_TIME_LEFT_OUT = 0.0, 0.5


def _percent(share: float) -> str:
    """To two digits, and never as 1e+02."""
    return f"{float(f'{100 * share:.2g}'):g} %"


@dataclasses.dataclass(frozen=True, repr=False)
class Validation:
    """The errors, and the curves behind them.

    Attributes:
        error_s, error_f: the RMSE over the reference's mean absolute value, as fractions. The curves of s and f are
            averaged over one mean gyration period. Where the reference does not circle, they are empty and these NaN.
        status, end_time: how and when the model stopped. It is scored up to then, and its curves are NaN after.
        errors: the RMSE in SI units of each coordinate and observable that the reference has.
        curves: their values in the reference and in the model, at the `times`.
        units: theirs.
        outside_tangents: the share of a run's ∫|ṁ|² dV that lies outside the tangents. It is NaN for a track.
        relative_error: the RMS distance between the two paths, over the RMS swing of the reference's.
    """

    error_s: float
    error_f: float
    status: Status
    end_time: float
    t: np.ndarray
    current: np.ndarray
    reference_s: np.ndarray
    reference_f: np.ndarray
    model_s: np.ndarray
    model_f: np.ndarray
    errors: dict[str, float]
    times: np.ndarray
    curves: dict[str, tuple[np.ndarray, np.ndarray]]
    units: dict[str, str]
    outside_tangents: float
    relative_error: float = np.nan

    @property
    def verdict(self) -> str:
        """One of "good", "fair" and "poor". An oscillator's phase drifts, so it is enough that its s and f are right.

        A model that ends before its reference does is at best fair, and poor if it ends before half of it.
        """

        def grade(error: float, limits: tuple[float, float]) -> int:
            return sum(not error <= limit for limit in limits)

        of_the_path = grade(self.relative_error, _LIMITS_OF_MOTION)
        of_the_orbit = max(grade(self.error_s, _LIMITS_OF_S), grade(self.error_f, _LIMITS_OF_F))
        return VERDICTS[max(min(of_the_path, of_the_orbit), grade(self._time_left_out, _LIMITS_OF_TIME_LEFT_OUT))]

    @property
    def _time_left_out(self) -> float:
        return 0.0 if self.status == Status.OK else (self.times[-1] - self.end_time) / np.ptp(self.times)

    def __repr__(self) -> str:
        early = (
            ""
            if self.status == Status.OK
            else f", scored until it left its valid range at {self.end_time * 1e9:.1f} ns"
        )
        parts = [f"{100 * self.error_s:.3g} % in s", f"{100 * self.error_f:.3g} % in f"]
        if np.isnan(self.error_s):
            parts = [
                f"{error:.3g}{f' {self.units[name]}'.removesuffix(' 1')} in {name}"
                for name, error in self.errors.items()
            ] + [f"which is {_percent(self.relative_error)} of the motion"]
        outside = (
            ""
            if np.isnan(self.outside_tangents)
            else f"; {_percent(self.outside_tangents)} of ṁ lies outside the tangents"
        )
        return f"{', '.join(parts)}{early}{outside}. The agreement is {self.verdict}"


def by_model(results: Validation | Mapping[str, Validation]) -> dict[str, Validation]:
    """Under the models' names. A result that stands alone is the data-driven model's."""
    return {"DD-TEA": results} if isinstance(results, Validation) else dict(results)


def misfit(result: Validation | None) -> float:
    """Its error, over the largest that is good. It is infinite for a model that ends before half of the reference."""
    if result is None or result._time_left_out > _LIMITS_OF_TIME_LEFT_OUT[1]:
        return np.inf
    of_the_orbit = np.maximum(result.error_s / _LIMITS_OF_S[0], result.error_f / _LIMITS_OF_F[0])
    return float(np.nan_to_num(np.fmin(result.relative_error / _LIMITS_OF_MOTION[0], of_the_orbit), nan=np.inf))
