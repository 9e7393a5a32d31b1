"""The stages of a simulation, between which its clock goes back."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...support.errors import DDTEAError
from .ovf import Ovf, read_frame
from .tables import SolverTable


class Stage(NamedTuple):
    """A part of a simulation whose clock reads zero at `start`, in s. `read` takes a frame's path."""

    folder: Path
    frames: list[str]
    times: np.ndarray
    table: SolverTable | None
    start: float
    read: Callable[[Path], Ovf] = read_frame


def _split_at_restarts(times: np.ndarray) -> list[np.ndarray]:
    """The indices, split wherever the clock goes back."""
    return np.split(np.arange(len(times)), np.flatnonzero(np.diff(times) < 0) + 1)


def latest_rows(table: SolverTable) -> SolverTable:
    """A simulator that restarts appends to its table and overwrites its snapshots, so later rows replace earlier."""
    t = np.asarray(table.times)
    earliest_after = np.append(np.minimum.accumulate(t[::-1])[-2::-1], np.inf)
    return table._replace(values=table.values[t < earliest_after])


def chosen_stage(whole: Stage, number: int | None) -> Stage | None:
    """The stage of this number, from 1, with one frame for each time."""
    folder, frames, times, table, start, read = whole
    timed = np.flatnonzero(np.isfinite(times))
    stages = [timed[part] for part in _split_at_restarts(times[timed])]
    if (len(stages) > 1 or number is not None) and number not in range(1, len(stages) + 1):
        listed = "; ".join(f"{k}: {len(part)} from {frames[part[0]]}" for k, part in enumerate(stages, 1))
        raise DDTEAError(
            f"{folder} holds {len(stages)} stages of frames, and time goes back between each two ({listed}). "
            "Pick one with --stage (stage= in Python)."
        )
    timed = stages[(number or 1) - 1]
    if table and len(stages) > 1:
        blocks = _split_at_restarts(np.asarray(table.times))
        matched = len(blocks) == len(stages)  # or else nothing says which rows are this stage's
        table = table._replace(values=table.values[blocks[(number or 1) - 1]]) if matched else None
    keep = timed[np.append(np.diff(times[timed]) > 0, True)] if len(timed) else timed
    table = latest_rows(table) if table else None
    return Stage(folder, [frames[i] for i in keep], times[keep], table, start, read) if len(keep) else None


def covers(table: SolverTable, times: np.ndarray) -> bool:
    """Whether its rows reach the first and the last time, to within their own spacing."""
    t = np.asarray(table.times)
    gap = 1.001 * np.diff(t).max(initial=0) + 1e-15
    return bool(t[0] - gap <= times[0] and times[-1] <= t[-1] + gap)
