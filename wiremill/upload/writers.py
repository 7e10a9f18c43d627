"""Which files a program on this machine has open for writing."""

import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

_SHARING_VIOLATION, _SHARE_READ_AND_DELETE = 32, 5


def being_written(paths: Iterable[Path]) -> set[Path]:
    """Which of the resolved `paths` are open. Linux shows only this user's, and macOS none."""
    if sys.platform == "win32":
        return set(filter(_has_writer, paths))
    wanted, found = {str(path) for path in paths}, set[Path]()
    for process in filter(str.isdecimal, _names("/proc") if wanted else ()):
        for number in _names(f"/proc/{process}/fd"):
            link = f"/proc/{process}/fd/{number}"
            with suppress(OSError):  # closed meanwhile
                # The link's own permissions are those that the file was opened with.
                if (path := os.readlink(link)) in wanted and os.lstat(link).st_mode & 0o200:
                    found.add(Path(path))
    return found


def _names(folder: str) -> list[str]:
    try:
        return os.listdir(folder)
    except OSError:
        return []


def _has_writer(path: Path) -> bool:
    """Whether Windows refuses to open a file unshared, as it does while that has a writer."""
    if sys.platform == "win32":
        import _winapi

        access = _winapi.GENERIC_READ, _SHARE_READ_AND_DELETE
        try:
            handle = _winapi.CreateFile(str(path), *access, 0, _winapi.OPEN_EXISTING, 0, 0)
        except OSError as error:
            return error.winerror == _SHARING_VIOLATION
        _winapi.CloseHandle(handle)
    return False
