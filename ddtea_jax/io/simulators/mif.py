"""OOMMF's problem file, as people and Ubermag write it, and the terms that its table names."""

import collections
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ...support.constants import MU0
from ..text import read_text
from .scripts import Script, Stated, Value, evaluate
from .tables import SolverTable

# By the name in a `Script`: the classes, their key, and the factor to our convention.
_SETTINGS = (
    ("saturation_magnetization", r"\w+Driver", "Ms", 1),
    ("exchange_stiffness", "Oxs_UniformExchange", "A", 1),
    ("anisotropy", r"\w+_UniaxialAnisotropy4?", "K1", 1),
    ("anisotropy_axis", r"\w+_UniaxialAnisotropy4?", "axis", 1),
    ("dmi", r"Oxs_DMI_Cnv(_z)?", "D", -1),  # Ubermag's, which has the other sign
    ("damping", r"\w+Evolve\w*", "alpha", 1),
    ("gamma", r"\w+Evolve\w*", "gamma_G", 1 / MU0),
    ("spin_polarization", r"\w+SpinXferEvolve", "P", 1),
    ("slonczewski_lambda", r"\w+SpinXferEvolve", "Lambda", 1),
    ("epsilon_prime", r"\w+SpinXferEvolve", "eps_prime", 1),
    ("polarizer", r"\w+SpinXferEvolve", "mp", 1),
    ("nonadiabaticity", r"Anv_SpinTEvolve\w*", "beta", 1),
    ("temperature", r"\w+(Theta|Therm)\w*", "temperature", 1),
)
_OTHER_TERMS = {
    r"DMI_T|BulkDMI": "bulk DMI",
    r"DMI_(D2d|Cnv_[xy])\w*": "DMI of another symmetry",
    r"CubicAnisotropy\w*": "cubic anisotropy",
    r"TwoSurfaceExchange": "exchange between surfaces",
    r"\w*MEL": "magnetoelastic coupling",
    r"SimpleDemag": "a local demagnetising field",
}


def _split(text: str, separators: str) -> list[str]:
    """At those outside any braces or brackets."""
    parts, depth = [""], 0
    for letter in text:
        depth += (letter in "{[") - (letter in "}]")
        if letter in separators and depth == 0:
            parts.append("")
        else:
            parts[-1] += letter
    return [part for part in parts if part.strip()]


def _words(text: str) -> list[str]:
    """Of a Tcl list, without their outer braces."""
    return [word[1:-1] if word.startswith("{") else word for word in _split(text, " \t\n")]


def _commands(text: str) -> list[list[str]]:
    """Those at the top level, as words."""
    without_comments = re.sub(r"(?m)(^|;)\s*#.*$", "", text)
    return [_words(command) for command in _split(without_comments.replace("\\\n", " "), "\n;")]


def _value(text: str, variables: Mapping[str, Value | None]) -> Value | None:
    """A number or a vector, also as a uniform field's `value` or `vector`."""
    words = _words(text)
    if len(words) == 2 and re.fullmatch("Oxs_Uniform(Scalar|Vector)Field", words[0]):
        block = _block(words[1])
        return None if "norm" in block else _value(block.get("value") or block.get("vector", ""), variables)
    # Tcl divides whole numbers without a remainder.
    if len(words) not in (1, 3) or re.search(r"(?<![\w.])\d+\s*/\s*\d+(?![\w.])", text):
        return None
    parts = [re.sub(r"[${}]", "", re.sub(r"\[expr\b", "(", word).replace("]", ")")) for word in words]
    return evaluate(parts[0] if len(parts) == 1 else f"vector({','.join(parts)})", variables)


def _block(text: str) -> dict[str, str]:
    words = _words(_words(text[1:-1])[-1] if text.startswith("[subst") else text)
    return dict(zip(words[::2], words[1::2], strict=False))


def _terms_script(name: str, classes: list[str]) -> Script:
    """What the classes alone tell."""
    other = [
        f"{phrase} ({one})"
        for pattern, phrase in _OTHER_TERMS.items()
        for one in classes
        if re.fullmatch(rf"[A-Za-z]+_(?:{pattern})", one)
    ]
    if any("Exchange" in one for one in classes) and not any("Demag" in one for one in classes):
        other.append("no demagnetising field")
    return Script(name, other_physics=tuple(dict.fromkeys(other)))


def script_from_columns(table: SolverTable) -> Script:
    """For OOMMF's output with no problem file."""
    return _terms_script("The table", [name.partition(":")[0] for name in table.names])


def _constant_field(blocks: list[tuple[str, dict[str, str]]], variables: Mapping[str, Value | None]) -> Value | None:
    """The sum of the Oxs_FixedZeeman terms in T, if they are uniform and the only fields."""
    total = np.zeros(3)
    for kind, block in blocks:
        field, factor = (
            _value(block.get(key, default), variables) for key, default in (("field", ""), ("multiplier", "1"))
        )
        if kind != "Oxs_FixedZeeman" or not (field and factor):
            return None
        total += MU0 * np.multiply(field, factor)
    return tuple(total.tolist())


def read_mif(path: Path) -> Script:
    """A setting that is no plain number, such as one by region, is left out."""
    text = read_text(path)
    counts = collections.Counter(name.lower() for name in re.findall(r"\b(?:set|Parameter|incr)\s+(\w+)", text))
    commands = _commands(text)
    plain = collections.Counter(one[1].lower() for one in commands if one[0] in ("set", "Parameter") and one[1:])
    conditional = counts - plain  # variables that are also set within some block
    variables: dict[str, Value | None] = {}
    blocks: list[tuple[str, dict[str, str]]] = []
    for command, *words in commands:
        if command in ("set", "Parameter") and len(words) == 2:
            variables[words[0].lower()] = None if conditional[words[0].lower()] else _value(words[1], variables)
        elif command == "Specify" and len(words) == 2:
            blocks.append((words[0].partition(":")[0], _block(words[1])))

    settings = {}
    for name, pattern, key, factor in _SETTINGS:
        for kind, block in blocks:
            if re.fullmatch(pattern, kind) and (value := _value(block.get(key, ""), variables)):
                value = tuple(factor * (abs(part) if name == "gamma" else part) for part in value)
                settings[name] = Stated(f"{'−' * (factor < 0)}{key} of {kind}", (value,))
    classes = re.findall(r"(?m)^[^#\n]*\bSpecify\s+(\w+)", text)  # also those under a condition
    zeeman = [(kind, block) for kind, block in blocks if "Zeeman" in kind]
    if (
        zeeman
        and len(zeeman) == sum("Zeeman" in one for one in classes)
        and (field := _constant_field(zeeman, variables))
    ):
        settings["field"] = Stated("Oxs_FixedZeeman", (field,))
    if "temperature" not in settings and (thermal := [one for one in classes if re.search("Theta|Therm", one)]):
        settings["temperature"] = Stated(thermal[0], (None,))
    axes = "".join(block.get("periodic", "") for kind, block in blocks if kind == "Oxs_PeriodicRectangularMesh")
    script = _terms_script(path.name, [kind for kind, _ in blocks] + [one for one in classes if "Demag" in one])
    return script._replace(settings=settings, periodic=("x" in axes, "y" in axes))
