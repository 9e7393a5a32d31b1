"""Quarter turns: exact symmetries of a disc centred on a square grid, under a perpendicular polariser."""

import numpy as np

from ..devices.device import is_axial
from ..micromagnetics.run import Run


def quarter_turns_hold(run: Run) -> bool:
    in_plane = np.any(run.table["Bx"]) or np.any(run.table["By"])
    return run.grid.has_quarter_turn_symmetry and is_axial(run.device) and not in_plane


def turned(m: np.ndarray, quarters: int) -> np.ndarray:
    """Magnetisations (..., 3, nz, ny, nx) turned anticlockwise about +z: the cells move and the vectors turn."""
    mx, my, mz = np.moveaxis(np.rot90(m, -quarters, axes=(-2, -1)), -4, 0)
    for _ in range(quarters % 4):
        mx, my = -my, mx
    return np.stack([mx, my, mz], axis=-4)


def one_per_square(positions: np.ndarray, width: float) -> np.ndarray:
    """The indices of the complex positions nearest to the middle of each square.

    Positions that a quarter turn maps into the same square compete, so that the turned copies of
    those that are kept fill the gaps without crowding each other.
    """
    folded = positions * (-1j) ** np.floor(np.angle(positions) / (np.pi / 2))
    squares = np.floor(folded.real / width) + 1j * np.floor(folded.imag / width)
    order = np.argsort(np.abs(folded / width - squares - (0.5 + 0.5j)), kind="stable")
    return np.sort(order[np.unique(squares[order], return_index=True)[1]])
