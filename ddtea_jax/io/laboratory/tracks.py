"""Drive files and tracks."""

import io
from typing import Any

import numpy as np

from ...devices.device import Device
from ...drives.drive import Drive, as_drive, sample_drive, tabulated_drive
from ...dynamics.trajectory import Trajectory
from ...micromagnetics.run import Track, first_stretch
from ...support.errors import DDTEAError
from ..files import PathLike, write_text
from .sheets import read_columns


def load_drive(path: PathLike, device: Device | None = None) -> tuple[Drive, np.ndarray]:
    """The drive in a CSV file, which is linear between its rows, and the rows' times.

    The device is needed only for a current in A or mA, which is spread over its area.
    """
    columns, field = read_columns(path, device, ("t", "J"))
    return tabulated_drive(columns["t"], columns["J"], field), columns["t"]


def load_track(path: PathLike, device: Device | None = None, *, drive: Any = None) -> Track:
    """The track in a CSV file or a mumax3 table, from the first row with a core until the core is first lost.

    A `drive` takes the place of the file's current, which it then need not have, and of its field if it has one.
    """
    columns, field = read_columns(path, device, ("t", "J", "x", "y") if drive is None else ("t", "x", "y"))
    if drive is not None:
        forcing = sample_drive(as_drive(drive), columns["t"])
        columns["J"] = forcing[:, 0]
        field = forcing[:, 1:] if forcing[:, 1:].any() else field
    found = np.isfinite(columns["x"] + columns["y"])
    if not found.any():
        raise DDTEAError(f"{path} has no core position in any row.")
    rows = first_stretch(found)
    t, current, x, y = (columns[name][rows] for name in ("t", "J", "x", "y"))
    return Track(t, current, x, y, field[rows])


def write_columns(path: PathLike, columns: dict[str, np.ndarray], *, overwrite: bool, kind: str = "track") -> None:
    """Write CSV, with every digit of the first column."""
    text = io.StringIO()
    formats = ["%.15g"] + ["%.10g"] * (len(columns) - 1)
    np.savetxt(text, np.column_stack(list(columns.values())), formats, ",", header=",".join(columns), comments="")
    write_text(path, text.getvalue(), kind, overwrite=overwrite)


def prediction_columns(path: Trajectory, drive: Drive, times: np.ndarray) -> dict[str, np.ndarray]:
    """A predicted track. Rows after the core has left the valid range hold NaN."""
    j, bx, by, _ = sample_drive(drive, times).T
    core = {"x (m)": path.x, "y (m)": path.y, "s": path.s, "f (Hz)": path.frequency}
    valid = {name: np.where(path.valid, values, np.nan) for name, values in core.items()}
    field = {"Bx (T)": bx, "By (T)": by} if bx.any() or by.any() else {}
    return {"t (s)": times, "J (A/m2)": j} | valid | field
