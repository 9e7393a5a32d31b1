"""Traced programs, kept on disk between processes.

JAX's own cache spares a process the compilation, but not the tracing before it, which takes seconds.
"""

import contextlib
import contextvars
import hashlib
import importlib.metadata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

_FOLDER: contextvars.ContextVar[Path | None] = contextvars.ContextVar("folder", default=None)


@contextlib.contextmanager
def storing_programs(folder: Path | None) -> Iterator[None]:
    """Only for calls that run no code of a user's, such as a drive's function: a change in that would go unseen."""
    token = _FOLDER.set(folder)
    try:
        yield
    finally:
        _FOLDER.reset(token)


def call_stored(jitted: Any, *arguments: Any) -> Any:
    """`jitted(*arguments)`, which must return arrays in plain containers."""
    if (folder := _FOLDER.get()) is None:
        return jitted(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    path = folder / f"program-{_fingerprint(jitted.__name__, structure, list(map(jax.typeof, leaves)))}"
    if (program := _read(path)) is None:
        program = jax.export.export(jax.jit(lambda *leaves: jitted(*jax.tree.unflatten(structure, leaves))))(*leaves)
        _write(path, bytes(program.serialize()))
    return jax.jit(program.call)(*leaves)


def _fingerprint(*facts: Any) -> str:
    """Of a call, and of all the code that it could run."""
    sources = [source.read_bytes() for source in sorted(Path(__file__).parent.parent.rglob("*.py"))]
    libraries = [importlib.metadata.version(name) for name in ("jax", "jaxlib", "diffrax", "equinox")]
    setting = jax.default_backend(), jax.enable_x64.value, jax.config.values["jax_default_prng_impl"]
    return hashlib.sha256(repr((facts, libraries, setting)).encode() + b"".join(sources)).hexdigest()


def _read(path: Path) -> jax.export.Exported | None:
    """None if the file is missing, or if the checksum at its head shows it damaged or still being written."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, program = stored[:32], stored[32:]
    return jax.export.deserialize(bytearray(program)) if hashlib.sha256(program).digest() == checksum else None


def _write(path: Path, program: bytes) -> None:
    with contextlib.suppress(OSError):  # without a cache the next call is only slower
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(hashlib.sha256(program).digest() + program)
