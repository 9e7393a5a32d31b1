"""Spectra against the current, as analysers and their scripts save them."""

import math
import numbers
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...support.errors import DDTEAError, warn
from ..files import PathLike
from ..simulators.archives import is_archive, unpacked
from .densities import density_of
from .layouts import Cut, cuts_of
from .matrices import Matrix, read_matrices
from .names import currents_in, fields_in, has_a_doubtful_minus
from .power_units import PowerUnit, power_unit
from .preambles import NAME, Setting, logged

_FEWEST_POINTS = 16
_NO_TABLES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".svg", ".pdf", ".sta", ".state")  # which analysers save beside
_IN_NAMES: dict[str, Callable[[str], list[float]]] = {"current": currents_in, "field": fields_in}


class Spectrum(NamedTuple):
    """One trace: the current in A, increasing frequencies in Hz, the density in W/Hz, and any field in T."""

    current: float
    frequency: np.ndarray
    density: np.ndarray
    field: float | None = None


class Reading(NamedTuple):
    """A spectrum, with what was taken for each of its settings and from where, and any reasons to doubt it."""

    spectrum: Spectrum
    file: str
    unit: str
    bandwidth: str
    current: Setting | None
    field: Setting | None
    doubts: list[str]


class _Options(NamedTuple):
    unit: PowerUnit | None
    rbw: float | None
    trace: int | None


def _in_the_name(quantity: str, name: Path, neighbours: Iterable[Path]) -> Setting | None:
    """Or in that of a folder within the given one. Of several values, the one that changes between files counts."""
    values_in = _IN_NAMES[quantity]
    for part, source in ((name.name, "its name"), *((folder, "its folder's name") for folder in name.parts[-2::-1])):
        values = values_in(part)
        if len(set(values)) > 1:
            alike = [row for other in neighbours if len(row := values_in(other.name)) == len(values)]
            values = [value for k, value in enumerate(values) if any(row[k] != value for row in alike)] or values
        if len(set(values)) > 1:
            raise DDTEAError(f"{source} holds several {quantity}s. Mark the right one, as in 'I=-6.5mA' or 'B=300mT'.")
        if values:
            return Setting(values[0], source)
    return None


def _logged(quantity: str, matrix: Matrix) -> Setting | None:
    return next(filter(None, (logged(quantity, preamble) for preamble in matrix.preambles)), None)


def _reading(matrix: Matrix, cut: Cut, name: Path, neighbours: list[Path], options: _Options) -> Reading:
    """The table's word on the current and the field goes first, then the name's, and then the preamble's."""
    settings, doubts = {"current": cut.current, "field": cut.field}, []
    for quantity in [quantity for quantity, setting in settings.items() if setting is None]:
        named, above = _in_the_name(quantity, name, neighbours), _logged(quantity, matrix)
        settings[quantity] = named or above
        if named and above and not math.isclose(named.value, above.value, rel_tol=0.02, abs_tol=1e-6):
            doubts.append(f"The {quantity} is taken from the name, though the text above the trace gives another")
    current, field = settings.values()
    if has_a_doubtful_minus(name.name):
        doubts.append("A hyphen in the name is taken as a minus. If it only parts two words, write an underscore")

    has_value = np.isfinite(cut.frequency) & np.isfinite(cut.values)
    at = f" at {current.value * 1e3:g} mA" if current else ""
    if not has_value.all():
        doubts.append(f"{np.sum(~has_value)} points of the spectrum{at} have no value, and are left out")
    order = np.argsort(cut.frequency[has_value])
    frequency, values = cut.frequency[has_value][order], cut.values[has_value][order]
    if len(frequency) < _FEWEST_POINTS:
        raise DDTEAError(
            f"the spectrum{at} has {len(frequency)} points, and needs at least {_FEWEST_POINTS} at distinct "
            "frequencies. If this is already a list of peaks, give it to `calibrate`."
        )
    with_the_name = matrix._replace(preambles=[*matrix.preambles, {NAME: name.stem.replace("_", " ")}])
    density = density_of(
        with_the_name, cut.column, values, float(np.median(np.diff(frequency))), options.unit, options.rbw
    )
    spectrum = Spectrum(
        current.value if current else math.nan, frequency, density.values, field.value if field else None
    )
    return Reading(spectrum, str(name), density.unit, density.bandwidth, current, field, doubts + density.doubts)


