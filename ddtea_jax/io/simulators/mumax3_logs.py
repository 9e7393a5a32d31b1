"""mumax3's log.txt, which repeats the script. It writes each loop on one line."""

import copy
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...support.constants import GAMMA
from ...support.errors import DDTEAError
from ..text import read_text
from .ovf import read_ovf
from .scripts import Script, Stated, Value, evaluate, may_be_nonzero

_TOKEN = re.compile(
    r'//[^\n]*|/\*.*?\*/|"[^"\n]*"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\w+|:=|\+\+|--|[-+*/<>=!]=|\S', re.S
)
_ENDS_A_VALUE = re.compile(r'\.?\w.*|".*"|\)|\+\+|--')  # of the tokens
_ZERO: Value = (0.0,)
_NO_VECTOR: Value = (0.0, 0.0, 0.0)
_FIELD_MASK = "b_ext.add"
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
    "field_mask": (_FIELD_MASK, _ZERO),
    "temperature": ("Temp", _ZERO),
    "no_zhang_li": ("DisableZhangLiTorque", _ZERO),
    "no_slonczewski": ("DisableSlonczewskiTorque", _ZERO),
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
_SAVES = {"save": "frames", "saveas": "frames", "tablesave": "table"}
_AUTOSAVES = {"autosave": "frames", "tableautosave": "table"}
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


class _Run(NamedTuple):
    """The parameters during a run, and what is saved of it: "frames", a "table", both or neither."""

    saves: set[str]
    state: State


class _Reader:
    """Goes through the statements, and keeps the parameters' state at each run."""

    def __init__(self, statements: list[_Statement], folder: Path, wanted: str) -> None:
        self.folder, self.wanted = folder, wanted
        self.variables = dict(_SIDES)
        self.state: State = {}
        self.calls: dict[str, list[Value | None]] = {}
        self.runs: list[_Run] = []
        self.window: str | None = None

        # A variable that a loop or a condition changes has no one value.
        declared = {found[1].lower() for one in statements if (found := re.match(r"(\w+):=", one.text))}
        changes = (re.match(r"(\w+)([-+*/]?=(?!=)|\+\+|--)", one.text.lower()) for one in statements if one.blocks)
        self.changing = declared & {found[1] for found in changes if found}

        # A loop is taken twice, so that its runs also see what is set after them.
        for _, grouped in itertools.groupby(statements, lambda one: one.blocks[:1]):
            group = list(grouped)
            commands = {one.text.lower().partition("(")[0] for one in group if one.blocks}
            self.saved_in_the_block = {kind for command, kind in _SAVES.items() if command in commands}
            is_a_loop = any(kind == "for" for one in group for kind, _ in one.blocks)
            for statement in group * (2 if is_a_loop else 1):
                self._take(statement)

    def _take(self, statement: _Statement) -> None:
        if found := re.fullmatch(r"(\w+)(:=|[-+*/]?=(?!=))(.*)", statement.text):
            self._assign(found[1].lower(), found[2], found[3], statement)
        elif found := re.fullmatch(r"(\w+)(\+\+|--)", statement.text):
            self._assign(found[1].lower(), f"{found[2][0]}=", "1", statement)
        elif found := re.fullmatch(r"(\w+)\.(\w+)\((.*)\)", statement.text):
            self._modify(found[1].lower(), found[2].lower(), _arguments(found[3]))
        elif found := re.fullmatch(r"(\w+)\((.*)\)", statement.text):
            self._call(found[1].lower(), _arguments(found[2]), statement)

    def _call(self, name: str, arguments: list[str], statement: _Statement) -> None:
        self.calls[name] = [evaluate(one, self.variables) for one in arguments]
        if name in _RUNS:
            saves = self.saved_in_the_block | {kind for command, kind in _AUTOSAVES.items() if command in self.calls}
            self.runs.append(_Run(saves, copy.deepcopy(self.state)))
        shifts_on_the_way = name in ("shift", "yshift") and (statement.blocks or any(run.saves for run in self.runs))
        if shifts_on_the_way or re.match("ext_center(wall|bubble)", name):
            self.window = statement.text.partition("(")[0]

    def _assign(self, name: str, sign: str, expression: str, statement: _Statement) -> None:
        value = evaluate(expression if sign in ("=", ":=") else f"{name}{sign[0]}({expression})", self.variables)
        if sign == ":=" or name in self.variables:
            self.variables[name] = None if name in self.changing else value
        elif name != "t":
            is_conditional = any(kind != "for" for kind, _ in statement.blocks)
            self.state[name] = {"": None if is_conditional else value}

    def _modify(self, name: str, method: str, arguments: list[str]) -> None:
        regions = self.state.setdefault(name, {"": _NO_VECTOR} if name in ("j", "b_ext") else {})
        if method == "setregion" and len(arguments) == 2:
            regions[arguments[0]] = evaluate(arguments[1], self.variables)
        elif method == "add" and len(arguments) == 2:
            terms = {"before": regions.get(""), "mask": _uniform_file(arguments[0], self.folder)}
            if name == "b_ext" and terms["mask"] is None:  # such as the Oersted field, beside the uniform one
                self.state[_FIELD_MASK] = {"": None}
            else:
                factor = evaluate(arguments[1], self.variables)
                regions[""] = evaluate("before + mask * factor", terms | {"factor": factor})
        elif method.startswith(("set", "add", "load")):
            regions[""] = None

    def values(self, word: str, default: Value | None = None) -> tuple[Value | None, ...]:
        """During the runs that are saved. The `default` counts in a run before which the script has not set it."""
        runs = [run for run in self.runs if self.wanted in run.saves] or [run for run in self.runs if run.saves]
        states = [run.state for run in runs or self.runs] or [self.state]
        unset = {} if default is None else {"": default}
        return tuple(dict.fromkeys(value for one in states for value in (one.get(word.lower()) or unset).values()))

    def is_by_region(self, word: str) -> bool:
        return any(len(set(run.state.get(word.lower(), {}).values())) > 1 for run in self.runs if run.saves)

    def numbers(self, command: str, words: str, first: int = 0) -> Value | None:
        """Three of the mesh's: by their command, by SetMesh, or by amumax's variables."""
        given = self.calls.get(command) or self.calls.get("setmesh", [])[first : first + 3]
        given = given or [self.state.get(word, {}).get("") for word in words.split()]
        return tuple(one[0] for one in given if one) if len(given) == 3 and all(given) else None


