"""The finite-difference grid on which a magnetisation lives."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

Magnetization = Float[Array | np.ndarray, "3 nz ny nx"]  # unit vectors, and zero outside the magnet


class Grid(eqx.Module):
    """Equal cuboid cells, of which `mask` marks the magnetic ones.

    `offset` is the position of the box's centre seen from the dot's centre, in metres.
    """

    mask: Bool[np.ndarray, "nz ny nx"]
    cell_size: tuple[float, float, float] = eqx.field(static=True)
    offset: tuple[float, float] = eqx.field(static=True, default=(0.0, 0.0))

    @classmethod
    def disc(cls, radius: float, thickness: float, cells: tuple[int, int, int]) -> "Grid":
        """A disc that fills its box. A cell is magnetic where its centre lies inside the circle."""
        nx, ny, nz = cells
        box = cls(np.ones((nz, ny, nx), bool), (2 * float(radius) / nx, 2 * float(radius) / ny, float(thickness) / nz))
        return cls(box.within(radius), box.cell_size)

    @property
    def cells(self) -> tuple[int, int, int]:
        nz, ny, nx = self.mask.shape
        return nx, ny, nz

    @property
    def cell_volume(self) -> float:
        return float(np.prod(self.cell_size))

    @property
    def positions(self) -> Float[np.ndarray, "2 nz ny nx"]:
        """x and y of every cell's centre, in metres from the dot's centre."""
        x, y = (
            (np.arange(self.cells[i]) - (self.cells[i] - 1) / 2) * self.cell_size[i] + self.offset[i] for i in (0, 1)
        )
        return np.stack([np.broadcast_to(x, self.mask.shape), np.broadcast_to(y[:, None], self.mask.shape)])

    def within(self, radius: float) -> Bool[np.ndarray, "nz ny nx"]:
        return np.hypot(*self.positions) <= radius * (1 + 1e-9)

    def is_disc(self, radius: float) -> bool:
        """Whether the magnetic cells are those of a disc of this radius, give or take a cell at the rim."""
        slack = 0.8 * max(self.cell_size[:2])
        spans = all(self.cells[i] * self.cell_size[i] > 2 * (radius - slack) for i in (0, 1))
        return bool(
            spans and self.mask[self.within(radius - slack)].all() and self.within(radius + slack)[self.mask].all()
        )

    def _maps_onto_itself(self, quarters: int) -> bool:
        """Under this many quarter turns about the dot's centre."""
        dx, dy, _ = self.cell_size
        fits = max(map(abs, self.offset)) < 1e-6 * dx and (quarters % 2 == 0 or abs(dx / dy - 1) < 1e-6)
        return fits and np.array_equal(self.mask, np.rot90(self.mask, quarters, axes=(1, 2)))

    @property
    def has_quarter_turn_symmetry(self) -> bool:
        return self._maps_onto_itself(1)


# Two columns of `lattice_ripple`: cos kx + cos ky, and the radial part of (sin kx, sin ky).
LOWEST_RIPPLE, RADIAL_RIPPLE = 0, 4


def lattice_ripple(grid: Grid, x: np.ndarray, y: np.ndarray) -> Float[np.ndarray, "points 6"]:
    """The lowest functions of a core's position, in m, that repeat with the cells. A fit can take them out."""
    u, v = (2 * np.pi * (z - grid.positions[i, 0, 0, 0]) / grid.cell_size[i] for i, z in enumerate((x, y)))
    phi = np.arctan2(y, x)
    vector = (np.sin(u) + 1j * np.sin(v)) * np.exp(-1j * phi)
    scalars = np.cos(u) + np.cos(v), np.cos(2 * u) + np.cos(2 * v), np.cos(u) * np.cos(v)
    return np.stack([*scalars, (np.cos(u) - np.cos(v)) * np.cos(2 * phi), vector.real, vector.imag], axis=-1)


def about_its_centroid(mask: np.ndarray, cell_size: tuple[float, float, float]) -> Grid:
    """The grid whose positions count from the centroid of its magnetic cells."""
    y, x = ((count - 1) / 2 - index.mean() for count, index in zip(mask.shape[1:], np.nonzero(mask)[1:], strict=True))
    return Grid(mask, cell_size, (float(x * cell_size[0]), float(y * cell_size[1])))
