"""From an analyser's spectra to the oscillator's line at each current."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..devices.device import Device
from ..io.laboratory.spectra import Spectrum
from ..support.errors import DDTEAError, warn
from .lines import Line, Peak, Trace
from .measured import SteadyData

_NEARLY_ALL = 0.8  # of the spectra; in the others the oscillator's line may hide a spur
_HIGHEST_HARMONIC = 6
_STEADY = 2  # a spur's power changes by less than this factor
_FAR_STRONGER = 30  # than its fundamental is no oscillator's harmonic
_HUMP = 1 / 20  # no two modes' widths differ by so much
_CUT_OFF = 10  # times the line's height, which at an end of the span is the flank of a stronger one
_BROAD = 1 / 4  # of the span or the frequency; a wider line cannot be told from a hump of the floor


@dataclasses.dataclass(frozen=True, repr=False)
class Peaks:
    """The line of each spectrum that has one, in SI units, with one standard deviation of each fitted value.

    Attributes:
        linewidth: the full width at half maximum.
        power: the area under the line.
        field: None unless any of the spectra has one.
        silent: the currents of the spectra that have no line.
        spurs: the frequencies of the lines that do not move with the current, to the nearest point.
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


class _Stationary(NamedTuple):
    """Lines that stand at about one frequency under several currents, by the number of their spectrum."""

    peak: Peak
    lines: dict[int, Line]


def _lines_in(trace: Trace, peaks: list[Peak], spurs: Sequence[Peak] = ()) -> list[Line]:
    """A line for each of the `peaks` that is no spur."""
    moving = [peak for peak in peaks if not any(peak.is_like(spur, spur.width / 2 + trace.spacing) for spur in spurs)]
    return [trace.line_at(peak, [other for other in moving if other != peak], spurs) for peak in moving]


def _is_resolved(line: Line, spacing: float) -> bool:
    return line.width > 2 * spacing


def _is_lorentzian(trace: Trace, line: Line) -> bool:
    """Unlike a spur, which has the shape of the analyser's filter."""
    return _is_resolved(line, trace.spacing) and trace.is_fitted_by(line)


def _is_broad(trace: Trace, line: Line) -> bool:
    return line.width > _BROAD * min(np.ptp(trace.f), line.frequency)


def _is_hump(trace: Trace, line: Line, lines: list[Line]) -> bool:
    """Whether it is rather part of the floor: it is that broad, or a far narrower Lorentzian towers over it."""
    narrow = [other for other in lines if other.width < _HUMP * line.width and _is_lorentzian(trace, other)]
    return _is_broad(trace, line) or any(other.peak.height > line.peak.height for other in narrow)


def _is_harmonic_of(fundamental: Line, line: Line) -> bool:
    order = round(line.frequency / fundamental.frequency)
    detuning = abs(line.frequency - order * fundamental.frequency)
    is_as_wide = line.width > fundamental.width / 2  # phase noise widens a harmonic
    return is_as_wide and 2 <= order <= _HIGHEST_HARMONIC and detuning < line.width + order * fundamental.width


def _stationary(
    currents: np.ndarray, peaks: list[list[Peak]], lines: list[list[Line]], spacing: float
) -> list[_Stationary]:
    """Those under a third of the currents, and under at least three. Each of the `lines` is the fit of a peak."""

    def near(line: Line) -> dict[int, Line]:
        tolerance = 0.75 * spacing + line.width / 6
        return {
            k: one
            for k, at_one_current in enumerate(lines)
            for one in at_one_current
            if one.peak.is_like(line.peak, tolerance)
        }

    found: list[_Stationary] = []
    for group in sorted((near(line) for at_one_current in lines for line in at_one_current), key=len, reverse=True):
        frequency = np.median([line.frequency for line in group.values()])
        _, width, height = np.median([peaks[k][lines[k].index(line)] for k, line in group.items()], axis=0)
        peak = Peak(float(frequency), width, height)  # the width as it is seen, because a spur is no Lorentzian
        is_new = not any(peak.is_like(one.peak, one.peak.width + spacing) for one in found)
        if is_new and len(set(currents[list(group)])) >= max(3, len(set(currents)) / 3):
            found.append(_Stationary(peak, group))
    return found


def _spurs(currents: np.ndarray, traces: list[Trace], peaks: list[list[Peak]], lines: list[list[Line]]) -> list[Peak]:
    """The stationary lines that are not the oscillator's, whose f(I) may have a flat top.

    A spur is in nearly every spectrum at the very same frequency. Or else it stands beside a line that moves, and is
    itself no Lorentzian that changes with the current.
    """
    spacing = max(trace.spacing for trace in traces)
    stationary = _stationary(currents, peaks, lines, spacing)
    resting = {line for one in stationary for line in one.lines.values()}

    def count_at_one_frequency(one: _Stationary) -> int:
        def tolerance(line: Line) -> float:
            return 4 * line.frequency_error + line.width / 50 if _is_resolved(line, spacing) else 0.75 * spacing

        return sum(abs(line.frequency - one.peak.frequency) <= tolerance(line) for line in one.lines.values())

    def ignores_the_current(one: _Stationary) -> bool:
        covering = sum(trace.f[0] < one.peak.frequency < trace.f[-1] for trace in traces)
        return count_at_one_frequency(one) >= _NEARLY_ALL * covering

    def is_the_oscillators(one: _Stationary) -> bool:
        lorentzians = sum(_is_lorentzian(traces[k], line) for k, line in one.lines.items())
        powers, most = [line.power for line in one.lines.values()], _NEARLY_ALL * len(one.lines)
        changes = count_at_one_frequency(one) < most or max(powers) > _STEADY * min(powers)
        return changes and lorentzians >= most

    def stands_beside_a_moving_line(one: _Stationary) -> bool:
        def has_a_neighbour(number: int, line: Line) -> bool:
            moving = [other for other in lines[number] if other not in resting]
            return any(not _is_harmonic_of(line, other) and other.width >= line.width / 2 for other in moving)

        return 2 * sum(has_a_neighbour(*pair) for pair in one.lines.items()) >= len(one.lines)

    return [
        one.peak
        for one in stationary
        if ignores_the_current(one) or (stands_beside_a_moving_line(one) and not is_the_oscillators(one))
    ]


