"""Other simulators' output as a run."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from ...devices.device import Device
from ...drives.drive import DriveLike, as_drive
from ...drives.inputs import INPUTS, Inputs, scaled
from ...micromagnetics.backend import Frames
from ...micromagnetics.energy import TERMS
from ...micromagnetics.llg import LLG
from ...micromagnetics.recorder import Chunk, Recorder, join_chunks
from ...micromagnetics.run import SNAPSHOT_SPACING, Run
from ...support.errors import DDTEAError, require, require_kind, warn
from ...support.progress import progress_bar
from ...support.provenance import stamp
from ...textures.catalogue import why_untrackable
from ...textures.census import in_words, perpendicular_textures, textures_in
from ...textures.skyrmion import Skyrmion
from ...textures.texture import Texture
from ...textures.vortex import Vortex
from ..files import PathLike, replacing, require_free
from ..native.checkpoints import RunWriter
from ..native.runfile import Header, load_run
from .archives import unpacked
from .energies import energy_doubt, tabled_energies
from .folders import find_stages
from .forcing import (
    forcing_of,
    has_unknown_field,
    tabled_temperature,
    warn_of_a_sparse_table,
    warn_of_an_unknown_current,
)
from .geometry import Cutout, find_magnet, with_shape_of
from .periodic import PeriodicBox
from .physics import parameter_mismatches, script_in, temperature_of, unmodelled_terms, with_the_scripts_settings
from .scripts import Script
from .stages import Stage
from .windows import MovingWindow, moving_window

_INSPECTED = 9  # frames of a stage, whose energies are compared with the table's


class _Part(NamedTuple):
    """A stage, with all that is known of it at its frames."""

    stage: Stage
    script: Script
    forcing: Inputs
    energies: dict[str, np.ndarray]
    window: MovingWindow | None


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
    grow with the number of files. The script's log is compared with the device, and a warning names each difference.

    Args:
        drive: the current density in A/m², a waveform or a `Drive`. Without it, the simulator's table must have it.
        temperature: the simulation's, in K, if neither its table nor its script says.
        series: a pattern of file names such as "free*", where the folder holds several series.
        stage: which one to take, from 1, where the simulator's clock was set back.
        texture: what to track; by default a vortex.
    """
    require_kind("device", device, Device)
    require("temperature", temperature, "in kelvin, and not negative", lambda kelvin: kelvin >= 0)
    source, texture = Path(folder), texture or Vortex()
    target = None if path is None else require_free(path, overwrite)
    with unpacked(source) as place:
        stages = find_stages(place, source, series, stage)
        first = stages[0].folder / stages[0].frames[0]
        cutout = find_magnet(stages[0].read(first), f"{source} ({first.name})", device)
        scripts = [script_in(one.folder, one.table) for one in stages]
        device = with_the_scripts_settings(with_shape_of(cutout.grid, device), scripts[0])
        box = PeriodicBox(scripts[0], cutout, [one.name for one in texture.coordinates])
        ends = [box.centred(_frames(stages[k], [k], cutout)[0]) for k in (0, -1)]
        if all(reasons := [why_untrackable(texture, m, cutout.grid) for m in ends]):
            raise DDTEAError(f"{source} holds {reasons[0]}.")

        parts = _parts(stages, scripts, drive, cutout, device)
        caveats = _caveats(parts, cutout, device)
        for sentence in caveats:
            warn(sentence)
        is_moving = bool(box.axes) or any(part.window for part in parts)
        provenance = stamp() | {
            "source": "import",
            "folder": source.resolve().name,
            "snapshot_spacing": None if is_moving else snapshot_spacing,  # they would not lie where x and y say
            "temperature": float(temperature) or tabled_temperature(stages) or max(map(temperature_of, scripts)),
            "unknown_field": any(has_unknown_field(part.stage, part.forcing, device) for part in parts),
            "moving_window": is_moving,
            "differences": caveats,
        }
        header = Header(device, cutout.grid, provenance, texture)
        chunks = _with_a_word_on_gaps(_record(parts, cutout, header, box, progress), ends[0], header)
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
    return [
        {name: np.full_like(inputs["J"], INPUTS[name].undriven_value(device)) for name in names} | inputs
        for inputs in forcings
    ]


def _frames(stage: Stage, rows: Iterable[int], cutout: Cutout) -> np.ndarray:
    paths = (stage.folder / stage.frames[row] for row in rows)
    return np.stack([cutout.cut(stage.read(path), path) for path in paths])


