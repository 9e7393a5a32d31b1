"""The currents to train with, chosen from rigid-vortex theory and a short probe."""

import numpy as np
import scipy

from ..devices.device import MAX_CURRENT_DENSITY, Device
from ..devices.grid import LOWEST_RIPPLE, lattice_ripple
from ..devices.symmetry import rotations
from ..devices.torques import is_uniformly_driven, polarizer_direction
from ..drives.drive import Drive
from ..drives.waveforms import Table
from ..support.errors import DDTEAError, require_choice
from ..textures.rigid_vortex import RigidVortex
from ..textures.texture import Texture
from ..textures.vortex import Vortex
from .orbits import Window, mean_period

PROTOCOLS = ("sweep", "ramp")
_MOST_DAMPING = 0.05  # beyond this the torque that balances it reshapes the vortex
_GAP = 0.25  # the most that a sweep leaves between its turns, in exchange lengths
# Orbits grow as ṡ/s = Γ0 (J/Jc − 1 − 0.75 s²), where Γ0 is the decay rate with no current.
_NONLINEAR_DAMPING = 0.75
_SWEEP = 1.6  # J/Jc, which takes the paper's core to the edge in about 60 turns
_FASTEST_GROWTH = 0.21  # ṡ/Γ0 under that current, which it has at s = 0.52
_LAST_CURRENT = 4.5  # J/Jc, which no vortex survives
_GROWTH_TIMES = 7  # that take an orbit from 0.001 to 1
_SLOWEST_GROWTH = 0.1  # over Γ0, that is waited for; at the threshold itself an orbit would take for ever
_GENTLE_RADII = np.geomspace(0.03, 1.5, 60)  # the s that a gentle sweep is planned over: from its start, past any edge
_LAST_RISE = 0.3  # of that sweep's duration, in which the current then rises to end the vortex
_SURELY_TOO_WEAK = 0.8  # J over the estimated Jc, which is off by less than this
_RAMP_DURATION = 15e-6  # s, in which the paper's ramp would go from Jc to 2.5 Jc


def estimated_growth(device: Device, current: float, polarity: int, chirality: int) -> float:
    """ṡ/s in 1/s for a rigid vortex near the centre."""
    vortex = RigidVortex.of(device, polarity)
    stiffness = vortex.k0 + device.oersted * chirality * current * vortex.kappa_oe
    return (vortex.D * stiffness + polarity * vortex.G * vortex.kappa_st * current) / (vortex.G**2 + vortex.D**2)


def estimated_threshold(device: Device, polarity: int, chirality: int) -> float:
    """The current density at which that growth rate is zero. It is 6 % too large for the paper's disc."""
    vortex = RigidVortex.of(device, polarity)
    pumping = polarity * vortex.G * vortex.kappa_st
    oersted = device.oersted * chirality * vortex.D * vortex.kappa_oe
    if abs(pumping) <= abs(oersted) or abs(pumping) < 1e-3 * abs(vortex.D * vortex.kappa_oe):
        raise DDTEAError(
            "No current can sustain gyration in this device: the spin torque is too weak. It needs a polarizer with "
            f"a z component and a spin polarisation, but has {polarizer_direction(device).round(3).tolist()} and "
            f"{device.spin_polarization:g}."
        )
    return -vortex.D * vortex.k0 / (pumping + oersted)


def is_sweepable(device: Device, texture: Texture) -> bool:
    """Whether the rigid vortex tells a current that sweeps the orbits, gently enough to learn from."""
    if texture != Vortex() or not is_uniformly_driven(device) or device.damping > _MOST_DAMPING:
        return False
    try:
        return abs(estimated_threshold(device, 1, -1)) < MAX_CURRENT_DENSITY / 2
    except DDTEAError:
        return False


def growth_time(device: Device, current: float, polarity: int, chirality: int) -> float:
    """Ample time for a constant current to carry the core from near the centre to its orbit or to the edge."""
    at_rest = -estimated_growth(device, 0.0, polarity, chirality)
    growth = estimated_growth(device, current, polarity, chirality)
    return _GROWTH_TIMES / max(growth, _SLOWEST_GROWTH * at_rest)


