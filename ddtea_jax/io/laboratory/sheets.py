"""CSV as people save it, read as columns in SI units."""

import csv
import itertools
import re
import string
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ...devices.device import MAX_CURRENT_DENSITY, Device
from ...drives.drive import too_small_for_si
from ...drives.inputs import INPUTS
from ...support.errors import DDTEAError, warn
from ..files import PathLike
from ..text import read_text
from .cells import COMMENT, DELIMITERS, NO_VALUE, is_number, number_in, split
from .units import QUANTITIES, example_heading, is_in_amperes, may_be_an_input, parse_heading, unit_factor

_MAX_TITLE_LINES = 200
_OPEN_QUOTE = re.compile(r'(^|[,;\t|])"')
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class Sheet(NamedTuple):
    """The text of the columns that were recognised, and the headings, with their units, of the others."""

    headings: list[str]
    units: dict[str, str]
    cells: dict[str, list[str]]
    lines: list[int]
    delimiter: str
    unread: list[str]


def _is_data(line: str, delimiter: str) -> bool:
    cells = [cell for cell in split(line[:20_000], delimiter) if cell.lower() not in NO_VALUE]
    return (
        bool(cells) and not COMMENT.match(line) and is_number(cells[0]) and 2 * sum(map(is_number, cells)) > len(cells)
    )


def _find_header(path: PathLike, lines: list[str], key: str) -> tuple[int, str]:
    """The line and the delimiter that give the most known columns, `key` among them, before the first row of data."""
    best, most = (0, ""), 0
    for number, line in enumerate(lines[:_MAX_TITLE_LINES]):
        if most and _is_data(line, best[1]) and len(split(line, best[1])) >= most:
            break
        for delimiter in DELIMITERS:
            if delimiter == " " and number == best[0] and most > 1:  # then the spaces are within the headings
                continue
            headings = split(line[:20_000], delimiter) if delimiter in line else []
            quantities = {parse_heading(heading)[0] for heading in headings if heading[:1] not in "0123456789"} - {None}
            if key in quantities and len(quantities) >= most + (number == best[0]):
                best, most = (number, delimiter), len(quantities)
    if not most:
        raise DDTEAError(
            f"{path}: no header names a column for {key}. "
            f"Start the table with a line that has '{example_heading(key)}'."
        )
    width = len(split(lines[best[0]], best[1]))
    above = [
        k for k, line in enumerate(lines[: best[0]]) if _is_data(line, best[1]) and len(split(line, best[1])) == width
    ]
    if above and width > 1:
        raise DDTEAError(
            f"{path}, line {above[0] + 1}: a row of numbers stands above the header in line {best[0] + 1}. "
            "Move the header up, or mark that row as a comment with #."
        )
    return best


