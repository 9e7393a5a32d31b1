"""Positions that go on through mumax3's moving window, and across the edge of a periodic box."""

import bisect
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...devices.grid import Grid
from ...support.errors import DDTEAError, warn
from ...textures.census import Found
from ..laboratory.units import MUMAX3_POSITIONS
from .geometry import Cutout
from .scripts import Script
from .stages import Stage, covers

_ON_THE_LATTICE = 0.02  # cells; a window moves by whole ones
_CENTRED = 3  # cells; a window keeps its texture so near to its middle
_SAME_TIME = 1e-14  # s, which is less than a solver's step

Columns = Mapping[str, np.ndarray]


def box_of(script: Script, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The number of cells and their size, along x and y. The box may be larger than the magnet."""
    cells, sizes = script.mesh or (grid.cells, grid.cell_size)
    return np.array(cells[:2]), np.array(sizes[:2])


def bubble_position(columns: Columns, script: Script, grid: Grid) -> np.ndarray | None:
    """x and y from the box's centre. mumax3 counts from the cell n/2, which on an even mesh is half a cell off."""
    if not {"ext_bubbleposx", "ext_bubbleposy"} <= columns.keys():
        return None
    if "mz" in columns and script.number("bubble_polarity", 0) * columns["mz"][0] > 0.5:
        warn("ext_bubblepos is left out: ext_BubbleMz has the background's sign, so it does not follow the skyrmion.")
        return None
    cells, sizes = box_of(script, grid)
    return np.stack([columns["ext_bubbleposx"], columns["ext_bubbleposy"]]) + (sizes * (cells % 2 == 0) / 2)[:, None]


def _window_shift(columns: Columns, length: float, cell: float) -> np.ndarray | None:
    """Along x. ext_dwxpos is the shift plus ⟨mx⟩ L/2, which is a wall's place only if that lies in the plane."""
    if "ext_dwpos" in columns:
        return columns["ext_dwpos"]
    if not {"ext_dwxpos", "mx"} <= columns.keys():
        return None
    shift = columns["ext_dwxpos"] - columns["mx"] * length / 2
    return shift if np.abs(shift / cell - np.round(shift / cell)).max() < _ON_THE_LATTICE else None


def wall_position(columns: Columns, script: Script, grid: Grid) -> np.ndarray | None:
    """x = shift ± ⟨mz⟩ L/2, with the sign that makes up for the window's jumps. It is None if that never moves."""
    cells, sizes = box_of(script, grid)
    length = cells[0] * sizes[0]
    shift = _window_shift(columns, length, sizes[0])
    if shift is None:
        return columns.get("ext_dwxpos")
    if np.ptp(shift) < sizes[0] / 2 or len(shift) < 4 or "mz" not in columns:
        return None
    inside = columns["mz"] * length / 2
    return min((shift + sign * inside for sign in (1, -1)), key=lambda x: np.abs(np.diff(x, 2)).sum())


def across_the_edge(t: np.ndarray, x: np.ndarray, length: float, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """A centroid in a periodic box, unwrapped, and in which rows it is true.

    Within the `margin` of an edge the texture is cut in two, and its centroid runs back through the box. Those rows are
    known by the velocity before them, and are interpolated.
    """

    def wrapped(value: float) -> float:
        return (value + length / 2) % length - length / 2

    unwrapped, whole = np.array(x), np.zeros(len(x), bool)
    rows: list[int] = []
    for row in range(len(x)):
        expected = unwrapped[rows[-1]] if rows else x[row]
        if len(rows) > 1:
            earlier = rows[max(bisect.bisect(rows, 2 * rows[-1] - row) - 1, 0)]  # as far back as this row lies ahead
            expected += (unwrapped[rows[-1]] - unwrapped[earlier]) / (t[rows[-1]] - t[earlier]) * (t[row] - t[rows[-1]])
        miss = wrapped(x[row] - expected)
        if max(abs(wrapped(expected)), abs(x[row])) < length / 2 - margin and abs(miss) < margin:
            unwrapped[row], whole[row] = expected + miss, True
            rows.append(row)
    return (np.interp(t, t[whole], unwrapped[whole], np.nan, np.nan) if rows else np.nan * x), whole


def _columns_of(stage: Stage) -> Columns:
    if not stage.table or not covers(stage.table, stage.times):
        return {}
    found = {name: stage.table.find(name) for name in (*MUMAX3_POSITIONS, "mx", "mz")}
    return {name: stage.table.values[:, places[0]] for name, places in found.items() if places}


class MovingWindow(NamedTuple):
    """What a table says of it, at its `times`: the shift along x, and the texture's place along x and y."""

    times: np.ndarray
    shift: np.ndarray | None
    place: tuple[np.ndarray | None, np.ndarray | None]

    def shift_at(self, axis: int, times: np.ndarray, measured: np.ndarray, grid: Grid) -> np.ndarray:
        """At frames, in which the texture was `measured` here.

        Between the table's rows the shift jumps by whole cells. The texture's place does not, so that is interpolated.
        """
        cell, shift, place = grid.cell_size[axis], (self.shift, None)[axis], self.place[axis]
        first, after = (np.searchsorted(self.times, times + sign * _SAME_TIME) for sign in (-1, 1))
        has_their_rows = np.all(after > first)
        if shift is not None and (place is None or has_their_rows):
            return cell * np.round(np.interp(times, self.times, shift) / cell)
        if place is None:
            return np.zeros(len(times))
        return cell * np.round((np.interp(times, self.times, place) - (measured - grid.offset[axis])) / cell)


def moving_window(stage: Stage, script: Script, cutout: Cutout, last: Sequence[Found]) -> MovingWindow | None:
    """With no log, one shows by the table: it puts the texture far from the middle, where the `last` frame has it."""
    grid, columns = cutout.grid, _columns_of(stage)
    box = script._replace(mesh=(cutout.occupied.shape[::-1], grid.cell_size))
    cells, sizes = box_of(box, grid)
    shift, bubble = _window_shift(columns, cells[0] * sizes[0], sizes[0]), bubble_position(columns, box, grid)
    place = (wall_position(columns, box, grid), None) if bubble is None else (bubble[0], bubble[1])
    if script.window and shift is None and place[0] is None:
        raise DDTEAError(
            f"{script.name} has a moving window ({script.window}), but no table gives its shift at the frames, so no "
            "position is known. Add TableAdd(ext_dwpos) for a wall, or TableAdd(ext_bubblepos) for a skyrmion."
        )
    if script.window == "ext_centerbubble" and bubble is None:
        warn("The table lacks ext_bubblepos, so y is the place within the moving window, and not in the film.")
    if not (columns and stage.table):
        return None

    window = MovingWindow(np.asarray(stage.table.times), shift, place)
    if script.window or (shift is not None and np.abs(shift).max() > sizes[0] / 2):
        return window
    if script.mesh or len(last) != 1:
        return None
    seen = np.array([last[0].x, last[0].y])
    apart = [window.shift_at(axis, stage.times[-1:], seen[axis], grid)[0] for axis in (0, 1)]
    is_centred = np.abs(seen / sizes).max() <= _CENTRED
    return window if is_centred and np.abs(apart / sizes).max() > _CENTRED else None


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
