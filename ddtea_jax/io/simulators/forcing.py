"""The current, the field and the temperature of an imported run. None is guessed in silence."""

import numpy as np

from ...devices.device import Device
from ...drives.drive import Drive, sample_drive
from ...drives.inputs import FIELD, Inputs, acting
from ...support.constants import GAMMA
from ...support.errors import DDTEAError, warn
from .geometry import Cutout
from .physics import with_spin_orbit_current
from .scripts import Script
from .stages import Stage, covers
from .tables import SolverTable

_CURRENT = ("average j", r"j\.region\d+z", "jz|j_z|jcur_?z", "j|jcur|current[ _]density")
_FURTHER = {"Jx": "jx|j_x|jcur_?x", "Jy": "jy|j_y|jcur_?y", "K": "ku1", "D": "dind"}
NO_FIELD = 1e-6  # T; the Oersted field averages to rounding noise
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
    return {name: at_frames(stage, table, columns[name]) for name in inputs}


def scripted_currents(script: Script, rows: int) -> Inputs:
    """The script's, if it is constant."""
    current = script.constant("current")
    if current is None or len(current) != 3:
        return {}
    named = zip(("Jx", "Jy", "J"), current, strict=True)
    return {name: np.full(rows, value) for name, value in named if value or name == "J"}


def scripted_field(script: Script, device: Device, rows: int) -> Inputs:
    """The script's besides the bias, if it is constant."""
    field = script.constant("field")
    if field is None or len(field) != 3:
        if script.acts("field"):
            warn(
                f"{script.name} sets a field that is not constant and uniform, and no table has it. Give it as a drive."
            )
        return {}
    if script.acts("field_mask") and not any(field):  # the bias may be within the mask
        return {}
    is_the_bias = np.isclose(field, device.bias_field, rtol=1e-3, atol=NO_FIELD)
    beyond = np.where(is_the_bias, 0, np.subtract(field, device.bias_field))
    if beyond.any() and any(device.bias_field):
        warn(
            f"{script.name} has the field {list(field)} T, and the configuration the bias {list(device.bias_field)} T. "
            "The difference counts as a drive."
        )
    return {name: np.full(rows, value) for name, value in zip(FIELD, beyond, strict=True) if value}


def as_the_devices_currents(inputs: Inputs, script: Script, device: Device) -> Inputs:
    """mumax3's Zhang-Li torque grows with GammaLL, because the γ within it stays fixed."""
    gain = device.gamma / GAMMA if script.is_mumax3 else 1
    inputs = {name: values * (gain if name in ("Jx", "Jy") else 1) for name, values in inputs.items()}
    return with_spin_orbit_current(inputs, script, device)


def _tabled_field(stage: Stage, script: Script, device: Device) -> Inputs:
    """Besides the bias, and with the field that OOMMF does not write."""
    table, field = stage.table, {}
    in_the_table = np.subtract(device.bias_field, script.constant("fixed_field") or 0.0)
    in_the_table[np.abs(in_the_table) < 1e-3 * np.abs(device.bias_field)] = 0  # the configuration's rounding
    for name, axis, bias in zip(FIELD, "xyz", in_the_table, strict=True):
        if table and (found := table.find(f"b_?ext{axis}", f"b{axis}")):
            tabled = sum(table.values[:, k] * (1e-3 if table.units[k] == "mT" else 1) for k in found) - bias
            tabled = np.where(np.abs(tabled) > NO_FIELD, tabled, 0)
            if tabled.any() and not covers(table, stage.times):
                warn(f"The table in {stage.folder.name} has a field, but ends early. Its last value is kept.")
            field[name] = np.interp(stage.times, np.asarray(table.times), tabled)
    return field


def _simulated_currents(
    stage: Stage, script: Script, cutout: Cutout, device: Device, is_needed: bool
) -> tuple[Inputs, list[np.ndarray], str]:
    """Jx, Jy, K and D; the candidates for J; and why those are in doubt. The table goes before the script."""
    inputs = scripted_currents(script, len(stage.times)) | _further_inputs(stage, cutout, device)
    candidates = [inputs.pop("J")] if "J" in inputs else []
    table = stage.table
    if table and table.find(*_CURRENT) and (covers(table, stage.times) or (is_needed and not candidates)):
        return inputs, *_tabled_current(stage, table, cutout)
    return inputs, candidates, ""


