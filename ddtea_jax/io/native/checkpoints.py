"""Streaming a run to its file, so that a kill at any moment loses only what came after the last checkpoint."""

import contextlib
import io
import os
import signal
import threading
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...micromagnetics.backend import Backend, SolverState
from ...micromagnetics.recorder import Chunk, Recorder, join_chunks, join_tables
from ...support.errors import DDTEAError, warn
from ..files import is_disk_full, replacing
from .runfile import FRAME, FRAME_MARK, Header, read_contents, write_image

_BLOCK = 2**23  # bytes copied at a time
_MOST_PENDING = 2**26  # bytes of snapshots that may wait for a checkpoint


def _merge(path: Path) -> None:
    """Rewrite the file as one image, with memory for one block of snapshots."""
    with open(path, "rb") as source:
        header, parts, state, status, end = read_contents(path, source)
    if len(parts) == 1 and end == path.stat().st_size:
        return
    table, rows = join_tables(parts)
    # Both files close before the replacement, because Windows does not replace one that is open.
    with replacing(path) as scratch, open(path, "rb") as source, open(scratch, "wb+") as target:
        target.seek(write_image(target, header, Chunk(table, np.empty(0), rows), state, status))
        for part in parts:
            source.seek(part.offset)
            size = len(part.snapshot_rows) * 3 * header.grid.mask.size * 4
            for done in range(0, size, _BLOCK):
                target.write(source.read(min(_BLOCK, size - done)))


class RunWriter:
    """Appends checkpoints to a run's file. The first one creates the file, unless the run is resumed."""

    def __init__(self, path: Path, header: Header, *, resume: bool = False) -> None:
        self.path, self.header, self.end = path, header, 0
        if resume:
            with open(path, "rb") as file:
                self.end = read_contents(path, file).end

    def checkpoint(self, chunk: Chunk, state: SolverState, status: str) -> None:
        buffer = io.BytesIO()
        write_image(buffer, self.header, chunk, state, status)
        image = buffer.getvalue()
        if not self.end:
            with replacing(self.path) as scratch:
                scratch.write_bytes(image)
            self.end = len(image)
            return
        with open(self.path, "rb+") as file:
            file.truncate(self.end)  # drops a torn frame
            file.seek(self.end)
            file.write(FRAME.pack(FRAME_MARK, len(image), zlib.crc32(image)))
            file.write(image)
            file.flush()
            os.fsync(file.fileno())
            self.end = file.tell()

    def merge(self) -> None:
        try:
            _merge(self.path)
        except PermissionError:
            warn(f"{self.path} is open elsewhere, so it is not merged into plain HDF5. ddtea reads it as it is.")
        except OSError as error:
            if not is_disk_full(error):
                raise
            warn(
                f"The disk has no room to merge {self.path} into plain HDF5. It is whole, and ddtea reads it as it is."
            )


@contextlib.contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Keep a second job from writing the same run. The lock ends with the process, however that ends."""
    try:
        import fcntl
    except ImportError:  # Windows
        yield
        return
    name = path.with_name(f".{path.name}.lock")
    with open(name, "w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DDTEAError(f"Another process is writing {path}. Wait for it, or stop it first.") from None
        except OSError:  # a file system without locks
            pass
        try:
            yield
        finally:
            name.unlink(missing_ok=True)


@contextlib.contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Hold Ctrl-C and SIGTERM back until the block ends, and list those that came. A second one acts at once."""
    caught: list[int] = []
    in_main = threading.current_thread() is threading.main_thread()
    current = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if in_main}
    handlers = {number: handler for number, handler in current.items() if handler not in (None, signal.SIG_IGN)}

    def restore() -> None:
        for number, handler in handlers.items():
            signal.signal(number, handler)

    def note(number: int, _: object) -> None:
        caught.append(number)
        restore()

    for number in handlers:
        signal.signal(number, note)
    try:
        yield caught
    finally:
        restore()
        if caught:
            signal.raise_signal(caught[0])


def stream(
    chunks: Iterator[Chunk], solver: Backend, recorder: Recorder, samples: int, writer: RunWriter, interval: float
) -> None:
    """Write a checkpoint every `interval` seconds of wall time, at the end, and before obeying a signal."""
    pending: list[Chunk] = []
    due = 0.0
    with _deferred_signals() as signals:
        for chunk in chunks:
            pending.append(chunk)
            status = recorder.outcome if recorder.is_over or recorder.rows > samples else "unfinished"
            crowded = sum(waiting.snapshots.nbytes for waiting in pending) > _MOST_PENDING
            if signals or status != "unfinished" or crowded or time.monotonic() >= due:
                try:
                    writer.checkpoint(join_chunks(pending), solver.state(), status)
                except OSError as error:
                    if not is_disk_full(error):
                        raise
                    raise DDTEAError(
                        f"The disk is full, so {writer.path} ends at its last checkpoint. "
                        "Make room, then go on with --resume."
                    ) from None
                pending, due = [], time.monotonic() + interval
            if signals:
                break
        writer.merge()
