"""Currents and fields in the names of files and in headings, such as 'dot4_-6.25mA_300mT'."""

import re
import unicodedata
from typing import NamedTuple

from ...support.errors import DDTEAError
from .units import unit_factor

_DATE = re.compile(r"(?<!\d)(\d{4}-\d\d-\d\d|\d\d-\d\d-\d{4})([T_ ]\d\d-\d\d-\d\d)?(?![\d.])")
_VALUE = r"""
    (?P<sign> [-+] | (?i:neg(?:ative)?|minus)_?
      | (?: (?<![a-zA-Z]) | (?<=(?<![a-zA-Z])[IBH]) | (?<=[Ii]dc) | (?<=[BH]z) ) [mMpn](?=\d)  # Im6mA, not sum6mA
    )? \s*
    (?: (?<![\d.]) (?P<integer> [1-9]?\d ) _ (?=\d+[^\d.,pP]) )?  # the 6 of 6_50mA, but not the 3 of 3_6.5mA
    (?P<digits> (?: \d+(?:(?:[.,pPd]|pt|point|dot)\d+)? | (?<![^\s=_+-])\.\d+ ) (?:[eE][-+]?\d+)? )
    [\s_(\[]*
"""
_UNIT_ENDS = r"(?![a-z/]|[A-Z]{2})"  # as in 300mTI-6mA, but not in A/m, 2GHz or 3AVG
_SYMBOL = r"(?i)(?:(?<![a-z])|(?<=\dm[at]))(?:{})[\s_=]*$"  # at the end of the text before a value
_IN_THE_PLANE = re.compile(_SYMBOL.format("[bh]_?(?:x|y|ip|par|in.?plane)"))
_ALL_IN_THE_PLANE = re.compile(r"(?i)(?<![a-z])(?<![bh]_)(?:ip|in.?plane)(?![a-z])")
_PERPENDICULAR = re.compile(_SYMBOL.format("[bh]_?(?:z|perp|oop)"))
# A letter alone may mean much else, as in 'dev2A', 'run_45T' or '4G' for gigahertz.
_PLAUSIBLE = {"A": (0.0, 0.5), "T": (0.0, 15.0), "G": (50.0, 1e5)}


class _Spelling(NamedTuple):
    quantity: str
    value: re.Pattern[str]
    symbol: re.Pattern[str]


_CURRENT = _Spelling(
    "J",
    re.compile(_VALUE + r"(?P<unit> (?i:[munμ]a) | A )" + _UNIT_ENDS, re.VERBOSE),
    re.compile(_SYMBOL.format("i|idc|bias|current")),
)
_FIELD = _Spelling(
    "B",
    re.compile(_VALUE + r"(?P<unit> [muμ]T | mt | (?i:k?oe|gauss|tesla) | k?G | T(?!\d) )" + _UNIT_ENDS, re.VERBOSE),
    re.compile(_SYMBOL.format("[bh]_?(?:z|ext|dc|perp|oop)?|field")),
)


def plain(text: str) -> str:
    """With a hyphen for each kind of minus."""
    return re.sub("[‐-―−]", "-", unicodedata.normalize("NFKC", text))


def _underscore_is_a_point(found: re.Match[str], has_symbol: bool, follows_a_word: bool) -> bool:
    """It is in 'I6_50mA' and '_-6_50mA', and is not in 'dot4_6mA'. Of '_6_50mA' and '_n2_6mA' nobody can tell."""
    if has_symbol or (found["sign"] and len(found["sign"]) > 1):
        return True
    if found["sign"] in ("+", "-") and not follows_a_word:
        return True
    if follows_a_word and not found["sign"]:
        return False
    integer, digits, unit = found["integer"], found["digits"], found["unit"]
    raise DDTEAError(
        f"'{found[0].strip()}' may mean {integer}.{digits} {unit} or {digits} {unit}. "
        f"Write it with a point, as in '{integer}.{digits}{unit}' or '{integer}_{digits}.0{unit}'."
    )


def _number(found: re.Match[str], spelling: _Spelling) -> float | None:
    """The value before the unit, or None if that is only part of a word."""
    before = found.string[: found.start()]
    has_symbol, follows_a_word = bool(spelling.symbol.search(before)), before[-1:].isalnum()
    sign, digits = found["sign"] or "", re.sub("point|dot|pt|[,pPd]", ".", found["digits"])
    if found["unit"] in _PLAUSIBLE and not has_symbol:
        least, most = _PLAUSIBLE[found["unit"]]
        ends_a_word = follows_a_word and found[0][0].isdigit() and not found["integer"]
        size = float(f"{found['integer']}.{digits}" if found["integer"] and digits.isdigit() else digits)
        if ends_a_word or not least <= size <= most:
            return None
    if found["integer"] and _underscore_is_a_point(found, has_symbol, follows_a_word):
        digits = f"{found['integer']}.{digits}"
    return float(digits) if sign in ("", "+", "p") else -float(digits)


def _values(spelling: _Spelling, text: str) -> list[tuple[float, str]]:
    """Each in SI units, with the text before it."""
    text = _DATE.sub("date", plain(text))
    numbers = [(_number(found, spelling), found) for found in spelling.value.finditer(text)]
    return [
        (number * unit_factor(spelling.quantity, found["unit"], 1.0), text[: found.start()])
        for number, found in numbers
        if number is not None
    ]


def _marked(spelling: _Spelling, values: list[tuple[float, str]]) -> list[float]:
    """Those that follow their symbol, or else all."""
    return [value for value, before in values if spelling.symbol.search(before)] or [value for value, _ in values]


def has_a_doubtful_minus(text: str) -> bool:
    """Whether the hyphen before a value may only join it to a word, as in 'R12-5mA', and unlike in 'I-5mA'."""
    text = _DATE.sub("date", plain(text))
    for spelling in (_CURRENT, _FIELD):
        for found in spelling.value.finditer(text):
            before = text[: found.start()]
            is_joined = found["sign"] == "-" and before[-1:].isalnum() and not spelling.symbol.search(before)
            if is_joined and _number(found, spelling) is not None:
                return True
    return False


def currents_in(text: str) -> list[float]:
    """In A."""
    return _marked(_CURRENT, _values(_CURRENT, text))


def fields_in(text: str, in_the_plane: bool = False) -> list[float]:
    """In T. A field counts as perpendicular unless the text says otherwise, as in 'Bx_5mT' or '5mT_inplane'."""

    def lies_in_the_plane(before: str) -> bool:
        by_a_word = _ALL_IN_THE_PLANE.search(text) and not _PERPENDICULAR.search(before)
        return bool(by_a_word or _IN_THE_PLANE.search(before))

    return _marked(_FIELD, [one for one in _values(_FIELD, text) if lies_in_the_plane(one[1]) == in_the_plane])
