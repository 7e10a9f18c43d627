"""What a file system that many machines share asks of those who use it.

NFS promises only that a file which was closed is whole for whoever opens it next, and that a
rename is atomic. Lustre and its like are coherent, but keep what was written in the writer's memory
for a while, where a crash loses it though the file has its name already.
"""

import errno
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path

import psutil

_SHARED = ("nfs", "lustre", "gpfs", "beegfs", "ceph", "cifs", "smb", "panfs", "wekafs", "gluster")
_TRIES = 4


@cache
def _mounts() -> dict[Path, str]:
    return {Path(disk.mountpoint): disk.fstype for disk in psutil.disk_partitions(all=True)}


@lru_cache(maxsize=1024)
def is_shared(folder: Path) -> bool:
    real, mounts = Path(os.path.realpath(folder)), _mounts()
    kind = next((mounts[path] for path in (real, *real.parents) if path in mounts), "")
    return kind.removeprefix("fuse.").startswith(_SHARED)


def look_again(path: Path) -> bool:
    """Whether `path` is there after all. For up to a minute, NFS remembers that a name was missing,
    though another machine has made it since. Opening a folder makes it ask the server."""
    if not is_shared(path.parent):
        return False
    missing = [path]
    while not os.path.exists(missing[-1].parent):
        missing.append(missing[-1].parent)
    for step in reversed(missing):
        with suppress(OSError):
            os.close(os.open(step.parent, os.O_RDONLY | os.O_DIRECTORY))
        if not os.path.exists(step):
            return False
    return True


def read(path: Path, span: tuple[int, int] | None, tries: int = _TRIES) -> bytes:
    """A file, or a `span` of it. It tries again if NFS says that the file is stale or absent."""
    try:
        with path.open("rb") as file:
            if span is None:
                return file.read()
            file.seek(span[0])
            return file.read(span[1] - span[0])
    except OSError as error:
        missed = error.errno == errno.ENOENT and look_again(path)
        if tries == 1 or not (missed or error.errno == errno.ESTALE):
            raise
    return read(path, span, tries - 1)


def walk(folder: Path) -> Iterator[Path]:
    """Every file below `folder`, relative to it. A failed listing is an error, and not empty."""

    def check(error: OSError) -> None:
        anothers = error.errno == errno.EACCES and error.filename != str(folder)  # as lost+found
        if not (anothers or error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ESTALE)):
            raise error

    if not os.path.exists(folder):
        look_again(folder)
    for parent, _, names in os.walk(folder, onerror=check):
        prefix = Path(parent).relative_to(folder)
        yield from (prefix / name for name in names if not _is_leftover(name))


def move_into_place(draft: Path, target: Path, *, flush: bool = False) -> None:
    """Rename a finished file. On a shared disk its data is always flushed first, so that a done
    mark never outlives the data that it stands for."""
    if not (flush or is_shared(target.parent)):
        draft.replace(target)
        return
    with draft.open("rb+") as file:
        os.fsync(file.fileno())
    try:
        draft.replace(target)
    except FileNotFoundError:  # NFS may say so of a rename whose request it had to repeat
        if not target.exists():
            raise


def _is_leftover(name: str) -> bool:
    """Whether NFS keeps a deleted or replaced file under this name, while a process has it open."""
    return name.startswith(".nfs")


def remove_tree(folder: Path) -> None:
    """Delete a folder, but for NFS's leftovers, which go when their readers do."""
    for attempt in range(_TRIES):
        try:
            shutil.rmtree(folder)
            return
        except OSError as error:
            if error.errno not in (errno.EBUSY, errno.ENOTEMPTY) or not is_shared(folder):
                raise
            time.sleep(0.2 * attempt)
    shutil.rmtree(folder, ignore_errors=True)
    for path in folder.rglob("*"):
        if not (path.is_dir() or _is_leftover(path.name)):
            path.unlink()
