"""The lines in one spectrum: where they are, and a Lorentzian for each.

    S(f) = floor(f) + Σ (2P/πw) / (1 + 4 (f − f0)²/w²)

A line's tails reach far, so the floor is fitted with it. An analyser's noise is in proportion to S, for which Whittle's
likelihood is the best fit. It is also free of bias under any other noise with no mean.
"""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from ..io.laboratory.spectra import Spectrum
from .measured import robust_spread

_SIGNIFICANT = 5.5  # standard deviations; noise alone does not reach that in 100,000 points
_MOST_LINES = 12  # in one spectrum
_LEAST_NOISE = 1e-4  # relative; a computed spectrum has none
_FAIR_MISFIT = 0.05  # relative; no measured line is a better Lorentzian
_SCALE_STEP = 3  # between the lengths of the running means under which peaks are sought
_WIDEST_SMOOTHING = 1 / 8  # of the span
_FILLS_THE_SPAN = 1 / 30  # a line wider than this share of it lifts the running median
_NOISE_RATIO = 2.5  # of a fit's residuals to the noise, which chance and a rippled floor do not reach
_BASELINE_POINTS = 60  # a peak is sought above the median of so many smoothed points
_TALLEST_RIPPLE = np.log(4)  # 6 dB, which standing waves in a cable do not reach
_UNLIKE = 10  # the ratio of two widths beyond which smoothing cannot have made one of the other
_FLOOR_WIDTHS = 12  # a fit spans at least this many widths to each side
_FLOOR_POINTS = 25  # and this many points
_MOST_WIDTHS = 50  # and this many, where the floor is even
_SAME_SCATTER = 1.2  # the ratio of two fits' residuals that chance gives
_SPUR_WIDTHS = 2  # a Gaussian filter's image of a spur has fallen by 48 dB there


class Peak(NamedTuple):
    """A first guess of a line: its frequency and full width in Hz, and its height above the floor in W/Hz."""

    frequency: float
    width: float
    height: float

    def is_like(self, other: "Peak", tolerance: float) -> bool:
        """Whether the two may be one. A narrow line on a broad hump is another."""
        narrower, wider = sorted([self.width, other.width])
        return abs(self.frequency - other.frequency) <= tolerance and wider < _UNLIKE * narrower


class Line(NamedTuple):
    """A fitted Lorentzian in Hz and W, with one standard deviation of each value.

    Attributes:
        scatter: the RMS of the relative residuals. It is infinite where the fit failed, and the values are a guess.
    """

    frequency: float
    width: float
    power: float
    frequency_error: float
    width_error: float
    power_error: float
    scatter: float

    @property
    def peak(self) -> Peak:
        return Peak(self.frequency, self.width, 2 * self.power / (np.pi * self.width))


