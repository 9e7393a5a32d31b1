"""Column headings: which quantity each names, and in what unit."""

import math
import re
import string
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

from ...support.errors import DDTEAError


class Quantity(NamedTuple):
    """A column that tables may have. Letter case is ignored in its names and its units.

    Attributes:
        largest: no value beyond this can be in SI, which a heading with no unit implies.
        may_lack: whether a row may have no value, as when the core is lost or there is no peak.
    """

    names: str
    units: Mapping[str, float]
    usual: str  # the units to suggest; the first goes into examples
    largest: float
    may_lack: bool = False


_LENGTHS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
_TIMES = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "fs": 1e-15}
_FIELDS = {"t": 1.0, "mt": 1e-3, "ut": 1e-6, "g": 1e-4, "oe": 1e-4, "kg": 0.1, "koe": 0.1}
_FIELDS |= {"tesla": 1.0, "nt": 1e-9, "gauss": 1e-4}
_FIELDS |= {"a/m": 4e-7 * math.pi, "ka/m": 4e-4 * math.pi}
_FREQUENCIES = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_CURRENTS = {"a": 1.0, "ma": 1e-3, "ua": 1e-6, "na": 1e-9}
_ANGLES = {"rad": 1.0, "deg": math.pi / 180, "°": math.pi / 180}
_POWERS = {"w": 1.0, "mw": 1e-3, "uw": 1e-6, "nw": 1e-9, "pw": 1e-12, "fw": 1e-15}
_ANISOTROPIES = {"j/m3": 1.0, "kj/m3": 1e3, "mj/m3": 1e6, "erg/cm3": 0.1, "merg/cm3": 1e5}
# M is milli or mega as makes sense for a nanopillar.
_DENSITIES = {"a/m2": 1.0, "ma/m2": 1e6, "ga/m2": 1e9, "ta/m2": 1e12, "a/cm2": 1e4, "ka/cm2": 1e7, "ma/cm2": 1e10}
_DENSITIES |= {"ma/um2": 1e9, "a/um2": 1e12}
_CURRENT_NAMES = "j jz jdc currentdensity jcur density i idc current dccurrent biascurrent ibias"

MUMAX3_POSITIONS = ("ext_bubbleposx", "ext_bubbleposy", "ext_dwpos", "ext_dwxpos")
QUANTITIES = {
    "t": Quantity("t time simulationtime times", _TIMES, "ns, s, µs or ps", 0.1),
    "J": Quantity(_CURRENT_NAMES, _DENSITIES | _CURRENTS, "MA/cm2, A/m2, A or mA", 1e14),
    **{f"J{a}": Quantity(f"j{a} jcur{a}", _DENSITIES, "MA/cm2, or A/m2", 1e14) for a in "xy"},
    **{f"B{a}": Quantity(f"b{a} bext{a} field{a} h{a} μ0h{a} mu0h{a}", _FIELDS, "mT, or T", 2.0) for a in "xyz"},
    "B": Quantity("b h field magneticfield appliedfield μ0h mu0h bext hext", _FIELDS, "mT, T or Oe", 5.0),
    "K": Quantity("k ku ku1 anisotropy", _ANISOTROPIES, "kJ/m3, or J/m3", 1e7),
    "D": Quantity("d dmi dind", {"j/m2": 1.0, "mj/m2": 1e-3, "erg/cm2": 1e-3}, "mJ/m2, or J/m2", 0.02),
    **{a: Quantity(f"{a} {a}c core{a} {a}core extcorepos{a}", _LENGTHS, "nm, or m", 1e-3, True) for a in "xy"},
    **{name: Quantity(name.replace("_", ""), _LENGTHS, "m", 1e-3, True) for name in MUMAX3_POSITIONS},
    "radius": Quantity("radius", _LENGTHS, "nm, or m", 1e-3, True),
    **{name: Quantity(name, _ANGLES, "rad, or deg", math.inf, True) for name in ("angle", "twist")},
    **{f"m{a}": Quantity(f"m{a}", {"1": 1.0}, "1", 1.001, True) for a in "xyz"},
    "f": Quantity("f freq frequency f0 peakfrequency fosc", _FREQUENCIES, "MHz, Hz or GHz", 1e11, True),
    "df": Quantity("df ferror ferr frequencyerror sigmaf σf error uncertainty", _FREQUENCIES, "MHz, or Hz", 1e11, True),
    "linewidth": Quantity("linewidth fwhm width", _FREQUENCIES, "MHz, or Hz", 1e11, True),
    "P": Quantity("p power integratedpower", _POWERS, "nW, or W", 1.0, True),
}
_QUANTITIES = {name: quantity for quantity, one in QUANTITIES.items() for name in one.names.split()}
_INPUTS = ("J", "Jx", "Jy", "B", "Bx", "By", "Bz", "K", "D")
_SCALE = re.compile(r"^\s*(?:[x×]\s*)?(?:1e|10\^)([-+]?\d{1,2})\s*", re.IGNORECASE)
# Such as J_SOT, Ix, Hrf, "bias field" or "pulse current".
_LIKE_AN_INPUT = re.compile(
    r"(μ0|mu0)?[jibh][xyz]?([\W_\d]|$|(ext|app|ac|dc|rf|sot|stt|she|perp|par|pulse|field|bias)(?![a-z]))"
    r"|.*(?<![a-z])(field|current)",
    re.IGNORECASE,
)
# Units that are not read, and yet are a field's or a current's, as in "mT rms", "mApp" or "A/nm2".
_LIKE_AN_INPUTS_UNIT = re.compile(
    r"[pnumkg]?(t|tesla|gs?|gauss|oe|oersted|a|amps?|amperes?)(/[cmun]?m2?)?(/?(rms|p-?p|pk|peak|ac|dc))?"
)