def _warn_of_another_current(stage: Stage, given: Inputs, candidates: list[np.ndarray], doubt: str) -> None:
    def differs(candidate: np.ndarray) -> bool:
        return bool(np.mean(np.abs(candidate - given["J"])) > 0.01 * np.mean(np.abs(candidate)))

    if candidates and all(map(differs, candidates)):
        warn(
            f"The simulation in {stage.folder.name} has a mean current density of {candidates[0].mean():.4g} A/m², but "
            f"the given drive differs from it, with {given['J'].mean():.4g} A/m². The given one is used. {doubt}"
        )


def with_the_given(inputs: Inputs, given: Inputs, script: Script, device: Device) -> Inputs:
    """The user's take the place of the simulation's. Their J is that of the script, and so may be a spin-orbit one."""
    others = {name: values for name, values in given.items() if name != "J"}
    return as_the_devices_currents(inputs | {"J": given["J"]}, script, device) | others


def _currents(stage: Stage, script: Script, given: Inputs | None, cutout: Cutout, device: Device) -> Inputs:
    """With K and D, if those vary."""
    inputs, candidates, doubt = _simulated_currents(stage, script, cutout, device, is_needed=given is None)
    if given is not None:
        gives_the_spin_orbit_current = device.spin_hall_angle and not given["J"].any() and {"Jx", "Jy"} & given.keys()
        if not gives_the_spin_orbit_current:
            _warn_of_another_current(stage, given, candidates, doubt)
        return with_the_given(inputs, given, script, device)
    if doubt:
        warn(doubt)
    if not (candidates or inputs) and (device.spin_polarization or script.acts("current")):
        raise DDTEAError(
            f"No table in {stage.folder.name} has the current. Give current_density or a file under [drive] in "
            "the configuration, or pass --drive (drive= in Python)."
        )
    return as_the_devices_currents(inputs | {"J": candidates[0] if candidates else 0 * stage.times}, script, device)


def forcing_of(stage: Stage, script: Script, drive: Drive | None, cutout: Cutout, device: Device) -> Inputs:
    """The inputs at the frames: as the user gave them, or else from the table or the script."""
    given = None if drive is None else sample_drive(drive, stage.start + stage.times)
    forcing = _currents(stage, script, given, cutout, device)
    field = _tabled_field(stage, script, device)
    if not field and (script.constant("field") or not any(np.any(forcing.get(name, 0)) for name in FIELD)):
        field = scripted_field(script, device, len(stage.times))
    return forcing | {name: values for name, values in field.items() if not np.any(forcing.get(name, 0))}


def _largest(stage: Stage, *patterns: str) -> float:
    return float(np.abs(stage.table.values[:, stage.table.find(*patterns)]).max(initial=0)) if stage.table else 0.0


def tabled_temperature(stages: list[Stage]) -> float:
    return max(_largest(stage, "temp|temperature") for stage in stages)


def has_unknown_field(stage: Stage, forcing: Inputs, device: Device) -> bool:
    """Whether the table has a Zeeman energy, though no field is known. OOMMF's Oxs_FixedZeeman writes just that."""
    known = device.oersted or any(device.bias_field) or any(np.any(forcing.get(name, 0)) for name in FIELD)
    return not known and _largest(stage, *ZEEMAN_ENERGY) > 0


def warn_of_a_sparse_table(stage: Stage, script: Script, has_a_window: bool) -> None:
    """Between its rows the drive and the window's shift are interpolated."""
    varies = any(script.acts(name) and script.constant(name) is None for name in ("current", "field"))
    if stage.table and len(stage.table.values) < len(stage.frames) / 2 and (varies or has_a_window):
        warn(
            f"The table in {stage.folder.name} has fewer rows than there are frames, so the drive and any window's "
            "shift are interpolated, and may be far off. Save it at least as often as the frames."
        )


def warn_of_an_unknown_current(stage: Stage, forcing: Inputs) -> None:
    if stage.table and any("SpinTEvolve" in name for name in stage.table.names) and "Jx" not in forcing:
        warn("The simulation had Zhang-Li torque, but OOMMF's table lacks its current. Give a drive with Jx.")
