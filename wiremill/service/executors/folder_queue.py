"""Batches that wait for a worker, as files on a file system that the workers share.

A worker takes one by renaming it, which only one can do, also on NFS and Lustre.
"""

import random
import time
import uuid
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from wiremill.volumes.store import Store, to_url

_OLDEST = 32  # workers choose among so many, so that they do not all reach for the same


@dataclass(frozen=True)
class FolderQueue:
    """All queues in one folder, where a message is the file `waiting/QUEUE.TIME.ID`."""

    path: Path

    def post(self, queue: str, id: str, message: str) -> None:
        self._waiting.put(f"{queue}.{time.time_ns()}.{id}", message.encode())

    def ids(self) -> set[str]:
        """The ids of the messages that no worker has taken."""
        return {name.rpartition(".")[2] for name in self._waiting.names()}

    def withdraw(self, ids: Collection[str]) -> None:
        names = self._waiting.names() if ids else ()
        self._waiting.delete_files([name for name in names if name.rpartition(".")[2] in ids])

    def take(self, queues: Sequence[str]) -> str | None:
        """Remove and return one of the oldest messages of these `queues`, if there is any."""
        names = [name for name in self._waiting.names() if name.partition(".")[0] in queues]
        oldest = sorted(names, key=lambda name: name.partition(".")[2])[:_OLDEST]
        taken = self.path / f"taken-{uuid.uuid4().hex}"
        for name in random.sample(oldest, len(oldest)):
            # NFS may report a rename as failed if it had to repeat the request, so look.
            with suppress(FileNotFoundError):
                Path(str(self._waiting), name).rename(taken)
            with suppress(FileNotFoundError):
                message = taken.read_text()
                taken.unlink()
                return message
        return None

    def clear(self) -> None:
        Store(to_url(self.path.parent)).delete(self.path.name)

    @property
    def _waiting(self) -> Store:
        return Store(to_url(self.path / "waiting"))
