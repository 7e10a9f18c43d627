"""Files that appear whole, and are still there after a power cut."""

import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

_ABANDONED = 600  # seconds without a write, after which a draft is that of a killed service


@dataclass(frozen=True)
class Drafts:
    """Files are written in `folder`, and then renamed to their place on the same file system."""

    folder: Path

    def new(self) -> Path:
        self.folder.mkdir(parents=True, exist_ok=True)
        return self.folder / f"{uuid.uuid4().hex}.draft"

    def put(self, target: Path, data: bytes | memoryview) -> None:
        with self.holding(data) as draft:
            publish({target: draft})

    @contextmanager
    def holding(self, data: bytes | memoryview) -> Iterator[Path]:
        draft = self.new()
        try:
            draft.write_bytes(data)
            yield draft
        finally:
            draft.unlink(missing_ok=True)

    def sweep(self) -> None:
        for draft in self.folder.glob("*.draft"):
            with suppress(FileNotFoundError):
                if draft.stat().st_mtime < time.time() - _ABANDONED:
                    draft.unlink()


def publish(drafts: dict[Path, Path]) -> None:
    """Rename drafts to their keys, which are in one folder, in order."""
    folder = next(iter(drafts)).parent
    make_folder(folder)
    for draft in drafts.values():
        _sync(draft)
    for target, draft in drafts.items():
        draft.replace(target)
    _sync(folder)


def make_folder(folder: Path) -> None:
    if not folder.is_dir():
        make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        _sync(folder.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
