"""A simulator's script against the device that the user described."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...devices.device import Device
from ...devices.torques import has_uniform_polarizer, polarizer_direction
from ...drives.effective_fields import flows_through
from ...drives.inputs import Inputs
from ...support.constants import GAMMA
from ...support.errors import warn
from .mif import read_mif, script_from_columns
from .mumax3_logs import read_mumax3_log
from .scripts import Script, Stated
from .tables import SolverTable

_SAME = 2e-3  # relative; people round their numbers
_MATERIAL = ("saturation_magnetization", "exchange_stiffness", "damping", "anisotropy", "dmi", "gamma")
_SLONCZEWSKI = ("spin_polarization", "slonczewski_lambda", "epsilon_prime")
_ZHANG_LI = ("spin_polarization", "nonadiabaticity")


def script_in(folder: Path, table: SolverTable | None = None, wanted: str = "frames") -> Script:
    """mumax3's log, or else OOMMF's one problem file, or else what OOMMF's table tells."""
    problems = sorted(folder.glob("*.mif"))
    problems = [path for path in problems if path.with_suffix(".odt").is_file()] or problems
    is_oommf = table is not None and any(name.startswith("Oxs_") for name in table.names)
    if (folder / "log.txt").is_file() and not is_oommf:
        return read_mumax3_log(folder / "log.txt", wanted)
    if len(problems) == 1:
        return read_mif(problems[0])
    return script_from_columns(table) if table and is_oommf else Script()


def _torque_thickness(script: Script, device: Device) -> float:
    """By which Slonczewski's torque is divided. Where mumax3's is unset, that is the whole box's height."""
    configured = device.free_layer_thickness or device.thickness
    height = script.mesh[0][2] * script.mesh[1][2] if script.mesh else configured
    return script.number("free_layer_thickness", configured) or height


def with_the_scripts_settings(device: Device, script: Script) -> Device:
    """The device with the script's γ and free layer's thickness, which no snapshot shows."""
    for name in ("gamma", "free_layer_thickness"):
        if name in script.settings and script.constant(name) is None:
            warn(f"{script.name} gives {script.settings[name].word} no plain number. See that `{name}` has its value.")
    gamma = script.number("gamma", device.gamma)
    if device.gamma != GAMMA and not np.isclose(gamma, device.gamma, rtol=_SAME):
        warn(f"{script.name} has γ = {gamma:g}, and the configuration {device.gamma:g}. The script's is used.")

    thickness, configured = _torque_thickness(script, device), device.free_layer_thickness or device.thickness
    is_set = script.acts("free_layer_thickness")
    if np.isclose(thickness, configured, rtol=_SAME, atol=0) or not (is_set or _has_current_along_z(script)):
        return device.replace(gamma=gamma)
    if device.free_layer_thickness or not is_set:
        source = "sets FreeLayerThickness to" if is_set else "leaves FreeLayerThickness at the whole box's height,"
        warn(
            f"{script.name} {source} {thickness:g} m, and the configuration has {configured:g} m. The script's is used."
        )
    return device.replace(gamma=gamma, free_layer_thickness=thickness)


def _has_current_along_z(script: Script) -> bool:
    stated = script.settings.get("current")
    return stated is None or any(value is None or value[-1] for value in stated.values)


def _polarizer(script: Script) -> np.ndarray | None:
    """Its direction, negated for a fixed layer at the bottom."""
    p = script.constant("polarizer")
    if p is None or len(p) != 3:
        return None
    return np.divide(p, np.linalg.norm(p) or 1) * script.number("fixed_layer", 1)


def _has_the_devices_polarizer(script: Script, device: Device) -> bool:
    theirs, side = _polarizer(script), 1 if device.fixed_layer == "top" else -1
    if theirs is None or not has_uniform_polarizer(device):
        return True
    return bool(np.allclose(theirs, side * polarizer_direction(device), atol=0.01))


def is_spin_orbit(script: Script, device: Device) -> bool:
    """Whether its Slonczewski torque stands for the device's spin-orbit torque, which mumax3 and OOMMF lack."""
    p = _polarizer(script)
    if p is None or not device.spin_hall_angle or not p.any() or abs(p[2]) > 0.01 or script.acts("no_slonczewski"):
        return False
    return not (device.spin_polarization and _has_the_devices_polarizer(script, device))


