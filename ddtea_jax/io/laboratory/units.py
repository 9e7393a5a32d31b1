"""Column headings: which quantity each names, and in what unit."""

import math
import re
import unicodedata

from ...support.errors import DDTEAError

_NAMES = {
    "t": ("t", "time", "simulationtime", "times"),
    "J": (
        "j",
        "jz",
        "jdc",
        "currentdensity",
        "jcur",
        "density",
        "i",
        "idc",
        "current",
        "dccurrent",
        "biascurrent",
        "ibias",
    ),
    "f": ("f", "freq", "frequency", "f0", "peakfrequency", "fosc"),
    "df": ("df", "ferror", "ferr", "frequencyerror", "sigmaf", "σf", "error", "uncertainty"),
    "x": ("x", "xc", "corex", "xcore", "extcoreposx"),
    "y": ("y", "yc", "corey", "ycore", "extcoreposy"),
    **{f"B{a}": (f"b{a}", f"bext{a}", f"field{a}", f"h{a}", f"μ0h{a}", f"mu0h{a}") for a in "xyz"},
}
_QUANTITIES = {name: quantity for quantity, names in _NAMES.items() for name in names}

_LENGTHS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
_TIMES = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "fs": 1e-15}
_FIELDS = {"t": 1.0, "mt": 1e-3, "ut": 1e-6, "g": 1e-4, "oe": 1e-4, "a/m": 4e-7 * math.pi, "ka/m": 4e-4 * math.pi}
_FREQUENCIES = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_CURRENTS = {"a": 1.0, "ma": 1e-3, "ua": 1e-6}
# Letter case is ignored, so M is milli or mega as makes sense for a nanopillar.
_DENSITIES = {
    "a/m2": 1.0,
    "ma/m2": 1e6,
    "ga/m2": 1e9,
    "ta/m2": 1e12,
    "a/cm2": 1e4,
    "ka/cm2": 1e7,
    "ma/cm2": 1e10,
    "ma/um2": 1e9,
    "a/um2": 1e12,
}
_UNITS = {
    "t": _TIMES,
    "J": _DENSITIES | _CURRENTS,
    "f": _FREQUENCIES,
    "df": _FREQUENCIES,
    "x": _LENGTHS,
    "y": _LENGTHS,
    "Bx": _FIELDS,
    "By": _FIELDS,
    "Bz": _FIELDS,
}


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
        if quantity and ("/" in gap[0] or _normal(unit) in _UNITS[quantity]):
            return quantity, unit
    return None, ""


def _same(words: list[str]) -> str | None:
    quantity = _QUANTITIES.get(_key(words[-1]))
    return quantity if quantity == _QUANTITIES.get(_key("".join(words[:-1]))) else None


def _normal(unit: str) -> str:
    unit = re.sub(r"[\s^*·.{}()\[\]]", "", unicodedata.normalize("NFKC", unit).casefold())
    unit = unit.replace("μ", "u").replace("−", "-").replace("_per_", "/").replace("_", "/")
    return re.sub(r"a([cun]?m)-2$", r"a/\g<1>2", unit)


def is_in_amperes(unit: str) -> bool:
    return _normal(unit) in _CURRENTS


def unit_factor(quantity: str, unit: str, area: float | None) -> float:
    """What turns values in `unit` into SI. A current becomes a density by `area`, in m²."""
    scale = re.match(r"\s*(?:[x×]\s*)?(?:1e|10\^)([-+]?\d{1,2})\s*", unit, re.IGNORECASE)
    name = _normal(unit[scale.end() :] if scale else unit)
    if name not in _UNITS[quantity]:
        usual = {
            "t": "s, µs, ns or ps",
            "J": "A/m2, MA/cm2, A or mA",
            "x": "m or nm",
            "y": "m or nm",
            "f": "Hz, MHz or GHz",
            "df": "Hz or MHz",
        }.get(quantity, "T or mT")
        raise DDTEAError(f"the unit {unit!r} of {quantity} is not known. Use {usual}, and save the file as UTF-8.")
    if name in ("ma/cm2", "ma/m2") and "mA" in unit:
        raise DDTEAError(f"{unit!r} is far too small a unit for an oscillator. Write MA for megaamperes.")
    factor = _UNITS[quantity][name] * (10.0 ** int(scale[1]) if scale else 1.0)
    if quantity == "J" and name in _CURRENTS:
        if area is None:
            raise DDTEAError(f"a current in {unit} needs the dot's area. Pass the device, or give J in A/m2.")
        return factor / area
    return factor
