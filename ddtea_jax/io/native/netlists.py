"""A junction as a cell for circuit simulators, in SPICE and in Verilog-A. Both are printed from its equation."""

import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Array

from ...circuits.junction import Junction, require_junction
from ...support.batching import batch_shape
from ...support.bounds import clipped
from ...support.constants import TIME_UNIT
from ...support.errors import DDTEAError, require_kind
from ...textures.texture import warn_of_unused_signs
from ...thiele.model import Model, equation_of, prepared
from ..files import PathLike, write_text
from .formulas import Formulas, Lookup, traced
from .keywords import KEYWORDS

_LANGUAGES = dict.fromkeys((".cir", ".sp", ".spice", ".lib", ".sub"), "spice") | {".va": "verilog-a"}
_STEPS, _PACE = 200, 22  # steps, and periods of the sine that sets the pace, in one period of the free motion
# A formula is written out at each use while that adds fewer characters than this. A simulator takes each named one
# as an unknown of Newton's method, which long chains of them would derail.
_REPEATED = 1500
_RAMP = 0.01  # the last share of the way to the edge, over which a cell halts. A jump would abort a transient.
_MOST_ENTRIES = 60_000  # in the tables of a Verilog-A module; OpenVAF takes a quarter of a minute for 20,000
_PINS = (
    "top and bottom carry the current, which is positive from top to bottom. The next pins give the coordinates as "
    "volts, lengths in radii. outside rises to 1 V over the last 1 % of the valid range, where the texture halts."
)
_RESERVED_NODES = r"top|bottom|inner|out|outside|ohms|pace|junction|corner|knot|gnd|time|[iv]|(n|entry)\d*"


def pin_names(model: Model) -> list[str]:
    """A netlist's names for the coordinates. One that is no identifier, or is taken, becomes such as q2_tilt_angle."""
    names: list[str] = []
    for number, one in enumerate(model.coordinates, 1):
        # Each coordinate has further nodes, and SPICE ignores letter case.
        others = [other.name for other in model.coordinates if other is not one]
        taken = "|".join([_RESERVED_NODES, *(f"[cdv]?{re.escape(other)}(pin|0)?" for other in others)])
        is_free = re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", one.name) and not re.fullmatch(taken, one.name, re.IGNORECASE)
        names.append(one.name if is_free else f"q{number}_{re.sub('[^A-Za-z0-9]', '_', one.name)}")
    return names


def cell_formulas(model: Model, polarity: int | None, chirality: int | None, repeated: int = _REPEATED) -> Formulas:
    """From the current {i} in A and the coordinates, to each one's velocity, "ohms" and "out"."""
    names = pin_names(model)
    with jax.enable_x64(True):
        equation, junction = equation_of(prepared(model, polarity, chirality)), Junction.of(model.device)

        def cell(amperes: Array, *q: Array) -> dict[str, Array]:
            u, ramp_starts = {"J": amperes / junction.amperes}, (1 - _RAMP) ** 2
            outside = clipped((equation.basis.squared_distance(q) - ramp_starts) / (1 - ramp_starts), 0, 1)
            velocities = {f"v{name}": (1 - outside) * v for name, v in zip(names, equation.velocity(q, u), strict=True)}
            return velocities | {"ohms": junction.ohms(equation.readout(q, u)), "out": outside}

        return traced(cell, ["i", *names], repeated)


def _spice(name: str, formulas: Formulas, starts: dict[str, float], period: float) -> list[str]:
    nodes = {key: f"v({key})" for key in (*formulas.steps, *formulas.lookups, *starts)} | {"i": "i(vsense)"}
    pins, parameters = (
        " ".join(parts) for parts in zip(*((f"{q}pin", f"{q}0={at:.6g}") for q, at in starts.items()), strict=True)
    )

    def table(place: str, offset: int, values: tuple[float, ...]) -> str:
        points = ",".join(f"{number},{value:.9g}" for number, value in enumerate(values[offset:]))
        return f"pwl({place.format_map(nodes)},{points})"

    return [
        f".subckt {name} top bottom {pins} outside {parameters}",
        "vsense top inner 0",
        *(f"b{key} {key} 0 v={formula.format_map(nodes)}" for key, formula in formulas.steps.items()),
        *(f"b{key} {key} 0 v={table(*lookup)}" for key, lookup in formulas.lookups.items()),
        "bjunction inner bottom v=i(vsense)*v(ohms)",
        *(f"c{q} {q} 0 {TIME_UNIT!r} ic={{{q}0}}\nbd{q} 0 {q} i=v(v{q})\ne{q} {q}pin 0 {q} 0 1" for q in starts),
        *(f".ic v({q})={{{q}0}}" for q in starts),
        "* The simulator's error control must follow this fast sine, which keeps its steps short.",
        f"vpace pace 0 sin(0 1 {_PACE / period:.4g})\ncpace pace 0 1p",
        "eoutside outside 0 out 0 1",
        f".ends {name}",
    ]