def example_heading(name: str) -> str:
    return f"{name} ({QUANTITIES[name.rstrip(string.digits)].usual.split(',')[0]})"


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def parse_heading(heading: str) -> tuple[str | None, str]:
    """The quantity of a heading such as `t (ns)`, `J [MA/cm²]`, `time/ns` or `Bx_mT`, and its unit's text."""
    heading = unicodedata.normalize("NFKC", heading).strip(" \t#%'\"\ufeff\u200b")
    if numbered := re.match(r"([jJiI])_?([1-9]\d*)(?=$|[\s(\[{/_,])", heading):  # the current of a network's dot
        quantity, unit = parse_heading(numbered[1] + heading[numbered.end() :])
        return quantity and quantity + numbered[2], unit
    if found := re.fullmatch(r"(.*?)[(\[{](.*)[)\]}]", heading):
        words = found[1].split()  # "current density J" is known by its last word
        return _QUANTITIES.get(_key(found[1])) or (len(words) > 1 and _same(words)) or None, found[2].strip()
    if _key(heading) in _QUANTITIES and not re.search(r"[/_ ]s$", heading):
        return _QUANTITIES[_key(heading)], ""
    for gap in reversed(list(re.finditer(r"\s+in\s+|\s*[/,_ ]\s*", heading))):
        quantity = _QUANTITIES.get(_key(heading[: gap.start()]))
        unit = heading[gap.end() :]
        if quantity and ("/" in gap[0] or _normal(unit) in QUANTITIES[quantity].units):
            return quantity, unit
    return None, ""


def _same(words: list[str]) -> str | None:
    quantity = _QUANTITIES.get(_key(words[-1]))
    return quantity if quantity == _QUANTITIES.get(_key("".join(words[:-1]))) else None


def _normal(unit: str) -> str:
    unit = re.sub(r"[\s^*·.{}()\[\]]", "", unicodedata.normalize("NFKC", unit).casefold())
    unit = unit.replace("μ", "u").replace("−", "-").replace("_per_", "/").replace("_", "/")
    return re.sub(r"a([cun]?m)-2$", r"a/\g<1>2", unit)


def may_be_an_input(heading: str) -> bool:
    """Whether a column has the unit or the name of a field, a current or another input."""
    quantity, unit = parse_heading(heading)
    heading = unicodedata.normalize("NFKC", heading).strip(" \t#%'\"")
    endings = [heading[gap.end() :] for gap in re.finditer(r"[/,_ ]", heading)]
    units = {_normal(_SCALE.sub("", text)) for text in ([unit] if unit else endings)}
    measured = {name for name, one in QUANTITIES.items() if units & one.units.keys()}  # what such a unit may be of
    if measured:
        return bool(measured & set(_INPUTS))
    if _LIKE_AN_INPUTS_UNIT.fullmatch(_normal(_SCALE.sub("", unit))):
        return True
    return quantity.rstrip(string.digits) in _INPUTS if quantity else bool(_LIKE_AN_INPUT.match(heading))


def is_in_amperes(unit: str) -> bool:
    return _normal(unit) in _CURRENTS


def unit_factor(quantity: str, unit: str, area: float | None) -> float:
    """What turns values in `unit` into SI. A current becomes a density by `area`, in m²."""
    scale = _SCALE.match(unit)
    name = _normal(unit[scale.end() :] if scale else unit)
    if name not in QUANTITIES[quantity].units:
        usual = QUANTITIES[quantity].usual.replace(", or", " or")
        raise DDTEAError(f"the unit {unit!r} of {quantity} is not known. Use {usual}, and save the file as UTF-8.")
    if name in ("ma/cm2", "ma/m2") and "mA" in unit:
        raise DDTEAError(f"{unit!r} is far too small a unit for an oscillator. Write MA for megaamperes.")
    factor = QUANTITIES[quantity].units[name] * (10.0 ** int(scale[1]) if scale else 1.0)
    if quantity == "J" and name in _CURRENTS:
        if area is None:
            raise DDTEAError(f"a current in {unit} needs the dot's area. Pass the device, or give J in A/m2.")
        return factor / area
    return factor
