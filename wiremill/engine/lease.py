"""Exclusive claims through storage alone, which work alike on a disk and in a bucket."""

from __future__ import annotations

import hashlib
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import psutil

from wiremill.errors import WiremillError
from wiremill.volumes.store import Store

Process = tuple[str, int, float]  # host, pid, and start time, as pids are reused


def identify(pid: int | None = None) -> Process:
    process = psutil.Process(pid)
    return socket.gethostname(), process.pid, round(process.create_time() - psutil.boot_time(), 1)


def is_running(process: Process) -> bool:
    """Whether a process of this host is still there."""
    try:
        _, pid, started = process
        same = abs(identify(pid)[2] - started) < 2
        return same and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@dataclass(frozen=True)
class Lease:
    """An `owner`'s claim on the sole use of something, as a file in `store`.

    Each claimant writes its file and then looks for others, so two can never both succeed. A claim
    lapses when its `process` ends or, seen from another host or without a process, when it has not
    been renewed for `patience` seconds.
    """

    store: Store
    owner: str
    process: Process | None = None
    details: dict[str, Any] = field(default_factory=dict)
    patience: float = 300

    @property
    def name(self) -> str:
        return hashlib.sha256(self.owner.encode()).hexdigest()[:16] + ".json"

    def take(self) -> dict[str, Any] | None:
        """Claim the lease. If someone else has it, withdraw and return their claim."""
        self.write()
        claims = self._others()
        if rival := next(filter(None, claims.values()), None):
            self.release()
            return rival
        self.store.delete_files(claims)  # all have lapsed
        return None

    def rivals(self) -> list[dict[str, Any]]:
        return list(filter(None, self._others().values()))

    def held(self) -> bool:
        return self.store.get(self.name) is not None

    def require(self) -> None:
        if not self.held():
            raise WiremillError("the run was cancelled, or another run has taken over its output")

    def write(self) -> None:
        claim = {"owner": self.owner, "process": self.process, "time": time.time(), **self.details}
        self.store.put_json(self.name, claim)

    def renew(self, older_than: float = 10) -> None:
        """Write the claim again if it is `older_than` so many seconds, and still held.

        Many processes may share it, and a bucket takes only one write a second to a file.
        """
        claim = self.store.get_json(self.name)
        if claim and abs(time.time() - claim["time"]) >= older_than:
            self.write()

    def release(self) -> None:
        self.store.delete_files([self.name])

    def release_shared(self) -> None:
        """Release a claim that other processes renew, at a moment when the bucket allows that."""
        self.store.wait_until_still(self.name)
        self.release()

    def renewed(self, older_than: float = 0) -> AbstractContextManager[None]:
        """Keep the claim fresh while the block runs."""
        return repeating(lambda: self.renew(older_than), self.patience / 5)

    def _others(self) -> dict[str, dict[str, Any] | None]:
        """The other claims by their files; None for one that has lapsed."""
        return {name: self._live(name) for name in self.store.names() if name != self.name}

    def _live(self, name: str) -> dict[str, Any] | None:
        claim = None
        with suppress(WiremillError):  # a power cut left it half-written
            claim = self.store.get_json(name)
        if claim is None:
            return None
        if claim["process"] and claim["process"][0] == socket.gethostname():
            return claim if is_running(claim["process"]) else None
        return claim if time.time() - claim["time"] < self.patience else None


def live_claims(store: Store) -> list[dict[str, Any]]:
    return Lease(store, owner="").rivals()


@contextmanager
def repeating(action: Callable[[], None], seconds: float) -> Iterator[None]:
    """Call `action` every so many `seconds` while the block runs."""
    stop = threading.Event()

    def repeat() -> None:
        while not stop.wait(seconds):
            with suppress(Exception):  # storage that is down fails the work, not this thread
                action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
