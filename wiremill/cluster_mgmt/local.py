"""A group whose machines are Celery workers on this host."""

import os
import re
import socket
import subprocess
import sys
import tempfile
import uuid
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from wiremill.cluster_mgmt.group import Machine
from wiremill.cluster_mgmt.settings import GroupSettings
from wiremill.engine.lease import Process, identify, is_running
from wiremill.errors import WiremillError
from wiremill.volumes.store import Store

_GRACE = 10  # seconds for a worker to give back what it has not begun
# What Airflow adds to the environment of a task, which would mislead a worker started from one.
_TASK_VARIABLE = re.compile(r"^_AIRFLOW|^AIRFLOW_CTX_|^AIRFLOW__.*SQL_ALCHEMY_CONN")


class LocalGroup:
    def __init__(self, settings: GroupSettings, state: Store) -> None:
        self._settings, self._records = settings, state / "local" / settings.name
        self._logs = (state.path or Path(tempfile.gettempdir(), "wiremill")) / "logs"

    def machines(self) -> list[Machine]:
        return [Machine(name, running=True) for name in self._processes()]

    def resize(self, size: int) -> None:
        names = list(self._processes())
        self.remove(names[size:])
        for _ in range(size - len(names)):
            self._start(f"{self._settings.name}-{uuid.uuid4().hex[:6]}")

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

    def _start(self, name: str) -> None:
        environment = {k: v for k, v in os.environ.items() if not _TASK_VARIABLE.search(k)}
        environment |= {"WIREMILL_MACHINE": name, "WIREMILL_CORES": str(self._settings.cores)}
        self._logs.mkdir(parents=True, exist_ok=True)
        with (self._logs / f"{name}.log").open("ab") as log:
            worker = subprocess.Popen(
                [
                    sys.executable,
                    "-m",
                    "wiremill",
                    "worker",
                    "--queue",
                    ",".join(self._settings.queues),
                ],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment,
                start_new_session=True,
            )
        self._records.put_json(name, identify(worker.pid))

    def _processes(self) -> dict[str, Process]:
        running = {}
        for name in sorted(self._records.names()):
            if not (process := self._records.get_json(name)):
                continue
            if process[0] != socket.gethostname():
                raise WiremillError(
                    f"the local group {self._settings.name} has workers on {process[0]}; "
                    "local groups need the `default` queue to be served by one host"
                )
            if is_running(process):
                running[name] = process
            else:
                self._records.delete(name)
        return running
