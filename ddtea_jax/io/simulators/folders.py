"""Finding the frames and the table in a simulator's output folder."""

import collections
import json
import re
from pathlib import Path

import numpy as np

from ...support.errors import DDTEAError
from ..text import read_text
from .ovf import read_frame, read_ovf_header
from .stages import Stage, chosen_stage, latest_rows
from .stores import zarr_stage
from .tables import SolverTable, is_solver_table, read_solver_table

_MAGNETIZATION = re.compile(r"m_?(full)?(_?[xyz]range[\d_-]*)*_?#|.*(magneti[sz]ation|-spin-).*")
_TIME_IN_NAME = r"(\d+(?:[.p]\d+)?(?:e[-+]?\d+)?)_?([fpnu]?)s(?![a-z])"  # as in m_t100ps.ovf
_INPUTS = ("m0.omf", "m0.ovf", "mumax3_regions.omf", "b_ext.ovf")  # Ubermag's


def _time_in(name: str) -> float:
    """In s, or NaN."""
    found = re.search(_TIME_IN_NAME, name)
    return (
        float(found[1].replace("p", ".")) * {"": 1, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}[found[2]]
        if found
        else np.nan
    )


def _numbers_in(name: str) -> list[float]:
    return [_time_in(name)] if np.isfinite(_time_in(name)) else [int(digits) for digits in re.findall(r"\d+", name)]


def _holds_magnetization(path: Path) -> bool:
    """Unlike a field or a torque, its vectors have one length, and that is 1 or an Ms."""
    try:
        length = np.linalg.norm(read_frame(path).values, axis=0)
    except DDTEAError:
        return False
    typical = np.median(length[length > 0]) if length.any() else 0
    return bool(abs(typical - 1) < 0.01 or (typical > 1e4 and np.mean(abs(length / typical - 1) < 1e-3) > 0.2))


def _frame_names(folder: Path, chosen: str | None) -> list[str]:
    """The one series of magnetisation files, in the order of their numbers."""
    series = collections.defaultdict(list)
    for path in sorted(folder.iterdir()):
        name = path.name.lower()
        wanted = name not in _INPUTS and not name.startswith(".") and path.match(chosen or "*")
        if wanted and name.endswith((".ovf", ".omf")):
            series[re.sub(rf"{_TIME_IN_NAME}|(-\d+-)?\d+$", "#", path.stem).lower()].append(path.name)
    known = {
        stem: names
        for stem, names in series.items()
        if _MAGNETIZATION.fullmatch(stem) or _holds_magnetization(folder / names[0])
    } or series
    known = {stem: names for stem, names in known.items() if "mindriver" not in stem} or known
    long = {stem: names for stem, names in known.items() if len(names) > 1} or known
    # mumax3's m and m_full, like OOMMF's Spin and Magnetization, are one run. The second of each pair holds Ms too.
    runs = {re.sub(r"_?full_?|magneti[sz]ation|spin", "", stem) for stem in long}
    if len(runs) > 1:
        example = long[min(long)][0].rpartition(".")[0].rstrip("0123456789-")
        raise DDTEAError(
            f"{folder} holds several series of snapshots: {', '.join(sorted(long))}. "
            f"Pick one with a pattern, such as --series '{example}[0-9]*' (series= in Python)."
        )
    return sorted(long[max(long, key=lambda stem: (len(long[stem]), len(stem)))], key=_numbers_in) if long else []


def _table(folder: Path, frames: list[str]) -> SolverTable | None:
    texts = [p for p in sorted(folder.iterdir()) if p.suffix.lower() in (".odt", ".txt", ".tsv", ".dat")]
    paths = [p for p in texts if p.is_file() and is_solver_table(p)]
    paths = [p for p in paths if frames[0].startswith(f"{p.stem}-") or p.name == "table.txt"] or paths
    if len(paths) > 1:
        raise DDTEAError(
            f"{folder} holds several tables: {', '.join(p.name for p in paths)}. Keep the one of this run."
        )
    return table if paths and (table := read_solver_table(paths[0])).times is not None else None


def _stage(folder: Path, start: float, series: str | None, number: int | None) -> Stage | None:
    if not (frames := _frame_names(folder, series)):
        return None
    table = _table(folder, frames)
    times = np.array([read_ovf_header(folder / name).time for name in frames], float)
    if not np.any(times > 0) and np.isfinite(named := [_time_in(name) for name in frames]).all():
        times = np.array(named)
    elif not np.any(times > 0) and table is not None and len((latest := latest_rows(table)).values) == len(frames):
        times = np.asarray(latest.times)  # the files have no clock, but the table has a row for each
    return chosen_stage(Stage(folder, frames, times, table, start), number)


def _has_clock(drive: Path) -> bool:
    """Ubermag names each drive's driver. Minimisations that go through mumax3 stamp their frames with a time."""
    try:
        return bool(json.loads(read_text(drive / "info.json"))["driver"] == "TimeDriver")
    except (DDTEAError, ValueError, KeyError, TypeError):
        return True


def find_stages(folder: Path, name: Path, series: str | None = None, stage: int | None = None) -> list[Stage]:
    """The folder's own frames, or those of its Ubermag drives on one clock. Minimisations are passed over."""
    if (folder / ".zgroup").exists() or (folder / "zarr.json").exists():
        return [zarr_stage(folder, series, stage)]
    subfolders = [path for path in folder.iterdir() if path.is_dir() and not path.name.startswith((".", "__"))]
    drives = sorted(
        (path for path in subfolders if re.fullmatch(r"drive-\d+", path.name)), key=lambda p: _numbers_in(p.name)
    )
    stages: list[Stage] = []
    end = 0.0
    for place in filter(_has_clock, drives or [folder]):
        by_ubermag = drives or (place / "info.json").exists()
        outputs = (out for out in place.glob("*.out") if by_ubermag and out.is_dir())  # its calls of mumax3
        if found := _stage(next(outputs, place), end, series, stage):
            stages.append(found)
            end += max(found.times[-1], np.asarray(found.table.times)[-1] if found.table else 0.0)
    if stages:
        return stages
    if len(subfolders) == 1 and not drives:
        return find_stages(subfolders[0], name, series, stage)
    raise DDTEAError(
        f"{name} holds no magnetisation snapshots (.ovf or .omf) with a simulation time"
        + (f" that match {series!r}" if series else "")
        + ". Give the output folder of one time-dependent simulation."
    )
