"""A block of numbers under any preamble, as instruments write it."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...support.errors import DDTEAError, warn
from ..text import read_text
from .cells import COMMENT, DELIMITERS, NO_VALUE, is_number, number_in, split


class Matrix(NamedTuple):
    """Its `headings` are the rows just above the numbers that have a cell for each column."""

    preamble: str
    headings: list[list[str]]
    values: np.ndarray

    def heading(self, column: int) -> str:
        """With a unit from a row of its own put in brackets."""
        first, *rest = [row[column] for row in self.headings if row[column]] or [""]
        return f"{first} ({rest[0]})" if rest and not re.search(r"[(\[]", first) else first


def _cells(line: str, delimiter: str) -> list[str]:
    """Without the empty ones that a last delimiter leaves."""
    cells = split(line, delimiter)
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]


def _is_data(cells: list[str]) -> bool:
    return len(cells) > 1 and is_number(cells[0]) and all(is_number(cell) or cell.lower() in NO_VALUE for cell in cells)


def _first_row(lines: list[str]) -> tuple[int, str] | None:
    """Where three rows of numbers first follow each other, and their delimiter."""
    for number in range(min(len(lines) - 2, 2000)):
        for delimiter in () if COMMENT.match(lines[number]) else DELIMITERS:
            if all(_is_data(_cells(line, delimiter)) for line in [*filter(str.strip, lines[number : number + 9])][:3]):
                return number + next(k for k, line in enumerate(lines[number:]) if line.strip()), delimiter
    return None


def _without_labels(lines: list[str]) -> list[str]:
    """Without the columns that are text beside numbers in each of the last five rows, such as a clock or a note."""
    for delimiter in DELIMITERS:
        last = [_cells(line, delimiter) for line in lines[-5:]]
        if len({len(cells) for cells in last}) > 1:
            continue
        columns = list(zip(*last, strict=True))
        kept = [k for k, column in enumerate(columns) if any(is_number(c) or c.lower() in NO_VALUE for c in column)]
        if sum(all(map(is_number, column)) for column in columns) >= 2:
            rows = [_cells(line, delimiter) for line in lines]
            return [
                "\t".join(cells[k] for k in kept) if len(kept) < len(cells) == len(columns) else line
                for cells, line in zip(rows, lines, strict=True)
            ]
    return lines


def _is_damaged_row(cells: list[str], values: np.ndarray) -> bool:
    """Whether a row above the numbers continues them, in all of its cells or all but one."""
    if len(cells) != values.shape[1] or re.search("(?i)hz|freq", cells[0]):
        return False
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    found = np.array([number_in(cell) if is_number(cell) else np.nan for cell in cells])
    return bool(np.sum(np.abs(found - (low + high) / 2) <= high - low) >= len(cells) - 1)


def read_matrix(path: Path) -> Matrix:
    """Every row below the first is numbers, a comment or the heading again. Any other is an error."""
    lines = read_text(path).rstrip().split("\n")
    try:
        if not (start := _first_row(lines)):
            start = _first_row(lines := _without_labels(lines))
        if not start:
            raise DDTEAError(f"{path} holds no table of numbers. It needs rows with at least a frequency and a power.")
        first, delimiter = start
        rows = [(number, _cells(line, delimiter)) for number, line in enumerate(lines, 1) if line.strip()]
    except csv.Error as error:
        raise DDTEAError(f"{path} is not a table ({error}).") from None
    above, below = [cells for number, cells in rows if number <= first], [row for row in rows if row[0] > first]
    width = max(len(cells) for _, cells in below[:3])
    numbers = []
    for number, cells in below:
        if _is_data(cells) and (len(cells) == width or 2 < len(cells) < width):
            numbers.append([*map(number_in, cells), *[np.nan] * (width - len(cells))])
        elif cells and cells not in above and not COMMENT.match(lines[number - 1]) and cells != ["END"]:
            raise DDTEAError(
                f"{path}, line {number}: expected {width} numbers, but found {lines[number - 1][:60]!r}. "
                "Correct or remove the row."
            )
    values = np.array(numbers)
    if any(_is_data(cells) and len(cells) == width for cells in above) or (
        above and _is_damaged_row(above[-1], values)
    ):
        raise DDTEAError(f"{path}, line {first}: the rows of numbers break off. Correct or remove the row.")
    preamble = "\n".join(lines[:first])
    if (count := re.search(r"(?im)^values\W+(\d+)", preamble)) and int(count[1]) != len(numbers):
        warn(f"{path} announces {count[1]} points, but holds {len(numbers)}. It may be cut short.")
    headings = [
        cells for cells in above[-3:] if len(cells) == width and not (width == 2 and any(map(is_number, cells)))
    ]
    return Matrix(preamble, headings if len(above) <= 3 or width > 2 else headings[-1:], values)
