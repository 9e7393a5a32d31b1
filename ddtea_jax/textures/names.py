"""The names that a user gives a texture and its coordinates. They become headings of tables, and keys in files."""

import re
from collections.abc import Iterable, Sequence

from ..drives.inputs import INPUTS
from ..support.errors import DDTEAError, warn

# What would split a cell of a table or a path in HDF5, and what would start a formula or a comment in a spreadsheet.
_UNSAFE = re.compile(r'[,;"/|]|^[\s=+\-@#]|\s$')
_ENERGIES = ("exchange", "demag", "anisotropy", "zeeman", "dmi", "total")
_IN_EVERY_TABLE = {"t", "J"}
_IN_SOME_TABLES = {"s", "polarity", "chirality", "mx", "my", "mz", *INPUTS, *(f"E_{term}" for term in _ENERGIES)}
# A model stores an observable beside these.
RESERVED_QUANTITIES = {"matrix", "gyro", "damping", "energy", "stored", "force", "shift", "magnetization", "alignment"}
RESERVED_QUANTITIES |= {"moments", "chi"}


def as_one_line(text: str) -> str:
    return "".join(letter if letter.isprintable() else "_" for letter in text)


def safe_unit(unit: str) -> str:
    return re.sub(r'[,;"|]', "_", as_one_line(unit))


def safe_names(coordinates: Iterable[str], observables: Iterable[str]) -> list[str]:
    """One for each of both, in turn. A name that is safe, free and not repeated stays as it is."""
    wanted = [(name, _IN_EVERY_TABLE) for name in coordinates]
    wanted += [(name, _IN_EVERY_TABLE | RESERVED_QUANTITIES) for name in observables]
    names: list[str] = []
    for name, reserved in wanted:
        name = _UNSAFE.sub("_", as_one_line(name)) or "_"
        while name in reserved or name in names:
            name += "_"
        names.append(name)
    return names


def require_safe(name: str, coordinates: Sequence[tuple[str, str]], observables: Sequence[tuple[str, str]]) -> None:
    """Of a texture, and the name and the unit of each of its coordinates and observables."""
    columns = [*coordinates, *observables]
    for text in (name, *(text for pair in columns for text in pair)):
        if not isinstance(text, str) or as_one_line(text) != text:
            raise DDTEAError(f"A texture's names and units must each be one line of text, but got {text!r}.")
    allowed = safe_names((given for given, _ in coordinates), (given for given, _ in observables))
    for (given, unit), safe in zip(columns, allowed, strict=True):
        if given != safe and given in RESERVED_QUANTITIES:
            raise DDTEAError(
                f"The texture {name!r} cannot call an observable {given!r}, because a model stores its own terms as "
                f"{', '.join(sorted(RESERVED_QUANTITIES))}. Choose another name."
            )
        if [other for other, _ in columns].count(given) > 1:
            raise DDTEAError(
                f"The texture {name!r} cannot use the name {given!r} twice among its coordinates and observables. "
                "Rename one, or leave it out of `observables`, which a subclass inherits."
            )
        if given != safe:
            raise DDTEAError(
                f"The texture {name!r} cannot use the name {given!r}, which heads a column. Start it with a letter, "
                'use none of , ; " / |, and choose one that no other column has, as t and J are taken.'
            )
        if given in _IN_SOME_TABLES:
            warn(
                f"Runs and tracks may have a column {given} of their own, which then takes the place of the texture's. "
                f"Give the {given} of {name!r} another name."
            )
        if unit != safe_unit(unit):
            raise DDTEAError(f'The unit {unit!r} of {given} would split a heading. Use none of , ; " |.')
