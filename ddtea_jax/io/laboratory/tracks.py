"""Drive files and tracks."""

import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from jaxtyping import Array

from ...circuits.junction import observables
from ...devices.device import Device
from ...drives.drive import Drive, DriveLike, as_drive, sample_drive, tabulated_drive
from ...drives.inputs import INPUTS
from ...dynamics.trajectory import Trajectory
from ...micromagnetics.run import Track, first_interval, track_of, units_of
from ...support.errors import DDTEAError, warn
from ...textures.texture import Texture
from ...thiele.model import Model
from ..files import PathLike, write_text
from ..simulators.tracks import as_a_track, besides_the_bias
from .sheets import read_columns
from .units import MUMAX3_POSITIONS

_OBSERVED = ("x", "y", "radius", "angle", "twist", "mx", "my", "mz")


def load_drive(path: PathLike, device: Device | None = None) -> tuple[Drive, np.ndarray]:
    """The drive in a CSV file, which is linear between its rows, and the rows' times.

    The device is needed only for a current in A or mA, which is spread over its area.
    """
    columns = _with_an_input(path, read_columns(path, device, ("t",), INPUTS))
    columns = besides_the_bias(Path(path), columns, device)
    return tabulated_drive(columns["t"], columns), columns["t"]


def _with_an_input(path: PathLike, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    if not INPUTS.keys() & columns.keys():
        others = ", ".join(f"{name} ({one.unit})" for name, one in INPUTS.items() if name != "J")
        raise DDTEAError(
            f"{path} has no column for J, or for any other input. Head one 'J (A/m2)', or one of {others}."
        )
    return columns


def load_track(path: PathLike, device: Device | None = None, *, drive: DriveLike | None = None) -> Track:
    """The track in a CSV file or a mumax3 table, from the first row with a texture until that is first lost.

    A `drive` takes the place of the file's current, which it then need not have, and of any other input that it has.
    With the `device`, a mumax3 table's field counts from the bias, and its log.txt is compared with the device.
    """
    columns = read_columns(path, device, ("t",), (*INPUTS, *_OBSERVED, *MUMAX3_POSITIONS))
    given = None if drive is None else sample_drive(as_drive(drive), columns["t"])
    columns = as_a_track(Path(path), columns, given, device)
    if "J" not in columns:  # a simulator's table has idle columns for the field, which say nothing of the current
        _with_an_input(path, {name: values for name, values in columns.items() if values.any()})
        if device and device.spin_polarization and not {"Jx", "Jy"} & columns.keys():
            warn(
                f"{path} has no column for J, so no current flows. If one did, give it with --drive (drive= in Python)."
            )
    observed = [columns[name] for name in _OBSERVED if name in columns]
    if not observed or ("y" in columns and "x" not in columns):
        raise DDTEAError(f"{path} has no column for x, or for any other coordinate. Head one as in 'x (nm)'.")
    if not (found := np.isfinite(sum(observed))).any():
        raise DDTEAError(f"{path} has no core position in any row.")
    if missing := first_interval(found).start:
        warn(
            f"{path} lacks a value in its first {missing} rows, so the track starts at t = {columns['t'][missing]:g} s."
        )
    if found[first_interval(found).stop :].any():
        lost = columns["t"][first_interval(found).stop]
        warn(f"{path} loses its texture at t = {lost:g} s, so the track ends there. The later rows are left out.")
    return track_of({name: column[first_interval(found)] for name, column in columns.items()})


def write_columns(path: PathLike, columns: dict[str, np.ndarray], *, overwrite: bool, kind: str = "track") -> None:
    """Write CSV, with every digit of the first column."""
    text = io.StringIO()
    formats = ["%.15g"] + ["%.10g"] * (len(columns) - 1)
    np.savetxt(text, np.column_stack(list(columns.values())), formats, ",", header=",".join(columns), comments="")
    write_text(path, text.getvalue(), kind, overwrite=overwrite)


def with_units(table: Mapping[str, np.ndarray], texture: Texture) -> dict[str, np.ndarray]:
    """By their headings."""
    return {name if unit == "1" else f"{name} ({unit})": table[name] for name, unit in units_of(table, texture).items()}


def prediction_columns(model: Model, drive: Drive, path: Trajectory) -> dict[str, np.ndarray]:
    """A predicted track. Rows after the texture has left the valid range hold NaN."""

    def valid(columns: Mapping[str, Array]) -> dict[str, np.ndarray]:
        return {name: np.where(path.valid, values, np.nan) for name, values in columns.items()}

    texture, inputs = model.texture, sample_drive(drive, path.t)
    q = texture.wrapped(np.stack([path.coordinates[one.name] for one in texture.coordinates], axis=1))
    coordinates = {one.name: values for one, values in zip(texture.coordinates, q.T, strict=True)}
    first = with_units({"t": np.asarray(path.t), "J": inputs.pop("J")} | valid(coordinates), texture)
    orbit = {} if path.s is None else valid({"s": path.s, "f (Hz)": path.frequency})
    orbit |= {} if path.polarities is None else valid({"polarity": path.polarities})
    if inputs.keys() & {"Bx", "By"}:
        inputs = dict.fromkeys(("Bx", "By"), np.zeros(len(path.t))) | inputs
    return first | orbit | with_units(inputs | valid(observables(model, drive, path)), texture)
