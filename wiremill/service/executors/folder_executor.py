"""The executor of the service on a login node, which needs no broker and no database server.

Airflow's Edge executor cannot take its place. That hands out tasks under row locks, which SQLite
lacks, so workers that ask together get the same one. And its routes come only with the whole web
server, which would have to listen on the cluster's network.
"""

import time
from typing import Any
from uuid import UUID

from wiremill.service import airflow_internals as internals
from wiremill.service.executors.local import LocalExecutor
from wiremill.service.home import Home

_CONTROL_QUEUE = "default"
_CONTROL_TASKS = 4  # at once


class FolderExecutor(LocalExecutor):
    """Runs the tasks that plan and scale, and leaves batches in a folder for the workers.

    Workers report to Airflow's API, as under any executor, and one that dies is missed by its
    heartbeats.
    """

    longest_pause = 5.0  # others work on this machine too

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._slots, self.parallelism = self.parallelism, _CONTROL_TASKS
        self._queue, self._next_look = Home.of_service().queue, 0.0
        self._batches: list[Any] = []  # queued by the scheduler, and not yet in the folder

    @property
    def slots_available(self) -> int:
        return int(self._slots)

    def queue_workload(self, workload: Any, session: Any) -> None:
        task = getattr(workload, "ti", None)
        if task is None or task.queue == _CONTROL_QUEUE:
            super().queue_workload(workload, session)
            return
        internals.give_lasting_token(self, workload)
        self._batches.append(workload)  # a worker must not see it before `session` is committed
        self._at_work.add(task.id)

    def sync(self) -> None:
        batches, self._batches = self._batches, []
        for batch in batches:
            self._queue.post(batch.ti.queue, str(batch.ti.id), batch.model_dump_json())
        at_work = set(self._at_work)
        super().sync()
        self._queue.withdraw({str(id) for id in at_work - self._at_work})  # as if cancelled
        if time.monotonic() >= self._next_look:
            self._next_look = time.monotonic() + internals.queue_timeout() / 4
            internals.restart_queue_clocks(tasks=[UUID(id) for id in self._queue.ids()])

    def revoke_task(self, *, ti: Any) -> None:
        self._queue.withdraw({str(ti.id)})
