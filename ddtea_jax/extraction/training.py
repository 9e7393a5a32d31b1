"""A training run that needs no torque: the texture is let go at the edge of its range, and spirals in.

The manifold hardly depends on the damping, so the run takes whichever makes its turns lie close enough together. The
model is then scaled back to the device's own. A periodic coordinate is turned by a field along z instead.
"""

from typing import NamedTuple

import jax
import numpy as np

from ..devices.device import Device
from ..devices.symmetry import rotations
from ..drives.drive import Drive
from ..support.constants import TIME_UNIT
from ..textures.texture import Signs, Texture, widths
from ..thiele.model import oscillator_of
from .from_minima import ConstrainedMinima
from .integrals import MAGNETIZATION

_GAP = 0.5  # between two turns, in widths of the texture
_MOST_SHRINKING = 0.08  # in a turn
_MOST_DAMPING = 0.05


class Training(NamedTuple):
    device: Device
    drive: Drive
    start: np.ndarray
    duration: float


def ring_down(device: Device, texture: Texture, signs: Signs) -> Training:
    with jax.enable_x64(True):
        held = ConstrainedMinima(device.replace(damping=0.01), texture, signs, lambda _: None)
        continuation, layout = held.continuation, held.solver.layout
        inside, width = continuation.within(held.region), widths(texture, device, layout)[0]
        if continuation.periodic.any():
            node, damping = min(inside), _MOST_DAMPING
            drive, duration = _across(held, width, damping)
        else:
            edge = [
                node
                for node in inside
                if not set(continuation.around(node)) <= set(inside) or len(continuation.around(node)) < 4
            ]
            level = min(continuation.states[node].energy for node in edge) if not texture.gyrates else np.inf
            node = max(
                (node for node in inside if continuation.states[node].energy <= level),
                key=lambda n: continuation.states[n].energy,
            )
            decay, omega = map(float, oscillator_of(held.model(None)).equation().free_rates)
            size = np.linalg.norm((continuation.site(node) - held.region.rest) * held.fit.metric)
            copies = rotations(device, device.grid) if texture.gyrates else 1
            wanted = min(copies * _GAP * width / size, _MOST_SHRINKING) / (2 * np.pi * decay / omega)
            damping = float(f"{min(0.01 * wanted, _MOST_DAMPING):.2g}")
            drive, duration = Drive(), np.log(20) / (decay * damping / 0.01) * TIME_UNIT
        start = np.asarray(layout.unflatten(continuation.states[node].m))
    return Training(device.replace(damping=damping), drive, start, duration)


def _across(held: ConstrainedMinima, width: float, damping: float) -> tuple[Drive, float]:
    """A field that outweighs the landscape. Far beyond Walker's, the texture moves by α widths for each radian."""
    device, (integrals, *_), continuation = held.solver.device, held.data, held.continuation
    mz = integrals.terms[MAGNETIZATION][:, 2]
    moment = device.saturation_magnetization * held.solver.grid.cell_volume * held.solver.grid.mask.sum()
    field = float(f"{8 * np.ptp(continuation.energies) / (moment * np.ptp(mz)):.2g}")
    forwards = np.sign(np.polyfit(integrals.q[:, 0], mz, 1)[0])
    return Drive(bz=forwards * field), 3 * np.ptp(continuation.limits[0]) / (damping * width * device.gamma * field)