def _rows(lines: list[str], first: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    numbered = enumerate(lines[first:], first + 1)
    for number, line in numbered:
        if COMMENT.match(line):
            continue
        while _OPEN_QUOTE.search(line) and line.count('"') % 2:  # a note of several lines
            if (more := next(numbered, None)) is None:
                raise csv.Error(f"the quotation that starts in line {number} never ends")
            line += " " + more[1]
        if any(cells := split(line, delimiter)):
            yield number, cells


def _has_a_value(cells: list[str], places: Iterable[int]) -> bool:
    """Whether a row has a number, or a spreadsheet's error, in one of these columns."""
    present = [cells[place] for place in places if place < len(cells)]
    return any(is_number(cell) or re.match(r"#|nan|[-+−.,]*\d[\d.,]*\S*$", cell.lower()) for cell in present)


def read_sheet(path: PathLike, wanted: tuple[str, ...]) -> Sheet:
    lines = read_text(path).split("\n")
    try:
        start, delimiter = _find_header(path, lines, wanted[0])
        headings = split(lines[start], delimiter)
        rows = list(_rows(lines, start + 1, delimiter))
    except csv.Error as error:
        raise DDTEAError(f"{path} is not a table ({error}).") from None
    places: dict[str, int] = {}
    units: dict[str, str] = {}
    for place, heading in enumerate(headings):
        quantity, unit = parse_heading(heading)
        if quantity in places and quantity not in ("B", "P"):
            raise DDTEAError(
                f"{path}: both {headings[places[quantity]]!r} and {heading!r} give {quantity}. Remove or rename one."
            )
        if quantity in wanted and quantity not in places:
            places[quantity], units[quantity] = place, unit
    rows = [(number, cells) for number, cells in rows if cells != headings]  # files that were joined
    # Under the header may stand the units, and then comments, as Origin writes them. They too may come again.
    notes = list(
        itertools.takewhile(lambda cells: not _has_a_value(cells, places.values()), (cells for _, cells in rows[:3]))
    )
    if notes:
        units = {name: units[name] or "".join(notes[0][place : place + 1]).strip("-") for name, place in places.items()}
    rows = [(number, cells) for number, cells in rows if cells not in notes]
    if lines[start].startswith("# t (s)\t") and (
        texts := [n for n, cells in rows if len(cells) == 1 and not is_number(cells[0])]
    ):
        warn(f"{path}: line {', '.join(map(str, texts))} holds text from mumax3's TablePrint, and is left out.")
        rows = [row for row in rows if row[0] not in texts]
    if not rows:
        raise DDTEAError(f"{path} has no rows under its header.")
    for number, cells in rows:
        if any(cells[len(headings) :]) or len(cells) <= max(places.values()):
            hint = (
                "With decimal commas, separate the columns by semicolons."
                if len(cells) > len(headings)
                else "Complete or remove the row."
            )
            raise DDTEAError(f"{path}, line {number}: {len(cells)} values under {len(headings)} headings. {hint}")
    columns = {quantity: [cells[place] for _, cells in rows] for quantity, place in places.items()}
    below = itertools.chain(notes[0] if notes else (), itertools.repeat(""))
    with_units = [
        f"{heading} ({unit})" if unit.strip("-") and not parse_heading(heading)[1] else heading
        for heading, unit in zip(headings, below, strict=False)
    ]
    unread = [heading for place, heading in enumerate(with_units) if place not in places.values()]
    return Sheet(headings, units, columns, [number for number, _ in rows], delimiter, unread)


def _require_one_decimal_mark(path: PathLike, sheet: Sheet) -> None:
    """Refuse numbers in which a comma or a point might separate thousands."""
    marked = {
        mark: [
            (line, cell)
            for cells in sheet.cells.values()
            for line, cell in zip(sheet.lines, cells, strict=True)
            if mark in cell
        ]
        for mark in ".,"
    }
    fix = "Use one decimal mark throughout, and no thousands separators."
    unusual = marked["." if sheet.delimiter == ";" else ","]
    doubtful = [(line, cell) for line, cell in marked["."] + marked[","] if _MAYBE_THOUSANDS.fullmatch(cell)]
    if doubtful and (all(marked.values()) or doubtful == unusual):
        raise DDTEAError(f"{path}, line {doubtful[0][0]}: {doubtful[0][1]!r} could be a decimal or thousands. {fix}")


def _column(path: PathLike, sheet: Sheet, name: str, area: float | None) -> np.ndarray:
    values, quantity = np.empty(len(sheet.lines)), name.rstrip(string.digits)
    for row, cell in enumerate(sheet.cells[name]):
        values[row] = number_in(cell)
        if not (is_number(cell) or (QUANTITIES[quantity].may_lack and cell.lower() in NO_VALUE)):
            raise DDTEAError(
                f"{path}, line {sheet.lines[row]}: {name} is {cell!r}, which is not a finite number. "
                "Correct or remove the row."
            )
    if quantity in ("K", "D") and not sheet.units[name]:  # letters that may mean much else
        raise DDTEAError(f"{path}: {name} has no unit. Head it as in '{example_heading(name)}', or rename the column.")
    if unit := sheet.units[name]:
        try:
            values *= unit_factor(quantity, unit, area)
        except DDTEAError as error:
            raise DDTEAError(f"{path}: {error}") from None
    fix = f"Give the right unit in the heading, as in '{example_heading(quantity)}'."
    if quantity == "J" and area and is_in_amperes(unit) and np.abs(values).max() > MAX_CURRENT_DENSITY:
        peak = np.abs(values).max() * area
        raise DDTEAError(f"{path}: a current of {peak:.3g} A would destroy this dot. If it is in mA, head it 'I (mA)'.")
    if (huge := np.abs(values) > QUANTITIES[quantity].largest).any():
        row = int(np.argmax(huge))
        raise DDTEAError(
            f"{path}, line {sheet.lines[row]}: "
            f"{name} = {sheet.cells[name][row]} is too large for {unit or 'SI units'}. {fix}"
        )
    if quantity in ("J", "Jx", "Jy") and not unit and too_small_for_si(values):
        raise DDTEAError(f"{path}: the current has no unit, and is too small for A/m². {fix}")
    return values


def read_quantities(
    path: PathLike, device: Device | dict[str, float] | None, required: tuple[str, ...], optional: tuple[str, ...]
) -> tuple[dict[str, np.ndarray], Sheet]:
    """Columns in SI units. The header is the line that names the first of the `required`.

    A current in amperes needs the `device`, or an area for each such column.
    """
    sheet = read_sheet(path, (*required, *optional))
    for quantity in required:
        if quantity not in sheet.cells:
            raise DDTEAError(
                f"{path} has no column for {quantity} among {sheet.headings}. "
                f"Head one as in '{example_heading(quantity)}'."
            )
    _require_one_decimal_mark(path, sheet)
    areas = device if isinstance(device, dict) else {"J": device.area} if device else {}
    columns = {name: _column(path, sheet, name, areas.get(name)) for name in sheet.cells}
    return columns, sheet


def _warn_of_unread_inputs(path: PathLike, sheet: Sheet) -> None:
    if unread := [heading for heading in sheet.unread if may_be_an_input(heading)]:
        warn(
            f"{path}: what stands under {', '.join(map(repr, unread))} may be a field or a current, and will not act. "
            f"Only {', '.join(INPUTS)} are inputs: a field needs its axis, as in 'Bz (mT)', and a current in the "
            "plane its density, as in 'Jx (A/m2)'. Rename or remove the column."
        )


def read_columns(
    path: PathLike, device: Device | dict[str, float] | None, required: tuple[str, ...], optional: Iterable[str] = ()
) -> dict[str, np.ndarray]:
    """Of a table over time. If inputs are asked for, any further column that looks like one is named."""
    columns, sheet = read_quantities(path, device, required, optional := tuple(optional))
    if INPUTS.keys() & optional:
        _warn_of_unread_inputs(path, sheet)
    t = columns["t"]
    if (back := np.diff(t) < 0).any():
        row = int(np.argmax(back))
        raise DDTEAError(
            f"{path}, line {sheet.lines[row + 1]}: time goes back from {t[row]:g} to {t[row + 1]:g} s. "
            "Sort the rows by time."
        )
    for row in np.flatnonzero(np.diff(t) == 0).tolist():  # two rows at one time are a jump
        t[row + 1] = max(np.nextafter(t[row], np.inf), t[row] + 1e-24)
    return columns
