"""Blocks of numbers under any preamble, as instruments write them."""

import csv
import itertools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...support.errors import DDTEAError, warn
from ..text import read_text
from .cells import COMMENT, DELIMITERS, NO_VALUE, is_number, number_in, split
from .preambles import Preamble
from .units import parse_heading

_AXIS = re.compile(r"(?i)freq|stimulus|(?<![a-z])[kmg]?hz|^\W*[fx](?![a-z])")  # in the heading of a sweep
STARTS_WITH_A_NUMBER = re.compile(r"[-+−–]?\.?\d")
_TRAILER = re.compile(r"(?i)\W*(trace|scan|marker|end)(?![a-z])|\[")  # the first line of what may follow the numbers
_TRACE_NAME = re.compile(r"(?i)\btrace[ _]?[a-f1-9]\b")
_POINTS = re.compile(r"(?i)\W*(?:values|num(?:ber)?[ _]*(?:of )?points)\W+(\d+)")


class Matrix(NamedTuple):
    """One block of numbers.

    Attributes:
        preambles: the text just above it; for a later block, that at the top of the file; and any last comments.
        headings: the row that names the columns, and any rows under that.
    """

    preambles: list[Preamble]
    headings: list[list[str]]
    values: np.ndarray

    def labels(self, column: int) -> list[str]:
        return [row[column] for row in self.headings if row[column]]

    def heading(self, column: int) -> str:
        """With the unit in brackets, if that stands in the next row."""
        first, *rest = self.labels(column) or [""]
        return f"{first} ({rest[0].strip('()[]')})" if rest and not re.search(r"[(\[]", first) else first

    def name_of(self, column: int) -> str:
        """That of a trace: by the text above its block, or else by its heading."""
        names = [found[0] for line in self.preambles[0].values() if (found := _TRACE_NAME.search(line))]
        return names[-1] if names and self.values.shape[1] == 2 else self.heading(column)


class _Row(NamedTuple):
    number: int
    text: str
    cells: list[str]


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


def _is_damaged(row: _Row, values: np.ndarray) -> bool:
    """Whether a row beside the numbers continues them, in all of its cells or all but one."""
    if len(row.cells) == 1 and is_number(row.cells[0]):  # cut short
        low, high = np.sort(values[[0, -1], 0])
        return bool(abs(number_in(row.cells[0]) - (low + high) / 2) <= high - low)
    if len(row.cells) != values.shape[1] or COMMENT.match(row.text):
        return False
    if re.search("(?i)hz|freq|points|values|rbw|bandwidth|start|stop", row.cells[0]):
        return False
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    found = np.array([number_in(cell) for cell in row.cells])
    return bool(np.sum(np.abs(found - (low + high) / 2) <= high - low) >= len(row.cells) - 1)


def _names_the_columns(cells: list[str]) -> bool:
    """As opposed to a key and its value, such as 'XUnits,Hz' or 'Frequency,330,MHz'."""
    has_a_value = re.search(r"(?i)[:=]|\d\s*[kmg]?hz", re.sub(r"[(\[].*", "", cells[0]))  # as in 'Span 200 MHz'
    if has_a_value or re.search(r"(?i)units?\W*$", cells[0]):
        return False
    if any(STARTS_WITH_A_NUMBER.match(cell) for cell in cells):  # then they may be currents, beside the frequency
        others = [cell for cell in cells if cell != cells[0] and parse_heading(cell)[0] != "f"]
        has_digits = all(re.search(r"\d", cell) for cell in others)
        return has_digits and (len(cells) > 2 or bool(_AXIS.search(cells[0]) and re.search(r"\d\s*\w?A\b", cells[1])))
    return len(cells) > 2 or any(_AXIS.search(cell) or parse_heading(cell)[0] for cell in cells)


def _headings(above: list[_Row], width: int) -> list[list[str]]:
    """Among the last four rows. A row of units may lack its last cells."""
    rows = [row.cells for row in above[-4:]]
    named = [k for k, cells in enumerate(rows) if len(cells) == width and _names_the_columns(cells)]
    if not named:
        return []
    with_an_axis = [k for k in named if any(_AXIS.search(cell) for cell in rows[k])]
    with_a_frequency = [k for k in named if any(parse_heading(cell)[0] == "f" for cell in rows[k])]
    first = (with_a_frequency[-1:] or with_an_axis or named[-1:])[0]
    below = itertools.takewhile(
        lambda cells: 1 < len(cells) <= width and "unit" not in cells[0].lower(), rows[first + 1 :]
    )
    return [rows[first], *(cells + [""] * (width - len(cells)) for cells in below)]


