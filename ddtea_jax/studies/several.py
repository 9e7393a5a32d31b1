"""Micromagnetics of several dots, as the reference for a network."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..devices.device import Device, require_resolved_core
from ..devices.grid import Grid
from ..devices.layout import Flat, Layout
from ..devices.torques import is_uniformly_driven
from ..drives.drive import DriveLike, as_drive, sample_drive, waveforms_of
from ..drives.effective_fields import Applied, EffectiveField
from ..drives.extremes import checked_for_the_solver
from ..micromagnetics.backend import SAMPLE_INTERVAL
from ..micromagnetics.initial import displaced_vortex
from ..micromagnetics.jax_backend import JaxBackend
from ..micromagnetics.llg import InputFields, fields_of_inputs
from ..micromagnetics.memory import solver_bytes
from ..micromagnetics.run import Track, first_interval, track_of
from ..support.constants import CURRENT_UNIT, MU0
from ..support.errors import DDTEAError, require, require_duration, require_kind, require_sign
from ..support.memory import require_memory
from ..support.progress import progress_bar
from ..support.small import Vector, inner
from ..textures.tracking import track_core

_BLOCK = 50  # samples


class _Confined(EffectiveField):
    """A field that acts on some cells alone."""

    everywhere: EffectiveField
    cells: Array

    def field(self, m: Flat) -> Vector:
        return [inner([self.cells], [part]) for part in self.everywhere.field(m)]


def _columns(device: Device, grid: Grid, centres: np.ndarray) -> InputFields:
    """Each dot's current exerts its torques on that dot, and its Oersted field on all."""
    layout = Layout.of(device, grid)
    torques, currents = fields_of_inputs(device.replace(oersted=False), layout, ["J"])["J"], {}
    for number, centre in enumerate(centres):
        x, y = layout.positions - (centre / device.radius).astype(np.float32)[:, None, None]
        confined: list[EffectiveField] = [
            _Confined(torque, x**2 + y**2 <= 1 + 1e-5, factors=torque.factors) for torque in torques
        ]
        strength = float(MU0 / 2 * CURRENT_UNIT * device.radius) / jnp.maximum(x**2 + y**2, 1)  # it falls outside
        wire = Applied((-y * strength, x * strength, None), factors=("J", "oersted"))
        currents[f"J{number or ''}"] = (*confined, wire) if device.oersted else tuple(confined)
    return currents


def simulate_network(
    device: Device,
    positions: ArrayLike,
    drives: Sequence[DriveLike],
    *,
    duration: float,
    polarity: ArrayLike = 1,
    chirality: ArrayLike = -1,
    s0: ArrayLike = 0.3,
    progress: bool = True,
) -> list[Track]:
    """Simulate copies of one dot on a common mesh, each under its own current, by the JAX solver.

    Args:
        positions: the centres in m, with shape (dots, 2). They must differ by whole cells.
        drives: one for each dot. The first one's applied field acts on all.
        polarity, chirality, s0: one value, or one for each dot. Each starts as a lone dot's relaxed vortex.

    Returns:
        Each core's `Track` from its own dot's centre, every 10 ps, until a core is first lost.
    """
    require_kind("device", device, Device)
    require_resolved_core(device)
    if device.shape != "disc" or device.variations or not is_uniformly_driven(device):
        raise DDTEAError("simulate_network takes discs with one uniform material, polariser and current.")
    require_duration("duration", duration)
    require("positions", positions, "a row (x, y) in metres for each drive", lambda r: r.shape == (len(drives), 2))
    require_sign("polarity", polarity)
    require_sign("chirality", chirality)
    one_dot, applied = device.grid, [as_drive(drive) for drive in drives]
    if any(len(waveforms_of(drive)) > 1 for drive in applied[1:]):
        raise DDTEAError("All dots feel one applied field. Give it with the first drive alone.")
    for drive in applied:
        checked_for_the_solver(drive, (0.0, duration))
    cell = np.array(one_dot.cell_size[:2])
    shifts = (np.asarray(positions) - np.min(positions, axis=0)) / cell
    if not np.allclose(shifts, corners := np.rint(shifts).astype(int), atol=1e-3):
        raise DDTEAError(f"The positions must differ by whole cells, of {cell[0]:.4g} by {cell[1]:.4g} m.")
    (nx, ny, nz), (more_x, more_y) = one_dot.cells, corners.max(axis=0)
    require_memory(solver_bytes((nx + more_x, ny + more_y, nz)), "The dots' common mesh", "Bring them closer.")
    boxes = [np.s_[..., y : y + ny, x : x + nx] for x, y in corners]
    m = np.zeros((3, nz, ny + more_y, nx + more_x), np.float32)
    for box, *start in zip(boxes, *(np.broadcast_to(v, len(boxes)) for v in (s0, polarity, chirality)), strict=True):
        if (m[box] * one_dot.mask).any():
            raise DDTEAError("The dots overlap. Positions are the centres, in metres.")
        m[box] += displaced_vortex(device, float(start[0]), int(start[1]), int(start[2]))
    grid = Grid(np.asarray(m.any(axis=0)), one_dot.cell_size)
    columns = _columns(device, grid, (corners - corners.max(axis=0) / 2) * cell)
    solver = JaxBackend(device, grid, applied[0], {"m": m}, others=applied[1:], current_fields=columns)

    samples, frames, rows = round(duration / SAMPLE_INTERVAL), m[None], []
    with progress_bar("Simulating", samples, progress) as update:
        for sample in range(0, samples + _BLOCK, _BLOCK):
            cores = [track_core(frames[box], one_dot) for box in boxes]
            rows.append(np.array([[core.x, core.y] for core in cores]))
            if sample >= samples or np.isnan(rows[-1]).any():
                break
            frames = np.asarray(solver.advance(sample, _BLOCK).m)
            update(sample)
    xy = np.concatenate(rows, axis=-1)[..., : samples + 1]
    xy = xy[..., first_interval(np.isfinite(xy).all(axis=(0, 1)))]
    t = np.arange(xy.shape[-1]) * SAMPLE_INTERVAL
    shared = {"t": t} | sample_drive(applied[0], t)
    tables = (shared | sample_drive(drive, t) | {"x": x, "y": y} for drive, (x, y) in zip(applied, xy, strict=True))
    return [track_of(table) for table in tables]
