"""A program that was written against a release keeps working.

`data/released_api.json` lists what the releases so far have offered. After a release, add to it by

    python -m tests.test_released_api
"""

import dataclasses
import enum
import inspect
import json

import equinox as eqx
import jax
import pytest
import typer

import ddtea_jax as dd
from ddtea_jax.cli import app
from ddtea_jax.compat.model import KEYWORDS

from .conftest import DATA, approx

RECORD = DATA / "released_api.json"


def described(parameters):
    """Each one's name, its kind, and its default: by value if it is a plain one."""

    def default(value):
        plain = value is None or isinstance(value, int | float | str | tuple)
        return "required" if value is inspect.Parameter.empty else repr(value) if plain else "optional"

    return [[p.name, p.kind.name, default(p.default)] for p in parameters]


def parameters(function):
    return described(inspect.signature(function).parameters.values())


def model_parameters():
    """With the keywords that it takes as `**coefficients`."""
    *named, _ = inspect.signature(dd.Model.__init__).parameters.values()
    named += [inspect.Parameter(name, named[-1].kind, default=value) for name, value in KEYWORDS.items()]
    return described(named)


def members(name, value):
    if inspect.isfunction(value) or inspect.ismethod(value) or hasattr(value, "lower"):
        yield name, parameters(value) if callable(value) else []
    elif not inspect.isclass(value) or issubclass(value, Exception):
        yield name, []
    elif issubclass(value, enum.Enum):
        yield from ((f"{name}.{member.name} = {member.value}", []) for member in value)
    else:
        yield name, model_parameters() if value is dd.Model else parameters(value.__init__)
        fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        for key in sorted({*fields, *dir(value)}):
            if not key.startswith("_"):
                yield from members(f"{name}.{key}", None if key in fields else getattr(value, key))


def surface():
    public = {name: getattr(dd, name) for name in dd.__all__}
    public |= {f"plot.{name}": getattr(dd.plot, name) for name in dd.plot.__all__}
    found = {key: arguments for name, value in public.items() for key, arguments in members(name, value)}
    for name, command in typer.main.get_command(app).commands.items():
        found[f"ddtea {name}"] = [
            [flag, "KEYWORD_ONLY", "required" if p.required else repr(p.default)]
            if flag.startswith("-")
            else ["argument", "POSITIONAL_ONLY", "required" if p.required else repr(p.default)]
            for p in command.params
            for flag in (*p.opts, *p.secondary_opts)
        ]
    return found


def broken(released, present):
    """The reasons why a call that fitted the `released` parameters might not fit the `present` ones."""
    now = {name: default for name, _, default in present}
    before, after = ([name for name, kind, _ in one if kind != "KEYWORD_ONLY"] for one in (released, present))
    reasons = ["the order changed"] * (after[: len(before)] != before)
    for name, _, default in released:
        if name not in now or default not in ("required", now[name]):
            reasons.append(f"{name} is gone or has another default")
    known = {name for name, _, _ in released}
    return reasons + [f"{name} is required" for name in now.keys() - known if now[name] == "required"]


def test_every_released_name_argument_and_flag_is_still_there():
    released, present = json.loads(RECORD.read_text()), surface()
    assert released.keys() - present.keys() == set()
    assert {name: reasons for name in released if (reasons := broken(released[name], present[name]))} == {}


@pytest.mark.parametrize(
    "changed", [lambda b, a, c=1: 0, lambda a, b: 0, lambda a, b, c=2: 0, lambda a, b, c=1, *, d: 0]
)
def test_a_break_is_seen(changed):
    released = parameters(lambda a, b, c=1: 0)
    assert broken(released, parameters(changed)) and not broken(released, parameters(lambda a, b=0, c=1, d=2: 0))


def test_a_model_is_built_changed_and_differentiated_by_the_papers_names(model):
    def frequency(model):
        return model.steady_state(0.0).frequency

    rebuilt = dd.Model(model.device, **{name: getattr(model, name) for name in KEYWORDS})
    assert rebuilt.steady_state(-7e10).s == approx(model.steady_state(-7e10).s, rel=1e-12)

    stiffer = dd.EvenPolynomial(1.1 * model.k0.coefficients)
    replaced = dataclasses.replace(model, k0=stiffer)
    edited = eqx.tree_at(lambda one: one.k0.coefficients, model, stiffer.coefficients)
    assert [frequency(replaced), frequency(edited)] == approx([1.1 * frequency(model)] * 2, rel=1e-4)
    slope = jax.grad(frequency)(model).k0.coefficients[0]
    assert slope == approx(frequency(model) / model.k0(0.0), rel=1e-4)


if __name__ == "__main__":
    entries = (f"{json.dumps(name)}: {json.dumps(arguments)}" for name, arguments in surface().items())
    RECORD.write_text("{\n" + ",\n".join(entries) + "\n}\n")