class Trace:
    """A spectrum that is positive throughout. If a background was subtracted from it, a constant is put back."""

    def __init__(self, spectrum: Spectrum) -> None:
        self.f, density = spectrum.frequency, spectrum.density
        self.spacing = float(np.median(np.diff(self.f)))
        if density.min() <= 0:
            margin = 3 * robust_spread(density) or _LEAST_NOISE * np.ptp(density) or 1.0
            density = density - density.min() + margin
        self.density = density
        self.noise = robust_spread(np.log(density) - _running_median(np.log(density), _BASELINE_POINTS))  # relative

    def peaks(self) -> list[Peak]:
        """Those that stand out of the noise, each under the smoothing that shows it best."""
        found: list[tuple[float, Peak]] = []
        scales = (_SCALE_STEP**k for k in itertools.count())
        for points in itertools.takewhile(lambda points: points <= max(_WIDEST_SMOOTHING * len(self.f), 1), scales):
            finer, window = [peak for _, peak in found], points * self.spacing
            found += [(height, peak) for height, peak in self._peaks_over(points) if not _is_blur(peak, finer, window)]
        distinct: list[Peak] = []
        for _, peak in sorted(found, reverse=True):
            if not any(peak.is_like(other, max(peak.width, other.width)) for other in distinct):
                distinct.append(peak)
        return distinct[:_MOST_LINES]

    def _peaks_over(self, points: int) -> list[tuple[float, Peak]]:
        """The peaks of the running mean over so many points, each with its height in standard deviations."""
        level = np.log(self.density)  # on which the noise is even
        smooth = scipy.ndimage.uniform_filter1d(level, points)
        excess = smooth - _running_median(smooth, _BASELINE_POINTS * points)
        scatter = robust_spread(np.diff(level)) / np.sqrt(2 * points)
        noise = max(scatter, robust_spread(excess), _LEAST_NOISE)
        places, properties = scipy.signal.find_peaks(smooth, prominence=_SIGNIFICANT * noise)

        # Half of the height counts on the linear scale.
        linear = np.exp(smooth)
        heights = scipy.signal.peak_prominences(linear, places)[0]
        widths, _, left, right = scipy.signal.peak_widths(linear, places)
        low, high = (np.interp(side, np.arange(len(self.f)), self.f) for side in (left, right))

        # In a narrow span the median climbs the line itself. Its prominence then tells it from a ripple of the floor.
        is_tall = properties["prominences"] > max(_TALLEST_RIPPLE, 2 * _SIGNIFICANT * noise)
        fills_the_span = is_tall & (widths > _FILLS_THE_SPAN * len(self.f)) & (widths < _UNLIKE * points)
        kept = np.flatnonzero((excess[places] > _SIGNIFICANT * noise) | fills_the_span)
        return [(excess[places[k]] / noise, Peak((low[k] + high[k]) / 2, high[k] - low[k], heights[k])) for k in kept]

    def line_at(self, peak: Peak, others: Sequence[Peak], spurs: Sequence[Peak] = ()) -> Line:
        """Its Lorentzian, beside the other peaks. One that is narrower, or far broader, counts as a spur."""
        unlike = [other for other in others if not peak.width / 2 < other.width < _UNLIKE * peak.width]
        others, spurs = [other for other in others if other not in unlike], [*spurs, *unlike]
        if not (first := self._fit(peak, others, spurs, _FLOOR_WIDTHS)):
            power = np.pi / 2 * peak.width * peak.height
            return Line(peak.frequency, peak.width, power, self.spacing / 2, peak.width, power, scatter=np.inf)

        # The first fit tells how far the line reaches. More of the floor sharpens it, unless the floor has ripples.
        near = self._fit(first.peak, others, spurs, _FLOOR_WIDTHS) or first
        far = self._fit(first.peak, others, spurs, _MOST_WIDTHS) or near
        is_even = far.scatter < _SAME_SCATTER * near.scatter and abs(far.width - near.width) < near.width_error
        return far if is_even else near

    def is_fitted_by(self, line: Line) -> bool:
        """Whether its residuals are about the noise."""
        return line.scatter < _NOISE_RATIO * self.noise + _FAIR_MISFIT

    def _fit(self, peak: Peak, others: Sequence[Peak], spurs: Sequence[Peak], widths: float) -> Line | None:
        """Any neighbours are fitted with it. A spur need not be a Lorentzian, so its top is left out."""
        widths = max(widths, np.sqrt(peak.height / np.median(self.density)) / 2)  # until it meets the floor
        half_span = max(widths * peak.width, _FLOOR_POINTS * self.spacing)
        others, spurs = (
            [one for one in group if abs(one.frequency - peak.frequency) < 2 * half_span] for group in (others, spurs)
        )
        used = np.abs(self.f - peak.frequency) <= half_span
        for other in others:
            used |= np.abs(self.f - other.frequency) <= 3 * max(other.width, self.spacing)
        for spur in spurs:
            if spur.width < 2 * peak.width:  # a broader one is part of the floor
                used &= np.abs(self.f - spur.frequency) > _SPUR_WIDTHS * spur.width
        if used.sum() < 3 * len(others) + len(spurs) + 10:
            return None
        fit = partial(_lorentzian, self.f[used], self.density[used], [peak, *others], spurs, self.spacing)
        straight, curved = fit(floor_degree=1), fit(floor_degree=2)
        if not (straight and curved):
            return straight or curved

        # A curved floor can pass for a line's tails, so it counts only where the likelihood ratio demands it.
        gain = used.sum() * (straight.scatter**2 - curved.scatter**2)
        return curved if gain > (_SIGNIFICANT * curved.scatter) ** 2 else straight


def _is_blur(peak: Peak, finer: Sequence[Peak], window: float) -> bool:
    """Whether it is only what smoothing over the window makes of a narrower peak."""
    within = [other for other in finer if abs(other.frequency - peak.frequency) < window]
    return peak.width < 2 * window and any(other.width < window / 2 for other in within)


