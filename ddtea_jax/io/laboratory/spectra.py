"""Spectra against the current, as analysers and their scripts save them."""

import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...support.errors import DDTEAError, warn
from ..files import PathLike
from ..simulators.archives import is_archive, unpacked
from .matrices import Matrix, read_matrix
from .units import is_in_amperes, parse_heading, unit_factor

_LOAD = 50.0  # Ω, over which a voltage counts
_PREFIXES = {"": 1.0, "G": 1e9, "M": 1e6, "k": 1e3, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_POWER = re.compile(r"(?<![^\W_])(?:([dD][bB][mM])|([muμnpf]?)(W|V\^?2|V))(?:\s*/\s*([kMG]?)Hz)?(?![^\W_])")
_CURRENT = re.compile(
    r"([-+]|(?<![a-z])m|neg|minus)?\s*(\d+(?:[.,p]\d+)?(?:e[-+]?\d+)?)[\s_;,(\[]*([muμ]?)A(?![a-z/])", re.I
)
_BANDWIDTH = re.compile(r"(?:rbw|resolution\W*bandwidth)\W*?(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)\W*([kM]?)Hz", re.I)


class Spectrum(NamedTuple):
    """One trace: the current in A, increasing frequencies in Hz, the density in W/Hz, and any field in T."""

    current: float
    frequency: np.ndarray
    density: np.ndarray
    field: float | None = None


def _amperes(text: str) -> float | None:
    """The last current with its unit in a name such as 'dot4_-6.25mA'."""
    if not (found := _CURRENT.findall(unicodedata.normalize("NFKC", text).replace("−", "-"))):
        return None
    sign, digits, prefix = found[-1]
    size = float(re.sub("[,pP]", ".", digits)) * _PREFIXES[prefix.lower()]
    return size if sign in ("", "+") else -size


def _hertz(path: Path, matrix: Matrix, column: int) -> np.ndarray:
    values, heading = matrix.values[:, column], matrix.heading(column)
    found = re.search(r"(?i)([kMG]?Hz)", heading) or re.search(r"(?i)x\W*unit\W*([kMG]?Hz)", matrix.preamble)
    if not found and values.max() < 1e6:
        raise DDTEAError(f"{path}: the frequencies have no unit, and are too low for Hz. Head them 'f (MHz)'.")
    return values * (unit_factor("f", found[1], None) if found else 1)


def _density(path: Path, matrix: Matrix, column: int, rows: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """A power counts over the resolution bandwidth, or over the points' spacing if the file does not give that."""
    values = matrix.values[rows, column]
    texts = (unicodedata.normalize("NFKC", own) for own in (matrix.heading(column), matrix.heading(0), matrix.preamble))
    unit = next(filter(None, (_POWER.search(text) for text in texts)), None)
    decibels, prefix, base, per = unit.groups() if unit else (np.all(values < 0), "", "W", None)
    if not (unit or decibels):
        warn(f"{path} gives no unit for its powers, so they are taken as watts. Only the peaks' P depends on that.")
    if decibels:
        watts = 1e-3 * 10 ** (values / 10)
    else:
        values = values * _PREFIXES[prefix or ""] ** (2 if str(base).endswith("2") else 1)
        watts = values if base == "W" else (values**2 if base == "V" else values) / _LOAD
    if per is not None:
        return watts / _PREFIXES[per]
    if found := _BANDWIDTH.search(matrix.preamble):
        return watts / (float(found[1].replace(",", ".")) * unit_factor("f", f"{found[2]}Hz", None))
    return watts / np.median(np.diff(frequency))


def _spectrum(path: Path, matrix: Matrix, columns: tuple[int, int], rows: np.ndarray, current: float) -> Spectrum:
    """From the columns of the frequency and of the power."""
    whole = np.isfinite(matrix.values[rows][:, columns]).all(axis=1)
    if not whole.all():
        warn(
            f"{path}: {np.sum(~whole)} points of the spectrum at {current * 1e3:g} mA have no value, and are left out."
        )
    rows = rows[whole]
    frequency = _hertz(path, matrix, columns[0])
    rows = rows[np.argsort(frequency[rows], kind="stable")]
    if len(rows) < 16 or not np.all(np.diff(frequency[rows]) > 0):
        raise DDTEAError(
            f"{path}: the spectrum at {current * 1e3:g} mA has {len(rows)} points, and needs at least 16 at distinct "
            "frequencies. If this is already a list of peaks, give it to `calibrate`."
        )
    return Spectrum(current, frequency[rows], _density(path, matrix, columns[1], rows, frequency[rows]))


def _repeats(values: np.ndarray) -> np.ndarray:
    """How many equal values come before each."""
    order = np.argsort(values, kind="stable")
    counts = np.empty(len(values), int)
    counts[order] = np.arange(len(values)) - np.searchsorted(values[order], values[order])
    return counts


def _long_form(path: Path, matrix: Matrix, known: dict[str | None, int]) -> list[Spectrum]:
    """A row for each current and frequency. A current that was measured again gives another spectrum."""

    def column(name: str) -> np.ndarray:
        unit = parse_heading(matrix.heading(known[name]))[1]
        if name == "J" and not is_in_amperes(unit):
            raise DDTEAError(f"{path}: the current must be in amperes. Head it as in 'I (mA)'.")
        return matrix.values[:, known[name]] * (unit_factor(name, unit, 1.0) if unit else 1)

    field = next((name for name in ("Bz", "B") if name in known), None)
    others = [
        k
        for k in range(matrix.values.shape[1])
        if k not in [known.get(name) for name in ("J", "f", "t", field) if name]
    ]
    powers = [k for k in others if _POWER.search(matrix.heading(k))] if len(others) > 1 else others
    powers = [k for k in powers if re.search("(?i)dbm|power|psd|ampl|w", matrix.heading(k))] or powers
    if len(powers) != 1:
        raise DDTEAError(f"{path} must have one column of powers beside I and f. Head it as in 'P (dBm)'.")
    settings = np.column_stack([column(field) if field else np.zeros(len(matrix.values)), column("J")])
    if not np.isfinite(settings).all():
        raise DDTEAError(f"{path} has a row with no current or field. Complete or remove it.")
    spectra = []
    for tesla, amperes in dict.fromkeys(map(tuple, settings.tolist())):
        rows = np.flatnonzero((settings == [tesla, amperes]).all(axis=1))
        repeats = _repeats(matrix.values[rows, known["f"]])
        for count in range(repeats.max() + 1):
            found = _spectrum(path, matrix, (known["f"], powers[0]), rows[repeats == count], amperes)
            spectra.append(found._replace(field=tesla if field else None))
    return spectra


def _table(path: Path) -> list[Spectrum]:
    matrix = read_matrix(path)
    columns, rows = range(matrix.values.shape[1]), np.arange(len(matrix.values))
    known = {parse_heading(matrix.heading(k))[0]: k for k in columns}
    if "J" in known and "f" in known and _amperes(matrix.heading(known["J"])) is None:
        return _long_form(path, matrix, known)
    if len(columns) == 2 and (current := _amperes(path.stem) or _logged_current(matrix)) is not None:
        return [_spectrum(path, matrix, (0, 1), rows, current)]
    unit = re.search(r"(?<![^\W_])[muμµ]?A(?![\w/])", f"{matrix.heading(0)} {matrix.preamble}")
    powers = [k for k in columns if k != known.get("f", 0)]
    headings = [matrix.heading(k) for k in powers]
    currents = [_amperes(own) if _amperes(own) is not None or not unit else _amperes(own + unit[0]) for own in headings]
    if None in currents:
        raise DDTEAError(
            f"{path}: the column {headings[currents.index(None)]!r} names no current. Give the columns I (mA), f (MHz) "
            "and P (dBm); or f and a column for each current, headed as in '-6.5 mA'; or a folder of traces."
        )
    return [
        _spectrum(path, matrix, (known.get("f", 0), k), rows, own or 0.0)
        for k, own in zip(powers, currents, strict=True)
    ]


def _logged_current(matrix: Matrix) -> float | None:
    lines = re.findall(r"(?im)^\W*(?:i|i_?dc|bias|(?:bias |dc )?current)\b(.*)$", matrix.preamble)
    return _amperes(lines[0]) if lines else None


def _traces(folder: Path, name: Path) -> list[Spectrum]:
    """One trace in each file, with the current in its name or its preamble."""
    spectra, passed = [], []
    for path in sorted(own for own in folder.rglob("*") if own.is_file() and not own.name.startswith(".")):
        current = _amperes(path.name)
        try:
            matrix = read_matrix(path)
        except DDTEAError:
            if current is not None and path.suffix.lower() not in (".png", ".jpg", ".bmp", ".pdf"):
                raise
            matrix = None
        if matrix is None or (current := _logged_current(matrix) if current is None else current) is None:
            passed.append(path.name)
        else:
            spectra.append(_spectrum(path, matrix, (0, 1), np.arange(len(matrix.values)), current))
    if not spectra:
        raise DDTEAError(f"{name} holds no trace with a current in its name. Name each as in 'dot_-6.25mA.csv'.")
    if passed:
        warn(f"{name}: left out, as no trace with a current in its name: {', '.join(passed)}.")
    return sorted(spectra, key=lambda one: abs(one.current))


def load_spectra(path: PathLike) -> list[Spectrum]:
    """Read spectra at several currents, in dBm or in linear units.

    Args:
        path: a table with the columns I, f and P; a table with f and then a column for each current; or a folder or an
            archive with a trace in each file, whose name holds the current, as in "dot_-6.25mA.dat".

    Returns:
        For each trace its `current` in A, its `frequency` in Hz, its `density` in W/Hz, and any `field` in T.
    """
    path = Path(path)
    if path.is_dir() or is_archive(path):
        with unpacked(path) as folder:
            return _traces(folder, path)
    return _table(path)
