"""A group whose machines are SLURM jobs, each with one worker.

Its folder, which only the user can enter, holds

    submitted/ID       for each job, until it has ended and is no longer of interest
    ready/ID           made by a job once it has reached the service
    leaving/ID         made by a job when it begins to end
    logs/ID.log        what the job printed
    listing.json       `squeue`'s last answer, which all processes share
    starts.json        whether jobs get as far as working
    refusal.json       why `sbatch` last took no job
    environment.json   the variables that are kept from SLURM
"""

import hashlib
import json
import os
import re
import time
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

from wiremill.cluster_mgmt import slurm_request
from wiremill.cluster_mgmt.group import (
    Group,
    Machine,
    ShortageError,
    UnreachableError,
    worker_environment,
)
from wiremill.cluster_mgmt.settings import GroupSettings
from wiremill.cluster_mgmt.slurm_commands import Listed, call, list_jobs
from wiremill.cluster_mgmt.slurm_starts import LEAVING, READY, TAKEN_AWAY, Starts
from wiremill.engine.private import private_folder, write_private
from wiremill.errors import WiremillError
from wiremill.volumes.store import Store, to_url

ENVIRONMENT, JOB_HOURS = "environment.json", "WIREMILL_JOB_HOURS"
_LISTING, _REFUSAL = "listing.json", "refusal.json"
_POLL_SECONDS = 30  # the least time between two calls of `squeue`, unless jobs were cancelled
_ENDED = (*TAKEN_AWAY, "COMPLETED", "FAILED", "TIMEOUT", "OUT_OF_MEMORY", "BOOT_FAIL", "DEADLINE")
# Reasons for waiting that no other job's end can remove.
_HOPELESS = re.compile(
    r"Partition(TimeLimit|Config)|BadConstraints|Invalid(Account|QOS)|NotAllowed"
    r"|Per(Job|JobLimit|Node)$|^(QOS|Assoc)Min|MaxMemPerLimit|NeverSatisfied"
)
_JUST_SUBMITTED = Listed("PENDING", "None")


