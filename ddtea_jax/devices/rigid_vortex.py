"""What the textbook says of a device before any simulation."""

import dataclasses
import math

from ..support.constants import GAMMA, MU0
from .device import Device, polarizer_direction, spin_torque_field, torque_efficiency


@dataclasses.dataclass(frozen=True)
class RigidVortex:
    """The textbook coefficients of a rigid vortex with P = +1 near the centre, in SI units."""

    G: float
    D: float
    k0: float
    kappa_oe: float
    kappa_st: float

    @classmethod
    def of(cls, device: Device) -> "RigidVortex":
        ms = device.saturation_magnetization
        radius = device.radius
        h = device.thickness
        gyrotropic = 2 * math.pi * ms * h / GAMMA
        eta = math.log(radius / (2 * device.exchange_length)) / 2 + 3 / 8
        a_j = spin_torque_field(device) * torque_efficiency(device, 0.0)
        return cls(
            G=-gyrotropic,
            D=-device.damping * eta * gyrotropic,
            k0=10 / 9 * MU0 * ms**2 * h**2 / radius,
            kappa_oe=8 * math.pi / 30 * MU0 * ms * radius * h,
            kappa_st=math.pi * ms * a_j * h * float(polarizer_direction(device)[2]),
        )
