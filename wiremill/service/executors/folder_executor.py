"""The executor of the service on a login node, which needs neither a broker nor a database."""

import time
import uuid
from contextlib import suppress
from typing import Any

from airflow.models import TaskInstance
from airflow.utils.session import create_session
from sqlalchemy.exc import OperationalError

from wiremill.service.executors.local import LocalExecutor
from wiremill.service.executors.waiting import lasting_token, restart_clocks, seconds_between_looks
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
        self._queue, self._batches, self._next_look = Home.of_service().queue, list[Any](), 0.0

    @property
    def slots_available(self) -> int:
        return int(self._slots)

    def queue_workload(self, workload: Any, session: Any) -> None:
        task = getattr(workload, "ti", None)
        if task is None or task.queue == _CONTROL_QUEUE:
            super().queue_workload(workload, session)
            return
        workload.token = lasting_token(self, task)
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
            self._next_look = time.monotonic() + seconds_between_looks()
            with suppress(OperationalError), create_session(scoped=False) as session:
                restart_clocks(session, TaskInstance.id.in_(map(uuid.UUID, self._queue.ids())))

    def revoke_task(self, *, ti: Any) -> None:
        self._queue.withdraw({str(ti.id)})