def _other_physics(reader: _Reader, is_whole: bool) -> list[str]:
    found = [phrase for word, phrase in _IF_SET.items() if may_be_nonzero(reader.values(word))]
    found += [phrase for word, phrase in _IF_OFF.items() if _ZERO in reader.values(word)]
    found += [phrase for word, phrase in _IF_CALLED.items() if word in reader.calls]
    if may_be_nonzero(reader.values("Dind")) and _ZERO in reader.values("OpenBC", _ZERO if is_whole else None):
        found.append("mumax3's Neumann edges under DMI (OpenBC = true gives a model's)")
    return list(dict.fromkeys(found))


def read_mumax3_log(path: Path, wanted: str = "frames") -> Script:
    """The settings while the `wanted` "frames" or "table" are saved. Defaults count if it has a material and a run."""
    reader = _Reader(list(_statements(read_text(path))), path.parent, wanted)
    is_whole = bool(reader.runs and reader.values("Msat") and reader.values("Aex"))
    stated = {
        name: Stated(word, reader.values(word, default if is_whole else None))
        for name, (word, default) in _SETTINGS.items()
    }
    cells, sizes = reader.numbers("setgridsize", "nx ny nz"), reader.numbers("setcellsize", "dx dy dz", 3)
    images = reader.calls.get("setpbc") or reader.calls.get("setmesh", [])[6:]
    images = images or [reader.state.get(f"pbc{axis}", {}).get("", _ZERO) for axis in "xyz"]
    along_x, along_y, along_z = (count != _ZERO for count in [*images, _ZERO, _ZERO][:3])
    other = _other_physics(reader, is_whole)
    if along_z:
        other.append("a box that is periodic along z")
    return Script(
        name=path.name,
        is_mumax3=True,
        settings={name: one for name, one in stated.items() if one.values},
        periodic=(along_x, along_y),
        window=reader.window,
        other_physics=tuple(other),
        by_region=tuple(name for name, (word, _) in _SETTINGS.items() if reader.is_by_region(word)),
        mesh=(cells, sizes) if cells and sizes else None,
    )
