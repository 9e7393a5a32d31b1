"""mumax3's log.txt, which repeats the script. It writes each loop on one line."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...support.constants import GAMMA
from ...support.errors import DDTEAError
from ..text import read_text
from .ovf import read_ovf
from .scripts import Script, Stated, Value, evaluate

_TOKEN = re.compile(
    r'//[^\n]*|/\*.*?\*/|"[^"\n]*"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\w+|:=|\+\+|--|[-+*/<>=!]=|\S', re.S
)
_ENDS_A_VALUE = re.compile(r'\.?\w.*|".*"|\)|\+\+|--')  # of the tokens
_ZERO: Value = (0.0,)
_NO_VECTOR: Value = (0.0, 0.0, 0.0)
# By the name in a `Script`: mumax3's word, and its default.
_SETTINGS: dict[str, tuple[str, Value | None]] = {
    "saturation_magnetization": ("Msat", None),
    "exchange_stiffness": ("Aex", None),
    "damping": ("alpha", _ZERO),
    "anisotropy": ("Ku1", _ZERO),
    "anisotropy_axis": ("AnisU", _NO_VECTOR),
    "dmi": ("Dind", _ZERO),
    "spin_polarization": ("Pol", (1.0,)),
    "nonadiabaticity": ("xi", _ZERO),
    "slonczewski_lambda": ("Lambda", (1.0,)),
    "epsilon_prime": ("EpsilonPrime", _ZERO),
    "polarizer": ("FixedLayer", _NO_VECTOR),
    "fixed_layer": ("FixedLayerPosition", (1.0,)),
    "free_layer_thickness": ("FreeLayerThickness", _ZERO),
    "gamma": ("GammaLL", (GAMMA,)),
    "current": ("J", _NO_VECTOR),
    "field": ("B_ext", _NO_VECTOR),
    "temperature": ("Temp", _ZERO),
    "no_zhang_li": ("DisableZhangLiTorque", _ZERO),
    "no_slonczewski": ("DisableSlonczewskiTorque", _ZERO),
    "open_edges": ("OpenBC", _ZERO),
    "bubble_polarity": ("ext_BubbleMz", (1.0,)),
}
_IF_SET = {
    "dbulk": "bulk DMI (Dbulk)",
    "ku2": "anisotropy of the second order (Ku2)",
    **dict.fromkeys(("kc1", "kc2", "kc3"), "cubic anisotropy (Kc1)"),
    **dict.fromkeys(("b1", "b2"), "magnetoelastic coupling (B1, B2)"),
    "frozenspins": "frozen spins (FrozenSpins)",
    "nodemagspins": "cells with no demagnetising field (NoDemagSpins)",
}
_IF_OFF = {"enabledemag": "no demagnetising field (EnableDemag)", "doprecess": "no precession (DoPrecess)"}
_IF_CALLED = {
    "addfieldterm": "a custom field (AddFieldTerm)",
    "ext_rmsurfacecharge": "no charges at the wire's ends (ext_rmSurfaceCharge)",
    **dict.fromkeys(("ext_scaleexchange", "ext_interexchange"), "another exchange between regions (ext_ScaleExchange)"),
    **dict.fromkeys(("ext_scaledind", "ext_interdind"), "another DMI between regions (ext_ScaleDind)"),
}
_RUNS = ("run", "steps", "runwhile")
_SAVES = ("save", "saveas", "tablesave")
_SIDES: dict[str, Value | None] = {"fixedlayer_top": (1.0,), "fixedlayer_bottom": (-1.0,)}

State = dict[str, dict[str, Value | None]]  # each parameter's value by region; "" is the whole box


class _Statement(NamedTuple):
    """Its text without spaces, and the `for` or `if` of each block around it, with that block's number."""

    text: str
    blocks: tuple[tuple[str, int], ...]


def _statements(log: str) -> Iterator[_Statement]:
    """One ends where a name follows a complete value, so that lines do not matter."""
    tokens = [token for token in _TOKEN.findall(log) if not token.startswith(("//", "/*"))]
    text, depth = "", 0
    blocks: list[tuple[str, int]] = []
    for number, token in enumerate([*tokens, ";"]):
        follows_a_value = depth == 0 and token.isidentifier() and _ENDS_A_VALUE.fullmatch(tokens[number - 1])
        if text and (token in "{};" or follows_a_value):
            yield _Statement(text, tuple(blocks))
            text, depth = "", 0
        if token in ("for", "if", "else") and not (token == "if" and tokens[number - 1] == "else"):
            blocks.append((token, number))
        elif token == "}":
            blocks = blocks[:-1]
        elif token not in ("{", ";", "if"):
            text += token
            depth = max(depth + (token == "(") - (token == ")"), 0)


def _arguments(text: str) -> list[str]:
    parts, depth = [""], 0
    for letter in text:
        depth += (letter == "(") - (letter == ")")
        if letter == "," and not depth:
            parts.append("")
        else:
            parts[-1] += letter
    return parts


def _uniform_file(expression: str, folder: Path) -> Value | None:
    """The one vector in a file that the script loads, as Ubermag passes a field or a current."""
    if not (found := re.fullmatch(r'(?i)loadfile\("(?:.*[/\\])?(.+)"\)', expression)):
        return None
    for place in (folder, folder.parent):
        try:
            values = read_ovf(place / found[1]).values.reshape(3, -1)
        except DDTEAError:
            continue
        return tuple(values[:, 0].tolist()) if np.allclose(values, values[:, :1], rtol=1e-5, atol=0) else None
    return None


