"""Run a span of one wave's tasks in a process of its own.

An Airflow task is daemonic and cannot start a pool, so it starts this. The order comes as a line
of JSON on standard input, and the process ends when that pipe closes: it never outlives its task.
"""

import json
import os
import pkgutil
import sys
from dataclasses import asdict, dataclass
from typing import Any

from wiremill.engine.folder import RunFolder
from wiremill.engine.lease import Lease, Process
from wiremill.engine.plan import Plan
from wiremill.engine.pool import Job, Pool, TaskError, cores, exit_after, reuse_freed_memory
from wiremill.errors import WiremillError, summarise
from wiremill.volumes.store import Store

COMMAND = (sys.executable, "-m", "wiremill.engine.batch")
ERROR_PREFIX = "wiremill-error: "
LASTING = 3  # the exit status of a failure that a retry cannot mend


@dataclass(frozen=True)
class Ticket:
    """What a worker knows of a run. `planner` names the function from `spec` to plan."""

    planner: str
    spec: dict[str, Any]
    owner: str
    process: Process | None
    details: dict[str, Any]
    workers: int | None

    def plan(self, opened: bool = True) -> Plan:
        plan: Plan = pkgutil.resolve_name(self.planner)(self.spec, opened)
        return plan

    @property
    def folder(self) -> RunFolder:
        return RunFolder(Store(self.spec["output"]))

    def lease(self) -> Lease:
        return Lease(self.folder.leases, self.owner, self.process, self.details)

    def order(self, stage: str, wave: str, span: range) -> str:
        return json.dumps([asdict(self), stage, wave, span.start, span.stop]) + "\n"


def run_batch(ticket: Ticket, stage: str, wave: str, span: range) -> None:
    plan = ticket.plan()
    plan.check_unchanged()
    job = Job.of(plan.stage(stage), plan.wave(stage, wave), ticket.lease())
    workers = min(ticket.workers or cores(), len(span))
    with job.lease.renewed():
        if workers == 1:  # this process is already one of its own
            reuse_freed_memory()
            for index in job.marks.pending(span):
                job(index)
        else:
            with Pool(workers) as pool:
                pool.run(job, span)


def main() -> int:
    ticket, stage, wave, start, stop = json.loads(sys.stdin.readline())
    exit_after(lambda: os.read(sys.stdin.fileno(), 1))
    try:
        run_batch(Ticket(**ticket), stage, wave, range(start, stop))
    except (WiremillError, OSError) as error:
        print(ERROR_PREFIX + json.dumps(summarise(error)), flush=True)
        lasting = (
            error.lasting if isinstance(error, TaskError) else isinstance(error, WiremillError)
        )
        return LASTING if lasting else 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
