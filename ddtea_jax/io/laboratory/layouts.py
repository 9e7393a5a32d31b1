"""Which numbers of a block are the frequencies, and which the powers of each trace."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...support.errors import DDTEAError, warn
from .cells import is_number
from .matrices import STARTS_WITH_A_NUMBER, Matrix
from .names import currents_in, fields_in, plain
from .power_units import unit_in_heading
from .preambles import Setting, frequency_unit_in
from .units import is_in_amperes, parse_heading, unit_factor

_LOWEST_HERTZ = 1e6  # numbers with no unit that stay below this are not taken for frequencies
_SAME_FIELD = 0.02  # relative
_NO_SWEEPS = "`peaks` fits spectra, and no sweeps of a field or a current, as a lock-in takes for ST-FMR."


class Cut(NamedTuple):
    """The part of a block that is one trace, with the current and the field if the table itself gives them.

    Attributes:
        number: among the traces that stand side by side under one current, from 0.
    """

    column: int
    number: int
    frequency: np.ndarray
    values: np.ndarray
    current: Setting | None = None
    field: Setting | None = None


def _is_index(matrix: Matrix, column: int) -> bool:
    values = matrix.values[:, column]
    has_unit = parse_heading(matrix.heading(column))[1]
    return values[0] in (0, 1) and not has_unit and bool(np.all(np.diff(values) == 1))


def _frequencies(matrix: Matrix, columns: list[int]) -> tuple[int, np.ndarray]:
    """The column that is headed so, or else the one that is swept, and its values in Hz."""

    def unit_of(column: int) -> str | None:
        found = re.search(r"(?i)(?<![a-z])[kmg]?hz", matrix.heading(column))
        return found[0] if found and not unit_in_heading(matrix.heading(column)[: found.end() + 1]) else None

    def likelihood(column: int) -> tuple[bool, ...]:
        values = matrix.values[:, column]
        steps = np.diff(values[np.isfinite(values)])
        is_swept = bool(np.all(steps > 0) or np.all(steps < 0))
        is_named = parse_heading(matrix.heading(column))[0] == "f"
        return is_named, bool(unit_of(column)), np.fmax.reduce(values) >= _LOWEST_HERTZ and is_swept, is_swept

    column = max(columns, key=likelihood)
    values, heading = matrix.values[:, column], matrix.heading(column)
    quantity, stated = ("f", "") if heading == unit_of(column) else parse_heading(heading)  # Hz is no field H_z here
    if quantity not in (None, "f", "x") or (stated and not unit_of(column)):
        raise DDTEAError(f"it runs over {heading!r}, and has no column of frequencies. {_NO_SWEEPS}")
    unit = unit_of(column) or next(filter(None, map(frequency_unit_in, matrix.preambles)), None)
    if not unit and np.fmax.reduce(values) < _LOWEST_HERTZ:
        raise DDTEAError(
            f"its sweep from {values[0]:g} to {values[-1]:g} has no unit, and cannot be in Hz. {_NO_SWEEPS} "
            "If this is a spectrum, head that column with its unit, as in 'f (MHz)'."
        )
    return column, values * unit_factor("f", (stated if quantity == "f" else "") or unit or "Hz", None)


def _repeats(values: np.ndarray) -> np.ndarray:
    """How many equal values come before each."""
    order = np.argsort(values, kind="stable")
    counts = np.empty(len(values), int)
    counts[order] = np.arange(len(values)) - np.searchsorted(values[order], values[order])
    return counts


def _settings(matrix: Matrix, column: int | None) -> list[Setting | None]:
    """A column of currents in A, or of fields in T."""
    if column is None:
        return [None] * len(matrix.values)
    heading = matrix.heading(column)
    quantity, unit = parse_heading(heading)
    if quantity == "J" and not is_in_amperes(unit):
        raise DDTEAError("the current must be in amperes. Head it as in 'I (mA)'.")
    values = matrix.values[:, column] * (unit_factor(str(quantity), unit, 1.0) if unit else 1)
    if not np.isfinite(values).all():
        raise DDTEAError(f"a row has no value under {heading!r}. Complete or remove it.")
    return [Setting(value, f"the column {heading!r}") for value in values.tolist()]


def _in_the_heading(matrix: Matrix, column: int) -> tuple[Setting | None, Setting | None]:
    """The current and the field of a column. A number alone is a current if the text above gives a unit for it."""
    text = " ".join(matrix.labels(column))
    above = "\n".join(line for preamble in matrix.preambles for line in preamble.values())
    unit = re.search(r"(?<![^\W_])(?<!\d )[muμ]?A(?![\w/.:])", plain(f"{matrix.heading(0)} {above}"))
    numbers = [label for label in map(plain, matrix.labels(column)) if is_number(label)]
    currents = currents_in(text) or (currents_in(f"I={numbers[0]} {unit[0]}") if numbers and unit else [])
    current, field = (Setting(found[0], "the headings") if found else None for found in (currents, fields_in(text)))
    return current, field


def _powers(matrix: Matrix, columns: list[int]) -> list[int]:
    """Without an analyser's blank traces, which are constant. If some columns are headed as powers, only those."""
    varying = [k for k in columns if np.fmax.reduce(matrix.values[:, k]) > np.fmin.reduce(matrix.values[:, k])]
    with_unit = [k for k in varying if unit_in_heading(matrix.heading(k))]
    named = [k for k in with_unit if re.search("(?i)db|power|psd|ampl|w|hz|trace", matrix.heading(k))]
    return named or with_unit or varying or columns