def _parts(
    stages: list[Stage], scripts: list[Script], drive: DriveLike | None, cutout: Cutout, device: Device
) -> list[_Part]:
    given = None if drive is None else as_drive(drive)
    forcings = [forcing_of(*pair, given, cutout, device) for pair in zip(stages, scripts, strict=True)]
    energies = [tabled_energies(stage, device, cutout.grid) for stage in stages]
    parts = []
    for stage, script, forcing, tabled in zip(stages, scripts, _completed(forcings, device), energies, strict=True):
        warn_of_an_unknown_current(stage, forcing)
        last = perpendicular_textures(_frames(stage, [-1], cutout)[0], cutout.grid)
        window = moving_window(stage, script, cutout, last)
        warn_of_a_sparse_table(stage, script, window is not None)
        parts.append(_Part(stage, script, forcing, tabled if all(energies) else {}, window))
    return parts


@jax.jit
def _energies_of_one(llg: LLG, m: jax.Array, forcing: Inputs) -> jax.Array:
    flat = llg.layout.flatten(m)
    return llg.energies(flat, llg.demag_field(flat), forcing)


def _energies(llg: LLG, m: np.ndarray, inputs: Inputs, device: Device) -> np.ndarray:
    """In J, with a row for each frame and a column for each term."""
    acting = scaled(inputs, device).items()
    rows = [_energies_of_one(llg, one, {name: values[k] for name, values in acting}) for k, one in enumerate(m)]
    return np.array(rows, float) * llg.energy_unit


def _caveats(parts: list[_Part], cutout: Cutout, device: Device) -> list[str]:
    """How the simulation differs from the device: by its script, or else by the energies of its longest stage."""
    unlike, sentences = [], []
    for part in parts:
        script = part.script._replace(window=part.script.window or ("by its table" if part.window else None))
        unlike += parameter_mismatches(script, device, part.forcing)
        sentences += unmodelled_terms(script, device, part.forcing, len(cutout.grid.mask))
    stage, script, forcing, tabled, _ = max(parts, key=lambda part: len(part.stage.frames))
    if any(script.periodic) or script.other_physics or unlike:  # which explain any other energy
        return list(dict.fromkeys(unlike + sentences))

    rows = np.unique(np.linspace(0, len(stage.frames) - 1, _INSPECTED).astype(int))
    inputs = {name: values[rows] for name, values in forcing.items()}
    energies = _energies(LLG(device, cutout.grid, forcing), _frames(stage, rows, cutout), inputs, device)
    computed = {f"E_{name}": values for name, values in zip(TERMS, energies.T, strict=True)}
    doubt = energy_doubt(
        computed | {"E_total": energies.sum(axis=1)}, tabled["E_total"][rows] if tabled else None, device
    )
    return list(dict.fromkeys(filter(None, [*sentences, doubt])))


def _record(parts: list[_Part], cutout: Cutout, header: Header, box: PeriodicBox, show: bool) -> Iterator[Chunk]:
    """The frames as chunks. Energies are computed from every snapshot, and the table's take their place."""
    device, grid = header.device, cutout.grid
    llg = LLG(device, grid, parts[0].forcing)
    recorder = Recorder(device, grid, header.texture, header.provenance["snapshot_spacing"])
    block = int(np.clip(2**19 // grid.mask.size, 1, 200))
    latest = -np.inf
    with progress_bar("Importing", sum(len(part.stage.frames) for part in parts), show) as update:
        for stage, _, forcing, tabled, window in parts:
            times = stage.start + stage.times
            for first in range(int(times[0] <= latest), len(times), block):  # a stage can repeat the last one's end
                rows = np.arange(first, min(first + block, len(times)))
                m, inputs = _frames(stage, rows, cutout), {name: values[rows] for name, values in forcing.items()}
                rolled = np.array([box.follow(one) for one in m])
                m = np.stack([box.centred(one) for one in m])
                chunk = recorder.record(times[rows], inputs, Frames(m, _energies(llg, m, inputs, device)))
                chunk.table.update({name: values[rows] for name, values in tabled.items()})
                for axis, name in enumerate("xy"):
                    if name in chunk.table:
                        place = chunk.table[name] + rolled[:, axis]
                        chunk.table[name] = place + (
                            window.shift_at(axis, stage.times[rows], place, grid) if window else 0
                        )
                update(recorder.rows)
                yield chunk
            latest = times[-1]


def _with_a_word_on_gaps(chunks: Iterator[Chunk], first: np.ndarray, header: Header) -> Iterator[Chunk]:
    """A warning if no frame has the texture though the `first` has another, or if it leaves and comes back."""
    texture, polarities = header.texture, []
    for chunk in chunks:
        polarities.append(chunk.table["polarity"])
        yield chunk
    signs = np.concatenate(polarities)
    found = np.flatnonzero(signs)
    if not found.size and (others := textures_in(first, header.grid)):
        warn(
            f"No frame holds a {texture.name} that can be tracked. The first holds {in_words(others)}. The "
            "configuration names the texture by [vortex], [skyrmion] or [wall]."
        )
    elif isinstance(texture, Skyrmion) and np.any(np.diff(found) > 1):
        warn(
            "The skyrmion is missing in some frames and then comes back, so its track ends at the first gap. If the "
            "box is periodic, keep the script's log in the folder."
        )
