"""The magnet that a snapshot shows, checked against the device that the user described."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..devices.device import Device
from ..devices.grid import Grid
from ..support.errors import DDTEAError, warn
from .ovf import Ovf, read_ovf


class Cutout(NamedTuple):
    """How the magnet lies in the files' box."""

    grid: Grid
    box: tuple[slice, ...]
    occupied: np.ndarray  # over the whole box

    def read(self, path: Path) -> np.ndarray:
        """A file's unit vectors on `grid`."""
        values = read_ovf(path).values
        length = np.linalg.norm(values, axis=0)
        if not np.array_equal(_occupied(length), self.occupied):
            raise DDTEAError(
                f"{path} has another mesh or shape than the first snapshot. Remove the files of other runs."
            )
        return np.where(self.occupied, values / np.where(self.occupied, length, 1), 0)[:, *self.box].astype(np.float32)


def _occupied(length: np.ndarray) -> np.ndarray:
    return length > length.max() / 2


def find_magnet(ovf: Ovf, name: str, device: Device) -> Cutout:
    """Cut the box down to the magnet. What would make a model wrong is an error; the rest is a warning."""
    length = np.linalg.norm(ovf.values, axis=0)
    occupied = _occupied(length)
    if not occupied.any():
        raise DDTEAError(f"{name} has no magnetic cell: every vector is zero.")
    indices = np.nonzero(occupied)
    box = tuple(slice(index.min(), index.max() + 1) for index in indices)
    mask = occupied[box]
    dx, dy, dz = (own or configured for own, configured in zip(ovf.cell_size, device.grid.cell_size, strict=True))
    y, x = (
        float((part.start + part.stop - 1) / 2 - index.mean()) for part, index in zip(box[1:], indices[1:], strict=True)
    )
    grid = Grid(mask, (dx, dy, dz), (x * dx, y * dy))

    def disagree(key: str, found: float, unit: str) -> DDTEAError:
        return DDTEAError(
            f"{name} shows {key} = {found:.4g} {unit}, but the configuration has {getattr(device, key):.4g} {unit}. "
            "Correct the configuration."
        )

    magnitude = float(np.median(length[occupied]))
    thickness = len(mask) * dz
    radius = math.sqrt(mask.sum() / len(mask) * dx * dy / math.pi)
    if magnitude > 10 and abs(magnitude / device.saturation_magnetization - 1) > 2e-3:
        raise disagree("saturation_magnetization", magnitude, "A/m")
    if abs(thickness / device.thickness - 1) > 2e-3:
        raise disagree("thickness", thickness, "m")
    if not grid.is_disc(radius):
        warn(f"The magnet in {name} is not a disc. It is imported, but no model can be extracted from it.")
    elif abs(radius - device.radius) > 0.6 * max(dx, dy):
        raise disagree("radius", radius, "m")
    if device.cells not in (grid.cells, occupied.shape[::-1]):
        warn(
            f"The magnet in {name} spans a mesh of {list(grid.cells)} cells, but the configuration has "
            f"{list(device.cells)}. The files' mesh is used."
        )
    if np.any((length > 0.02 * magnitude) & (length < 0.98 * magnitude)):
        warn(f"{name} has partly filled cells. Those over half full count as whole, and the others as empty.")
    return Cutout(grid, box, occupied)
