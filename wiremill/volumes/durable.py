"""Files that appear whole, and are still there after a power cut."""

import errno
import os
from pathlib import Path

from wiremill.volumes.shared_disks import move_into_place


def publish(drafts: dict[Path, Path]) -> None:
    """Rename each finished file to its key, in order. The keys are in one folder, on its disk."""
    folder = next(iter(drafts)).parent
    make_folder(folder)
    for target, draft in drafts.items():
        move_into_place(draft, target, flush=True)
    flush_folder(folder)


def make_folder(folder: Path) -> None:
    """Make a folder and its parents, so that they outlast a power cut."""
    if not folder.is_dir():
        make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        flush_folder(folder.parent)


def flush_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some file systems flush only files
            raise
    finally:
        os.close(descriptor)
