"""The current, the field and the temperature of an imported run. None is guessed in silence."""

import re

import numpy as np

from ...devices.device import Device
from ...drives.drive import Drive, sample_drive
from ...support.errors import DDTEAError, warn
from ..text import read_text
from .folders import Stage
from .geometry import Cutout
from .tables import SolverTable

_CURRENT = ("average j", r"j\.region\d+z", "jz|j_z|jcur_?z", "j|jcur|current[ _]density")
ZEEMAN_ENERGY = (".*zeeman.*energy|e_?zeeman",)


def covers(table: SolverTable, times: np.ndarray) -> bool:
    """Whether its rows reach the first and the last time, to within their own spacing."""
    t = np.asarray(table.times)
    gap = 1.001 * np.diff(t).max(initial=0) + 1e-15
    return bool(t[0] - gap <= times[0] and times[-1] <= t[-1] + gap)


def at_frames(stage: Stage, table: SolverTable, column: int) -> np.ndarray:
    if not covers(table, stage.times):
        t = np.asarray(table.times)
        raise DDTEAError(
            f"The table in {stage.folder.name} runs from {t[0]:g} to {t[-1]:g} s, but the frames from "
            f"{stage.times[0]:g} to {stage.times[-1]:g} s. Give the drive with --drive (drive= in Python)."
        )
    return np.interp(stage.times, np.asarray(table.times), table.values[:, column])


def _tabled_current(stage: Stage, table: SolverTable, cutout: Cutout) -> tuple[list[np.ndarray], str]:
    """What the table's current may mean, the likeliest first, and why that is in doubt."""
    columns = table.find(*_CURRENT)
    flowing = [column for column in columns if table.values[:, column].any()] or columns
    tabled, name = at_frames(stage, table, flowing[0]), table.names[flowing[0]].lower()
    fill, layers = float(cutout.occupied.mean()), len(cutout.grid.mask)
    readings, doubts = [tabled], []
    if len(flowing) > 1 and tabled.any():
        doubts.append(f"The table has several currents, of which {table.names[flowing[0]]} is used.")
    if name.endswith("average j") and layers > 1:
        tabled = tabled * layers
        readings = [tabled]
        doubts.append(
            f"OOMMF divides the torque by a cell's thickness, so on {layers} layers its J counts {layers} times."
        )
    if fill < 1 and tabled.any() and name.endswith("average j"):
        readings = [tabled / fill, tabled]
        doubts.append(
            "OOMMF's table averages the current over the whole box. It is taken to have flowed in the magnet alone, "
            f"which gives {readings[0][0]:.4g} A/m² at the start. If it was {tabled[0]:.4g} A/m², give it yourself."
        )
    elif fill < 1 and tabled.any() and name == "jz":
        readings = [tabled, tabled / fill]
        doubts.append(
            f"mumax3's table averages the current over the whole box, to {tabled[0]:.4g} A/m² at the start. That is "
            f"used. If it flowed in the magnet alone it was {readings[1][0]:.4g} A/m²: then give it yourself."
        )
    return readings, " ".join(doubts)


def forcing_of(stage: Stage, drive: Drive | None, cutout: Cutout, device: Device) -> np.ndarray:
    """J and the field besides the device's bias, at the frames: as the user gave them, or else from the table."""
    table = stage.table
    forcing = sample_drive(drive or Drive(), stage.start + stage.times)
    if table and table.find(*_CURRENT) and (drive is None or covers(table, stage.times)):
        readings, doubt = _tabled_current(stage, table, cutout)
        if drive is None:
            forcing[:, 0] = readings[0]
            if doubt:
                warn(doubt)
        elif all(np.mean(np.abs(reading - forcing[:, 0])) > 0.01 * np.mean(np.abs(reading)) for reading in readings):
            warn(
                f"The table in {stage.folder.name} has a mean current density of {readings[0].mean():.4g} A/m², but "
                f"the given drive differs from it, with {forcing[:, 0].mean():.4g} A/m². The given one is used. {doubt}"
            )
    elif drive is None:
        raise DDTEAError(
            f"No table in {stage.folder.name} has the current. Give current_density or a file under [drive] in the "
            "configuration, or pass --drive (drive= in Python)."
        )
    for index, (axis, bias) in enumerate(zip("xyz", device.bias_field, strict=True), 1):
        if table and (found := table.find(f"b_?ext{axis}", f"b{axis}")) and not forcing[:, index].any():
            tabled = sum(table.values[:, k] * (1e-3 if table.units[k] == "mT" else 1) for k in found) - bias
            tabled = np.where(np.abs(tabled) > 1e-6, tabled, 0)  # the Oersted field averages to rounding noise
            if tabled.any() and not covers(table, stage.times):
                warn(f"The table in {stage.folder.name} has a field, but ends early. Its last value is kept.")
            forcing[:, index] = np.interp(stage.times, np.asarray(table.times), tabled)
    return forcing


def _largest(stage: Stage, *patterns: str) -> float:
    return float(np.abs(stage.table.values[:, stage.table.find(*patterns)]).max(initial=0)) if stage.table else 0.0


def tabled_temperature(stages: list[Stage]) -> float:
    return max(_largest(stage, "temp|temperature") for stage in stages)


def has_unknown_field(stage: Stage, forcing: np.ndarray, device: Device) -> bool:
    """Whether the table has a Zeeman energy, though no field is known. OOMMF's Oxs_FixedZeeman writes just that."""
    known = device.oersted or any(device.bias_field) or forcing[:, 1:].any()
    return not known and _largest(stage, *ZEEMAN_ENERGY) > 0


def shows_zhang_li(stage: Stage, layers: int) -> bool:
    """mumax3 applies it unless told not to: to a current in the plane, and on several layers to one across them."""
    log = stage.folder / "log.txt"
    left_on = log.is_file() and not re.search(r"(?im)^\s*disablezhanglitorque\s*=\s*true", read_text(log))
    by_oommf = stage.table is not None and any("SpinTEvolve" in name for name in stage.table.names)
    return by_oommf or (left_on and (layers > 1 or _largest(stage, "j[xy]") > 0))
