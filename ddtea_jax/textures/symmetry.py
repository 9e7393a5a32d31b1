"""What rotations about z do to a texture's coordinates. That chooses the basis, the sampling and the chart.

| symmetry | holds for | basis | `derive` samples | chart |
| --- | --- | --- | --- | --- |
| `Symmetry` | a wall, a breathing skyrmion | splines | a lattice | q |
| `Planar` | a position in any dot | splines | a lattice, in a rotating frame | q, with its turns counted |
| `Axial` | a vortex in a disc | polynomials in s² | a ray, in a rotating frame | (ln s, φ), or a rotating frame |

`texture.symmetry_of` tells which applies, and `extraction/methods.py` has the code for each row.
"""

from typing import ClassVar

import numpy as np
from jaxtyping import Float

from ..devices.device import Device
from ..devices.grid import Grid
from ..devices.symmetry import rotations


class Symmetry:
    """The coordinates hold no position in the plane, so no rotation acts on them."""

    position_size: ClassVar[int] = 0  # how many of the first coordinates are that position

    def position_limits(self, device: Device) -> list[tuple[float, float]]:
        """The mesh's extent along each component of the position, in radii."""
        positions = device.grid.positions[: self.position_size] / device.radius
        return [(axis.min(), axis.max()) for axis in positions]

    def displacement(self, n: int, dx: float, dy: float = 0.0) -> Float[np.ndarray, " n"]:
        """The change of n coordinates that moves the position by (dx, dy)."""
        return np.pad(np.array([dx, dy])[: self.position_size], (0, n - self.position_size))

    def radius(self, q: Float[np.ndarray, "points n"]) -> Float[np.ndarray, " points"]:
        """s, the position's distance from the dot's centre."""
        return np.linalg.norm(q[:, : self.position_size], axis=1)

    def rotations(self, device: Device, grid: Grid) -> int:
        """How many turns by right angles take each state to an equivalent one: 1, 2 or 4."""
        return 1


class Planar(Symmetry):
    """The first two coordinates are a position, which circles about its equilibrium."""

    position_size = 2

    def rotations(self, device: Device, grid: Grid) -> int:
        return rotations(device, grid)


class Axial(Planar):
    """The device is also invariant under every rotation, but for forces that the polar basis can add."""