def with_spin_orbit_current(inputs: Inputs, script: Script, device: Device) -> Inputs:
    """With J as the current in the plane that exerts the same torque: θ (ẑ × j)/h = Pol J p/h_free."""
    p, through = _polarizer(script), inputs.get("J", np.zeros(1))
    if not through.any():
        return inputs
    if p is None or not is_spin_orbit(script, device):
        if device.spin_hall_angle and not (device.spin_polarization or device.epsilon_prime):
            warn(
                "The simulation has a current along z, which exerts no torque in this device. If it stands for the "
                "spin-orbit torque, keep the script's log in the folder, or give a drive with Jx in its place."
            )
        return inputs
    strength = script.number("spin_polarization", device.spin_hall_angle) / device.spin_hall_angle
    strength *= device.thickness / _torque_thickness(script, device)
    factors = {name: strength * part for name, part in (("Jx", p[1]), ("Jy", -p[0])) if abs(part) > 1e-6}
    converted = {name: factor * through for name, factor in factors.items()}
    meaning = " and ".join(f"{name} = {factor:.4g} Jz" for name, factor in factors.items())
    warn(f"{script.name} writes the spin-orbit torque as Slonczewski's, so its current is taken as {meaning}.")
    for name in converted.keys() & inputs.keys():
        if inputs[name].any() and not np.allclose(inputs[name], converted[name], rtol=0.01):
            warn(f"{script.name} has another {name} for its Zhang-Li torque, but a model has one for both torques.")
    return inputs | converted | {"J": 0 * through}


def _numbers_differ(stated: Stated, name: str, device: Device) -> str | None:
    configured = getattr(device, name)
    values = [value[0] for value in stated.values if value and (value[0] or name != "saturation_magnetization")]
    if name in dict(device.variations):
        return None
    if None in stated.values:
        return f"{stated.word} as no plain number, where the configuration has {name} = {configured:g}"
    if np.allclose(values, configured, rtol=_SAME, atol=0):
        return None
    listed = " and ".join(f"{value:g}" for value in values[:3]) + (" in places or at times" if values[1:] else "")
    if name == "dmi" and np.allclose(values, -configured, rtol=_SAME, atol=0):
        return f"the DMI's other sign, dmi = {listed} (Ubermag's D is −dmi), and the configuration {configured:g}"
    return f"{stated.word} = {listed}, and the configuration {name} = {configured:g}"


def _directions_differ(script: Script, device: Device, has_slonczewski: bool) -> Iterator[str]:
    axis = script.constant("anisotropy_axis")
    if axis and len(axis) == 3 and script.acts("anisotropy"):
        overlap = abs(np.dot(axis, device.anisotropy_axis)) / np.linalg.norm(device.anisotropy_axis)
        if overlap <= (1 - _SAME) * np.linalg.norm(axis):
            yield f"the anisotropy's axis {list(axis)}, and the configuration {list(device.anisotropy_axis)}"
    if has_slonczewski and not _has_the_devices_polarizer(script, device):
        p, side = script.constant("polarizer") or (), "bottom" if script.number("fixed_layer", 1) < 0 else "top"
        hint = " (for a spin-orbit torque, give spin_hall_angle)" if any(p) and not p[2] else ""
        yield (
            f"a fixed layer along {list(p)} at the {side}, and the configuration one along {list(device.polarizer)} "
            f"at the {device.fixed_layer}{hint}"
        )


