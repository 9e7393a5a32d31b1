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


def _is_harmonic_of(fundamental: Line, line: Line) -> bool:
    order = round(line.frequency / fundamental.frequency)
    detuning = abs(line.frequency - order * fundamental.frequency)
    return 2 <= order <= _HIGHEST_HARMONIC and detuning < line.width + order * fundamental.width


def _stationary(
    currents: np.ndarray, peaks: list[list[Peak]], lines: list[list[Line]], spacing: float
) -> list[_Stationary]:
    """Those under a third of the currents, and under at least three. Each of the `lines` is the fit of a peak."""

    def near(line: Line) -> dict[int, Line]:
        tolerance = 0.75 * spacing + line.width / 6
        return {k: one for k, own in enumerate(lines) for one in own if one.peak.is_like(line.peak, tolerance)}

    found: list[_Stationary] = []
    for group in sorted((near(line) for own in lines for line in own), key=len, reverse=True):
        frequency = np.median([line.frequency for line in group.values()])
        _, width, height = np.median([peaks[k][lines[k].index(line)] for k, line in group.items()], axis=0)
        peak = Peak(float(frequency), width, height)  # the width as it is seen, because a spur is no Lorentzian
        is_new = not any(peak.is_like(one.peak, one.peak.width + spacing) for one in found)
        if is_new and len(set(currents[list(group)])) >= max(3, len(set(currents)) / 3):
            found.append(_Stationary(peak, group))
    return found


def _spurs(currents: np.ndarray, traces: list[Trace], peaks: list[list[Peak]], lines: list[list[Line]]) -> list[Peak]:
    """The stationary lines that are not the oscillator's, whose f(I) may have a flat top.

    A spur is in nearly every spectrum at the very same frequency, or else it stands beside a line that moves.
    """
    spacing = max(trace.spacing for trace in traces)
    stationary = _stationary(currents, peaks, lines, spacing)
    resting = {line for one in stationary for line in one.lines.values()}

    def ignores_the_current(one: _Stationary) -> bool:
        def is_at_the_same_frequency(line: Line) -> bool:
            is_resolved = line.width > 2 * spacing
            tolerance = 4 * line.frequency_error + line.width / 50 if is_resolved else 0.75 * spacing
            return abs(line.frequency - one.peak.frequency) <= tolerance

        covering = sum(trace.f[0] < one.peak.frequency < trace.f[-1] for trace in traces)
        return sum(map(is_at_the_same_frequency, one.lines.values())) >= _NEARLY_ALL * covering

    def stands_beside_a_moving_line(one: _Stationary) -> bool:
        def has_a_neighbour(number: int, line: Line) -> bool:
            moving = [other for other in lines[number] if other not in resting]
            return any(not _is_harmonic_of(line, other) and other.width >= line.width / 2 for other in moving)

        return 2 * sum(has_a_neighbour(*pair) for pair in one.lines.items()) >= len(one.lines)

    return [one.peak for one in stationary if ignores_the_current(one) or stands_beside_a_moving_line(one)]


def _strongest(lines: list[Line]) -> Line | None:
    """Of those that are no harmonics."""
    fundamentals = [line for line in lines if not any(_is_harmonic_of(other, line) for other in lines)]
    return max(fundamentals, key=lambda line: line.power, default=None)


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
    lines = [_lines_in(*pair) for pair in zip(traces, peaks, strict=True)]
    if spurs := _spurs(currents, traces, peaks, lines):
        lines = [_lines_in(*pair, spurs) for pair in zip(traces, peaks, strict=True)]

    chosen = [_strongest(own) for own in lines]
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
    is_misfit = [line is not None and not trace.is_fitted_by(line) for trace, line in zip(traces, chosen, strict=True)]
    if (misfits := currents[kept & is_misfit]).size:
        warn(
            f"No Lorentzian fits the line at {', '.join(f'{one * 1e3:g}' for one in misfits)} mA, so its width and its "
            "power may be far off. Measure it with a narrower resolution bandwidth, and with more points."
        )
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
