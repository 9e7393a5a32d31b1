"""What a micromagnetic run leaves behind: a table over time, and snapshots over the coordinates."""

from collections.abc import Iterable, Mapping

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from ..devices.device import Device
from ..devices.grid import Grid
from ..drives.drive import Drive, tabulated_drive
from ..drives.inputs import FIELD, INPUTS
from ..support.errors import DDTEAError, require, require_times
from ..support.provenance import Provenance
from ..textures.texture import Texture, symmetry_of
from ..textures.vortex import Vortex

Column = Float[np.ndarray, " rows"]

SNAPSHOT_SPACING = 2e-9  # m; gaps wider than the core would shrink the manifold's tangents

# The columns of a vortex's table, and their units.
# Where the core is lost, x and y are NaN, and polarity and chirality 0.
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
    "E_dmi": "J",
}


def units_of(names: Iterable[str], texture: Texture) -> dict[str, str]:
    """Of a table's columns, in the order in which they are written."""
    coordinates = {one.name: one.unit for one in texture.coordinates}
    further = {name: one.unit for name, one in INPUTS.items()} | {one.name: one.unit for one in texture.observables}
    in_order = {"t": "s", "J": "A/m2"} | coordinates | COLUMNS | further
    return {name: unit for name, unit in in_order.items() if name in names}


def _for_each_row(values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    require("Each value of a track", values, "a finite number")
    try:
        return np.array(np.broadcast_to(values, shape), float)
    except ValueError:
        raise DDTEAError(
            f"Expected values of shape {shape}, a row for each time, but got {np.shape(values)}."
        ) from None


class Track(eqx.Module):
    """A core's path under a drive: time in s, current density in A/m², position in m and applied field in T.

    Attributes:
        further: any other columns by name, in SI units: inputs such as "Jx", coordinates such as "angle", or "mz". A
            texture that has no x or y gives None for it.
    """

    t: Column
    current: Column
    x: Column | None
    y: Column | None
    field: Float[np.ndarray, "rows 3"]
    further: dict[str, Column]

    def __init__(
        self,
        t: ArrayLike,
        current: ArrayLike,
        x: ArrayLike | None,
        y: ArrayLike | None,
        field: ArrayLike | None = None,
        further: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        require_times("t", t)
        self.t = np.asarray(t, float)
        self.current = _for_each_row(current, self.t.shape)
        self.x, self.y = (None if values is None else _for_each_row(values, self.t.shape) for values in (x, y))
        self.further = {name: _for_each_row(values, self.t.shape) for name, values in (further or {}).items()}
        self.field = _for_each_row(0.0 if field is None else field, (len(self.t), 3))

    @property
    def table(self) -> dict[str, Column]:
        """All its columns, by the names of a run's."""
        named = {
            "t": self.t,
            "J": self.current,
            "x": self.x,
            "y": self.y,
            **dict(zip(FIELD, self.field.T, strict=True)),
        }
        return {name: column for name, column in named.items() if column is not None} | self.further

    @property
    def drive(self) -> Drive:
        """The drive that is linear between the rows."""
        return tabulated_drive(self.t, self.table)


def track_of(table: Mapping[str, Column]) -> Track:
    field = np.stack([table.get(name, 0 * table["t"]) for name in FIELD], axis=1)
    further = {name: column for name, column in table.items() if name not in ("t", "J", "x", "y", *FIELD)}
    return Track(table["t"], table.get("J", 0.0), table.get("x"), table.get("y"), field, further)


class Run(eqx.Module):
    """A simulated or imported run.

    Attributes:
        table: one array for each of t, J, x, y, Bx, By, Bz, polarity, chirality, mx, my, mz, E_exchange,
            E_demag, E_anisotropy, E_dmi, E_zeeman and E_total, in SI units. B is the drive's field, without the
            device's bias; E_zeeman has both. Any other input has its column too, and another texture has others.
        snapshots: the first magnetisation seen in each cell of core position. They stay on disk until used.
        snapshot_rows: the table's row of each snapshot.
        status: "completed", "core reversal", "expulsion" for a texture that is gone for 1 ns, "texture lost" for one
            that is missing at the end, "pinned" for a sweep that never got going, "imported", or "unfinished" for a
            run to resume.
        provenance: how the run was made.
    """

    device: Device
    grid: Grid
    table: dict[str, Column]
    snapshots: Float[np.ndarray, "snapshots 3 nz ny nx"]
    snapshot_rows: Int[np.ndarray, " snapshots"]
    status: str = eqx.field(static=True)
    provenance: Provenance = eqx.field(static=True)
    texture: Texture = Vortex()

    @property
    def t(self) -> Column:
        return self.table["t"]

    @property
    def s(self) -> Column:
        """The orbit's radius over the disc's."""
        if (s := orbit_radius(self)) is None:
            raise DDTEAError(f"A {self.texture.name} has no orbit. Its coordinates are in the run's `table`.")
        return s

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
            raise DDTEAError(
                f"The run holds no {self.texture.name}, so it has no track. Its other columns are in `table`."
            )
        wanted = (name for name in self.table if name not in ("polarity", "chirality") and not name.startswith("E_"))
        return track_of({name: self.table[name][vortex_rows(self)] for name in wanted})

    def __repr__(self) -> str:
        first, covered = self.texture.coordinates[0], f"no {self.texture.name}"
        if self.polarity and (s := orbit_radius(self)) is not None:
            covered = f"s from {np.nanmin(s):.3f} to {np.nanmax(s):.3f}"
        elif self.polarity:
            values = self.table[first.name]
            covered = f"{first.name} from {np.nanmin(values):.3g} to {np.nanmax(values):.3g} {first.unit}"
        return (
            f"Run({np.ptp(self.t) * 1e9:.4g} ns on {' x '.join(map(str, self.grid.cells))} cells, {covered}, "
            f"{len(self.snapshots)} snapshots, {self.status})"
        )


def coordinates_in(table: Mapping[str, Column], texture: Texture, device: Device) -> Float[np.ndarray, "rows n"]:
    """In the equation's units."""
    return np.stack([table[one.name] / one.scale(device) for one in texture.coordinates], axis=1)


def orbit_radius(run: Run) -> Column | None:
    """s at each row, or None if the texture has no position in the plane."""
    if not run.texture.gyrates:
        return None
    return symmetry_of(run.texture).radius(coordinates_in(run.table, run.texture, run.device))


def _first_nonzero(values: np.ndarray) -> int:
    return int(values[np.argmax(values != 0)])


def vortex_rows(run: Run) -> slice:
    """The rows in which the run's first texture lives without a break."""
    same = (run.table["polarity"] == run.polarity) & (run.table["chirality"] == run.chirality) & (run.polarity != 0)
    return first_interval(same)


def first_interval(flags: np.ndarray) -> slice:
    """The first unbroken interval of true flags."""
    first = int(np.argmax(flags))
    length = int(np.argmin(np.append(flags[first:], False)))
    return slice(first, first + length)
