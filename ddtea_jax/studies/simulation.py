"""`simulate`: it joins a solver, the recorder and a run's file."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import cast

import numpy as np

from ..devices.device import Device
from ..devices.grid import Grid, Magnetization
from ..devices.symmetry import is_axial
from ..devices.torques import is_uniformly_driven
from ..drives.drive import Drive, DriveLike, as_drive, sample_drive
from ..drives.extremes import checked_for_the_solver
from ..drives.inputs import acting
from ..drives.waveforms import Constant
from ..dynamics.start import DEFAULT_S0
from ..extraction.training import ring_down
from ..io.files import PathLike, require_free
from ..io.native.checkpoints import RunWriter, sole_writer, stream
from ..io.native.runfile import Header, load_run, read_run
from ..io.simulators.ovf import read_ovf
from ..micromagnetics import protocols
from ..micromagnetics.backend import SAMPLE_INTERVAL, Backend, SolverState
from ..micromagnetics.initial import displaced_vortex, first_state
from ..micromagnetics.jax_backend import JaxBackend
from ..micromagnetics.memory import require_room
from ..micromagnetics.mumaxplus_backend import MumaxPlusBackend, require_mumaxplus
from ..micromagnetics.protocols import is_sweepable
from ..micromagnetics.recorder import Chunk, Recorder, join_chunks, record_solver
from ..micromagnetics.run import SNAPSHOT_SPACING, Run
from ..support.batching import batch_shape
from ..support.errors import DDTEAError, require, require_choice, require_duration, require_kind, warn
from ..support.progress import progress_bar
from ..support.provenance import stamp
from ..textures.texture import Texture, chosen_signs
from ..textures.tracking import CoreStatus, track_core
from ..textures.vortex import Vortex

BACKENDS: dict[str, Callable[..., Backend]] = {"jax": JaxBackend, "mumaxplus": MumaxPlusBackend}


def simulate(
    device: Device,
    drive: DriveLike | str = "sweep",
    *,
    duration: float | None = None,
    polarity: int = 1,
    chirality: int = -1,
    s0: float = DEFAULT_S0,
    initial: Magnetization | PathLike | None = None,
    temperature: float = 0.0,
    seed: int = 0,
    backend: str = "jax",
    snapshot_spacing: float | None = SNAPSHOT_SPACING,
    path: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_interval: float = 10.0,
    progress: bool = True,
    texture: Texture | None = None,
    reversal: bool = False,
) -> Run:
    """Run micromagnetics until `duration`, or until the texture is lost, or until 2 ns after it reverses.

    Args:
        drive: a training protocol ("sweep", or the paper's "ramp"), a current density in A/m², a waveform
            or a `Drive`. Where no gentle current can sweep the orbits, "sweep" is a ring-down under another damping.
        duration: in s. A protocol and a constant current choose their own.
        polarity, chirality, s0: the relaxed texture that the run starts from, at (s0 R, 0) if it gyrates. A sweep
            counts s0 from where the core rests, and starts further out if the mesh would pin it there.
        initial: an OVF file or an array (3, nz, ny, nx) to start from instead, as it is.
        temperature, seed: Brown's thermal field, in K.
        backend: "jax", or "mumaxplus" on an NVIDIA GPU.
        snapshot_spacing: one snapshot is kept in each square of core position this wide, in m. None keeps none.
        path: an HDF5 file to stream to. It gets a checkpoint every `checkpoint_interval` seconds of wall time.
        resume: go on from the last checkpoint in `path`, if that exists.
        texture: what to start from and to track; by default a `Vortex`.
        reversal: go on through any number of reversals. The table then has the changing polarity.

    Returns:
        The `Run`, with a table row every 10 ps.

    Example:
        >>> print(dd.simulate(dd.Device.permalloy_disc(), -1e11, duration=1e-9).status)
        completed
    """
    require_kind("device", device, Device)
    require_choice("back end", backend, BACKENDS)
    require_kind("texture", texture := texture or Vortex(), Texture)
    require_room(device)
    texture.require_fits(device)
    chosen_signs(texture, polarity, chirality)
    require("s0", s0, "a fraction of the radius from 0 to 0.85", lambda s: (s >= 0) & (s <= 0.85))
    if s0 not in (0, DEFAULT_S0) and (initial is not None or not texture.gyrates):
        cause = f"a {texture.name} starts at rest" if initial is None else "the run starts from `initial`"
        warn(f"s0 has no effect, because {cause}. Leave it out.")
    require("temperature", temperature, "in K and not negative", lambda t: t >= 0)
    require("checkpoint_interval", checkpoint_interval, "in seconds and not negative", lambda t: t >= 0)
    if snapshot_spacing is not None:
        require(
            "snapshot_spacing", snapshot_spacing, "in metres (2 nm is 2e-9)", lambda d: (d > 0) & (d < device.radius)
        )
    if resume and (path is None or overwrite):
        raise DDTEAError("To resume, give the run's path, and do not ask to overwrite it.")
    if backend == "mumaxplus":
        require_mumaxplus()

    protocol = drive if isinstance(drive, str) else None
    m, initial_name = (None, "relaxed") if initial is None else _initial_state(initial, device)
    if m is not None and texture == Vortex():
        if (core := track_core(m, device.grid)).polarity:
            polarity, chirality = int(core.polarity), int(core.chirality)
        elif core.status == CoreStatus.SEVERAL_CORES:
            warn("The initial state holds a second vortex, so no core can be tracked until one is gone.")
    signs = {"polarity": polarity, "chirality": chirality}
    settings = {"temperature": temperature, "seed": seed, "snapshot_spacing": snapshot_spacing, "backend": backend}
    origin = {"source": "simulate", "drive": protocol or "custom", "initial": initial_name}
    provenance = stamp() | settings | origin

    if path is not None:
        if Path(path).is_file() and Path(path).stat().st_size and not (resume or overwrite):
            raise DDTEAError(
                f"{path} exists. Go on with it by --resume, replace it by --overwrite, or choose another name."
            )
        path = require_free(path, overwrite=True)
    sweeping, asked = protocol == "sweep", drive
    if sweeping and not is_sweepable(device, texture):
        provenance |= {"drive": "ring-down", "for_damping": float(device.damping)}
        device, asked, start, usual_duration = ring_down(device, texture, signs)
        sweeping, m, duration = False, start if m is None else m, duration or usual_duration
    drive, samples = _plan(device, texture, asked, duration, polarity, chirality)

    with sole_writer(path) if path else contextlib.nullcontext():
        so_far = None
        if path and resume and path.exists() and path.stat().st_size:
            so_far, state = read_run(path)
            provenance = so_far.provenance
        elif sweeping and samples * SAMPLE_INTERVAL > 10 * protocols.estimated_period(device, polarity):
            provenance["threshold"], s0 = _probe(device, s0, polarity, chirality, backend)
        if sweeping:
            threshold = cast(float | None, provenance.get("threshold"))
            drive, samples = _plan(device, texture, asked, duration, polarity, chirality, threshold)
        header = Header(device, device.grid, provenance, texture)
        if so_far is not None and path:
            _require_same_run(path, so_far, state, device, drive, settings)
        else:
            state = {"m": first_state(device, texture, signs, s0, from_rest=sweeping) if m is None else m}
        solver = BACKENDS[backend](device, header.grid, drive, state, temperature=temperature, seed=seed)
        recorder = Recorder(device, header.grid, texture, snapshot_spacing, so_far)
        recorder.afterwards = math.inf if reversal else recorder.afterwards
        recorder.must_grow = sweeping and duration is None
        resumed, so_far = so_far is not None, None  # lets go of the mapped file, which Windows could not replace
        chunks = _with_progress(record_solver(solver, drive, recorder, samples), texture, samples, progress)
        if path is None:
            whole = join_chunks(list(chunks))
            run = Run(device, header.grid, *whole, recorder.outcome, provenance, texture)
        else:
            stream(chunks, solver, recorder, samples, RunWriter(path, header, resume=resumed), checkpoint_interval)
            run = dataclasses.replace(load_run(path), texture=texture)
    if run.status == "pinned":
        warn("The sweep never freed the core from its pinning. Start further out with s0, or use `derive`.")
    return run


def _probe(device: Device, s0: float, polarity: int, chirality: int, backend: str) -> tuple[float, float]:
    """A sweep's threshold and its start, from three turns on a small orbit."""
    device = device.replace(variations=())  # grains would pass for the mesh's ripple
    estimate, period = (
        protocols.estimated_threshold(device, polarity, chirality),
        protocols.estimated_period(device, polarity),
    )
    start = displaced_vortex(device, 0.3 if is_axial(device) else 0.2, polarity, chirality, from_rest=True)
    duration = math.ceil(3 * period / 0.5e-9) * 0.5e-9
    run = simulate(
        device,
        estimate,
        duration=duration,
        initial=start,
        snapshot_spacing=None,
        polarity=polarity,
        chirality=chirality,
        backend=backend,
        progress=False,
    )
    if np.any(run.table["polarity"] != polarity):
        against = " The bias field opposes this polarity: use the other." * (polarity * device.bias_field[2] < 0)
        raise DDTEAError(f"The vortex does not survive a small orbit: its core reverses, or is lost.{against}")
    threshold, pinned = protocols.read_probe(device, run.table, polarity, chirality)
    if pinned * device.radius > 0.8 * device.exchange_length:
        cell = min(0.7 * device.exchange_length, 0.85 * device.grid.cell_size[0])
        nx, ny = (2 * math.ceil(side / cell / 2) for side in device.size or [2 * device.radius] * 2)
        raise DDTEAError(
            f"Cells of {device.grid.cell_size[0] * 1e9:.3g} nm would pin the core up to s = {pinned:.2g}. "
            f"Use cells = [{nx}, {ny}, {device.cells[2]}]."
        )
    near = abs(threshold / estimate - 1) < 0.1 and is_axial(device)
    return float(estimate) if near else threshold, max(s0, pinned)


def _initial_state(initial: Magnetization | PathLike, device: Device) -> tuple[np.ndarray, str]:
    """Unit vectors on the device's grid, from a file or an array, and the name that the provenance gives them."""
    grid = device.grid
    if not isinstance(initial, str | os.PathLike):
        return _unit_vectors("initial", initial, grid), "array"
    ovf = read_ovf(initial)
    has_as_many_cells = ovf.values.shape[1:] == grid.mask.shape
    if has_as_many_cells and not np.allclose(ovf.cell_size, grid.cell_size, rtol=1e-3, atol=0):
        raise DDTEAError(
            f"{initial} has cells of {ovf.cell_size} m, but the device's are {grid.cell_size} m. "
            "Correct its radius or thickness."
        )
    return _unit_vectors(str(initial), ovf.values, grid), Path(initial).name


def _unit_vectors(name: str, values: Magnetization, grid: Grid) -> np.ndarray:
    m = np.asarray(values, float)
    if m.shape != (3, *grid.mask.shape):
        raise DDTEAError(
            f"{name} has {list(m.shape[:0:-1])} cells (shape {m.shape}), but the device has cells = "
            f"{list(grid.cells)}. Make them equal."
        )
    length = np.linalg.norm(m, axis=0)
    if empty := np.sum(~((length > 0) & np.isfinite(length))[grid.mask]):
        raise DDTEAError(f"{name} has no magnetisation in {empty} cells of the dot. It must cover the whole dot.")
    return np.where(grid.mask, m / np.where(grid.mask, length, 1), 0).astype(np.float32)


def _plan(
    device: Device,
    texture: Texture,
    drive: DriveLike | str,
    duration: float | None,
    polarity: int,
    chirality: int,
    threshold: float | None = None,
) -> tuple[Drive, int]:
    """The checked drive, and the number of samples to run for."""
    if duration is not None:
        require_duration("duration", duration)
    if isinstance(drive, str):
        if texture != Vortex():
            raise DDTEAError(f"The protocol {drive!r} is for a vortex. A {texture.name} is trained by 'sweep'.")
        drive, usual_duration = protocols.training_protocol(drive, device, polarity, chirality, threshold)
        return drive, max(round((duration or usual_duration) / SAMPLE_INTERVAL), 1)
    drive = as_drive(drive)
    if batch_shape(drive):
        raise DDTEAError(f"simulate takes one drive, but got a batch of shape {batch_shape(drive)}. Loop over it.")
    if duration is None and not isinstance(drive.current, Constant):
        raise DDTEAError("A time-dependent drive needs a duration, in seconds.")
    inputs = checked_for_the_solver(drive, (0.0, duration or 0.0))
    currents = inputs["J"]
    by_the_book = texture == Vortex() and is_uniformly_driven(device)
    if duration is None:
        if not by_the_book:
            raise DDTEAError("Give a duration, in seconds.")
        if reason := protocols.why_no_gyration(device, currents, polarity, chirality):
            raise DDTEAError(f"{reason} To simulate this current anyway, give a duration.")
        duration = protocols.growth_time(device, currents[0], polarity, chirality)
    elif by_the_book and acting(inputs, device).keys() == {"J"}:
        with contextlib.suppress(DDTEAError):  # a device that was never meant to oscillate
            if reason := protocols.why_no_gyration(device, currents, polarity, chirality):
                warn(reason)
    return drive, max(round(duration / SAMPLE_INTERVAL), 1)


def _require_same_run(
    path: Path, run: Run, state: SolverState, device: Device, drive: Drive, settings: Mapping[str, object]
) -> None:
    if "m" not in state:
        raise DDTEAError(f"{path} holds no solver state, so it cannot be resumed. Only a streamed simulation can.")
    then = vars(run.device) | run.provenance
    now = {**vars(device), **settings}
    changes = [
        f"{name} was {then.get(name)} and is now {value}" for name, value in now.items() if then.get(name) != value
    ]
    recorded, given = acting(run.table, device), acting(sample_drive(drive, run.t), device)
    if recorded.keys() != given.keys() or not all(
        np.allclose(given[name], values, rtol=1e-6, atol=1e-9 * np.abs(values).max())
        for name, values in recorded.items()
    ):
        changes.append("the drive differs from the recorded one")
    if changes:
        raise DDTEAError(
            f"{path} cannot be resumed with other settings: {'; '.join(changes)}. Restore them, or start a new run."
        )


def _with_progress(chunks: Iterator[Chunk], texture: Texture, samples: int, show: bool) -> Iterator[Chunk]:
    with progress_bar("Simulating", samples * SAMPLE_INTERVAL, show) as update:
        for chunk in chunks:
            t = chunk.table["t"][-1]
            where = (f"{one.name} = {chunk.table[one.name][-1]:.3g} {one.unit}" for one in texture.coordinates)
            update(t, ", ".join([f"t = {t * 1e9:.1f} ns", *where]))
            yield chunk