def _running_median(values: np.ndarray, points: int) -> np.ndarray:
    """Over so many points, but at most a third. It serves to find a peak, but it takes in a line's tails."""
    half = max(min(points, len(values) // 3) // 2, 4)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, half, "reflect"), 2 * half + 1)
    nodes = np.arange(0, len(values), half // 4)
    return np.interp(np.arange(len(values)), nodes, np.median(windows[nodes], axis=1))


def _lorentzian(
    f: np.ndarray, density: np.ndarray, peaks: Sequence[Peak], spurs: Sequence[Peak], spacing: float, floor_degree: int
) -> Line | None:
    """The first of the `peaks`, which are fitted together over a polynomial floor and the flanks of the `spurs`."""
    # Frequencies count from the first peak in its widths, and densities in units of their median.
    origin, width_unit, density_unit = peaks[0].frequency, peaks[0].width, np.median(density)
    x, measured = (f - origin) / width_unit, density / density_unit
    rising = (x - x[0]) / np.ptp(x)
    floor = [rising**k * (1 - rising) ** (floor_degree - k) for k in range(floor_degree + 1)]  # Bernstein's basis
    flanks = [spur.width**2 / (spur.width**2 + 4 * (f - spur.frequency) ** 2) for spur in spurs]
    background = np.array([*floor, *(flank / flank.max() for flank in flanks)])
    count = 3 * len(peaks)

    def model(parameters: np.ndarray) -> np.ndarray:
        centre, log_width, log_area = parameters[:count].reshape(-1, 3).T[..., None]
        width, area = np.exp(log_width), np.exp(log_area)
        lines = (2 * area * width / np.pi) / (width**2 + 4 * (x - centre) ** 2)
        return lines.sum(axis=0) + parameters[count:] @ background

    def deviance(parameters: np.ndarray) -> np.ndarray:
        """The sum of its squares is −2 ln L = 2 Σ (r − 1 − ln r), where r is the measured over the model."""
        ratio = measured / model(parameters)
        return np.sign(ratio - 1) * np.sqrt(2 * np.abs(scipy.special.kl_div(1, ratio)))

    start, lower, upper = [], [], []
    narrowest, widest = np.log(spacing / 4 / width_unit), np.log(10 * np.ptp(x))
    for peak in peaks:
        centre, width = (peak.frequency - origin) / width_unit, peak.width / width_unit
        log_area = np.log(np.pi / 2 * width * peak.height / density_unit)
        leeway = width + spacing / width_unit  # or two lines could change places
        start += [centre, np.log(width), log_area]
        lower += [centre - leeway, narrowest, log_area - 30]
        upper += [centre + leeway, widest, log_area + 30]
    start += [np.quantile(measured, 0.2)] * len(background)
    bounds = np.array([lower + [0.0] * len(background), upper + [np.inf] * len(background)])
    fit = scipy.optimize.least_squares(deviance, np.clip(start, *bounds), bounds=bounds, x_scale="jac")
    if not fit.success:
        return None

    # The covariance is (JᵀJ)⁻¹ with J = ∂ ln S/∂θ, times the variance of the relative residuals.
    jacobian = scipy.optimize.approx_fprime(fit.x, lambda parameters: np.log(model(parameters)))
    residuals = measured / model(fit.x) - 1
    variance = residuals @ residuals / (len(x) - len(start)) * _correlation_length(residuals)
    errors = np.sqrt(variance) * np.linalg.norm(np.linalg.pinv(jacobian)[:3], axis=1)
    errors[2] = np.hypot(errors[2], _bias_of_averaging_in_decibels(np.log1p(residuals)))
    frequency = origin + width_unit * fit.x[0]
    width = width_unit * np.exp(fit.x[1])
    power = width_unit * density_unit * np.exp(fit.x[2])
    frequency_error, width_error, power_error = errors * [width_unit, width, power]
    return Line(frequency, width, power, frequency_error, width_error, power_error, float(np.std(residuals)))


def _correlation_length(residuals: np.ndarray) -> float:
    """How many points count as one: 1 + 2 Σ ρₖ, up to the first correlation ρₖ that chance could explain.

    Points within one resolution bandwidth share their noise, and the misfit of another line shape is smooth too.
    """
    products = scipy.signal.correlate(residuals, residuals)[len(residuals) - 1 :]
    correlations = products[1:] / (products[0] or 1.0)
    is_real = np.cumprod(correlations > 2 / np.sqrt(len(residuals)))
    return float(1 + 2 * correlations @ is_real)


def _bias_of_averaging_in_decibels(log_residuals: np.ndarray) -> float:
    """A relative error of the power, from how the analyser averaged its sweeps.

    Averaged as power, noise of the variance σ² in ln S has the third cumulant −σ⁴, and its mean is the truth. Averaged
    in dB it has none, and its mean lies σ²/2 above the curve that the analyser shows.
    """
    deviations = log_residuals - log_residuals.mean()
    variance, third = np.mean(deviations**2), np.mean(deviations**3)
    as_power = np.clip(-third / (variance**2 or 1.0), 0, 1)
    return float((1 - as_power) * variance / 2)
