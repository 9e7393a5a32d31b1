"""Positions that go on through mumax3's moving window."""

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
_NEAR_THE_LATTICE = 0.25  # cells, by which two ways to place a wall may differ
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


def _is_whole(lengths: np.ndarray, cell: float, tolerance: float) -> bool:
    return bool(np.abs(lengths / cell - np.round(lengths / cell)).max() < tolerance)


def _window_shift(columns: Columns, script: Script, grid: Grid) -> np.ndarray | None:
    """Along x. ext_dwxpos is the shift plus ⟨mx⟩ L/2, which is a wall's place only if that lies in the plane."""
    if "ext_dwpos" in columns:
        return columns["ext_dwpos"]
    if not {"ext_dwxpos", "mx"} <= columns.keys():
        return None
    cells, sizes = script.mesh or (grid.cells, grid.cell_size)
    fill = np.sum(grid.mask) * grid.cell_volume / np.prod(np.multiply(cells, sizes))  # that mean is over the whole box
    shift = columns["ext_dwxpos"] - fill * columns["mx"] * cells[0] * sizes[0] / 2
    return shift if _is_whole(shift, sizes[0], _ON_THE_LATTICE) else None


def wall_position(columns: Columns, script: Script, grid: Grid) -> np.ndarray | None:
    """x = shift ± ⟨mz⟩ L/2, with the sign that makes up for the window's jumps. It is None if that never moves."""
    shift, place = _window_shift(columns, script, grid), columns.get("ext_dwxpos")
    if "mz" not in columns:
        return place if shift is None else None
    cell = box_of(script, grid)[1][0]
    inside = columns["mz"] * grid.cells[0] * grid.cell_size[0] / 2
    if shift is None and place is not None:
        if any(_is_whole(place - sign * inside, cell, _NEAR_THE_LATTICE) for sign in (1, -1)):
            return place
        warn("ext_dwxpos is left out, as it fits neither ⟨mx⟩ nor ⟨mz⟩. Keep the script's log, or add ext_dwpos.")
    is_centred = np.median(np.abs(columns["mz"])) < 0.5  # or else the window follows no wall
    if shift is None or np.ptp(shift) < cell / 2 or len(shift) < 4 or not is_centred:
        return None
    return min((shift + sign * inside for sign in (1, -1)), key=lambda x: np.abs(np.diff(x, 2)).sum())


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
        cell, place = grid.cell_size[axis], self.place[axis]
        shift = self.shift if axis == 0 else None  # no column has the shift along y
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
    sizes = box_of(box, grid)[1]
    shift, bubble = _window_shift(columns, box, grid), bubble_position(columns, box, grid)
    place = (wall_position(columns, box, grid), None) if bubble is None else (bubble[0], bubble[1])
    if script.window and shift is None and place[0] is None:
        raise DDTEAError(
            f"{script.name} has a moving window ({script.window}), but no table gives its shift at the frames, so no "
            "position is known. Add TableAdd(ext_dwpos) for a wall, or TableAdd(ext_bubblepos) for a skyrmion."
        )
    if str(script.window).lower() == "ext_centerbubble" and bubble is None:
        warn("The table lacks ext_bubblepos, so y is the place within the moving window, and not in the film.")
    if not (columns and stage.table):
        return None

    window = MovingWindow(np.asarray(stage.table.times), shift, place)
    if script.window or (shift is not None and np.ptp(shift) > sizes[0] / 2):
        return window
    if script.mesh or len(last) != 1:
        return None
    seen = np.array([last[0].x, last[0].y])
    apart = [window.shift_at(axis, stage.times[-1:], seen[axis], grid)[0] for axis in (0, 1)]
    is_centred = np.abs(seen / sizes).max() <= _CENTRED
    return window if is_centred and np.abs(apart / sizes).max() > _CENTRED else None
