"""Cross-sections, and all else that varies from cell to cell. A device holds these as tuples, which hash."""

import math
import os
from collections.abc import Mapping, Sequence

import numpy as np
import scipy
from jaxtyping import ArrayLike

from ..support.errors import DDTEAError, require, require_choice
from .grid import Grid

SHAPES = ("disc", "ellipse", "rectangle", "mask")
VARIABLE = ("saturation_magnetization", "exchange_stiffness", "anisotropy")

Rows = tuple[tuple[float, ...], ...]
Variations = tuple[tuple[str, Rows], ...]
Polarizer = tuple[float, ...] | tuple[Rows, ...] | str


def as_rows(mask: ArrayLike | Sequence[str]) -> tuple[str, ...]:
    """A mask as rows of "0" and "1", from the lowest y upwards."""
    if isinstance(mask, tuple | list) and all(isinstance(row, str) for row in mask):
        if len(set(map(len, mask))) > 1 or not set("".join(mask)) <= {"0", "1"}:
            raise DDTEAError("A mask's rows must be equally long, and hold only 0 and 1.")
        return tuple(mask)
    require("mask", np.asarray(mask, float), "booleans with shape (ny, nx)", lambda m: (m.ndim == 2) & (m * m == m))
    return tuple("".join("01"[int(cell)] for cell in row) for row in np.asarray(mask))


def _cells(rows: tuple[str, ...]) -> np.ndarray:
    return np.array([list(row) for row in rows]) == "1"


def _require_factors(name: str, factors: object) -> None:
    least = -np.inf if name == "anisotropy" else 0
    require(f"The factors on {name}", factors, "positive, with shape (ny, nx)", lambda v: (v > least) & (v.ndim == 2))


def as_variations(variations: Mapping[str, ArrayLike] | Variations) -> Variations:
    given: dict[str, object] = dict(variations)
    for name, factors in given.items():
        require_choice("quantity that can vary", name, VARIABLE)
        _require_factors(name, factors)
    return tuple((name, _frozen(given[name])) for name in sorted(given))


def _frozen(values: object) -> Rows:
    return tuple(map(tuple, np.asarray(values, float).tolist()))


def as_profile(profile: object) -> Rows:
    if np.size(np.array(profile, object)):
        require(
            "current_profile",
            profile,
            "factors with shape (ny, nx)",
            lambda factors: factors.ndim == 2 and factors.any(),
        )
    return _frozen(profile)


def require_direction(name: str, direction: tuple[float, ...]) -> None:
    require(name, direction, "three numbers")
    if len(direction) != 3 or not any(direction):
        raise DDTEAError(f"{name} must be a direction such as [0, 0, 1], but got {list(direction)}.")


def as_polarizer(polarizer: object) -> Polarizer:
    """Of an OVF file's layers the mean counts. Each cell's vector is made a unit vector, unless it is zero."""
    if isinstance(polarizer, str | os.PathLike):
        if str(polarizer).lower() != "vortex":
            raise DDTEAError(f"The polarizer {str(polarizer)!r} is not 'vortex'. For a file, give read_ovf(path).")
        return "vortex"
    require("polarizer", values := getattr(polarizer, "values", polarizer), "three numbers, or three for each cell")
    values = np.asarray(values)
    if values.size <= 3 or values.ndim < 3:
        require_direction("polarizer", direction := tuple(values.ravel().tolist()))
        return direction
    if len(values) != 3 or not values.any():
        raise DDTEAError(f"A polarizer that varies needs vectors with shape (3, ny, nx), but got {values.shape}.")
    values = values.reshape(3, -1, *values.shape[-2:]).mean(axis=1)
    length = np.linalg.norm(values, axis=0)
    return tuple(map(_frozen, values / np.where((length > 0) & (abs(length - 1) > 1e-12), length, 1)))


def mask_flaw(mask: np.ndarray) -> str | None:
    """Why a cross-section cannot hold just one vortex."""
    if (pieces := scipy.ndimage.label(mask)[1]) != 1:
        return f"is in {pieces} pieces, and a dot is one. Make several dots a network"
    if not np.array_equal(scipy.ndimage.binary_fill_holes(mask), mask):
        return "has a hole, into which the core would vanish. Fill it"
    return None


def equivalent_radius(shape: str, size: tuple[float, ...], mask: tuple[str, ...]) -> float:
    expected = f"the width and the height of the {shape} in metres, as in [240e-9, 176e-9]"
    require("size", size, expected, lambda s: (s >= 1e-8) & (s <= 2e-4) & (s.shape == (2,)))
    if len(size) != 2 or (shape == "mask") != bool(mask):
        raise DDTEAError(f"size must be {expected}. A mask goes with the shape 'mask', and only with that.")
    if mask and (flaw := mask_flaw(_cells(mask))):
        raise DDTEAError(f"The mask {flaw}.")
    fill = float(_cells(mask).mean()) if mask else {"ellipse": math.pi / 4, "rectangle": 1}[shape]
    return math.sqrt(fill * size[0] * size[1] / math.pi)


def shaped_grid(
    shape: str, size: tuple[float, ...], mask: tuple[str, ...], thickness: float, cells: tuple[int, int, int]
) -> Grid:
    """A cell is magnetic where its centre lies inside the shape."""
    nx, ny, nz = cells
    box = Grid(np.ones((nz, ny, nx), bool), (size[0] / nx, size[1] / ny, thickness / nz))
    x, y = box.positions
    if shape != "mask":
        return Grid(
            box.mask if shape == "rectangle" else np.hypot(x / size[0], y / size[1]) <= 0.5 + 1e-9, box.cell_size
        )
    inside = box.mask & _cells(mask)
    return Grid(inside, box.cell_size, (-float(x[inside].mean()), -float(y[inside].mean())))


def grain_factors(grid: Grid, size: float, spreads: dict[str, float], seed: int) -> dict[str, np.ndarray]:
    """The grains depend on the seed and on the dot's box, and not on the mesh or on which numbers vary."""
    width, height = np.multiply(grid.cells, grid.cell_size)[:2] + 2 * size
    require("The grains' size", size, "in metres, at least a cell", lambda d: (d >= grid.cell_size[0]) & (d < 1e-5))
    require("seed", seed, "a whole number", lambda n: (n.dtype.kind != "f") & (n >= 0))
    if not spreads:
        raise DDTEAError(f"Give the spread of at least one of {', '.join(VARIABLE)}.")
    for name, spread in spreads.items():
        require_choice("quantity that can vary", name, VARIABLE)
        require(
            f"The spread of {name}", spread, "a fraction up to 0.25 (3 % is 0.03)", lambda s: (s >= 0) & (s <= 0.25)
        )
    rng, count = np.random.default_rng(seed), math.ceil(width * height / (math.pi / 4 * size**2))
    seeds = rng.uniform(-0.5, 0.5, (count, 2)) * [width, height]
    grain = scipy.spatial.KDTree(seeds).query(np.moveaxis(grid.positions[:, 0], 0, -1))[1]
    deviates = dict(zip(VARIABLE, rng.standard_normal((3, count)).clip(-3.5, 3.5), strict=True))
    return {name: np.round(1 + spread * deviates[name][grain], 6) for name, spread in spreads.items()}