def training_protocol(
    name: str, device: Device, polarity: int, chirality: int, threshold: float | None = None
) -> tuple[Drive, float]:
    """The drive of a named protocol, and the time by which it will have ended the vortex.

    "sweep" stays at 1.6 times the threshold, which takes the core to the edge. Should it settle on an orbit instead,
    the current then rises. If the `threshold` was measured, and those turns would lie too far apart, the current is
    shaped to bring them closer. "ramp" is the paper's: from the threshold to 1.5 times it in 5 µs, and on with the
    same slope.
    """
    require_choice("protocol", name, PROTOCOLS)
    estimate = estimated_threshold(device, polarity, chirality)
    if name == "ramp":
        return Drive(Table(np.array([0, _RAMP_DURATION]), np.array([1, 2.5]) * estimate)), _RAMP_DURATION
    slower = estimate / (threshold or estimate)  # than the rigid vortex
    if threshold is not None:
        decay = -estimated_growth(device, 0.0, polarity, chirality) / slower
        copies = rotations(device, device.grid)  # each puts one more turn between two of the run's
        speed = copies * _GAP * device.exchange_length / device.radius / estimated_period(device, polarity)
        if _FASTEST_GROWTH * decay > speed:
            return _gentle_sweep(threshold, decay, speed)
    hold = growth_time(device, _SWEEP * estimate, polarity, chirality) / 2 * slower
    times = np.array([0, 1, 3, 4]) * hold
    currents = np.array([_SWEEP, _SWEEP, _SWEEP + 1, _LAST_CURRENT]) * (threshold or estimate)
    return Drive(Table(times, currents)), 4 * hold


def _gentle_sweep(threshold: float, decay: float, speed: float) -> tuple[Drive, float]:
    """The current under which ṡ stays below `speed`, and which exceeds the steady one by at most the usual sweep's."""
    s = _GENTLE_RADII
    excess = ((_SWEEP - 1) ** -2 + (speed / (s * decay)) ** -2) ** -0.5  # a smooth minimum of those two limits
    times = scipy.integrate.cumulative_trapezoid(1 / (s * decay * excess), s, initial=0)
    currents = 1 + _NONLINEAR_DAMPING * s**2 + excess
    duration = (1 + _LAST_RISE) * times[-1]
    return Drive(Table(np.append(times, duration), threshold * np.append(currents, _LAST_CURRENT))), duration


def estimated_period(device: Device, polarity: int) -> float:
    vortex = RigidVortex.of(device, polarity)
    return -2 * np.pi * vortex.G / vortex.k0


def read_probe(device: Device, table: dict[str, np.ndarray], polarity: int, chirality: int) -> tuple[float, float]:
    """From a few turns under a constant current: the threshold, and the s within which the mesh would pin the core."""
    t, current = table["t"], table["J"][0]
    z = (table["x"] + 1j * table["y"]) / device.radius
    z = z - z.mean()
    phase = np.unwrap(np.angle(z))
    window = Window(t, mean_period(t, phase))
    s = window.mean(np.abs(z))

    # ṡ/s = gain · (J − Jc (1 + 0.75 s²)), with the rigid vortex's gain.
    at_rest, driven = (estimated_growth(device, j, polarity, chirality) for j in (0.0, current))
    gain = (driven - at_rest) / current
    growth, _ = np.polyfit(window.centres, np.log(s), 1)
    threshold = (current - growth / gain) / (1 + _NONLINEAR_DAMPING * s.mean() ** 2)

    # The energy hardly changes within a turn, so s² ripples by as much as the cells add to it, over half the stiffness.
    ripple = lattice_ripple(device.grid, table["x"], table["y"])[:, LOWEST_RIPPLE]
    trend = np.vander(t / t[-1], 4)  # a cubic in time
    harmonics = [wave(n * phase) for n in (1, 2, 4) for wave in (np.cos, np.sin)]
    (depth, *_), *_ = np.linalg.lstsq(np.column_stack([ripple, trend, *harmonics]), np.abs(z) ** 2)
    equal_forces = np.pi * abs(depth) * device.radius / device.grid.cell_size[0]  # of the ripple and of the stiffness
    return float(threshold), float(2 * equal_forces)


def why_no_gyration(device: Device, currents: np.ndarray, polarity: int, chirality: int) -> str | None:
    """Why none of these currents can sustain gyration, if that is clear from the estimate."""
    threshold = estimated_threshold(device, polarity, chirality)
    strongest = float(currents.flat[np.argmax(np.abs(currents))])
    if np.max(currents / threshold) > _SURELY_TOO_WEAK:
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
        f"A current of {_SWEEP * threshold:.3g} A/m² would sweep every orbit."
    )
