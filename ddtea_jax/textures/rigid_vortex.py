"""What the textbook says of a device before any simulation."""

import dataclasses
import math

from ..devices.device import Device, cone
from ..devices.torques import polarizer_direction, spin_torque_field, torque_efficiency
from ..support.constants import MU0


@dataclasses.dataclass(frozen=True)
class RigidVortex:
    """The textbook coefficients of a rigid vortex near the centre, in SI units, with the signs of P = +1.

    A perpendicular field tilts m into a cone, which multiplies G by 1 − P cos θ, and the rest by powers of sin θ.
    """

    G: float
    D: float
    k0: float
    kappa_oe: float
    kappa_st: float

    @classmethod
    def of(cls, device: Device, polarity: int = 1) -> "RigidVortex":
        ms = device.saturation_magnetization
        radius = device.radius
        h = device.thickness
        gyrotropic = 2 * math.pi * ms * h / device.gamma
        eta = math.log(radius / (2 * device.exchange_length)) / 2 + 3 / 8
        a_j = spin_torque_field(device) * torque_efficiency(device, 0.0)
        sine = math.sqrt(1 - cone(device) ** 2)
        return cls(
            G=-gyrotropic * (1 - polarity * cone(device)),
            D=-device.damping * eta * gyrotropic * sine**2,
            k0=10 / 9 * MU0 * ms**2 * h**2 / radius * sine**2,
            kappa_oe=8 * math.pi / 30 * MU0 * ms * radius * h * sine,
            kappa_st=math.pi * ms * a_j * h * float(polarizer_direction(device)[2]) * sine**2,
        )
