"""The unit of a spectrum's values: a prefix, volts or watts, perhaps in decibels, and perhaps per hertz."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from ...support.errors import DDTEAError

LOAD = 50.0  # Ω, over which a voltage counts
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15, "a": 1e-18}
HERTZ_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}  # in lower case, because no analyser counts in millihertz
_MEAN_SQUARES = {"": 1.0, "rms": 1.0, "pk": 1 / 2, "peak": 1 / 2, "p": 1 / 2, "pp": 1 / 8}  # of a sine

_SPELLINGS = (  # each pattern is replaced, in this order
    (r"[\s_]per[\s_]", "/"),
    (r"watts?", "w"),
    (r"volts?", "v"),
    (r"p(k)?-p(k)?", "pp"),
    (r"_(?=[kmg]?hz$|(sqrt|rt))", "/"),
    (r"[\s_^*·×(){}]", ""),
    (r"^dbm(?![vw])", "dbmw"),
    (r"sqrt|root|rt", "√"),
    (r"([kmg]?hz)-(1/2|0?\.5)$", r"/√\1"),
    (r"/([kmg]?hz)(1/2|0?\.5)$", r"/√\1"),
    (r"\.?([kmg]?hz)-1$", r"/\1"),
    (r"2(rms|pk|peak|pp)", r"\g<1>2"),
)
_UNIT = re.compile(
    r"(?P<decibels>db)?(?P<prefix>[munpfa]?)(?:w|(?P<volts>v)(?P<measure>rms|pk|peak|pp|p)?(?P<squared>2)?)"
    r"(?:/(?P<root>√)?(?P<count>[1-9]\d*)?(?P<multiple>[kmg]?)hz)?"
)
# Where a unit starts in a heading, whether it can be read or not.
_START = re.compile(
    r"(?<![^\W_])(?:db|(?:[munpfaμ]?(?:watts?|volts?|w|v)(?:rms|pk|peak|p-?p)?|a\.?u|arb|counts|[munp]?a(?=2|/|rms))"
    r"(?![^\W\d_]))",
    re.IGNORECASE,
)


class PowerUnit(NamedTuple):
    """A unit, by the text that names it.

    Attributes:
        watts: what a value of 1, or of 0 dB, stands for: in W, or in W/Hz if it `is_density`.
    """

    name: str
    watts: float
    is_decibel: bool
    is_amplitude: bool
    is_density: bool
    is_voltage: bool

    def in_watts(self, values: np.ndarray) -> np.ndarray:
        if self.is_decibel:
            return self.watts * 10 ** (values / 10)
        return self.watts * (values * np.abs(values) if self.is_amplitude else values)

    def means(self, other: "PowerUnit") -> bool:
        """Whether the two are spellings of one unit."""
        return self[2:] == other[2:] and bool(np.isclose(self.watts, other.watts, atol=0))


def power_unit(name: str) -> PowerUnit:
    """From the whole of a text such as 'dBm', 'nW/MHz', 'mVrms' or 'nV/√Hz'."""
    text = unicodedata.normalize("NFKC", name).strip()
    is_mega = re.match(r"M[WV]", text)
    text = text.lower().translate(str.maketrans("μ−⁄", "u-/"))
    for pattern, replacement in _SPELLINGS:
        text = re.sub(pattern, replacement, text)
    if is_mega or not (parts := _UNIT.fullmatch(text)):
        raise DDTEAError(f"{name!r} is no unit of a power that can be turned into watts.")
    is_amplitude, is_density = bool(parts["volts"] and not parts["squared"]), "/" in text
    if is_density and bool(parts["root"]) != is_amplitude:
        raise DDTEAError(f"{name!r} is ambiguous: a voltage counts per √Hz, and a power per Hz.")

    size = _PREFIXES[parts["prefix"]]
    watts = size**2 * _MEAN_SQUARES[parts["measure"] or ""] / LOAD if parts["volts"] else size
    if is_density:
        watts /= int(parts["count"] or 1) * HERTZ_PREFIXES[parts["multiple"]]
    return PowerUnit(name.strip(), watts, bool(parts["decibels"]), is_amplitude, is_density, bool(parts["volts"]))


def unit_in_heading(heading: str) -> str | None:
    """The unit's text in 'P (dBm)', 'PSD [nV/sqrt(Hz)]' or 'power_dBm'. 'Trace1(VIEW)' and '250 mV' have none."""
    heading = unicodedata.normalize("NFKC", heading)
    for brackets in re.findall(r"(?:\((?:[^()]|\([^()]*\))*\)|\[[^\]]*\])(?:\^?2)?(?:\s*/\s*\S*Hz\S*)?", heading):
        start = _START.search(brackets)
        is_a_value = re.search(r"(?<![\d^eE+-])[-+]?[\d.]+\s*$", brackets[: start.start()]) if start else None
        if start and not is_a_value:
            outside = re.search(r"(?i)(?<![a-z])db$", heading[: heading.index(brackets)])  # as in 'dB(µV)'
            return "dB" + brackets if outside else re.sub(r"^[(\[](.*)[)\]]$", r"\1", brackets)
    start = _START.search(heading)
    if start and not re.search(r"\d\s*$", heading[: start.start()]):
        return re.split(r"\s+(?:at|@)|\s*[,;]", heading[start.start() :])[0].strip()
    return None
