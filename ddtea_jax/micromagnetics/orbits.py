"""An orbit's radius and frequency, averaged over a turn so that the grid's ripple drops out."""

from typing import NamedTuple

import numpy as np
import scipy

from ..support.arrays import Floats


def unwrapped_phase(t: np.ndarray, z: Floats, omega: float | np.ndarray) -> np.ndarray:
    """The angle of z(t). A guess of its rate `omega` bridges gaps of more than half a turn between rows."""
    guess = scipy.integrate.cumulative_trapezoid(np.broadcast_to(omega, t.shape), t, initial=0)
    return guess + np.unwrap(np.angle(z) - guess)


class Window(NamedTuple):
    """A window of one `period` that slides over the times `t`, wherever it fits."""

    t: np.ndarray
    period: float

    @property
    def centres(self) -> np.ndarray:
        return self.t[(self.t >= self.t[0] + self.period / 2) & (self.t <= self.t[-1] - self.period / 2)]

    def rate(self, values: np.ndarray) -> np.ndarray:
        """The mean time derivative."""
        before, after = (np.interp(self.centres + side * self.period / 2, self.t, values) for side in (-1, 1))
        return (after - before) / self.period

    def mean(self, values: Floats) -> np.ndarray:
        return self.rate(scipy.integrate.cumulative_trapezoid(values, self.t, initial=0))


def mean_period(t: np.ndarray, phase: np.ndarray) -> float:
    return float(2 * np.pi * (t[-1] - t[0]) / abs(phase[-1] - phase[0]))
