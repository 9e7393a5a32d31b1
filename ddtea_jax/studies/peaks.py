"""From an analyser's spectra to the oscillator's line at each current."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.optimize
import scipy.signal

from ..devices.device import Device
from ..io.laboratory.spectra import Spectrum
from ..support.errors import DDTEAError
from .measured import SteadyData, robust_spread

_SIGNIFICANT = 5.5  # standard deviations of the noise
_MOST_LINES = 12  # in one spectrum


class _Line(NamedTuple):
    """The frequency and the full width in Hz, and the power in W."""

    frequency: float
    width: float
    power: float
    errors: np.ndarray


@dataclasses.dataclass(frozen=True, repr=False)
class Peaks:
    """The line of each spectrum that has one, in SI units, with one standard deviation of each fitted value.

    Attributes:
        linewidth: the full width at half maximum.
        power: the area under the line.
        field: None unless the spectra have one.
        silent: the currents of the spectra that have no line.
        spurs: the frequencies of the lines that do not move with the current.
    """

    current: np.ndarray
    frequency: np.ndarray
    linewidth: np.ndarray
    power: np.ndarray
    frequency_error: np.ndarray
    linewidth_error: np.ndarray
    power_error: np.ndarray
    field: np.ndarray | None
    silent: np.ndarray
    spurs: np.ndarray

    def data(self, device: Device) -> SteadyData:
        """The frequencies, for `calibrate`. Their scatter about the fit then stands for their errors."""
        return SteadyData(device.current_density(self.current), frequency=self.frequency, field=self.field)

    def __repr__(self) -> str:
        spurs = "".join(f", a spur at {f / 1e6:.5g} MHz" for f in self.spurs)
        return f"Peaks({len(self.current)} lines, {len(self.silent)} spectra without one{spurs})"


class _Trace:
    """A spectrum on a scale on which its noise is even: logarithmic, but linear where a background was subtracted."""

    def __init__(self, spectrum: Spectrum) -> None:
        self.f, density = spectrum.frequency, spectrum.density
        self.knee = 1e-3 * density.min() if density.min() > 0 else 3 * robust_spread(density) or density.max() or 1.0
        self.level = self.scaled(density)
        self.floor = scipy.ndimage.median_filter(self.level, max(len(self.f) // 3, 9), mode="reflect")
        self.noise = max(robust_spread(np.diff(self.level)) / 2**0.5, 1e-4)
        self.spacing = float(np.median(np.diff(self.f)))

    def scaled(self, density: np.ndarray) -> np.ndarray:
        return np.arcsinh(density / self.knee)

    def candidates(self) -> list[tuple[float, float]]:
        """The place and the width of each peak that stands out, under the least smoothing that shows it."""
        found: list[tuple[float, float]] = []
        for points in (1, 3, 9, 27):
            excess = scipy.ndimage.uniform_filter1d(self.level - self.floor, points)
            least = _SIGNIFICANT * max(self.noise / points**0.5, robust_spread(excess))
            places = scipy.signal.find_peaks(excess, height=least, prominence=least)[0]
            linear = np.sinh(self.floor + excess) - np.sinh(self.floor)
            for place in places[np.argsort(-excess[places])]:
                half = scipy.ndimage.label(linear >= linear[place] / 2)[0]
                width = np.sum(half == half[place]) * self.spacing
                if all(abs(self.f[place] - f) > max(own, width) + points * self.spacing for f, own in found):
                    found.append((self.f[place], width))
        return found[:_MOST_LINES]

    def fitted(self, guesses: Sequence[tuple[float, float]], masked: np.ndarray) -> _Line | None:
        """The first of some Lorentzians, which are fitted together over the floor near it."""
        centre, width = guesses[0]
        reach = max(12 * width, 25 * self.spacing)
        near = (np.abs(self.f - centre) <= reach) & ~masked
        guesses = [own for own in guesses if abs(own[0] - centre) <= reach]
        if near.sum() < 3 * len(guesses) + 6:
            return None
        f, level, floor = (self.f[near] - centre) / width, self.level[near], self.knee * np.sinh(self.floor[near])
        size = self.knee * np.sinh(level.max())

        def residuals(x: np.ndarray) -> np.ndarray:
            place, broad, area = x[1:].reshape(-1, 3).T[..., None]
            lines = np.exp(area + broad) / (np.exp(2 * broad) + 4 * (f - place) ** 2)
            return (
                self.scaled(floor + x[0] * (np.abs(floor).mean() + self.knee) + size * lines.sum(axis=0)) - level
            ) / self.noise

        start = [
            0.0,
            *(x for own, w in guesses for x in ((own - centre) / width, np.log(w / width), np.log(w / width))),
        ]
        narrowest = [-0.9, *[-np.inf, np.log(self.spacing / width / 4), -30] * len(guesses)]
        fit = scipy.optimize.least_squares(residuals, start, bounds=(narrowest, 30))
        variances = np.diag(np.linalg.pinv(fit.jac.T @ fit.jac))[1:4] * 2 * fit.cost / (len(f) - len(start))
        values = np.array(
            [centre + fit.x[1] * width, width * np.exp(fit.x[2]), np.pi / 2 * size * width * np.exp(fit.x[3])]
        )
        errors = np.sqrt(variances) * [width, values[1], values[2]]
        return (
            _Line(values[0], values[1], values[2], errors)
            if fit.success and errors[0] < values[1] and errors[2] < values[2] / 2
            else None
        )


def _spurs(
    currents: np.ndarray, traces: list[_Trace], found: list[list[tuple[float, float]]]
) -> list[tuple[float, float]]:
    """The peaks that stand at one frequency under a third of the currents, and under at least three."""
    every = np.array([(i, *one) for i, own in zip(currents, found, strict=True) for one in own]).reshape(-1, 3)
    spacing, spurs = max(trace.spacing for trace in traces), list[tuple[float, float]]()
    for _, f, _ in every:
        same = every[np.abs(every[:, 1] - f) <= 0.75 * spacing + every[:, 2] / 6]
        centre, width = np.median(same[:, 1:], axis=0)
        is_new = all(abs(centre - own) > wide + spacing for own, wide in spurs)
        if is_new and len(set(same[:, 0])) >= max(3, len(set(currents)) / 3):
            spurs.append((centre, width))
    return spurs


def _line(trace: _Trace, found: list[tuple[float, float]], spurs: list[tuple[float, float]]) -> _Line | None:
    """The strongest that is neither a spur nor a harmonic. A spur's top is masked, and its flanks are fitted."""
    masked = np.zeros(len(trace.f), bool)
    for f, width in spurs:
        masked |= np.abs(trace.f - f) <= width / 2 + trace.spacing / 2
    moving = [own for own in found if all(abs(own[0] - f) > width / 2 + trace.spacing for f, width in spurs)]
    lines = [
        line for own in moving if (line := trace.fitted([own, *(x for x in (*moving, *spurs) if x != own)], masked))
    ]

    def is_harmonic(line: _Line) -> bool:
        return any(
            abs(line.frequency - n * own.frequency) < line.width + n * own.width for own in lines for n in range(2, 7)
        )

    return max((line for line in lines if not is_harmonic(line)), key=lambda line: line.power, default=None)


