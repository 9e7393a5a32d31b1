"""Other simulators' output as a run."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..devices.device import Device
from ..drives.drive import Drive, as_drive, sample_drive
from ..micromagnetics.backend import Frames
from ..micromagnetics.llg import LLG
from ..micromagnetics.recorder import Chunk, Recorder, join_chunks
from ..micromagnetics.run import SNAPSHOT_SPACING, Run
from ..support.errors import DDTEAError, require_kind, warn
from ..support.progress import progress_bar
from ..support.provenance import stamp
from .checkpoints import RunWriter
from .files import PathLike, replacing, require_free
from .folders import Stage, find_stages, unpacked
from .geometry import Cutout, find_magnet
from .ovf import read_ovf
from .runfile import Header, load_run
from .tables import SolverTable

_CURRENT = ("average j", "jz|j_z|jcur_?z", "j|jcur|current[ _]density")
_TOTAL_ENERGY = ("total[ _]energy", "e_?tot(al)?", "energy_total")
_ZEEMAN_ENERGY = (".*zeeman.*energy|e_?zeeman",)
_MAX_TABLE_GAP = 1e-9  # s; over a longer one an interpolated energy is worse than a computed one


def import_run(
    folder: PathLike,
    device: Device,
    *,
    drive: Any = None,
    snapshot_spacing: float | None = SNAPSHOT_SPACING,
    path: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Run:
    """Read the output of mumax3, mumax+, OOMMF or Ubermag, from a folder or an archive of one.

    The run's table has a row for each snapshot file. With `path` it streams to HDF5, in memory that does not
    grow with the number of files.

    Args:
        drive: the current density in A/m², a waveform or a `Drive`. Without it, the simulator's table must have it.
    """
    require_kind("device", device, Device)
    source = Path(folder)
    target = None if path is None else require_free(path, overwrite)
    with unpacked(source) as place:
        stages = find_stages(place, source)
        first = stages[0].folder / stages[0].frames[0]
        cutout = find_magnet(read_ovf(first), f"{source} ({first.name})", device)
        provenance = stamp() | {
            "source": "import",
            "folder": source.resolve().name,
            "snapshot_spacing": snapshot_spacing,
        }
        header = Header(device.replace(cells=cutout.grid.cells), cutout.grid, provenance)
        chunks = _record(
            stages, cutout, header.device, None if drive is None else as_drive(drive), snapshot_spacing, progress
        )
        if target is None:
            return Run(header.device, header.grid, *join_chunks(list(chunks)), "imported", provenance)
        with replacing(target) as scratch:
            writer = RunWriter(scratch, header)
            for chunk in chunks:
                writer.checkpoint(chunk, {}, "imported")
            writer.merge()
    return load_run(target)


def _at_frames(stage: Stage, table: SolverTable, column: int) -> np.ndarray:
    return np.interp(stage.times, np.asarray(table.times), table.values[:, column])


def _forcing(stage: Stage, drive: Drive | None, fill: float) -> np.ndarray:
    """J, Bx, By and Bz at the frames: as the user gave them, or else from the table."""
    table = stage.table
    forcing = sample_drive(drive or Drive(), stage.start + stage.times)
    columns = table.find(*_CURRENT) if table else []
    if table and columns:
        tabled = _at_frames(stage, table, columns[0])
        # OOMMF averages J over its whole box, and does not say whether the current flowed outside the magnet.
        diluted = table.names[columns[0]].lower().endswith("average j") and fill < 1
        readings = [tabled / fill, tabled] if diluted else [tabled]
        if drive is None:
            forcing[:, 0] = readings[0]
            if len(readings) > 1:
                warn(
                    "OOMMF's table averages the current over the whole box. "
                    "It is taken to have flowed in the magnet alone, "
                    f"which gives {readings[0][0]:.4g} A/m² at the start. "
                    f"If it was {tabled[0]:.4g} A/m², give the current yourself."
                )
        elif all(np.mean(np.abs(reading - forcing[:, 0])) > 0.01 * np.mean(np.abs(reading)) for reading in readings):
            warn(
                f"The table in {stage.folder.name} has a mean current density of {readings[0].mean():.4g} A/m², but "
                f"the given drive differs from it, with {forcing[:, 0].mean():.4g} A/m². The given one is used."
            )
    elif drive is None:
        raise DDTEAError(
            f"No table in {stage.folder.name} has the current. Give current_density or a file under [drive] in the "
            "configuration, or pass --drive (drive= in Python)."
        )
    for index, axis in enumerate("xyz", 1):
        if table and (found := table.find(f"b_?ext{axis}", f"b{axis}")) and not forcing[:, index].any():
            field = _at_frames(stage, table, found[0]) * (1e-3 if table.units[found[0]] == "mT" else 1)
            forcing[:, index] = np.where(np.abs(field) > 1e-6, field, 0)  # the Oersted field averages to rounding noise
    return forcing


def _tabled_energies(stage: Stage) -> tuple[np.ndarray, np.ndarray | None] | None:
    """The total and the Zeeman energy at the frames, if the table has rows around every one."""
    if not stage.table or not (total := stage.table.find(*_TOTAL_ENERGY)):
        return None
    t = np.asarray(stage.table.times)
    gap = np.diff(t).max(initial=0)
    if gap > _MAX_TABLE_GAP or stage.times[0] < t[0] - gap or stage.times[-1] > t[-1] + gap:
        return None
    zeeman = [_at_frames(stage, stage.table, column) for column in stage.table.find(*_ZEEMAN_ENERGY)]
    return _at_frames(stage, stage.table, total[0]), np.sum(zeeman, axis=0) if zeeman else None


@jax.jit
def _energies(llg: LLG, m: jax.Array, forcing: jax.Array) -> jax.Array:
    flat = llg.flatten(m)
    return llg.energies(flat, llg.demag_field(flat), forcing)


def _record(
    stages: list[Stage], cutout: Cutout, device: Device, drive: Drive | None, spacing: float | None, show: bool
) -> Iterator[Chunk]:
    """The frames as chunks. Energies are computed from every snapshot, and the table's take their place."""
    llg = LLG(device, cutout.grid)
    recorder = Recorder(cutout.grid, spacing)
    tabled = [_tabled_energies(stage) for stage in stages]
    block = int(np.clip(2**19 // cutout.grid.mask.size, 1, 200))
    mismatch = []
    latest = -np.inf
    with progress_bar("Importing", sum(len(stage.frames) for stage in stages), show) as update:
        for stage, energies in zip(stages, tabled, strict=True):
            forcing = _forcing(stage, drive, float(cutout.occupied.mean()))
            times = stage.start + stage.times
            for first in range(int(times[0] <= latest), len(times), block):  # a stage can repeat the last one's end
                rows = slice(first, first + block)
                m = np.stack([cutout.read(stage.folder / name) for name in stage.frames[rows]])
                computed = np.array(
                    [_energies(llg, *pair) for pair in zip(m, forcing[rows].astype(np.float32), strict=True)], float
                )
                chunk = recorder.record(times[rows], forcing[rows], Frames(m, computed * llg.energy_unit))
                if energies and all(tabled):
                    total, zeeman = energies
                    scale = chunk.table["E_exchange"] + chunk.table["E_demag"]
                    mismatch.append(np.median(np.abs(total[rows] - chunk.table["E_total"]) / scale))
                    chunk.table["E_total"] = total[rows]
                    if zeeman is not None:
                        chunk.table["E_zeeman"] = zeeman[rows]
                update(recorder.rows)
                yield chunk
            latest = times[-1]
    if mismatch and np.median(mismatch) > 0.01:
        warn(
            f"The table's total energy differs by {np.median(mismatch):.0%} from what the configuration gives for the "
            "same snapshots. Check exchange_stiffness, saturation_magnetization and oersted, or whether the "
            "simulation had other energy terms."
        )
