"""Positions that go on across the edge of a periodic box."""

from collections.abc import Sequence

import numpy as np

from ...support.errors import warn
from .geometry import Cutout
from .scripts import Script


class PeriodicBox:
    """Rolls each frame so that its texture lies in the middle, which makes a moving window of the box."""

    def __init__(self, script: Script, cutout: Cutout, coordinates: Sequence[str]) -> None:
        mask = np.asarray(cutout.grid.mask)

        def is_endless(axis: int) -> bool:
            fills_the_box = cutout.grid.cells[axis] == cutout.occupied.shape[-1 - axis]
            return script.periodic[axis] and fills_the_box and np.array_equal(mask, np.roll(mask, 1, -1 - axis))

        self.axes = [axis for axis, name in enumerate("xy") if name in coordinates and is_endless(axis)]
        self.grid = cutout.grid
        self.rolled: np.ndarray | None = None  # cells along x and y, with every lap

    def _middle(self, m: np.ndarray, axis: int) -> int:
        """The circular mean of where m turns, in cells from the box's centre."""
        count, along = self.grid.cells[axis], -1 - axis
        turning = (np.roll(m, 1, along) - np.roll(m, -1, along)) ** 2
        weights = np.moveaxis(turning, along, 0).reshape(count, -1).sum(axis=1)
        angles = 2 * np.pi * (np.arange(count) - (count - 1) / 2) / count
        return round(np.angle(weights @ np.exp(1j * angles)) * count / (2 * np.pi))

    def _cells_to_roll(self, m: np.ndarray) -> np.ndarray:
        return np.array([self._middle(m, axis) if axis in self.axes else 0 for axis in (0, 1)])

    def centred(self, m: np.ndarray) -> np.ndarray:
        return np.roll(m, tuple(-self._cells_to_roll(m)), (-1, -2))

    def follow(self, m: np.ndarray) -> np.ndarray:
        """By how far the next frame's box is moved, in m. The texture is taken to have gone the shorter way."""
        cells, counts = self._cells_to_roll(m), np.array(self.grid.cells[:2])
        if self.rolled is not None:
            step = (cells - self.rolled + counts // 2) % counts - counts // 2
            if np.any(np.abs(step) > counts / 3):
                warn("The texture moves by over a third of the periodic box between frames, so a lap may be lost.")
            cells = self.rolled + step
        self.rolled = cells
        return cells * np.array(self.grid.cell_size[:2])


def across_the_edge(t: np.ndarray, x: np.ndarray, length: float, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """A centroid in a periodic box, unwrapped, and in which rows it is true.

    Within the `margin` of an edge the texture is cut in two, and its centroid runs back through the box. Those rows are
    known by the velocity before them, and are interpolated.
    """

    def wrapped(value: float) -> float:
        return (value + length / 2) % length - length / 2

    def extrapolated(rows: list[int], time: float) -> float:
        """By the mean velocity over as long a time before the last true row as `time` lies after it."""
        last, ahead = rows[-1], time - t[rows[-1]]
        earlier = next((row for row in reversed(rows) if t[last] - t[row] >= ahead), rows[0])
        velocity = (unwrapped[last] - unwrapped[earlier]) / (t[last] - t[earlier]) if earlier < last else 0.0
        return unwrapped[last] + velocity * ahead

    unwrapped, whole = np.array(x), np.zeros(len(x), bool)
    rows: list[int] = []
    for row in range(len(x)):
        expected = extrapolated(rows, t[row]) if rows else x[row]
        miss = wrapped(x[row] - expected)
        if max(abs(wrapped(expected)), abs(x[row])) < length / 2 - margin and (
            abs(miss) < margin or len(rows) == row == 1
        ):
            unwrapped[row], whole[row] = expected + miss, True
            rows.append(row)
    return (np.interp(t, t[whole], unwrapped[whole], np.nan, np.nan) if rows else np.nan * x), whole