class _Reader:
    """Goes through the statements, and keeps the parameters' state at each recorded run."""

    def __init__(self, statements: list[_Statement], folder: Path) -> None:
        self.folder = folder
        self.variables = dict(_SIDES)
        self.state: State = {}
        self.calls: dict[str, list[Value | None]] = {}
        self.runs: list[tuple[bool, State]] = []  # whether it is recorded, and the state

        # A variable that a loop or a condition changes has no one value.
        texts = [one.text.lower() for one in statements]
        declared = {found[1] for text in texts if (found := re.match(r"(\w+):=", text))}
        changes = (re.match(r"(\w+)([-+*/]?=(?!=)|\+\+|--)", one.text.lower()) for one in statements if one.blocks)
        self.changing = declared & {found[1] for found in changes if found}
        self.saving = {block for one in statements if one.text.lower().split("(")[0] in _SAVES for block in one.blocks}
        for statement in statements:
            self._take(statement)

    def _take(self, statement: _Statement) -> None:
        if found := re.fullmatch(r"(\w+)(:=|[-+*/]?=(?!=))(.*)", statement.text):
            self._assign(found[1].lower(), found[2], found[3], statement)
        elif found := re.fullmatch(r"(\w+)(\+\+|--)", statement.text):
            self._assign(found[1].lower(), f"{found[2][0]}=", "1", statement)
        elif found := re.fullmatch(r"(\w+)\.(\w+)\((.*)\)", statement.text):
            self._modify(found[1].lower(), found[2].lower(), _arguments(found[3]))
        elif found := re.fullmatch(r"(\w+)\((.*)\)", statement.text):
            self.calls[name := found[1].lower()] = [evaluate(one, self.variables) for one in _arguments(found[2])]
            if name in _RUNS:
                is_recorded = {"autosave", "tableautosave"} & self.calls.keys() or self.saving & set(statement.blocks)
                self.runs.append((bool(is_recorded), {word: dict(values) for word, values in self.state.items()}))

    def _assign(self, name: str, sign: str, expression: str, statement: _Statement) -> None:
        value = evaluate(expression if sign in ("=", ":=") else f"{name}{sign[0]}({expression})", self.variables)
        if sign == ":=" or name in self.variables:
            self.variables[name] = None if name in self.changing else value
        elif name != "t":
            is_conditional = any(kind != "for" for kind, _ in statement.blocks)
            self.state[name] = {"": None if is_conditional else value}

    def _modify(self, name: str, method: str, arguments: list[str]) -> None:
        regions = self.state.setdefault(name, {})
        if method == "setregion" and len(arguments) == 2:
            regions[arguments[0]] = evaluate(arguments[1], self.variables)
        elif method == "add" and len(arguments) == 2:
            terms = {"before": regions.get("", _NO_VECTOR), "mask": _uniform_file(arguments[0], self.folder)}
            regions[""] = evaluate("before + mask * factor", terms | {"factor": evaluate(arguments[1], self.variables)})
        elif method.startswith(("set", "add", "load")):
            regions[""] = None

    def values(self, word: str, default: Value | None = None) -> tuple[Value | None, ...]:
        """During the recorded runs. The `default` counts in a run before which the script has not set it."""
        recorded = [state for is_recorded, state in self.runs if is_recorded]
        states = recorded or [state for _, state in self.runs] or [self.state]
        unset = {} if default is None else {"": default}
        return tuple(dict.fromkeys(value for one in states for value in (one.get(word.lower()) or unset).values()))

    def numbers(self, command: str, words: str, first: int = 0) -> Value | None:
        """Three of the mesh's: by their command, by SetMesh, or by amumax's variables."""
        given = self.calls.get(command) or self.calls.get("setmesh", [])[first : first + 3]
        given = given or [self.state.get(word, {}).get("") for word in words.split()]
        return tuple(one[0] for one in given if one) if len(given) == 3 and all(given) else None


def _is_nonzero(values: tuple[Value | None, ...]) -> bool:
    return any(value is None or any(value) for value in values)


def _other_physics(reader: _Reader, is_whole: bool) -> list[str]:
    found = [phrase for word, phrase in _IF_SET.items() if _is_nonzero(reader.values(word))]
    found += [phrase for word, phrase in _IF_OFF.items() if _ZERO in reader.values(word)]
    found += [phrase for word, phrase in _IF_CALLED.items() if word in reader.calls]
    if _is_nonzero(reader.values("Dind")) and _ZERO in reader.values("OpenBC", _ZERO if is_whole else None):
        found.append("mumax3's Neumann edges under DMI (OpenBC = true gives a model's)")
    return list(dict.fromkeys(found))


def read_mumax3_log(path: Path) -> Script:
    """mumax3's defaults count only if the log is whole, with a mesh, a material and a run."""
    reader = _Reader(list(_statements(read_text(path))), path.parent)
    is_whole = bool(reader.runs and reader.values("Msat") and reader.values("Aex"))
    stated = {
        name: Stated(word, reader.values(word, default if is_whole else None))
        for name, (word, default) in _SETTINGS.items()
    }
    cells, sizes = reader.numbers("setgridsize", "nx ny nz"), reader.numbers("setcellsize", "dx dy dz", 3)
    images = reader.calls.get("setpbc") or reader.calls.get("setmesh", [])[6:]
    images = images or [reader.state.get(f"pbc{axis}", {}).get("", _ZERO) for axis in "xyz"]
    along_x, along_y, along_z = (count != _ZERO for count in [*images, _ZERO, _ZERO][:3])
    return Script(
        name=path.name,
        is_mumax3=True,
        settings={name: one for name, one in stated.items() if one.values},
        periodic=(along_x, along_y),
        window=next((name for name in reader.calls if re.fullmatch(r"ext_center(wall|bubble)\w*|y?shift", name)), None),
        other_physics=(*_other_physics(reader, is_whole), *["a box that is periodic along z"] * along_z),
        mesh=(cells, sizes) if cells and sizes else None,
    )
