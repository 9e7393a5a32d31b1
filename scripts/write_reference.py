"""Write docs/reference.md from the docstrings of the public names."""

import inspect
import textwrap
from pathlib import Path
from typing import Any

import ddtea_jax as dd

PAGE = Path(__file__).parent.parent / "docs" / "reference.md"


def call(name: str, thing: Any) -> str:
    """With its defaults, and without its annotations."""
    if inspect.isclass(thing):
        return name
    parameters = inspect.signature(thing).parameters.values()
    bare = inspect.Signature([one.replace(annotation=one.empty) for one in parameters if one.name != "self"])
    return textwrap.fill(f"{name}{bare}", 116, subsequent_indent="    ")


def entry(name: str, thing: Any) -> str:
    return f"## {name}\n\n```text\n{call(name, thing)}\n\n{inspect.getdoc(thing) or ''}".rstrip() + "\n```\n"


def reference() -> str:
    things = {name: getattr(dd, name) for name in sorted(dd.__all__, key=str.lower)}
    things |= {f"plot.{name}": getattr(dd.plot, name) for name in dd.plot.__all__}
    for owner in (dd.Device, dd.Model):
        own = (name for name in dir(owner) if not name.startswith("_") and inspect.isroutine(getattr(owner, name)))
        things |= {f"{owner.__name__}.{name}": getattr(owner, name) for name in own}
    entries = [entry(name, thing) for name, thing in things.items() if callable(thing)]
    return "\n".join(
        ["# Reference\n\n`python scripts/write_reference.py` makes this page from the docstrings.\n", *entries]
    )


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
