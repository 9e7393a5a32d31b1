"""The `ddtea` command. JAX is imported only once a command runs, so that help is instant."""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Annotated

import typer

from .._version import __version__
from ..support.errors import DDTEAError, DDTEAWarning
from . import circuits, data, demo, doctor, laboratory, models
from .startup import configure_jax

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
_COMMANDS: dict[str, Callable[..., None]] = {
    "demo": demo.demo,
    "simulate": data.simulate,
    "import": data.import_folder,
    "export": data.export,
    "extract": models.extract,
    "derive": models.derive,
    "modes": models.modes,
    "predict": models.predict,
    "validate": models.validate,
    "curves": laboratory.curves,
    "peaks": laboratory.peaks,
    "calibrate": laboratory.calibrate,
    "map": laboratory.field_map,
    "network": circuits.network,
    "report": models.report,
    "info": data.info,
    "compare-backends": data.compare_backends,
    "doctor": doctor.doctor,
}
for _name, _command in _COMMANDS.items():
    app.command(_name)(_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"ddtea-jax {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Data-driven Thiele equation models of vortices, skyrmions and domain walls.

    Example: ddtea demo -o demo
    """


def _show_once(shown: set[str], message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
    """A command may check one drive several times, as it predicts and then reads out."""
    text = f"{'warning' if category is DDTEAWarning else category.__name__}: {message}"
    if text not in shown:
        print(text, file=sys.stderr)
        shown.add(text)


def main(arguments: list[str] | None = None) -> None:
    if "jax" not in sys.modules:
        configure_jax()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # Greek letters, on a terminal that has none
    try:
        with warnings.catch_warnings(action="always", category=DDTEAWarning):
            warnings.showwarning = functools.partial(_show_once, set())
            app(arguments, prog_name="ddtea")
    except DDTEAError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except MemoryError:
        print("error: the memory ran out. Use fewer cells, fewer rows or a smaller batch.", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        print(f"error: {f'{error.filename}: ' if error.filename else ''}{error.strerror or error}.", file=sys.stderr)
        sys.exit(2)