class SlurmGroup(Group):
    def __init__(self, settings: GroupSettings, state: Store) -> None:
        self._settings = settings
        self._folder = private_folder(Path(str(state), "slurm")) / settings.name
        self._store, self._logs = Store(to_url(self._folder)), self._folder / "logs"
        self._starts = Starts(self._store, settings.model_dump_json())
        mark = hashlib.sha256(str(self._folder.resolve()).encode()).hexdigest()[:6]
        self._job_name = f"wiremill-{settings.name}-{mark}"

    def check(self) -> None:
        """Ask SLURM whether it would take a job, once the user's others leave room for it."""
        with suppress(ShortageError):
            self._submit("--test-only")
        list_jobs(self._job_name)

    def machines(self) -> list[Machine]:
        """The live jobs. The newest come first, as they are the first to go."""
        submitted = set((self._store / "submitted").names())
        jobs = self._jobs(_POLL_SECONDS)
        alive = {job: listed for job, listed in jobs.items() if listed.state not in _ENDED}
        self._starts.review({job: jobs.get(job) for job in submitted - alive.keys()}, alive)
        self._forget(submitted - alive.keys())
        return [_machine(job, alive[job]) for job in sorted(alive, reverse=True)]

    def refusal(self) -> WiremillError | None:
        if fault := self._starts.fault():
            return WiremillError(f"the jobs of {self._settings.name} do not start: {fault}")
        last = self._store.get_json(_REFUSAL)
        return last and (ShortageError if last["passing"] else WiremillError)(last["words"])

    def resize(self, size: int) -> None:
        """Submit jobs up to `size`, or as many as a limit on the user's jobs allows."""
        if size == 0:
            self._stop_all()
            return
        lacking = size - len(self.machines())
        try:
            for _ in range(0 if self._starts.fault() else lacking):
                job = self._submit().strip().rpartition("\n")[2].partition(";")[0]
                self._store.put_json(f"submitted/{job}", time.time())
            self._store.delete(_REFUSAL)
        except UnreachableError:
            self._store.delete(_LISTING)  # the job may have been taken all the same
            raise
        except WiremillError as error:
            passing = isinstance(error, ShortageError)
            self._store.put_json(_REFUSAL, {"words": str(error), "passing": passing})
            if not passing:
                raise

    def remove(self, names: Sequence[str]) -> None:
        if names:
            call("scancel", "--quiet", *names)
            self._forget(names)
            self._store.delete(_LISTING)

    def describe(self) -> str:
        """The jobs as they were last seen, without a word to SLURM."""
        alive = [
            listed for listed in self._jobs(float("inf")).values() if listed.state not in _ENDED
        ]
        reasons = Counter(listed.reason for listed in alive if listed.state != "RUNNING")
        parts = [f"{running} running"] if (running := len(alive) - reasons.total()) else []
        for reason, count in reasons.most_common():
            parts.append(f"{count} in the queue" + f" ({reason})" * (reason != "None"))
        return ", ".join(parts) or str(self.refusal() or "")

    def _jobs(self, seconds: float) -> dict[str, Listed]:
        """The jobs by id: from a listing at most `seconds` old, and from their marks since then."""
        listing = self._store.get_json(_LISTING) or {"time": 0, "jobs": {}}
        if abs(time.time() - listing["time"]) > seconds:
            listing = {"time": time.time(), "jobs": list_jobs(self._job_name)}
            self._store.put_json(_LISTING, listing)
        jobs = {job: Listed(*listed) for job, listed in listing["jobs"].items()}
        for job in set((self._store / "submitted").names()) - jobs.keys():
            if (self._store.get_json(f"submitted/{job}") or 0) >= listing["time"]:
                jobs[job] = _JUST_SUBMITTED
        for job in (self._store / READY).names():
            if job in jobs and jobs[job].state == "PENDING":
                jobs[job] = Listed("RUNNING", "None")
        for job in (self._store / LEAVING).names():
            jobs[job] = Listed("COMPLETING", "None")
        return jobs

    def _submit(self, *flags: str) -> str:
        self._logs.mkdir(parents=True, exist_ok=True)
        public, private = slurm_request.split_environment(worker_environment())
        if not flags:
            private["WIREMILL_CORES"] = str(self._settings.cores)
            private[JOB_HOURS] = str(self._settings.hours or "inf")
            write_private(self._folder / ENVIRONMENT, json.dumps(private))
        request = slurm_request.flags(self._settings, self._job_name, self._logs)
        script = slurm_request.script(self._settings, self._folder)
        try:
            return call("sbatch", *request, *flags, script=script, environment=public)
        except WiremillError as error:
            raise type(error)(f"SLURM took no job for {self._settings.name}: {error}") from None

    def _stop_all(self) -> None:
        """Cancel the jobs by their name, which also finds one whose id never reached us."""
        if self._store.exists(ENVIRONMENT) or self.machines():
            call("scancel", "--quiet", f"--user={os.getuid()}", f"--name={self._job_name}")
            self._store.put_json(_LISTING, {"time": time.time(), "jobs": {}})
        for name in ("submitted", READY, LEAVING, _REFUSAL, ENVIRONMENT):
            self._store.delete(name)
        self._starts.forget_failures()

    def _forget(self, jobs: Collection[str]) -> None:
        """Delete the marks of `jobs`, but not of leaving, as a listing may have them running."""
        self._store.delete_files(f"{kind}/{job}" for job in jobs for kind in ("submitted", READY))


def _machine(job: str, listed: Listed) -> Machine:
    if listed.state == "RUNNING":
        return Machine(job, running=True)
    # Of several partitions, the reason speaks for the last one that SLURM has tried.
    if _HOPELESS.search(listed.reason) and "," not in listed.partitions:
        why = (
            f"SLURM holds job {job}: {listed.reason}; the group asks for what its jobs may not have"
        )
        return Machine(job, running=False, shortage=why)
    return Machine(job, running=False, queued=True)
