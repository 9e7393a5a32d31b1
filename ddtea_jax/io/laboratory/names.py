"""Currents and fields in the names of files and in headings, such as 'dot4_-6.25mA_300mT'."""

import re
import unicodedata

from ...support.errors import DDTEAError
from .units import unit_factor

_DATE = re.compile(r"(?<!\d)(\d{4}-\d\d-\d\d|\d\d-\d\d-\d{4})([T_ ]\d\d-\d\d-\d\d)?(?![\d.])")
_VALUE = (
    r"(?P<sign>[-+]|(?<![a-zA-Z])[mpn](?=\d)|(?i:neg|minus)_?)?\s*"
    r"(?P<whole>(?<![\d.])(?:[1-9]?\d)_(?=\d+[^\d.,p]))?"  # the underscore may stand for a decimal point
    r"(?P<digits>(?:\d+(?:[.,p]\d+)?|(?<![^\s=_+-])\.\d+)(?:[eE][-+]?\d+)?)[\s_(\[]*"
)
_END = r"(?![a-z/]|[A-Z]{2})"  # of a unit, which the next symbol may follow at once
_CURRENT = re.compile(_VALUE + r"(?P<unit>(?i:[munμ]a)|A)" + _END)
_FIELD = re.compile(_VALUE + r"(?P<unit>[muμ]T|mt|(?i:k?oe|gauss|tesla)|k?G|T(?!\d))" + _END)
_SYMBOL = re.compile(r"(?i)(?<![a-z])(i|idc|bias|current|[bh](z|ext|dc)?|field)[\s_=]*$")  # which may precede a value
_IN_THE_PLANE = re.compile(r"(?i)(?<![a-z])[bh]_?(x|y|ip|par)[\s_=]*$")
# A letter alone may mean much else, as in 'dev2A', 'run_45T' or '4G' for gigahertz.
_PLAUSIBLE = {"A": (0.0, 0.5), "T": (0.0, 15.0), "G": (50.0, 1e5)}


def plain(text: str) -> str:
    """With a hyphen for each kind of minus."""
    return re.sub("[‐-―−]", "-", unicodedata.normalize("NFKC", text))


def _number(found: re.Match[str]) -> float | None:
    """The value before the unit, or None if that is only part of a word."""
    before = found.string[: found.start()]
    has_symbol, is_in_a_word = bool(_SYMBOL.search(before)), before[-1:].isalnum()
    sign, digits = found["sign"] or "", re.sub("[,p]", ".", found["digits"])
    if found["whole"] and (has_symbol or (sign and not is_in_a_word)):
        digits = found["whole"].replace("_", ".") + digits
    elif found["whole"] and is_in_a_word and not sign:  # it ends a word, as in 'dot4_6mA'
        is_in_a_word = False
    elif found["whole"]:
        whole, unit = found["whole"][:-1], found["unit"]
        raise DDTEAError(
            f"'{found[0].strip()}' may mean {whole}.{digits} {unit} or {digits} {unit}. "
            f"Write it with its sign or with a point, as in '_+{whole}_{digits}{unit}' or '_{digits}.0{unit}'."
        )
    if found["unit"] in _PLAUSIBLE and not has_symbol:
        least, most = _PLAUSIBLE[found["unit"]]
        if (is_in_a_word and not sign and not found[0][0].isspace()) or not least <= float(digits) <= most:
            return None
    return float(digits) if sign in ("", "+", "p") else -float(digits)


def _values(pattern: re.Pattern[str], quantity: str, text: str) -> list[tuple[float, str]]:
    """Each in SI units, with the text before it."""
    text = _DATE.sub("date", plain(text))
    numbers = [(_number(found), found) for found in pattern.finditer(text)]
    return [
        (number * unit_factor(quantity, found["unit"], 1.0), text[: found.start()])
        for number, found in numbers
        if number is not None
    ]


def _marked(values: list[tuple[float, str]]) -> list[float]:
    """Those that follow their symbol, or else all."""
    return [value for value, before in values if _SYMBOL.search(before)] or [value for value, _ in values]


def currents_in(text: str) -> list[float]:
    """In A."""
    return _marked(_values(_CURRENT, "J", text))


def fields_in(text: str, in_the_plane: bool = False) -> list[float]:
    """In T. A field counts as perpendicular unless its symbol says otherwise, as in 'Bx_5mT'."""
    return _marked([one for one in _values(_FIELD, "B", text) if bool(_IN_THE_PLANE.search(one[1])) == in_the_plane])
