"""A junction as a cell for circuit simulators, in SPICE and in Verilog-A. Both are printed from its equation."""

import re
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...circuits.junction import Junction, require_junction
from ...support.batching import batch_shape
from ...support.constants import TIME_UNIT
from ...support.errors import DDTEAError, require_kind
from ...thiele.model import Model, oscillator_of
from ..files import PathLike, write_text
from .formulas import Formulas, traced

_LANGUAGES = dict.fromkeys((".cir", ".sp", ".spice", ".lib", ".sub"), "spice") | {".va": "verilog-a"}
_STEPS, _PACE = 200, 22  # steps, and periods of the sine that sets the pace, in one period of the free motion
# A formula is written out at each use while that adds fewer characters than this. A simulator takes each named one
# as an unknown of Newton's method, which long chains of them would derail.
_REPEATED = 1500
_PINS = (
    "top and bottom carry the current, which is positive from top to bottom. The next pins give the coordinates as "
    "volts, lengths in radii. outside goes to 1 V when the texture leaves the valid range, where it then halts."
)


def cell_formulas(model: Model, polarity: int | None, chirality: int | None, repeated: int = _REPEATED) -> Formulas:
    """From the current {i} in A and the coordinates, to each one's velocity, "ohms" and "out"."""
    names = [one.name for one in model.coordinates]
    with jax.enable_x64(True):
        equation, junction = oscillator_of(model, polarity, chirality).equation(), Junction.of(model.device)

        def cell(amperes: Array, *q: Array) -> dict[str, Array]:
            u, outside = {"J": amperes / junction.amperes}, jnp.where(equation.basis.reach(q) > 1, 1.0, 0.0)
            velocities = {f"v{name}": (1 - outside) * v for name, v in zip(names, equation.velocity(q, u), strict=True)}
            return velocities | {"ohms": junction.ohms(equation.readout(q, u)), "out": outside}

        return traced(cell, ["i", *names], repeated)


def _spice(name: str, formulas: Formulas, starts: dict[str, float], period: float) -> list[str]:
    nodes = {key: f"v({key})" for key in (*formulas.steps, *formulas.lookups, *starts)} | {"i": "i(vsense)"}
    pins, parameters = (
        " ".join(parts) for parts in zip(*((f"{q}pin", f"{q}0={at:.6g}") for q, at in starts.items()), strict=True)
    )

    def table(index: str, values: list[float]) -> str:
        return f"pwl({index}," + ",".join(f"{number},{value:.9g}" for number, value in enumerate(values)) + ")"

    return [
        f".subckt {name} top bottom {pins} outside {parameters}",
        "vsense top inner 0",
        *(f"b{key} {key} 0 v={formula.format_map(nodes)}" for key, formula in formulas.steps.items()),
        *(f"b{key} {key} 0 v={table(at.format_map(nodes), own)}" for key, (at, own) in formulas.lookups.items()),
        "bjunction inner bottom v=i(vsense)*v(ohms)",
        *(f"c{q} {q} 0 {TIME_UNIT!r} ic={{{q}0}}\nbd{q} 0 {q} i=v(v{q})\ne{q} {q}pin 0 {q} 0 1" for q in starts),
        *(f".ic v({q})={{{q}0}}" for q in starts),
        "* The simulator's error control must follow this fast sine, which keeps its steps short.",
        f"vpace pace 0 sin(0 1 {_PACE / period:.4g})\ncpace pace 0 1p",
        "eoutside outside 0 out 0 1",
        f".ends {name}",
    ]


def _search(index: str, values: list[float], first: int = 0) -> str:
    """A table as a binary tree of conditions."""
    if len(values) == 1:
        return f"({values[0]:.9g})"
    half = len(values) // 2
    below, above = _search(index, values[:half], first), _search(index, values[half:], first + half)
    return f"({index}<{first + half - 0.5} ? {below} : {above})"


def _verilog(name: str, formulas: Formulas, starts: dict[str, float], period: float) -> list[str]:
    names = {key: key for key in formulas.order} | {q: f"c{q}" for q in starts} | {"i": "I(junction)"}
    values = formulas.steps | {key: _search(*lookup) for key, lookup in formulas.lookups.items()}
    pins = ", ".join(starts)
    return [
        '`include "disciplines.vams"',
        f"module {name}(top, bottom, {pins}, outside);",
        f"  inout top, bottom;\n  output {pins}, outside;",
        f"  electrical top, bottom, {pins}, outside, {', '.join(f'd{q}' for q in starts)};",
        "  branch (top, bottom) junction;",
        *(f"  parameter real {q}0 = {float(at):.6g};\n  real c{q};" for q, at in starts.items()),
        f"  real {', '.join(formulas.order)};",
        "  analog begin",
        *(f"    c{q} = {q}0 + V(d{q});\n    V({q}) <+ c{q};" for q in starts),
        *(f"    {key} = {values[key].format_map(names)};" for key in formulas.order),
        "    V(junction) <+ I(junction) * ohms;\n    V(outside) <+ out;",
        # An operating point holds the texture at its start.
        *(f'    I(d{q}) <+ ddt({TIME_UNIT!r} * V(d{q})) + (analysis("static") ? V(d{q}) : -v{q});' for q in starts),
        f"    $bound_step({period / _STEPS:.4g});",
        "  end\nendmodule",
    ]


def export_cell(
    model: Model,
    path: PathLike,
    *,
    name: str = "stvo",
    comment: str = "",
    polarity: int | None = None,
    chirality: int | None = None,
    overwrite: bool = False,
) -> None:
    """Write a junction as a two-terminal cell whose resistance follows the core, by the equation of `predict`.

    A cell has no thermal noise and no applied field besides the device's bias.

    Args:
        path: ending in .cir for a SPICE subcircuit in ngspice's dialect, or in .va for a Verilog-A module.
        name: the cell's: a letter, and then letters, digits or _.
        comment: any text, which stays a comment.

    Example:
        >>> dd.export_cell(dd.load_model("feb_junction"), "junction.cir")  # doctest: +SKIP
    """
    require_kind("model", model, Model)
    if batch_shape(model):
        raise DDTEAError("A cell cannot represent a batch of models. Export each alone.")
    require_junction(model.device)
    if (language := _LANGUAGES.get(Path(path).suffix.lower())) is None:
        raise DDTEAError(f"{path} must end in .cir for SPICE, or in .va for Verilog-A.")
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        raise DDTEAError(f"{name!r} cannot name a cell. Use a letter, and then letters, digits or _.")
    # One quoted line of ASCII, so that no line break, continuation or command can come of it.
    notes = ["ddtea-jax cell", f"comment: {comment!a}", *textwrap.wrap(_PINS, 100)]
    mark, write = ("*", _spice) if language == "spice" else ("//", _verilog)
    equation = oscillator_of(model).equation()
    rest, period = np.array(equation.basis.rest, float), 2 * np.pi * TIME_UNIT / float(np.hypot(*equation.free_rates))
    rest[0] += 0.03 * model.texture.gyrates  # a core that rests exactly would never start
    starts = {one.name: at for one, at in zip(model.coordinates, rest.tolist(), strict=True)}
    lines = [
        *(f"{mark} {note}" for note in notes),
        *write(name, cell_formulas(model, polarity, chirality), starts, period),
    ]
    write_text(path, "\n".join(lines) + "\n", language, overwrite=overwrite)
