"""Quarter turns and half turns, where they are exact symmetries of the device on its mesh."""

import numpy as np

from ..drives.inputs import acting
from ..micromagnetics.run import Run
from ..textures.texture import symmetry_of


def copies_of(run: Run) -> int:
    """How many turned copies each snapshot has, itself included."""
    one_sided = acting(run.table, run.device).keys() & {"Bx", "By", "Jx", "Jy"}
    return 1 if one_sided else symmetry_of(run.texture).rotations(run.device, run.grid)


def turned(m: np.ndarray, quarters: int) -> np.ndarray:
    """Magnetisations (..., 3, nz, ny, nx) turned anticlockwise about +z: the cells move and the vectors turn."""
    mx, my, mz = np.moveaxis(np.rot90(m, -quarters, axes=(-2, -1)), -4, 0)
    for _ in range(quarters % 4):
        mx, my = -my, mx
    return np.stack([mx, my, mz], axis=-4)


def one_per_square(positions: np.ndarray, width: float, copies: int) -> np.ndarray:
    """The indices of the complex positions nearest to the middle of each square.

    Positions that a turn maps into the same square compete, so that the turned copies of
    those that are kept fill the gaps without crowding each other.
    """
    sector = 2 * np.pi / copies
    folded = positions * np.exp(-1j * sector * np.floor(np.angle(positions) / sector))
    squares = np.floor(folded.real / width) + 1j * np.floor(folded.imag / width)
    order = np.argsort(np.abs(folded / width - squares - (0.5 + 0.5j)), kind="stable")
    return np.sort(order[np.unique(squares[order], return_index=True)[1]])
