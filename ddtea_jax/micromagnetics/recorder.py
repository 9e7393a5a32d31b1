"""The recorder: it turns any solver's frames, or any files', into table rows and a choice of snapshots."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array

from ..devices.device import Device
from ..devices.grid import Grid
from ..devices.layout import Flat, Layout
from ..drives.drive import Drive, sample_drive
from ..drives.inputs import FIELD, Inputs
from ..support.errors import warn
from ..textures.catalogue import why_untrackable
from ..textures.texture import Texture, metric_of
from .backend import SAMPLE_INTERVAL, Backend, Frames
from .energy import TERMS
from .run import Run, coordinates_in, units_of

# A reversal passes through states with no single core. Only when none has come back after this long is it gone.
_EXPELLED_AFTER = 1e-9  # s
_AFTER_A_REVERSAL = 2e-9  # s, from which a model learns its reset map
_PINNED = 0.5  # radii; the widest orbit of a sweep that has not got going
_BLOCKS = (50, 10, 2, 1)  # samples that a solver may take at once
_CELLS_IN_A_BLOCK = 2**18  # over all its samples, which bounds their memory


class Chunk(NamedTuple):
    """A part of a run. Its snapshots' rows count from the start of the whole run."""

    table: dict[str, np.ndarray]
    snapshots: np.ndarray
    snapshot_rows: np.ndarray


@jax.jit
def _observe(texture: Texture, device: Device, layout: Layout, grid: Grid, m: Array) -> dict[str, Array]:
    def columns(m: Flat) -> dict[str, Array]:
        mean = {name: layout.mean(part) for name, part in zip(("mx", "my", "mz"), m, strict=True)}
        return texture.locate(m, device, layout, grid) | mean

    return jax.vmap(columns)(layout.flatten(m))


class Recorder:
    """Keeps the texture's first frame in each square of its coordinates, and sees that texture end."""

    def __init__(
        self, device: Device, grid: Grid, texture: Texture, spacing: float | None, so_far: Run | None = None
    ) -> None:
        self.device = device
        self.grid = grid
        self.texture = texture
        self.spacing = spacing
        self.layout = Layout.of(device, grid)
        self.metric = metric_of(texture, device, self.layout) * device.radius
        self.afterwards = _AFTER_A_REVERSAL  # how long to go on after one
        self.must_grow = False  # whether an orbit that stays small counts as pinned

        self.rows = 0
        self.now = np.nan  # the last row's time
        self.polarity = 0  # the first that was seen
        self.last_seen = np.nan  # the last time at which that was
        self.event: str | None = None  # "core reversal" or "expulsion"
        self.visited: set[tuple[float, ...]] = set()
        self.lowest, self.highest = np.full((2, len(texture.coordinates)), np.nan)  # of the coordinates
        self.has_warned = False
        if so_far is not None:
            self._follow(so_far.table)

    @property
    def is_over(self) -> bool:
        return self.event == "expulsion" or bool(self.event and self.now - self.last_seen > self.afterwards)

    @property
    def outcome(self) -> str:
        """The status of a run that has had all its time."""
        stuck = self.must_grow and np.max(self.highest - self.lowest) < _PINNED
        is_missing = self.now > self.last_seen  # too briefly to tell an expulsion from a reversal
        if self.event:
            return self.event
        if is_missing:
            return "texture lost"
        return "pinned" if stuck else "completed"

    def record(self, t: np.ndarray, inputs: Inputs, frames: Frames) -> Chunk:
        columns = {"t": t} | dict.fromkeys(("J", *FIELD), 0 * t) | inputs
        columns |= _observe(self.texture, self.device, self.layout, self.grid, frames.m)
        columns |= zip((f"E_{name}" for name in TERMS), frames.energies.T, strict=True)
        columns["E_total"] = frames.energies.sum(axis=1)
        table = {name: np.array(columns[name], float) for name in units_of(columns, self.texture)}
        self._strike_out_false_places(table, np.asarray(frames.m))
        first = self.rows
        keep = self._follow(table)
        snapshots = np.asarray(frames.m, np.float32)[keep]
        return Chunk(table, snapshots, first + keep)

    def _strike_out_false_places(self, table: dict[str, np.ndarray], m: np.ndarray) -> None:
        """Where a frame holds several textures, or another one, this one counts as lost."""
        for row in np.flatnonzero(table["polarity"]):
            if reason := why_untrackable(self.texture, m[row], self.grid):
                for one in (*self.texture.coordinates, *self.texture.observables):
                    table[one.name][row] = np.nan
                table["polarity"][row] = table["chirality"][row] = 0
                if not self.has_warned:
                    warn(f"At t = {table['t'][row]:.4g} s the dot holds {reason}. Such rows have no coordinates.")
                self.has_warned = True

    def _follow(self, table: dict[str, np.ndarray]) -> np.ndarray:
        """Go through new rows, and return those that deserve a snapshot."""
        keep = []
        q = coordinates_in(table, self.texture, self.device)
        self.lowest = np.fmin.reduce([self.lowest, *q])
        self.highest = np.fmax.reduce([self.highest, *q])
        squares = np.floor(q * self.metric / (self.spacing or 1))
        columns = table["t"].tolist(), map(tuple, squares.tolist()), table["polarity"].tolist()
        for row, (t, square, polarity) in enumerate(zip(*columns, strict=True)):
            if self.event:
                break
            self.polarity = self.polarity or polarity
            if polarity == 0:
                self.event = "expulsion" if t - self.last_seen > _EXPELLED_AFTER else None
            elif polarity != self.polarity:
                self.event = "core reversal"
            else:
                self.last_seen = t
                if self.spacing and square not in self.visited:
                    self.visited.add(square)
                    keep.append(row)
        self.rows += len(table["t"])
        self.now = table["t"][-1]
        return np.array(keep, int)


def record_solver(backend: Backend, drive: Drive, recorder: Recorder, samples: int) -> Iterator[Chunk]:
    """Drive a solver up to sample number `samples`, or until the texture ends, a block of samples at a time."""

    def chunk(frames: Frames) -> Chunk:
        t = (recorder.rows + np.arange(len(frames.m))) * SAMPLE_INTERVAL
        return recorder.record(t, sample_drive(drive, t), frames)

    if recorder.rows == 0:
        yield chunk(backend.observe(0))
    block = next(n for n in _BLOCKS if n * recorder.grid.mask.size <= _CELLS_IN_A_BLOCK or n == 1)
    while recorder.rows <= samples and not recorder.is_over:
        now = recorder.rows - 1
        # Only two block sizes ever occur, so that an odd duration costs no further compilation.
        yield chunk(backend.advance(now, block if samples - now >= block else 1))


class Rows(Protocol):
    @property
    def table(self) -> dict[str, np.ndarray]: ...

    @property
    def snapshot_rows(self) -> np.ndarray: ...


def join_tables(parts: Sequence[Rows]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The whole table and the snapshots' rows, from consecutive chunks or parts."""
    table = {name: np.concatenate([part.table[name] for part in parts]) for name in parts[0].table}
    return table, np.concatenate([part.snapshot_rows for part in parts])


def join_chunks(chunks: list[Chunk]) -> Chunk:
    table, rows = join_tables(chunks)
    return Chunk(table, np.concatenate([chunk.snapshots for chunk in chunks]), rows)