def _search(rows: Sequence[Sequence[float]], first: int = 0) -> str:
    """Statements that copy the row `knot` of a table into entry0, entry1, …, as a binary tree of conditions."""
    if len(rows) == 1:
        return "begin " + " ".join(f"entry{k}={value:.10g};" for k, value in enumerate(rows[0])) + " end"
    half = len(rows) // 2
    return f"if (knot<{first + half}) {_search(rows[:half], first)}\nelse {_search(rows[half:], first + half)}"


def _window(place: str, lookups: Mapping[str, Lookup]) -> list[str]:
    """Statements that read all the `lookups` at one place. Compilers have no arrays, so the table is code.

    A loop over the window's knots keeps that code to one copy.
    """
    tables = list(dict.fromkeys(one.table for one in lookups.values()))
    offsets = sorted({one.offset for one in lookups.values()})
    if (entries := sum(map(len, tables))) > _MOST_ENTRIES:
        raise DDTEAError(
            f"This model's splines have {entries} numbers, and a Verilog-A module may hold {_MOST_ENTRIES}. "
            "Export it as .cir instead."
        )

    def copies(offset: int) -> str:
        wanted = {key: one for key, one in lookups.items() if one.offset == offset}
        return " ".join(f"{key}=entry{tables.index(one.table)};" for key, one in wanted.items())

    return [
        f"    for (corner = 0; corner < {len(offsets)}; corner = corner + 1) begin",
        f"      knot = {place};",
        *(f"      if (corner == {k}) knot = knot + {offset};" for k, offset in enumerate(offsets)),
        _search(list(zip(*tables, strict=True))),
        *(f"      if (corner == {k}) begin {copies(offset)} end" for k, offset in enumerate(offsets)),
        "    end",
    ]


def _statements(formulas: Formulas, names: Mapping[str, str]) -> Iterator[str]:
    """In their order. A whole window is read where the first of its entries is needed."""
    windows: dict[str, dict[str, Lookup]] = {}
    for key, lookup in formulas.lookups.items():
        windows.setdefault(lookup.place, {})[key] = lookup
    for key in formulas.order:
        if key in formulas.steps:
            yield f"    {key} = {formulas.steps[key].format_map(names)};"
        elif (place := formulas.lookups[key].place) in windows:
            yield from _window(place.format_map(names), windows.pop(place))


def _identifier(name: str) -> str:
    return f"{name}_" if name in KEYWORDS else name


def _verilog(name: str, formulas: Formulas, starts: dict[str, float], period: float) -> list[str]:
    """Each coordinate has a pin, a variable with its value, and a node with its distance from the start."""
    pin, value, node = ({q: _identifier(prefix + q) for q in starts} for prefix in ("", "c", "d"))
    names = {key: key for key in formulas.order} | value | {"i": "I(junction)"}
    entries = [f"entry{k}" for k in range(len({one.table for one in formulas.lookups.values()}))]
    pins = ", ".join(pin.values())
    return [
        '`include "disciplines.vams"',
        f"module {name}(top, bottom, {pins}, outside);",
        f"  inout top, bottom;\n  output {pins}, outside;",
        f"  electrical top, bottom, {pins}, outside, {', '.join(node.values())};",
        "  branch (top, bottom) junction;",
        *(f'  (* type="instance" *) parameter real {q}0 = {float(at):.6g};' for q, at in starts.items()),
        f"  real {', '.join([*value.values(), *formulas.order, *entries])};",
        *(["  integer corner, knot;"] if entries else []),
        "  analog begin",
        *(f"    {value[q]} = {q}0 + V({node[q]});\n    V({pin[q]}) <+ {value[q]};" for q in starts),
        *_statements(formulas, names),
        "    V(junction) <+ I(junction) * ohms;\n    V(outside) <+ out;",
        # An operating point holds the texture at its start.
        *(
            f'    I({d}) <+ ddt({TIME_UNIT!r} * V({d})) + (analysis("static") ? V({d}) : -v{q});'
            for q, d in node.items()
        ),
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
    warn_of_unused_signs(model.texture, polarity=polarity, chirality=chirality)
    if (language := _LANGUAGES.get(Path(path).suffix.lower())) is None:
        raise DDTEAError(f"{path} must end in .cir for SPICE, or in .va for Verilog-A.")
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        raise DDTEAError(f"{name!r} cannot name a cell. Use a letter, and then letters, digits or _.")
    # One quoted line of ASCII, so that no line break, continuation or command can come of it.
    notes = ["ddtea-jax cell", f"comment: {comment!a}", *textwrap.wrap(_PINS, 100)]
    mark, write = ("*", _spice) if language == "spice" else ("//", _verilog)
    equation = equation_of(model)
    rest, period = np.array(equation.basis.rest, float), 2 * np.pi * TIME_UNIT / float(np.hypot(*equation.free_rates))
    rest[0] += 0.03 * model.expansion.has_orbits  # a core that rests exactly would never start
    starts = dict(zip(pin_names(model), rest.tolist(), strict=True))
    lines = [
        *(f"{mark} {note}" for note in notes),
        *write(name, cell_formulas(model, polarity, chirality), starts, period),
    ]
    write_text(path, "\n".join(lines) + "\n", language, overwrite=overwrite)
