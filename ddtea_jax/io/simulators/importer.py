"""Other simulators' output as a run."""

from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from ...devices.device import Device
from ...drives.drive import DriveLike, as_drive
from ...drives.inputs import INPUTS, Inputs, scaled
from ...micromagnetics.backend import Frames
from ...micromagnetics.llg import LLG
from ...micromagnetics.recorder import Chunk, Recorder, join_chunks
from ...micromagnetics.run import SNAPSHOT_SPACING, Run
from ...support.errors import require, require_kind, warn
from ...support.progress import progress_bar
from ...support.provenance import stamp
from ...textures.texture import Texture
from ...textures.vortex import Vortex
from ..files import PathLike, replacing, require_free
from ..native.checkpoints import RunWriter
from ..native.runfile import Header, load_run
from .archives import unpacked
from .folders import find_stages
from .forcing import (
    ZEEMAN_ENERGY,
    at_frames,
    forcing_of,
    has_unknown_field,
    tabled_temperature,
    warn_of_other_torques,
    with_logged_settings,
)
from .geometry import Cutout, find_magnet, with_shape_of
from .stages import Stage, covers

_TOTAL_ENERGY = ("total[ _]energy", "e_?tot(al)?", "energy_total")
_MAX_TABLE_GAP = 1e-9  # s; over a longer one an interpolated energy is worse than a computed one


def import_run(
    folder: PathLike,
    device: Device,
    *,
    drive: DriveLike | None = None,
    temperature: float = 0.0,
    series: str | None = None,
    stage: int | None = None,
    snapshot_spacing: float | None = SNAPSHOT_SPACING,
    path: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
    texture: Texture | None = None,
) -> Run:
    """Read the output of mumax3, amumax, mumax+, OOMMF or Ubermag, from a folder or an archive of one.

    The run's table has a row for each snapshot file. With `path` it streams to HDF5, in memory that does not
    grow with the number of files.

    Args:
        drive: the current density in A/m², a waveform or a `Drive`. Without it, the simulator's table must have it.
        temperature: the simulation's, in K, if its table does not say.
        series: a pattern of file names such as "free*", where the folder holds several series.
        stage: which stretch to take, from 1, where the simulator's clock was set back.
        texture: what to track; by default a vortex.
    """
    require_kind("device", device, Device)
    require("temperature", temperature, "in kelvin, and not negative", lambda kelvin: kelvin >= 0)
    source = Path(folder)
    target = None if path is None else require_free(path, overwrite)
    with unpacked(source) as place:
        stages = find_stages(place, source, series, stage)
        first = stages[0].folder / stages[0].frames[0]
        cutout = find_magnet(stages[0].read(first), f"{source} ({first.name})", device)
        device = with_logged_settings(with_shape_of(cutout.grid, device), stages[0])
        forcings = [forcing_of(part, None if drive is None else as_drive(drive), cutout, device) for part in stages]
        provenance = stamp() | {
            "source": "import",
            "folder": source.resolve().name,
            "snapshot_spacing": snapshot_spacing,
            "temperature": float(temperature) or tabled_temperature(stages),
            "unknown_field": any(has_unknown_field(*pair, device) for pair in zip(stages, forcings, strict=True)),
        }
        for part, forcing in zip(stages, forcings, strict=True):
            warn_of_other_torques(part, forcing, len(cutout.grid.mask))
        header = Header(device, cutout.grid, provenance, texture or Vortex())
        chunks = _record(stages, cutout, header, _completed(forcings, device), snapshot_spacing, progress)
        if target is None:
            return Run(header.device, header.grid, *join_chunks(list(chunks)), "imported", provenance, header.texture)
        with replacing(target) as scratch:
            writer = RunWriter(scratch, header)
            for chunk in chunks:
                writer.checkpoint(chunk, {}, "imported")
            writer.merge()
    return load_run(target)


def _completed(forcings: list[Inputs], device: Device) -> list[Inputs]:
    """Each with all the inputs that any has."""
    names = {name for forcing in forcings for name in forcing}
    return [{name: np.full_like(own["J"], INPUTS[name].own(device)) for name in names} | own for own in forcings]


def _tabled_energies(stage: Stage) -> tuple[np.ndarray, np.ndarray | None] | None:
    """The total and the Zeeman energy at the frames, if the table has rows around every one."""
    if not stage.table or not (total := stage.table.find(*_TOTAL_ENERGY)):
        return None
    if np.diff(np.asarray(stage.table.times)).max(initial=0) > _MAX_TABLE_GAP or not covers(stage.table, stage.times):
        return None
    zeeman = [at_frames(stage, stage.table, column) for column in stage.table.find(*ZEEMAN_ENERGY)]
    return at_frames(stage, stage.table, total[0]), np.sum(zeeman, axis=0) if zeeman else None


@jax.jit
def _energies(llg: LLG, m: jax.Array, forcing: Inputs) -> jax.Array:
    flat = llg.layout.flatten(m)
    return llg.energies(flat, llg.demag_field(flat), forcing)


def _record(
    stages: list[Stage], cutout: Cutout, header: Header, forcings: list[Inputs], spacing: float | None, show: bool
) -> Iterator[Chunk]:
    """The frames as chunks. Energies are computed from every snapshot, and the table's take their place."""
    device = header.device
    llg, recorder = LLG(device, cutout.grid, forcings[0]), Recorder(device, cutout.grid, header.texture, spacing)
    tabled = [_tabled_energies(stage) for stage in stages]
    block = int(np.clip(2**19 // cutout.grid.mask.size, 1, 200))
    mismatch = []
    latest = -np.inf
    with progress_bar("Importing", sum(len(stage.frames) for stage in stages), show) as update:
        for stage, energies, forcing in zip(stages, tabled, forcings, strict=True):
            times = stage.start + stage.times
            for first in range(int(times[0] <= latest), len(times), block):  # a stage can repeat the last one's end
                rows = slice(first, first + block)
                m = np.stack(
                    [cutout.cut(stage.read(path), path) for path in map(stage.folder.joinpath, stage.frames[rows])]
                )
                inputs = {name: values[rows] for name, values in forcing.items()}
                pushed = scaled(inputs, device).items()
                computed = np.array(
                    [_energies(llg, own, {n: u[k] for n, u in pushed}) for k, own in enumerate(m)], float
                )
                chunk = recorder.record(times[rows], inputs, Frames(m, computed * llg.energy_unit))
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
            "simulation had other energy terms, such as DMI."
        )
