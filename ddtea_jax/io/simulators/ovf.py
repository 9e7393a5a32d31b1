"""OOMMF's vector field format, versions 1 and 2, as OOMMF, mumax3, mumax+ and Ubermag write it."""

import io
import math
import re
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from jaxtyping import Float

from ...devices.device import MAX_CELLS
from ...support.errors import DDTEAError
from ..files import PathLike, require_file
from ..text import marked_encoding, read_text

_MAX_HEADER_BYTES = 2**20
_CHECK_VALUES = {4: 1234567.0, 8: 123456789012345.0}
_LENGTHS = {"m": 1.0, "": 1.0, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
_TIME = re.compile(r"(?:total simulation time|^time \(s\))\s*:\s*([-+.\de]+)")


class OvfHeader(NamedTuple):
    cells: tuple[int, int, int]
    cell_size: tuple[float, float, float]  # m; zero where the file does not say
    time: float | None  # s; None where the file has none, as after a minimisation
    multiplier: float
    width: int  # bytes in a binary number, or 0 for text


class Ovf(NamedTuple):
    """A vector field in the file's own unit, which for a magnetisation is A/m or 1."""

    values: Float[np.ndarray, "3 nz ny nx"]
    cell_size: tuple[float, float, float]
    time: float | None


def _open(path: Path) -> IO[bytes]:
    with open(path, "rb") as file:
        recoded = marked_encoding(file.read(64)) is not None
    return io.BytesIO(read_text(path).encode()) if recoded else open(path, "rb")


def _read_header(path: Path, file: IO[bytes]) -> OvfHeader:
    if b"oommf" not in (file.readline(256).strip() or file.readline(256)).lower():
        raise DDTEAError(f"{path} is not an OVF file: its first line does not name OOMMF.")
    entries: dict[str, str] = {}
    time = None
    while not entries.get("begin", "").startswith("data"):
        line = file.readline(_MAX_HEADER_BYTES)
        if not line or file.tell() > _MAX_HEADER_BYTES:
            raise DDTEAError(f"{path} is truncated or damaged: no data follow its header.")
        key, _, value = line.decode("latin-1").lower().strip().lstrip("#").split("##")[0].partition(":")
        entries["".join(key.split())] = value = " ".join(value.split())
        if found := _TIME.search(value):  # the last one counts: mumax+ writes a wrong one first
            time = found[1]

    def number(name: str, text: str | None) -> float:
        try:
            if math.isfinite(value := float(text or "")):
                return value
        except ValueError:
            pass
        raise DDTEAError(f"{path} is damaged: its header's {name} is {'missing' if text is None else repr(text)}.")

    def entry(name: str, default: str | None = None) -> float:
        return number(name, entries.get(name, default))

    if entries.get("meshtype", "rectangular") != "rectangular":
        raise DDTEAError(f"{path} has a mesh of type {entries['meshtype']!r}. Save the field on a rectangular one.")
    if entry("valuedim", "3") != 3:
        raise DDTEAError(f"{path} has {entries['valuedim']} numbers in a cell, and a magnetisation has 3.")
    nodes = [entry(f"{axis}nodes") for axis in "xyz"]
    if any(n < 1 or n % 1 for n in nodes) or math.prod(nodes) > MAX_CELLS:
        raise DDTEAError(
            f"{path} claims a mesh of {' x '.join(f'{n:g}' for n in nodes)} cells; from 1 to {MAX_CELLS} can be read."
        )
    if (unit := _LENGTHS.get(entries.get("meshunit", "m"))) is None:
        raise DDTEAError(f"{path} measures its mesh in {entries['meshunit']!r}. Use m or nm.")
    dx, dy, dz = (
        unit * abs(entry(f"{axis}stepsize", "0") or (entry(f"{axis}max", "0") - entry(f"{axis}min", "0")) / n)
        for axis, n in zip("xyz", nodes, strict=True)
    )
    if (width := {"data text": 0, "data binary 4": 4, "data binary 8": 8}.get(entries["begin"])) is None:
        raise DDTEAError(f"{path} holds {entries['begin']!r}. Save it as text, binary 4 or binary 8.")
    seconds = None if time is None or number("time", time) < 0 else float(time)
    nx, ny, nz = map(int, nodes)
    return OvfHeader((nx, ny, nz), (dx, dy, dz), seconds, entry("valuemultiplier", "1"), width)


def _bytes_left(file: IO[bytes]) -> int:
    here = file.tell()
    return file.seek(0, io.SEEK_END) - file.seek(here)


def _read_binary(path: Path, file: IO[bytes], count: int, width: int) -> np.ndarray:
    size = (count + 1) * width
    if (left := _bytes_left(file)) < size:
        raise DDTEAError(f"{path} is truncated: its mesh needs {size} bytes of data, and {left} are there.")
    data = file.read(size)
    for order in "<>":  # OVF 2 and OVF 1
        values = np.frombuffer(data, f"{order}f{width}")
        if values[0] == _CHECK_VALUES[width]:
            if (rest := file.read(64).strip()) and not rest.startswith(b"#"):
                raise DDTEAError(f"{path} is damaged: it holds more data than its header's mesh.")
            return values[1:]
    raise DDTEAError(f"{path} is damaged: its data start with the wrong check value. Was it copied in text mode?")


def _read_numbers(path: Path, file: IO[bytes], count: int) -> np.ndarray:
    text = file.read(min(_bytes_left(file), 40 * count + _MAX_HEADER_BYTES))
    if not (end := re.search(rb"#\s*end\s*:\s*data", text, re.IGNORECASE)):
        raise DDTEAError(f"{path} is truncated: its data do not end with '# End: Data Text'.")
    try:
        values = np.array(re.sub(rb"#.*", b"", text[: end.start()]).split(), float)
    except ValueError as error:
        raise DDTEAError(f"{path} is damaged: {error}.") from None
    if len(values) != count:
        raise DDTEAError(f"{path} is damaged: its mesh needs {count} numbers, and it holds {len(values)}.")
    return values


def read_ovf_header(path: Path) -> OvfHeader:
    with _open(path) as file:
        return _read_header(path, file)


def read_ovf(path: PathLike) -> Ovf:
    """Read a vector field. A damaged file is refused before anything is allocated for the mesh that it claims."""
    return _read(path, nan_is_empty=False)


def read_frame(path: PathLike) -> Ovf:
    """Likewise, but a cell of three NaNs is empty, as a script leaves it that divides M by its length."""
    return _read(path, nan_is_empty=True)


def _read(path: PathLike, *, nan_is_empty: bool) -> Ovf:
    path = require_file(path)
    with _open(path) as file:
        header = _read_header(path, file)
        count = 3 * math.prod(header.cells)
        raw = _read_binary(path, file, count, header.width) if header.width else _read_numbers(path, file, count)
    with np.errstate(invalid="ignore", over="ignore"):
        values = raw.astype(float) * header.multiplier
    if nan_is_empty and not (empty := np.isnan(values).reshape(-1, 3).all(axis=1)).all():
        values = np.where(np.repeat(empty, 3), 0, values)
    if bad := np.sum(~(np.abs(values) < 1e100)):
        raise DDTEAError(
            f"{path} holds {bad} values that are NaN or infinite. The simulation that wrote it had failed."
        )
    return Ovf(np.moveaxis(values.reshape(*header.cells[::-1], 3), -1, 0), header.cell_size, header.time)