def _starts_again(block: np.ndarray, row: np.ndarray) -> bool:
    """Whether a column that has only risen, or only fallen, turns back in this row."""
    directions = np.sign(np.diff(block, axis=0))
    is_swept = np.abs(directions.sum(axis=0)) == len(directions)
    return len(block) > 2 and bool(np.any(is_swept & (np.sign(row - block[-1]) != directions[0])))


def _blocks(path: Path, above: list[_Row], below: list[_Row]) -> list[tuple[list[_Row], np.ndarray]]:
    """Each with the text above it. Text between numbers starts a block if the sweep starts again after it."""
    width = max(len(row.cells) for row in below[:3])

    def is_data(row: _Row) -> bool:
        return _is_data(row.cells) and (len(row.cells) == width or 2 < len(row.cells) < width)

    def refuse(rows: list[_Row]) -> None:
        for row in rows[:1]:
            raise DDTEAError(
                f"{path}, line {row.number}: expected {width} numbers, but found {row.text[:60]!r}. "
                "Correct or remove the row."
            )

    def unexpected(rows: list[_Row]) -> list[_Row]:
        known = [[], *(row.cells for row in above)]
        return [row for row in rows if row.cells not in known and not COMMENT.match(row.text)]

    def like_numbers(rows: list[_Row], values: np.ndarray) -> list[_Row]:
        return [row for row in unexpected(rows) if is_number(row.cells[0]) or _is_damaged(row, values)]

    blocks: list[tuple[list[_Row], np.ndarray]] = []
    text: list[_Row] = []
    for is_numbers, group in itertools.groupby(below, is_data):
        if not is_numbers:
            text = list(group)
            continue
        values = np.array([[*map(number_in, row.cells), *[np.nan] * (width - len(row.cells))] for row in group])
        if not blocks:
            refuse(unexpected(text))
            blocks.append((above, values))
        elif _starts_again(blocks[-1][1], values[0]):
            refuse(like_numbers(text[:1], blocks[-1][1]) + like_numbers(text[-1:], values))
            blocks.append((text, values))
        else:
            refuse(unexpected(text))
            blocks[-1] = (blocks[-1][0], np.concatenate([blocks[-1][1], values]))
        text = []
    if (rest := unexpected(text)) and not _TRAILER.match(rest[0].text):
        refuse(rest)
    return blocks


def read_matrices(path: Path) -> list[Matrix]:
    """Within a block every row is numbers, a comment or the heading again. Any other is an error."""
    lines = read_text(path).rstrip().split("\n")
    try:
        if not (start := _first_row(lines)):
            start = _first_row(lines := _without_labels(lines))
        if not start:
            raise DDTEAError(f"{path} holds no table of numbers. It needs rows with at least a frequency and a power.")
        first, delimiter = start
        rows = [_Row(number, line, _cells(line, delimiter)) for number, line in enumerate(lines, 1) if line.strip()]
    except csv.Error as error:
        raise DDTEAError(f"{path} is not a table ({error}).") from None
    above, below = [row for row in rows if row.number <= first], [row for row in rows if row.number > first]
    blocks = _blocks(path, above, below)
    values = blocks[0][1]
    width = values.shape[1]
    if any(_is_data(row.cells) and len(row.cells) == width for row in above) or (
        above and _is_damaged(above[-1], values)
    ):
        raise DDTEAError(f"{path}, line {first}: the rows of numbers break off. Correct or remove the row.")

    comments = itertools.takewhile(lambda row: COMMENT.match(row.text), reversed(below))
    footer = {row.number: row.text for row in comments}
    matrices: list[Matrix] = []
    for text, values in blocks:
        headings = _headings(text, width) or _headings(above, width)
        preambles = [{row.number: row.text for row in rows} for rows in ([text, above] if matrices else [text])]
        matrices.append(Matrix([*preambles, footer], headings, values))
        counts = [int(found[1]) for row in text if (found := _POINTS.match(row.text))]
        if counts and counts[-1] > len(values):
            warn(f"{path} announces {counts[-1]} points, but holds {len(values)}. It may be cut short.")
    return matrices