def _lone_harmonics(currents: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Where the fundamental was hidden, the line lies at a multiple of its neighbours' frequency."""
    nearest = np.argsort(np.abs(currents[:, None] - currents), axis=1, kind="stable")[:, 1:5]
    if nearest.shape[1] < 2:
        return np.zeros(len(currents), bool)
    ratio = frequencies / np.median(frequencies[nearest], axis=1)
    return (ratio > 1.8) & (np.abs(ratio / np.round(np.maximum(ratio, 1)) - 1) < 0.1)


def find_peaks(spectra: Sequence[Spectrum]) -> Peaks:
    """Fit a Lorentzian to the oscillator's line in each of the spectra that `load_spectra` gives.

    Spectra with no line are left out, as are harmonics, and spurs that stay at one frequency as the current changes.

    Returns:
        The `Peaks`: arrays of the current, the frequency, the linewidth and the power, with their errors.

    Example:
        >>> peaks = dd.find_peaks(dd.load_spectra("spectra"))  # doctest: +SKIP
    """
    if not spectra or not all(isinstance(one, Spectrum) for one in spectra):
        raise DDTEAError("Give the list of spectra that load_spectra returns.")
    currents, traces = np.array([one.current for one in spectra]), [_Trace(one) for one in spectra]
    fields = np.array([np.nan if one.field is None else one.field for one in spectra])
    found = [trace.candidates() for trace in traces]
    spurs = _spurs(currents, traces, found)
    lines = [_line(trace, own, spurs) for trace, own in zip(traces, found, strict=True)]
    table = np.array([np.full(6, np.nan) if line is None else np.hstack(line) for line in lines])
    kept = np.isfinite(table[:, 0])
    for field in np.unique(fields):
        same = np.flatnonzero(kept & np.isclose(fields, field, equal_nan=True))
        kept[same] = ~_lone_harmonics(currents[same], table[same, 0])
    if not kept.any():
        fixed = f" The lines at {', '.join(f'{f / 1e6:.5g}' for f, _ in spurs)} MHz do not move with it." * bool(spurs)
        raise DDTEAError(f"None of the {len(spectra)} spectra has a line that follows the current.{fixed}")
    others: tuple = (
        fields[kept] if np.isfinite(fields).all() else None,
        currents[~kept],
        np.array([f for f, _ in spurs]),
    )
    return Peaks(*(currents[kept], *table[kept].T, *others))