def _traces(matrices: list[Matrix]) -> Iterable[dict[int, list[tuple[Matrix, Cut]]]]:
    """For each current and field its traces, such as an average and a maximum, by their numbers from 0.

    Where the table itself gives the current, a sweep that was made again is a further measurement of the same trace.
    """
    groups: dict[tuple[float | None, ...], dict[int, list[tuple[Matrix, Cut]]]] = {}
    for matrix in matrices:
        current, field = _logged("current", matrix), _logged("field", matrix)
        for cut in cuts_of(matrix):
            settings = tuple(one and one.value for one in (cut.current or current, cut.field or field))
            traces = groups.setdefault(settings, {})
            number = cut.number if cut.current else len(traces)  # with no current in the table, each is a new trace
            traces.setdefault(number, []).append((matrix, cut))
    return groups.values()


def _readings(path: Path, name: Path, neighbours: list[Path], options: _Options) -> list[Reading]:
    """Of one file."""
    matrices, readings = read_matrices(path), []
    try:
        for traces in _traces(matrices):
            if (options.trace or 1) > len(traces):
                raise DDTEAError(f"it has no trace {options.trace}, as only {len(traces)} of them hold data.")
            for matrix, cut in traces[(options.trace or 1) - 1]:
                readings.append(_reading(matrix, cut, name, neighbours, options))
                if len(traces) > 1 and not options.trace:
                    readings[-1].doubts.append(_about_the_other_traces(traces))
    except DDTEAError as error:
        raise DDTEAError(f"{path}: {error}") from None
    return readings


def _about_the_other_traces(traces: dict[int, list[tuple[Matrix, Cut]]]) -> str:
    names = [matrix.name_of(cut.column) for (matrix, cut), *_ in traces.values()]
    others = f", and not {', '.join(map(repr, names[1:]))}" if len(set(names)) == len(names) else ""
    return f"The first of {len(traces)} traces is read{others}. --trace or `trace` chooses another"


def _claims_a_current(path: Path, name: Path) -> bool:
    """Whether a file that cannot be read was meant as a trace."""
    if path.suffix.lower() in _NO_TABLES:
        return False
    if currents_in(str(name)):
        return True
    try:
        return _logged("current", read_matrices(path)[0]) is not None
    except DDTEAError:
        return False


