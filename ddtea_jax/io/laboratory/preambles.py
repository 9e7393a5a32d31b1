"""The settings that an instrument writes above a trace. Only a key that names a setting counts, and no stray unit."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ...support.errors import DDTEAError
from .names import currents_in, fields_in, plain
from .power_units import HERTZ_PREFIXES, unit_in_heading

Preamble = dict[int, str]  # lines, by their numbers

NAME = 0  # the number of the line that stands for a file's name
_QUOTED = 50  # characters of a line
_CELL_START = r"(?:^|[,;\t|(])[\s\#%!\"'*/]*"
_GAP = r"[\s:=,;|\"']*"
_NUMBER = r"[-+]?(?:\d+(?:[.,]\d+)*\.?|\.\d+)(?:e[-+]?\d+)?"
_UNIT_OF_KEY = r"(?:\s*[(\[](?P<bracket>[^)\]]*)[)\]])?"
_POWER_UNIT = re.compile(  # 'y-Unit;dBm' or 'Trace Data:(Unit:dBm)', but not 'Default Unit:dBm/Hz/s'
    rf"""{_CELL_START}
    (?P<key> (?: (?:y|data|ampl(?:itude)?|level|power|trace|vertical) [\s_-]* (?:axis|scale)? [\s_-]* )?
             units? (?:[\s_]*(?:y|label))? ) (?![a-z])
    {_GAP} (?P<value>.*)""",
    re.IGNORECASE | re.VERBOSE,
)
_POWER_LABEL = re.compile(  # a heading that is not above its column: '# f  Power (dBm)', but not 'Power (dBm): 10'
    r"""(?<![a-z]) (?<!ref\s) (?<!reference\s) (?:p|power|psd|amplitude|level|magnitude)
    (?: \s*[(\[].*[)\]] | \s+in\s+\S+ ) [\s,;"]*$""",
    re.IGNORECASE | re.VERBOSE,
)
_FREQUENCY_UNIT = re.compile(
    rf"""(?<![a-z]) (?: (?:x|freq(?:uency)?) [\s_-]* (?:axis)? [\s_-]* units? | unit[\s_]*x )
    {_GAP} ([kmg]?hz)  # x-Unit;Hz
    | (?<![a-z]) f(?:req(?:uency)?)? \s* [(\[] ([kmg]?hz) [)\]] (?!\W*\d)  # 'f (MHz)', but not 'Frequency(GHz):4'
    """,
    re.IGNORECASE | re.VERBOSE,
)
_BANDWIDTH = re.compile(
    rf"""(?<![a-z]) (?P<actual>actual[\s_]*)?
    (?: rbw | res(?:olution)?\.? [\s_]* (?:band[\s_]*width|bw) | band(?:width)?:res(?:olution)? )
    (?: [\s_]*value | \s*\(-?\d\s*db\) | \s*/\s*vbw(?=.*hz\s*/) )?  # 'RBW (3 dB)' or 'RBW/VBW: 1 MHz / 3 kHz'
    (?: [\s_/]* (?:in\s+)? [(\[]? (?P<bracket>[kmg]?hz) [)\]]? )?  # 'RBW (kHz)' or 'rbw_Hz'
    (?![\s_/]*[a-z])                                               # but not 'RBW Filter' or 'RBW/VBW,1'
    (?P<gap>{_GAP}) (?:(?:auto|man(?:ual)?)[\s,;(]+)? (?=(?P<value>.*))""",
    re.IGNORECASE | re.VERBOSE,
)
# Before the key of a ratio, a limit or a switch: 'VBW/RBW,1', 'Span to RBW', 'Max RBW' or 'Auto RBW,1'.
_NOT_THE_BANDWIDTH = re.compile(r"(?i)((bw|span|bandwidth)\s*(/|:|to)|(?<![a-z])(min|max)\w*)\s*$")
_SWITCH = re.compile(r"(?i)auto\W*rbw\W*([01]|on|off|true|false)\W*$")
_KEYS = {
    "current": r"i|i_?dc|i_?bias|bias|(?:(?:bias|dc|sample|set)[\s_])?current",
    "field": r"(?:μ0|mu0)?[bh]_?(?:z|ext|dc)?|(?:(?:magnetic|applied|external|bias)[\s_])?field",
}
_NOT_THE_VALUE = re.compile(r"(?i)limit|compliance|range|max|min(?!us)|step|start|stop|coil|magnet|resolution|offset")


class Setting(NamedTuple):
    """A value, and where it was found."""

    value: float
    source: str


def _source(number: int, line: str) -> str:
    if number == NAME:
        return "its name"
    text = line.strip()
    return f"line {number}, {text[:_QUOTED] + '…' * (len(text) > _QUOTED)!r}"


