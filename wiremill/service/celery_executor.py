"""A cluster's executor, under which a batch can wait its turn for any length of time."""

import json
import time
from typing import Any

from airflow.models import TaskInstance
from airflow.providers.celery.executors import celery_executor
from airflow.utils.session import create_session
from sqlalchemy import select

from wiremill.service.executors.waiting import (
    QUEUED,
    lasting_token,
    restart_clocks,
    seconds_between_looks,
)


class CeleryExecutor(celery_executor.CeleryExecutor):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)  # type: ignore[no-untyped-call]
        self._next_look = 0.0

    def queue_workload(self, workload: Any, session: Any) -> None:
        if task := getattr(workload, "ti", None):
            workload.token = lasting_token(self, task)
        super().queue_workload(workload, session)

    def sync(self) -> None:
        super().sync()
        if time.monotonic() >= self._next_look:
            self._next_look = time.monotonic() + seconds_between_looks()
            self._restart_clocks()

    def _restart_clocks(self) -> None:
        with create_session(scoped=False) as session:
            queues = set(session.scalars(select(TaskInstance.queue).where(QUEUED).distinct()))
            restart_clocks(session, TaskInstance.external_executor_id.in_(self._messages(queues)))

    def _messages(self, queues: set[Any]) -> list[str]:
        """The ids of those that no worker has taken. Other brokers cannot be asked."""
        with self.celery_app.connection_for_read() as broker:
            if not queues or broker.transport.driver_type != "redis":
                return []
            redis = broker.default_channel.client
            messages = (message for queue in queues for message in redis.lrange(queue, 0, -1))
            return [json.loads(message)["headers"]["id"] for message in messages]