def _folder(folder: Path, shown: Path, options: _Options) -> list[Reading]:
    names = sorted(path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    names = [name for name in names if not name.name.startswith(".")]
    readings, passed = [], {}
    for name in names:
        try:
            found = _readings(folder / name, name, names, options)
        except DDTEAError as error:
            if _claims_a_current(folder / name, name):
                raise
            passed[str(name)] = str(error)
        else:
            readings += [one for one in found if one.current]
            passed |= {str(name): "" for one in found if not one.current}
    if not readings:
        reason = next(filter(None, passed.values()), "")
        raise DDTEAError(
            f"{shown} holds no trace with a current in its name. Name each as in 'dot_-6.25mA.csv'. {reason}".strip()
        )
    if passed:
        warn(f"{shown}: left out, as no trace with a current in its name: {', '.join(passed)}.")
    if len({tuple(fields_in(one.file, in_the_plane=True)) for one in readings}) > 1:
        warn(f"{shown}: the names give several fields in the plane, which are merged. Give each a folder.")
    return sorted(readings, key=lambda one: (one.spectrum.field or 0.0, abs(one.spectrum.current)))


def _checked(unit: str | None, rbw: float | None, trace: int | None) -> _Options:
    if rbw is not None and not (isinstance(rbw, numbers.Real) and 0 < float(rbw) < math.inf):
        raise DDTEAError(f"rbw must be a positive number of hertz, as in 1e5, but got {rbw!r}.")
    if trace is not None and not (isinstance(trace, numbers.Integral) and int(trace) >= 1):
        raise DDTEAError(f"trace must be a trace's number, from 1, but got {trace!r}.")
    try:
        return _Options(None if unit is None else power_unit(str(unit)), rbw, trace)
    except DDTEAError as error:
        raise DDTEAError(f"{error} Give one such as dBm, dBuV, dBm/Hz, nW, mVrms, V2/Hz or nV/rtHz.") from None


def read_spectra(
    path: PathLike, *, unit: str | None = None, rbw: float | None = None, trace: int | None = None
) -> list[Reading]:
    """As `load_spectra`, with the sources of the settings."""
    path, options = Path(path), _checked(unit, rbw, trace)
    if path.is_dir() or is_archive(path):
        with unpacked(path) as folder:
            readings = _folder(folder, path, options)
    else:
        readings = _readings(path, Path(path.name), [], options)
        if not all(one.current for one in readings):
            warn(f"{path} gives no current, which is left as NaN. Name the file as in 'dot_-6.25mA.csv'.")
    for doubt in dict.fromkeys(doubt for one in readings for doubt in one.doubts):
        first, *others = dict.fromkeys(one.file for one in readings if doubt in one.doubts)
        warn(f"{first}{f' and {len(others)} more' if others else ''}: {doubt}.")
    return readings


def _listed(settings: list[Setting | None], unit: str) -> str:
    """In thousandths of the SI unit."""
    given = [one for one in settings if one]
    if not given:
        return "none"
    values = ", ".join(dict.fromkeys(f"{one.value * 1e3:g}" for one in given))
    return f"{values} {unit}, from {given[0].source}"


def _span(hertz: np.ndarray) -> str:
    return f"{hertz.min() / 1e6:g} to {hertz.max() / 1e6:g} MHz"


def sources_of(readings: list[Reading]) -> dict[str, str]:
    """What was taken for each setting, and from where: once if all files agree, or else for each file."""
    files = {}
    for name in dict.fromkeys(one.file for one in readings):
        within = [one for one in readings if one.file == name]
        files[name] = {
            "frequencies": _span(np.concatenate([one.spectrum.frequency for one in within])),
            "unit": " and ".join(dict.fromkeys(one.unit for one in within)),
            "bandwidth": " and ".join(dict.fromkeys(one.bandwidth for one in within)),
            "current": _listed([one.current for one in within], "mA"),
            "field": _listed([one.field for one in within], "mT"),
        }
    first = next(iter(files.values()))
    common = {key: text for key, text in first.items() if all(one[key] == text for one in files.values())}
    rests = {name: [f"{key} {text}" for key, text in one.items() if key not in common] for name, one in files.items()}
    return common | {name: "; ".join(rest) for name, rest in rests.items() if rest}


def load_spectra(
    path: PathLike, *, unit: str | None = None, rbw: float | None = None, trace: int | None = None
) -> list[Spectrum]:
    """Read spectra at several currents, in dBm or in any other unit of a power, a voltage or their density.

    Args:
        path: a table with the columns I, f and P; a table with f and then a column for each current; or a folder or an
            archive with a trace in each file, whose name holds the current, as in "dot_-6.25mA_300mT.dat".
        unit: that of the values, such as "dBm" or "nV/√Hz", in place of the one that the file gives.
        rbw: the resolution bandwidth in Hz, in place of the file's. With neither, it is the points' spacing.
        trace: which of a file's traces at one current to read, from 1. Blank ones do not count.

    Returns:
        For each trace its `current` in A, its `frequency` in Hz, its `density` in W/Hz, and any `field` in T.
    """
    return [one.spectrum for one in read_spectra(path, unit=unit, rbw=rbw, trace=trace)]
