"""Measured and predicted curves against the current."""

from pathlib import Path
from typing import Any

import numpy as np

from ...circuits.junction import Emission
from ...devices.device import Device
from ...support.errors import DDTEAError, warn
from ..files import PathLike
from .sheets import Sheet, read_quantities
from .units import parse_heading


def _at_the_field(path: PathLike, sheet: Sheet, name: str, fields: np.ndarray, bias: float) -> np.ndarray:
    """The rows at a model's field."""
    same = np.isclose(fields, bias, rtol=0.02, atol=1e-3)
    heading = next(text for text in sheet.headings if parse_heading(text)[0] == name)
    advice = "To fit rows at several fields, calibrate a family over the bias field."
    if not same.any():
        raise DDTEAError(f"{path}: the column {heading!r} has no row at the model's field, {bias:g} T. {advice}")
    if not same.all():
        warn(f"{path}: {np.sum(~same)} rows are left out, because {heading!r} is not the model's {bias:g} T. {advice}")
    return same


def read_tuning_curve(
    path: PathLike, device: Device, also: tuple[str, ...] = (), any_field: bool = False
) -> dict[str, np.ndarray]:
    """A measured f(I) in SI units: J, f, the columns that are `also` asked for, any df and Bz, and each row's line.

    Rows with no peak are left out, and so are those at another field than the device's, unless `any_field` will do.
    """
    pointer = "Whole spectra must first go through `ddtea peaks`."
    if Path(path).is_dir():
        raise DDTEAError(f"{path} is a folder, and not a list of peaks. {pointer}")
    try:
        columns, sheet = read_quantities(path, device, ("f", "J", *also), ("df", "Bz", "B"))
    except DDTEAError as error:
        raise DDTEAError(
            f"{error} {pointer}" if "no column" in str(error) or "no header" in str(error) else str(error)
        ) from None
    if np.unique(columns["J"], return_counts=True)[1].max() > 50:
        raise DDTEAError(f"{path} has many frequencies at one current, so it is not a list of peaks. {pointer}")
    columns["line"], wanted = np.array(sheet.lines), np.ones(len(sheet.lines), bool)
    if name := next((name for name in ("Bz", "B") if name in columns), None):
        columns["Bz"] = columns.pop(name)
        wanted = wanted if any_field else _at_the_field(path, sheet, name, columns["Bz"], device.bias_field[2])
    peaks = wanted & (columns["f"] > 0)
    if (low := peaks & (columns["f"] < 1e6)).any():
        row = int(np.argmax(low))
        raise DDTEAError(
            f"{path}, line {sheet.lines[row]}: f = {sheet.cells['f'][row]} is too low for {sheet.units['f'] or 'Hz'}. "
            "Give the right unit in the heading, as in 'f (MHz)'."
        )
    if peaks.sum() < 3:
        raise DDTEAError(f"{path} has {peaks.sum()} rows with a frequency, and a fit needs at least 3.")
    if "df" in columns and not np.all(columns["df"][peaks] > 0):
        warn(f"{path} lacks a positive error in some rows, so its errors are not used.")
        del columns["df"]
    if "df" in columns and not sheet.units["df"] and sheet.units["f"]:
        raise DDTEAError(f"{path}: the error has no unit. Give it in the heading, as in 'df (MHz)'.")
    return {name: values[peaks] for name, values in columns.items()} | {"no peak": columns["line"][wanted & ~peaks]}


def peak_columns(peaks: Any) -> dict[str, np.ndarray]:
    columns = {"I (A)": peaks.current, "f (Hz)": peaks.frequency, "df (Hz)": peaks.frequency_error}
    columns |= {"linewidth (Hz)": peaks.linewidth, "P (W)": peaks.power}
    columns |= {"dlinewidth (Hz)": peaks.linewidth_error, "dP (W)": peaks.power_error}
    return columns if peaks.field is None else columns | {"Bz (T)": peaks.field}


def emission_columns(device: Device, current: np.ndarray, signal: Emission) -> dict[str, np.ndarray]:
    """Rows beyond the valid range hold NaN."""
    values = {"f (Hz)": signal.frequency, "P (W)": signal.power, "linewidth (Hz)": signal.linewidth}
    values |= {"V (V)": signal.voltage, "s": signal.s}
    valid = {name: np.where(signal.status == 0, column, np.nan).ravel() for name, column in values.items()}
    return {"I (A)": np.ravel(current * device.area), "J (A/m2)": np.ravel(current)} | valid
