"""What a micromagnetic run leaves behind: a table over time, and snapshots over core position."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ..devices.device import Device
from ..devices.grid import Grid
from ..drives.drive import Drive, tabulated_drive
from ..support.errors import DDTEAError, require, require_times

Column = Float[np.ndarray, " rows"]

SNAPSHOT_SPACING = 2e-9  # m; gaps wider than the core would shrink the manifold's tangents

# The table's columns and their units. Where the core is lost, x and y are NaN, and polarity and chirality 0.
COLUMNS = {
    "t": "s",
    "J": "A/m2",
    "x": "m",
    "y": "m",
    "Bx": "T",
    "By": "T",
    "Bz": "T",
    "polarity": "1",
    "chirality": "1",
    "mx": "1",
    "my": "1",
    "mz": "1",
    "E_exchange": "J",
    "E_demag": "J",
    "E_zeeman": "J",
    "E_total": "J",
    "E_anisotropy": "J",
}


def _for_each_row(values: Any, shape: tuple[int, ...]) -> np.ndarray:
    require("Each value of a track", values, "a finite number")
    try:
        return np.array(np.broadcast_to(values, shape), float)
    except ValueError:
        raise DDTEAError(
            f"Expected values of shape {shape}, a row for each time, but got {np.shape(values)}."
        ) from None


class Track(eqx.Module):
    """A core's path under a drive: time in s, current density in A/m², position in m and applied field in T."""

    t: Column
    current: Column
    x: Column
    y: Column
    field: Float[np.ndarray, "rows 3"]

    def __init__(self, t: Any, current: Any, x: Any, y: Any, field: Any = None) -> None:
        require_times("t", t)
        self.t = np.asarray(t, float)
        self.current, self.x, self.y = (_for_each_row(values, self.t.shape) for values in (current, x, y))
        self.field = _for_each_row(0.0 if field is None else field, (len(self.t), 3))

    @property
    def drive(self) -> Drive:
        """The drive that is linear between the rows."""
        return tabulated_drive(self.t, self.current, self.field)


class Run(eqx.Module):
    """A simulated or imported run.

    Attributes:
        table: one array for each of t, J, x, y, Bx, By, Bz, polarity, chirality, mx, my, mz, E_exchange,
            E_demag, E_anisotropy, E_zeeman and E_total, in SI units. B is the drive's field, without the device's bias;
            E_zeeman has both.
        snapshots: the first magnetisation seen in each cell of core position. They stay on disk until used.
        snapshot_rows: the table's row of each snapshot.
        status: "completed", "core reversal", "expulsion", "imported", or "unfinished" for a run to resume.
        provenance: how the run was made.
    """

    device: Device
    grid: Grid
    table: dict[str, Column]
    snapshots: Float[np.ndarray, "snapshots 3 nz ny nx"]
    snapshot_rows: Int[np.ndarray, " snapshots"]
    status: str = eqx.field(static=True)
    provenance: dict[str, Any] = eqx.field(static=True)

    @property
    def t(self) -> Column:
        return self.table["t"]

    @property
    def s(self) -> Column:
        """The orbit's radius over the disc's."""
        return np.hypot(self.table["x"], self.table["y"]) / self.device.radius

    @property
    def polarity(self) -> int:
        """That of the first core found, or 0 if there never was one."""
        return _first_nonzero(self.table["polarity"])

    @property
    def chirality(self) -> int:
        return _first_nonzero(self.table["chirality"])

    @property
    def track(self) -> Track:
        """The path of the first core, from where it is found until it is first lost or reversed."""
        if not self.polarity:
            raise DDTEAError("The run holds no vortex, so it has no track. Its other columns are in `table`.")
        table = {name: column[vortex_rows(self)] for name, column in self.table.items()}
        return Track(
            table["t"], table["J"], table["x"], table["y"], np.stack([table[b] for b in ("Bx", "By", "Bz")], 1)
        )

    def __repr__(self) -> str:
        found = self.s[np.isfinite(self.s)]
        orbit = f"s from {found.min():.3f} to {found.max():.3f}" if len(found) else "no vortex core"
        return (
            f"Run({np.ptp(self.t) * 1e9:.4g} ns on {' x '.join(map(str, self.grid.cells))} cells, {orbit}, "
            f"{len(self.snapshots)} snapshots, {self.status})"
        )


def _first_nonzero(values: np.ndarray) -> int:
    return int(values[np.argmax(values != 0)])


def vortex_rows(run: Run) -> slice:
    """The rows in which the run's first vortex lives without a break."""
    same = (run.table["polarity"] == run.polarity) & (run.table["chirality"] == run.chirality) & (run.polarity != 0)
    return first_stretch(same)


def first_stretch(flags: np.ndarray) -> slice:
    """The first unbroken stretch of true flags."""
    first = int(np.argmax(flags))
    return slice(first, first + int(np.argmin(np.append(flags[first:], False))))
