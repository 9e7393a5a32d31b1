"""amumax's Zarr store: each series has the axes (time, z, y, x, component), and each column is an array."""

import fnmatch
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from ...support.errors import DDTEAError, warn
from .ovf import Ovf
from .stages import Stage, chosen_stage, covers
from .tables import SolverTable

if TYPE_CHECKING:
    import zarr


def _arrays(group: "zarr.Group") -> "dict[str, zarr.Array]":
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at")  # amumax keeps its log and its script in the store
        return dict(group.arrays())


def _series(store: "zarr.Group", folder: Path, pattern: str | None) -> str:
    """The name of the one array of unit vectors that has several frames."""
    arrays = {name: array for name, array in _arrays(store).items() if array.shape[4:] == (3,) and array.attrs.get("t")}
    names = sorted(name for name in arrays if fnmatch.fnmatchcase(name, pattern or "*"))
    names = [name for name in names if abs(np.linalg.norm(arrays[name][0], axis=-1).max() - 1) < 0.01] or names
    names = [name for name in names if arrays[name].shape[0] > 1] or names
    if len(names) == 1:
        return names[0]
    if names:
        raise DDTEAError(
            f"{folder} holds several series: {', '.join(names)}. Pick one with --series (series= in Python)."
        )
    held = f"It has {', '.join(sorted(arrays))}." if arrays else "Save m in the simulation."
    raise DDTEAError(
        f"{folder} holds no series{f' that matches {pattern!r}' if pattern else ''} with the times t. {held}"
    )


def _column(array: "zarr.Array", folder: Path) -> np.ndarray:
    """A kill may have left its one chunk shorter than its shape says."""
    try:
        return np.asarray(array[:], float)
    except (ValueError, RuntimeError, OSError):
        chunk = folder / array.path / "0"
        data = chunk.read_bytes() if chunk.is_file() and not array.compressors else b""
        return np.frombuffer(data, array.dtype, len(data) // array.dtype.itemsize).astype(float)


def _table(store: "zarr.Group", folder: Path) -> SolverTable | None:
    arrays = _arrays(cast("zarr.Group", store["table"])) if "table" in store else {}
    columns = {name: _column(array, folder) for name, array in arrays.items()}
    if "t" not in columns:
        return None
    rows, most = (end(map(len, columns.values())) for end in (min, max))
    if rows < most:
        warn(f"The table in {folder.name} was cut off, as by a kill. Its {rows} whole rows of {most} are used.")
    values = np.column_stack([column[:rows] for column in columns.values()])
    return SolverTable(list(columns), [""] * len(columns), values) if rows else None


def zarr_stage(folder: Path, series: str | None, number: int | None) -> Stage:
    try:
        import zarr
    except ImportError:
        raise DDTEAError(f"{folder} is a Zarr store. Reading it needs the extra [zarr].") from None
    store = zarr.open_group(folder, mode="r")
    m, table = _arrays(store)[_series(store, folder, series)], _table(store, folder)
    dx, dy, dz = np.array([store.attrs.get(name, 0) for name in ("dx", "dy", "dz")], float).tolist()

    def read(path: Path) -> Ovf:
        return Ovf(np.moveaxis(np.asarray(m[int(path.name)], float), -1, 0), (dx, dy, dz), None)

    def is_whole(index: int) -> bool:
        try:
            return index < m.shape[0] and bool(np.asarray(m[index]).any())
        except (ValueError, RuntimeError, OSError):
            return False

    times = np.array(m.attrs["t"], float)
    count = next((n for n in range(len(times), 0, -1) if is_whole(n - 1)), 0)
    if count < max(len(times), m.shape[0]):
        warn(f"{folder.name} was cut off, as by a kill. Its {count} whole frames with a time are used.")
    if table and count and np.all(np.diff(times) >= 0) and not covers(table, times[:count]):
        count = int(np.searchsorted(times, 1.001 * np.max(np.asarray(table.times)), "right")) or count
        warn(f"The table in {folder.name} ends early, so only the {count} frames that it covers are used.")
    if not (stage := chosen_stage(Stage(folder, [*map(str, range(count))], times[:count], table, 0.0, read), number)):
        raise DDTEAError(f"{folder} holds no whole frame.")
    return stage
