"""Whether a group's jobs get as far as working, so that a fault does not start job after job."""

import hashlib
import time
from collections.abc import Collection, Mapping
from typing import Any

from wiremill.cluster_mgmt.slurm_commands import Listed
from wiremill.volumes.store import Store

READY, LEAVING = "ready", "leaving"  # the folders in which a job leaves its marks
TAKEN_AWAY = ("CANCELLED", "PREEMPTED", "NODE_FAIL", "COMPLETING", "REVOKED")
_RECORD = "starts.json"
_SOUND_SECONDS = 120  # a worker that has lasted so long has started
_ROUNDS = 3  # of failed starts, where the same settings have worked; one node may be to blame
_LOG_LINES = 3


class Starts:
    """The record of a group's failed starts, in its folder `store`. Other `settings` clear it."""

    def __init__(self, store: Store, settings: str) -> None:
        self._store, self._settings = store, hashlib.sha256(settings.encode()).hexdigest()

    def review(self, ended: Mapping[str, Listed | None], alive: Collection[str]) -> None:
        """Take in the jobs that have `ended` since the last time, with SLURM's last word."""
        record, ready = self._read(), set((self._store / READY).names())
        left_in_order = ended.keys() & set((self._store / LEAVING).names())
        failed = [job for job, last in ended.items() if job not in ready and _failed(last)]
        if left_in_order or any(map(self._has_lasted, ready.intersection(alive))):
            changed = record | {"proven": True, "failures": []}
        else:
            changed = record | {"failures": [*record["failures"], *map(self._why, failed[:1])]}
        if changed != record:
            self._store.put_json(_RECORD, changed)

    def fault(self) -> str | None:
        """Why no further job is worth submitting, if so."""
        record = self._read()
        enough = len(record["failures"]) >= (_ROUNDS if record["proven"] else 1)
        return record["failures"][-1] if enough else None

    def forget_failures(self) -> None:
        if (record := self._read())["failures"]:
            self._store.put_json(_RECORD, record | {"failures": []})

    def _read(self) -> dict[str, Any]:
        record = self._store.get_json(_RECORD)
        fresh = {"settings": self._settings, "proven": False, "failures": []}
        return record if record and record["settings"] == self._settings else fresh

    def _has_lasted(self, job: str) -> bool:
        since = self._store.get_json(f"{READY}/{job}")
        return since is not None and time.time() > since + _SOUND_SECONDS

    def _why(self, job: str) -> str:
        logs = self._store / "logs"
        if (log := logs.get(f"{job}.log")) is None:
            return f"job {job} has gone and left no log; can the compute nodes write to {logs}?"
        lines = log.decode(errors="replace").strip().splitlines()[-_LOG_LINES:]
        said = f": {' / '.join(lines)[-600:]}" if lines else ""
        return f"job {job} failed{said} (see {logs}/{job}.log)"


def _failed(last: Listed | None) -> bool:
    return last is None or last.state not in TAKEN_AWAY
