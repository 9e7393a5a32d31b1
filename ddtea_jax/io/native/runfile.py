"""Runs in HDF5, written so that a kill at any moment leaves a file that opens.

HDF5 rewrites its metadata in place, so no HDF5 image is ever modified here. A run in progress is a complete
image followed by a journal: each checkpoint appends one more image, framed by its length and checksum, and a
torn last frame is ignored. HDF5 itself ignores what follows the first image. When the run stops, the parts
are merged into one plain HDF5 file, which replaces the old one atomically.
"""

import io
import json
import os
import struct
import zlib
from pathlib import Path
from typing import IO, NamedTuple

import h5py
import numpy as np

from ...devices.device import MAX_CELLS, Device
from ...devices.grid import Grid
from ...micromagnetics.backend import SolverState
from ...micromagnetics.recorder import Chunk, join_tables
from ...micromagnetics.run import COLUMNS, Run, units_of
from ...support.errors import DDTEAError, require_kind
from ...support.provenance import Provenance
from ...textures.catalogue import described, restored, stored_names
from ...textures.texture import Texture
from ..files import PathLike, plain, replacing, require_file, require_format, require_free

FORMAT, FORMAT_VERSION = "ddtea-run", 3
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
FRAME = struct.Struct("<8sQI")  # mark, length, CRC-32
FRAME_MARK = b"DDTEAJNL"
_LATER_COLUMNS = ("E_anisotropy", "E_dmi")  # which older versions lack, and are then zero


class Header(NamedTuple):
    """What does not change during a run."""

    device: Device
    grid: Grid
    provenance: Provenance
    texture: Texture


class _Part(NamedTuple):
    """One image of the file. Its snapshots stay on disk, at `offset`."""

    table: dict[str, np.ndarray]
    snapshot_rows: np.ndarray
    offset: int


class _Contents(NamedTuple):
    header: Header
    parts: list[_Part]
    state: SolverState
    status: str
    end: int  # where the last whole image ends


def write_image(file: IO[bytes], header: Header, chunk: Chunk, state: SolverState, status: str) -> int:
    """Write one image. If `chunk.snapshots` is empty their place stays blank; its offset is returned."""
    with h5py.File(file, "w") as h5:
        h5.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, status=status, units="SI")
        h5.attrs.update(
            device=json.dumps(header.device, default=plain), provenance=json.dumps(header.provenance, default=plain)
        )
        h5.attrs["texture"] = json.dumps(described(header.texture))
        h5["mask"] = header.grid.mask
        h5["mask"].attrs.update(cell_size=header.grid.cell_size, offset=header.grid.offset, units="m")
        table = dict.fromkeys(_LATER_COLUMNS, np.zeros_like(chunk.table["t"])) | chunk.table
        for name, unit in units_of(table, header.texture).items():
            h5.create_dataset(f"table/{name}", data=table[name], dtype="<f8").attrs["units"] = unit
        for name, array in state.items():
            h5[f"state/{name}"] = array
        h5.create_dataset("snapshot_rows", data=chunk.snapshot_rows, dtype="<i8")
        snapshots = h5.create_dataset("snapshots", (len(chunk.snapshot_rows), 3, *header.grid.mask.shape), "<f4")
        if len(chunk.snapshots):
            snapshots[:] = chunk.snapshots
        elif len(snapshots):
            snapshots[-1] = 0  # makes HDF5 lay out all of them
        return snapshots.id.get_offset() or 0


def _dataset(h5: h5py.Group, name: str) -> h5py.Dataset:
    """A dataset that lies whole in this file, so that reading it allocates no more than the file holds."""
    if not isinstance(h5.get(name, getlink=True), h5py.HardLink):
        raise KeyError(f"no dataset '{name}'")
    dataset = h5[name]
    if dataset.dtype.kind not in "fiub" or dataset.chunks or (dataset.size and dataset.id.get_offset() is None):
        raise ValueError(f"'{name}' is not stored as a plain, uncompressed array")
    if dataset.nbytes > h5.file.id.get_filesize():
        raise ValueError(f"'{name}' claims more data than the file holds")
    return dataset


