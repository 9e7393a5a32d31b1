"""The tables that simulators write: OOMMF's ODT, mumax3's table.txt, and mumax+'s."""

import array
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...support.errors import DDTEAError, warn
from ..files import PathLike, require_file
from ..text import marked_encoding

_MAX_LINE = 2**20
_TIME_NAMES = ("simulation time", "t", "time")


class SolverTable(NamedTuple):
    names: list[str]
    units: list[str]
    values: np.ndarray  # rows x columns

    def find(self, *patterns: str) -> list[int]:
        """The columns whose name, in lower case and after any OOMMF prefix, matches the first pattern that any does."""
        for pattern in patterns:
            if found := [i for i, name in enumerate(self.names) if re.fullmatch(f"(.*:)?({pattern})", name.lower())]:
                return found
        return []

    @property
    def times(self) -> np.ndarray | None:
        return self.values[:, found[0]] if (found := self.find(*_TIME_NAMES)) else None


def _encoding(path: Path) -> str:
    with open(path, "rb") as file:
        return marked_encoding(file.read(64)) or "utf-8"


def is_solver_table(path: Path) -> bool:
    with open(path, encoding=_encoding(path), errors="replace") as file:
        return bool(re.match(r"\s*#\s*(odt|(t \(s\)|time)\t)", file.read(200).lower()))


def _tcl_list(text: str) -> list[str]:
    return [braced or quoted or word for braced, quoted, word in re.findall(r'\{([^}]*)\}|"([^"]*)"|(\S+)', text)]


def _mumax_header(text: str, first_row: str) -> tuple[list[str], list[str]]:
    """Names and units. mumax+ prints a vector as one list, which becomes a column for each component."""
    names, units = [], []
    for heading, cell in zip(text.split("\t"), first_row.split("\t"), strict=False):
        name, _, unit = heading.strip().removesuffix(")").partition(" (")
        name = "none" if cell == "None" else name  # so that its zeros are never read as data
        count = len(_numbers(cell) or [])
        names += [name] if count <= 1 else [name + ("xyz"[i] if count <= 3 else str(i)) for i in range(count)]
        units += [unit] * max(count, 1)
    return names, units


def _numbers(line: str) -> list[float] | None:
    """Commas count only inside the lists that mumax+ prints, so that a decimal comma cannot split a number."""
    line = re.sub(r"(?<![^\t])None(?![^\t])", "0", line)  # mumax+, for a quantity that returns nothing
    line = re.sub(r"np\.float\d+\(([^)]*)\)", r"\1", line)
    line = re.sub(r"\[([^]]*)\]|\(([^)]*,[^)]*)\)", lambda found: (found[1] or found[2] or "").replace(",", " "), line)
    try:
        return [float(word) for word in line.split()]
    except ValueError:
        return None


def read_solver_table(path: PathLike) -> SolverTable:
    """Read a table line by line, so that only its numbers take memory."""
    path = require_file(path)
    names: list[str] = []
    units: list[str] = []
    mumax_header, values = "", array.array("d")
    with open(path, encoding=_encoding(path), errors="replace") as file:
        for number, line in enumerate(iter(lambda: file.readline(_MAX_LINE), ""), 1):
            while line.endswith("\\\n"):  # ODT's continuation
                line = line[:-2] + " " + file.readline(_MAX_LINE).lstrip("#")
            if (text := line.strip()).startswith("#"):
                key, _, rest = text.lstrip("# ").partition(":")
                if key.lower() == "columns":
                    if names and names != _tcl_list(rest):
                        raise DDTEAError(
                            f"{path}, line {number}: a second table with other columns starts. "
                            "Keep one table in the file."
                        )
                    names = _tcl_list(rest)
                elif key.lower() == "units":
                    units = _tcl_list(rest)
                elif "\t" in text and not (mumax_header or names):
                    mumax_header = text.lstrip("# ")
                continue
            row = _numbers(text)
            if row and mumax_header and not names and text.count("\t") == mumax_header.count("\t"):
                names, units = _mumax_header(mumax_header, text)
            if not text or (mumax_header and "\t" not in text and line.endswith("\n")):
                continue  # mumax3's TablePrint writes free text
            if not line.endswith("\n") and names and len(row or ()) != len(names):
                warn(f"{path} ends in the middle of line {number}, which is left out.")
            elif row is None or len(row) != len(names):
                raise DDTEAError(
                    f"{path}, line {number}: "
                    f"expected {len(names) or 'a header, and then'} numbers, but found {text[:60]!r}."
                )
            elif not np.isfinite(sum(row)):
                raise DDTEAError(
                    f"{path}, line {number}: a value is NaN or infinite. "
                    "The simulation had failed; cut the table there."
                )
            else:
                values.extend(row)
    if not values:
        raise DDTEAError(f"{path} holds no table: it has no header with rows of numbers under it.")
    return SolverTable(
        names, units if len(units) == len(names) else [""] * len(names), np.frombuffer(values).reshape(-1, len(names))
    )
