"""Write docs/reference.md from the docstrings of the public names."""

import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import ddtea_jax as dd

PAGE = Path(__file__).parent.parent / "docs" / "reference.md"


def call(name: str, thing: Any) -> str:
    """With its defaults, and without its annotations."""
    parameters = inspect.signature(thing).parameters.values()
    bare = inspect.Signature([one.replace(annotation=one.empty) for one in parameters if one.name != "self"])
    return textwrap.fill(f"{name}{bare}", 84, subsequent_indent="    ")


def escaped(text: str) -> str:
    """Outside code, so that Markdown leaves the formulas' signs alone."""
    return re.sub(
        r"`[^`]*`|[*_<\[]", lambda found: {"<": "&lt;"}.get(found[0], "\\" * (len(found[0]) == 1) + found[0]), text
    )


def section(block: str) -> str:
    """A paragraph of a docstring in Google's style."""
    title, _, body = block.partition("\n")
    body = textwrap.dedent(body)
    if title in ("Args:", "Attributes:"):
        items = re.findall(r"^(\S.*?): (.*(?:\n\s+.*)*)", body, re.MULTILINE)
        return "\n".join(f"- **`{names}`**: {escaped(' '.join(text.split()))}" for names, text in items)
    if title == "Example:":
        return f"```pycon\n{body.replace('  # doctest: +SKIP', '')}\n```"
    return f"**Returns** {escaped(body[0].lower() + body[1:])}" if title == "Returns:" else escaped(block)


def entry(name: str, thing: Any) -> str:
    signature = [] if inspect.isclass(thing) else [f"```text\n{call(name, thing)}\n```"]
    return "\n\n".join([f"## {name}", *signature, *map(section, (inspect.getdoc(thing) or "").split("\n\n"))]) + "\n"


def reference() -> str:
    things = {name: getattr(dd, name) for name in sorted(dd.__all__, key=str.lower)}
    things |= {f"plot.{name}": getattr(dd.plot, name) for name in dd.plot.__all__}
    for owner in (dd.Device, dd.Model, dd.Texture):
        own = (name for name in dir(owner) if not name.startswith("_") and inspect.isroutine(getattr(owner, name)))
        things |= {f"{owner.__name__}.{name}": getattr(owner, name) for name in own}
    entries = [entry(name, thing) for name, thing in things.items() if callable(thing)]
    return "\n".join(
        [
            "# Functions and classes\n\n`python scripts/write_reference.py` makes this page from the docstrings.\n",
            *entries,
        ]
    )


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
