"""A simulator's output folder, which may come as an archive."""

import contextlib
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from ...support.errors import DDTEAError


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith((".tar", ".tar.gz", ".tgz", ".tar.xz", ".tar.bz2", ".zip"))


def _copy_out(tar: tarfile.TarFile, member: tarfile.TarInfo, folder: Path) -> None:
    """Only the bytes, and only inside `folder`. tarfile's own filter is missing before Python 3.11.4."""
    target = (folder / member.name.lstrip("/")).resolve()
    if not target.is_relative_to(folder) or not (source := tar.extractfile(member)):
        raise tarfile.TarError(f"{member.name!r} would lie outside the folder")
    target.parent.mkdir(parents=True, exist_ok=True)
    with source, open(target, "wb") as file:
        shutil.copyfileobj(source, file)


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
                            _copy_out(tar, member, Path(scratch).resolve())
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