def power_units_in(preamble: Preamble) -> Iterator[tuple[str, str]]:
    """The text of each unit that is stated for the trace, and its source."""
    for number, line in preamble.items():
        if found := _POWER_UNIT.search(line):
            value = found["value"].rstrip(") \t") if line[found.start()] == "(" else found["value"]
            cells = [cell.strip(" \"'") for cell in re.split(r"[,;\t|]", value)]
            units = [cell for cell in cells if cell and not re.fullmatch(r"(?i)[kmg]?hz", cell)]
            may_be_of_another_quantity = found["key"].lower() in ("unit", "units")
            if units and not (may_be_of_another_quantity and unit_in_heading(units[0]) is None):
                yield re.sub(r"^[(\[](.*)[)\]]$", r"\1", units[0]), _source(number, line)
        elif preamble.get(number - 1, "").strip(" ,") == "[Trace]":  # Tektronix: the name, a blank and the unit
            yield from ((unit, _source(number, line)) for unit in line.split(",")[2:3] if unit.strip())
        elif (label := _POWER_LABEL.search(line)) and (unit := unit_in_heading(label[0])):
            yield unit, _source(number, line)


def frequency_unit_in(preamble: Preamble) -> str | None:
    found = [one for line in preamble.values() if (one := _FREQUENCY_UNIT.search(line))]
    return found[-1][1] or found[-1][2] if found else None


def hertz_in(text: str, unit: str | None = None) -> tuple[float, bool] | None:
    """The frequency with which a text such as '100 kHz', '1e5' or '3M' starts, and whether it has a unit."""
    if not (found := re.match(rf"(?i)\s*({_NUMBER}){_GAP}[(\[]?(?:([kmg]?)hz|([kmg]))?(?![\w.])", text)):
        return None
    digits = found[1]
    if re.fullmatch(r"[1-9]\d{0,2}(,\d{3}){2,}(\.\d+)?", digits):
        digits = digits.replace(",", "")
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", digits) or digits.count(".") + digits.count(",") > 1:
        return None  # the comma may mark decimals or thousands
    prefixes = [one.lower() for one in (found[2], found[3], unit and unit[:-2]) if one is not None]
    return float(digits.replace(",", ".")) * HERTZ_PREFIXES[prefixes[0] if prefixes else ""], bool(prefixes)


def bandwidth_in(preamble: Preamble, spacing: float) -> Setting | None:
    """The resolution bandwidth in Hz. The points' `spacing` tells whether a number with no unit can be in Hz."""
    stated = [
        (found, _source(number, line))
        for number, line in preamble.items()
        for found in _BANDWIDTH.finditer(line)
        if not (_NOT_THE_BANDWIDTH.search(line[: found.start()]) or _SWITCH.search(line))
    ]
    stated = [(found, source) for found, source in stated if found["actual"]] or stated
    readable = []
    for found, source in stated:
        is_delimited = "," in found["gap"] and not found["gap"].endswith('"')
        if read := hertz_in(found["value"].replace(",", ";") if is_delimited else found["value"], found["bracket"]):
            hertz, has_unit = read
            if hertz > 0 and (has_unit or hertz >= min(1e3, spacing / 100)):
                readable.append(Setting(hertz, source))
    if stated and not readable:
        raise DDTEAError(f"the resolution bandwidth in {stated[0][1]}, is no clear number of hertz.")
    for other in readable[1:]:
        if abs(other.value / readable[0].value - 1) > 0.01:
            raise DDTEAError(f"the resolution bandwidths in {readable[0].source}, and {other.source}, differ.")
    return readable[0] if readable else None


def impedance_in(preamble: Preamble) -> float | None:
    """That of a matched input in Ω, such as 75. Over a high one, a voltage still counts as across 50 Ω."""
    found = (
        re.search(rf"(?i)impedance{_UNIT_OF_KEY}{_GAP}(\d\d)(?:\.0*)?(?![\d.]|\s*[km])", line)
        for line in preamble.values()
    )
    return next((float(one[2]) for one in found if one), None)


def logged(quantity: str, preamble: Preamble) -> Setting | None:
    """The 'current' in A or the 'field' in T: the first value after its key, and not a limit beside it."""
    pattern = re.compile(
        rf"{_CELL_START}(?:{_KEYS[quantity]})(?![\w-])(?P<words>[a-z ]*?){_UNIT_OF_KEY}(?P<gap>{_GAP})"
        rf"(?P<number>{_NUMBER}){_GAP}[(\[]?(?P<unit>[a-zμ/]*)",
        re.IGNORECASE,
    )
    symbol, values_in = ("I", currents_in) if quantity == "current" else ("B", fields_in)
    for number, line in preamble.items():
        for found in pattern.finditer(plain(line)):
            values = [
                value
                for unit in (found["unit"], found["bracket"])
                for value in values_in(f"{symbol}={found['number']} {unit}")
            ]
            if values and not _NOT_THE_VALUE.search(found["words"]):
                return Setting(values[0], _source(number, line))
    return None
