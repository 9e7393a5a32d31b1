"""The current, the field and the temperature of an imported run. None is guessed in silence."""

import re

import numpy as np

from ...devices.device import Device
from ...drives.drive import Drive, sample_drive
from ...drives.inputs import FIELD, INPUTS, Inputs, acting
from ...support.constants import GAMMA
from ...support.errors import DDTEAError, warn
from ..text import read_text
from .geometry import Cutout
from .stages import Stage, covers
from .tables import SolverTable

_CURRENT = ("average j", r"j\.region\d+z", "jz|j_z|jcur_?z", "j|jcur|current[ _]density")
_FURTHER = {"Jx": "jx|j_x|jcur_?x", "Jy": "jy|j_y|jcur_?y", "K": "ku1", "D": "dind"}
_LOGGED = {"GammaLL": "gamma", "FreeLayerThickness": "free_layer_thickness"}
ZEEMAN_ENERGY = (".*zeeman.*energy|e_?zeeman",)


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


def _further_inputs(stage: Stage, cutout: Cutout, device: Device) -> Inputs:
    """Those besides J and the field that act in the table."""
    table, fill = stage.table, float(cutout.occupied.mean())
    if not table:
        return {}
    columns = {name: found[0] for name, pattern in _FURTHER.items() if (found := table.find(pattern))}
    inputs = acting({name: table.values[:, column] for name, column in columns.items()}, device)
    if inputs and fill < 1:
        warn(
            f"The table's {' and '.join(inputs)} are averages over the whole box, which the magnet fills to "
            f"{fill:.1%}. They are used as they are. If they were set in the magnet alone, give the drive yourself."
        )
    inputs = {name: at_frames(stage, table, columns[name]) for name in inputs}
    # mumax3's Zhang-Li torque grows with GammaLL, because its own γ stays fixed.
    gain = device.gamma / GAMMA if (stage.folder / "log.txt").is_file() else 1
    return {name: values * (gain if INPUTS[name].is_current else 1) for name, values in inputs.items()}


def with_logged_settings(device: Device, stage: Stage) -> Device:
    """The device with the numbers that mumax3's script set, and that no snapshot shows."""
    log = stage.folder / "log.txt"
    for word, name in _LOGGED.items():
        if not (
            log.is_file() and (found := re.findall(rf"(?im)^\s*{word}\s*=\s*(.+?)\s*(?://.*|;.*)?$", read_text(log)))
        ):
            continue
        try:
            value = float(found[-1])
        except ValueError:
            warn(f"The script sets {word} = {found[-1]}, which is no plain number. See that `{name}` has that value.")
            continue
        configured = getattr(device, name)
        if configured != getattr(Device, name) and abs(configured / value - 1) > 1e-4:
            warn(f"The script sets {word} = {value:g}, but the configuration has {configured:g}. The script's is used.")
        device = device.replace(**{name: value})
    return device


def forcing_of(stage: Stage, drive: Drive | None, cutout: Cutout, device: Device) -> Inputs:
    """The inputs at the frames: as the user gave them, or else from the table. The field is besides the bias."""
    table = stage.table
    forcing = sample_drive(drive or Drive(), stage.start + stage.times)
    forcing = _further_inputs(stage, cutout, device) | forcing
    if table and table.find(*_CURRENT) and (drive is None or covers(table, stage.times)):
        readings, doubt = _tabled_current(stage, table, cutout)
        if drive is None:
            forcing["J"] = readings[0]
            if doubt:
                warn(doubt)
        elif all(np.mean(np.abs(reading - forcing["J"])) > 0.01 * np.mean(np.abs(reading)) for reading in readings):
            warn(
                f"The table in {stage.folder.name} has a mean current density of {readings[0].mean():.4g} A/m², but "
                f"the given drive differs from it, with {forcing['J'].mean():.4g} A/m². The given one is used. {doubt}"
            )
    elif drive is None and len(forcing) == 1 and device.spin_polarization:
        raise DDTEAError(
            f"No table in {stage.folder.name} has the current. Give current_density or a file under [drive] in the "
            "configuration, or pass --drive (drive= in Python)."
        )
    for name, axis, bias in zip(FIELD, "xyz", device.bias_field, strict=True):
        if table and (found := table.find(f"b_?ext{axis}", f"b{axis}")) and not np.any(forcing.get(name, 0)):
            tabled = sum(table.values[:, k] * (1e-3 if table.units[k] == "mT" else 1) for k in found) - bias
            tabled = np.where(np.abs(tabled) > 1e-6, tabled, 0)  # the Oersted field averages to rounding noise
            if tabled.any() and not covers(table, stage.times):
                warn(f"The table in {stage.folder.name} has a field, but ends early. Its last value is kept.")
            forcing[name] = np.interp(stage.times, np.asarray(table.times), tabled)
    return forcing


def _largest(stage: Stage, *patterns: str) -> float:
    return float(np.abs(stage.table.values[:, stage.table.find(*patterns)]).max(initial=0)) if stage.table else 0.0


def tabled_temperature(stages: list[Stage]) -> float:
    return max(_largest(stage, "temp|temperature") for stage in stages)


def has_unknown_field(stage: Stage, forcing: Inputs, device: Device) -> bool:
    """Whether the table has a Zeeman energy, though no field is known. OOMMF's Oxs_FixedZeeman writes just that."""
    known = device.oersted or any(device.bias_field) or any(np.any(forcing.get(name, 0)) for name in FIELD)
    return not known and _largest(stage, *ZEEMAN_ENERGY) > 0


def warn_of_other_torques(stage: Stage, forcing: Inputs, layers: int) -> None:
    """mumax3 applies Zhang-Li torque unless told not to, and on several layers also to a current across them."""
    log = stage.folder / "log.txt"
    left_on = log.is_file() and not re.search(r"(?im)^\s*disablezhanglitorque\s*=\s*true", read_text(log))
    if left_on and layers > 1 and forcing["J"].any():
        warn(
            "The simulation had Zhang-Li torque through the thickness, which the model lacks. In mumax3, set "
            "DisableZhangLiTorque = true."
        )
    if stage.table and any("SpinTEvolve" in name for name in stage.table.names) and "Jx" not in forcing:
        warn("The simulation had Zhang-Li torque, but OOMMF's table lacks its current. Give a drive with Jx.")
