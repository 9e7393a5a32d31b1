"""The magnet that a snapshot shows, checked against the device that the user described."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy

from ...devices.device import Device
from ...devices.grid import Grid, about_its_centroid
from ...devices.shapes import mask_flaw
from ...support.errors import DDTEAError, warn
from .ovf import Ovf


class Cutout(NamedTuple):
    """How the magnet lies in the files' box."""

    grid: Grid
    box: tuple[slice, ...]
    occupied: np.ndarray  # over the whole box

    def cut(self, ovf: Ovf, path: Path) -> np.ndarray:
        """A frame's unit vectors on `grid`."""
        length = np.linalg.norm(ovf.values, axis=0)
        if not np.array_equal(_occupied(length), self.occupied):
            raise DDTEAError(
                f"{path} has another mesh or shape than the first snapshot, or NaNs in the magnet. "
                "Remove the files of other runs, and those after a simulation failed."
            )
        m = (ovf.values / np.where(self.occupied, length, 1))[:, *self.box]
        return np.where(self.grid.mask, m, 0).astype(np.float32)


def _free_layer(ovf: Ovf, occupied: np.ndarray, name: str) -> np.ndarray:
    """Of the slabs that empty layers separate, the one that is furthest from uniform."""
    labels, count = scipy.ndimage.label(occupied.any(axis=(1, 2)))
    if count == 1:
        return occupied
    slabs = [occupied & (labels == k)[:, None, None] for k in range(1, count + 1)]
    vectors = [ovf.values[:, slab] for slab in slabs]
    free = slabs[int(np.argmin([np.linalg.norm(np.mean(v / np.linalg.norm(v, axis=0), axis=1)) for v in vectors]))]
    layers = np.flatnonzero(free.any(axis=(1, 2))).tolist()
    warn(f"{name} holds a stack of {count} magnets. The least uniform one, in the layers {layers}, is the free layer.")
    return free


def with_shape_of(grid: Grid, device: Device) -> Device:
    """The device on the files' mesh, and with their outline as its mask if that is not the configured disc."""
    outline = np.asarray(grid.mask.any(axis=0))
    if device.shape != "mask" and (device.shape != "disc" or grid.is_disc(device.radius) or mask_flaw(outline)):
        return device.replace(cells=grid.cells)
    size = tuple(count * step for count, step in zip(grid.cells[:2], grid.cell_size, strict=False))
    return device.replace(shape="mask", size=size, mask=outline, cells=grid.cells)


def _occupied(length: np.ndarray) -> np.ndarray:
    return length > length.max() / 2


def find_magnet(ovf: Ovf, name: str, device: Device) -> Cutout:
    """Cut the box down to the magnet. What would make a model wrong is an error; the rest is a warning."""
    length = np.linalg.norm(ovf.values, axis=0)
    occupied = _occupied(length)
    if not occupied.any():
        raise DDTEAError(f"{name} has no magnetic cell: every vector is zero.")
    magnet, expected = _free_layer(ovf, occupied, name), device.grid
    configured_box = np.allclose(ovf.cell_size[:2], expected.cell_size[:2], rtol=1e-3, atol=0)
    if configured_box and magnet.shape[1:] == expected.mask.shape[1:] and length.max() < 10:
        if magnet.all(axis=(1, 2)).any() and not expected.mask.all():
            warn(f"{name} has unit vectors in the whole box, as Msat = 0 leaves them. The configured shape is cut out.")
            magnet = magnet & expected.mask[:1]
        elif 1.02 < (ratio := magnet.any(axis=0).sum() / expected.mask[0].sum()) < 1.15:
            warn(
                f"{name} has {ratio - 1:.0%} more cells than the configured shape. If EdgeSmooth made them they are "
                "partly filled, but here they count as whole. Simulate without it."
            )
    box = tuple(slice(index.min(), index.max() + 1) for index in np.nonzero(magnet))
    mask = magnet[box]
    dx, dy, dz = (given or configured for given, configured in zip(ovf.cell_size, expected.cell_size, strict=True))
    grid = about_its_centroid(mask, (dx, dy, dz))

    def disagree(key: str, found: float, unit: str) -> DDTEAError:
        return DDTEAError(
            f"{name} shows {key} = {found:.4g} {unit}, but the configuration has {getattr(device, key):.4g} {unit}. "
            "Correct the configuration."
        )

    magnitude = float(np.median(length[magnet]))
    thickness = len(mask) * dz
    radius = math.sqrt(mask.sum() / len(mask) * dx * dy / math.pi)
    if magnitude > 10 and abs(magnitude / device.saturation_magnetization - 1) > 2e-3:
        raise disagree("saturation_magnetization", magnitude, "A/m")
    if abs(thickness / device.thickness - 1) > 2e-3:
        raise disagree("thickness", thickness, "m")
    if device.shape == "disc" and not grid.is_disc(radius):
        warn(f"The magnet in {name} is not a disc. Its own outline is used.")
    elif abs(radius - device.radius) > 0.6 * max(dx, dy):
        raise disagree("radius", radius, "m")
    if device.cells not in (grid.cells, occupied.shape[::-1]):
        warn(
            f"The magnet in {name} spans a mesh of {list(grid.cells)} cells, but the configuration has "
            f"{list(device.cells)}. The files' mesh is used."
        )
    if np.any(((length > 0.02 * magnitude) & (length < 0.98 * magnitude))[box[0]]):
        warn(f"{name} has partly filled cells. Those over half full count as whole, and the others as empty.")
    return Cutout(grid, box, occupied)
