"""The fixed layer and the path of the current, which decide the spin torque."""

import math
from typing import cast

import numpy as np
from jaxtyping import Array

from ..support.arrays import Scalar, in_precision, jax_if_traced, module_of
from ..support.constants import ELEMENTARY_CHARGE, HBAR
from .device import Device
from .layout import Layout
from .shapes import Rows


def has_uniform_polarizer(device: Device) -> bool:
    return np.ndim(device.polarizer) == 1


def _nominal_polarizer(device: Device) -> tuple[float, ...]:
    """One that varies counts as lying in the plane."""
    return cast(tuple[float, ...], device.polarizer) if has_uniform_polarizer(device) else (1.0, 0.0, 0.0)


def polarizer_tilt(device: Device) -> tuple[Scalar, Scalar]:
    """The lengths of p in the plane and along z."""
    p = _nominal_polarizer(device)
    in_plane, z = np.array([math.hypot(*p[:2]), p[2]]) / math.hypot(*p)
    if not in_plane:
        return 0.0, float(z)
    xp = jax_if_traced(device)
    saturation = device.polarizer_saturation_field
    tilt = device.bias_field[2] / xp.where(saturation > 0, saturation, 1)
    z = xp.where(saturation > 0, xp.where(abs(tilt) < 1, tilt, xp.sign(tilt)), z)
    return xp.sqrt(xp.where(abs(z) < 1, 1 - z**2, 1e-30)), z


def polarizer_azimuth(device: Device) -> tuple[float, float]:
    px, py, _ = _nominal_polarizer(device)
    angle = math.atan2(py, px)
    return round(math.cos(angle), 15), round(math.sin(angle), 15)


def polarizer_direction(device: Device) -> np.ndarray:
    (in_plane, z), (cos, sin) = polarizer_tilt(device), polarizer_azimuth(device)
    return np.array([in_plane * cos, in_plane * sin, z])


def is_tilted(device: Device) -> bool:
    return any(_nominal_polarizer(device)[:2])


def polarizer_on(device: Device, layout: Layout) -> tuple[Array | None, ...]:
    """The components of p, for all cells or for each. One that is zero throughout is None."""
    dtype, (in_plane, upright) = layout.mask.dtype, polarizer_tilt(device)
    if has_uniform_polarizer(device):
        px, py = (
            in_precision(in_plane * part, dtype) if is_tilted(device) else None for part in polarizer_azimuth(device)
        )
    elif device.polarizer == "vortex":
        xp = module_of(device, layout)
        angle = xp.arctan2(layout.y, layout.x) + in_precision(device.polarizer_angle, dtype)
        px, py = (in_precision(in_plane, dtype) * wave(angle) for wave in (xp.cos, xp.sin))
    else:
        return tuple(layout.through_the_layers(part) for part in cast(tuple[Rows, ...], device.polarizer))
    return px, py, in_precision(upright, dtype)


def current_profile(device: Device, layout: Layout) -> Array | None:
    """Each cell's current density over J, if that varies."""
    if device.current_profile:
        return layout.through_the_layers(device.current_profile) * layout.inside[0]
    if not device.contact_radius:
        return None
    x, y = from_the_contact(device, layout)
    return layout.inside[0] * (x**2 + y**2 <= 1 + 1e-5)


def from_the_contact(device: Device, layout: Layout) -> tuple[Array, Array]:
    """The cells' positions from its centre, in its radii."""
    x, y = (
        (position * device.radius - centre).astype(position.dtype) / device.contact_radius
        for position, centre in zip(layout.positions, device.contact_center, strict=True)
    )
    return x, y


def spin_torque_field(device: Device) -> float:
    """β/J = ±ħ / (e Ms h), in T per A/m². Times the efficiency ε it is the paper's a_J."""
    side = 1 if device.fixed_layer == "top" else -1
    thickness = device.free_layer_thickness or device.thickness
    return side * HBAR / ELEMENTARY_CHARGE / (device.saturation_magnetization * thickness)


def in_plane_field_like(device: Device) -> Scalar:
    """The field-like torque of the polariser's part in the plane, as a field in T per A/m²."""
    return spin_torque_field(device) * device.epsilon_prime * polarizer_tilt(device)[0]


def torque_efficiency(device: Device, m_dot_p: float) -> float:
    """Slonczewski's ε = pol Λ² / (Λ² + 1 + (Λ² − 1) m·p)."""
    square = device.slonczewski_lambda**2
    return device.spin_polarization * square / (square + 1 + (square - 1) * m_dot_p)


def is_uniformly_driven(device: Device) -> bool:
    return has_uniform_polarizer(device) and not (device.contact_radius or device.current_profile)
