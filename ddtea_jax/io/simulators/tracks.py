"""A mumax3 table as a track: its drive in the device's terms, and positions from its ext_ columns."""

from pathlib import Path

import numpy as np

from ...devices.device import Device
from ...drives.inputs import FIELD, Inputs, acting
from ...support.errors import DDTEAError, warn
from ..laboratory.units import MUMAX3_POSITIONS
from .forcing import NO_FIELD, as_the_devices_currents, scripted_currents, scripted_field, with_the_given
from .periodic import across_the_edge
from .physics import parameter_mismatches, script_in, unmodelled_terms
from .scripts import Script
from .tables import is_solver_table
from .windows import box_of, bubble_position, wall_position

Columns = dict[str, np.ndarray]

_BEYOND_THE_RADIUS = 2  # cells; a skyrmion whose mz = 0 lies nearer to a periodic edge already reaches across it


def besides_the_bias(path: Path, columns: Columns, device: Device | None) -> Columns:
    """A simulator's table has the whole field, and a drive only what is added to the device's bias."""
    if device is None or not is_solver_table(path):
        return columns
    added = {name: columns[name] - bias for name, bias in zip(FIELD, device.bias_field, strict=True) if name in columns}
    return columns | {name: np.where(np.abs(values) > NO_FIELD, values, 0) for name, values in added.items()}


def _skyrmion(path: Path, position: np.ndarray, columns: Columns, script: Script, device: Device) -> Columns:
    """Its x and y from the dot's centre, with every lap of a periodic box."""
    cells, sizes = box_of(script, device.grid)
    covered = (1 - np.abs(np.median(columns["mz"]))) / 2 if "mz" in columns else 0.1  # the share of the box
    radius = np.sqrt(covered * np.prod(cells * sizes) / np.pi)
    for axis in np.flatnonzero(script.periodic) if not script.window else ():
        margin = radius + _BEYOND_THE_RADIUS * sizes[axis]
        position[axis], is_whole = across_the_edge(columns["t"], position[axis], cells[axis] * sizes[axis], margin)
        if not is_whole.all():
            warn(
                f"{path}: in {np.sum(~is_whole)} rows the skyrmion crosses the periodic edge, where ext_bubblepos is "
                "false. They are interpolated, or at an end left out. `import` reads its true place from the frames."
            )
    return {"x": position[0] + device.grid.offset[0], "y": position[1] + device.grid.offset[1]}


def _coordinates(path: Path, columns: Columns, script: Script, device: Device) -> Columns:
    if (position := bubble_position(columns, script, device.grid)) is not None:
        return _skyrmion(path, position, columns, script, device)
    if (x := wall_position(columns, script, device.grid)) is None:
        return {}
    return {"x": x} | ({"angle": np.arctan2(columns["my"], columns["mx"])} if {"mx", "my"} <= columns.keys() else {})


def _inputs(columns: Columns, given: Inputs | None, script: Script, device: Device) -> Inputs:
    """The user's go first, then the table's, and then the script's."""
    rows = len(columns["t"])
    is_known = columns.keys() & FIELD or ((given or {}).keys() & FIELD and not script.constant("field"))
    field = {} if is_known else scripted_field(script, device, rows)
    tabled: Inputs = {name: columns[name] for name in ("J", "Jx", "Jy") if name in columns}
    currents = tabled or scripted_currents(script, rows)
    if given:
        return field | with_the_given(currents, given, script, device)
    return field | as_the_devices_currents(currents, script, device)


def as_a_track(path: Path, columns: Columns, given: Inputs | None, device: Device | None) -> Columns:
    """A track's columns, from those of any table and the inputs that the user has `given` at its times."""
    unread = [name for name in MUMAX3_POSITIONS if name in columns]
    others = {name: values for name, values in columns.items() if name not in unread}
    if device is None:
        if unread and "x" not in columns:
            raise DDTEAError(
                f"{path}: {unread[0]} depends on the mesh. Give the device, as in load_track(path, device)."
            )
        return others | (given or {})
    if is_solver_table(path):
        script = script_in(path.parent, wanted="table")
        others = besides_the_bias(path, others, device)
        others |= _inputs(others, given, script, device)
    else:
        script = Script()
        others |= given or {}
    inputs = acting(others, device)
    for sentence in parameter_mismatches(script, device, inputs) + unmodelled_terms(
        script, device, inputs, device.cells[2]
    ):
        warn(sentence)
    coordinates = {} if "x" in columns else _coordinates(path, columns, script, device)
    has_not_moved = "ext_dwpos" in columns and not np.ptp(columns["ext_dwpos"])
    if script.window and not (coordinates or "x" in columns or has_not_moved):
        raise DDTEAError(
            f"{path} is of a moving window ({script.window}), and has no position. Add TableAdd(ext_dwpos) for a wall, "
            "or TableAdd(ext_bubblepos) for a skyrmion."
        )
    if "angle" in coordinates:  # ⟨mz⟩ then is the wall's place within the window, which says less than x
        others.pop("mz", None)
    return others | coordinates
