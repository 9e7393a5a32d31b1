"""Writing files without losing any, and what all stored files have in common."""

import contextlib
import dataclasses
import errno
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._version import __version__
from ..support.errors import DDTEAError

Document = dict[str, Any]  # as JSON or TOML holds it
PathLike = str | os.PathLike[str]

_OUR_HEADS: dict[str, bytes | tuple[bytes, ...]] = {
    "model": b'{\n"format": "ddtea-model"',
    "family": b'{\n"format": "ddtea-family"',
    "map": b"Bz (T),I (A),J (A/m2),",
    "spice": b"* ddtea-jax cell",
    "verilog-a": b"// ddtea-jax cell",
    "network": b"t (s),J1 (A/m2),",
    "track": tuple(
        b"t (s),J (A/m2)," + coordinates
        for coordinates in (b"x (m),y (m),", b"x (m),angle (rad),", b"radius (m),twist (rad),")
    ),
    "curves": b"I (A),J (A/m2),f (Hz),P (W),",
    "peaks": b"I (A),f (Hz),df (Hz),linewidth (Hz),",
    "report": b'<!doctype html><html lang="en" class="ddtea">',
}


def require_file(path: PathLike) -> Path:
    path = Path(path)
    if not path.is_file():
        raise DDTEAError(f"{path}: {'this is a folder, and a file is needed' if path.is_dir() else 'no such file'}.")
    return path


def require_free(path: PathLike, overwrite: bool, kind: str | None = None) -> Path:
    """Check before any long work that the result will have a place.

    A model, a track or a report is quickly made again, so it may replace an earlier one of its `kind`.
    """
    path = Path(path)
    if path.is_dir():
        raise DDTEAError(f"{path} is a folder. Give the name of a file to write.")
    if path.exists() and not path.is_file():
        raise DDTEAError(f"{path} is not a regular file. Give the name of a file to write.")
    if path.exists() and not overwrite:
        with open(path, "rb") as file:
            head = file.read(64)
        if head and not (kind and head.startswith(_OUR_HEADS[kind])):
            raise DDTEAError(f"{path} exists. Choose another name, or pass --overwrite (overwrite=True in Python).")
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch name. What is written there takes the place of `path` in one step, or not at all."""
    path = Path(path).resolve()
    scratch = path.with_name(f".{path.name}.partial")
    try:
        yield scratch
        with open(scratch, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str, kind: str, *, overwrite: bool) -> None:
    with replacing(require_free(path, overwrite, kind)) as scratch:
        scratch.write_bytes(text.encode(errors="replace"))


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def require_format(path: PathLike, header: object, kind: str, newest: int) -> None:
    if not isinstance(header, dict) or header.get("format") != kind:
        raise DDTEAError(f"{path} is not a {kind} file.")
    if not isinstance(version := header.get("format_version"), int) or version < 1:
        raise DDTEAError(f"{path} is damaged: its format version is {version!r}.")
    if version > newest:
        raise DDTEAError(
            f"{path} has {kind} format version {version}, and ddtea-jax {__version__} reads up to version {newest}. "
            "Upgrade ddtea-jax."
        )


def plain(value: Any) -> Any:
    """For `json.dumps(default=...)`: modules become objects, and arrays become lists."""
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value.tolist()
