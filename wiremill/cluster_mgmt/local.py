"""A group whose machines are Celery workers on this host."""

import socket
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from wiremill.cluster_mgmt.group import Group, Machine, worker_environment
from wiremill.cluster_mgmt.settings import GroupSettings
from wiremill.engine.lease import Process, identify, is_running
from wiremill.engine.workers.gpus import SHARE
from wiremill.errors import WiremillError
from wiremill.volumes.store import Store

_GRACE = 10  # seconds for a worker to give back what it has not begun
_HOST_GONE = 180  # seconds; the watchdog looks every minute, and a new container has a new name


class LocalGroup(Group):
    def __init__(self, settings: GroupSettings, state: Store) -> None:
        self._settings, self._records = settings, state / "local" / settings.name
        self._logs = (state.path or Path(tempfile.gettempdir(), "wiremill")) / "logs"

    def machines(self) -> list[Machine]:
        return [Machine(name, running=True) for name in self._processes()]

    def resize(self, size: int) -> None:
        names = list(self._processes())
        self.remove(names[size:])
        taken = {name.rsplit("-", 2)[-2] for name in names}
        free = [number for number in range(size) if str(number) not in taken]
        for number in free[: max(size - len(names), 0)]:
            self._start(number)

    def remove(self, names: Sequence[str]) -> None:
        workers, family = [], []
        for name, (_, pid, _) in self._processes().items():
            with suppress(psutil.NoSuchProcess):
                if name in names:
                    workers.append(worker := psutil.Process(pid))
                    family += [worker, *worker.children(recursive=True)]
                    worker.terminate()
        psutil.wait_procs(workers, _GRACE)
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        for name in names:
            self._records.delete(name)

    def _start(self, number: int) -> None:
        """Start a worker. Its `number`, which no other has, gives it its share of the GPUs."""
        name = f"{self._settings.name}-{number}-{uuid.uuid4().hex[:6]}"
        environment = worker_environment() | {SHARE: f"{number}/{self._settings.max_machines}"}
        environment |= {"WIREMILL_MACHINE": name, "WIREMILL_CORES": str(self._settings.cores)}
        self._logs.mkdir(parents=True, exist_ok=True)
        command = sys.executable, "-m", "wiremill", "worker"
        with (self._logs / f"{name}.log").open("ab") as log:
            worker = subprocess.Popen(
                [*command, f"--queue={','.join(self._settings.queues)}"],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment,
                start_new_session=True,
            )
        self._records.put_json(name, [*identify(worker.pid), time.time()])

    def _processes(self) -> dict[str, Process]:
        """The running workers by name. A record holds a process, and when its host last saw it."""
        running = {}
        for name in sorted(self._records.names()):
            if not (record := self._records.get_json(name)):
                continue
            host, pid, started = record[:3]
            seen = record[3] if len(record) > 3 else 0  # format 1 has no time
            age, here = time.time() - seen, host == socket.gethostname()
            if not here and age < _HOST_GONE:
                raise WiremillError(
                    f"the local group {self._settings.name} has workers on {host}; local groups "
                    "need the `default` queue to be served by one host. If that one has gone, "
                    f"they are forgotten in {_HOST_GONE - age:.0f} s"
                )
            if not (here and is_running(process := (host, pid, started))):
                self._records.delete(name)
                continue
            running[name] = process
            if age > _HOST_GONE / 6:
                self._records.put_json(name, [*process, time.time()])
        return running