def cuts_of(matrix: Matrix) -> Iterator[Cut]:
    """A table has a row for each current and frequency, a column for each current, or the traces at one current."""
    columns = [k for k in range(matrix.values.shape[1]) if not _is_index(matrix, k)]
    if len(columns) < 2:
        raise DDTEAError("it numbers its points, but has no frequencies beside the powers. Export it with both.")
    axes = [k for k in columns if parse_heading(matrix.heading(k))[0] == "f"]
    if len(axes) > 1 and axes[0] == columns[0] and np.all(np.diff(axes) > 1):  # each trace has its frequencies
        for first, end in itertools.pairwise([*axes, columns[-1] + 1]):
            yield from _cuts(matrix, [k for k in columns if first <= k < end])
    else:
        yield from _cuts(matrix, columns)


def _cuts(matrix: Matrix, columns: list[int]) -> Iterator[Cut]:
    axis, frequency = _frequencies(matrix, columns)
    headed = {k: _in_the_heading(matrix, k) for k in columns if k != axis}
    known = {parse_heading(matrix.heading(k))[0]: k for k, settings in headed.items() if settings == (None, None)}
    current_column, field_column = known.get("J"), known.get("Bz", known.get("B"))
    in_the_plane = [known[name] for name in ("Bx", "By") if name in known]
    if any(np.ptp(matrix.values[:, k]) > _SAME_FIELD * np.abs(matrix.values[:, k]).max() for k in in_the_plane):
        warn("The table has several fields in the plane, whose spectra are merged. Give each field a table.")
    others = [k for k in headed if k not in (current_column, field_column, known.get("t"), *in_the_plane)]
    is_wide = any(any(headed[k]) or STARTS_WITH_A_NUMBER.match(matrix.heading(k)) for k in others)
    if is_wide and (unnamed := [k for k in others if headed[k] == (None, None)]):
        raise DDTEAError(
            f"the column {matrix.heading(unnamed[0])!r} names no current. Give the columns I (mA), f (MHz) "
            "and P (dBm); or f and a column for each current, headed as in '-6.5 mA'; or a folder of traces."
        )
    if not others:
        raise DDTEAError("it has no column of powers. If it is already a list of peaks, give it to `calibrate`.")

    groups: dict[tuple[Setting | None, Setting | None], list[int]] = {}
    for row, settings in enumerate(
        zip(_settings(matrix, current_column), _settings(matrix, field_column), strict=True)
    ):
        groups.setdefault(settings, []).append(row)
    for (current, field), listed in groups.items():
        rows = np.array(listed)
        repeats = _repeats(frequency[rows])  # a sweep that was made again is another trace
        for sweep in (rows[repeats == count] for count in range(repeats.max() + 1)):
            for number, k in enumerate(others if is_wide else _powers(matrix, others)):
                settings = (headed[k][0] or current, headed[k][1] or field)
                yield Cut(k, 0 if is_wide else number, frequency[sweep], matrix.values[sweep, k], *settings)