def _other_torques(script: Script, device: Device, inputs: Inputs, layers: int) -> Iterator[str]:
    """Those that only one of the two has. mumax3 applies Zhang-Li torque unless told not to."""
    through, in_plane = _currents(inputs)
    has_zhang_li = script.is_mumax3 and not script.acts("no_zhang_li")
    by_spin_orbit = in_plane and is_spin_orbit(script, device)
    if has_zhang_li and layers > 1 and (through or by_spin_orbit):
        yield "Zhang-Li torque through the thickness (set DisableZhangLiTorque = true)"
    if script.acts("no_slonczewski") and through:
        yield "no Slonczewski torque (DisableSlonczewskiTorque)"
    current = script.constant("current")
    is_unused = script.acts("no_zhang_li") or (by_spin_orbit and current is not None and not any(current[:2]))
    if in_plane and is_unused and flows_through(device) and device.spin_polarization:
        yield "no Zhang-Li torque"
    flows_in_the_plane = current is not None and any(current[:2])
    if flows_in_the_plane and has_zhang_li and not flows_through(device):
        yield "Zhang-Li torque"
    if flows_in_the_plane and device.spin_hall_angle and not (by_spin_orbit and current and current[2]):
        yield "no spin-orbit torque"
    if by_spin_orbit and (script.acts("epsilon_prime") or script.number("slonczewski_lambda", 1) != 1):
        yield "a spin-orbit torque with a field-like part or an asymmetry (EpsilonPrime, Lambda)"


def _currents(inputs: Inputs) -> tuple[bool, bool]:
    """Whether one flows through the dot, and whether one flows in the plane."""
    return bool(np.any(inputs.get("J", 0))), any(np.any(inputs.get(name, 0)) for name in ("Jx", "Jy"))


def parameter_mismatches(script: Script, device: Device, inputs: Inputs) -> list[str]:
    """A sentence for each setting that is not the device's. A torque counts only if its current flows."""
    through, in_plane = _currents(inputs)
    has_zhang_li = in_plane and not (is_spin_orbit(script, device) or script.acts("no_zhang_li"))
    names = [*_MATERIAL, *(_SLONCZEWSKI if through else ()), *(_ZHANG_LI if has_zhang_li else ())]
    driven = {"anisotropy": "K" in inputs, "dmi": "D" in inputs}
    names = [name for name in dict.fromkeys(names) if name in script.settings and not driven.get(name)]
    unlike = [text for name in names if (text := _numbers_differ(script.settings[name], name, device))]
    thickness = _torque_thickness(script, device)
    if through and not np.isclose(thickness, device.free_layer_thickness or device.thickness, rtol=_SAME, atol=0):
        unlike.append(
            f"a torque that is divided by {thickness:g} m, which the configuration's free_layer_thickness is not"
        )
    return [f"{script.name} has {text}." for text in (*unlike, *_directions_differ(script, device, through))]


def unmodelled_terms(script: Script, device: Device, inputs: Inputs, layers: int) -> list[str]:
    """A sentence on all that the simulation had and a model lacks, or none."""
    other = [*script.other_physics, *_other_torques(script, device, inputs, layers)]
    if axes := " and ".join(axis for axis, is_periodic in zip("xy", script.periodic, strict=True) if is_periodic):
        other.insert(0, f"periodic boundaries along {axes}")
    if script.window:
        other.insert(0, f"a moving window ({script.window})")
    is_uniform = {
        "current": not (device.contact_radius or device.current_profile),
        "field": not device.oersted,
        "anisotropy": "K" in inputs,
        "dmi": "D" in inputs,
    }
    if regional := [script.settings[name].word for name in script.by_region if is_uniform.get(name)]:
        other.append(f"{' and '.join(regional)} by region, which a drive makes uniform")
    if script.acts("field_mask") and not device.oersted:
        other.append("a field that varies in space or cannot be read (if it is the current's, set oersted = true)")
    has_no_mask = script.constant("field_mask") is not None and script.constant("field") is not None
    if has_no_mask and device.oersted and _currents(inputs)[0]:
        other.append("no Oersted field")
    if script.acts("temperature"):
        kelvin = script.constant("temperature")
        other.append(f"thermal noise at {kelvin[0]:g} K" if kelvin else "thermal noise")
    return [f"Unlike a model of this closed dot, the simulation had {'; '.join(other)}."] if other else []


def temperature_of(script: Script) -> float:
    """The highest that is a plain number, in K."""
    values = script.settings["temperature"].values if "temperature" in script.settings else ()
    return max((value[0] for value in values if value), default=0.0)
