"""Which textures a magnetisation holds, with the place and the size of each.

A wall or a skyrmion is a contour mz = 0 between two domains. It is a skyrmion if it closes.
"""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ..devices.grid import Grid
from .tracking import CoreStatus, track_core, winding_numbers

_SATURATED = 0.8  # a domain reaches this |m| along its axis, which no ripple or thermal speck does
_PERPENDICULAR = 0.15  # the share of saturated cells above which a dot is perpendicular; a vortex's core has less
_LONGITUDINAL = 0.5  # and above which a wire is magnetised along its length
_LINKS = ((np.s_[:, :-1], np.s_[:, 1:]), (np.s_[:-1, :], np.s_[1:, :]))  # their two cells, along x and y
_STEEPEST_TILT = np.radians(60)  # of a wall's normal from x, beyond which it moves along y


class Found(NamedTuple):
    """One texture, in metres from the dot's centre.

    Attributes:
        kind: "skyrmion", "wall", "wall in the plane", "vortex" or "antivortex".
        size: a skyrmion's radius at mz = 0, a wall's width Δ of tanh(x/Δ), or a core's radius at half its height.
        polarity: the sign of mz at the centre, or that of the domain on a wall's lower side.
        axis: for a wall, "x" or "y": along which it moves.
    """

    kind: str
    x: float
    y: float
    size: float
    polarity: int
    axis: str | None = None

    @property
    def place(self) -> str:
        x, y = (f"{round(value * 1e9, 1) + 0:g}" for value in (self.x, self.y))
        return {"x": f"x = {x} nm", "y": f"y = {y} nm", None: f"({x}, {y}) nm"}[self.axis]


def _outline(grid: Grid) -> np.ndarray:
    return np.asarray(np.any(grid.mask, axis=0))


