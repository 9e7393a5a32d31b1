"""Finding the frames and the table in a simulator's output folder."""

import collections
import contextlib
import re
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..support.errors import DDTEAError
from .ovf import read_ovf_header
from .tables import SolverTable, is_solver_table, read_solver_table

_MAGNETIZATION = re.compile(r"m_?(full)?_?#|.*(magneti[sz]ation|-spin-).*")
_INPUTS = ("m0.omf", "m0.ovf")  # Ubermag's


class Stage(NamedTuple):
    """One simulator call. Its clock reads zero at `start`, in s."""

    folder: Path
    frames: list[str]
    times: np.ndarray
    table: SolverTable | None
    start: float


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith((".tar", ".tar.gz", ".tgz", ".tar.xz", ".tar.bz2", ".zip"))


@contextlib.contextmanager
def unpacked(source: Path) -> Iterator[Path]:
    """A folder as it is, or an archive in a temporary one."""
    if source.is_dir():
        yield source
        return
    if not source.exists():
        raise DDTEAError(f"{source}: no such folder.")
    with tempfile.TemporaryDirectory() as scratch:

        def require_room(size: int) -> None:
            if size > shutil.disk_usage(scratch).free:
                raise DDTEAError(
                    f"{source} does not fit in the temporary folder. Unpack it yourself, and import the folder."
                )

        try:
            if tarfile.is_tarfile(source):
                with tarfile.open(source) as tar:
                    for member in tar:
                        if member.isfile():
                            require_room(member.size)
                            tar.extract(member, scratch, filter="data")
            elif zipfile.is_zipfile(source):
                with zipfile.ZipFile(source) as archive:
                    require_room(sum(entry.file_size for entry in archive.infolist()))
                    archive.extractall(scratch)
            else:
                raise DDTEAError(
                    f"{source} is neither a folder nor a tar or zip archive. Give the folder that holds the snapshots."
                )
        except (tarfile.TarError, zipfile.BadZipFile, EOFError, zlib.error) as error:
            raise DDTEAError(f"{source} is truncated or damaged ({error}).") from None
        yield Path(scratch)


def _numbers_in(name: str) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", name)]


def _frame_names(folder: Path) -> list[str]:
    """The one series of magnetisation files, in the order of their numbers."""
    series = collections.defaultdict(list)
    for path in folder.iterdir():
        name = path.name.lower()
        if name.endswith((".ovf", ".omf")) and name not in _INPUTS and not name.startswith("."):
            series[re.sub(r"(-\d+-)?\d+$", "#", path.stem).lower()].append(path.name)
    known = {stem: names for stem, names in series.items() if _MAGNETIZATION.fullmatch(stem)} or series
    known = {stem: names for stem, names in known.items() if "mindriver" not in stem} or known
    long = {stem: names for stem, names in known.items() if len(names) > 1} or known
    # mumax3's m and m_full, like OOMMF's Spin and Magnetization, are one run. The second of each pair holds Ms too.
    runs = {re.sub(r"_?full_?|magneti[sz]ation|spin", "", stem) for stem in long}
    if len(runs) > 1:
        raise DDTEAError(
            f"{folder} holds several series of snapshots: {', '.join(sorted(long))}. "
            "Put each run in a folder of its own."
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
    if not paths or (table := read_solver_table(paths[0])).times is None:
        return None
    # A simulator that is run again appends to its old table, and overwrites its old snapshots.
    restarts = np.flatnonzero(np.diff(table.times) < 0)
    return table._replace(values=table.values[restarts[-1] + 1 :]) if len(restarts) else table


def _stage(folder: Path, start: float) -> Stage | None:
    if not (frames := _frame_names(folder)):
        return None
    table = _table(folder, frames)
    times = np.array([read_ovf_header(folder / name).time for name in frames], float)
    if not np.any(times > 0) and table is not None and len(table.values) == len(frames):
        times = np.asarray(table.times)  # the files have no clock, but the table has a row for each
    timed = np.flatnonzero(np.isfinite(times))
    if (back := np.diff(times[timed]) < 0).any():
        before, after = timed[np.argmax(back) :][:2]
        raise DDTEAError(
            f"{folder / frames[after]}: time goes back from {times[before]:g} to {times[after]:g} s. "
            "The folder mixes two runs; remove the older one's files."
        )
    keep = timed[np.append(np.diff(times[timed]) > 0, True)] if len(timed) else timed
    return Stage(folder, [frames[i] for i in keep], times[keep], table, start) if len(keep) else None


def find_stages(folder: Path, name: Path) -> list[Stage]:
    """The folder's own frames, or those of its Ubermag drives on one clock. Minimisations are passed over."""
    subfolders = [path for path in folder.iterdir() if path.is_dir() and not path.name.startswith((".", "__"))]
    drives = sorted(
        (path for path in subfolders if re.fullmatch(r"drive-\d+", path.name)), key=lambda p: _numbers_in(p.name)
    )
    stages: list[Stage] = []
    end = 0.0
    for place in drives or [folder]:
        outputs = (out for out in place.glob("*.out") if drives and out.is_dir())  # Ubermag's calls of mumax3
        if stage := _stage(place, end) or _stage(next(outputs, place), end):
            stages.append(stage)
            end += max(stage.times[-1], stage.table.times[-1] if stage.table else 0.0)  # type: ignore[index]
    if stages:
        return stages
    if len(subfolders) == 1 and not drives:
        return find_stages(subfolders[0], name)
    raise DDTEAError(
        f"{name} holds no magnetisation snapshots (.ovf or .omf) with a simulation time. "
        "Give the output folder of one time-dependent simulation."
    )
