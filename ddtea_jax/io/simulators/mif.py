"""OOMMF's problem file, as people and Ubermag write it, and the terms that its table names."""

import collections
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...support.constants import MU0
from ..text import read_text
from .scripts import Script, Stated, Value, evaluate
from .tables import SolverTable

Block = tuple[str, dict[str, str]]  # a class, and its keys

# By the name in a `Script`: the classes, their key, and the factor to our convention.
_SETTINGS = (
    ("saturation_magnetization", r"\w+Driver", "Ms", 1),
    ("exchange_stiffness", "Oxs_UniformExchange", "A", 1),
    ("anisotropy", r"\w+_UniaxialAnisotropy4?", "K1", 1),
    ("anisotropy_axis", r"\w+_UniaxialAnisotropy4?", "axis", 1),
    ("dmi", r"Oxs_DMI_Cnv(_z)?", "D", -1),  # Ubermag's, which has the other sign
    ("damping", r"\w+Evolve\w*", "alpha", 1),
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


def _value(text: str) -> Value | None:
    """A number or a vector, also as a uniform field's `value` or `vector`."""
    words = _words(text)
    if len(words) == 2 and re.fullmatch("Oxs_Uniform(Scalar|Vector)Field", words[0]):
        block = _block(words[1])
        value, norm = _value(block.get("value") or block.get("vector", "")), _value(block.get("norm", ""))
        if "norm" not in block:
            return value
        return tuple(norm[0] * part / math.hypot(*value) for part in value) if norm and value and any(value) else None
    divides_whole_numbers = re.search(r"(?<![\w.])\d+\s*/\s*\d+(?![\w.])", text)  # which Tcl rounds down
    if len(words) not in (1, 3) or divides_whole_numbers:
        return None
    parts = [re.sub(r"[{}]", "", re.sub(r"\[expr\b", "(", word).replace("]", ")")) for word in words]
    return evaluate(parts[0] if len(parts) == 1 else f"vector({','.join(parts)})", {})


def _block(text: str) -> dict[str, str]:
    words = _words(_words(text[1:-1])[-1] if text.startswith("[subst") else text)
    return dict(zip(words[::2], words[1::2], strict=False))


def _specified(text: str, setters: tuple[str, ...]) -> list[Block]:
    """The blocks at the top level, with the values that these commands have given the variables by then."""
    commands = _commands(text)
    everywhere = collections.Counter(re.findall(r"\b(?:set|Parameter|incr)\s+(\w+)", text))
    at_the_top = collections.Counter(one[1] for one in commands if one[0] in setters and one[1:])
    unknown = everywhere - at_the_top  # such as those that a condition sets
    variables: dict[str, Value | None] = {}

    def substituted(found: re.Match[str]) -> str:
        return " ".join(map(repr, variables.get(found[1] or found[2]) or ())) or "unknown"

    blocks = []
    for command, *words in commands:
        if len(words) == 2:
            body = re.sub(r"\$(?:(\w+)|\{(\w+)\})", substituted, words[1])
            if command in setters and not unknown[words[0]]:
                variables[words[0]] = _value(body)
            elif command == "Specify":
                blocks.append((words[0].partition(":")[0], _block(body)))
    return blocks


def _other_physics(classes: list[str]) -> tuple[str, ...]:
    """What the classes alone tell."""
    other = [
        f"{phrase} ({one})"
        for pattern, phrase in _OTHER_TERMS.items()
        for one in classes
        if re.fullmatch(rf"[A-Za-z]+_(?:{pattern})", one)
    ]
    if any("Exchange" in one for one in classes) and not any("Demag" in one for one in classes):
        other.append("no demagnetising field")
    return tuple(dict.fromkeys(other))


def script_from_columns(table: SolverTable) -> Script:
    """For OOMMF's output with no problem file."""
    return Script("The table", other_physics=_other_physics([name.partition(":")[0] for name in table.names]))


def _fields(text: str, classes: list[str]) -> dict[str, Stated]:
    """The command line may have changed a `Parameter`, so no field is taken from one."""
    blocks = [block for kind, block in _specified(text, ("set",)) if kind == "Oxs_FixedZeeman"]
    terms = [(_value(block.get("field", "")), _value(block.get("multiplier", "1"))) for block in blocks]
    known = [MU0 * np.multiply(field, factor) for field, factor in terms if field and factor and len(field) == 3]
    tabled = [one for one in classes if one.endswith("UZeeman")]

    fields = {}
    if known:
        fields["field"] = fields["fixed_field"] = Stated("Oxs_FixedZeeman", (tuple(np.sum(known, axis=0).tolist()),))
    if tabled:
        fields["field"] = Stated(tabled[0], (None,))
    if len(known) + len(tabled) < sum("Zeeman" in one for one in classes):
        fields["field_mask"] = Stated("Zeeman", (None,))
    return fields


def _absent(classes: list[str]) -> dict[str, Stated]:
    """The terms that a whole problem lacks."""
    lacking = {"anisotropy": "Anisotropy", "dmi": "DM"} if any("Driver" in one for one in classes) else {}
    return {name: Stated(name, ((0.0,),)) for name, part in lacking.items() if not any(part in one for one in classes)}


def _settings(kind: str, block: dict[str, str]) -> Iterator[tuple[str, Stated]]:
    if re.fullmatch(r"Oxs_(RungeKutta|Euler|SpinXfer)Evolve", kind):
        block = {"alpha": "0.5"} | block  # OOMMF's default
    for name, pattern, key, factor in _SETTINGS:
        if re.fullmatch(pattern, kind) and (value := _value(block.get(key, ""))):
            word = f"{key} of {kind}" if factor > 0 else f"−{key} of {kind}"
            yield name, Stated(word, (tuple(factor * part for part in value),))
    damping = _value(block.get("alpha", "")) or (0.0,)
    for key, to_gilberts in (("gamma_G", 1.0), ("gamma_LL", 1 + damping[0] ** 2)):  # in m/(A s), with either sign
        if value := _value(block.get(key, "")):
            yield "gamma", Stated(key, ((abs(value[0]) * to_gilberts / MU0,),))
    if kind == "Oxs_DMExchange6Ngbr":  # its D lists two regions and their value, again and again
        values = _words(block.get("D", ""))[2::3] or [block.get("default_D", "")]
        if known := tuple(dict.fromkeys(filter(None, map(_value, values)))):
            yield "dmi", Stated(f"D of {kind}", known)


def read_mif(path: Path) -> Script:
    """A setting that is no plain number, such as one that varies in space, is left out."""
    text = read_text(path)
    blocks = _specified(text, ("set", "Parameter"))
    classes = re.findall(r"(?m)^[^#\n]*\bSpecify\s+(\w+)", text)  # also those under a condition
    settings = {name: stated for block in blocks for name, stated in _settings(*block)}
    settings |= _absent(classes) | _fields(text, classes)
    if "temperature" not in settings and (thermal := [one for one in classes if re.search("Theta|Therm", one)]):
        settings["temperature"] = Stated(thermal[0], (None,))
    axes = "".join(block.get("periodic", "") for kind, block in blocks if kind == "Oxs_PeriodicRectangularMesh")
    other = _other_physics([kind for kind, _ in blocks] + [one for one in classes if "Demag" in one])
    if any(block.get("do_precess") == "0" for _, block in blocks):
        other += ("no precession (do_precess 0)",)
    return Script(path.name, settings=settings, periodic=("x" in axes, "y" in axes), other_physics=other)