def _domains(component: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """A label for each, with the sign of its m. Cells in none have 0."""
    domains = np.zeros(mask.shape, int)
    for sign in (1, -1):
        labels = scipy.ndimage.label(mask & ((component >= 0) == (sign > 0)))[0]
        saturated = np.unique(labels[sign * component > _SATURATED])
        domains += sign * np.where(np.isin(labels, saturated), labels, 0)
    return domains


def _crossings(component: np.ndarray, domains: np.ndarray, grid: Grid) -> np.ndarray:
    """A row for each link between two domains: the upper and the lower label, x and y of the zero, and the slopes."""
    positions, stretched = grid.positions[:, 0], np.arctanh(np.clip(component, -0.999, 0.999))  # linear across a wall
    rows = []
    for axis, (a, b) in enumerate(_LINKS):
        crosses = domains[a] * domains[b] < 0
        before, after = stretched[a][crosses], stretched[b][crosses]
        point, slope = np.array([part[a][crosses] for part in positions]), np.zeros((2, len(before)))
        point[axis] += grid.cell_size[axis] * before / (before - after)
        slope[axis] = (after - before) / grid.cell_size[axis]
        labels = np.sort([domains[a][crosses], domains[b][crosses]], axis=0)[::-1]
        rows.append(np.concatenate([labels, point, slope]).T)
    return np.concatenate(rows)


def _skyrmion(points: np.ndarray, polarity: int) -> Found:
    """The circle through the points: |r|² = 2 r·c + R² − |c|²."""
    middle, unit = points.mean(axis=0), np.ptp(points)
    r = (points - middle) / unit
    *centre, rest = np.linalg.lstsq(np.c_[2 * r, np.ones(len(r))], np.sum(r**2, axis=1))[0]
    x, y = middle + unit * np.array(centre)
    return Found("skyrmion", float(x), float(y), float(unit * np.sqrt(rest + np.dot(centre, centre))), polarity)


def _wall(kind: str, points: np.ndarray, slopes: np.ndarray, grid: Grid) -> Found:
    """Its normal follows from the links that it crosses, each of which stands for one cell's side."""
    normal = np.sum(np.sign(slopes), axis=0) * grid.cell_size[1::-1]
    axis = int(np.arctan2(abs(normal[1]), abs(normal[0])) > _STEEPEST_TILT)
    steepness = np.hypot(*(np.abs(part).sum() / max(np.count_nonzero(part), 1) for part in slopes.T))
    x, y = points.mean(axis=0)
    return Found(kind, float(x), float(y), float(1 / steepness), -int(np.sign(normal[axis])), "xy"[axis])


def _boundaries(component: np.ndarray, grid: Grid, kind_of_wall: str) -> list[Found]:
    mask = _outline(grid)
    domains = _domains(component, mask)
    at_the_rim = set(domains[mask & ~scipy.ndimage.binary_erosion(mask)].tolist())
    crossings, found = _crossings(component, domains, grid), []
    for pair in np.unique(crossings[:, :2], axis=0):
        points, slopes = np.hsplit(crossings[(crossings[:, :2] == pair).all(axis=1), 2:], 2)
        if enclosed := [label for label in pair if label not in at_the_rim]:
            inner = min(enclosed, key=lambda label: np.ptp(np.nonzero(domains == label)[1]))
            found.append(_skyrmion(points, int(np.sign(inner))))
        else:
            found.append(_wall(kind_of_wall, points, slopes, grid))
    return sorted(found, key=lambda one: (one.x, one.y))


def _share_saturated(component: np.ndarray, grid: Grid) -> float:
    return float(np.mean(np.abs(component[_outline(grid)]) > _SATURATED))


def _through_the_layers(m: np.ndarray, grid: Grid) -> np.ndarray:
    return np.sum(m, axis=1) / np.maximum(np.sum(grid.mask, axis=0), 1)


def perpendicular_textures(m: np.ndarray, grid: Grid) -> list[Found]:
    """The walls and the skyrmions in one magnetisation with the axes (3, nz, ny, nx)."""
    mz = _through_the_layers(m, grid)[2]
    return _boundaries(mz, grid, "wall") if _share_saturated(mz, grid) > _PERPENDICULAR else []


def is_plainly_single(m: np.ndarray, grid: Grid, kind: str) -> bool:
    """A quick test that spares most frames of a run the count: there are two domains.

    For a wall, one of them holds a whole end of the strip, and the other reaches the far end, if only at a corner.
    """
    mz, mask = _through_the_layers(m, grid)[2], _outline(grid)
    is_up = mz >= 0
    if sum(scipy.ndimage.label(mask & side)[1] for side in (is_up, ~is_up)) > 2:
        return False
    left, right = (is_up[mask[:, end], end] for end in np.flatnonzero(mask.any(axis=0))[[0, -1]])
    lies_across = any(
        np.all(near == near[0]) and np.any(far != near[0]) for near, far in ((left, right), (right, left))
    )
    return kind != "wall" or lies_across


def _cores(m: np.ndarray, grid: Grid) -> list[Found]:
    """One alone is placed by the tracker, and each of several in its square of four cells."""
    mean, mask = _through_the_layers(m, grid), _outline(grid)
    winding, core = np.asarray(winding_numbers(mean, mask)), track_core(m, grid)
    background, found = np.median(mean[2][mask]), []
    for row, column in np.argwhere(winding != 0):
        square = np.s_[row : row + 2, column : column + 2]
        peak = max(mean[2][square].ravel(), key=lambda mz: abs(mz - background))
        if abs(peak - background) < 1 - _SATURATED:  # m turns about z there, but has no core
            continue
        labels = scipy.ndimage.label((mean[2] - background) / (peak - background) > 0.5)[0]
        radius = np.sqrt(np.sum(labels == labels[square].max()) * np.prod(grid.cell_size[:2]) / np.pi)
        x, y = (
            (core.x, core.y) if core.status == CoreStatus.FOUND else (part[0][square].mean() for part in grid.positions)
        )
        kind = "vortex" if winding[row, column] > 0 else "antivortex"
        found.append(Found(kind, float(x), float(y), float(radius), int(np.sign(peak - background))))
    return found


def textures_in(m: np.ndarray, grid: Grid) -> list[Found]:
    """All of them, in one magnetisation with the axes (3, nz, ny, nx). Those of a stack come from the bottom up."""
    slabs = scipy.ndimage.find_objects(scipy.ndimage.label(np.any(grid.mask, axis=(1, 2)))[0])
    return [one for (z,) in slabs for one in _in_a_slab(m[:, z], Grid(grid.mask[z], grid.cell_size, grid.offset))]


def _in_a_slab(m: np.ndarray, grid: Grid) -> list[Found]:
    if found := perpendicular_textures(m, grid) or _cores(m, grid):
        return found
    along_the_wire = _through_the_layers(m, grid)[int(np.argmax(np.multiply(grid.cells, grid.cell_size)[:2]))]
    if _share_saturated(along_the_wire, grid) < _LONGITUDINAL:
        return []
    return [one for one in _boundaries(along_the_wire, grid, "wall in the plane") if one.axis]


def in_words(found: Sequence[Found], most_places: int = 4) -> str:
    """Such as "2 walls at x = -50 nm and x = 20.1 nm"."""
    parts = []
    for kind, count in collections.Counter(one.kind for one in found).items():
        plural = kind.replace("vortex", "vortices").replace("wall", "walls").replace("skyrmion", "skyrmions")
        places = " and ".join(one.place for one in found if one.kind == kind)
        where = f" at {places}" if count <= most_places else ""
        parts.append(f"one {kind}{where}" if count == 1 else f"{count} {plural}{where}")
    return ", and ".join(parts) or "no texture"
