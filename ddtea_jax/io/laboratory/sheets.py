"""CSV as people save it, read as columns in SI units."""

import csv
import math
import re
import string
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...devices.device import MAX_CURRENT_DENSITY, Device
from ...drives.drive import too_small_for_si
from ...support.errors import DDTEAError
from ..files import PathLike
from ..text import read_text
from .units import is_in_amperes, parse_heading, unit_factor

_DELIMITERS = "\t;,| "
_MAX_TITLE_LINES = 200
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.ASCII)
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")  # but not a spreadsheet's #N/A or #DIV/0!
_OPEN_QUOTE = re.compile(r'(^|[,;\t|])"')
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# Values beyond these cannot be in SI, which a heading with no unit implies.
_LARGEST = {"t": 0.1, "J": 1e14, "x": 1e-3, "y": 1e-3, "Bx": 2.0, "By": 2.0, "Bz": 2.0, "f": 1e11, "df": 1e11}
_EXAMPLES = {
    "t": "t (ns)",
    "J": "J (MA/cm2)",
    "f": "f (MHz)",
    "df": "df (MHz)",
    "x": "x (nm)",
    "y": "y (nm)",
    "Bx": "Bx (mT)",
    "By": "By (mT)",
    "Bz": "Bz (mT)",
}


class Sheet(NamedTuple):
    """The text of the columns that were recognised."""

    headings: list[str]
    units: dict[str, str]
    cells: dict[str, list[str]]
    lines: list[int]
    delimiter: str


def _example(name: str) -> str:
    return _EXAMPLES.get(name, f"{name} (A/m2)")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":  # a unit in brackets belongs to the word before it
        return [
            cell.strip('"')
            for cell in re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|\S+', line.lstrip("#% "))
        ]
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else line.split(delimiter)
    )
    return [cell.strip() for cell in cells]


def _find_header(path: PathLike, lines: list[str], key: str) -> tuple[int, str]:
    """The line and the delimiter that give the most known columns, `key` among them."""
    best, most = (0, ""), 0
    for number, line in enumerate(lines[:_MAX_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            headings = _split(line[:20_000], delimiter) if delimiter in line else []
            quantities = {parse_heading(heading)[0] for heading in headings if heading[:1] not in "0123456789"} - {None}
            if key in quantities and len(quantities) >= most + (number == best[0]):
                best, most = (number, delimiter), len(quantities)
    if not most:
        raise DDTEAError(
            f"{path}: no header names a column for {key}. Start the table with a line that has '{_EXAMPLES[key]}'."
        )
    return best


def _rows(lines: list[str], first: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    numbered = enumerate(lines[first:], first + 1)
    for number, line in numbered:
        if _COMMENT.match(line):
            continue
        while _OPEN_QUOTE.search(line) and line.count('"') % 2:  # a note of several lines
            if (more := next(numbered, None)) is None:
                raise csv.Error(f"the quotation that starts in line {number} never ends")
            line += " " + more[1]
        if any(cells := _split(line, delimiter)):
            yield number, cells


def read_sheet(path: PathLike, wanted: tuple[str, ...]) -> Sheet:
    lines = read_text(path).split("\n")
    try:
        start, delimiter = _find_header(path, lines, wanted[0])
        headings = _split(lines[start], delimiter)
        rows = list(_rows(lines, start + 1, delimiter))
    except csv.Error as error:
        raise DDTEAError(f"{path} is not a table ({error}).") from None
    places: dict[str, int] = {}
    units: dict[str, str] = {}
    for place, heading in enumerate(headings):
        quantity, unit = parse_heading(heading)
        if quantity in places:
            raise DDTEAError(
                f"{path}: both {headings[places[quantity]]!r} and {heading!r} give {quantity}. Remove or rename one."
            )
        if quantity in wanted:
            places[quantity], units[quantity] = place, unit
    rows = [(number, cells) for number, cells in rows if cells != headings]  # files that were joined
    if rows and not any(re.match(r"[-+−.,]*\d|#|nan", cell.lower()) for cell in rows[0][1]):
        under = rows.pop(0)[1]  # the units, in a row of their own
        units = {
            quantity: units[quantity] or "".join(under[place : place + 1]).strip("-")
            for quantity, place in places.items()
        }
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
    return Sheet(headings, units, columns, [number for number, _ in rows], delimiter)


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
        text = cell.lower().replace("−", "-").lstrip("'")
        if quantity in ("x", "y", "f", "df") and text in ("", "nan"):  # a lost core, or no peak
            values[row] = math.nan
        elif _NUMBER.fullmatch(text):
            values[row] = float(text.replace(",", "."))
        else:
            raise DDTEAError(
                f"{path}, line {sheet.lines[row]}: {name} is {cell!r}, which is not a finite number. "
                "Correct or remove the row."
            )
    if unit := sheet.units[name]:
        try:
            values *= unit_factor(quantity, unit, area)
        except DDTEAError as error:
            raise DDTEAError(f"{path}: {error}") from None
    fix = f"Give the right unit in the heading, as in '{_EXAMPLES[quantity]}'."
    if quantity == "J" and area and is_in_amperes(unit) and np.abs(values).max() > MAX_CURRENT_DENSITY:
        peak = np.abs(values).max() * area
        raise DDTEAError(f"{path}: a current of {peak:.3g} A would destroy this dot. If it is in mA, head it 'I (mA)'.")
    if (huge := np.abs(values) > _LARGEST[quantity]).any():
        row = int(np.argmax(huge))
        raise DDTEAError(
            f"{path}, line {sheet.lines[row]}: "
            f"{name} = {sheet.cells[name][row]} is too large for {unit or 'SI units'}. {fix}"
        )
    if quantity == "J" and not unit and too_small_for_si(values):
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
                f"{path} has no column for {quantity} among {sheet.headings}. Head one as in '{_example(quantity)}'."
            )
    _require_one_decimal_mark(path, sheet)
    areas = device if isinstance(device, dict) else {"J": device.area} if device else {}
    columns = {name: _column(path, sheet, name, areas.get(name)) for name in sheet.cells}
    return columns, sheet


def read_columns(
    path: PathLike, device: Device | dict[str, float] | None, required: tuple[str, ...]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The required columns of a table over time, and the applied field."""
    columns, sheet = read_quantities(path, device, required, ("Bx", "By", "Bz"))
    t = columns["t"]
    if (back := np.diff(t) < 0).any():
        row = int(np.argmax(back))
        raise DDTEAError(
            f"{path}, line {sheet.lines[row + 1]}: time goes back from {t[row]:g} to {t[row + 1]:g} s. "
            "Sort the rows by time."
        )
    for row in np.flatnonzero(np.diff(t) == 0).tolist():  # two rows at one time are a jump
        t[row + 1] = max(np.nextafter(t[row], np.inf), t[row] + 1e-24)
    return columns, np.stack([columns.get(name, np.zeros_like(t)) for name in ("Bx", "By", "Bz")], axis=1)
