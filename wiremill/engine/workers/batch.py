"""Run spans of a run's waves, in a process that lasts from one to the next.

An Airflow task is daemonic and cannot start a pool, so it calls this; see `resident`. An order
and its outcome are each a line of JSON. Work ends at once if the caller hangs up, so it never
outlives its task. The pool serves one run, as the local engine's does.
"""

import json
import os
import pkgutil
import signal
import socket
import sys
import threading
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.lease import Lease, Process, is_running
from wiremill.engine.plan import Plan
from wiremill.engine.workers.pool import Job, Pool, TaskError
from wiremill.engine.workers.resident import next_caller
from wiremill.errors import WiremillError, summarise
from wiremill.volumes.shared_disks import is_shared
from wiremill.volumes.store import Store

COMMAND = (sys.executable, "-m", "wiremill.engine.workers.batch")


@dataclass(frozen=True)
class Ticket:
    """What a worker knows of a run: how to make its plan, and the fields of its `Lease`.

    `planner` names a function of `spec` and of whether the run has opened its folder.
    """

    planner: str
    spec: dict[str, Any]
    owner: str
    process: Process | None
    details: dict[str, Any]
    workers: int | None

    def plan(self) -> Plan:
        return pkgutil.resolve_name(self.planner)(self.spec, True)

    @property
    def folder(self) -> RunFolder:
        return RunFolder(Store(self.spec["output"]))

    @property
    def check_seconds(self) -> float:
        """How often a batch looks whether it may go on. A bucket charges for each look."""
        return 5 if self.folder.store.path else 30

    def lease(self) -> Lease:
        return Lease(self.folder.leases, self.owner, self.process, self.details)

    def order(self, stage: str, wave: str, span: range) -> str:
        return json.dumps([asdict(self), stage, wave, span.start, span.stop]) + "\n"

    def goes_on(self) -> bool:
        """Whether the run may have more batches."""
        if self.process and self.process[0] == socket.gethostname():
            return is_running(self.process) and self.lease().held()
        return self.lease().held()


def run_batch(ticket: Ticket, stage: str, wave: str, span: range, pool: Pool) -> dict[str, Any]:
    """Run a span of tasks. Returns {}, or an `error`, which is `lasting` if no retry helps."""
    try:
        plan = ticket.plan()
        plan.check_unchanged()
        job = Job.of(plan.stage(stage), plan.wave(stage, wave), ticket.lease())
        # In a cluster the watchdog renews it sooner, so that batches only read it.
        with job.lease.renewed(older_than=job.lease.patience / 2):
            pool.run(job, span)
    except (WiremillError, OSError) as error:
        pool.finish()
        lasting = (
            error.lasting if isinstance(error, TaskError) else isinstance(error, WiremillError)
        )
        return {"error": summarise(error), "lasting": lasting}
    return {}


def _end_if_abandoned(caller: socket.socket, answered: threading.Event) -> None:
    try:
        caller.recv(1)
    finally:
        if not answered.is_set():
            os.killpg(0, signal.SIGKILL)


def main(address: str, first_caller: str, output: str) -> None:
    """Serve one caller after another, until a batch fails or the run ends."""
    caller: socket.socket | None = socket.socket(fileno=int(first_caller))
    pool = None
    with ExitStack() as stack:
        while caller and (order := caller.makefile().readline()):
            keys, stage, wave, start, stop = json.loads(order)
            ticket, answered = Ticket(**keys), threading.Event()
            threading.Thread(target=_end_if_abandoned, args=(caller, answered), daemon=True).start()
            pool = pool or stack.enter_context(Pool(ticket.workers))
            outcome = run_batch(ticket, stage, wave, range(start, stop), pool)
            sys.stdout.flush()
            answered.set()
            caller.sendall(json.dumps(outcome).encode() + b"\n")
            if outcome:
                return
            # A bucket charges for each look at the lease, and a shared disk has many who look.
            path = ticket.folder.store.path
            pause = 0.2 if path and not is_shared(path) else 10
            caller = next_caller(Path(address), int(output), ticket.goes_on, pause)


if __name__ == "__main__":
    main(*sys.argv[1:])
