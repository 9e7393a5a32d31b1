"""Which of the disc's symmetries a device has."""

import math

from ..support.constants import MU0
from .device import USUAL_INPUTS, Device
from .grid import Grid
from .torques import is_tilted, is_uniformly_driven

_LARGEST_SHIFT = 0.09  # radii, by which a bias field may move the core while its force is still that of a weak field


def broken_symmetry(device: Device) -> str | None:
    """What robs the dot of the disc's symmetry, by more than a force that the polar model can add."""
    stiffness = 10 / 9 * MU0 * device.saturation_magnetization * device.thickness / device.radius
    force = 2 * math.pi / 3 * math.hypot(*device.bias_field[:2])  # over the stiffness, a rigid vortex's shift
    reasons = {
        f"the shape {device.shape!r}": device.shape != "disc",
        "a material that varies": device.variations,
        "an anisotropy in the plane": device.anisotropy and any(device.anisotropy_axis[:2]),
        "DMI": device.dmi,
        "a polariser or a current that varies": not is_uniformly_driven(device),
        "an input besides J, Bx and By": set(dict(device.ranges)) - set(USUAL_INPUTS),
        "a strong bias field in the plane": force > _LARGEST_SHIFT * stiffness,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def is_axial(device: Device) -> bool:
    """Whether nothing but the mesh singles out a direction in the plane."""
    return not (is_tilted(device) or any(device.bias_field[:2]) or broken_symmetry(device))


def rotations(device: Device, grid: Grid) -> int:
    """How many of the turns by right angles about z leave the device as it is, on this mesh: 1, 2 or 4."""
    ux, uy, uz = device.anisotropy_axis if device.anisotropy else (0, 0, 1)
    one_sided = is_tilted(device) and device.polarizer != "vortex"
    irregular = device.variations or device.current_profile or any(device.contact_center)
    if one_sided or irregular or any(device.bias_field[:2]) or ((ux or uy) and uz):
        return 1
    return 4 if grid._maps_onto_itself(1) and not (ux or uy) else 2 if grid._maps_onto_itself(2) else 1
