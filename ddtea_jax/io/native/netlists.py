"""A junction as a cell for circuit simulators, in SPICE and in Verilog-A. Both come from one list of formulas."""

import re
import textwrap
from pathlib import Path
from typing import Any

import jax
from numpy.polynomial.polynomial import polyder

from ...circuits.junction import conductance_swing, require_junction
from ...devices.device import polarizer_tilt
from ...support.batching import batch_shape
from ...support.errors import DDTEAError, require_kind
from ...thiele.coefficients import require_polar
from ...thiele.equation import CURRENT_UNIT, TIME_UNIT
from ...thiele.model import Model
from ...thiele.oscillator import Oscillator
from ..files import PathLike, write_text

_LANGUAGES = dict.fromkeys((".cir", ".sp", ".spice", ".lib", ".sub"), "spice") | {".va": "verilog-a"}
_PINS = (
    "top and bottom carry the current, which is positive from top to bottom. The next two pins give the core's x and y "
    "in radii, as volts. outside goes to 1 V when the core leaves the valid range, and the core then halts."
)


def _number(value: Any) -> str:
    return f"({float(value):.12g})"


def _horner(terms: Any, variable: str) -> str:
    """`terms` are numbers, or formulas."""
    first, *rest = [term if isinstance(term, str) else _number(term) for term in terms]
    return f"({first}+{variable}*{_horner(rest, variable)})" if rest else first


def _series(series: Any, slope: bool = False) -> str:
    """A polynomial in {j} of polynomials in {p}, or its derivative by p."""
    return _horner([_horner(polyder(terms) if slope else terms, "{p}") for terms in series], "{j}")


def cell_formulas(model: Model, polarity: int | None, chirality: int | None) -> dict[str, str]:
    """Each uses those before it, the position {x}, {y} and the current {i} in A. They end with vx, vy and ohms."""
    if len(model.in_plane_torque) > 4:
        raise DDTEAError("A cell cannot represent a tilted polariser with slonczewski_lambda other than 1.")
    with jax.enable_x64(True):
        oscillator = Oscillator(model, polarity, chirality, None)
        e = jax.device_get(oscillator.equation)
    device, (px, py), (bx, by) = model.device, map(_number, e.polarizer), map(_number, e.bias or (0, 0))
    (in_plane, z), sign, eta = polarizer_tilt(device), oscillator.chirality, conductance_swing(device)
    slope = (
        [model.oersted_slopes["m_phi"].coefficients * sign * CURRENT_UNIT]
        if device.oersted and "m_phi" in model.oersted_slopes
        else []
    )
    upright = _series([model.m_z.coefficients * z * oscillator.polarity * model.polarity])
    along, across = (_series(own[:1] or [[0]]) for own in (e.torque_r, e.torque_phi))
    return {
        "j": f"{{i}}*{_number(1 / device.area / CURRENT_UNIT)}",
        "p": f"min({{x}}*{{x}}+{{y}}*{{y}},{_number((1.05 * e.s_max) ** 2)})",
        "g": _series(e.gyro),
        "drr": _series(e.d_rr),
        "dpp": _series(e.d_phiphi),
        "bx": f"{bx}+{{j}}*{_number(e.field_like)}*{px}",
        "by": f"{by}+{{j}}*{_number(e.field_like)}*{py}",
        "br": "{x}*{bx}+{y}*{by}",
        "bp": "{x}*{by}-{y}*{bx}",
        "mu": f"{_series(e.moment)}-{_series([e.chi_anisotropy])}*{{bp}}",
        "chi": f"{_series([e.chi_anisotropy])}*{{br}}",
        # The right-hand side's parts along X and along z × X; the rest is in fx and fy.
        "k": f"{_series(e.stiffness)}-2*{_series(e.moment, True)}*{{bp}}"
        f"-{_series([e.chi_mean], True)}*({{bx}}*{{bx}}+{{by}}*{{by}})"
        f"-{_series([e.chi_anisotropy], True)}*({{br}}*{{br}}-{{bp}}*{{bp}})"
        f"+{{j}}*({along}-{across})*({{x}}*{px}+{{y}}*{py})/({{p}}+1e-8)",
        "st": f"{{j}}*{_series(e.spin_torque)}",
        "fx": f"{{k}}*{{x}}-{{st}}*{{y}}-{{mu}}*{{by}}-{{chi}}*{{bx}}+{{j}}*{across}*{px}",
        "fy": f"{{k}}*{{y}}+{{st}}*{{x}}+{{mu}}*{{bx}}-{{chi}}*{{by}}+{{j}}*{across}*{py}",
        "fr": "({dpp}-{drr})*({x}*{fx}+{y}*{fy})/({p}+1e-8)",
        "out": f"({{p}}>{_number(e.s_max**2)}) ? 1.0 : 0.0",
        "vx": "(1-{out})*({drr}*{fx}-{g}*{fy}+{fr}*{x})/({g}*{g}+{drr}*{dpp})",
        "vy": "(1-{out})*({drr}*{fy}+{g}*{fx}+{fr}*{y})/({g}*{g}+{drr}*{dpp})",
        "ohms": f"{_number(device.resistance * (1 + eta))}/(1+{_number(eta)}*({upright}+{_number(in_plane * sign)}"
        f"*{_series([model.m_phi.coefficients, *slope])}*({{x}}*{py}-{{y}}*{px})))",
    }


