"""What a simulator's script says of its physics, in the terms of a `Device`. No script is ever executed."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ...support.constants import MU0

Value = tuple[float, ...]  # a number, or a vector's components
Function = Callable[..., np.ndarray]

_OPERATORS: dict[type, Function] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Function] = {
    name: getattr(np, name) for name in ["sin", "cos", "tan", "exp", "log", "sqrt", "abs", "floor", "ceil"]
}
_FUNCTIONS |= {"atan": np.arctan, "acos": np.arccos, "asin": np.arcsin, "pow": np.power, "double": np.asarray}
_FUNCTIONS |= {"vector": lambda x, y, z: np.array([x, y, z])}
_CONSTANTS = {"pi": (np.pi,), "mu0": (MU0,), "true": (1.0,), "false": (0.0,)}
_NAME = re.compile(r"(?<![\w.])[a-z_]\w*")
_LONGEST_EXPRESSION = 500  # characters


def may_be_nonzero(values: tuple[Value | None, ...]) -> bool:
    return any(value is None or any(value) for value in values)


class Stated(NamedTuple):
    """A setting by the script's word for it, with each value that it has while the run is recorded.

    A value is None if it is no plain number, such as a function of the time.
    """

    word: str
    values: tuple[Value | None, ...]

    @property
    def constant(self) -> Value | None:
        return self.values[0] if len(self.values) == 1 else None


class Script(NamedTuple):
    """With no file, it says nothing.

    Attributes:
        settings: by the names of a device's attributes, "current", "field" and "temperature", and some of mumax3's
            switches, such as "no_zhang_li". "field_mask" acts if a field that is no one vector is added, and
            "fixed_field" is the part of the field that OOMMF leaves out of its table.
        periodic: along x and y.
        window: the command that moves the box along with the texture, if any.
        other_physics: what the simulation had and no model has, each as a phrase.
        by_region: the settings that differ from region to region.
        mesh: the box's cells along x, y and z, and their sizes.
    """

    name: str = ""
    is_mumax3: bool = False
    settings: Mapping[str, Stated] = MappingProxyType({})
    periodic: tuple[bool, bool] = (False, False)
    window: str | None = None
    other_physics: tuple[str, ...] = ()
    by_region: tuple[str, ...] = ()
    mesh: tuple[Value, Value] | None = None

    def constant(self, name: str) -> Value | None:
        return self.settings[name].constant if name in self.settings else None

    def number(self, name: str, default: float) -> float:
        value = self.constant(name)
        return default if value is None else value[0]

    def acts(self, name: str) -> bool:
        """Whether a setting may ever be other than zero."""
        return name in self.settings and may_be_nonzero(self.settings[name].values)


def evaluate(expression: str, variables: Mapping[str, Value | None]) -> Value | None:
    """Arithmetic on numbers and on known variables, in any letter case. Anything else gives None."""
    known = {**_CONSTANTS, **variables}

    def value_of(node: ast.expr) -> np.ndarray:
        match node:
            case ast.Constant(value=int() | float() as number):
                return np.asarray(float(number))
            case ast.Name(id=name) if (value := known[name[1:]]) is not None:
                return np.squeeze(value)
            case ast.UnaryOp(op=sign, operand=operand):
                return _OPERATORS[type(sign)](value_of(operand))
            case ast.BinOp(left=left, op=sign, right=right):
                return _OPERATORS[type(sign)](value_of(left), value_of(right))
            case ast.Call(func=ast.Name(id=name), args=arguments):
                return _FUNCTIONS[name[1:]](*map(value_of, arguments))
        raise ValueError(node)

    if len(expression) > _LONGEST_EXPRESSION:
        return None
    text = _NAME.sub(r"_\g<0>", " ".join(expression.lower().split()))  # or `lambda` would be Python's word
    try:
        with np.errstate(all="raise"):
            return tuple(np.ravel(value_of(ast.parse(text, mode="eval").body)).astype(float).tolist())
    except (SyntaxError, ValueError, KeyError, TypeError, ArithmeticError, RecursionError):
        return None
