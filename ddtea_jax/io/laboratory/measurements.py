"""Measured and predicted curves against the current."""

from typing import Any

import numpy as np

from ...devices.device import Device
from ...support.errors import DDTEAError, warn
from ..files import PathLike
from .sheets import read_quantities


def read_tuning_curve(path: PathLike, device: Device) -> dict[str, np.ndarray]:
    """The columns J and f of a measured f(I) in SI units, and df if it has errors. Rows with no peak are left out."""
    columns, sheet = read_quantities(path, device, ("f", "J"), ("df", "Bz"))
    if "Bz" in columns and not np.allclose(columns.pop("Bz"), device.bias_field[2], rtol=0.02, atol=1e-3):
        raise DDTEAError(f"{path} has rows at another field than the model's {device.bias_field[2]:g} T. Remove them.")
    peaks = columns["f"] > 0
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
    return {name: values[peaks] for name, values in columns.items()}


def emission_columns(device: Device, current: np.ndarray, signal: Any) -> dict[str, np.ndarray]:
    """Rows beyond the valid range hold NaN."""
    values = {"f (Hz)": signal.frequency, "P (W)": signal.power, "linewidth (Hz)": signal.linewidth}
    values |= {"V (V)": signal.voltage, "s": signal.s}
    valid = {name: np.where(signal.status == 0, column, np.nan).ravel() for name, column in values.items()}
    return {"I (A)": np.ravel(current * device.area), "J (A/m2)": np.ravel(current)} | valid
