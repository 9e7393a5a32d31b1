"""A training run that needs no torque: the texture is let go at the boundary of its region, and spirals in.

The manifold hardly depends on the damping, so the run takes whichever makes its turns lie close enough together. The
model is then scaled back to the device's damping. A periodic coordinate is turned by a field along z instead.
"""

from typing import NamedTuple

import jax
import numpy as np

from ..devices.device import Device
from ..drives.drive import Drive
from ..support.constants import TIME_UNIT
from ..textures.texture import Signs, Texture, symmetry_of, widths
from ..thiele.model import equation_of
from .fits.assembly import assemble
from .methods import minima_of
from .projection.integrals import MAGNETIZATION
from .sources.lattice import Node
from .sources.minima import ConstrainedMinima

_TRIAL_DAMPING = 0.01  # of the rough model that tells the decay
_GAP = 0.5  # between two turns, in widths of the texture
_MOST_SHRINKING = 0.08  # of the orbit in a turn
_MOST_DAMPING = 0.05  # beyond this it reshapes the texture
_SHRINKS_BY = 20  # over the whole run
_FIELD_OVER_LANDSCAPE = 8  # the Zeeman energy's range over that of the energy without it
_CROSSINGS = 3  # the run's duration, over the time that the texture should take to cross


class Training(NamedTuple):
    device: Device
    drive: Drive
    start: np.ndarray
    duration: float


class _Plan(NamedTuple):
    start: Node
    damping: float
    drive: Drive
    duration: float


def ring_down(device: Device, texture: Texture, signs: Signs) -> Training:
    with jax.enable_x64(True):
        minima = minima_of(device.replace(damping=_TRIAL_DAMPING), texture, signs, lambda _: None)
        layout = minima.solver.layout
        width = widths(texture, device, layout)[0]
        plan = _across(minima, width) if minima.continuation.lattice.periodic.any() else _inwards(minima, width)
        start = np.asarray(layout.unflatten(minima.continuation.states[plan.start].m))
    return Training(device.replace(damping=plan.damping), plan.drive, start, plan.duration)


def _two_digits(value: float) -> float:
    """So that a resumed run finds the same settings."""
    return float(f"{value:.2g}")


def _inwards(minima: ConstrainedMinima, width: float) -> _Plan:
    """An orbit shrinks by 2π Γ/ω in each turn, and Γ is in proportion to the damping."""
    solver = minima.solver
    start = minima.continuation.outermost_orbit(minima.region)
    decay, omega = map(float, equation_of(assemble(minima.fit, minima.data, minima.region)).free_rates)
    size = np.linalg.norm((minima.continuation.lattice.site(start) - minima.region.rest) * minima.fit.metric)
    copies = symmetry_of(solver.texture).rotations(solver.device, solver.grid)
    shrinking = min(copies * _GAP * width / size, _MOST_SHRINKING)
    damping = _two_digits(min(_TRIAL_DAMPING * shrinking / (2 * np.pi * decay / omega), _MOST_DAMPING))
    duration = np.log(_SHRINKS_BY) / (decay * damping / _TRIAL_DAMPING) * TIME_UNIT
    return _Plan(start, damping, Drive(), duration)


def _across(minima: ConstrainedMinima, width: float) -> _Plan:
    """A field that outweighs the landscape. Far beyond Walker's, the texture moves by α widths for each radian."""
    device, grid, integrals = minima.solver.device, minima.solver.grid, minima.data.integrals
    mz = integrals.terms[MAGNETIZATION][:, 2]
    moment = device.saturation_magnetization * grid.cell_volume * grid.mask.sum()
    field = _two_digits(_FIELD_OVER_LANDSCAPE * np.ptp(minima.joules) / (moment * np.ptp(mz)))
    slope, _ = np.polyfit(integrals.q[:, 0], mz, 1)
    speed = _MOST_DAMPING * width * device.gamma * field
    duration = _CROSSINGS * np.ptp(minima.continuation.lattice.limits[0]) / speed
    start = min(minima.continuation.within(minima.region))  # at the low end of the first coordinate
    return _Plan(start, _MOST_DAMPING, Drive(bz=np.sign(slope) * field), duration)