def _read_image(path: Path, file: IO[bytes], start: int) -> tuple[Header, _Part, SolverState, str]:
    with h5py.File(file, "r") as h5:
        version = h5.attrs.get("format_version")
        found = {
            "format": h5.attrs.get("format"),
            "format_version": int(version) if isinstance(version, np.integer) else version,
        }
        require_format(path, found, FORMAT, FORMAT_VERSION)
        mask = _dataset(h5, "mask")
        snapshots = _dataset(h5, "snapshots")
        rows = _dataset(h5, "snapshot_rows")[:]
        if mask.size > MAX_CELLS or snapshots.shape != (len(rows), 3, *mask.shape) or snapshots.dtype != "<f4":
            raise ValueError("its snapshots do not fit its mesh")
        grid = Grid(mask[:], *(tuple(mask.attrs[name].tolist()) for name in ("cell_size", "offset")))
        texture = restored(description := json.loads(h5.attrs.get("texture", "null")))
        stored = stored_names(description, texture)
        header = Header(Device(**json.loads(h5.attrs["device"])), grid, json.loads(h5.attrs["provenance"]), texture)
        needed = COLUMNS.keys() - {"x", "y", *_LATER_COLUMNS} | {one.name for one in texture.coordinates}
        needed |= {name for name, old in stored.items() if f"table/{old}" in h5}
        names = units_of({*needed, *h5["table"]}, texture)
        table = {name: _dataset(h5, f"table/{stored.get(name, name)}")[:] for name in names}
        table |= {name: np.zeros_like(table["t"]) for name in _LATER_COLUMNS if name not in table}
        if len({column.shape for column in table.values()}) != 1:
            raise ValueError("its table's columns differ in length")
        state = {name: _dataset(h5["state"], name)[:] for name in h5.get("state", ())}
        return header, _Part(table, rows, start + (snapshots.id.get_offset() or 0)), state, str(h5.attrs["status"])


def _first_image_end(file: IO[bytes]) -> int:
    """The end-of-file address in HDF5's superblock."""
    file.seek(0)
    superblock = file.read(64)
    return struct.unpack_from("<Q", superblock, {0: 40, 1: 44}.get(superblock[8], 28))[0]


def read_contents(path: Path, file: IO[bytes]) -> _Contents:
    if file.read(8) != HDF5_SIGNATURE:
        raise DDTEAError(f"{path} is not a run: it is no HDF5 file. `ddtea simulate` and `ddtea import` write runs.")
    try:
        header, part, state, status = _read_image(path, file, 0)
        parts = [part]
        end = _first_image_end(file)
        size = os.fstat(file.fileno()).st_size
        while end + FRAME.size <= size:
            file.seek(end)
            mark, length, checksum = FRAME.unpack(file.read(FRAME.size))
            if (
                mark != FRAME_MARK
                or end + FRAME.size + length > size
                or zlib.crc32(image := file.read(length)) != checksum
            ):
                break
            header, part, state, status = _read_image(path, io.BytesIO(image), end + FRAME.size)
            parts.append(part)
            end += FRAME.size + length
    except DDTEAError as error:
        raise DDTEAError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError, AttributeError) as error:
        raise DDTEAError(
            f"{path} is truncated or damaged ({error}). Copy it again from where it was written."
        ) from None
    return _Contents(header, parts, state, status, end)


def read_run(path: PathLike) -> tuple[Run, SolverState]:
    """A stored run, and its solver's state at the last checkpoint."""
    path = require_file(path)
    with open(path, "rb") as file:
        header, parts, state, status, end = read_contents(path, file)
        shape = (3, *header.grid.mask.shape)
        whole = np.memmap(file, np.uint8, "r", shape=end)
    table, rows = join_tables(parts)
    if not len(table["t"]) or not np.isfinite(table["t"]).all() or np.any((rows < 0) | (rows >= len(table["t"]))):
        raise DDTEAError(f"{path} is damaged: its table does not hold the times of its snapshots.")
    mapped = [np.ndarray((len(part.snapshot_rows), *shape), "<f4", whole, part.offset) for part in parts]
    filled = [snapshots for snapshots in mapped if len(snapshots)] or mapped[:1]
    snapshots = filled[0] if len(filled) == 1 else np.concatenate(filled)
    return Run(header.device, header.grid, table, snapshots, rows, status, header.provenance, header.texture), state


def load_run(path: PathLike) -> Run:
    """Open a run, finished or not. The snapshots of a finished one are read from disk only when they are used."""
    return read_run(path)[0]


def save_run(run: Run, path: PathLike, *, overwrite: bool = False) -> None:
    """Store a run that is in memory. It holds no solver state, so it cannot be resumed."""
    require_kind("run", run, Run)
    header = Header(run.device, run.grid, run.provenance, run.texture)
    chunk = Chunk(run.table, run.snapshots, run.snapshot_rows)
    with replacing(require_free(path, overwrite)) as scratch, open(scratch, "wb+") as file:
        write_image(file, header, chunk, {}, run.status)