def _strongest(trace: Trace, lines: list[Line]) -> Line | None:
    """Of those that are no harmonics, and if possible no humps."""
    lines = [line for line in lines if not _is_hump(trace, line, lines)] or lines
    fundamentals = [line for line in lines if not any(_is_harmonic_of(other, line) for other in lines)]
    return max(fundamentals, key=lambda line: line.power, default=None)


def _doubt(trace: Trace, chosen: Line, everything: list[Line]) -> str | None:
    """A sentence with a gap for the currents, if the chosen line is not surely the oscillator's."""
    if _is_broad(trace, chosen):
        return "The line at {} mA is so broad that it may be a hump of the floor. See the figure."
    if not trace.is_fitted_by(chosen):
        return (
            "No Lorentzian fits the line at {} mA, so its width and its power may be far off. Measure it with a "
            "narrower resolution bandwidth, and with more points."
        )
    lines = [line for line in everything if _is_lorentzian(trace, line) and not _is_hump(trace, line, everything)]
    if any(line.power > _FAR_STRONGER * chosen.power for line in lines):
        return "At {} mA a far stronger line is left out, as a spur or a harmonic. See the figure."
    starts_near_zero = trace.f[0] < trace.f[-1] / 5  # where 1/f noise rises
    ends = trace.density[-1:] if starts_near_zero else trace.density[[0, -1]]
    if ends.max() > _CUT_OFF * (chosen.peak.height + np.median(trace.density)):
        return "At {} mA a stronger line seems to lie at an end of the span, and is left out. Widen the span."
    return None


def _lone_harmonics(currents: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Where the fundamental was hidden, the line lies at a multiple of its neighbours' frequency."""
    nearest = np.argsort(np.abs(currents[:, None] - currents), axis=1, kind="stable")[:, 1:5]
    if nearest.shape[1] < 2:
        return np.zeros(len(currents), bool)
    ratio = frequencies / np.median(frequencies[nearest], axis=1)
    return (ratio > 1.8) & (np.abs(ratio / np.round(np.maximum(ratio, 1)) - 1) < 0.1)


def find_peaks(spectra: Sequence[Spectrum]) -> Peaks:
    """Fit a Lorentzian and a floor to the oscillator's line in each of the spectra that `load_spectra` gives.

    Spectra with no line are left out, as are harmonics, and spurs that stay at one frequency as the current changes.

    Returns:
        The `Peaks`: arrays of the current, the frequency, the linewidth and the power, with their errors.

    Example:
        >>> peaks = dd.find_peaks(dd.load_spectra("spectra"))  # doctest: +SKIP
    """
    if not spectra or not all(isinstance(one, Spectrum) for one in spectra):
        raise DDTEAError("Give the list of spectra that load_spectra returns.")
    currents = np.array([one.current for one in spectra])
    fields = np.array([np.nan if one.field is None else one.field for one in spectra])
    traces = [Trace(one) for one in spectra]
    peaks = [trace.peaks() for trace in traces]
    lines = everything = [_lines_in(*pair) for pair in zip(traces, peaks, strict=True)]
    if spurs := _spurs(currents, traces, peaks, lines):
        lines = [_lines_in(*pair, spurs) for pair in zip(traces, peaks, strict=True)]

    chosen = [_strongest(*pair) for pair in zip(traces, lines, strict=True)]
    table = np.array([line or [np.nan] * len(Line._fields) for line in chosen])
    kept = np.isfinite(table[:, 0])
    for field in np.unique(fields):
        same = np.flatnonzero(kept & np.isclose(fields, field, equal_nan=True))
        kept[same] = ~_lone_harmonics(currents[same], table[same, 0])
    points = np.concatenate([trace.f for trace in traces])
    spur_frequencies = np.sort([points[np.argmin(np.abs(points - spur.frequency))] for spur in spurs])
    if not kept.any():
        listed = ", ".join(f"{f / 1e6:.5g}" for f in spur_frequencies)
        fixed = f" The lines at {listed} MHz do not move with it." if spurs else ""
        raise DDTEAError(f"None of the {len(spectra)} spectra has a line that follows the current.{fixed}")
    doubts = {k: _doubt(traces[k], line, everything[k]) for k, line in enumerate(chosen) if line and kept[k]}
    for sentence in filter(None, dict.fromkeys(doubts.values())):
        warn(sentence.format(", ".join(f"{currents[k] * 1e3:g}" for k, doubt in doubts.items() if doubt == sentence)))
    frequency, width, power, frequency_error, width_error, power_error, _ = table[kept].T
    return Peaks(
        current=currents[kept],
        frequency=frequency,
        linewidth=width,
        power=power,
        frequency_error=frequency_error,
        linewidth_error=width_error,
        power_error=power_error,
        field=fields[kept] if np.isfinite(fields).any() else None,
        silent=currents[~kept],
        spurs=spur_frequencies,
    )
