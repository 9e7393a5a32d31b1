"""Options and output that several commands have."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from ..io.files import require_free
from ..support.errors import DDTEAError

Output = Annotated[Path, typer.Option("--output", "-o", help="The file to write.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the output, whatever it holds.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
ModelFile = Annotated[
    Path, typer.Argument(metavar="MODEL", help="A model's JSON file, or a shipped one: paper or feb_junction.")
]
Polarity = Annotated[int | None, typer.Option(help="+1 or -1.")]
Chirality = Annotated[int | None, typer.Option(help="+1 for anticlockwise, or -1.")]
Oersted = Annotated[bool | None, typer.Option("--oersted/--no-oersted", help="Whether the current's own field acts.")]
Reversal = Annotated[bool, typer.Option("--reversal", help="Go on through core reversals.")]
Conventional = Annotated[bool, typer.Option("--conventional", help="Use constant, rigid-vortex coefficients.")]


def require_output(output: Path, kind: str | None, overwrite: bool, *inputs: Path | None) -> None:
    """Check before the work starts that the output may be written."""
    if output.is_file() and any(path and path.exists() and output.samefile(path) for path in inputs):
        raise DDTEAError(f"{output} is both an input and the output. Choose another name.")
    require_free(output, overwrite, kind)


def numbers_in(text: str, option: str, example: str, *, or_more: bool = False) -> tuple[float, ...]:
    """Two numbers with a comma between them."""
    try:
        numbers = tuple(map(float, text.split(",")))
    except ValueError:
        numbers = ()
    if len(numbers) < 2 or (len(numbers) > 2 and not or_more):
        count = "two numbers or more" if or_more else "two numbers"
        raise DDTEAError(f"{option} must be {count} in SI units, as in {option}={example}, but got {text!r}.")
    return numbers


def texture_in(options: dict[str, Any]) -> dict[str, Any]:
    """The texture and its signs, among a configuration's options."""
    return {name: options[name] for name in ("texture", "polarity", "chirality") if name in options}


def show(facts: Mapping[str, object], as_json: bool, indent: str = "") -> None:
    if as_json:
        print(json.dumps(json.loads(json.dumps(facts), parse_constant=lambda _: None), indent=2))  # JSON has no NaN
        return
    for key, value in facts.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            value = dict(enumerate(value, 1))
        if isinstance(value, dict):
            print(f"{indent}{_text(key)}:")
            show(value, False, indent + "  ")
        else:
            print(f"{indent}{_text(key)}: {_text(value)}")


def _text(value: object) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_text, value))
    return f"{value:.5g}" if isinstance(value, float) else "".join(c if c.isprintable() else "?" for c in str(value))
