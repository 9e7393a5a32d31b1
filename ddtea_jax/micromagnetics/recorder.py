"""The recorder: it turns any solver's frames, or any files', into table rows and a choice of snapshots."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..devices.grid import Grid
from ..drives.drive import Drive, sample_drive
from ..textures.tracking import Core, track_core
from .backend import SAMPLE_INTERVAL, Backend, Frames
from .energy import TERMS
from .run import COLUMNS, Run

# A reversal passes through states with no single core. Only when none has come back after this long is it gone.
_EXPELLED_AFTER = 1e-9  # s


class Chunk(NamedTuple):
    """A stretch of a run. Its snapshots' rows count from the start of the whole run."""

    table: dict[str, np.ndarray]
    snapshots: np.ndarray
    snapshot_rows: np.ndarray


@jax.jit
def _observe(m: jax.Array, grid: Grid) -> tuple[Core, jax.Array]:
    return track_core(m, grid), jnp.sum(m, axis=(2, 3, 4)) / jnp.sum(grid.mask, dtype=m.dtype)


class Recorder:
    """Keeps the first vortex's first frame in each square of core position, and sees that vortex end."""

    def __init__(self, grid: Grid, spacing: float | None, so_far: Run | None = None) -> None:
        self.grid, self.spacing = grid, spacing
        self.rows, self.polarity, self.last_seen = 0, 0, np.nan
        self.visited: set[tuple[int, int]] = set()
        self.ending: str | None = None
        if so_far is not None:
            self._follow(so_far.table)

    def record(self, t: np.ndarray, forcing: Float[np.ndarray, "rows 4"], frames: Frames) -> Chunk:
        core, mean = jax.device_get(_observe(frames.m, self.grid))
        columns = {"t": t, "x": core.x, "y": core.y, "polarity": core.polarity, "chirality": core.chirality}
        columns |= zip(("J", "Bx", "By", "Bz"), forcing.T, strict=True)
        columns |= zip(("mx", "my", "mz"), mean.T, strict=True)
        columns |= zip((f"E_{name}" for name in TERMS), frames.energies.T, strict=True)
        columns["E_total"] = frames.energies.sum(axis=1)
        table = {name: np.asarray(column, float) for name, column in columns.items()}
        first = self.rows
        keep = self._follow(table)
        snapshots = np.asarray(frames.m, np.float32)[keep]
        return Chunk(table, snapshots, first + keep)

    def _follow(self, table: dict[str, np.ndarray]) -> np.ndarray:
        """Go through new rows, and return those that deserve a snapshot."""
        keep = []
        columns = [table[name].tolist() for name in ("t", "x", "y", "polarity")]
        for row, (t, x, y, polarity) in enumerate(zip(*columns, strict=True)):
            if self.ending:
                break
            self.polarity = self.polarity or polarity
            if polarity == 0:
                self.ending = "expulsion" if t - self.last_seen > _EXPELLED_AFTER else None
            elif polarity != self.polarity:
                self.ending = "core reversal"
            else:
                self.last_seen = t
                if self.spacing and (square := (x // self.spacing, y // self.spacing)) not in self.visited:
                    self.visited.add(square)
                    keep.append(row)
        self.rows += len(table["t"])
        return np.array(keep, int)


def record_solver(backend: Backend, drive: Drive, recorder: Recorder, samples: int) -> Iterator[Chunk]:
    """Drive a solver up to sample number `samples`, or until the vortex ends, a block of samples at a time."""

    def chunk(frames: Frames) -> Chunk:
        t = (recorder.rows + np.arange(len(frames.m))) * SAMPLE_INTERVAL
        return recorder.record(t, sample_drive(drive, t), frames)

    if recorder.rows == 0:
        yield chunk(backend.observe(0))
    block = next(n for n in (50, 10, 2, 1) if n * recorder.grid.mask.size <= 2**18 or n == 1)
    while recorder.rows <= samples and not recorder.ending:
        now = recorder.rows - 1
        # Only two block sizes ever occur, so that an odd duration costs no compilation of its own.
        yield chunk(backend.advance(now, block if samples - now >= block else 1))


def join_tables(parts: list[Any]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The whole table and the snapshots' rows, from consecutive chunks or parts."""
    table = {name: np.concatenate([part.table[name] for part in parts]) for name in COLUMNS}
    return table, np.concatenate([part.snapshot_rows for part in parts])


def join_chunks(chunks: list[Chunk]) -> Chunk:
    table, rows = join_tables(chunks)
    return Chunk(table, np.concatenate([chunk.snapshots for chunk in chunks]), rows)
