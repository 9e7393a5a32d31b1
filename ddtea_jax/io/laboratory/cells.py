"""A line of a table, and the numbers in it."""

import csv
import math
import re

DELIMITERS = "\t;,| "
NO_VALUE = ("", "nan", "-", "--", "---", "n/a", "#n/a")
COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")  # but not a spreadsheet's #N/A or #DIV/0!
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.ASCII)


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":  # a unit in brackets belongs to the word before it
        return [
            cell.strip('"')
            for cell in re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|\S+', line.lstrip("#% "))
        ]
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else line.split(delimiter)
    )
    return [cell.strip() for cell in cells]


def _plain(cell: str) -> str:
    return cell.lower().replace("−", "-").lstrip("'")


def is_number(cell: str) -> bool:
    """With a decimal point or a decimal comma."""
    return bool(_NUMBER.fullmatch(_plain(cell)))


def number_in(cell: str) -> float:
    return float(_plain(cell).replace(",", ".")) if is_number(cell) else math.nan
