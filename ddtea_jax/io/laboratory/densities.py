"""From a trace's values to W/Hz, by the unit and the bandwidth that the user or the file gives."""

import contextlib
import re
from typing import NamedTuple

import numpy as np

from ...support.errors import DDTEAError
from .matrices import Matrix
from .power_units import LOAD, PowerUnit, power_unit, unit_in_heading
from .preambles import Setting, bandwidth_in, impedance_in, power_units_in

_GIVE_THE_UNIT = "Give the unit, as in --unit dBm, or unit='dBm' in Python."
_GIVE_THE_BANDWIDTH = "Give it in Hz, as in --rbw 1e5, or rbw=1e5 in Python."
_BY_THE_SPACING = "the points' spacing, as the file gives none (--rbw sets it)"
_ANALYSERS_PREAMBLE = 4  # lines; a file with so many is an instrument's, whose bandwidth is not its spacing
_OF_THE_PEAK = re.compile(r"(?i)peak|(?<![a-z])v?(pk|p-?p)(?![a-z])")
_MOST_WATTS = 1e-6  # in one point of an oscillator's spectrum; larger numbers with no unit are not taken for watts


class Density(NamedTuple):
    """Values in W/Hz, what was taken for the unit and the bandwidth, and any reasons to doubt those."""

    values: np.ndarray
    unit: str
    bandwidth: str
    doubts: list[str]


def _stated_unit(matrix: Matrix, column: int) -> tuple[PowerUnit, str] | None:
    """By the column's heading and by any key, which must agree."""
    headed = [(text, f"the heading {label!r}") for label in matrix.labels(column) if (text := unit_in_heading(label))]
    keyed = next(filter(None, (list(power_units_in(preamble)) for preamble in matrix.preambles)), [])
    if headed:  # then a unit from the row of headings is another column's, or this one again
        other_headings = " ".join(matrix.headings[0])
        keyed = [(name, source) for name, source in keyed if name not in other_headings]
    stated = []
    for name, source in headed[-1:] + keyed:
        try:
            stated.append((power_unit(name), source))
        except DDTEAError as error:
            raise DDTEAError(f"by {source}: {error}") from None
    for unit, source in stated[1:]:
        if not unit.means(stated[0][0]):
            raise DDTEAError(f"the unit is {stated[0][0].name} by {stated[0][1]}, but {unit.name} by {source}.")
    name, bracket, _ = matrix.heading(column).partition("(")
    if headed and bracket and stated[0][0].is_amplitude and _OF_THE_PEAK.search(name):
        raise DDTEAError(f"{matrix.heading(column)!r} may be a peak voltage, as in Vpk or Vpp, or an RMS one.")
    lines = "\n".join(line for preamble in matrix.preambles for line in preamble.values()).lower()
    if stated and "psd mode,on" in lines and not stated[0][0].is_density:  # a line of Keysight's N9340B
        raise DDTEAError(f"its PSD mode is on, so {stated[0][0].name} may be per hertz.")
    return stated[0] if stated else None


def _guessed_unit(values: np.ndarray) -> PowerUnit:
    if np.median(values) < -1:
        return power_unit("dBm")
    if np.abs(values).max() < _MOST_WATTS:
        return power_unit("W")
    raise DDTEAError("no heading and no key gives the unit of its powers.")


def _require_values_that_suit(unit: PowerUnit, values: np.ndarray) -> None:
    is_logarithmic = np.median(values) < 0 and np.quantile(values, 0.9) < 0
    is_linear = np.abs(values).max() < 1e-2
    if (is_linear or np.abs(values).max() > 1000) if unit.is_decibel else is_logarithmic:
        raise DDTEAError(f"values from {values.min():.3g} to {values.max():.3g} cannot be in {unit.name}.")


def _unit(matrix: Matrix, column: int, values: np.ndarray, given: PowerUnit | None) -> tuple[PowerUnit, str, list[str]]:
    """With its source and any doubts."""
    if given:
        with contextlib.suppress(DDTEAError):
            if (stated := _stated_unit(matrix, column)) and not given.means(stated[0]):
                return (
                    given,
                    "the option",
                    [f"The unit is taken as {given.name}, though the file says {stated[0].name}"],
                )
        return given, "the option", []
    if stated := _stated_unit(matrix, column):
        return *stated, []
    unit = _guessed_unit(values)
    doubt = f"No heading and no key gives the unit, so it is taken as {unit.name}. --unit or `unit` settles it"
    return unit, "a guess by the values", [doubt]


def _bandwidth(matrix: Matrix, spacing: float, given: float | None) -> tuple[Setting, list[str]]:
    """With any doubts."""
    stated = filter(None, (bandwidth_in(preamble, spacing) for preamble in matrix.preambles))
    if given is None:
        return next(stated, Setting(spacing, _BY_THE_SPACING)), []
    with contextlib.suppress(DDTEAError):
        if (other := next(stated, None)) and abs(other.value / given - 1) > 0.01:
            doubt = f"The bandwidth is taken as {given:g} Hz, though the file says {other.value:g} Hz"
            return Setting(given, "the option"), [doubt]
    return Setting(given, "the option"), []


def density_of(
    matrix: Matrix, column: int, values: np.ndarray, spacing: float, unit: PowerUnit | None, rbw: float | None
) -> Density:
    """A power counts over the resolution bandwidth, or over the points' `spacing` if nothing gives that."""
    try:
        unit, source, doubts = _unit(matrix, column, values, unit)
        _require_values_that_suit(unit, values)
    except DDTEAError as error:
        raise DDTEAError(f"{error} {_GIVE_THE_UNIT}") from None
    taken = f"{unit.name}, from {source}"
    if unit.is_voltage and (ohms := next(filter(None, map(impedance_in, matrix.preambles)), LOAD)) != LOAD:
        unit, taken = unit._replace(watts=unit.watts * LOAD / ohms), f"{taken}, across the file's {ohms:g} Ω"
    if unit.is_density:
        return Density(unit.in_watts(values), taken, "not needed, as the unit is a density", doubts)
    try:
        bandwidth, more = _bandwidth(matrix, spacing, rbw)
    except DDTEAError as error:
        raise DDTEAError(f"{error} {_GIVE_THE_BANDWIDTH}") from None
    is_an_analysers = unit.is_decibel and max(map(len, matrix.preambles)) - len(matrix.headings) >= _ANALYSERS_PREAMBLE
    if is_an_analysers and bandwidth.source == _BY_THE_SPACING:
        more.append(
            "No key gives the resolution bandwidth, so P counts over the points' spacing. --rbw or `rbw` sets it"
        )
    described = f"{bandwidth.value / 1e3:g} kHz, from {bandwidth.source}"
    return Density(unit.in_watts(values) / bandwidth.value, taken, described, doubts + more)
