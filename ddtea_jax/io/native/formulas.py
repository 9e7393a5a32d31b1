"""A JAX function of scalars as arithmetic in text, which SPICE, Verilog-A and C all read."""

import collections
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from ...support.errors import DDTEAError

_OPERATIONS = {
    **{name: f"({{}}{sign}{{}})" for name, sign in {"add": "+", "add_any": "+", "sub": "-", "mul": "*"}.items()},
    **{name: f"({{}}{sign}{{}})" for name, sign in {"gt": ">", "ge": ">=", "lt": "<", "le": "<=", "eq": "=="}.items()},
    **{name: f"{name}({{}})" for name in ("sqrt", "floor", "abs", "exp", "sin", "cos", "tanh")},
    **{name: f"{name}({{}},{{}})" for name in ("min", "max", "pow")},
    **dict.fromkeys(("convert_element_type", "stop_gradient"), "{}"),
    "div": "({}/{})",
    "neg": "(-{})",
    "square": "({0}*{0})",
    "select_n": "({0} ? {2} : {1})",
}
_SUM, _PRODUCT = _OPERATIONS["add"], _OPERATIONS["mul"]
_REARRANGING = (
    "slice",
    "split",
    "squeeze",
    "reshape",
    "broadcast_in_dim",
    "concatenate",
    "stack",
    "unstack",
    "transpose",
)
_NAME = re.compile(r"\{(\w+)\}")


class Lookup(NamedTuple):
    """table[place + offset], where the `place` is a formula. All entries of one window share their place."""

    place: str
    offset: int
    table: tuple[float, ...]


class Formulas(NamedTuple):
    """Each refers to the arguments, and to those before it in `order`, as {name}.

    Attributes:
        lookups: those that are an entry of a table.
    """

    steps: dict[str, str]
    lookups: dict[str, Lookup]
    order: list[str]


def _text(value: object) -> str:
    return value if isinstance(value, str) else f"({float(cast(float, value))!r})"


class _Tracer:
    """Runs a jaxpr on arrays of objects, each of which is a number or the name of a formula."""

    def __init__(self) -> None:
        self.names: dict[str | Lookup, str] = {}

    def named(self, formula: str | Lookup) -> str:
        return "{" + self.names.setdefault(formula, f"n{len(self.names)}") + "}"

    def operation(self, template: str, *parts: object) -> object:
        """Sums with 0, and products with 0 or 1, need no formula."""
        for one, other in (parts, parts[::-1]) if template in (_SUM, _PRODUCT) else ():
            if one == (template == _PRODUCT):
                return other
            if one == 0:
                return 0.0
        return parts[0] if template == "{}" else self.named(template.format(*map(_text, parts)))

    def run(self, closed: ClosedJaxpr, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        jaxpr = closed.jaxpr
        values = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], map(np.asarray, [*closed.consts, *arguments]), strict=True)
        )

        def read(variables: Sequence) -> list[np.ndarray]:
            return [np.asarray(one.val) if isinstance(one, Literal) else values[one] for one in variables]

        for equation in jaxpr.eqns:
            values |= zip(equation.outvars, map(np.asarray, self.apply(equation, read(equation.invars))), strict=True)
        return read(jaxpr.outvars)

    def apply(self, equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
        primitive, options = equation.primitive, equation.params

        def numerically(operands: Sequence[np.ndarray]) -> list[np.ndarray]:
            result = primitive.bind(*operands, **options)
            return list(map(np.asarray, result if primitive.multiple_results else [result]))

        if inner := options.get("jaxpr", options.get("call_jaxpr")):
            return self.run(inner, operands)
        if all(one.dtype != object for one in operands):
            return numerically(operands)
        if primitive.name in _REARRANGING:  # see where each element's number goes
            elements = np.concatenate([one.astype(object).ravel() for one in operands])
            numbers = np.split(np.arange(len(elements)), np.cumsum([one.size for one in operands[:-1]], dtype=int))
            moved = numerically([places.reshape(one.shape) for places, one in zip(numbers, operands, strict=True)])
            return [np.asarray(elements[places], object) for places in moved]
        if primitive.name == "dynamic_slice" and operands[0].dtype != object:
            return [self.looked_up(operands[0], operands[1:], options["slice_sizes"])]
        if primitive.name == "reduce_sum":
            axes = options["axes"]
            rows = np.moveaxis(operands[0], axes, range(len(axes))).reshape(-1, *np.delete(operands[0].shape, axes))
            add = np.frompyfunc(functools.partial(self.operation, _SUM), 2, 1)
            return [np.asarray(functools.reduce(add, rows), object)]
        template = _OPERATIONS.get(primitive.name)
        if primitive.name == "integer_pow":
            product = "*".join(["{0}"] * abs(options["y"])) or "1.0"
            template = f"({product})" if options["y"] >= 0 else f"(1/({product}))"
        if template is None:
            raise DDTEAError(f"A cell cannot express the operation {primitive.name}. Write the model with arithmetic.")
        write = np.frompyfunc(functools.partial(self.operation, template), len(operands), 1)
        return [np.asarray(write(*operands), object)]

    def looked_up(self, table: np.ndarray, starts: Sequence[np.ndarray], sizes: tuple[int, ...]) -> np.ndarray:
        """A window that slides over the first axes of a table, and holds all the components along its last."""
        *lattice, components = table.shape
        place = "0"
        for start, count in zip(starts, lattice, strict=False):
            place = self.named(f"({place}*{count}+{_text(start.item())})")
        columns = [tuple(column) for column in table.reshape(-1, components).T.tolist()]
        window = np.empty(sizes, object)
        for *corner, component in np.ndindex(sizes):
            offset, column = int(np.ravel_multi_index(corner, lattice)), columns[component]
            window[*corner, component] = self.named(Lookup(place, offset, column)) if any(column) else 0.0
        return window


def traced(function: Callable[..., Mapping[str, jax.Array]], arguments: Sequence[str], repeated: int) -> Formulas:
    """The function's results by name, and the intermediate ones that would add over `repeated` characters in full."""
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*np.zeros(len(arguments)))
    tracer = _Tracer()
    results = tracer.run(jaxpr, [np.array(f"{{{name}}}", object) for name in arguments])
    formulas = {name: formula for formula, name in tracer.names.items()}
    formulas |= {name: _text(result.item()) for name, result in zip(sorted(shapes), results, strict=True)}
    uses = collections.Counter(dict.fromkeys(shapes, repeated + 2))
    for name, formula in reversed(formulas.items()):
        if uses[name] and isinstance(formula, str):
            uses.update(_NAME.findall(formula))
        elif uses[name] and isinstance(formula, Lookup):
            # A place is written out in each table, so that no entry lags behind the coordinates.
            uses |= collections.Counter(_NAME.findall(formula.place))
    found, inline = Formulas({}, {}, []), dict[str, str]()

    def written(formula: str) -> str:
        return _NAME.sub(lambda used: inline.get(used[1], used[0]), formula)

    for name in filter(uses.get, formulas):
        if not isinstance(formula := formulas[name], str):
            found.lookups[name] = formula._replace(place=written(formula.place))
        elif len(text := written(formula)) * (uses[name] - 1) <= repeated:
            inline[name] = text
            continue
        else:
            found.steps[name] = text
        found.order.append(name)
    return found