def _spice(name: str, formulas: dict[str, str]) -> list[str]:
    nodes = {key: f"v({key})" for key in (*formulas, "x", "y")} | {"i": "i(vsense)"}
    return [
        "* Run the transient with uic, and with steps of at most 1/400 of the gyration's period.",
        f".subckt {name} top bottom xpin ypin outside x0=0.03 y0=0",
        "vsense top inner 0",
        *(f"b{key} {key} 0 v={formula.format_map(nodes)}" for key, formula in formulas.items()),
        "bjunction inner bottom v=i(vsense)*v(ohms)",
        *(f"c{axis} {axis} 0 {TIME_UNIT!r} ic={{{axis}0}}\nbd{axis} 0 {axis} i=v(v{axis})" for axis in "xy"),
        *(f"e{pin} {pin} 0 {node} 0 1" for pin, node in (("xpin", "x"), ("ypin", "y"), ("outside", "out"))),
        f".ends {name}",
    ]


def _verilog(name: str, formulas: dict[str, str]) -> list[str]:
    names = {key: key for key in formulas} | {"x": "cx", "y": "cy", "i": "I(junction)"}
    return [
        '`include "disciplines.vams"',
        f"module {name}(top, bottom, x, y, outside);",
        "  inout top, bottom;\n  output x, y, outside;\n  electrical top, bottom, x, y, outside, dx, dy;",
        "  branch (top, bottom) junction;\n  parameter real x0 = 0.03;\n  parameter real y0 = 0.0;",
        f"  real cx, cy, {', '.join(formulas)};",
        "  analog begin",
        "    cx = x0 + V(dx);\n    cy = y0 + V(dy);",
        *(f"    {key} = {formula.format_map(names)};" for key, formula in formulas.items()),
        "    V(junction) <+ I(junction) * ohms;",
        # An operating point holds the core at its start.
        *(f'    I(d{a}) <+ ddt({TIME_UNIT!r} * V(d{a})) + (analysis("static") ? V(d{a}) : -v{a});' for a in "xy"),
        "    V(x) <+ cx;\n    V(y) <+ cy;\n    V(outside) <+ out;",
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
    require_polar(model, "A cell for a circuit simulator")
    require_junction(model.device)
    if (language := _LANGUAGES.get(Path(path).suffix.lower())) is None:
        raise DDTEAError(f"{path} must end in .cir for SPICE, or in .va for Verilog-A.")
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        raise DDTEAError(f"{name!r} cannot name a cell. Use a letter, and then letters, digits or _.")
    # One quoted line of ASCII, so that no line break, continuation or command can come of it.
    notes = ["ddtea-jax cell", f"comment: {comment!a}", *textwrap.wrap(_PINS, 100)]
    mark, write = ("*", _spice) if language == "spice" else ("//", _verilog)
    lines = [*(f"{mark} {note}" for note in notes), *write(name, cell_formulas(model, polarity, chirality))]
    write_text(path, "\n".join(lines) + "\n", language, overwrite=overwrite)
