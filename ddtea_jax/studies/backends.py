"""The two micromagnetic back ends against each other."""

from typing import NamedTuple

import numpy as np

from ..devices.device import Device
from ..drives.drive import Drive
from ..drives.waveforms import Sine
from ..micromagnetics.initial import displaced_vortex
from ..micromagnetics.mumaxplus_backend import require_mumaxplus
from ..micromagnetics.protocols import estimated_threshold
from .simulation import simulate


class Disagreement(NamedTuple):
    """The largest differences along the two runs."""

    s: float
    phase: float  # rad
    energy: float  # relative

    @property
    def acceptable(self) -> bool:
        return bool(self.s < 1e-3 and self.phase < 0.02 and self.energy < 1e-3)


def compare_backends(device: Device, duration: float) -> Disagreement:
    """Run both from one state, under a modulated current with its Oersted field and an applied field."""
    require_mumaxplus()  # before JAX takes the GPU, which in exclusive mode would lock the probe out
    device, current = device.replace(oersted=True), 1.5 * estimated_threshold(device, 1, -1)
    drive = Drive(Sine(current, current / 3, 1 / duration), bx=Sine(1e-3, 1e-3, 3 / duration))
    start = displaced_vortex(device, 0.3, 1, -1)
    theirs, ours = (
        simulate(device, drive, duration=duration, initial=start, backend=backend, snapshot_spacing=None).table
        for backend in ("mumaxplus", "jax")
    )
    rows = min(len(theirs["t"]), len(ours["t"]))
    a, b = ((table["x"] + 1j * table["y"])[:rows] / device.radius for table in (theirs, ours))
    differences = (np.abs(a) - np.abs(b), np.angle(a / b), theirs["E_total"][:rows] / ours["E_total"][:rows] - 1)
    return Disagreement(*(float(np.abs(d).max()) for d in differences))
