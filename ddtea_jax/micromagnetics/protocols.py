"""The currents to train with, chosen from rigid-vortex theory before there is any data."""

import numpy as np

from ..devices.device import Device
from ..devices.rigid_vortex import RigidVortex
from ..drives.drive import Drive
from ..drives.waveforms import Table
from ..support.errors import DDTEAError, require_choice

PROTOCOLS = ("sweep", "ramp")


def estimated_growth(device: Device, current: float, polarity: int, chirality: int) -> float:
    """ṡ/s in 1/s for a rigid vortex near the centre."""
    vortex = RigidVortex.of(device)
    stiffness = vortex.k0 + device.oersted * chirality * current * vortex.kappa_oe
    return (vortex.D * stiffness + polarity * vortex.G * vortex.kappa_st * current) / (vortex.G**2 + vortex.D**2)


def estimated_threshold(device: Device, polarity: int, chirality: int) -> float:
    """The current density at which that growth rate is zero. It is 6 % too large for the paper's disc."""
    vortex = RigidVortex.of(device)
    pumping = polarity * vortex.G * vortex.kappa_st
    oersted = device.oersted * chirality * vortex.D * vortex.kappa_oe
    if abs(pumping) <= abs(oersted) or abs(pumping) < 1e-3 * abs(vortex.D * vortex.kappa_oe):
        raise DDTEAError(
            "No current can sustain gyration in this device: the spin torque is too weak. It needs a polarizer with "
            f"a z component and a spin polarisation, but has {list(device.polarizer)} and {device.spin_polarization:g}."
        )
    return -vortex.D * vortex.k0 / (pumping + oersted)


def growth_time(device: Device, current: float, polarity: int, chirality: int) -> float:
    """Ample time for a constant current to carry the core from near the centre to its orbit or to the edge."""
    at_rest = -estimated_growth(device, 0.0, polarity, chirality)
    return 7 / max(estimated_growth(device, current, polarity, chirality), 0.1 * at_rest)


def training_protocol(name: str, device: Device, polarity: int, chirality: int) -> tuple[Drive, float]:
    """The drive of a named protocol, and the time by which it will have ended the vortex.

    "sweep" holds 1.6 times the estimated threshold, which takes the core to the edge in about 60 turns. Should it
    settle on an orbit instead, the current then rises. "ramp" is the paper's: from the threshold to 1.5 times it
    in 5 µs, and on with the same slope.
    """
    require_choice("protocol", name, PROTOCOLS)
    threshold = estimated_threshold(device, polarity, chirality)
    if name == "ramp":
        return Drive(Table([0, 15e-6], [threshold, 2.5 * threshold])), 15e-6
    hold = growth_time(device, 1.6 * threshold, polarity, chirality) / 2
    return Drive(Table([0, hold, 3 * hold], np.array([1.6, 1.6, 2.6]) * threshold)), 3 * hold


def why_no_gyration(device: Device, currents: np.ndarray, polarity: int, chirality: int) -> str | None:
    """Why none of these currents can sustain gyration, if that is clear from the estimate."""
    threshold = estimated_threshold(device, polarity, chirality)
    strongest = float(currents.flat[np.argmax(np.abs(currents))])
    if np.max(currents / threshold) > 0.8:
        return None
    if np.all(currents * threshold <= 0) and strongest:
        return (
            f"J = {strongest:.3g} A/m² has the wrong sign to sustain gyration: "
            f"it damps a core of polarity {polarity:+d}. "
            f"Use a {'positive' if threshold > 0 else 'negative'} current, or the other polarity."
        )
    hint = " Is it in A/m² (1 MA/cm² is 1e10 A/m²)?" if 0 < abs(strongest) < 1e-2 * abs(threshold) else ""
    return (
        f"J = {strongest:.3g} A/m² is too weak to sustain gyration: the threshold is near {threshold:.2g} A/m².{hint} "
        f"A current of {1.6 * threshold:.3g} A/m² would sweep every orbit."
    )
